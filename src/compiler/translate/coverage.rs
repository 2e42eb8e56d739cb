//! The paths that a source rule matches, which can be more or fewer than those under a prefix.

use std::collections::BTreeSet;

use regex_syntax::ast::{Ast, parse::Parser};

use crate::compiler::validate::MAX_REGEX_CHARACTERS;
use crate::model::{PathMatch, PathPrefix, Pattern};

/// Short enough to fit a `pathRegex` with every character escaped.
const MAX_LITERAL_CHARACTERS: usize = 240;
/// A prefix has at most 16 segments and 256 characters, of up to four bytes each.
const MAX_PREFIX_SLASHES: usize = 18;
const MAX_PREFIX_BYTES: usize = 1024;
/// A longer expression fits no `pathRegex`, so it is not parsed.
pub const MAX_EXPRESSION_BYTES: usize = 4 * MAX_REGEX_CHARACTERS;
/// Every beginning of an excluded path is written out, so no `pathRegex` fits a longer one.
const MAX_EXCLUDED_CHARACTERS: usize = 32;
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Case {
    Sensitive,
    Insensitive,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Coverage {
    /// For the whole path, as `pathRegex` takes it.
    pub regex: String,
    /// The text that every matching path starts with, perhaps in another letter case.
    start: String,
    /// ASCII text that every matching path of ASCII has somewhere, in lower case.
    required: String,
    /// The prefix that all matching paths lie under.
    pub anchor: PathPrefix,
    /// Matches that need no pattern.
    pub core: Option<PathMatch>,
    /// It has matches outside `core`.
    pub is_wider: bool,
    /// It matches every path that starts with `start`, and no other.
    pub is_text: bool,
    /// Only the agent can match `regex`.
    pub looks_ahead: bool,
}

impl Coverage {
    pub fn everything() -> Self {
        let anchor = PathPrefix::default();
        let core = Some(PathMatch::default());
        Self {
            regex: "/.*".into(),
            start: "/".into(),
            required: String::new(),
            anchor,
            core,
            is_wider: false,
            looks_ahead: false,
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
            required: String::new(),
            anchor,
            is_wider: core.is_none(),
            looks_ahead: false,
            core,
            is_text: false,
        };
        if is_whole {
            Ok(coverage)
        } else {
            Err(coverage)
        }
    }

    /// The paths in which `expression` is found. If it cannot be matched, the error has all that start as they do.
    pub fn found(expression: &str, case: Case) -> Result<Self, Self> {
        let relaxed = Some(expression)
            .filter(|it| it.len() <= MAX_EXPRESSION_BYTES)
            .and_then(Pattern::without_look_ahead);
        let Some(relaxed) = relaxed else {
            return Self::found_by_re2(expression, case);
        };
        let wider = Self::found_by_re2(&relaxed, case)?;
        let flags = if case == Case::Insensitive {
            "(?i)"
        } else {
            ""
        };
        let regex = format!(
            "{flags}{}(?:{expression}).*",
            if wider.start.is_empty() { ".*?" } else { "" }
        );
        if Pattern::without_look_ahead(&regex).is_none_or(|relaxed| !fits(&relaxed)) {
            return Err(wider);
        }
        Ok(Self {
            regex,
            core: None,
            is_wider: true,
            looks_ahead: true,
            ..wider
        })
    }

    /// With at least the same paths.
    pub fn without_look_ahead(&self) -> Self {
        let regex = Pattern::without_look_ahead(&self.regex).unwrap_or_else(|| self.regex.clone());
        Self {
            regex,
            looks_ahead: false,
            ..self.clone()
        }
    }

    /// How many groups its pattern has.
    pub fn groups(&self) -> Option<usize> {
        let pattern = if self.looks_ahead {
            Pattern::with_look_ahead(&self.regex)
        } else {
            Pattern::for_paths(&self.regex).ok()
        };
        Some(pattern?.groups())
    }

    fn found_by_re2(expression: &str, case: Case) -> Result<Self, Self> {
        let ignores_case = case == Case::Insensitive;
        let tree = if expression.len() <= MAX_EXPRESSION_BYTES {
            Parser::new().parse(expression).ok()
        } else {
            None
        };
        let anchored = after_anchor(expression, tree.as_ref());
        let start = literal_start(anchored.unwrap_or_default());
        let flags = if ignores_case { "(?i)" } else { "" };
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
            required: String::new(),
            anchor,
            core: None,
            is_wider: true,
            is_text: false,
            looks_ahead: false,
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
            required: tree.as_ref().map(longest_literal).unwrap_or_default(),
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
        let mut stems = BTreeSet::new();
        for text in &below {
            let ends = text.char_indices().map(|(at, _)| at).chain([text.len()]);
            for (length, stem) in ends
                .map(|end| &text[..end])
                .take_while(|stem| !is_cut(stem))
                .enumerate()
            {
                if length > MAX_EXCLUDED_CHARACTERS {
                    return None;
                }
                stems.insert(stem);
            }
        }
        // RE2 has no negation, so each stem goes on with a character that none of the excluded ones has there.
        let options = stems.iter().map(|stem| {
            let next: BTreeSet<_> = below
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

    /// The prefix that a plain path lies under, or is.
    pub fn prefix_of_path(path: &str) -> PathPrefix {
        Self::segments(path)
            .unwrap_or_else(|near| near)
            .nearest_prefix()
    }

    /// Whether it may match a path under `prefix`.
    pub fn overlaps(&self, prefix: &PathPrefix) -> bool {
        let start = self.start.to_lowercase();
        let directory = format!("{}/", prefix.as_str().to_lowercase());
        start.starts_with(&directory) || directory.starts_with(&start)
    }

    /// Whether it matches `path`, if that can be told without its pattern.
    pub fn plainly_matches(&self, path: &str) -> Option<bool> {
        if self.is_text {
            return Some(path.starts_with(&self.start));
        }
        if path.is_ascii() && !path.to_ascii_lowercase().contains(&self.required) {
            return Some(false);
        }
        None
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

/// A pattern for the texts in which `expression` is found. It has the same groups.
pub fn found_in(expression: &str, case: Case) -> Result<Pattern, String> {
    let flags = if case == Case::Insensitive {
        "(?i)"
    } else {
        ""
    };
    let whole = || Pattern::for_paths(&format!("{flags}.*?(?:{expression}).*")).ok();
    let pattern = (expression.len() <= MAX_EXPRESSION_BYTES && Pattern::parse(expression).is_ok())
        .then(whole)
        .flatten();
    pattern.ok_or_else(|| "has an expression that is too long, or that RE2 does not take".into())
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
    let slashes = text.match_indices('/').map(|(at, _)| at);
    let ends: Vec<_> = slashes
        .take(MAX_PREFIX_SLASHES)
        .filter(|&at| at <= MAX_PREFIX_BYTES)
        .collect();
    ends.into_iter()
        .rev()
        .find_map(|end| prefix(&text[..end]))
        .unwrap_or_default()
}

/// `None` also if it has alternatives outside any group. Where there is no `tree`, brackets are counted.
fn after_anchor<'a>(expression: &'a str, tree: Option<&Ast>) -> Option<&'a str> {
    let rest = expression.strip_prefix('^')?;
    let has_alternatives = match tree {
        Some(tree) => matches!(tree, Ast::Alternation(_)),
        None => has_bar_outside_brackets(expression),
    };
    (!has_alternatives).then_some(rest)
}

/// With an escape or a class, brackets cannot be counted, and any bar is taken to be outside.
fn has_bar_outside_brackets(expression: &str) -> bool {
    let is_unclear =
        expression.contains('[') || expression.contains(r"\(") || expression.contains(r"\)");
    let mut depth = 0_i64;
    expression.chars().any(|c| {
        depth += i64::from(c == '(') - i64::from(c == ')');
        c == '|' && (depth <= 0 || is_unclear)
    })
}

/// `anchored` is what follows an expression's `^`.
fn literal_start(anchored: &str) -> &str {
    let is_plain = |c: char| c.is_alphanumeric() || "/-_~".contains(c);
    let plain = anchored
        .chars()
        .take_while(|c| is_plain(*c))
        .take(MAX_REGEX_CHARACTERS);
    let (plain, rest) = anchored.split_at(plain.map(char::len_utf8).sum());
    match plain.char_indices().last() {
        // A quantifier makes the character before it optional.
        Some((last, _)) if rest.starts_with(['?', '*', '{']) => &plain[..last],
        _ => plain,
    }
}

/// The longest run of ASCII characters that stand for themselves outside any group, in lower case.
fn longest_literal(tree: &Ast) -> String {
    let Ast::Concat(parts) = tree else {
        return String::new();
    };
    let character = |part: &Ast| match part {
        Ast::Literal(literal) if literal.c.is_ascii() => Some(literal.c.to_ascii_lowercase()),
        _ => None,
    };
    let runs = parts.asts.split(|part| character(part).is_none());
    let longest = runs.max_by_key(|run| run.len()).unwrap_or_default();
    longest.iter().filter_map(character).collect()
}

pub fn reaches_the_end(expression: &str) -> bool {
    ["$", ".*", "(.*)"].iter().any(|end| {
        expression
            .strip_suffix(end)
            .is_some_and(|before| !before.ends_with('\\'))
    })
}
