//! A matcher as Caddy's.

use super::config::{Match, Test};
use crate::model::{Conditions, HeaderMatch, Matcher, PathMatch, ValueMatch};
use crate::render::quote_regex;

/// It reads the path decoded and with its slashes merged. The order of routes carries the priority.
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
    vec![Test::Path(format!("^{}{end}", quote_regex(prefix.as_str())))]
}

/// Of the requests that `path` takes, those that it would not take as they were sent, and a name for that test.
pub fn not_as_sent(path: &PathMatch) -> Option<(String, Test)> {
    let uri = |pattern: String| Test::Pattern("{http.request.uri}", pattern);
    match path.prefix.segments().count() {
        _ if path.exact => Some(("as_sent".into(), uri("^[^?]*(//|%2[fF])".into()))),
        0 => None,
        segments => {
            let intact = uri(format!(r"^(/([^/?%]|%[^2]|%2[^fF])+){{{segments}}}([/?]|$)"));
            Some((format!("as_sent_{segments}"), Test::Not(vec![intact.into()])))
        }
    }
}
