//! The hosts that a namespace's routes name, which tie it to the others that name them.

use std::collections::HashSet;

use super::{Grants, Input, Object, Tenants, failures};
use crate::model::{Host, Kind, Name};

/// A host that the namespace may not use is in neither set, so naming it ties it to nobody.
#[derive(Debug, Default)]
pub(super) struct NamedHosts {
    /// By our own kinds and Ingresses.
    claimed: HashSet<Host>,
    /// By Gateway API's routes, which do not compete with each other.
    attached: HashSet<Host>,
}

impl NamedHosts {
    /// Those of the namespace's current and last accepted specs.
    pub fn of(input: &Input<'_>, namespace: &Name, grants: &Grants, tenants: &Tenants) -> Self {
        input.lookups.read_for(namespace);
        let mut wanted = Self::default();
        for object in input.snapshot.routes_in(namespace) {
            wanted.add(object);
            if let Some(last) = input
                .last_accepted(object)
                .filter(|last| last.object.spec != object.spec)
            {
                wanted.add(&last.object);
            }
        }
        for host in wanted.claimed.iter().chain(&wanted.attached) {
            input.lookups.record_host(host);
        }
        wanted.claimed.retain(|host| {
            if host.is_any() {
                input.settings.ingress.catches_all(namespace)
            } else {
                grants.permit(Kind::Route, namespace, host, tenants).is_ok()
            }
        });
        wanted
            .attached
            .retain(|host| !grants.keeps_from(namespace, host, tenants));
        wanted
    }

    fn add(&mut self, object: &Object) {
        let hosts = if object.key.kind.is_gateway_api() {
            &mut self.attached
        } else {
            &mut self.claimed
        };
        hosts.extend(failures::hosts_of(object));
    }

    /// Adds hosts that are kept for the namespace.
    pub fn keep(&mut self, hosts: &[Host]) {
        self.claimed.extend(hosts.iter().cloned());
    }

    pub fn extend(&mut self, others: &Self) {
        self.claimed.extend(others.claimed.iter().cloned());
        self.attached.extend(others.attached.iter().cloned());
    }

    /// Whether the routes of one may take a host or a path from those of the other.
    pub fn compete_with(&self, others: &Self) -> bool {
        !self.claimed.is_disjoint(&others.claimed)
            || !self.claimed.is_disjoint(&others.attached)
            || !self.attached.is_disjoint(&others.claimed)
    }
}
