//! Puts a backup in the place of an SQLite store.

use std::{
    fs,
    io::{self, Read},
    path::Path,
};

use anyhow::{Context, ensure};

use super::backup::{file_beside, verify};
use super::{Error, connect, migrate::KNOWN};

const BEFORE_RESTORE: &str = "before-restore";
/// A journal that was left behind would be played into the restored file.
const FILE_ENDINGS: [&str; 4] = ["", "-journal", "-wal", "-shm"];

/// Changes nothing unless the backup is whole. The store that it replaces is kept beside it.
pub async fn restore(database: &Path, backup: &mut dyn Read) -> anyhow::Result<()> {
    connect::lock(database).context("cannot restore")?;
    let mut copy = file_beside(database)?;
    io::copy(backup, &mut copy).context("cannot copy the backup")?;
    copy.as_file().sync_all()?;
    let version = verify(copy.path())
        .await
        .context("the input is no whole file from pointsman backup")?;
    ensure!(
        version <= KNOWN,
        Error::Newer {
            found: version,
            known: KNOWN
        }
    );
    if database.exists() {
        set_aside(database).context("cannot keep the present store")?;
    }
    copy.persist(database)?;
    Ok(())
}

fn set_aside(database: &Path) -> io::Result<()> {
    let kept = database.with_added_extension(BEFORE_RESTORE);
    for ending in FILE_ENDINGS {
        let [from, to] = [database, &kept].map(|file| {
            let mut name = file.as_os_str().to_owned();
            name.push(ending);
            name
        });
        if fs::exists(&from)? {
            fs::rename(from, to)?;
        } else if fs::exists(&to)? {
            fs::remove_file(to)?;
        }
    }
    Ok(())
}
