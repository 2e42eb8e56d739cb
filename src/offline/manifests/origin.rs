//! Where an object and its fields were written.

use std::sync::Arc;

use super::source::Source;

#[derive(Clone)]
pub struct Origin {
    pub source: Arc<Source>,
    pub line: u32,
    /// The hash of each field's path, and its line. The paths themselves would outweigh the object.
    pub(super) fields: Box<[(u32, u32)]>,
}

pub const EMPTY_PATH: u32 = 0x811c_9dc5;

/// FNV-1a, which can go on from a parent's hash.
pub fn extend(hash: u32, text: &str) -> u32 {
    text.bytes().fold(hash, |hash, byte| {
        (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)
    })
}

impl Origin {
    /// Of an object that comes from no file.
    pub fn unknown() -> Self {
        Self {
            source: Arc::new(Source::new(String::new(), String::new(), false)),
            line: 0,
            fields: Box::default(),
        }
    }

    /// The line of a field such as `spec.endpoints[0].url`, or of the nearest one above it that is written.
    pub fn line_of(&self, field: &str) -> u32 {
        let mut paths =
            std::iter::successors(Some(field), |path| Some(path.rsplit_once(['.', '['])?.0));
        paths
            .find_map(|path| self.written_on(path))
            .unwrap_or(self.line)
    }

    /// The line of this very field, even if it is null.
    pub fn written_on(&self, field: &str) -> Option<u32> {
        let wanted = extend(extend(EMPTY_PATH, "."), field);
        self.fields
            .iter()
            .rfind(|(hash, _)| *hash == wanted)
            .map(|(_, line)| *line)
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.fields)
    }
}
