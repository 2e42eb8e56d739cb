//! Keeps the files from which Caddy reads each backend's members.

use std::{
    collections::HashMap,
    fs, io,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::agent::pod::write_private;
use crate::model::{Assignments, Backend, Member};
use crate::render::{Pod, members_file, members_path};

/// A request that began under the last config may not have read its file yet.
const GRACE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct MemberFiles {
    written: HashMap<Arc<Backend>, Arc<[Member]>>,
    /// Since when each has been of no use. `None` until the folder has been read, as an earlier agent's files are there.
    unused: Option<HashMap<PathBuf, Instant>>,
}

impl MemberFiles {
    /// The files of all other backends are of no more use.
    pub fn write_all(&mut self, pod: &Pod, assignments: &Assignments) -> io::Result<()> {
        self.write(pod, assignments)?;
        let gone = self.written.extract_if(|backend, _| !assignments.contains_key(backend));
        self.unused
            .get_or_insert_default()
            .extend(gone.map(|(backend, _)| (members_path(pod, &backend), Instant::now())));
        Ok(())
    }

    pub fn write(&mut self, pod: &Pod, assignments: &Assignments) -> io::Result<()> {
        let now = Instant::now();
        let unused = match &mut self.unused {
            Some(unused) => unused,
            unread => {
                fs::create_dir_all(pod.members_dir())?;
                let found = fs::read_dir(pod.members_dir())?.map(|entry| Ok((entry?.path(), now)));
                unread.insert(found.collect::<io::Result<_>>()?)
            }
        };
        for (backend, members) in assignments {
            if self.written.get(backend) != Some(members) {
                let path = members_path(pod, backend);
                unused.remove(&path);
                write_private(&path, members_file(backend, members).as_bytes())?;
                self.written.insert(backend.clone(), members.clone());
            }
        }
        Ok(())
    }

    /// Only while the proxy is known to serve what was last written for.
    pub fn collect(&mut self) {
        for (path, _) in self.unused.iter_mut().flat_map(|unused| unused.extract_if(|_, since| since.elapsed() > GRACE))
        {
            let _ = fs::remove_file(path);
        }
    }
}
