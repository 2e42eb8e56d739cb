//! What the data plane is started with.

use std::{net::IpAddr, sync::Arc};

use futures::future::BoxFuture;
use ipnet::IpNet;

use super::{Recorder, State};
use crate::model::{KeptHeaders, Name, Refusal, Resolver};

/// It has no `Debug`, so that the secret cannot reach a log.
pub struct Settings {
    /// What the proxy in front sends with each request.
    pub secret: String,
    pub trusted_proxies: Vec<IpNet>,
    pub public_https_port: u16,
    /// The proxy in front serves a Gateway, and says which listener a request came to.
    pub has_listeners: bool,
    pub kept_headers: KeptHeaders,
    /// What all requests together may hold, with their sockets' buffers.
    pub memory_for_requests: usize,
    pub rate_limit_server: Option<redis::Client>,
}

/// What it needs of the world outside.
pub struct Dependencies {
    pub state: Arc<State>,
    pub resolver: Arc<dyn Resolver>,
    pub callers: Arc<dyn Callers>,
    pub recorder: Arc<dyn Recorder>,
}

/// Tells who calls the egress port.
pub trait Callers: Send + Sync {
    /// The `NAMESPACE/NAME` of the ServiceAccount that has this bearer token.
    fn service_account<'a>(
        &'a self,
        token: &'a str,
        client: IpAddr,
    ) -> BoxFuture<'a, Result<Name, Refusal>>;
}
