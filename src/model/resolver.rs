//! How the data plane and plugins find the addresses that a namespace may dial.

use std::net::{IpAddr, SocketAddr};

use futures::future::BoxFuture;

use super::{DestinationRules, Endpoint, GlobalSettings, Name};

pub trait Resolver: Send + Sync {
    /// The addresses of `host`, if all of them are allowed. Whoever dials these, and not the name,
    /// cannot be given others in between.
    fn addresses<'a>(
        &'a self,
        host: &'a str,
        origin: &'a Origin,
    ) -> BoxFuture<'a, Result<Vec<IpAddr>, Unreachable>>;

    /// Checks `host` by what is known without waiting. For a Service it gives the addresses to
    /// balance over, and for any other host none.
    fn service_addresses(
        &self,
        host: &str,
        port: u16,
        origin: &Origin,
        settings: &GlobalSettings,
    ) -> Result<Vec<SocketAddr>, String>;
}

/// Whose destinations are checked, and by which rules.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Origin {
    pub namespace: Name,
    pub rules: DestinationRules,
}

#[derive(Debug, thiserror::Error)]
pub enum Unreachable {
    #[error("{0}")]
    Denied(String),
    #[error("{0}")]
    NoAddress(String),
}

impl Origin {
    /// An endpoint that names a Service in full has been permitted by the compiler, so it is
    /// checked as the Service's own namespace would be.
    pub fn of(endpoint: &Endpoint, rules: DestinationRules) -> Self {
        let namespace = if endpoint.names_service() {
            endpoint.host.split('.').nth(1).map(Name::from)
        } else {
            endpoint.namespace.clone()
        };
        // With none, every pod is another namespace's.
        Self {
            namespace: namespace.unwrap_or_default(),
            rules,
        }
    }

    /// For the addresses behind a Service of `namespace`.
    pub fn behind(namespace: &Name, rules: DestinationRules) -> Self {
        Self {
            namespace: namespace.clone(),
            rules,
        }
    }
}
