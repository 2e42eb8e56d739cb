//! Regular expressions for Go.

use crate::model::{Cors, Host};

/// Makes `text` match itself in a Go regular expression.
pub(super) fn quote_regex(text: &str) -> String {
    let mut quoted = String::with_capacity(text.len());
    for c in text.chars() {
        if r"\.+*?()|[]{}^$".contains(c) {
            quoted.push('\\');
        }
        quoted.push(c);
    }
    quoted
}

/// A regular expression for the names under a wildcard, at any depth.
pub(super) fn any_depth_pattern(wildcard: &Host) -> String {
    format!(
        r"(?i)^.*{}\.?$",
        quote_regex(wildcard.as_str().trim_start_matches('*'))
    )
}

/// A regular expression for the allowed origins, unless there are none or all are allowed.
pub(super) fn origin_pattern(cors: &Cors) -> Option<String> {
    let named = cors.origins.iter().filter(|origin| *origin != "*");
    let patterns: Vec<_> = named
        .map(|origin| quote_regex(origin).replace(r"\*", "[a-z0-9-]+"))
        .collect();
    (!patterns.is_empty()).then(|| format!("^({})$", patterns.join("|")))
}
