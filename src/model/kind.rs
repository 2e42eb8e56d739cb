//! The kinds of objects that are compiled.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

macro_rules! kinds {
    ($($kind:ident),*) => {
        /// Each depends only on those before it, but for the routes, which come last and compete.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub enum Kind { $($kind),* }

        impl Kind {
            pub const ALL: [Self; [$(Kind::$kind),*].len()] = [$(Self::$kind),*];

            pub fn as_str(self) -> &'static str {
                match self { $(Self::$kind => stringify!($kind)),* }
            }
        }
    };
}

kinds![
    Tenant,
    Domain,
    Plugin,
    IngressClass,
    GatewayClass,
    ReferenceGrant,
    BackendTLSPolicy,
    Gateway,
    ListenerSet,
    Upstream,
    TrafficPolicy,
    Route,
    ServiceDomainMapping,
    EnvironmentBackend,
    Ingress,
    HTTPRoute,
    GRPCRoute,
    TLSRoute,
    TCPRoute,
    UDPRoute
];

const GATEWAY_API_GROUP: &str = "gateway.networking.k8s.io";

impl Kind {
    /// Those of the group `pointsman.dev`.
    pub const OWN: [Self; 8] = [
        Self::Tenant,
        Self::Domain,
        Self::Plugin,
        Self::Upstream,
        Self::TrafficPolicy,
        Self::Route,
        Self::ServiceDomainMapping,
        Self::EnvironmentBackend,
    ];

    pub fn group(self) -> &'static str {
        match self {
            _ if self.is_own() => "pointsman.dev",
            Self::IngressClass | Self::Ingress => "networking.k8s.io",
            _ => GATEWAY_API_GROUP,
        }
    }

    pub fn is_own(self) -> bool {
        Self::OWN.contains(&self)
    }

    pub fn is_gateway_api(self) -> bool {
        self.group() == GATEWAY_API_GROUP
    }

    /// Whether it is a route that passes bytes on without reading them.
    pub fn is_stream(self) -> bool {
        matches!(self, Self::TLSRoute | Self::TCPRoute | Self::UDPRoute)
    }

    pub fn is_gateway_route(self) -> bool {
        self.is_stream() || matches!(self, Self::HTTPRoute | Self::GRPCRoute)
    }

    pub fn is_namespaced(self) -> bool {
        !matches!(self, Self::Tenant | Self::IngressClass | Self::GatewayClass)
    }

    /// Whether its objects get verdicts, if they are ours to serve. The others are only referred to.
    pub fn has_verdict(self) -> bool {
        !matches!(
            self,
            Self::IngressClass | Self::GatewayClass | Self::ReferenceGrant
        )
    }

    /// The name in API paths.
    pub fn plural(self) -> String {
        let name = self.as_str().to_lowercase();
        match self {
            _ if let Some(stem) = name.strip_suffix("policy") => format!("{stem}policies"),
            _ if name.ends_with('s') => name + "es",
            _ => name + "s",
        }
    }
}

impl FromStr for Kind {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::ALL
            .into_iter()
            .find(|kind| kind.as_str() == text)
            .ok_or_else(|| format!("{text:?} is no Pointsman kind"))
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
