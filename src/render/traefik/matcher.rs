//! A matcher as a rule in Traefik's syntax.

use super::ANY;
use super::config::quoted;
use crate::model::{Conditions, HeaderMatch, Matcher, PathMatch, ValueMatch};

/// It has no `||` that binds more loosely than an `||` around it. The order of routers carries the priority.
pub fn translate(matcher: &Matcher) -> String {
    let Matcher { path, methods, priority: _, conditions: Conditions { headers } } = matcher;
    let mut terms = vec![path_term(path)];
    terms.extend((!methods.is_empty()).then(|| any(methods, |method| format!("Method({method})"))));
    terms.extend(headers.iter().map(header_term));
    if terms.len() == 1 { terms.concat() } else { format!("({})", terms.join(") && (")) }
}

fn any(values: &[String], term: impl Fn(String) -> String) -> String {
    values.iter().map(|value| term(quoted(value))).collect::<Vec<_>>().join(" || ")
}

fn header_term(HeaderMatch { name, value }: &HeaderMatch) -> String {
    let name = quoted(name);
    match value {
        ValueMatch::NotEmpty => format!("HeaderRegexp({name}, `.`)"),
        ValueMatch::Regex(pattern) => format!("HeaderRegexp({name}, {})", quoted(&pattern.anchored())),
        ValueMatch::OneOf(values) => any(values, |value| format!("Header({name}, {value})")),
    }
}

fn path_term(path: &PathMatch) -> String {
    let written = path.to_string();
    match path {
        PathMatch { exact: true, prefix: _, trailing_slash: _ } => format!("Path({})", quoted(&written)),
        PathMatch { prefix, .. } if prefix.is_root() => ANY.into(),
        // A bare prefix would also match /apiary for /api.
        _ => ["Path(", &quoted(&written), ") || PathPrefix(", &quoted(&(written + "/")), ")"].concat(),
    }
}
