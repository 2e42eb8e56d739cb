//! A matcher as a rule in Traefik's syntax.

use super::ANY;
use super::config::quoted;
use crate::model::{Conditions, HeaderMatch, Matcher, PathMatch, RESERVED_IN_PREFIX, ValueMatch};
use crate::render::quote_regex;

/// It has no `||` that binds more loosely than an `||` around it. The order of routers carries the priority.
pub fn translate(matcher: &Matcher) -> String {
    let path = path_term(&matcher.path);
    let others = Vec::from_iter(other_terms(matcher));
    if others.is_empty() {
        path
    } else {
        format!("({path}) && ({})", others.join(") && ("))
    }
}

/// For all but the prefix.
pub fn other_terms(matcher: &Matcher) -> impl Iterator<Item = String> {
    let Matcher {
        path: _,
        methods,
        priority: _,
        conditions:
            Conditions {
                headers,
                path_regex,
                query,
            },
    } = matcher;
    let methods = (!methods.is_empty()).then(|| any(methods, |method| format!("Method({method})")));
    let pattern = path_regex
        .iter()
        .map(|pattern| format!("PathRegexp({})", quoted(&pattern.anchored())));
    let query = query.iter().map(|parameter| {
        format!(
            "Query({}, {})",
            quoted(&parameter.name),
            quoted(&parameter.value)
        )
    });
    methods
        .into_iter()
        .chain(headers.iter().map(header_term))
        .chain(pattern)
        .chain(query)
}

/// A pattern for part of a path. Traefik decodes every escape but those of reserved characters.
pub fn spellings(text: &str) -> String {
    if !text.contains(|c| RESERVED_IN_PREFIX.contains(c)) {
        return quote_regex(text);
    }
    let spell = |c: char| {
        let plain = quote_regex(c.encode_utf8(&mut [0; 4]));
        if RESERVED_IN_PREFIX.contains(c) {
            format!("(?:{plain}|%{:02X})", u32::from(c))
        } else {
            plain
        }
    };
    text.chars().map(spell).collect()
}

/// The path starts with `text`, in whole segments or not.
pub fn starts_with(text: &str) -> String {
    if text.contains(|c| RESERVED_IN_PREFIX.contains(c)) {
        format!("PathRegexp({})", quoted(&format!("^{}", spellings(text))))
    } else {
        format!("PathPrefix({})", quoted(text))
    }
}

fn any(values: &[String], term: impl Fn(String) -> String) -> String {
    values
        .iter()
        .map(|value| term(quoted(value)))
        .collect::<Vec<_>>()
        .join(" || ")
}

fn header_term(HeaderMatch { name, value }: &HeaderMatch) -> String {
    let name = quoted(name);
    match value {
        ValueMatch::NotEmpty => format!("HeaderRegexp({name}, `.`)"),
        ValueMatch::Regex(pattern) => {
            format!("HeaderRegexp({name}, {})", quoted(&pattern.anchored()))
        }
        ValueMatch::OneOf(values) => any(values, |value| format!("Header({name}, {value})")),
    }
}

fn path_term(path: &PathMatch) -> String {
    let written = path.to_string();
    match path {
        PathMatch { prefix, exact, .. } if prefix.has_reserved() => {
            let end = if *exact { "$" } else { "(/|$)" };
            format!(
                "PathRegexp({})",
                quoted(&format!("^{}{end}", spellings(&written)))
            )
        }
        PathMatch {
            exact: true,
            prefix: _,
            trailing_slash: _,
        } => format!("Path({})", quoted(&written)),
        PathMatch { prefix, .. } if prefix.is_root() => ANY.into(),
        // A bare prefix would also match /apiary for /api. None has a backtick.
        _ => ["Path(`", &written, "`) || PathPrefix(`", &written, "/`)"].concat(),
    }
}
