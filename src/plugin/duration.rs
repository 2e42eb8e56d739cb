//! Durations that tenants write.

use std::time::Duration;

const MAX_CHARACTERS: usize = 32;
const MAX_DIGITS: usize = 10;

/// Such as `1m30s` or `1.5s`. `humantime` panics on a sum near 2⁶⁴ seconds, which text this short cannot reach.
pub fn parse_duration(text: &str) -> Option<Duration> {
    // It reads digits with spaces between them as one number.
    let mut numbers = text.split(|c: char| c.is_alphabetic() || c == '.');
    if text.len() > MAX_CHARACTERS || numbers.any(|number| number.trim().len() > MAX_DIGITS) {
        return None;
    }
    humantime::parse_duration(text).ok()
}
