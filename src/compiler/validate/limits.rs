//! Limits that several kinds share.

/// Keeps each object's entry well inside one ConfigMap.
pub const MAX_SPEC_BYTES: usize = 256 * 1024;

pub const MAX_REGEX_CHARACTERS: usize = 512;
