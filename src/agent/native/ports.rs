//! The ports on which the engine `native` listens.

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc};

use anyhow::Context;

use crate::model::{Table, native_pod_port};
use crate::proxy::edge::{Edge, OpenPort, Purpose};
use crate::render::Frontend;

/// Where a Gateway's listeners are known from.
#[derive(Clone, Copy, PartialEq)]
pub enum Listeners {
    /// The flags, which name none for the chart's own pods.
    Fixed,
    Table,
}

pub struct Ports {
    edge: Arc<Edge>,
    pub http: SocketAddr,
    pub https: SocketAddr,
    listeners: Listeners,
    fixed: Vec<OpenPort>,
    /// By the port that clients see.
    of_table: BTreeMap<u16, OpenPort>,
    pub is_incomplete: bool,
}

impl Ports {
    pub fn open(
        edge: Arc<Edge>,
        frontend: &Frontend,
        listeners: Listeners,
        egress: Option<SocketAddr>,
    ) -> anyhow::Result<Self> {
        let open = |address, purpose, flag: &str| {
            edge.open(address, purpose).with_context(|| {
                format!("cannot listen on {address}; choose another address with {flag}")
            })
        };
        let usual = |address, secure| match &frontend.listeners {
            None if listeners == Listeners::Fixed => Purpose::Ingress { secure },
            all => (all.iter().flatten())
                .find(|it| it.address == address && it.secure == secure)
                .map_or(Purpose::Proofs { secure }, |it| Purpose::Listener {
                    port: it.port,
                    secure,
                }),
        };
        let http = open(frontend.http, usual(frontend.http, false), "--http-listen")?;
        let https = open(
            frontend.https,
            usual(frontend.https, true),
            "--https-listen",
        )?;
        let mut fixed = Vec::new();
        for extra in frontend.extra_ports() {
            let purpose = Purpose::Listener {
                port: extra.port,
                secure: extra.secure,
            };
            fixed.push(open(extra.address, purpose, "--http-listen")?);
        }
        if let Some(address) = egress {
            fixed.push(open(address, Purpose::Egress, "--egress-listen")?);
        }
        let mut ports = Self {
            http: http.address,
            https: https.address,
            edge,
            listeners,
            fixed,
            of_table: BTreeMap::new(),
            is_incomplete: false,
        };
        ports.fixed.extend([http, https]);
        Ok(ports)
    }

    pub fn of_listeners(&self) -> BTreeMap<u16, bool> {
        let all = self.fixed.iter().chain(self.of_table.values());
        let of_listeners = all.filter_map(|open| match open.purpose() {
            Purpose::Listener { port, secure } => Some((port, secure)),
            _ => None,
        });
        of_listeners.collect()
    }

    pub async fn close_unwanted(&mut self, table: &Table) {
        let wanted = self.wanted(table);
        let is_unwanted =
            |port: &u16, open: &mut OpenPort| wanted.get(port) != Some(&open.purpose());
        let unwanted: Vec<_> = self.of_table.extract_if(.., is_unwanted).collect();
        for (_, open) in unwanted {
            open.remove().await;
        }
    }

    pub fn open_wanted(&mut self, table: &Table) {
        let has_warned = std::mem::take(&mut self.is_incomplete);
        for (port, purpose) in self.wanted(table) {
            if self.of_table.contains_key(&port) {
                continue;
            }
            let address = SocketAddr::new(self.http.ip(), native_pod_port(port));
            match self.edge.open(address, purpose) {
                Ok(open) => {
                    tracing::info!(port, %address, "a listener is open");
                    self.of_table.insert(port, open);
                }
                Err(error) => {
                    self.is_incomplete = true;
                    if !has_warned {
                        tracing::warn!(port, %address, %error, "cannot open a listener, and will try again");
                    }
                }
            }
        }
    }

    fn wanted(&self, table: &Table) -> BTreeMap<u16, Purpose> {
        let gateway = table.scope().filter(|_| self.listeners == Listeners::Table);
        let listeners = gateway.into_iter().flat_map(|it| table.listeners(it));
        let purposes = listeners.map(|listener| {
            let port = listener.id.port;
            let secure = listener.secure;
            (port, Purpose::Listener { port, secure })
        });
        purposes.collect()
    }
}
