//! A route's response headers and CORS, as the proxies apply them to the routes that they serve alone.

use axum::body::Body;
use http::{HeaderMap, HeaderValue, Response, header};

use crate::model::{Cors, Filters};
use crate::proxy::request::change;

pub fn apply(filters: &Filters, asked: &HeaderMap, response: &mut HeaderMap) {
    for (name, value) in filters.response_headers() {
        change(response, name, value.as_deref());
    }
    let Some(cors) = filters.cors() else { return };
    let origin = asked
        .get(header::ORIGIN)
        .and_then(|origin| origin.to_str().ok());
    let named = origin.filter(|origin| {
        cors.origins
            .iter()
            .any(|allowed| is_origin(allowed, origin, cors.reflects))
    });
    if cors.reflects && named.is_none() {
        // The backend's own CORS header must not allow an origin that the route does not.
        response.remove(header::ACCESS_CONTROL_ALLOW_ORIGIN);
        response.append(header::VARY, HeaderValue::from_static("Origin"));
        return;
    }
    if let Some(allowed) = if cors.origins == ["*"] && !cors.reflects {
        Some("*")
    } else {
        named
    } {
        change(response, "access-control-allow-origin", Some(allowed));
    }
    if cors.credentials {
        change(response, "access-control-allow-credentials", Some("true"));
    }
    // With credentials, a browser takes `*` for a header's name.
    if cors.credentials && cors.reflects && cors.expose.iter().any(|name| name == "*") {
        let names = response.keys().filter(|name| **name != header::SET_COOKIE);
        let names = Vec::from_iter(names.map(ToString::to_string));
        set_list(response, "access-control-expose-headers", &names);
    } else {
        set_list(response, "access-control-expose-headers", &cors.expose);
    }
    response.append(header::VARY, HeaderValue::from_static("Origin"));
}

/// [`apply`] adds the rest.
pub fn preflight(cors: Option<&Cors>, asked: &HeaderMap) -> Response<Body> {
    let mut response = Response::new(Body::empty());
    if let Some(cors) = cors {
        set_list(
            response.headers_mut(),
            "access-control-allow-methods",
            &cors.methods,
        );
        set_list(
            response.headers_mut(),
            "access-control-allow-headers",
            &cors.headers,
        );
        let wildcards = [
            (
                &cors.methods,
                header::ACCESS_CONTROL_REQUEST_METHOD,
                "access-control-allow-methods",
            ),
            (
                &cors.headers,
                header::ACCESS_CONTROL_REQUEST_HEADERS,
                "access-control-allow-headers",
            ),
        ];
        for (_, question, name) in wildcards
            .into_iter()
            .filter(|(allowed, ..)| cors.reflects && **allowed == ["*"])
        {
            change(
                response.headers_mut(),
                name,
                asked.get(question).and_then(|value| value.to_str().ok()),
            );
        }
        response
            .headers_mut()
            .insert(header::ACCESS_CONTROL_MAX_AGE, cors.max_age.into());
    }
    response
}

fn set_list(headers: &mut HeaderMap, name: &str, items: &[String]) {
    if !items.is_empty() {
        change(headers, name, Some(&items.join(",")));
    }
}

/// A `*` in `allowed` is one label, or with `any_depth` any text.
fn is_origin(allowed: &str, origin: &str, any_depth: bool) -> bool {
    let Some((before, after)) = allowed.split_once('*') else {
        return allowed == origin;
    };
    let label = origin
        .strip_prefix(before)
        .and_then(|rest| rest.strip_suffix(after));
    let is_of_a_label =
        |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    label.is_some_and(|label| !label.is_empty() && (any_depth || label.bytes().all(is_of_a_label)))
}
