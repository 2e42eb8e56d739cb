//! Host names.

use std::{
    borrow::{Borrow, Cow},
    fmt,
    sync::Arc,
};

use icu_properties::CodePointMapData;
use icu_properties::props::{GeneralCategory, GeneralCategoryGroup};
use serde::{Deserialize, Serialize};

/// The gateway's own name, which no DNS can give.
pub const GATEWAY_DOMAIN: &str = "pointsman.invalid";

/// A lower-case ASCII host name without a trailing dot. Its first label may be `*`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Host(Arc<str>);

impl Host {
    pub fn parse(text: &str) -> Result<Self, String> {
        let refuse = |why: &str| Err(format!("{text:?} {why}"));
        let name = text.trim();
        let name = name.strip_suffix('.').unwrap_or(name);
        if name.is_empty() {
            return refuse("is empty; write a name such as example.com");
        }
        if name.contains(['/', ':']) {
            let bare = name
                .rsplit("://")
                .next()
                .and_then(|rest| rest.split(['/', ':']).next());
            let bare = bare
                .filter(|bare| !bare.is_empty())
                .unwrap_or("example.com");
            return refuse(&format!(
                "has a scheme, port or path; write the bare name, such as {bare}"
            ));
        }
        let (star, rest) = name
            .strip_prefix("*.")
            .map_or(("", name), |rest| ("*.", rest));
        if rest.contains('*') {
            return refuse(
                "has a misplaced *; a wildcard is the whole first label, as in *.example.com",
            );
        }
        let Ok(ascii) = idna::domain_to_ascii(rest) else {
            return refuse("is not a valid international name; check its characters");
        };
        // A name that is typed as punycode is taken to be deliberate, so only Unicode input is checked.
        if !rest.is_ascii()
            && let Some(stray) = idna::domain_to_unicode(&ascii)
                .0
                .chars()
                .find(|&c| is_stray_punctuation(c))
        {
            let code = u32::from(stray);
            return refuse(&format!(
                "has '{stray}' (U+{code:04X}), which is no part of a name; remove it, or type -"
            ));
        }
        if !ascii.split('.').all(is_label) {
            return refuse(
                "is not a host name; use labels of 1 to 63 letters, digits and inner hyphens",
            );
        }
        if star.len() + ascii.len() > 253 {
            return refuse("is longer than 253 characters; shorten it");
        }
        if ascii
            .rsplit('.')
            .next()
            .is_some_and(|last| last.bytes().all(|byte| byte.is_ascii_digit()))
        {
            return refuse("is an IP address; use a host name");
        }
        Ok(Self(format!("{star}{ascii}").into()))
    }

    /// Stands for every name that no other host matches. No text parses to it.
    pub fn any() -> Self {
        Self("*".into())
    }

    pub fn is_any(&self) -> bool {
        &*self.0 == "*"
    }

    /// As Gateway API reads a wildcard, it stands for one label or more.
    pub fn covers_at_any_depth(&self, other: &Self) -> bool {
        self.0
            .strip_prefix('*')
            .map_or(self == other, |suffix| other.0.ends_with(suffix))
    }

    /// The wildcards that match `name` at any depth, longest first and down to `*`.
    pub fn wildcards_over(name: &str) -> impl Iterator<Item = String> {
        name.match_indices('.')
            .map(|(at, _)| format!("*{}", &name[at..]))
            .chain(["*".into()])
    }

    /// The more specific of the two, if a name can match both.
    pub fn intersection<'a>(&'a self, other: &'a Self) -> Option<&'a Self> {
        if self.covers_at_any_depth(other) {
            Some(other)
        } else {
            other.covers_at_any_depth(self).then_some(self)
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_wildcard(&self) -> bool {
        self.0.starts_with('*')
    }

    /// This name and each above it, longest first.
    pub fn suffixes(&self) -> impl Iterator<Item = &str> {
        std::iter::successors(Some(self.as_str()), |name| Some(name.split_once('.')?.1))
    }

    /// `*.` and this name.
    pub fn wildcard_below(&self) -> Self {
        Self(format!("*.{self}").into())
    }

    /// The wildcard that matches `name`, if it has more than one label.
    pub fn wildcard_over(name: &str) -> Option<String> {
        Some(format!("*.{}", name.split_once('.')?.1))
    }

    /// Whether a certificate for `pattern` is good for this host.
    pub fn is_covered_by(&self, pattern: &str) -> bool {
        self.as_str() == pattern
            || Self::wildcard_over(&self.0).is_some_and(|wildcard| wildcard == pattern)
    }
}

/// The name in a Host header: in lower case, with no port and no trailing dot.
pub fn bare_host(header: &str) -> Cow<'_, str> {
    let colon = header.bytes().rposition(|byte| byte == b':');
    let name = &header[..colon.unwrap_or(header.len())];
    let name = name.strip_suffix('.').unwrap_or(name);
    match name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        true => name.to_ascii_lowercase().into(),
        false => name.into(),
    }
}

/// Such as the quotes and dashes that editors put in. Browsers' rules would encode them, but no registry takes them.
fn is_stray_punctuation(c: char) -> bool {
    /// Those that RFC 5892 allows.
    const IN_WORDS: [char; 5] = ['\u{b7}', '\u{5f3}', '\u{5f4}', '\u{f0b}', '\u{30fb}'];
    let category = CodePointMapData::<GeneralCategory>::new().get(c);
    let is_sign = GeneralCategoryGroup::Punctuation.contains(category)
        || category == GeneralCategory::MathSymbol;
    is_sign && !c.is_ascii() && !IN_WORDS.contains(&c)
}

fn is_label(label: &str) -> bool {
    (1..=63).contains(&label.len())
        && !label.starts_with('-')
        && !label.ends_with('-')
        && label
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

impl Borrow<str> for Host {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
