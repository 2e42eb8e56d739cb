//! How the routes of each kind behave among others. The rest of the model goes by these traits,
//! and never by a route's kind.

use super::{Kind, ObjectKey, Precedence};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteTraits {
    pub precedence: Precedence,
    /// Namespaces share its hosts as the listeners allow, and a request that no route of its host
    /// takes goes on to those of the wildcards over it. Other routes own their hosts.
    pub shares_hosts: bool,
    /// Its aliases are those of Upstream objects, so it can serve egress and pass filters down the
    /// tenant tree.
    pub has_public_aliases: bool,
    /// Its ACME challenges pass a host's client CA, as cert-manager's solver needs.
    pub solves_past_client_ca: bool,
    pub layer: Layer,
}

/// A route's part in an environment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layer {
    /// It gives an environment its hosts.
    Base,
    /// It takes a path from the routes on its environment's hosts, and inherits their plugins.
    Overlay,
    /// It is in no environment.
    Apart,
}

const OWN: RouteTraits = RouteTraits {
    precedence: Precedence::Pointsman,
    shares_hosts: false,
    has_public_aliases: true,
    solves_past_client_ca: false,
    layer: Layer::Apart,
};

impl ObjectKey {
    pub fn route_traits(&self) -> RouteTraits {
        match self.kind {
            Kind::ServiceDomainMapping => RouteTraits {
                layer: Layer::Base,
                ..OWN
            },
            Kind::EnvironmentBackend => RouteTraits {
                layer: Layer::Overlay,
                ..OWN
            },
            Kind::Ingress => RouteTraits {
                precedence: Precedence::Ingress,
                has_public_aliases: false,
                solves_past_client_ca: true,
                ..OWN
            },
            kind if kind.is_gateway_route() => RouteTraits {
                precedence: Precedence::GatewayApi,
                shares_hosts: true,
                has_public_aliases: false,
                ..OWN
            },
            _ => OWN,
        }
    }

    pub fn precedence(&self) -> Precedence {
        self.route_traits().precedence
    }
}
