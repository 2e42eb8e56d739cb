//! Keeps the engine `native` on a config: its ports, its certificates and its proof. Beside a proxy,
//! the same code takes the ports that the proxy cannot serve.

mod fixed_ports;
mod keys;
mod listeners;

pub use listeners::{Listeners, Share};

use std::{net::SocketAddr, sync::Arc, time::Instant};

use prometheus_client::registry::Registry;

use super::certificates::self_signed;
use super::desired::Desired;
use super::load::{Applied, LoadMetrics};
use super::proof::{LoadError, Prover};
use crate::proxy::edge::{self, Edge, Timeouts};
use crate::proxy::{Relay, State};
use crate::render::Frontend;
use fixed_ports::FixedPorts;
use keys::Keys;

pub struct Native {
    pub listeners: Listeners,
    ports: FixedPorts,
    prover: Prover,
    /// Each load has a proof of its own.
    loads: u64,
}

pub struct Settings<'a> {
    pub frontend: &'a Frontend,
    pub share: Share,
    pub memory_for_connections: usize,
}

/// It has no port until it is given a table.
pub fn start_listeners(
    relay: Arc<Relay>,
    settings: Settings<'_>,
    registry: &mut Registry,
) -> anyhow::Result<Listeners> {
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
    Ok(Listeners::new(edge, keys, frontend, settings.share))
}

impl Native {
    /// It listens at once, and responds with 503 until it has a table.
    pub fn start(
        listeners: Listeners,
        frontend: &Frontend,
        egress: Option<SocketAddr>,
    ) -> anyhow::Result<Self> {
        let ports = FixedPorts::open(listeners.edge(), frontend, listeners.share, egress)?;
        Ok(Self {
            prover: Prover::new(ports.http)?,
            listeners,
            ports,
            loads: 0,
        })
    }

    pub fn edge(&self) -> Arc<Edge> {
        self.listeners.edge().clone()
    }

    pub fn http_address(&self) -> SocketAddr {
        self.ports.http
    }

    pub fn https_address(&self) -> SocketAddr {
        self.ports.https
    }

    pub async fn apply(
        &mut self,
        next: &Desired,
        state: &State,
        metrics: &LoadMetrics,
    ) -> Result<Applied, LoadError> {
        let started = Instant::now();
        self.listeners.serve(next, state).await;
        tracing::info!(checksum = next.checksum, "handed over");

        self.loads += 1;
        let proof = format!("{}-{}", next.checksum, self.loads);
        self.listeners.edge().set_proof(proof.clone());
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
