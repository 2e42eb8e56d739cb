//! Finds the files, and makes text of them.

use std::{
    collections::HashSet,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};

use super::limits::MAX_INPUT_BYTES;
use super::yaml::SyntaxError;

pub struct File {
    pub path: PathBuf,
    pub found: bool,
}

/// Each file once, with those of a folder in the order of their names.
pub fn find(paths: &[PathBuf]) -> anyhow::Result<Vec<File>> {
    let mut files = Vec::new();
    for path in paths {
        if path == Path::new("-") || !path.is_dir() {
            files.push(File {
                path: path.clone(),
                found: false,
            });
            continue;
        }
        let walk = walkdir::WalkDir::new(path).sort_by_file_name().into_iter();
        for entry in walk.filter_entry(|entry| {
            entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b".")
        }) {
            let path = entry
                .with_context(|| format!("cannot read the folder {}", path.display()))?
                .into_path();
            let ends_in = |known: &&str| {
                path.extension()
                    .is_some_and(|ending| ending.eq_ignore_ascii_case(known))
            };
            // A broken link is kept, so that it is reported.
            if ["yaml", "yml", "json"].iter().any(ends_in) && (path.is_file() || !path.exists()) {
                files.push(File { path, found: true });
            }
        }
    }
    let mut seen = HashSet::new();
    files.retain(|file| {
        seen.insert(
            file.path
                .canonicalize()
                .unwrap_or_else(|_| file.path.clone()),
        )
    });
    Ok(files)
}

impl File {
    pub fn name(&self) -> String {
        match self.path.strip_prefix(".").unwrap_or(&self.path) {
            path if path == Path::new("-") => "<stdin>".into(),
            path => path.display().to_string(),
        }
    }

    /// `room` is how many more bytes the input may have.
    pub fn bytes(&self, room: usize) -> anyhow::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let most = room as u64 + 1;
        let size = if self.path == Path::new("-") {
            std::io::stdin()
                .take(most)
                .read_to_end(&mut bytes)
                .map(|size| size as u64)
        } else {
            std::fs::File::open(&self.path).and_then(|file| match file.metadata()?.len() {
                size if size >= most => Ok(size),
                _ => file
                    .take(most)
                    .read_to_end(&mut bytes)
                    .map(|size| size as u64),
            })
        };
        if size.with_context(|| format!("cannot read {}", self.name()))? >= most {
            bail!(
                "{} takes the input past the limit of {} MiB; read it in parts",
                self.name(),
                MAX_INPUT_BYTES >> 20
            );
        }
        Ok(bytes)
    }
}

/// UTF-8 or UTF-16 in; text with plain line feeds and no byte-order marks out.
pub fn decode(bytes: Vec<u8>) -> Result<String, SyntaxError> {
    let refuse = |before: &[u8], why: &str| SyntaxError {
        line: u32::try_from(before.iter().filter(|byte| **byte == b'\n').count() + 1)
            .unwrap_or(u32::MAX),
        message: format!("{why}; save the file as UTF-8"),
    };
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>());
        match text {
            Ok(text) if rest.is_empty() => Ok(text),
            _ => Err(refuse(&[], "is damaged UTF-16")),
        }
    };
    let mut text = match bytes.as_slice() {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err(refuse(&[], "is UTF-32")),
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| {
            let before = error.as_bytes().get(..error.utf8_error().valid_up_to());
            refuse(before.unwrap_or_default(), "has a byte that is not UTF-8")
        })?,
    };
    if let Some((before, _)) = text.split_once('\0') {
        return Err(refuse(
            before.as_bytes(),
            "has a NUL byte, as binary files and UTF-16 with no byte-order mark do",
        ));
    }
    if text.contains('\r') {
        text = text.replace("\r\n", "\n").replace('\r', "\n");
    }
    // Concatenated files each bring their own byte-order mark.
    if text.contains('\u{feff}') {
        text = text
            .trim_start_matches('\u{feff}')
            .replace("\n\u{feff}", "\n");
    }
    Ok(text)
}
