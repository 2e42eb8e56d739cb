//! All that a translation reads besides the objects that it translates.

use std::collections::BTreeMap;

use super::neighbour::Neighbour;
use super::traefik::TraefikObject;
use crate::cluster::discovery::Service;
use crate::model::{AllowFrom, Cost, Host, Name, SecretName};

/// What a translation may know of a Secret.
#[derive(Clone, Copy)]
pub struct SecretView<'a> {
    pub keys: &'a std::collections::BTreeSet<String>,
    pub has_certificate: bool,
    /// The DNS names of its certificate.
    pub names: &'a [String],
    pub allow_from: &'a AllowFrom,
}

/// What a translation asks of other objects. Its result stays true while the replies do.
pub trait Lookups {
    fn service(&self, namespace: &str, name: &str) -> Option<&Service>;

    /// `None` if it is not known.
    fn secret(&self, namespace: &Name, name: &str) -> Option<SecretView<'_>>;

    fn config_map(&self, namespace: &str, name: &str) -> Option<&BTreeMap<String, String>>;

    /// `kind` is one of the names in [`crate::model::TraefikKind`].
    fn traefik_object(
        &self,
        kind: &'static str,
        namespace: &str,
        name: &str,
    ) -> Option<&TraefikObject>;

    /// Every TLSOption that is named `default`, with its namespace.
    fn default_tls_options(&self) -> Vec<(&Name, &TraefikObject)>;

    /// Whether one of Traefik's kinds is installed, and could not be listed.
    fn is_unlisted(&self, kind: &'static str) -> bool;

    fn may_serve(&self, namespace: &Name, host: &Host) -> bool;

    /// Whether other namespaces may have paths on a host of this one.
    fn is_shared(&self, namespace: &Name, host: &Host) -> bool;

    /// The namespaces whose Ingresses have settings for all of `host`.
    fn neighbours(&self, host: &Host) -> &[Neighbour];
}

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub lookups: &'a dyn Lookups,
    /// Those whose `default` objects hold for Traefik's routers. `None` if nobody has said.
    pub traefik_namespaces: Option<&'a [String]>,
    /// Whether any namespace may use another's Middlewares, whatever they hold.
    pub allows_cross_namespace: bool,
    /// Those that may serve every host that nothing else does.
    pub catch_all_namespaces: &'a [String],
    /// Whether `ssl-passthrough` is turned on.
    pub passes_tls: bool,
    /// Whether the gateway takes clients' addresses from a load balancer. `None` if that is not
    /// known.
    pub trusts_proxies: Option<bool>,
    /// Whether the gateway passes on every request header with `_` in its name.
    pub keeps_underscores: bool,
    /// The Secret whose certificate a name with no other gets.
    pub default_certificate: Option<&'a SecretName>,
    /// What one Ingress may grow to. Each of its paths gets a copy of all that its annotations say.
    pub max_bytes: usize,
    /// Bounds the work.
    pub max_cost: Cost,
}

impl Context<'_> {
    pub(super) fn has_default_certificate(&self) -> bool {
        self.default_certificate
            .and_then(|(namespace, name)| self.lookups.secret(namespace, name))
            .is_some_and(|secret| secret.has_certificate)
    }

    pub(super) fn catches_all(&self, namespace: &str) -> bool {
        self.catch_all_namespaces
            .iter()
            .any(|listed| listed == namespace)
    }
}
