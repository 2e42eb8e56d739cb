//! What the data plane is started with.

use std::{net::IpAddr, sync::Arc};

use futures::future::BoxFuture;

use super::{Recorder, State};
use crate::model::{KeptHeaders, Name, Refusal, Resolver};

pub struct Settings {
    pub public_https_port: u16,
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
