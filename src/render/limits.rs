//! The timeouts and sizes that both proxies are given.

use serde::Serialize;

pub(super) const DIAL_TIMEOUT: &str = "10s";

/// For a request body, and for a client that has stopped reading. Long, because a gRPC stream is a body.
pub(super) const READ_TIMEOUT: &str = "1h";

/// For a request's line and headers. Traefik has no such setting, and waits [`READ_TIMEOUT`].
pub(super) const HEADER_TIMEOUT: &str = "20s";

/// Of a request's line and headers. By default Caddy takes 16 KiB, which large cookies pass, and Traefik 1 MiB.
pub(super) const MAX_HEADER_BYTES: u32 = 64 * 1024;

/// Longer than the 600 s for which some load balancers keep a connection, so that it is they who close it.
pub(super) const CLIENT_IDLE_TIMEOUT: &str = "620s";

/// The longest that part of a response of known length waits in a proxy's buffer.
pub(super) const FLUSH_INTERVAL: &str = "100ms";

pub(super) const IDLE_CONNECTIONS_PER_HOST: u32 = 200;

/// A duration in milliseconds, written as Go reads one.
#[derive(Clone, Copy, Hash)]
pub(super) struct Millis(pub u64);

impl Serialize for Millis {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{}ms", self.0))
    }
}
