//! Snippets of nginx config. Those that only set headers are carried over.

use crate::compiler::translate::headers::{HeaderChange, Side};
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;

/// Request headers that the gateway sets by itself, with the values that say the same.
const ALREADY_SET: [(&str, &[&str]); 6] = [
    ("upgrade", &["$http_upgrade"]),
    (
        "connection",
        &["upgrade", "$connection_upgrade", "$http_connection"],
    ),
    ("host", &["$host", "$http_host", "$best_http_host"]),
    (
        "x-forwarded-for",
        &["$proxy_add_x_forwarded_for", "$remote_addr"],
    ),
    (
        "x-forwarded-host",
        &["$host", "$http_host", "$best_http_host"],
    ),
    ("x-forwarded-proto", &["$scheme", "$pass_access_scheme"]),
];
/// Those that `forward-auth` sets besides.
const ALREADY_ASKED: [(&str, &[&str]); 4] = [
    ("x-forwarded-method", &["$request_method"]),
    ("x-original-method", &["$request_method"]),
    ("x-forwarded-uri", &["$request_uri"]),
    (
        "x-original-url",
        &[
            "$scheme://$http_host$request_uri",
            "$scheme://$host$request_uri",
        ],
    ),
];

pub fn apply(snippet: &str, plan: &mut Plan, field: &str) {
    match read(snippet) {
        Ok(changes) => changes.iter().for_each(|change| plan.headers.apply(change)),
        Err(why) => plan.lose(Loss::Guard, field, why),
    }
}

/// The error names the directive, and none of its arguments, which may hold a token.
pub fn read(snippet: &str) -> Result<Vec<HeaderChange>, String> {
    let mut changes = Vec::new();
    for words in statements(snippet)
        .ok_or("has a block, or does not parse; keep only directives that set headers")?
    {
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        let found = changes_of(&words).filter(|found| {
            let is_plain = |HeaderChange { name, value, .. }: &HeaderChange| {
                !value.contains('$') && crate::model::changeable_header(name).is_ok()
            };
            found.iter().all(is_plain)
        });
        let Some(found) = found else {
            let name: String = words[0].chars().take(40).collect();
            return Err(format!(
                "has {name:?}, which does more than set a header to fixed text; remove it"
            ));
        };
        changes.extend(found);
    }
    Ok(changes)
}

fn changes_of(words: &[&str]) -> Option<Vec<HeaderChange>> {
    let pairs = |side, lines: &[&str]| {
        let pair = |line: &&str| {
            let (name, value) = line.split_once(':').unwrap_or((line, ""));
            (!name.starts_with('-')).then(|| HeaderChange::new(side, name.trim(), value.trim()))
        };
        lines.iter().map(pair).collect()
    };
    match *words {
        ["proxy_http_version", "1.1"] => Some(Vec::new()),
        ["proxy_set_header", name, value] if is_listed(&ALREADY_SET, name, value) => {
            Some(Vec::new())
        }
        ["proxy_set_header" | "grpc_set_header", name, value] => {
            Some(vec![HeaderChange::new(Side::Request, name, value)])
        }
        ["add_header", name, value] | ["add_header", name, value, "always"] => {
            Some(vec![HeaderChange::new(Side::Response, name, value)])
        }
        [
            "more_set_headers" | "more_clear_headers" | "proxy_hide_header",
            ref lines @ ..,
        ] => pairs(Side::Response, lines),
        [
            "more_set_input_headers" | "more_clear_input_headers",
            ref lines @ ..,
        ] => pairs(Side::BeforeGuards, lines),
        _ => None,
    }
}

fn is_listed(known: &[(&str, &[&str])], name: &str, value: &str) -> bool {
    known.iter().any(|(known, values)| {
        name.eq_ignore_ascii_case(known) && values.contains(&value.to_lowercase().as_str())
    })
}

/// Whether an `auth-snippet` tells the service only what `forward-auth` does anyway.
pub fn only_repeats_the_request(snippet: &str) -> bool {
    let is_known = |words: &Vec<String>| {
        matches!(words.as_slice(), [directive, name, value] if directive == "proxy_set_header"
            && (is_listed(&ALREADY_SET[3..], name, value) || is_listed(&ALREADY_ASKED, name, value)))
    };
    statements(snippet).is_some_and(|all| all.iter().all(is_known))
}

/// The words of each directive, of which there is at least one. `None` for a block, or text that is cut short.
fn statements(snippet: &str) -> Option<Vec<Vec<String>>> {
    let mut statements = Vec::new();
    let mut words = Vec::new();
    let mut rest = snippet.chars().peekable();
    while let Some(first) = rest.next() {
        match first {
            _ if first.is_whitespace() => {}
            '#' => drop(rest.find(|c| *c == '\n')),
            '{' | '}' => return None,
            ';' if words.is_empty() => return None,
            ';' => statements.push(std::mem::take(&mut words)),
            '"' | '\'' => {
                let mut word = String::new();
                loop {
                    let c = rest.next()?;
                    if c == first {
                        break;
                    }
                    word.push(if c == '\\' {
                        rest.next_if(|c| "\"'\\".contains(*c)).unwrap_or(c)
                    } else {
                        c
                    });
                }
                words.push(word);
            }
            _ => {
                let more = std::iter::from_fn(|| {
                    rest.next_if(|c| !c.is_whitespace() && !";{".contains(*c))
                });
                words.push([first].into_iter().chain(more).collect());
            }
        }
    }
    words.is_empty().then_some(statements)
}
