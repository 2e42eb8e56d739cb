//! What a proxy and its agent say to each other over the check port.
//!
//! A request with [`SECRET`] and [`PORT`] is a client's, as it came, with `X-Forwarded-Host`, `-Proto` and `-For`
//! (which ends with the proxy's peer). The agent finds its route, checks it and relays it. The hop is HTTP/1.1, which
//! is faster and carries upgrades, but HTTP/2 for gRPC.

use crate::model::ObjectKey;

/// The pod's secret. The agent adds credentials, so it relays nothing without it.
pub const SECRET: &str = "X-Pointsman-Secret";
/// Where the request came in: [`INGRESS`] or [`EGRESS`].
pub const PORT: &str = "X-Pointsman-Port";
pub const INGRESS: &str = "ingress";
pub const EGRESS: &str = "egress";
/// In their place: the body is the proxy's own spans, in OTLP.
pub const TRACES: &str = "traces";
/// The client's certificate in base64, then perhaps its chain after commas. The proxy has verified it for this host.
pub const CLIENT_CERTIFICATE: &str = "X-Forwarded-Tls-Client-Cert";
/// The address and port from which the client has connected, if the proxy can tell.
pub const PEER: &str = "X-Pointsman-Peer";
/// Starts the Content-Type of the requests that take HTTP/2.
pub const GRPC: &str = "application/grpc";

/// Where a proxy finds a gRPC call's status among the headers that it has sent. Go keeps a trailer
/// that was not announced under the second name.
pub(super) const GRPC_STATUS_FIELDS: [&str; 2] = ["Grpc-Status", "Trailer:Grpc-Status"];

// Traefik cannot write a body or choose a redirect's status, so it asks for these. They need no secret.
/// Followed by a refusal's code.
pub const REFUSAL_PATH: &str = "/refusal/";
/// Followed by the client's path and query, with the client's Host. The response is a 308 to the public HTTPS port.
pub const REDIRECT_PATH: &str = "/redirect";

/// The headers that a proxy sets on a request to relay. Without `TE`, the agent's server would send no trailers.
pub(super) fn relay_headers(secret: &str, port: &str, peer: &str) -> [(&'static str, String); 4] {
    [
        (SECRET, secret.into()),
        (PORT, port.into()),
        (PEER, peer.into()),
        ("Te", "trailers".into()),
    ]
}

/// With these, a backend signs in the connection. A proxy would give that to the next client, so the agent takes every
/// request whose `Authorization` has one.
pub const CONNECTION_BOUND_SCHEMES: [&str; 3] = ["NTLM", "Negotiate", "Kerberos"];

/// After an upgrade to a protocol that starts with one of these, the client could send requests that no route checks.
/// So such an offer is removed.
pub const HTTP_PROTOCOLS: [&str; 3] = ["h2", "http", "tls"];

/// A regular expression for a header's list in which an item starts with one of `words`.
pub(super) fn lists_any(words: &[&str]) -> String {
    format!(r"(?i)(^|,)\s*({})", words.join("|"))
}

/// Starts a tag, and stands between its parts. No name of an object or a host has one.
const TAG_SEPARATOR: &str = "~";

/// The agent finds a logged request's object by its host, method and path. Where those do not decide, the proxy logs
/// this tag.
pub(super) fn tag(
    ObjectKey {
        kind,
        namespace,
        name,
    }: &ObjectKey,
) -> String {
    ["", kind.as_str(), namespace, name].join(TAG_SEPARATOR)
}

/// The object whose tag ends `text`.
pub fn tagged(text: &str) -> Option<ObjectKey> {
    let mut parts = text.rsplit(TAG_SEPARATOR);
    let name = parts.next()?;
    let namespace = parts.next()?;
    let kind = parts.next()?;
    Some(ObjectKey::new(kind.parse().ok()?, namespace, name))
}

/// Starts the names of Traefik's routers that hand requests to the agent.
pub const RELAY_ROUTER: &str = "relay-";

/// The logger in which Caddy says why it has answered a request with 5xx.
pub const CADDY_FAILURES: &str = "http.log.error";
