//! Regular expressions that users write. The proxies run them as Go does, and lookup must agree.

mod dialect;
mod look_ahead;
mod size;

use std::{
    collections::BTreeMap,
    fmt,
    hash::{Hash, Hasher},
    ops::Range,
    sync::{Arc, OnceLock, Weak},
};

use parking_lot::Mutex;
use regex_automata::meta::Regex;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Cost;
use size::Size;

const ANY_CHARACTER: &str = "(?s)";
/// What backtracking adds to a pattern's cost.
const LOOK_AHEAD_COST: Cost = Cost::of_rules(100);
/// Requests fill this cache, and a slower engine takes over where it is too small.
const DFA_CACHE_BYTES: usize = 16 * 1024;

/// The patterns that exist, by their source.
static IN_USE: Mutex<BTreeMap<Arc<str>, Weak<Shared>>> = Mutex::new(BTreeMap::new());

/// An RE2 expression for a whole text. It is compiled when it is first matched, and once for all
/// patterns with its source.
#[derive(Clone)]
pub struct Pattern(Arc<Shared>);

struct Shared {
    source: Arc<str>,
    size: OnceLock<Result<Size, String>>,
    compiled: OnceLock<Option<Regex>>,
    look_ahead: Option<Box<LookAhead>>,
}

struct LookAhead {
    /// What RE2 takes in place of the source. It matches at least the same texts.
    relaxed: String,
    compiled: OnceLock<Option<fancy_regex::Regex>>,
}

impl Pattern {
    /// Takes only what both RE2 and our own engine know: a proxy with no agent refuses its whole
    /// config for one pattern. It compiles nothing, and takes time in proportion to the text.
    pub fn parse(source: &str) -> Result<Self, String> {
        let pattern = Self::shared(source);
        if pattern.looks_ahead() {
            return Err(format!(
                "{source:?} is not an RE2 expression: it has a look-ahead; correct it"
            ));
        }
        match pattern.size() {
            Err(why) => Err(format!("{source:?} {why}")),
            Ok(size) if size.is_too_large() => Err(format!("{source:?} is too large; repeat less")),
            Ok(_) => Ok(pattern),
        }
    }

    /// Its `.` also takes a line break, so that `%0A` is no way round a route's guard.
    pub fn for_paths(source: &str) -> Result<Self, String> {
        Self::parse(source)?;
        Self::parse(&format!("{ANY_CHARACTER}{source}"))
    }

    /// What RE2 takes in place of an expression with look-ahead. `None` if it has none, or if its
    /// steps could not be bounded.
    pub fn without_look_ahead(source: &str) -> Option<String> {
        look_ahead::relaxed(source).filter(|relaxed| look_ahead::is_tame(relaxed))
    }

    /// As [`Self::for_paths`], for an expression with look-ahead. Only the agent can match it.
    pub fn with_look_ahead(source: &str) -> Option<Self> {
        Self::for_paths(&Self::without_look_ahead(source)?).ok()?;
        Some(Self::shared(&format!("{ANY_CHARACTER}{source}")))
    }

    pub fn looks_ahead(&self) -> bool {
        self.0.look_ahead.is_some()
    }

    fn for_re2(&self) -> &str {
        self.0
            .look_ahead
            .as_ref()
            .map_or(&self.0.source, |it| it.relaxed.as_str())
    }

    fn shared(source: &str) -> Self {
        let mut in_use = IN_USE.lock();
        if let Some(shared) = in_use.get(source).and_then(Weak::upgrade) {
            return Self(shared);
        }
        let shared = Arc::new(Shared {
            source: source.into(),
            size: OnceLock::new(),
            compiled: OnceLock::new(),
            look_ahead: look_ahead::relaxed(source).map(|relaxed| {
                Box::new(LookAhead {
                    relaxed,
                    compiled: OnceLock::new(),
                })
            }),
        });
        in_use.insert(shared.source.clone(), Arc::downgrade(&shared));
        Self(shared)
    }

    /// A stored pattern is not checked when it is read, and one that is malformed matches nothing.
    pub fn is_malformed(&self) -> bool {
        self.size().is_err()
    }

    /// As it was written.
    pub fn source(&self) -> &str {
        let source = &self.0.source;
        source.strip_prefix(ANY_CHARACTER).unwrap_or(source)
    }

    /// For Go, whose expressions match anywhere in a text. With a look-ahead it matches more, and
    /// the agent decides.
    pub fn anchored(&self) -> String {
        format!("^(?:{})$", self.for_re2())
    }

    pub fn groups(&self) -> usize {
        self.size().map_or(0, |size| size.groups)
    }

    /// Of compiling and keeping it in our own engine.
    pub fn cost(&self) -> Cost {
        let cost = self.size().map_or(Cost::ZERO, Size::own_cost);
        if self.looks_ahead() {
            cost * 2 + LOOK_AHEAD_COST
        } else {
            cost
        }
    }

    /// The same for an expression in the `regex` crate's own syntax, which something else will
    /// compile. `None` if it is malformed or too large.
    pub fn cost_of_compiling(source: &str) -> Option<Cost> {
        let size = Size::of(&dialect::syntax_tree(source).ok()?);
        (!size.is_too_large()).then(|| size.own_cost())
    }

    /// Of compiling and keeping it in a proxy, which does so for each host.
    pub fn cost_per_host(&self) -> Cost {
        self.size().map_or(Cost::ZERO, Size::go_cost)
    }

    /// A look-ahead that gives up counts as a match, so that no other route gets the request.
    pub fn matches(&self, text: &[u8]) -> bool {
        let text = String::from_utf8_lossy(text);
        self.may_match(&text) && !matches!(self.backtrack(&text), Some(Ok(None)))
    }

    /// Whether its look-ahead cannot be decided for `text` within the bound on steps.
    pub(super) fn gives_up_on(&self, text: &str) -> bool {
        self.looks_ahead() && self.may_match(text) && matches!(self.backtrack(text), Some(Err(_)))
    }

    /// The place of each group from the first on, if it matches. One that took no part is empty.
    pub(super) fn groups_in(&self, text: &str) -> Option<Vec<Range<usize>>> {
        if !self.may_match(text) {
            return None;
        }
        if let Some(found) = self.backtrack(text) {
            return found.ok()?;
        }
        let regex = self.regex()?;
        let mut captures = regex.create_captures();
        regex.captures(text, &mut captures);
        Some(
            captures
                .iter()
                .skip(1)
                .map(|group| group.map_or(0..0, |it| it.range()))
                .collect(),
        )
    }

    fn may_match(&self, text: &str) -> bool {
        self.regex().is_some_and(|regex| regex.is_match(text))
    }

    /// `None` if it has no look-ahead.
    fn backtrack(
        &self,
        text: &str,
    ) -> Option<Result<Option<Vec<Range<usize>>>, look_ahead::GaveUp>> {
        let compiled = &self.0.look_ahead.as_ref()?.compiled;
        let regex = compiled.get_or_init(|| look_ahead::compile(&self.0.source));
        Some(look_ahead::groups_in(regex.as_ref(), text))
    }

    fn size(&self) -> Result<&Size, &String> {
        let measure = || Ok(Size::of(&dialect::parse(self.for_re2())?.tree));
        self.0.size.get_or_init(measure).as_ref()
    }

    fn regex(&self) -> Option<&Regex> {
        let compiled = self.0.compiled.get_or_init(|| compile(self.for_re2()));
        compiled.as_ref()
    }
}

fn compile(source: &str) -> Option<Regex> {
    let translated = dialect::parse(source).ok()?.translated;
    // The engines that are turned off take memory that the syntax tree does not foretell.
    let config = Regex::config()
        .hybrid_cache_capacity(DFA_CACHE_BYTES)
        .auto_prefilter(false)
        .dfa(false)
        .onepass(false)
        .backtrack(false);
    Regex::builder()
        .configure(config)
        .build(&format!("^(?:{translated})$"))
        .ok()
}

impl Drop for Shared {
    fn drop(&mut self) {
        let mut in_use = IN_USE.lock();
        // Another thread may have made a new pattern with this source by now.
        if in_use
            .get(&self.source)
            .is_some_and(|it| it.strong_count() == 0)
        {
            in_use.remove(&self.source);
        }
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Pattern {}

impl Hash for Pattern {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.source.hash(state);
    }
}

impl fmt::Debug for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pattern").field(&self.0.source).finish()
    }
}

impl Serialize for Pattern {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0.source)
    }
}

impl<'de> Deserialize<'de> for Pattern {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(|source| Self::shared(&source))
    }
}

#[cfg(test)]
mod tests;
