//! The engine `native`: takes clients' connections, and does for them what Caddy or Traefik would
//! before handing a request over.

mod certificates;
mod client_ca;
mod client_connection;
mod client_hello;
mod forwarding;
mod port;
mod proxy_protocol;
mod shared;
mod stream_listener;
mod tls;

pub use certificates::{Certificate, Certificates};
pub use client_ca::Admits;
pub use port::{OpenPort, Purpose};
pub use tls::{ClientCa, ClientCas, Tls};

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use arc_swap::ArcSwapOption;
use ipnet::IpNet;
use prometheus_client::registry::Registry;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::Relay;
use super::server::{Bounds, Connections, accept_all};
use super::streams::serve_udp;
use crate::model::{PortId, Transport};
use port::{Accepting, Port};
use shared::Shared;

pub struct Settings {
    pub trusted_proxies: Vec<IpNet>,
    /// They may start a connection with a PROXY header.
    pub proxy_protocol: bool,
    /// What the connections may hold together that no request's tenant pays for.
    pub memory_for_connections: usize,
    pub timeouts: Timeouts,
}

#[derive(Clone, Copy)]
pub struct Timeouts {
    pub head: Duration,
    pub idle: Duration,
    pub blocked: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            head: Duration::from_secs(20),
            // Longer than the 600 s for which some load balancers keep a connection, so that it is
            // they who close it.
            idle: Duration::from_secs(620),
            blocked: Duration::from_secs(300),
        }
    }
}

const DRAIN_GRACE: Duration = Duration::from_secs(2);

pub struct Edge {
    shared: Arc<Shared>,
    connections: Arc<Connections>,
}

impl Edge {
    /// Must be called within the runtime.
    pub fn start(relay: Arc<Relay>, tls: Tls, settings: Settings, registry: &mut Registry) -> Self {
        let connections = Connections::start(Bounds {
            bytes: settings.memory_for_connections,
            head: settings.timeouts.head,
            idle: settings.timeouts.idle,
            blocked: settings.timeouts.blocked,
            drain_grace: DRAIN_GRACE,
        });
        connections.register_metrics(registry);
        let shared = Shared {
            relay,
            tls,
            trusted_proxies: settings.trusted_proxies,
            proxy_protocol: settings.proxy_protocol,
            proof: ArcSwapOption::empty(),
        };
        Self {
            shared: Arc::new(shared),
            connections,
        }
    }

    pub fn tls(&self) -> &Tls {
        &self.shared.tls
    }

    /// From now on the host `PROOF.pointsman.invalid` gets 418.
    pub fn set_proof(&self, proof: String) {
        self.shared.proof.store(Some(Arc::new(proof)));
    }

    /// Must be called within the runtime.
    pub fn open(&self, address: SocketAddr, purpose: Purpose) -> io::Result<OpenPort> {
        if let Purpose::Udp { port } = purpose {
            return self.open_udp(address, port);
        }
        let listener = port::bind(address)?;
        let address = listener.local_addr()?;
        let port = Arc::new(Port::new(purpose));
        let shared = self.shared.clone();
        let relay = shared.relay.clone();
        let connections = self.connections.clone();
        let own_port = port.clone();
        let serve =
            move |accepted| client_connection::serve(accepted, shared.clone(), own_port.clone());
        let accepting = tokio::spawn(async move {
            accept_all(listener, &connections, &relay.workers, &relay.tasks, serve).await;
        });
        Ok(OpenPort::new(
            address,
            port,
            Accepting::Connections(AbortOnDropHandle::new(accepting)),
        ))
    }

    fn open_udp(&self, address: SocketAddr, number: u16) -> io::Result<OpenPort> {
        let socket = port::bind_udp(address)?;
        let address = socket.local_addr()?;
        let relay = &self.shared.relay;
        let id = PortId {
            number,
            transport: Transport::Udp,
        };
        let draining = CancellationToken::new();
        let accepting = Accepting::Datagrams {
            task: relay.tasks.spawn(serve_udp(
                relay.streams.clone(),
                socket,
                id,
                draining.clone(),
            )),
            _draining: draining.drop_guard(),
        };
        let port = Arc::new(Port::new(Purpose::Udp { port: number }));
        Ok(OpenPort::new(address, port, accepting))
    }

    /// Ends once the requests under way have. Stop the ports first.
    pub async fn drain(&self) {
        self.connections.drain();
        self.shared.relay.until_idle().await;
    }
}
