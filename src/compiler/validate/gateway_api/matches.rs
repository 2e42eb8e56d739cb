//! Which requests a rule of an HTTPRoute or GRPCRoute takes.

use percent_encoding::percent_decode_str;

use crate::api::foreign::gateway::{self as written, GrpcMethod, Match, Method};
use crate::compiler::validate::kinds::policy::header_value;

use crate::model::{
    DROPPED_HEADERS, HeaderMatch, Kind, Matcher, PROTO_HEADER, PathMatch, PathPrefix, Pattern,
    QueryMatch,
};
use crate::model::{ValueMatch, changeable_header};

/// As a matcher's priority. The specification leaves the place of expressions open.
const EXACT: i32 = 2;
const EXPRESSION: i32 = 1;

/// The CRDs take no more, so only a file can have more. These bound what reading one costs.
const MAX_CONDITIONS: usize = 16;
const MAX_TEXT_CHARACTERS: usize = 4096;
/// A prefix has at most 16 segments.
const MAX_PREFIX_SLASHES: usize = 18;

/// A match that cannot be served.
pub struct Refused {
    /// It lacks the invalid part, and so matches more requests than the rule does.
    pub widened: Matcher,
    pub why: String,
}

pub fn read(kind: Kind, written: Result<Match, String>) -> Result<Matcher, Box<Refused>> {
    let refused = |widened, why| Box::new(Refused { widened, why });
    let Match {
        path,
        headers,
        query_params,
        method,
    } = written
        .and_then(within_limits)
        .map_err(|why| refused(Matcher::default(), why))?;
    let mut matcher = Matcher::default();
    let mut call = GrpcMethod::default();
    match method {
        Some(Method::Http(method)) => matcher.methods.push(method),
        Some(Method::Grpc(method)) => call = method,
        None => {}
    }
    let mut result = match kind {
        Kind::GRPCRoute => grpc(&mut matcher, &call),
        _ => self::path(&mut matcher, &path),
    };
    // The parts after a fault still narrow the matcher.
    for written in &headers {
        result = result.and(header(&mut matcher, written));
    }
    for written in &query_params {
        result = result.and(query(&mut matcher, written));
    }
    match result {
        Ok(()) => Ok(matcher),
        Err(why) => Err(refused(matcher, why)),
    }
}

fn within_limits(written: Match) -> Result<Match, String> {
    let Match {
        path,
        headers,
        query_params,
        method,
    } = &written;
    if headers.len() > MAX_CONDITIONS || query_params.len() > MAX_CONDITIONS {
        return Err(format!(
            "has over {MAX_CONDITIONS} headers or query parameters; match on fewer"
        ));
    }
    let mut texts = vec![&path.value];
    texts.extend(headers.iter().map(|header| &header.value));
    if let Some(Method::Grpc(call)) = method {
        texts.extend([&call.service, &call.method]);
    }
    if texts
        .into_iter()
        .flatten()
        .any(|text| text.chars().count() > MAX_TEXT_CHARACTERS)
    {
        return Err(format!(
            "has a value of over {MAX_TEXT_CHARACTERS} characters; shorten it"
        ));
    }
    Ok(written)
}

fn path(matcher: &mut Matcher, written: &written::ValueMatch) -> Result<(), String> {
    let written::ValueMatch {
        type_,
        name: _,
        value,
    } = written;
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
            let ends: Vec<_> = path.match_indices('/').take(MAX_PREFIX_SLASHES).collect();
            let mut shorter = ends.into_iter().rev().map(|(end, _)| &path[..end]);
            matcher.path.prefix = shorter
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

fn grpc(matcher: &mut Matcher, written: &GrpcMethod) -> Result<(), String> {
    let GrpcMethod {
        type_,
        service,
        method,
    } = written;
    match (
        type_ == "RegularExpression",
        service.as_deref(),
        method.as_deref(),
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
fn header(matcher: &mut Matcher, written: &written::ValueMatch) -> Result<(), String> {
    let written::ValueMatch { type_, name, value } = written;
    let usual = changeable_header(name)
        .ok()
        .filter(|name| !name.contains('_') && !DROPPED_HEADERS.contains(&name.as_str()));
    let usual = usual.or_else(|| {
        name.eq_ignore_ascii_case(PROTO_HEADER)
            .then(|| PROTO_HEADER.into())
    });
    let name = usual.ok_or(format!(
        "{name:?} is managed or dropped by the gateway; match on another header"
    ))?;
    let written = header_value(value.as_deref().unwrap_or_default())?;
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

fn query(matcher: &mut Matcher, written: &written::ValueMatch) -> Result<(), String> {
    let written::ValueMatch { type_, name, value } = written;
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
