//! Which namespaces have claimed each host of a table.

use std::collections::{HashMap, HashSet};

use super::{Grants, Tenants};
use crate::model::{Host, Name, ObjectKey, Table};

/// A host on a Gateway, or on the chart's own pods.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Place<'a> {
    pub gateway: Option<&'a ObjectKey>,
    pub host: &'a Host,
}

pub(super) struct HostOwners<'a> {
    owners: HashMap<Place<'a>, HashSet<&'a Name>>,
    grants: &'a Grants,
    tenants: &'a Tenants,
}

impl<'a> HostOwners<'a> {
    /// Gateway API's routes claim no host.
    pub fn of(table: &'a Table, grants: &'a Grants, tenants: &'a Tenants) -> Self {
        let mut owners: HashMap<_, HashSet<_>> = HashMap::new();
        for (key, route) in table.routes().filter(|(key, _)| !key.kind.is_gateway_api()) {
            let gateway = route.gateway();
            for host in &route.hosts {
                owners
                    .entry(Place { gateway, host })
                    .or_default()
                    .insert(&key.namespace);
            }
        }
        Self {
            owners,
            grants,
            tenants,
        }
    }

    /// Whether nobody has claimed the place, or `namespace` is among those who have.
    pub fn is_open_to(&self, namespace: &Name, place: Place<'_>) -> bool {
        self.owners
            .get(&place)
            .is_none_or(|owners| owners.contains(namespace))
    }

    /// Whether the namespace of `key` may serve the host, and no other keeps it out.
    pub fn may_claim(&self, key: &ObjectKey, place: Place<'_>) -> bool {
        let namespace = &key.namespace;
        match self
            .grants
            .permit(key.kind, namespace, place.host, self.tenants)
        {
            Ok(permit) => permit.shared_under.is_some() || self.is_open_to(namespace, place),
            Err(_) => false,
        }
    }
}
