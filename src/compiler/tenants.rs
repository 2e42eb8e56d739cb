//! The tenant tree and its limits.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use super::{Input, Object, Outcome, Output, Problem, Reason, Serving, Verdict};
use crate::api::TenantLimits;
use crate::compiler::validate::{Checked, CheckedTenant};
use crate::model::{Cost, Entry, Kind, MAX_DEPTH, Name, TenantTree};

const DEFAULT_MAX_CONFIG_COST: u64 = 10_000;

#[derive(Clone, Debug, Default)]
pub struct Tenants {
    /// The spec in force for each namespace that has one.
    specs: HashMap<Name, Arc<Object>>,
    defaults: TenantLimits,
}

/// A namespace's limits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    pub max_domains: usize,
    /// The tenant whose subtree shares `max_domains`: the one that sets it, or the root.
    pub domains_pool: Name,
    pub max_mappings: usize,
    pub max_concurrent_verifications: usize,
    /// Likewise for `max_concurrent_verifications`.
    pub verifications_pool: Name,
    pub verification_rate_limit: usize,
    pub max_auto_retry_attempts: usize,
    pub auto_retry_interval_hours: usize,
}

type Limit = fn(&TenantLimits) -> Option<i64>;

fn checked(object: &Object) -> Option<&CheckedTenant> {
    match &object.checked {
        Ok(Checked::Tenant(tenant)) => Some(tenant),
        _ => None,
    }
}

impl TenantTree for Tenants {
    fn is_within(&self, namespace: &Name, ancestor: &Name) -> bool {
        self.lineage(namespace).any(|tenant| tenant == ancestor)
    }
}

impl Tenants {
    pub fn parent(&self, namespace: &str) -> Option<&Name> {
        checked(self.specs.get(namespace)?)?.parent.as_ref()
    }

    /// `namespace` and its ancestors, nearest first.
    pub fn lineage<'a>(&'a self, namespace: &'a Name) -> impl Iterator<Item = &'a Name> {
        std::iter::successors(Some(namespace), |child| self.parent(child))
    }

    pub fn limits(&self, namespace: &Name) -> Limits {
        let root = self.lineage(namespace).last().unwrap_or(namespace);
        let nearest = |limit: Limit, default: usize| {
            self.nearest(namespace, limit).unwrap_or((default, root))
        };
        let (max_domains, domains_pool) = nearest(|set| set.max_domains, 50);
        let (max_concurrent_verifications, verifications_pool) =
            nearest(|set| set.max_concurrent_verifications, 5);
        Limits {
            max_domains,
            domains_pool: domains_pool.clone(),
            max_mappings: nearest(|set| set.max_domain_mappings_per_project, 100).0,
            max_concurrent_verifications,
            verifications_pool: verifications_pool.clone(),
            verification_rate_limit: nearest(|set| set.verification_rate_limit, 1).0,
            max_auto_retry_attempts: nearest(|set| set.max_auto_retry_attempts, 10).0,
            auto_retry_interval_hours: nearest(|set| set.auto_retry_interval_hours, 6).0,
        }
    }

    /// `None` is no limit.
    pub fn max_routes(&self, namespace: &Name) -> Option<usize> {
        self.nearest(namespace, |set| set.max_routes_per_project)
            .map(|(max, _)| max)
    }

    /// The limit on Gateways, and the tenant whose subtree shares it.
    pub fn max_gateways<'a>(&'a self, namespace: &'a Name) -> (usize, &'a Name) {
        let root = self.lineage(namespace).last().unwrap_or(namespace);
        self.nearest(namespace, |set| set.max_gateways)
            .unwrap_or((2, root))
    }

    /// Descendants inherit none, or one could take an address from another.
    pub fn has_gateway_address(&self, namespace: &Name, address: std::net::IpAddr) -> bool {
        let spec = self.specs.get(namespace).and_then(|it| checked(it));
        let mut ranges = spec.into_iter().flat_map(|spec| &spec.gateway_addresses);
        ranges.any(|range| range.contains(&address))
    }

    /// For each namespace alone.
    pub fn max_config_cost(&self, namespace: &Name) -> Cost {
        let set = self.nearest(namespace, |set| set.max_config_cost);
        Cost::of_rules(set.map_or(DEFAULT_MAX_CONFIG_COST, |(max, _)| max as u64))
    }

    /// The namespaces whose spec in force differs.
    pub(super) fn changed_since<'a>(&'a self, earlier: &'a Self) -> HashSet<&'a Name> {
        let spec_of =
            |tenants: &'a Self, name: &Name| tenants.specs.get(name).map(|object| &object.spec);
        let names = self.specs.keys().chain(earlier.specs.keys());
        names
            .filter(|name| spec_of(self, name) != spec_of(earlier, name))
            .collect()
    }

    pub(super) fn default_request_limit(&self) -> Option<u32> {
        self.defaults.max_concurrent_requests?.try_into().ok()
    }

    /// `maxConcurrentRequests` of each Tenant that sets it.
    pub(super) fn request_limits(&self) -> BTreeMap<Name, u32> {
        let limits = self.specs.iter().filter_map(|(namespace, spec)| {
            let limit = checked(spec)?.limits.max_concurrent_requests?;
            Some((namespace.clone(), limit.try_into().ok()?))
        });
        limits.collect()
    }

    /// A limit, and the nearest tenant that sets it. The operator's default counts as the root's.
    fn nearest<'a>(&'a self, namespace: &'a Name, limit: Limit) -> Option<(usize, &'a Name)> {
        let value_in = |limits: &TenantLimits| usize::try_from(limit(limits)?).ok();
        let mut root = namespace;
        for tenant in self.lineage(namespace) {
            let spec = self.specs.get(tenant).and_then(|spec| checked(spec));
            if let Some(value) = spec.and_then(|spec| value_in(&spec.limits)) {
                return Some((value, tenant));
            }
            root = tenant;
        }
        Some((value_in(&self.defaults)?, root))
    }

    /// If the ancestry of `start` loops or is too long: the tenants that could be to blame, and what is wrong.
    fn overrun(&self, start: &Name, bound: usize) -> Option<(Vec<Name>, String)> {
        self.lineage(start).nth(MAX_DEPTH)?;
        let Some(looping) = self.lineage(start).nth(bound) else {
            let line: Vec<Name> = self.lineage(start).cloned().collect();
            let topmost = line[line.len() - MAX_DEPTH - 1..line.len() - 1].to_vec();
            return Some((
                topmost,
                format!("makes the tree deeper than {MAX_DEPTH}; choose a parent nearer the root"),
            ));
        };
        let rest = self
            .lineage(looping)
            .skip(1)
            .take_while(|tenant| *tenant != looping);
        Some((
            rest.chain([looping]).cloned().collect(),
            "makes a cycle; choose a parent that is not below this tenant".into(),
        ))
    }
}

pub(super) fn pass(input: &Input<'_>, output: &mut Output) -> Tenants {
    let objects: Vec<_> = input.snapshot.of_kind(Kind::Tenant).collect();
    let by_name: HashMap<&Name, &Arc<Object>> = objects
        .iter()
        .map(|object| (&object.key.name, *object))
        .collect();
    let last = |object: &Object| {
        input
            .last_accepted(object)
            .map(|last| &last.object)
            .filter(|last| last.checked.is_ok())
    };
    let mut tenants = Tenants {
        specs: HashMap::new(),
        defaults: input.settings.default_limits,
    };
    let mut refused: HashMap<Name, Problem> = HashMap::new();
    for &object in &objects {
        let spec = if object.checked.is_ok() {
            Some(object)
        } else {
            last(object)
        };
        tenants
            .specs
            .extend(spec.map(|spec| (object.key.name.clone(), spec.clone())));
    }

    // Undo the newest change of parent that is to blame until the tree is valid. That can break an ancestry already
    // checked.
    let mut sound = false;
    while !std::mem::replace(&mut sound, true) {
        for object in &objects {
            while let Some((suspects, why)) = tenants.overrun(&object.key.name, objects.len() + 1) {
                let moved = |suspect: &Object| {
                    last(suspect).and_then(|last| checked(last)?.parent.as_ref())
                        != tenants.parent(&suspect.key.name)
                };
                let suspects = suspects.iter().rev().filter_map(|name| by_name.get(name));
                let Some(culprit) =
                    suspects.max_by_key(|suspect| (moved(suspect), suspect.created))
                else {
                    break;
                };
                let name = &culprit.key.name;
                let fallback = if moved(culprit) { last(culprit) } else { None };
                let message = format!(
                    "{:?} {why}",
                    tenants.parent(name).cloned().unwrap_or_default()
                );
                refused.entry(name.clone()).or_insert(Problem::new(
                    Reason::Invalid,
                    "spec.parent",
                    message,
                ));
                tenants.specs.remove(name);
                tenants
                    .specs
                    .extend(fallback.map(|spec| (name.clone(), spec.clone())));
                sound = false;
            }
        }
    }

    for object in objects {
        let name = &object.key.name;
        let in_force = tenants.specs.get(name);
        let refused: Vec<_> = Problem::all_of(object)
            .into_iter()
            .chain(refused.remove(name))
            .collect();
        let serving = Serving::of(refused.is_empty(), in_force);
        let entry = tenants.parent(name).cloned().map(Entry::Parent);
        let verdict = Verdict {
            refused,
            serving,
            ..Verdict::default()
        };
        output.record(Outcome {
            object,
            verdict,
            in_force,
            cost: Cost::ZERO,
            entry,
            contested: Default::default(),
        });
    }
    tenants
}
