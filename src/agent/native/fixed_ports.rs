//! The ports of the engine `native` that its flags name.

use std::net::SocketAddr;

use anyhow::Context;

use super::listeners::Share;
use crate::proxy::edge::{Edge, OpenPort, Purpose};
use crate::render::Frontend;

pub struct FixedPorts {
    pub http: SocketAddr,
    pub https: SocketAddr,
    _open: Vec<OpenPort>,
}

impl FixedPorts {
    pub fn open(
        edge: &Edge,
        frontend: &Frontend,
        share: Share,
        egress: Option<SocketAddr>,
    ) -> anyhow::Result<Self> {
        let open = |address, purpose, flag: &str| {
            edge.open(address, purpose).with_context(|| {
                format!("cannot listen on {address}; choose another address with {flag}")
            })
        };
        let usual = |address, secure| match &frontend.listeners {
            None if share == Share::BeyondFlags => Purpose::Ingress { secure },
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
        let mut others = Vec::new();
        for extra in frontend.extra_ports() {
            let purpose = Purpose::Listener {
                port: extra.port,
                secure: extra.secure,
            };
            others.push(open(extra.address, purpose, "--http-listen")?);
        }
        if let Some(address) = egress {
            others.push(open(address, Purpose::Egress, "--egress-listen")?);
        }
        Ok(Self {
            http: http.address,
            https: https.address,
            _open: others.into_iter().chain([http, https]).collect(),
        })
    }
}
