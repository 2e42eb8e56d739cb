//! What serves a gateway's clients.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum Engine {
    Caddy,
    Traefik,
    // The agent itself, with no proxy.
    Native,
}

/// The engines that are programs of their own, and take a config.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum ProxyKind {
    Caddy,
    Traefik,
}

impl Engine {
    pub const ALL: [Self; 3] = [Self::Caddy, Self::Traefik, Self::Native];

    pub fn proxy(self) -> Option<ProxyKind> {
        match self {
            Self::Caddy => Some(ProxyKind::Caddy),
            Self::Traefik => Some(ProxyKind::Traefik),
            Self::Native => None,
        }
    }
}

impl ProxyKind {
    /// Older versions lack settings that protect the gateway, and refuse a config that has them.
    pub fn least_version(self) -> &'static str {
        match self {
            Self::Caddy => "2.11.5",
            Self::Traefik => "3.7.12",
        }
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.proxy() {
            Some(proxy) => proxy.fmt(f),
            None => f.write_str("native"),
        }
    }
}

impl fmt::Display for ProxyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Caddy => "caddy",
            Self::Traefik => "traefik",
        })
    }
}
