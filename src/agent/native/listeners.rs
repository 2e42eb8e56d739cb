//! The ports that follow a Gateway's listeners while the pod runs, and their keys.

use std::{collections::BTreeMap, net::IpAddr, net::SocketAddr, sync::Arc};

use tokio::task::block_in_place;

use super::keys::Keys;
use crate::agent::desired::Desired;
use crate::model::{PortId, PortUse, Table};
use crate::proxy::State;
use crate::proxy::edge::{Edge, OpenPort, Purpose};
use crate::render::Frontend;

/// Which of a Gateway's ports the agent takes.
#[derive(Clone, Copy, PartialEq)]
pub enum Share {
    All,
    /// Those of the flags are taken, by a proxy or by the engine `native`.
    BeyondFlags,
}

pub struct Listeners {
    edge: Arc<Edge>,
    keys: Keys,
    address: IpAddr,
    pub(super) share: Share,
    open: BTreeMap<PortId, OpenPort>,
    is_incomplete: bool,
}

impl Listeners {
    pub(super) fn new(edge: Arc<Edge>, keys: Keys, frontend: &Frontend, share: Share) -> Self {
        Self {
            edge,
            keys,
            address: frontend.http.ip(),
            share,
            open: BTreeMap::new(),
            is_incomplete: false,
        }
    }

    pub fn edge(&self) -> &Arc<Edge> {
        &self.edge
    }

    /// Each with whether it speaks TLS.
    pub fn ports(&self) -> impl Iterator<Item = (PortId, bool)> {
        let open = self.open.iter();
        open.map(|(port, open)| (*port, open.purpose().is_secure()))
    }

    /// Whether a port could not be opened, and is to be tried again.
    pub fn lacks_a_port(&self) -> bool {
        self.is_incomplete
    }

    /// Whether the table has any port for it, or it still has one open.
    pub fn is_needed_for(&self, table: &Table) -> bool {
        !self.open.is_empty() || !self.wanted(table).is_empty()
    }

    /// In this order, no request meets a route before its client CAs, or on a listener that the
    /// table does not have.
    pub async fn serve(&mut self, next: &Desired, state: &State) {
        block_in_place(|| self.keys.load(next, self.edge.tls()));
        let wanted = self.wanted(&next.table);
        let is_unwanted =
            |port: &PortId, open: &mut OpenPort| wanted.get(port) != Some(&open.purpose());
        let unwanted: Vec<_> = self.open.extract_if(.., is_unwanted).collect();
        for (_, open) in unwanted {
            open.remove().await;
        }
        state.table.store(Some(next.table.clone()));
        self.open_missing(wanted);
    }

    fn open_missing(&mut self, wanted: BTreeMap<PortId, Purpose>) {
        let has_warned = std::mem::take(&mut self.is_incomplete);
        for (port, purpose) in wanted {
            if self.open.contains_key(&port) {
                continue;
            }
            let address = SocketAddr::new(self.address, port.in_pod());
            match self.edge.open(address, purpose) {
                Ok(open) => {
                    tracing::info!(%port, %address, "a listener is open");
                    self.open.insert(port, open);
                }
                Err(error) => {
                    self.is_incomplete = true;
                    if !has_warned {
                        tracing::warn!(%port, %address, %error, "cannot open a listener, and will try again");
                    }
                }
            }
        }
    }

    fn wanted(&self, table: &Table) -> BTreeMap<PortId, Purpose> {
        let mut ports = table.scope().map(|it| table.ports(it)).unwrap_or_default();
        ports.retain(|_, port_use| self.share == Share::All || port_use.needs_agent());
        let purpose = |(id, port_use): (PortId, PortUse)| {
            let port = id.number;
            let secure = port_use.speaks_tls();
            let purpose = match port_use {
                PortUse::Tcp => Purpose::Tcp { port },
                PortUse::Udp => Purpose::Udp { port },
                _ => Purpose::Listener { port, secure },
            };
            (id, purpose)
        };
        ports.into_iter().map(purpose).collect()
    }
}
