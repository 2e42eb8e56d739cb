//! Reads the file to which the proxy appends its requests, and frees what has been read.

use std::{
    fs::{self, File},
    io::{self, Seek},
    os::unix::fs::{FileExt, PermissionsExt},
    path::Path,
};

/// Above the longest line that the proxies' limit on a request's head allows.
const BUFFER_BYTES: usize = 1024 * 1024;

/// For the proxy, which shares our group.
pub fn create(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    match File::create_new(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        created => created?.set_permissions(fs::Permissions::from_mode(0o660)),
    }
}

pub struct ProxyLog {
    file: File,
    /// Where the next line starts.
    offset: u64,
    /// What lies before this was written before this agent started.
    backlog_end: u64,
}

impl ProxyLog {
    pub fn open(path: &Path) -> io::Result<Self> {
        let mut file = File::options().read(true).write(true).open(path)?;
        let backlog_end = file.seek(io::SeekFrom::End(0))?;
        Ok(Self {
            offset: first_data(&file, backlog_end),
            file,
            backlog_end,
        })
    }

    /// Gives each new whole line, and whether it is from before this agent started.
    pub fn read(&mut self, mut take: impl FnMut(&[u8], bool)) -> io::Result<()> {
        let end = self.file.metadata()?.len();
        if end < self.offset {
            self.offset = 0;
            self.backlog_end = 0;
        }
        let start = self.offset;
        let mut buffer = vec![0; BUFFER_BYTES.min((end - self.offset) as usize)];
        while self.offset < end {
            let length = self.file.read_at(&mut buffer, self.offset)?;
            let whole = match buffer[..length].iter().rposition(|byte| *byte == b'\n') {
                Some(last) => last + 1,
                None if length == BUFFER_BYTES => length,
                None => break,
            };
            for line in buffer[..whole].split_inclusive(|byte| *byte == b'\n') {
                // What an earlier agent has freed reads as zeros.
                if let Some(first) = line.iter().position(|byte| *byte != 0) {
                    take(
                        &line[first..],
                        self.offset + (first as u64) < self.backlog_end,
                    );
                }
                self.offset += line.len() as u64;
            }
        }
        if self.offset > start
            && free_up_to(&self.file, self.offset).is_err()
            && self.offset > 8 * BUFFER_BYTES as u64
        {
            // Where holes cannot be punched, truncating loses a line that is being written.
            self.file.set_len(0)?;
            self.offset = 0;
            self.backlog_end = 0;
        }
        Ok(())
    }
}

/// A hole loses no line, as truncating would, and tells the next agent where to go on.
#[cfg(target_os = "linux")]
fn free_up_to(file: &File, offset: u64) -> io::Result<()> {
    use rustix::fs::{FallocateFlags, fallocate};
    Ok(fallocate(
        file,
        FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
        0,
        offset,
    )?)
}

#[cfg(not(target_os = "linux"))]
fn free_up_to(_: &File, _: u64) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

fn first_data(file: &File, end: u64) -> u64 {
    rustix::fs::seek(file, rustix::fs::SeekFrom::Data(0)).unwrap_or(end)
}

#[cfg(test)]
mod tests {
    use std::{io::Write, os::unix::fs::MetadataExt};

    use super::*;

    fn read(log: &mut ProxyLog) -> Vec<(String, bool)> {
        let mut lines = Vec::new();
        log.read(|line, is_backlog| {
            lines.push((String::from_utf8_lossy(line).trim().into(), is_backlog))
        })
        .unwrap();
        lines
    }

    #[test]
    fn each_whole_line_is_read_once_across_restarts_and_its_room_is_freed() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log/requests");
        create(&path).unwrap();
        let mut proxy = File::options().append(true).open(&path).unwrap();
        let mut log = ProxyLog::open(&path).unwrap();
        write!(proxy, "{}hal", "a line of some length\n".repeat(150_000)).unwrap();
        assert_eq!(
            read(&mut log),
            vec![("a line of some length".into(), false); 150_000]
        );
        assert!(proxy.metadata().unwrap().blocks() < 200);
        writeln!(proxy, "f").unwrap();
        assert_eq!(read(&mut log), [("half".into(), false)]);

        writeln!(proxy, "meanwhile").unwrap();
        create(&path).unwrap();
        let mut log = ProxyLog::open(&path).unwrap();
        writeln!(proxy, "after").unwrap();
        assert_eq!(
            read(&mut log),
            [("meanwhile".into(), true), ("after".into(), false)]
        );
        assert_eq!(read(&mut ProxyLog::open(&path).unwrap()), []);
    }
}
