//! What a proxy and its agent say to each other over the check port.
//!
//! A check is a bodyless GET with the client's headers, [`SECRET`], and `X-Forwarded-Method`, `-Uri`, `-Host`, `-Proto`
//! and `-For` (which ends with the proxy's peer). Any answer but 2xx goes to the client as it is. A 2xx says how the
//! request's headers change:
//!
//! - Traefik replaces all the request's headers with the answer's, but for `MANAGED_HEADERS`, which it leaves alone.
//! - Caddy cannot copy headers whose names it does not know. So change number N, counted from 0 without gaps, is the
//!   header [`NAME`]N, with [`VALUE`]N unless it is a removal.

/// Followed by the check's id.
pub const CHECK_PATH: &str = "/check/";
/// Identifies the caller and resolves the route. A 2xx has [`TARGET`].
pub const EGRESS_PATH: &str = "/egress";

// Traefik cannot write a body or choose a redirect's status, so it asks for these. They need no secret.
/// Followed by a refusal's code.
pub const REFUSAL_PATH: &str = "/refusal/";
/// Followed by the client's path and query, with the client's Host. The answer is a 308 to the public HTTPS port.
pub const REDIRECT_PATH: &str = "/redirect";

/// The pod's secret. Answers hold credentials, so no check is made without it.
pub const SECRET: &str = "X-Pointsman-Secret";
/// The id of the egress check, which names its target.
pub const TARGET: &str = "X-Pointsman-Target";
pub const NAME: &str = "X-Pointsman-Name-";
pub const VALUE: &str = "X-Pointsman-Value-";
