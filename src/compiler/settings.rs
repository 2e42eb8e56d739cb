//! What the operator's flags tell the compiler.

use super::IngressSettings;
use crate::api::TenantLimits;
use crate::model::{Balance, DestinationRules, KeptHeaders};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    /// Suffixes that need no Domain, as `Host` spells them. `*` is every host.
    pub trusted_domains: Vec<String>,
    pub destinations: DestinationRules,
    pub balance: Option<Balance>,
    pub kept_headers: KeptHeaders,
    pub acme_thumbprint: Option<String>,
    /// Where the gateways look up names of one label, if that is known.
    pub gateway_namespace: Option<String>,
    pub ingress: IngressSettings,
    /// The keys that a Gateway may have among the labels and annotations of its `infrastructure`.
    pub infrastructure_keys: Vec<String>,
    /// The limits of namespaces whose Tenants set none.
    pub default_limits: TenantLimits,
}
