//! The headers that users and plugins may change, and those that the gateway keeps to itself.

use std::collections::BTreeMap;

/// A name and a value.
pub type HeaderLine = (String, String);

/// Header names, in their usual capitals, each with its new value or `None` to remove it.
pub type HeaderChanges = BTreeMap<String, Option<String>>;

/// The most headers that plugins may change on one request.
pub const MAX_HEADER_CHANGES: usize = 128;

/// Headers that the proxies manage. Neither users nor plugins may change them on a request.
pub const MANAGED_HEADERS: [&str; 17] = [
    "Accept-Encoding",
    "Connection",
    "Content-Length",
    "Date",
    "Expect",
    "Host",
    "Keep-Alive",
    "Proxy-Authenticate",
    "Proxy-Authorization",
    "Proxy-Connection",
    "Te",
    "Trailer",
    "Transfer-Encoding",
    "Upgrade",
    "X-Forwarded-For",
    "X-Forwarded-Host",
    "X-Forwarded-Proto",
];

/// The managed headers that a filter of Gateway API may still change for its own backend. Only the agent can.
pub const OVERRIDABLE_HEADERS: [&str; 3] = ["Accept-Encoding", "X-Forwarded-Host", PROTO_HEADER];

pub const PROTO_HEADER: &str = "X-Forwarded-Proto";

/// Tells a backend the subject of the client's certificate.
pub const CLIENT_SUBJECT_HEADER: &str = "X-Forwarded-Tls-Client-Subject";

/// Headers that one engine would add or pass on and the other would not, or that only the gateway may send.
pub const DROPPED_HEADERS: [&str; 13] = [
    "Forwarded",
    "Via",
    "X-Forwarded-Method",
    "X-Forwarded-Port",
    "X-Forwarded-Prefix",
    "X-Forwarded-Server",
    "X-Forwarded-Tls-Client-Cert",
    "X-Forwarded-Tls-Client-Cert-Info",
    CLIENT_SUBJECT_HEADER,
    "X-Forwarded-Uri",
    "X-Real-Ip",
    "X-Pointsman-Secret",
    "X-Pointsman-Target",
];

/// Starts the names of the headers that a proxy and its agent exchange.
pub const PRIVATE_HEADER_PREFIX: &str = "X-Pointsman-";

/// `name` in its usual capitals, if it is a header that users and plugins may change.
pub fn changeable_header(name: &str) -> Result<String, String> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    if !(1..=128).contains(&name.len()) || !name.bytes().all(allowed) {
        return Err(format!(
            "{name:?} is not a header name; use 1 to 128 letters, digits, - and _"
        ));
    }
    let mut usual = name.to_ascii_lowercase();
    for start in std::iter::once(0).chain(name.match_indices('-').map(|(at, _)| at + 1)) {
        if let Some(first) = usual.get_mut(start..=start) {
            first.make_ascii_uppercase();
        }
    }
    if MANAGED_HEADERS.contains(&usual.as_str()) || usual.starts_with(PRIVATE_HEADER_PREFIX) {
        return Err(format!(
            "{name:?} is managed by the gateway and cannot be changed; remove it"
        ));
    }
    Ok(usual)
}

/// How often a request has passed a gateway. It is sent to backends, as one may be a gateway again.
pub const HOPS_HEADER: &str = "X-Pointsman-Hops";

/// A request that comes with this many hops is in a loop.
pub const MAX_HOPS: u8 = 5;
