//! Which requests a Route takes.

use std::collections::{BTreeMap, BTreeSet};

use super::policy;
use crate::api::{self, SuffixMode};
use crate::compiler::validate::MAX_REGEX_CHARACTERS;
use crate::compiler::validate::faults::{Faults, word};
use crate::model::{
    DROPPED_HEADERS, HeaderMatch, PathMatch, PathPrefix, Pattern, QueryMatch, Route,
};
use crate::model::{ValueMatch, changeable_header};

pub fn match_http(route: &mut Route, spec: &api::HttpMatch, faults: &mut Faults) {
    let prefix = faults
        .parse(
            "match.http.pathPrefix",
            &spec.path_prefix,
            256,
            PathPrefix::parse,
        )
        .unwrap_or_default();
    let exact = spec.path_suffix_mode == SuffixMode::Disabled;
    let trailing_slash = exact && !prefix.is_root() && spec.path_prefix.trim().ends_with('/');
    route.matcher.path = PathMatch {
        prefix,
        exact,
        trailing_slash,
    };
    route.matcher.methods = faults.list("match.http.methods", &spec.methods, (32, 32), |text| {
        let valid = text.starts_with(|c: char| c.is_ascii_uppercase())
            && text.chars().all(|c| c.is_ascii_uppercase() || c == '-');
        if valid {
            Ok(text.to_owned())
        } else {
            Err(format!(
                "{text:?} is not a method; write it in capitals, as in GET"
            ))
        }
    });
    route.matcher.methods.sort();
    route.matcher.methods.dedup();
    route.matcher.conditions.headers = match_headers(spec, faults);
    route.matcher.conditions.path_regex = spec
        .path_regex
        .as_ref()
        .and_then(|regex| path_regex(regex, faults));
    route.matcher.conditions.query = match_query(spec, faults);
    let allowed = spec.query_allowlist.as_ref();
    if let Some(names) = allowed {
        let names = faults.list("match.http.queryAllowlist", names, (128, 128), word);
        route.filters = route
            .filters
            .with(crate::model::Filter::QueryAllowlist(names));
    }
    for (at, parameter) in spec.query.iter().enumerate() {
        if allowed.is_some_and(|names| !names.contains(&parameter.name)) {
            faults.add(
                format_args!("match.http.query[{at}].name"),
                "is not in queryAllowlist, so no request passes; add it",
            );
        }
    }
}

/// Sorted, so that two routes that differ only in the order of these compare equal.
fn match_headers(spec: &api::HttpMatch, faults: &mut Faults) -> Vec<HeaderMatch> {
    let name_of = |text: &str| match changeable_header(text)? {
        name if name.contains('_') || DROPPED_HEADERS.contains(&name.as_str()) => Err(format!(
            "{text:?} is dropped before a route is chosen; match on another header"
        )),
        name => Ok(name),
    };
    faults.at_most("match.http.headers", spec.headers.len(), 16);
    let mut matches = BTreeMap::new();
    for (at, header) in spec.headers.iter().enumerate() {
        let field = format!("match.http.headers[{at}]");
        let name = faults.parse(format_args!("{field}.name"), &header.name, 128, name_of);
        let value = match (&header.value, &header.regex) {
            (Some(value), None) => {
                faults.parse(format_args!("{field}.value"), value, 4096, |text| {
                    let value = policy::header_value(text)
                        .map_err(|_| "is empty or has a control character; correct it")?;
                    Ok(ValueMatch::OneOf(vec![value]))
                })
            }
            (None, Some(regex)) => faults.parse(
                format_args!("{field}.regex"),
                regex,
                MAX_REGEX_CHARACTERS,
                |text| {
                    policy::header_value(text).map_err(
                        |_| "is empty or has a control character; write an escape for it",
                    )?;
                    Pattern::parse(text).map(ValueMatch::Regex)
                },
            ),
            _ => {
                faults.add(&field, "needs exactly one of value and regex; keep one");
                None
            }
        };
        if name
            .zip(value)
            .is_some_and(|(name, value)| matches.insert(name, value).is_some())
        {
            faults.add(
                format_args!("{field}.name"),
                format!("{:?} is matched twice; keep one, as a regex", header.name),
            );
        }
    }
    matches
        .into_iter()
        .map(|(name, value)| HeaderMatch { name, value })
        .collect()
}

fn path_regex(regex: &str, faults: &mut Faults) -> Option<Pattern> {
    faults.parse(
        "match.http.pathRegex",
        regex,
        MAX_REGEX_CHARACTERS,
        |text| {
            policy::header_value(text)
                .map_err(|_| "is empty or has a control character; write an escape for it")?;
            Pattern::for_paths(text)
        },
    )
}

fn match_query(spec: &api::HttpMatch, faults: &mut Faults) -> Vec<QueryMatch> {
    // A client could send one character as a raw byte and an escape, which Caddy's patterns cannot follow.
    let ascii = |text: &str| {
        let is_plain = !text.is_empty() && text.bytes().all(|byte| (b' '..=b'~').contains(&byte));
        is_plain
            .then(|| text.to_owned())
            .ok_or_else(|| "is empty or not printable ASCII; correct it".to_owned())
    };
    faults.at_most("match.http.query", spec.query.len(), 16);
    let matches = spec.query.iter().enumerate().filter_map(|(at, parameter)| {
        let name = faults.parse(
            format_args!("match.http.query[{at}].name"),
            &parameter.name,
            128,
            ascii,
        );
        let value = faults.parse(
            format_args!("match.http.query[{at}].value"),
            &parameter.value,
            256,
            ascii,
        );
        Some(QueryMatch {
            name: name?,
            value: value?,
        })
    });
    matches.collect::<BTreeSet<_>>().into_iter().collect()
}

/// A gRPC call is a POST to `/SERVICE/METHOD`.
pub fn match_grpc(route: &mut Route, spec: &api::GrpcMatch, faults: &mut Faults) {
    let mut segment = |field: &str, text: &str| {
        let parsed = faults.parse(field, text, 120, |text| {
            let plain = |c: char| c.is_ascii_alphabetic() || c == '_';
            let valid = text.starts_with(plain)
                && text
                    .chars()
                    .all(|c| plain(c) || c.is_ascii_digit() || c == '.');
            if valid {
                Ok(format!("/{text}"))
            } else {
                Err(format!(
                    "{text:?} is not a protobuf name; write one such as pkg.Billing or Charge"
                ))
            }
        });
        parsed.unwrap_or_default()
    };
    let service = segment("match.grpc.service", &spec.service);
    let method = spec
        .method
        .as_ref()
        .map(|method| segment("match.grpc.method", method));
    let prefix = PathPrefix::parse(&[service, method.clone().unwrap_or_default()].concat())
        .unwrap_or_default();
    route.matcher.path = PathMatch {
        prefix,
        exact: method.is_some(),
        trailing_slash: false,
    };
    route.matcher.methods = vec!["POST".into()];
    route.grpc = true;
}
