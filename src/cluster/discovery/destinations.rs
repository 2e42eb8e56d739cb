//! Checks what is about to be dialled against the destination rules. The compiler checks only what is written,
//! and a name or an address can come to lead elsewhere.

use std::net::IpAddr;

use super::names::{is_short_for, service_for};
use super::{Directory, PodState, ServiceKey, Shared};
use crate::model::{DestinationRules, Origin, Unreachable};

/// How many ExternalName Services a destination may lead through.
pub const MAX_ALIASES: usize = 8;

/// What a host stands for, past any ExternalName Services.
#[derive(Debug, PartialEq, Eq)]
pub enum Place {
    /// It has yet to be checked.
    Address(IpAddr),
    /// One that exists, and that may be named.
    Service(ServiceKey),
    /// As DNS is to be asked for it. An outside name ends in a dot, so that no Service can answer for it.
    Name(String),
    Denied(&'static str),
}

pub struct Found {
    pub place: Place,
    /// For the addresses of the place. Behind a Service, it is that Service's namespace.
    pub origin: Origin,
    /// The Services that were looked for on the way.
    pub services: Vec<ServiceKey>,
}

impl Directory {
    pub fn find(&self, host: &str, origin: &Origin) -> Found {
        let mut found = Found {
            place: Place::Denied(TOO_MANY_ALIASES),
            origin: origin.clone(),
            services: Vec::new(),
        };
        let mut host = host.to_ascii_lowercase();
        for _ in 0..MAX_ALIASES {
            if let Some(address) = DestinationRules::address_of(&host) {
                return Found {
                    place: Place::Address(address),
                    ..found
                };
            }
            let key = service_for(&host, &found.origin.namespace);
            found.services.extend(key.clone());
            let Some((service, key)) = key.and_then(|key| Some((self.service(&key)?, key))) else {
                return Found {
                    place: Place::Name(dns_name(host, &found.origin.namespace)),
                    ..found
                };
            };
            if !self.may_name(&key, &found.origin) {
                return Found {
                    place: Place::Denied(DestinationRules::OTHER_NAMESPACE),
                    ..found
                };
            }
            found.origin = Origin::behind(&key.0, origin.rules);
            match &service.external_name {
                Some(next) => host = next.to_ascii_lowercase(),
                None => {
                    return Found {
                        place: Place::Service(key),
                        ..found
                    };
                }
            }
        }
        found
    }

    /// The error completes a sentence that starts with the address.
    pub fn check(&self, address: IpAddr, origin: &Origin) -> Result<(), &'static str> {
        origin.rules.check_address(address)?;
        match self.service_at(address) {
            Some(key) if !self.may_name(key, origin) => Err(DestinationRules::OTHER_NAMESPACE),
            Some(key) if !self.leads_to_permitted_pods(key, origin.rules) => Err(LEADS_ASTRAY),
            None if self.is_foreign_pod(address, origin) => {
                Err(DestinationRules::OTHER_NAMESPACES_POD)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn may_name(&self, key: &ServiceKey, origin: &Origin) -> bool {
        let rules = self.service(key).map_or(origin.rules, |it| {
            it.rules_for(&origin.namespace, origin.rules)
        });
        key.0 == origin.namespace || rules.allow_cross_namespace
    }

    fn is_foreign_pod(&self, address: IpAddr, origin: &Origin) -> bool {
        let is_foreign = self
            .pod_owners()
            .owner(address)
            .is_some_and(|owner| *owner != origin.namespace);
        is_foreign && !origin.rules.allow_cross_namespace
    }

    /// Whether its cluster IP is safe to dial: kube-proxy may choose any address that is ready or draining.
    pub(super) fn leads_to_permitted_pods(
        &self,
        key: &ServiceKey,
        rules: DestinationRules,
    ) -> bool {
        let origin = Origin::behind(&key.0, rules);
        self.addresses(key)
            .filter(|(_, state)| *state != PodState::Unready)
            .all(|(address, _)| {
                rules.check_address(address).is_ok()
                    && self.service_at(address).is_none()
                    && !self.is_foreign_pod(address, &origin)
            })
    }

    /// What the cluster's DNS would answer for a Service, less the pods that are not its namespace's.
    fn addresses_by_name(&self, key: &ServiceKey, origin: &Origin) -> Vec<IpAddr> {
        let mut addresses = self
            .service(key)
            .map(|service| service.addresses.clone())
            .unwrap_or_default();
        if addresses.is_empty() {
            let ready = self
                .addresses(key)
                .filter(|(_, state)| *state == PodState::Ready);
            addresses.extend(
                ready
                    .map(|(address, _)| address)
                    .filter(|it| !self.is_foreign_pod(*it, origin)),
            );
            addresses.sort_unstable();
            addresses.dedup();
        }
        addresses
    }

    pub fn check_all(&self, addresses: &[IpAddr], origin: &Origin) -> Result<(), Unreachable> {
        for address in addresses {
            let denied =
                |why| Unreachable::Denied(format!("its host leads to {address}, which {why}"));
            self.check(*address, origin).map_err(denied)?;
        }
        Ok(())
    }
}

/// The search path completes only names that cannot be outside names, or that only `namespace` itself can give a meaning.
fn dns_name(host: String, namespace: &str) -> String {
    match host.rsplit_once('.') {
        Some((_, last)) if !is_short_for(last, namespace) => format!("{host}."),
        _ => host,
    }
}

const TOO_MANY_ALIASES: &str =
    "leads through too many ExternalName Services; name the destination itself";
const LEADS_ASTRAY: &str =
    "is a Service with a denied address in an EndpointSlice; remove that address";

impl Shared {
    /// The addresses of `host`, if all of them are allowed. Whoever dials these, and not the name, cannot be given
    /// another answer in between.
    pub async fn resolve(&self, host: &str, origin: &Origin) -> Result<Vec<IpAddr>, Unreachable> {
        let Found { place, origin, .. } = self.read().find(host, origin);
        let no_address = |why: &str| Unreachable::NoAddress(format!("its host {why}"));
        let addresses = match place {
            Place::Address(address) => vec![address],
            Place::Service(key) => self.read().addresses_by_name(&key, &origin),
            Place::Name(name) => self
                .dns()
                .resolve(&name)
                .await
                .map_err(|why| no_address(&why))?
                .to_vec(),
            Place::Denied(why) => return Err(Unreachable::Denied(format!("its host {why}"))),
        };
        if addresses.is_empty() {
            return Err(no_address("has no address"));
        }
        self.read().check_all(&addresses, &origin)?;
        Ok(addresses)
    }
}
