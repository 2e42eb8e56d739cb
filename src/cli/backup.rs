//! `pointsman backup` and `pointsman restore`. They use standard streams, as the image has no shell and no tar.

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
    process::ExitCode,
};

use anyhow::{Context, anyhow, ensure};

use crate::operator::store;

#[derive(clap::Args)]
pub struct SqliteStore {
    /// The store: an sqlite:// URL
    #[arg(
        long,
        env = "POINTSMAN_DATABASE_URL",
        hide_env_values = true,
        value_name = "URL",
        default_value = "sqlite://pointsman.db"
    )]
    database_url: String,
    /// A file with that URL. It wins over --database-url
    #[arg(long, env = "POINTSMAN_DATABASE_URL_FILE", value_name = "FILE")]
    database_url_file: Option<PathBuf>,
}

impl SqliteStore {
    pub async fn backup(self) -> anyhow::Result<ExitCode> {
        let database = self.file()?;
        ensure!(
            !io::stdout().is_terminal(),
            "a backup is binary; redirect it to a file, and give kubectl exec no -t"
        );
        let mut copy = store::backup(&database).await?;
        // As text, since a closed pipe would otherwise count as success.
        io::copy(&mut copy, &mut io::stdout().lock())
            .map_err(|error| anyhow!("cannot write the backup: {error}"))?;
        Ok(ExitCode::SUCCESS)
    }

    pub async fn restore(self) -> anyhow::Result<ExitCode> {
        let database = self.file()?;
        ensure!(
            !io::stdin().is_terminal(),
            "give the backup on standard input, as in: pointsman restore < pointsman.db"
        );
        store::restore(&database, &mut io::stdin()).await?;
        super::output::print(&format!("restored {}\n", database.display()))
    }

    fn file(&self) -> anyhow::Result<PathBuf> {
        let url = store::read_url(&self.database_url, self.database_url_file.as_deref())?;
        store::sqlite_file(&url)?.context(
            "the store is no SQLite file; use pg_dump, mysqldump or your database's own backups",
        )
    }
}
