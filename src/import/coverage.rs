//! The paths that an original rule matches, which can be more than those of its Route.

use regex_syntax::ast::{Ast, parse::Parser};

use crate::model::{PathPrefix, Pattern};
use crate::validate::MAX_REGEX_CHARACTERS;

/// Short enough to fit a `pathRegex` with every character escaped.
const MAX_LITERAL_CHARACTERS: usize = 200;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    /// For the whole path, as `pathRegex` takes it.
    pub regex: String,
    /// What every match starts with, in lower case.
    start: String,
    /// It can match paths that its prefix or exact path does not.
    pub is_wider: bool,
}

impl Coverage {
    /// Whole segments.
    pub fn segments(prefix: &PathPrefix) -> Self {
        Self::literal(prefix.as_str(), "(/.*)?", false)
    }

    pub fn exact(path: &str) -> Self {
        Self::literal(path, "", false)
    }

    /// `/api` then also matches `/apiary`.
    pub fn text_prefix(path: &str) -> Self {
        Self::literal(path, ".*", !path.ends_with('/'))
    }

    fn literal(text: &str, tail: &str, is_wider: bool) -> Self {
        let kept: String = text.chars().take(MAX_LITERAL_CHARACTERS).collect();
        let tail = if kept == text { tail } else { ".*" };
        Self { regex: format!("{}{tail}", regex::escape(&kept)), start: kept.to_lowercase(), is_wider }
    }

    /// The paths in which `expression` is found. If RE2 does not take it, the error has all that start as they do.
    pub fn found(expression: &str, ignores_case: bool) -> Result<Self, Self> {
        let (start, flags) = (literal_start(expression), if ignores_case { "(?i)" } else { "" });
        let regex = match expression.strip_prefix('^').filter(|_| !has_alternatives(expression)) {
            Some(rest) if reaches_the_end(rest) => format!("{flags}{rest}"),
            Some(rest) => format!("{flags}{rest}.*"),
            None => format!("{flags}.*?(?:{expression}).*"),
        };
        let fits = regex.chars().count() <= MAX_REGEX_CHARACTERS && !regex.contains(char::is_control);
        if fits && Pattern::parse(expression).is_ok() && Pattern::for_paths(&regex).is_ok() {
            return Ok(Self { regex, start: start.to_lowercase(), is_wider: true });
        }
        let near = Self::literal(start, ".*", true);
        Err(Self { regex: format!("{flags}{}", near.regex), ..near })
    }

    pub fn matches(&self, path: &str) -> bool {
        Pattern::for_paths(&self.regex).ok().is_none_or(|pattern| pattern.matches(path.as_bytes()))
    }

    /// Whether it may match a path under `prefix`.
    pub fn overlaps(&self, prefix: &PathPrefix) -> bool {
        let directory = format!("{}/", prefix.as_str().to_lowercase());
        self.start.starts_with(&directory) || directory.starts_with(&self.start)
    }

    /// Whether it starts with the slash after `prefix`, and so leaves out the path that is only `prefix`.
    pub fn is_only_below(&self, prefix: &PathPrefix) -> bool {
        !prefix.is_root() && self.start.strip_suffix('/') == Some(&prefix.as_str().to_lowercase())
    }
}

/// The whole segments that every match of `expression` starts with.
pub fn nearest_prefix(expression: &str) -> PathPrefix {
    let shorter = std::iter::successors(Some(literal_start(expression)), |path| Some(path.rsplit_once('/')?.0));
    shorter.skip(1).find_map(|path| PathPrefix::parse(path).ok()).unwrap_or_default()
}

fn literal_start(expression: &str) -> &str {
    let Some(start) = expression.strip_prefix('^').filter(|_| !has_alternatives(expression)) else { return "" };
    let end = start.find(|c: char| !c.is_alphanumeric() && !"/-_~".contains(c)).unwrap_or(start.len());
    let (plain, rest) = start.split_at(end);
    match plain.char_indices().last() {
        // A quantifier makes the character before it optional.
        Some((last, _)) if rest.starts_with(['?', '*', '{']) => &plain[..last],
        _ => plain,
    }
}

fn reaches_the_end(expression: &str) -> bool {
    ["$", ".*", "(.*)"].iter().any(|end| expression.strip_suffix(end).is_some_and(|before| !before.ends_with('\\')))
}

/// Outside any group. Of an expression that does not parse, any bar counts.
fn has_alternatives(expression: &str) -> bool {
    Parser::new().parse(expression).map_or(expression.contains('|'), |tree| matches!(tree, Ast::Alternation(_)))
}
