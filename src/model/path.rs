//! Paths that users configure.

use std::{fmt, sync::Arc};

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::is_default;

pub const ACME_CHALLENGE_PATH: &str = "/.well-known/acme-challenge/";

const MAX_SEGMENTS: usize = 16;
const MAX_CHARACTERS: usize = 256;

/// The reserved characters that a prefix may hold. Each also matches its escape.
pub const RESERVED_IN_PREFIX: &str = "!$&'()+,=:@";

/// What may not stand unescaped in a path.
pub(super) const NOT_IN_PATH: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'\\')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

/// Whole segments to match, not percent-encoded and without a trailing slash. The root is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PathPrefix(Arc<str>);

impl PathPrefix {
    pub fn parse(text: &str) -> Result<Self, String> {
        let refuse = |why: &str| Err(format!("{text:?} {why}"));
        let path = text.trim();
        if !path.starts_with('/') {
            return refuse(&format!("does not start with /; write /{path}"));
        }
        if path.chars().count() > MAX_CHARACTERS
            || path.trim_end_matches('/').matches('/').count() > MAX_SEGMENTS
        {
            return refuse(&format!(
                "is too long; the limit is {MAX_SEGMENTS} segments and {MAX_CHARACTERS} characters"
            ));
        }
        let is_allowed =
            |c: char| c.is_alphanumeric() || "/-._~".contains(c) || RESERVED_IN_PREFIX.contains(c);
        if let Some(odd) = path.chars().find(|&c| !is_allowed(c)) {
            let fix = match odd {
                '*' => "a prefix already matches all below it, so remove it",
                '%' => "write the character itself, not its escape",
                _ => "use letters, digits and - . _ ~ ! $ & ' ( ) + , = : @",
            };
            return refuse(&format!("has the character {odd:?}; {fix}"));
        }
        if is_ambiguous(path.as_bytes()) {
            return refuse("has an empty, . or .. segment; remove it");
        }
        Ok(Self(path.trim_end_matches('/').into()))
    }

    /// A prefix made of parts that were checked before.
    pub(super) fn from_checked(path: &str) -> Self {
        Self(path.into())
    }

    /// Empty for the root.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// As a client sends it.
    pub fn encoded(&self) -> String {
        utf8_percent_encode(&self.0, NOT_IN_PATH).to_string()
    }

    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    pub fn segments(&self) -> impl Iterator<Item = &str> {
        self.0.split('/').skip(1)
    }

    pub fn is_for_challenges(&self) -> bool {
        Self::from_checked(ACME_CHALLENGE_PATH.trim_end_matches('/')).covers(self)
    }

    pub fn has_reserved(&self) -> bool {
        self.0.contains(|c| RESERVED_IN_PREFIX.contains(c))
    }

    /// The longest prefix that covers both.
    pub fn common_with(&self, other: &Self) -> Self {
        let shared = self
            .segments()
            .zip(other.segments())
            .take_while(|(own, theirs)| own == theirs);
        Self(
            shared
                .flat_map(|(segment, _)| ["/", segment])
                .collect::<String>()
                .into(),
        )
    }

    /// Whether `other` is this prefix, or lies below it.
    pub fn covers(&self, other: &Self) -> bool {
        other
            .0
            .strip_prefix(&*self.0)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    /// Whether some path lies under both.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.covers(other) || other.covers(self)
    }
}

impl fmt::Display for PathPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_root() { "/" } else { &self.0 })
    }
}

/// A prefix, or one exact path.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PathMatch {
    pub prefix: PathPrefix,
    #[serde(default, skip_serializing_if = "is_default")]
    pub exact: bool,
    /// An exact path other than `/` that ends in a slash.
    #[serde(default, skip_serializing_if = "is_default")]
    pub trailing_slash: bool,
}

impl PathMatch {
    pub fn below(prefix: PathPrefix) -> Self {
        Self {
            prefix,
            exact: false,
            trailing_slash: false,
        }
    }

    /// Of two that match a request, the longer wins.
    pub fn length(&self) -> usize {
        self.prefix.0.len() + usize::from(self.trailing_slash)
    }
}

impl fmt::Display for PathMatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}{}",
            self.prefix,
            if self.trailing_slash { "/" } else { "" }
        )
    }
}

/// A path that goes in front of another: percent-encoded and without a trailing slash. The root is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BasePath(Arc<str>);

impl BasePath {
    pub fn parse(text: &str) -> Result<Self, String> {
        let refuse = |why: &str| Err(format!("{text:?} {why}"));
        let path = text.trim();
        if !path.is_empty() && !path.starts_with('/') {
            return refuse(&format!("does not start with /; write /{path}"));
        }
        if path.contains(['?', '#']) {
            return refuse("has a query or fragment; give the path alone");
        }
        if !has_whole_escapes(path) {
            return refuse("has a % that starts no escape; write it as %25");
        }
        if is_ambiguous(&percent_decode_str(path).collect::<Vec<u8>>()) {
            return refuse("has an empty, . or .. segment; remove it");
        }
        Ok(Self(
            utf8_percent_encode(path.trim_end_matches('/'), NOT_IN_PATH)
                .to_string()
                .into(),
        ))
    }

    /// For a path that stands alone, and so keeps its last slash.
    pub fn parse_whole(text: &str) -> Result<String, String> {
        let Self(path) = Self::parse(text)?;
        Ok(format!(
            "{path}{}",
            if path.is_empty() || text.trim().ends_with('/') {
                "/"
            } else {
                ""
            }
        ))
    }

    /// Empty for the root.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn join(&self, next: &Self) -> Self {
        match (self.0.is_empty(), next.0.is_empty()) {
            (true, _) => next.clone(),
            (_, true) => self.clone(),
            _ => Self([self.as_str(), next.as_str()].concat().into()),
        }
    }
}

/// Some servers take `\` for a slash, and drop `;` and what follows.
pub(super) fn has_dot_segment(decoded: &[u8]) -> bool {
    let is_dots = |segment: &[u8]| {
        matches!(
            segment,
            [b'.'] | [b'.', b'.'] | [b'.', b';', ..] | [b'.', b'.', b';', ..]
        )
    };
    decoded.split(|byte| b"/\\".contains(byte)).any(is_dots)
}

pub(super) fn has_empty_segment(decoded: &[u8]) -> bool {
    decoded.windows(2).any(|pair| pair == b"//")
}

/// Whether servers could disagree on what a decoded path names.
fn is_ambiguous(decoded: &[u8]) -> bool {
    has_empty_segment(decoded) || has_dot_segment(decoded)
}

pub(super) fn has_whole_escapes(path: &str) -> bool {
    path.split('%').skip(1).all(|rest| {
        rest.as_bytes()
            .get(..2)
            .is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit))
    })
}
