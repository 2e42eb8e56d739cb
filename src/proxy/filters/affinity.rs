//! Keeps a client on one endpoint, by a cookie that names it.

use http::{HeaderMap, HeaderValue};

use crate::model::{Affinity, Forward, ResolvedEndpoint, digest, find_filter};
use crate::proxy::request;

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
    let values: Vec<_> = request::cookies(sent, &affinity.cookie).take(8).collect();
    if values.is_empty() {
        return None;
    }
    endpoints
        .iter()
        .position(|endpoint| values.contains(&token(affinity, endpoint).as_bytes()))
}

/// By default it is for the route's prefix, so that routes on one host may give theirs the same name.
pub fn cookie(forward: &Forward, endpoint: &ResolvedEndpoint, secure: bool) -> Option<HeaderValue> {
    let affinity = find_filter!(forward.filters(), Affinity)?;
    let prefix = &forward.chain.prefix;
    let path = match &affinity.path {
        Some(path) => path.clone(),
        None if prefix.is_root() => "/".into(),
        None => prefix.encoded(),
    };
    let attributes = [
        Some(format!("{}={}", affinity.cookie, token(affinity, endpoint))),
        Some(format!("Path={path}")),
        affinity
            .domain
            .as_ref()
            .map(|domain| format!("Domain={domain}")),
        Some("HttpOnly".into()),
        affinity.secure.unwrap_or(secure).then(|| "Secure".into()),
        affinity
            .same_site
            .map(|same_site| format!("SameSite={same_site}")),
        affinity
            .max_age_ms
            .map(|total| format!("Max-Age={}", total / 1000)),
    ];
    Vec::from_iter(attributes.into_iter().flatten())
        .join("; ")
        .try_into()
        .ok()
}
