//! A matcher as Caddy's.

use super::config::{Match, Test};
use crate::model::{Conditions, HeaderMatch, Matcher, PathMatch, QueryMatch, ValueMatch};
use crate::render::quote_regex;

/// It reads the path decoded and with its slashes merged. The order of routes carries the priority.
pub fn translate(matcher: &Matcher) -> Match {
    let Matcher {
        path,
        methods,
        priority: _,
        conditions:
            Conditions {
                headers,
                path_regex,
                query,
            },
    } = matcher;
    let mut tests = path_tests(path);
    if !methods.is_empty() {
        tests.push(Test::Method(methods.clone()));
    }
    if !headers.is_empty() {
        tests.push(Test::HeaderPatterns(
            headers.iter().map(header_pattern).collect(),
        ));
    }
    // A match has each kind of test once, so these are written as "none of them fails".
    let more = path_regex
        .iter()
        .map(|pattern| Test::Path(pattern.anchored()))
        .chain(query.iter().map(query_test));
    let failures: Vec<Match> = more
        .map(|test| Test::Not(vec![test.into()]).into())
        .collect();
    if !failures.is_empty() {
        tests.push(Test::Not(failures));
    }
    Match(tests)
}

/// On the query as it was sent. Caddy's own `query` takes `*` for any value, and matches nothing beside a `;`.
fn query_test(QueryMatch { name, value }: &QueryMatch) -> Test {
    let spellings = |text: &str, only_escaped: &str| {
        let spell = |c: char| match c {
            _ if only_escaped.contains(c) => format!("(?i:%{:02X})", u32::from(c)),
            ' ' => r"(?:\+|%20)".into(),
            _ => format!(
                "(?:{}|(?i:%{:02X}))",
                quote_regex(&c.to_string()),
                u32::from(c)
            ),
        };
        text.chars().map(spell).collect::<String>()
    };
    Test::Pattern(
        "{http.request.uri.query}",
        format!(
            "(^|&){}={}(&|$)",
            spellings(name, "%&+="),
            spellings(value, "%&+")
        ),
    )
}

/// The requests under `path` that have `//` or `%2F`.
pub fn with_odd_slashes(path: &PathMatch) -> Match {
    let mut tests = path_tests(&PathMatch::below(path.prefix.clone()));
    tests.push(Test::Pattern(
        "{http.request.uri}",
        "^[^?]*(//|%2[fF])".into(),
    ));
    Match(tests)
}

/// Caddy's plain `header` would take `*` for a wildcard, and expand placeholders.
fn header_pattern(HeaderMatch { name, value }: &HeaderMatch) -> (String, String) {
    let pattern = match value {
        ValueMatch::NotEmpty => ".".into(),
        ValueMatch::Regex(pattern) => pattern.anchored(),
        ValueMatch::OneOf(values) => {
            format!(
                "^({})$",
                values
                    .iter()
                    .map(|it| quote_regex(it))
                    .collect::<Vec<_>>()
                    .join("|")
            )
        }
    };
    (name.clone(), pattern)
}

fn path_tests(path: &PathMatch) -> Vec<Test> {
    let PathMatch {
        prefix,
        exact,
        trailing_slash,
    } = path;
    let end = match (exact, trailing_slash) {
        (false, _) if prefix.is_root() => return Vec::new(),
        _ if prefix.is_root() => return vec![Test::Path("^/$".into())],
        (false, _) => "(/|$)",
        (true, true) => "/$",
        (true, false) => "$",
    };
    vec![Test::Path(format!(
        "^{}{end}",
        quote_regex(prefix.as_str())
    ))]
}

/// Of the requests that `path` takes, those that it would not take as they were sent, and a name for that test.
pub fn not_as_sent(path: &PathMatch) -> Option<(String, Test)> {
    let uri = |pattern: String| Test::Pattern("{http.request.uri}", pattern);
    match path.prefix.segments().count() {
        _ if path.exact => Some(("as_sent".into(), uri("^[^?]*(//|%2[fF])".into()))),
        0 => None,
        segments => {
            let intact = uri(format!(
                r"^(/([^/?%]|%[^2]|%2[^fF])+){{{segments}}}([/?]|$)"
            ));
            Some((
                format!("as_sent_{segments}"),
                Test::Not(vec![intact.into()]),
            ))
        }
    }
}
