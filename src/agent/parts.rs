//! What an agent is made of, in a cluster and on files alike.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use prometheus_client::registry::Registry;
use tokio::sync::watch;

use super::certificates::Certificates;
use super::delivery::{Delivery, Server};
use super::endpoints::Endpoints;
use super::load::LoadMetrics;
use super::native::{self, Listeners, Native, Share};
use super::proof::Prover;
use super::traffic::{self, Routing, Traffic};
use crate::cluster::{bundle::Ack, discovery};
use crate::model::{KeptHeaders, Table};
use crate::proxy::{self, Callers, Dependencies, Relay, State};
use crate::render::Frontend;

/// Requests may hold one part in this many of the memory.
const REQUESTS_MEMORY_DIVISOR: usize = 2;
/// So may the engine `native`'s connections between requests. The rest is for the table and scripts.
const CONNECTIONS_MEMORY_DIVISOR: usize = 4;
/// How long the engine `native` lets requests finish at shutdown. A pod has 30 s.
pub const NATIVE_DRAIN: Duration = Duration::from_secs(25);

pub struct Settings<'a> {
    pub frontend: &'a Frontend,
    pub traffic: traffic::Settings<'a>,
    pub kept_headers: KeptHeaders,
    pub memory_limit: usize,
    pub rate_limit_server: Option<redis::Client>,
    pub callers: Arc<dyn Callers>,
}

pub struct Parts {
    pub state: Arc<State>,
    pub directory: discovery::Shared,
    pub endpoints: Arc<Endpoints>,
    pub traffic: Arc<Traffic>,
    pub relay: Arc<Relay>,
    pub metrics: LoadMetrics,
    pub registry: Registry,
    memory_limit: usize,
    tables: watch::Sender<Vec<Arc<Table>>>,
}

impl Parts {
    /// Must be called within the runtime.
    pub fn start(settings: Settings<'_>) -> anyhow::Result<Self> {
        let mut registry = Registry::default();
        let state = Arc::new(State::default());
        let tables = watch::Sender::new(Vec::new());
        let routing = Routing {
            tables: tables.subscribe(),
            state: state.clone(),
        };
        let traffic = Traffic::start(settings.traffic, routing, &mut registry)?;
        let directory = discovery::Shared::default();
        let relay = Relay::start(
            proxy::Settings {
                public_https_port: settings.frontend.public_https_port,
                kept_headers: settings.kept_headers,
                memory_for_requests: settings.memory_limit / REQUESTS_MEMORY_DIVISOR,
                rate_limit_server: settings.rate_limit_server,
            },
            Dependencies {
                state: state.clone(),
                resolver: Arc::new(directory.clone()),
                callers: settings.callers,
                recorder: traffic.clone(),
            },
            &mut registry,
        )?;
        Ok(Self {
            endpoints: Arc::new(Endpoints::new(directory.clone(), state.clone())),
            metrics: LoadMetrics::new(&mut registry),
            memory_limit: settings.memory_limit,
            state,
            directory,
            traffic,
            relay,
            registry,
            tables,
        })
    }

    pub fn start_native(
        &mut self,
        frontend: &Frontend,
        share: Share,
        egress: Option<SocketAddr>,
    ) -> anyhow::Result<Native> {
        Native::start(self.start_listeners(frontend, share)?, frontend, egress)
    }

    pub fn start_listeners(
        &mut self,
        frontend: &Frontend,
        share: Share,
    ) -> anyhow::Result<Listeners> {
        let settings = native::Settings {
            frontend,
            share,
            memory_for_connections: self.memory_limit / CONNECTIONS_MEMORY_DIVISOR,
        };
        native::start_listeners(self.relay.clone(), settings, &mut self.registry)
    }

    pub fn delivery(
        &self,
        server: Server,
        frontend: &Frontend,
        ack: Ack,
    ) -> anyhow::Result<Delivery> {
        let [http, https] = match &server {
            Server::Proxy(..) => [frontend.http, frontend.https],
            Server::Native(native) => [native.http_address(), native.https_address()],
        };
        Ok(Delivery {
            server,
            state: self.state.clone(),
            prover: Prover::new(http)?,
            certificates: Certificates::new(ack.engine, https)?,
            metrics: self.metrics.clone(),
            tables: self.tables.clone(),
            acks: watch::Sender::new(None),
            flagged_ports: ack.ports.clone(),
            ack,
            proven: None,
            refused: Default::default(),
            endpoints: self.endpoints.clone(),
        })
    }
}
