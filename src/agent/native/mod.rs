//! Keeps the engine `native` on a config: its ports, its certificates and its proof.

mod keys;
mod ports;

pub use ports::Listeners;

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Instant};

use prometheus_client::registry::Registry;
use tokio::task::block_in_place;

use super::certificates::self_signed;
use super::desired::Desired;
use super::load::{Applied, LoadMetrics};
use super::proof::{LoadError, Prover};
use crate::proxy::edge::{self, Edge, Timeouts};
use crate::proxy::{Relay, State};
use crate::render::Frontend;
use keys::Keys;
use ports::Ports;

pub struct Native {
    edge: Arc<Edge>,
    keys: Keys,
    ports: Ports,
    prover: Prover,
    /// Each load has a proof of its own.
    loads: u64,
}

pub struct Settings<'a> {
    pub frontend: &'a Frontend,
    pub listeners: Listeners,
    pub egress: Option<SocketAddr>,
    pub memory_for_connections: usize,
}

impl Native {
    /// It listens at once, and responds with 503 until it has a table.
    pub fn start(
        relay: Arc<Relay>,
        settings: Settings<'_>,
        registry: &mut Registry,
    ) -> anyhow::Result<Self> {
        let frontend = settings.frontend;
        let keys = Keys::new(&self_signed()?)?;
        let tls = edge::Tls::new(frontend.tls_min_version, keys.without_any())?;
        let edge_settings = edge::Settings {
            trusted_proxies: frontend.trusted_proxies.clone(),
            proxy_protocol: frontend.proxy_protocol,
            memory_for_connections: settings.memory_for_connections,
            timeouts: Timeouts::default(),
        };
        let edge = Arc::new(Edge::start(relay, tls, edge_settings, registry));
        let ports = Ports::open(edge.clone(), frontend, settings.listeners, settings.egress)?;
        Ok(Self {
            prover: Prover::new(ports.http)?,
            edge,
            keys,
            ports,
            loads: 0,
        })
    }

    pub fn edge(&self) -> Arc<Edge> {
        self.edge.clone()
    }

    pub fn http_address(&self) -> SocketAddr {
        self.ports.http
    }

    pub fn https_address(&self) -> SocketAddr {
        self.ports.https
    }

    /// The ports of a Gateway's listeners that are open, each with whether it speaks TLS.
    pub fn listener_ports(&self) -> BTreeMap<u16, bool> {
        self.ports.of_listeners()
    }

    /// Whether a listener's port could not be opened, and is to be tried again.
    pub fn lacks_a_port(&self) -> bool {
        self.ports.is_incomplete
    }

    pub async fn apply(
        &mut self,
        next: &Desired,
        state: &State,
        metrics: &LoadMetrics,
    ) -> Result<Applied, LoadError> {
        let started = Instant::now();
        // In this order, no request meets a route before its host's client CA, or on a listener
        // that the table does not have.
        block_in_place(|| self.keys.load(next, self.edge.tls()));
        self.ports.close_unwanted(&next.table).await;
        state.table.store(Some(next.table.clone()));
        self.ports.open_wanted(&next.table);
        tracing::info!(checksum = next.checksum, "handed over");

        self.loads += 1;
        let proof = format!("{}-{}", next.checksum, self.loads);
        self.edge.set_proof(proof.clone());
        if !self.prover.serves(&proof).await? {
            return Err(LoadError::Away("another program has its port".into()));
        }
        metrics.note(&Ok(()), started.elapsed());
        Ok(Applied {
            proof,
            has_certificates: true,
        })
    }
}
