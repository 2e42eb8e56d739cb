//! Checks names and addresses against the destination rules, with what is known of the cluster's Services.

use std::net::IpAddr;

use super::lookups::Lookup;
use super::{Input, Problem, Reason};
use crate::cluster::discovery::{MAX_ALIASES, Service, ServiceKey, is_short_for, service_for};
use crate::model::DestinationRules;

impl Input<'_> {
    /// Why `namespace` may not send requests to `host`.
    pub fn denial(&self, namespace: &str, field: &str, host: &str) -> Option<Problem> {
        let why = self.check_destination(namespace, host).err()?;
        Some(Problem::new(
            Reason::DestinationDenied,
            field,
            format!("{host:?} {why}"),
        ))
    }

    /// Checks `host`, and all that it leads to through ExternalName Services and EndpointSlices. The error completes a
    /// sentence that starts with the host.
    pub fn check_destination<'h>(
        &'h self,
        namespace: &str,
        mut host: &'h str,
    ) -> Result<(), String> {
        for _ in 0..MAX_ALIASES {
            let address = DestinationRules::address_of(host);
            let found = address.map_or_else(
                || self.service_named(host, namespace),
                |address| self.service_at(address),
            );
            // A Service's allow-from annotation counts only for an address or name that can mean nothing but that
            // Service.
            let rules = match found {
                Some((key, service))
                    if address.is_some() || service_for(host, namespace).as_ref() == Some(key) =>
                {
                    service.rules_for(namespace, self.settings.destinations)
                }
                _ => self.settings.destinations,
            };
            rules.check_host(host, namespace)?;
            let Some((key, service)) = found else {
                if let Some(address) = address {
                    return Ok(self.check_pod(namespace, address)?);
                }
                return match self.own_service(namespace, host) {
                    Some(_) => {
                        Err("would be looked up in the gateway's namespace, not this one; write NAME.NAMESPACE.svc"
                            .into())
                    }
                    None => Ok(()),
                };
            };
            if *key.0 != *namespace && !rules.allow_cross_namespace {
                return Err(DestinationRules::OTHER_NAMESPACE.into());
            }
            match &service.external_name {
                Some(next) => host = next,
                None => return self.check_slices(key),
            }
        }
        Err("leads through too many ExternalName Services; name the destination itself".into())
    }

    /// Whoever writes an EndpointSlice by hand chooses where its Service leads.
    pub fn check_slices(&self, key: &ServiceKey) -> Result<(), String> {
        for &address in self.snapshot.slice_addresses.get(key).into_iter().flatten() {
            let verdict = self.check_slice_address(&key.0, address);
            verdict.map_err(|why| {
                format!("has an EndpointSlice with the address {address}, which {why}")
            })?;
        }
        Ok(())
    }

    fn check_slice_address(&self, namespace: &str, address: IpAddr) -> Result<(), &'static str> {
        let rules = self.settings.destinations;
        rules.check_address(address)?;
        let Some((key, service)) = self.service_at(address) else {
            return self.check_pod(namespace, address);
        };
        if *key.0 != *namespace && !service.rules_for(namespace, rules).allow_cross_namespace {
            return Err(DestinationRules::OTHER_NAMESPACE);
        }
        let mut theirs = self.snapshot.slice_addresses.get(key).into_iter().flatten();
        let is_no_pod_of_theirs = |&next| {
            rules.check_address(next).is_err()
                || self.service_at(next).is_some()
                || self.check_pod(&key.0, next).is_err()
        };
        if theirs.any(is_no_pod_of_theirs) {
            return Err("is a Service that does not lead to pods; name the destination itself");
        }
        Ok(())
    }

    fn check_pod(&self, namespace: &str, address: IpAddr) -> Result<(), &'static str> {
        if self.settings.destinations.allow_cross_namespace {
            return Ok(());
        }
        self.lookups.record(Lookup::Address(address));
        match self.snapshot.pods.owner(address) {
            Some(owner) if **owner != *namespace => Err(DestinationRules::OTHER_NAMESPACES_POD),
            _ => Ok(()),
        }
    }

    /// The Service that `host`, or the pod that it names, belongs to. A name that may be an outside one is no other
    /// namespace's Service: agents resolve it as an absolute name, and check its addresses.
    fn service_named(&self, host: &str, namespace: &str) -> Option<(&ServiceKey, &Service)> {
        let host = host.to_ascii_lowercase();
        let labels: Vec<&str> = host.split('.').collect();
        let (owner, name) = match labels[..] {
            [.., name, owner, "svc"]
            | [.., name, owner, "svc", "cluster"]
            | [.., name, owner, "svc", "cluster", "local"]
            | [.., name, owner, "svc", "cluster", "local", ""] => (owner, name),
            [.., name, owner] if is_short_for(owner, namespace) => (owner, name),
            [name] => (self.settings.gateway_namespace.as_deref()?, name),
            _ => return None,
        };
        self.service(&(owner.into(), name.into()))
    }

    fn service_at(&self, address: IpAddr) -> Option<(&ServiceKey, &Service)> {
        let services = &self.snapshot.services;
        let by_address = self.service_addresses.get_or_init(|| {
            services
                .iter()
                .flat_map(|(key, it)| {
                    it.addresses
                        .iter()
                        .map(move |address| (*address, key.clone()))
                })
                .collect()
        });
        let readings = DestinationRules::readings(address);
        for reading in readings.iter() {
            self.lookups.record(Lookup::Address(*reading));
        }
        self.service(
            readings
                .iter()
                .find_map(|address| by_address.get(address))?,
        )
    }

    pub fn own_service(&self, namespace: &str, name: &str) -> Option<&Service> {
        if name.contains('.') {
            return None;
        }
        let (_, service) = self.service(&(namespace.into(), name.into()))?;
        Some(service)
    }
}
