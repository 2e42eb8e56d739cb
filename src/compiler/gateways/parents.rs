//! The Gateways and ListenerSets that routes can attach to.

use std::collections::{BTreeMap, HashMap};

use super::addresses::StaticAddress;
use super::frontend_tls::FrontendTls;
use super::listeners::CheckedListener;
use super::{backend_tls, grants};
use crate::cluster::discovery::ServiceKey;
use crate::model::{Engine, GatewayPorts, ListenerId, Name, ObjectKey, SecretName};

#[derive(Debug, Default)]
pub struct Gateways {
    /// Each Gateway and ListenerSet of ours, accepted or not.
    pub(super) parents: HashMap<ObjectKey, Parent>,
    /// The accepted Gateways.
    pub workloads: BTreeMap<ObjectKey, Workload>,
    pub(in crate::compiler) grants: grants::ReferenceGrants,
    pub(super) policies: backend_tls::Policies,
    pub(super) frontends: HashMap<ObjectKey, FrontendTls>,
}

#[derive(Debug)]
pub(super) struct Parent {
    pub(super) gateway: ObjectKey,
    /// Empty unless the parent is accepted.
    pub(super) listeners: Vec<CheckedListener>,
}

/// What a Gateway's pods and Service must be.
#[derive(Clone, Debug, PartialEq)]
pub struct Workload {
    pub engine: Engine,
    pub ports: GatewayPorts,
    pub address: StaticAddress,
    pub labels: BTreeMap<String, String>,
    pub annotations: BTreeMap<String, String>,
    /// The certificate that it shows to backends. An error if it names one that cannot be used.
    pub(super) identity: Result<Option<SecretName>, ()>,
}

impl Gateways {
    pub fn has(&self, key: &ObjectKey) -> bool {
        self.parents.contains_key(key)
    }

    pub(in crate::compiler) fn listener(
        &self,
        parent: &ObjectKey,
        name: &Name,
    ) -> Option<&ListenerId> {
        let mut listeners = self.parents.get(parent)?.listeners.iter();
        listeners
            .find(|it| it.report.name == *name)
            .map(|it| &it.listener.id)
    }

    /// The Gateway of a Gateway or a ListenerSet.
    pub(in crate::compiler) fn gateway_of(&self, parent: &ObjectKey) -> Option<&ObjectKey> {
        Some(&self.parents.get(parent)?.gateway)
    }

    /// Those that are accepted otherwise than in `earlier`, though their specs may be the same.
    pub(in crate::compiler) fn changed_parents<'a>(
        &'a self,
        earlier: &'a Self,
    ) -> impl Iterator<Item = &'a ObjectKey> {
        let listeners = |all: &'a Self, key: &ObjectKey| {
            let listeners = all.parents.get(key)?.listeners.iter();
            Some(Vec::from_iter(
                listeners.map(|it| (&it.listener, &it.report)),
            ))
        };
        let keys = self.parents.keys().chain(earlier.parents.keys());
        keys.filter(move |key| {
            listeners(self, key) != listeners(earlier, key)
                || self.workloads.get(key) != earlier.workloads.get(key)
        })
    }

    pub(in crate::compiler) fn services_with_changed_tls<'a>(
        &'a self,
        earlier: &'a Self,
    ) -> impl Iterator<Item = &'a ServiceKey> {
        self.policies.changed_services(&earlier.policies)
    }

    pub(in crate::compiler) fn config_maps(&self) -> impl Iterator<Item = SecretName> {
        let of_clients = self.frontends.values().flat_map(|it| &it.config_maps);
        of_clients.chain(&self.policies.config_maps).cloned()
    }
}
