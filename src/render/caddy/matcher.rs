//! A matcher as Caddy's.

use super::config::{Match, Test};
use crate::model::{Conditions, HeaderMatch, Matcher, PathMatch, ValueMatch};
use crate::render::quote_regex;

/// The order of routes carries the priority.
pub fn translate(matcher: &Matcher) -> Match {
    let Matcher { path, methods, priority: _, conditions: Conditions { headers } } = matcher;
    let mut tests = path_tests(path);
    tests.extend((!methods.is_empty()).then(|| Test::Method(methods.clone())));
    tests.extend((!headers.is_empty()).then(|| Test::HeaderPatterns(headers.iter().map(header_pattern).collect())));
    Match(tests)
}

/// Caddy's plain `header` would take `*` for a wildcard, and expand placeholders.
fn header_pattern(HeaderMatch { name, value }: &HeaderMatch) -> (String, String) {
    let pattern = match value {
        ValueMatch::NotEmpty => ".".into(),
        ValueMatch::Regex(pattern) => pattern.anchored(),
        ValueMatch::OneOf(values) => {
            format!("^({})$", values.iter().map(|it| quote_regex(it)).collect::<Vec<_>>().join("|"))
        }
    };
    (name.clone(), pattern)
}

fn path_tests(path: &PathMatch) -> Vec<Test> {
    let PathMatch { prefix, exact, trailing_slash } = path;
    let end = match (exact, trailing_slash) {
        (false, _) if prefix.is_root() => return Vec::new(),
        _ if prefix.is_root() => return vec![Test::Path("^/$".into())],
        (false, _) => "(/|$)",
        (true, true) => "/$",
        (true, false) => "$",
    };
    // The pattern sees the decoded path, where %2F has become a slash. It must not count as one within the prefix.
    let slashes = prefix.segments().count();
    let hidden_slash = Test::Pattern("{http.request.uri}", format!("^(/[^/?]*){{1,{slashes}}}%2[fF]"));
    vec![Test::Path(format!("^{}{end}", quote_regex(prefix.as_str()))), Test::Not(vec![hidden_slash.into()])]
}
