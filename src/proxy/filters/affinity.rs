//! Keeps a client on one endpoint, by a cookie that names it.

use http::{HeaderMap, HeaderValue, header};

use crate::model::{Affinity, Forward, ResolvedEndpoint, digest, find_filter};

fn token(affinity: &Affinity, endpoint: &ResolvedEndpoint) -> String {
    digest(format!("{} {}", affinity.salt, endpoint.address).as_bytes())
}

/// The index of the endpoint that one of the client's cookies names.
pub fn remembered(
    forward: &Forward,
    endpoints: &[ResolvedEndpoint],
    sent: &HeaderMap,
) -> Option<usize> {
    let affinity = find_filter!(forward.filters(), Affinity)?;
    let cookies = sent
        .get_all(header::COOKIE)
        .iter()
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    let values = cookies.filter_map(|cookie| {
        cookie
            .trim_ascii()
            .strip_prefix(affinity.cookie.as_bytes())?
            .strip_prefix(b"=")
    });
    let values: Vec<_> = values.take(8).collect();
    if values.is_empty() {
        return None;
    }
    endpoints
        .iter()
        .position(|endpoint| values.contains(&token(affinity, endpoint).as_bytes()))
}

/// It is for the route's prefix, so that routes on one host may give theirs the same name.
pub fn cookie(forward: &Forward, endpoint: &ResolvedEndpoint, secure: bool) -> Option<HeaderValue> {
    let affinity = find_filter!(forward.filters(), Affinity)?;
    let prefix = &forward.chain.prefix;
    let path = if prefix.is_root() {
        "/".into()
    } else {
        prefix.encoded()
    };
    let max_age = affinity
        .max_age_ms
        .map(|total| format!("; Max-Age={}", total / 1000))
        .unwrap_or_default();
    let secure = if secure { "; Secure" } else { "" };
    format!(
        "{}={}; Path={path}; HttpOnly{secure}{max_age}",
        affinity.cookie,
        token(affinity, endpoint)
    )
    .try_into()
    .ok()
}
