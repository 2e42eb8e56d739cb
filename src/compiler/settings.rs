//! What the operator's flags tell the compiler.

use crate::api::TenantLimits;
use crate::model::{Balance, DestinationRules, KeptHeaders, SecretName};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    /// Suffixes that need no Domain, as `Host` spells them. `*` is every host.
    pub trusted_domains: Vec<String>,
    pub destinations: DestinationRules,
    pub balance: Option<Balance>,
    pub kept_headers: KeptHeaders,
    pub acme_thumbprint: Option<String>,
    /// The TLS Secret for the hosts that have no other certificate.
    pub default_certificate: Option<SecretName>,
    /// Where the gateways look up names of one label, if that is known.
    pub gateway_namespace: Option<String>,
    pub ingress: IngressSettings,
    /// The keys that a Gateway may have among the labels and annotations of its `infrastructure`.
    pub infrastructure_keys: Vec<String>,
    /// The limits of namespaces whose Tenants set none.
    pub default_limits: TenantLimits,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct IngressSettings {
    /// Other controllers' classes that are served too.
    pub classes: Vec<String>,
    /// ingress-nginx's ConfigMap.
    pub nginx_config: Option<SecretName>,
    /// The namespaces whose `default` objects apply to Traefik's class. `None` if they are not configured.
    pub traefik_namespaces: Option<Vec<String>>,
    pub catch_all_namespaces: Vec<String>,
    /// Whether `ssl-passthrough` is turned on.
    pub passes_tls: bool,
    /// Whether the gateway takes clients' addresses from a load balancer, if that is known.
    pub trusts_proxies: Option<bool>,
}

impl IngressSettings {
    pub fn catches_all(&self, namespace: &str) -> bool {
        self.catch_all_namespaces
            .iter()
            .any(|listed| listed == namespace)
    }
}
