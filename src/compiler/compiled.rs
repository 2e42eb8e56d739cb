//! The compiler's result.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use super::budget::Usage;
use super::certificates::Withheld;
use super::ingresses::Translation;
use super::lookups::{Lookup, Lookups};
use super::named_hosts::NamedHosts;
use super::{Gateways, Grants, Memory, Snapshot, Tenants, Verdict};
use crate::cluster::discovery::{Service, ServiceKey};
use crate::model::{Cost, Name, ObjectKey, SecretName, Table};

#[derive(Debug, Default)]
pub struct Compiled {
    pub table: Arc<Table>,
    pub verdicts: BTreeMap<ObjectKey, Verdict>,
    /// The last accepted specs, for the next pass.
    pub memory: Memory,
    pub tenants: Tenants,
    pub grants: Grants,
    /// Every Secret that was looked for, found or not.
    pub wanted_secrets: BTreeSet<SecretName>,
    pub wanted_config_maps: BTreeSet<SecretName>,
    pub gateways: Gateways,
    /// How many objects bind each Plugin that is in use.
    pub plugin_uses: HashMap<ObjectKey, usize>,
    /// What it took to get here from the previous result.
    pub work: Work,
    pub(super) namespaces: BTreeMap<Name, Arc<CompiledNamespace>>,
    /// Those of the kinds that every pass compiles, such as Gateways.
    pub(super) shared_lookups: Lookups,
    /// The routes that have lost their certificates to other namespaces.
    pub(super) withheld: BTreeMap<ObjectKey, Withheld>,
    /// What each namespace's wildcards would cost on the hosts of others.
    pub(super) wildcard_costs: HashMap<Name, Cost>,
    pub(super) quarantine: Option<Quarantine>,
}

/// The namespaces whose results were not simply kept.
#[derive(Clone, Debug, Default)]
pub struct Work {
    pub compiled: BTreeSet<Name>,
    /// Those of them whose Ingresses were translated again too.
    pub translated: BTreeSet<Name>,
}

/// What is kept of a namespace besides its entries and verdicts.
#[derive(Debug)]
pub(super) struct CompiledNamespace {
    pub lookups: Lookups,
    pub hosts: NamedHosts,
    pub usage: Usage,
    pub translation: Option<Arc<Translation>>,
}

/// The namespaces that made a step fail which is not one object's.
#[derive(Debug)]
pub(super) struct Quarantine {
    pub namespaces: BTreeMap<Name, Severity>,
    /// What was compiled in place of the real snapshot.
    pub snapshot: Snapshot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Severity {
    /// Its Upstreams and routes fall back on their last accepted specs.
    LastAccepted,
    /// That fails too, so nothing of it is served.
    Closed,
}

impl Compiled {
    /// What each namespace costs, in the order of their names.
    pub fn usages(&self) -> impl Iterator<Item = (&Name, Usage)> {
        self.namespaces.iter().map(|(namespace, compiled)| {
            let mut usage = compiled.usage.clone();
            if !self.table.gateway.confined_namespaces.contains(namespace) {
                usage.cost += self
                    .wildcard_costs
                    .get(namespace)
                    .copied()
                    .unwrap_or_default();
            }
            (namespace, usage)
        })
    }

    /// Whether a change of the Service `key` can change this result. `states` are its old and new one.
    pub fn depends_on_service(&self, key: &ServiceKey, states: &[&Service]) -> bool {
        let addresses = states.iter().flat_map(|service| &service.addresses);
        let mut changed: Vec<_> = addresses.copied().map(Lookup::Address).collect();
        changed.push(Lookup::Service(key.clone()));
        self.all_lookups()
            .any(|lookups| changed.iter().any(|lookup| lookups.named.contains(lookup)))
    }

    pub(super) fn all_lookups(&self) -> impl Iterator<Item = &Lookups> {
        self.namespaces
            .values()
            .map(|it| &it.lookups)
            .chain([&self.shared_lookups])
    }
}
