//! A table in, a proxy's config out, through typed structs.

pub mod wire;

use std::{collections::BTreeMap, fmt, net::SocketAddr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::model::Table;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Engine {
    Caddy,
    Traefik,
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Caddy => "caddy",
            Self::Traefik => "traefik",
        })
    }
}

/// Where a proxy stands.
#[derive(Clone, Debug)]
pub struct Frontend {
    pub http: SocketAddr,
    pub https: SocketAddr,
    pub public_https_port: u16,
    pub trusted_proxies: Vec<IpNet>,
}

/// The files of a proxy that runs with no agent, by their keys in its ConfigMap.
pub fn stock(_engine: Engine, _table: &Table, _frontend: &Frontend) -> BTreeMap<&'static str, String> {
    BTreeMap::new()
}
