//! What is known of a request that has ended.

use std::{net::IpAddr, sync::Arc, time::Duration};

use chrono::{DateTime, Utc};

use crate::model::{Forward, Name, Refusal, Series};

/// The status of a request whose client left before the response, as both proxies and nginx write it.
pub const CLIENT_LEFT: u16 = 499;
/// Room for the longest ServiceAccount.
const MAX_CONSUMER_BYTES: usize = 320;

/// It holds no query and no header, so that none can be logged.
#[derive(Clone, Debug)]
pub struct Finished {
    pub started: DateTime<Utc>,
    pub duration: Duration,
    pub client: Option<IpAddr>,
    pub method: String,
    pub host: String,
    pub path: String,
    pub status: u16,
    /// From the response's headers or trailers.
    pub grpc_status: Option<u8>,
    /// Why the gateway refused it, if it did.
    pub refusal: Option<Refusal>,
    /// The way to its backend, if it was sent there.
    pub forward: Option<Arc<Forward>>,
    /// The size of the response's body.
    pub bytes: u64,
    pub series: Series,
    /// The address that was last dialled.
    pub endpoint: Option<Name>,
    pub span: Option<SpanIds>,
    /// On egress, the caller's `NAMESPACE/NAME`.
    pub service_account: Option<Name>,
    pub consumer: Option<Name>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SpanIds {
    pub trace: [u8; 16],
    /// The proxy's span. With no proxy it is the client's, if that has one.
    pub parent: Option<[u8; 8]>,
    /// The relay's own below it, if the request is relayed and the trace is recorded.
    pub relay: Option<[u8; 8]>,
}

impl SpanIds {
    pub fn from_hex(trace: &str, parent: &str) -> Option<Self> {
        use hex::FromHex;
        Some(Self {
            trace: FromHex::from_hex(trace).ok()?,
            parent: Some(FromHex::from_hex(parent).ok()?),
            relay: None,
        })
    }
}

impl Finished {
    /// One that begins now, and that nothing has taken or answered yet.
    pub fn begin(method: &str, host: &str, path: &str) -> Self {
        let cut = |text: &str, most: usize| text[..text.floor_char_boundary(most)].to_owned();
        let name = host
            .rsplit_once(':')
            .filter(|(_, port)| !port.ends_with(']'))
            .map_or(host, |(name, _)| name);
        Self {
            started: Utc::now(),
            duration: Duration::ZERO,
            client: None,
            method: cut(method, 32),
            host: cut(name, 255),
            path: cut(path, 2048),
            status: CLIENT_LEFT,
            bytes: 0,
            grpc_status: None,
            refusal: None,
            forward: None,
            series: Series::default(),
            endpoint: None,
            span: None,
            service_account: None,
            consumer: None,
        }
    }

    pub fn set_consumer(&mut self, name: &str) {
        self.consumer = Some(name[..name.floor_char_boundary(MAX_CONSUMER_BYTES)].into());
    }

    /// On egress, the caller's namespace.
    pub fn caller(&self) -> Option<&str> {
        Some(self.service_account.as_ref()?.split_once('/')?.0)
    }

    /// A gRPC call that fails has the status 200, and counts as the HTTP status that means the same.
    pub fn counted_status(&self) -> u16 {
        match self.grpc_status.filter(|_| self.status == 200) {
            None | Some(0) => self.status,
            Some(1) => CLIENT_LEFT,
            Some(3 | 9 | 11) => 400,
            Some(4) => 504,
            Some(5) => 404,
            Some(6 | 10) => 409,
            Some(7) => 403,
            Some(8) => 429,
            Some(12) => 501,
            Some(14) => 503,
            Some(16) => 401,
            Some(_) => 500,
        }
    }

    /// How long a WebSocket or a connection stays open is no latency.
    pub fn latency(&self) -> Option<f64> {
        let is_stream = self
            .series
            .object
            .as_ref()
            .is_some_and(|key| key.kind.is_stream());
        (self.status != 101 && !is_stream).then_some(self.duration.as_secs_f64())
    }
}
