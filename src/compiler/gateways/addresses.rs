//! The static address that a Gateway asks for.

use std::{collections::HashSet, net::IpAddr};

use crate::compiler::validate::gateway_api::Gateway;
use crate::compiler::{Problem, Reason, Tenants};
use crate::model::ObjectKey;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct StaticAddress {
    /// What its load balancer is asked for.
    pub granted: Option<IpAddr>,
    /// Why an address that it names cannot be used.
    pub unusable: Option<String>,
}

/// Those that Gateways have taken.
#[derive(Default)]
pub struct Addresses(HashSet<IpAddr>);

/// A load balancer can be asked for nothing but an IP address.
pub fn objection(spec: &Gateway) -> Option<Problem> {
    let is_supported = spec.addresses.iter().all(|address| {
        match address.type_.as_deref().unwrap_or("IPAddress") {
            "IPAddress" => true,
            "Hostname" => address.value.is_empty(),
            _ => false,
        }
    });
    let why = "only an IPAddress can be asked for; change the type, or remove the value";
    (!is_supported).then(|| Problem::new(Reason::UnsupportedAddress, "spec.addresses", why))
}

impl Addresses {
    /// Call it first for the Gateways whose claims go first.
    pub fn claim(&mut self, key: &ObjectKey, spec: &Gateway, tenants: &Tenants) -> StaticAddress {
        let mut found = StaticAddress::default();
        let written = spec.addresses.iter().map(|address| &address.value);
        for text in written.filter(|text| !text.is_empty()) {
            let why = match text.parse::<IpAddr>() {
                Err(_) => "is no IP address; correct it",
                Ok(address) if !tenants.has_gateway_address(&key.namespace, address) => {
                    "is not given to this namespace; have it listed in its Tenant's gatewayAddresses"
                }
                Ok(address) if self.0.contains(&address) => "is another Gateway's; choose another",
                Ok(_) if found.granted.is_some() => {
                    "is one too many, as a load balancer takes one; remove it"
                }
                Ok(address) => {
                    self.0.insert(address);
                    found.granted = Some(address);
                    continue;
                }
            };
            found
                .unusable
                .get_or_insert_with(|| format!("{text:?} {why}"));
        }
        found
    }
}
