//! YAML that is not a user's manifest. Those are read by `offline::manifests`, as kubectl reads them.

use serde::{Serialize, de::DeserializeOwned};
pub use serde_saphyr::{Error as ReadError, SerializeError as WriteError};

/// As in YAML 1.2, `on` and `no` are text. Errors quote no line, as it may hold a key.
pub fn from_str<T: DeserializeOwned>(text: &str) -> Result<T, ReadError> {
    let options = serde_saphyr::options! {
        strict_booleans: true,
        with_snippet: false,
    };
    serde_saphyr::from_str_with_options(text, options)
}

/// For text that this program wrote, which may be of any size.
pub fn from_own_str<T: DeserializeOwned>(text: &str) -> Result<T, ReadError> {
    let options = serde_saphyr::options! {
        strict_booleans: true,
        budget: None,
    };
    serde_saphyr::from_str_with_options(text, options)
}

/// In kubectl's style: lists are not indented, and long lines are not folded.
pub fn to_string(value: &impl Serialize) -> Result<String, WriteError> {
    let options = serde_saphyr::ser_options! {
        compact_list_indent: true,
        folded_wrap_chars: usize::MAX,
    };
    serde_saphyr::to_string_with_options(value, options)
}
