//! Which requests a rule of an HTTPRoute or GRPCRoute takes.

use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde_json::Value;

use crate::model::{
    DROPPED_HEADERS, HeaderMatch, Kind, Matcher, PathMatch, PathPrefix, Pattern, QueryMatch,
};
use crate::model::{ValueMatch, changeable_header};

/// As a matcher's priority. The specification leaves the place of expressions open.
const EXACT: i32 = 2;
const EXPRESSION: i32 = 1;

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
struct Match {
    path: Typed,
    headers: Vec<Typed>,
    query_params: Vec<Typed>,
    /// A name for HTTP, and a service and a method for gRPC.
    method: Value,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Typed {
    #[serde(rename = "type")]
    type_: Option<String>,
    name: String,
    value: Option<String>,
}

/// After a fault, the matcher lacks the invalid part, and so matches more requests than the rule does.
pub fn read(kind: Kind, written: &Value) -> (Matcher, Option<String>) {
    let mut matcher = Matcher::default();
    let written = match Match::deserialize(written) {
        Ok(written) => written,
        Err(error) => return (matcher, Some(error.to_string())),
    };
    let mut results = vec![if kind == Kind::GRPCRoute {
        grpc(&mut matcher, &written.method)
    } else {
        path(&mut matcher, &written.path)
    }];
    matcher
        .methods
        .extend(written.method.as_str().map(Into::into));
    results.extend(
        written
            .headers
            .iter()
            .map(|header| self::header(&mut matcher, header)),
    );
    results.extend(
        written
            .query_params
            .iter()
            .map(|parameter| query(&mut matcher, parameter)),
    );
    (matcher, results.into_iter().find_map(Result::err))
}

fn path(matcher: &mut Matcher, Typed { type_, value, .. }: &Typed) -> Result<(), String> {
    let type_ = type_.as_deref().unwrap_or("PathPrefix");
    let written = value.as_deref().unwrap_or("/");
    if type_ == "RegularExpression" {
        matcher.priority = EXPRESSION;
        matcher.conditions.path_regex = Some(Pattern::for_paths(written)?);
        return Ok(());
    }
    let exact = type_ == "Exact";
    if !exact && type_ != "PathPrefix" {
        return Err(format!(
            "{type_:?} is no type of path; use Exact, PathPrefix or RegularExpression"
        ));
    }
    let path = percent_decode_str(written).decode_utf8_lossy();
    matcher.priority = if exact { EXACT } else { 0 };
    match PathPrefix::parse(&path) {
        Ok(prefix) if path.trim() == path => {
            matcher.path = PathMatch {
                trailing_slash: exact && !prefix.is_root() && path.ends_with('/'),
                prefix,
                exact,
            }
        }
        // A prefix cannot have every character that a path can.
        _ => {
            let shorter =
                std::iter::successors(Some(&*path), |path| Some(path.rsplit_once('/')?.0));
            matcher.path.prefix = shorter
                .skip(1)
                .find_map(|path| PathPrefix::parse(path).ok())
                .unwrap_or_default();
            let (text, below) = if exact {
                (&*path, "")
            } else {
                (path.trim_end_matches('/'), "(/.*)?")
            };
            matcher.conditions.path_regex = Some(Pattern::for_paths(&format!(
                "{}{below}",
                regex::escape(text)
            ))?);
        }
    }
    Ok(())
}

fn grpc(matcher: &mut Matcher, method: &Value) -> Result<(), String> {
    let part = |name: &str| method[name].as_str().filter(|text| !text.is_empty());
    match (
        method["type"] == "RegularExpression",
        part("service"),
        part("method"),
    ) {
        (_, None, None) => {}
        (false, Some(service), method) => {
            let prefix = PathPrefix::parse(&format!("/{service}/{}", method.unwrap_or_default()))?;
            matcher.path = PathMatch {
                prefix,
                exact: method.is_some(),
                trailing_slash: false,
            };
        }
        (is_expression, service, method) => {
            let [service, method] = [service, method].map(|part| match part {
                Some(text) if is_expression => format!("(?:{text})"),
                Some(text) => regex::escape(text),
                None => "[^/]+".into(),
            });
            matcher.conditions.path_regex =
                Some(Pattern::for_paths(&format!("/{service}/{method}"))?);
        }
    }
    Ok(())
}

/// If several matches have the same name, only the first counts.
fn header(matcher: &mut Matcher, Typed { type_, name, value }: &Typed) -> Result<(), String> {
    let usual = changeable_header(name)
        .ok()
        .filter(|name| !name.contains('_') && !DROPPED_HEADERS.contains(&name.as_str()));
    let name = usual.ok_or(format!(
        "{name:?} is managed or dropped by the gateway; match on another header"
    ))?;
    let written = super::super::kinds::policy::header_value(value.as_deref().unwrap_or_default())?;
    let value = match type_.as_deref().unwrap_or("Exact") {
        "Exact" => ValueMatch::OneOf(vec![written]),
        "RegularExpression" => ValueMatch::Regex(Pattern::parse(&written)?),
        other => {
            return Err(format!(
                "{other:?} is no type of match; use Exact or RegularExpression"
            ));
        }
    };
    if matcher
        .conditions
        .headers
        .iter()
        .all(|known| known.name != name)
    {
        matcher.conditions.headers.push(HeaderMatch { name, value });
    }
    Ok(())
}

fn query(matcher: &mut Matcher, Typed { type_, name, value }: &Typed) -> Result<(), String> {
    let value = value.clone().unwrap_or_default();
    let is_plain =
        |text: &str| !text.is_empty() && text.bytes().all(|byte| (b' '..=b'~').contains(&byte));
    if type_.as_deref().is_some_and(|type_| type_ != "Exact")
        || !is_plain(name)
        || !is_plain(&value)
    {
        return Err(format!(
            "the query parameter {name:?} can be matched only exactly, and in ASCII; correct it"
        ));
    }
    if matcher
        .conditions
        .query
        .iter()
        .all(|known| known.name != *name)
    {
        matcher.conditions.query.push(QueryMatch {
            name: name.clone(),
            value,
        });
    }
    Ok(())
}
