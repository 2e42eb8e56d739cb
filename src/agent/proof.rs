//! Asks through the traffic port whether a config is live, as a client would.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use futures::TryFutureExt;
use reqwest::{Client, ClientBuilder, header};

use crate::cluster::bundle::Source;
use crate::render::{PROOF_DOMAIN, PROOF_STATUS};

pub const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("the proxy does not answer: {0}")]
    Away(String),
    #[error("the proxy refuses the config: {0}")]
    Refused(String),
    /// With a reason for each.
    #[error("the proxy took the config, but does not show {} of its certificates", .0.len())]
    NotShown(Vec<(Source, String)>),
}

impl From<reqwest::Error> for LoadError {
    fn from(error: reqwest::Error) -> Self {
        Self::Away(format!("{:#}", anyhow::Error::from(error)))
    }
}

#[derive(Clone)]
pub struct Prover {
    client: Client,
    url: String,
}

impl Prover {
    pub fn new(http: SocketAddr) -> reqwest::Result<Self> {
        Ok(Self {
            client: local_client().timeout(PROBE_TIMEOUT).build()?,
            url: format!("http://{}/", reachable(http)),
        })
    }

    pub async fn serves(&self, proof: &str) -> reqwest::Result<bool> {
        let ask = || {
            self.client
                .get(&self.url)
                .header(header::HOST, format!("{proof}.{PROOF_DOMAIN}"))
                .send()
        };
        // Caddy drops a connection or two just after a load.
        let response = ask().or_else(|_| ask()).or_else(|_| ask()).await?;
        Ok(response.status() == PROOF_STATUS)
    }
}

/// A new connection each time, as a reload closes Caddy's. No proxy of the environment, and no roots to load.
pub fn local_client() -> ClientBuilder {
    Client::builder()
        .no_proxy()
        .pool_max_idle_per_host(0)
        .redirect(reqwest::redirect::Policy::none())
        .tls_certs_only([])
}

pub fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}
