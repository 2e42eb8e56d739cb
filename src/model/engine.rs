//! The proxies that Pointsman drives.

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
}

impl Engine {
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
        f.write_str(match self {
            Self::Caddy => "caddy",
            Self::Traefik => "traefik",
        })
    }
}
