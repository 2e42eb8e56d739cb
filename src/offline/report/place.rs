//! Names the requests that two routes both match, with no word of a route that the reader may not see.

use super::Visible;
use crate::model::{EGRESS_ROOT, Host, Name, ObjectKey, PathMatch, PortId, Route};

/// Where requests arrive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entrance {
    /// The route's own host or wildcard that takes them.
    Host(Host),
    /// Of a Gateway, for connections that are passed on unread.
    Port(PortId),
    Egress {
        caller: Name,
        alias: Name,
    },
}

/// An object, and what it wrote to take some requests.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub object: ObjectKey,
    pub entrance: Entrance,
    pub path: PathMatch,
}

impl Place {
    pub fn on_host(object: &ObjectKey, route: &Route, host: &str) -> Self {
        let entrance = Entrance::Host(own_host(route, host));
        Self {
            object: object.clone(),
            entrance,
            path: route.matcher.path.clone(),
        }
    }

    /// The namespace whose requests they are.
    pub fn tenant(&self) -> &Name {
        match &self.entrance {
            Entrance::Host(_) | Entrance::Port(_) => &self.object.namespace,
            Entrance::Egress { caller, .. } => caller,
        }
    }

    /// Such as `shop.example.com/admin`. It is narrowed to what `other` matches, if the reader may see that.
    pub fn describe(&self, other: &Self, visible: Visible<'_>) -> String {
        let other = if visible(other.tenant()) { other } else { self };
        let path = if other.path.length() > self.path.length() {
            &other.path
        } else {
            &self.path
        };
        match (&self.entrance, &other.entrance) {
            (Entrance::Egress { caller, alias }, _) => {
                format!("{EGRESS_ROOT}/{alias}{path} from {caller}")
            }
            (Entrance::Host(own), Entrance::Host(host)) if own.covers_at_any_depth(host) => {
                format!("{host}{path}")
            }
            (Entrance::Port(port), _) => format!("the port {port}"),
            (Entrance::Host(own), _) => format!("{own}{path}"),
        }
    }
}

/// The most specific of the route's hosts that covers `host`. That may be another tenant's name under its wildcard.
pub fn own_host(route: &Route, host: &str) -> Host {
    let covers = |own: &&Host| {
        own.as_str()
            .strip_prefix('*')
            .is_some_and(|suffix| host.ends_with(suffix))
    };
    let exact = route.hosts.iter().find(|own| own.as_str() == host);
    let narrowest = || {
        route
            .hosts
            .iter()
            .filter(covers)
            .max_by_key(|own| own.as_str().len())
    };
    exact.or_else(narrowest).cloned().unwrap_or_else(Host::any)
}
