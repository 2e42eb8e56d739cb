//! The text of one file, and its lines.

use std::sync::OnceLock;

/// An index of every line could outweigh the text eight times over.
const BLOCK_BYTES: usize = 512;

pub struct Source {
    pub name: String,
    pub text: String,
    /// It was found in a folder, where not every YAML file need be a manifest.
    pub found: bool,
    /// How many lines have ended by the end of each block.
    line_ends: OnceLock<Vec<usize>>,
}

impl Source {
    pub fn new(name: String, mut text: String, found: bool) -> Self {
        text.shrink_to_fit();
        Self {
            name,
            text,
            found,
            line_ends: OnceLock::new(),
        }
    }

    /// Counted from 1.
    pub fn line(&self, number: u32) -> Option<&str> {
        let number = usize::try_from(number).ok()?;
        let start = if number == 1 {
            0
        } else {
            self.end_of(number.checked_sub(1)?)? + 1
        };
        self.text
            .get(start..self.end_of(number).unwrap_or(self.text.len()))
    }

    /// Where a line's line feed is.
    fn end_of(&self, number: usize) -> Option<usize> {
        let blocks = || self.text.as_bytes().chunks(BLOCK_BYTES);
        let ends = self.line_ends.get_or_init(|| {
            let add = |total: &mut usize, block: &[u8]| {
                *total += block.iter().filter(|byte| **byte == b'\n').count();
                Some(*total)
            };
            blocks().scan(0, add).collect()
        });
        let block = ends.partition_point(|ended| *ended < number);
        let before = block.checked_sub(1).map_or(0, |previous| ends[previous]);
        let mut feeds = blocks()
            .nth(block)?
            .iter()
            .enumerate()
            .filter(|(_, byte)| **byte == b'\n');
        Some(block * BLOCK_BYTES + feeds.nth(number.checked_sub(before + 1)?)?.0)
    }
}
