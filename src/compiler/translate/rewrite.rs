//! What a source rule does to a path, and how a Route under some prefix expresses that.

use super::coverage::{Coverage, escape};
use crate::model::PathMatch;

#[derive(Clone, Debug, PartialEq)]
pub enum Rewrite {
    Keep,
    /// `strip` comes off as text, and `add` goes in front. Neither ends with a slash.
    Prefix {
        strip: String,
        add: String,
    },
    /// The whole path, with the groups of the rule's expression.
    Template(String),
}

/// The fields of a Route.
#[derive(Clone, Default)]
pub struct Replacement {
    pub pattern: Option<String>,
    pub prefix: Option<String>,
    pub path: Option<String>,
}

impl Rewrite {
    /// As nginx and Go write one: a group that does not exist is empty. `None` if it has other variables, or is no path.
    pub fn template(text: &str, coverage: &Coverage) -> Option<Self> {
        let groups = coverage.groups()?;
        let mut template = String::new();
        let mut rest = text;
        while let Some((before, after)) = rest.split_once('$') {
            let (number, after) = match after.strip_prefix('{') {
                Some(inner) => inner.split_once('}')?,
                None => after.split_at_checked(1)?,
            };
            let number = number.parse().ok().filter(|number: &usize| *number > 0)?;
            template.push_str(before);
            if number <= groups {
                template += &format!("${{{number}}}");
            }
            rest = after;
        }
        template.push_str(rest);
        (template.starts_with('/') && !template.contains(['?', '#']))
            .then_some(Self::Template(template))
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Keep => 0,
            Self::Prefix { strip, add } => strip.len() + add.len(),
            Self::Template(template) => template.len(),
        }
    }

    /// Whether a Route at the coverage's core does without a pattern, and so without the agent.
    pub fn is_native(&self, coverage: &Coverage) -> bool {
        match self {
            Self::Template(template) => strips_core(template, coverage),
            Self::Keep | Self::Prefix { .. } => true,
        }
    }

    /// `None` if a Route at `place` cannot express the rewrite.
    pub fn at(&self, place: &PathMatch, coverage: &Coverage) -> Option<Replacement> {
        let is_covered = coverage
            .core
            .as_ref()
            .is_some_and(|core| core.covers(place));
        let plain = Replacement {
            pattern: (!is_covered).then(|| coverage.regex.clone()),
            ..Replacement::default()
        };
        let replacing = |strip: &str, add: &str| {
            let rest = place
                .prefix
                .as_str()
                .strip_prefix(strip)
                .filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
            let prefix = Some([add, rest].concat())
                .filter(|prefix| !prefix.is_empty())
                .unwrap_or("/".into());
            Some(Replacement {
                prefix: Some(prefix),
                ..plain.clone()
            })
        };
        match self {
            Self::Keep => Some(plain),
            Self::Prefix { strip, add } => replacing(strip, add).or_else(|| {
                if !coverage.is_text {
                    return None;
                }
                let rest = coverage.start().strip_prefix(strip)?;
                let slash = if rest.is_empty() {
                    "/?"
                } else if rest.starts_with('/') {
                    "/"
                } else {
                    ""
                };
                let pattern = format!(
                    "{}{slash}({}.*)",
                    escape(strip),
                    escape(rest.strip_prefix('/').unwrap_or(rest))
                );
                Some(Replacement {
                    pattern: Some(pattern),
                    prefix: None,
                    path: Some(add.replace('$', "$$") + "/$1"),
                })
            }),
            Self::Template(template) if is_covered && strips_core(template, coverage) => {
                replacing(coverage.nearest_prefix().as_str(), "")
            }
            Self::Template(template) => {
                let pattern = plain
                    .pattern
                    .or_else(|| template.contains("${").then(|| coverage.regex.clone()));
                Some(Replacement {
                    pattern,
                    prefix: None,
                    path: Some(template.clone()),
                })
            }
        }
    }
}

/// The usual ways to write "take the prefix off".
fn strips_core(template: &str, coverage: &Coverage) -> bool {
    let rest = coverage
        .regex
        .trim_start_matches("(?i)")
        .strip_prefix(coverage.start());
    coverage.core.is_some()
        && match (coverage.start(), rest.unwrap_or_default(), template) {
            ("/", rest, template) => (rest, template) == ("(.*)", "/${1}"),
            (_, "(/|$)(.*)", "/${2}") | (_, "/?(.*)", "/${1}") => true,
            _ => false,
        }
}
