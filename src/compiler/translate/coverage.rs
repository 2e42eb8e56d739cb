//! The paths that a source rule matches, which can be more or fewer than those under a prefix.

use regex_syntax::ast::{Ast, parse::Parser};

use crate::compiler::validate::MAX_REGEX_CHARACTERS;
use crate::model::{PathMatch, PathPrefix, Pattern};

/// Short enough to fit a `pathRegex` with every character escaped.
const MAX_LITERAL_CHARACTERS: usize = 240;
const SEGMENTS: &str = "(/.*)?";
/// The ends of expressions that match all that lies below the text before them.
const OPEN_ENDS: [&str; 8] = [
    "(/|$)(.*)",
    "/?(.*)",
    "(/.*)?",
    "(/|$)",
    "(.*)",
    ".*",
    "/*",
    "",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Case {
    Sensitive,
    Insensitive,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coverage {
    /// For the whole path, as `pathRegex` takes it.
    pub regex: String,
    /// The text that every matching path starts with, perhaps in another letter case.
    start: String,
    /// The prefix that all matching paths lie under.
    pub anchor: PathPrefix,
    /// Matches that need no pattern.
    pub core: Option<PathMatch>,
    /// It has matches outside `core`.
    pub is_wider: bool,
    /// It matches every path that starts with `start`, and no other.
    pub is_text: bool,
}

impl Coverage {
    pub fn everything() -> Self {
        let anchor = PathPrefix::default();
        let core = Some(PathMatch::default());
        Self {
            regex: "/.*".into(),
            start: "/".into(),
            anchor,
            core,
            is_wider: false,
            is_text: true,
        }
    }

    /// Whole segments.
    pub fn segments(path: &str) -> Result<Self, Self> {
        match path.trim_end_matches('/') {
            "" => Ok(Self::everything()),
            path => Self::literal(path, SEGMENTS, prefix(path).map(PathMatch::below)),
        }
    }

    pub fn exact(path: &str) -> Result<Self, Self> {
        let trailing_slash = path.len() > 1 && path.ends_with('/');
        Self::literal(
            path,
            "",
            prefix(path).map(|prefix| PathMatch {
                prefix,
                exact: true,
                trailing_slash,
            }),
        )
    }

    /// `/api` then also matches `/apiary`.
    pub fn text(path: &str) -> Result<Self, Self> {
        if path == "/" {
            return Ok(Self::everything());
        }
        let core = if path.ends_with('/') {
            None
        } else {
            prefix(path).map(PathMatch::below)
        };
        Ok(Self {
            core,
            is_text: true,
            ..Self::literal(path, ".*", None)?
        })
    }

    fn literal(text: &str, tail: &str, core: Option<PathMatch>) -> Result<Self, Self> {
        let kept: String = text
            .chars()
            .take_while(|c| !c.is_control())
            .take(MAX_LITERAL_CHARACTERS)
            .collect();
        let regex = format!(
            "{}{}",
            escape(&kept),
            if kept == text { tail } else { ".*" }
        );
        let is_whole = kept == text;
        // One that is cut short stands for all that start alike, as its pattern says.
        let core = if is_whole { core } else { None };
        let anchor = core
            .as_ref()
            .map_or_else(|| parent(&kept), |core| core.prefix.clone());
        let coverage = Self {
            regex,
            start: kept,
            anchor,
            is_wider: core.is_none(),
            core,
            is_text: false,
        };
        if is_whole {
            Ok(coverage)
        } else {
            Err(coverage)
        }
    }

    /// The paths in which `expression` is found. If RE2 does not take it, the error has all that start as they do.
    pub fn found(expression: &str, case: Case) -> Result<Self, Self> {
        let ignores_case = case == Case::Insensitive;
        let start = literal_start(expression);
        let flags = if ignores_case { "(?i)" } else { "" };
        let anchored = after_anchor(expression);
        let regex = match anchored {
            Some(rest) if reaches_the_end(rest) => format!("{flags}{rest}"),
            Some(rest) => format!("{flags}{rest}.*"),
            None => format!("{flags}.*?(?:{expression}).*"),
        };
        let anchor = if ignores_case {
            PathPrefix::default()
        } else {
            parent(start)
        };
        let near = Self {
            regex,
            start: start.into(),
            anchor,
            core: None,
            is_wider: true,
            is_text: false,
        };
        if !fits(&near.regex) || Pattern::parse(expression).is_err() {
            let kept: String = start.chars().take(MAX_LITERAL_CHARACTERS).collect();
            return Err(Self {
                regex: format!("{flags}{}.*", escape(&kept)),
                ..near
            });
        }
        let open = OPEN_ENDS
            .iter()
            .filter_map(|end| anchored?.strip_suffix(end));
        let core = open
            .filter(|text| *text == start && (*text == "/" || !text.ends_with('/')))
            .find_map(prefix);
        let is_wider =
            core.as_ref().is_none_or(|core| !core.is_root()) || anchored == Some("/(/|$)(.*)");
        Ok(Self {
            core: core
                .map(PathMatch::below)
                .filter(|core| !core.prefix.is_root() || !is_wider),
            is_wider,
            ..near
        })
    }

    /// The same, less the paths that start with one of `texts` or are one of `paths`. `None` if no pattern can say that.
    pub fn without(&self, texts: &[&str], paths: &[&str]) -> Option<Self> {
        if texts.iter().any(|text| self.start.starts_with(text)) || !self.is_text {
            return None;
        }
        let below = Vec::from_iter(
            texts
                .iter()
                .chain(paths)
                .filter_map(|text| text.strip_prefix(&self.start)),
        );
        let is_cut = |stem: &str| {
            texts
                .iter()
                .any(|text| format!("{}{stem}", self.start).starts_with(text))
        };
        let stems = below.iter().flat_map(|text| {
            text.char_indices()
                .map(|(at, _)| &text[..at])
                .chain([*text])
        });
        let stems: std::collections::BTreeSet<_> = stems.filter(|stem| !is_cut(stem)).collect();
        // RE2 has no negation, so each stem goes on with a character that none of the excluded ones has there.
        let options = stems.iter().map(|stem| {
            let next: std::collections::BTreeSet<_> = below
                .iter()
                .filter_map(|it| it.strip_prefix(stem)?.chars().next())
                .collect();
            let next = regex::escape(&String::from_iter(next));
            let other = if next.is_empty() {
                ".".into()
            } else {
                format!("[^{next}]")
            };
            let may_end = !paths.contains(&format!("{}{stem}", self.start).as_str());
            format!(
                "{}({other}.*){}",
                escape(stem),
                if may_end { "?" } else { "" }
            )
        });
        if stems.is_empty() {
            return Some(self.clone());
        }
        let regex = format!(
            "{}({})",
            escape(&self.start),
            options.collect::<Vec<_>>().join("|")
        );
        fits(&regex).then(|| Self {
            regex,
            core: None,
            is_wider: true,
            is_text: false,
            ..self.clone()
        })
    }

    pub fn start(&self) -> &str {
        &self.start
    }

    pub fn is_exact(&self) -> bool {
        self.regex == escape(&self.start)
    }

    /// The prefix that it would have if case counted and it ended with a whole segment.
    pub fn nearest_prefix(&self) -> PathPrefix {
        self.core
            .as_ref()
            .map_or_else(|| parent(&self.start), |core| core.prefix.clone())
    }

    /// Whether it may match one of the paths of `place`.
    pub fn overlaps(&self, place: &PathMatch) -> bool {
        if place.exact {
            let matches = |pattern: Pattern| pattern.matches(place.to_string().as_bytes());
            return Pattern::for_paths(&self.regex).ok().is_none_or(matches);
        }
        let start = self.start.to_lowercase();
        let directory = format!("{}/", place.prefix.as_str().to_lowercase());
        start.starts_with(&directory) || directory.starts_with(&start)
    }
}

/// Escapes only the characters that need it, so that patterns stay readable.
pub fn escape(text: &str) -> String {
    regex::escape(text)
        .replace(r"\-", "-")
        .replace(r"\~", "~")
        .replace(r"\&", "&")
        .replace(r"\#", "#")
}

fn fits(regex: &str) -> bool {
    regex.chars().count() <= MAX_REGEX_CHARACTERS
        && !regex.contains(char::is_control)
        && Pattern::for_paths(regex).is_ok()
}

fn prefix(path: &str) -> Option<PathPrefix> {
    if path.trim() != path {
        return None;
    }
    PathPrefix::parse(path).ok()
}

/// The whole segments that every path which starts with `text` has.
fn parent(text: &str) -> PathPrefix {
    let shorter = std::iter::successors(Some(text), |path| Some(path.rsplit_once('/')?.0));
    shorter.skip(1).find_map(prefix).unwrap_or_default()
}

fn after_anchor(expression: &str) -> Option<&str> {
    let rest = expression.strip_prefix('^')?;
    (!has_alternatives(expression)).then_some(rest)
}

fn literal_start(expression: &str) -> &str {
    let Some(start) = after_anchor(expression) else {
        return "";
    };
    let end = start
        .find(|c: char| !c.is_alphanumeric() && !"/-_~".contains(c))
        .unwrap_or(start.len());
    let (plain, rest) = start.split_at(end);
    match plain.char_indices().last() {
        // A quantifier makes the character before it optional.
        Some((last, _)) if rest.starts_with(['?', '*', '{']) => &plain[..last],
        _ => plain,
    }
}

pub fn reaches_the_end(expression: &str) -> bool {
    ["$", ".*", "(.*)"].iter().any(|end| {
        expression
            .strip_suffix(end)
            .is_some_and(|before| !before.ends_with('\\'))
    })
}

/// Outside any group. Of an expression that does not parse, any bar counts.
fn has_alternatives(expression: &str) -> bool {
    Parser::new()
        .parse(expression)
        .map_or(expression.contains('|'), |tree| {
            matches!(tree, Ast::Alternation(_))
        })
}
