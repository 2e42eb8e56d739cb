//! Keeps the files from which Caddy reads each backend's resolved endpoints.

use std::{
    collections::HashMap,
    fs, io,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::agent::run_folder::write_private;
use crate::model::{Assignments, Backend, ResolvedEndpoint};
use crate::render::{Sidecar, resolved_endpoints_file, resolved_endpoints_path};

/// A request that began under the last config may not have read its file yet.
const GRACE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct ResolvedEndpointFiles {
    written: HashMap<Arc<Backend>, Arc<[ResolvedEndpoint]>>,
    /// Since when each file has been unused. `None` until the folder has been read, as an earlier agent's files are there.
    unused: Option<HashMap<PathBuf, Instant>>,
}

impl ResolvedEndpointFiles {
    /// The files of all other backends become unused.
    pub fn write_all(&mut self, sidecar: &Sidecar, assignments: &Assignments) -> io::Result<()> {
        self.write(sidecar, assignments)?;
        let gone = self
            .written
            .extract_if(|backend, _| !assignments.contains_key(backend));
        self.unused.get_or_insert_default().extend(
            gone.map(|(backend, _)| (resolved_endpoints_path(sidecar, &backend), Instant::now())),
        );
        Ok(())
    }

    pub fn write(&mut self, sidecar: &Sidecar, assignments: &Assignments) -> io::Result<()> {
        let now = Instant::now();
        let unused = match &mut self.unused {
            Some(unused) => unused,
            unread => {
                fs::create_dir_all(sidecar.resolved_endpoints_dir())?;
                let found = fs::read_dir(sidecar.resolved_endpoints_dir())?
                    .map(|entry| Ok((entry?.path(), now)));
                unread.insert(found.collect::<io::Result<_>>()?)
            }
        };
        for (backend, resolved_endpoints) in assignments {
            if self.written.get(backend) != Some(resolved_endpoints) {
                let path = resolved_endpoints_path(sidecar, backend);
                unused.remove(&path);
                write_private(
                    &path,
                    resolved_endpoints_file(backend, resolved_endpoints).as_bytes(),
                )?;
                self.written
                    .insert(backend.clone(), resolved_endpoints.clone());
            }
        }
        Ok(())
    }

    /// Only while the proxy is known to serve what was last written for.
    pub fn collect(&mut self) {
        for (path, _) in self
            .unused
            .iter_mut()
            .flat_map(|unused| unused.extract_if(|_, since| since.elapsed() > GRACE))
        {
            let _ = fs::remove_file(path);
        }
    }
}
