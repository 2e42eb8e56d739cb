//! What has changed since an earlier result, in the terms in which lookups are recorded.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    hash::Hash,
    sync::Arc,
};

use super::gateways::shadows;
use super::lookups::{Lookup, Lookups};
use super::translate::TraefikObjects;
use super::{Compiled, Gateways, Grants, Input, Output, Retained, Snapshot, Tenants};
use crate::model::{
    ClosedPlace, Entry, Host, Kind, Name, ObjectKey, Policy, PolicyTarget, TraefikKind, differing,
};

/// An earlier result, with the snapshot that it was compiled from.
#[derive(Clone, Copy)]
pub(super) struct Baseline<'a> {
    pub compiled: &'a Compiled,
    pub snapshot: &'a Snapshot,
    /// The namespaces whose results are already known not to hold.
    pub outdated: &'a BTreeSet<Name>,
}

/// The results of the stages that every pass runs for all namespaces.
#[derive(Clone, Copy)]
pub(super) struct Shared<'a> {
    pub tenants: &'a Tenants,
    pub grants: &'a Grants,
    pub gateways: &'a Gateways,
    pub output: &'a Output,
}

#[derive(Default)]
pub(super) struct Changes {
    pub lookups: HashSet<Lookup>,
    /// The names whose Domains differ.
    domains: HashSet<Host>,
    /// Those whose own objects, labels, limits or retained claims differ.
    pub namespaces: BTreeSet<Name>,
}

impl Changes {
    pub fn since(baseline: Baseline<'_>, input: &Input<'_>, shared: Shared<'_>) -> Self {
        let mut changes = Self {
            namespaces: baseline.outdated.clone(),
            ..Self::default()
        };
        let before = baseline.snapshot;
        // Each field must be compared here, or through the shared stages' results.
        let Snapshot {
            objects,
            services: _,
            slice_addresses: _,
            pods,
            secrets,
            unreadable_secrets,
            config_maps,
            namespaces,
            traefik: _,
            retained,
            verifications: _,
            offline: _,
        } = input.snapshot;
        for key in differing(objects, &before.objects, Arc::ptr_eq) {
            changes.add_object(key, baseline, input, shared.gateways);
        }
        changes.add_services(input.snapshot, before);
        changes.add_traefik_objects(input.snapshot, before);
        changes.add_retained(retained, &before.retained);
        if !pods.answers_as(&before.pods) {
            let asked = baseline.compiled.all_lookups().flat_map(Lookups::addresses);
            let moved = asked.filter(|address| pods.owner(*address) != before.pods.owner(*address));
            changes.lookups.extend(moved.map(Lookup::Address));
        }
        let secrets = changed_keys(secrets, &before.secrets)
            .chain(changed_keys(unreadable_secrets, &before.unreadable_secrets));
        changes.lookups.extend(secrets.cloned().map(Lookup::Secret));
        changes.lookups.extend(
            changed_keys(config_maps, &before.config_maps)
                .cloned()
                .map(Lookup::ConfigMap),
        );
        if let Some(name) = &input.settings.ingress.nginx_config
            && config_maps.get(name) != before.config_maps.get(name)
        {
            changes.lookups.insert(Lookup::IngressClasses);
        }
        changes
            .namespaces
            .extend(changed_keys(namespaces, &before.namespaces).cloned());
        changes.domains = shared.grants.changed_names(&baseline.compiled.grants);
        changes.add_tenants(shared.tenants, baseline.compiled);
        changes.add_plugins(input.snapshot, shared.output, baseline.compiled);
        changes.add_gateways(shared, baseline.compiled);
        changes
    }

    pub fn affect(&self, lookups: &Lookups) -> bool {
        let is_under_changed_domain =
            |host: &Host| host.suffixes().any(|name| self.domains.contains(name));
        !self.lookups.is_disjoint(&lookups.named)
            || (!self.domains.is_empty() && lookups.hosts.iter().any(is_under_changed_domain))
    }

    /// Whether more than routes has changed of what decides between certificates.
    pub fn affect_certificates(&self) -> bool {
        let is_relevant = |lookup: &Lookup| {
            matches!(
                lookup,
                Lookup::Secret(_) | Lookup::AllGateways | Lookup::TenantTree
            )
        };
        !self.domains.is_empty() || self.lookups.iter().any(is_relevant)
    }

    /// Adds what other namespaces can look up of an entry that has come, gone or changed.
    pub fn add_entry(&mut self, key: &ObjectKey, entry: &Entry) {
        if key.kind.is_gateway_route() {
            let routes = entry.routes().iter();
            self.lookups
                .extend(routes.flat_map(|route| shadows::lookups_for(key.kind, route)));
        }
        if !key.kind.is_own() {
            return;
        }
        let namespace = &key.namespace;
        if let Entry::Policy(policy) = entry {
            self.add_policy(namespace, policy);
        }
        for upstream in entry.upstreams() {
            self.lookups
                .insert(Lookup::alias(namespace, &upstream.alias));
        }
        for route in entry.routes() {
            for alias in route.destination.aliases() {
                self.lookups.insert(Lookup::Senders(alias.clone()));
                if route.filters.is_shared() {
                    self.lookups.insert(Lookup::alias(namespace, alias));
                }
            }
        }
        for closure in entry.closures() {
            if let ClosedPlace::Descendants { alias, .. } = &closure.place {
                self.lookups.insert(Lookup::alias(namespace, alias));
            }
        }
    }

    fn add_policy(&mut self, namespace: &Name, policy: &Policy) {
        for target in &policy.targets {
            self.lookups.extend(match target {
                PolicyTarget::Everything => Some(Lookup::GatewayWidePolicies),
                PolicyTarget::Namespace if policy.is_shared() => {
                    Some(Lookup::Policies(namespace.clone()))
                }
                PolicyTarget::Listeners { parent, .. } => Some(Lookup::Gateway(parent.clone())),
                PolicyTarget::Namespace | PolicyTarget::Routes { .. } => None,
            });
        }
    }

    fn add_object(
        &mut self,
        key: &ObjectKey,
        baseline: Baseline<'_>,
        input: &Input<'_>,
        gateways: &Gateways,
    ) {
        if key.kind.is_namespaced() {
            self.namespaces.insert(key.namespace.clone());
        }
        match key.kind {
            Kind::IngressClass => drop(self.lookups.insert(Lookup::IngressClasses)),
            Kind::ReferenceGrant => drop(
                self.lookups
                    .insert(Lookup::ReferenceGrants(key.namespace.clone())),
            ),
            Kind::Gateway | Kind::ListenerSet => {
                self.add_parent(key, [gateways, &baseline.compiled.gateways])
            }
            Kind::Plugin => {
                self.add_plugin(key, baseline.snapshot);
                self.add_plugin(key, input.snapshot);
            }
            _ => {}
        }
    }

    fn add_services(&mut self, now: &Snapshot, before: &Snapshot) {
        for key in changed_keys(&now.services, &before.services) {
            self.lookups.insert(Lookup::Service(key.clone()));
            for service in now
                .services
                .get(key)
                .into_iter()
                .chain(before.services.get(key))
            {
                self.lookups
                    .extend(service.addresses.iter().copied().map(Lookup::Address));
            }
        }
        let slices = changed_keys(&now.slice_addresses, &before.slice_addresses);
        self.lookups.extend(slices.cloned().map(Lookup::Service));
    }

    fn add_traefik_objects(&mut self, now: &Snapshot, before: &Snapshot) {
        if now.traefik == before.traefik {
            return;
        }
        if now.traefik.unlisted != before.traefik.unlisted {
            self.lookups.insert(Lookup::TraefikKinds);
        }
        for [one, other] in [[now, before], [before, now]] {
            for (kind, objects) in &one.traefik.by_kind {
                let others = other.traefik.by_kind.get(kind);
                for (key, object) in objects {
                    if others.and_then(|others| others.get(key)) == Some(object) {
                        continue;
                    }
                    let (namespace, name) = key.clone();
                    if kind.name == TraefikKind::TLS_OPTION && &*name == "default" {
                        self.lookups.insert(Lookup::DefaultTlsOptions);
                    }
                    for name in [TraefikObjects::as_referred_to(&name).into(), name] {
                        self.lookups.insert(Lookup::Traefik {
                            kind: kind.name,
                            namespace: namespace.clone(),
                            name,
                        });
                    }
                }
            }
        }
    }

    fn add_retained(&mut self, now: &[Retained], before: &[Retained]) {
        fn identities(all: &[Retained]) -> HashSet<(&ObjectKey, &Name, i64, &[Host])> {
            let each = all.iter().map(|Retained { holder, last, .. }| {
                (
                    holder,
                    &last.object.uid,
                    last.object.generation,
                    &last.hosts[..],
                )
            });
            each.collect()
        }
        for (holder, ..) in identities(now).symmetric_difference(&identities(before)) {
            self.namespaces.insert(holder.namespace.clone());
        }
    }

    /// A Tenant bears on all namespaces below it.
    fn add_tenants(&mut self, tenants: &Tenants, previous: &Compiled) {
        let changed = tenants.changed_since(&previous.tenants);
        if changed.is_empty() {
            return;
        }
        self.lookups.insert(Lookup::TenantTree);
        for namespace in previous.namespaces.keys() {
            if tenants
                .lineage(namespace)
                .any(|tenant| changed.contains(tenant))
            {
                self.namespaces.insert(namespace.clone());
            }
        }
    }

    /// Which spec of a Plugin is in force can change while the object does not.
    fn add_plugins(&mut self, snapshot: &Snapshot, output: &Output, previous: &Compiled) {
        let plugins = output
            .memory
            .iter()
            .filter(|(key, _)| key.kind == Kind::Plugin);
        let in_force: HashMap<_, _> = plugins.map(|(key, accepted)| (key, accepted)).collect();
        for object in snapshot.of_kind(Kind::Plugin) {
            let now = in_force
                .get(&object.key)
                .map(|accepted| accepted.object.generation);
            let before = previous
                .memory
                .get(&object.key)
                .map(|accepted| accepted.object.generation);
            if now != before {
                self.add_plugin(&object.key, snapshot);
            }
        }
    }

    fn add_plugin(&mut self, key: &ObjectKey, snapshot: &Snapshot) {
        if let Some(object) = snapshot.objects.get(key) {
            self.lookups
                .insert(Lookup::plugin(&key.namespace, &key.name));
            self.lookups
                .insert(Lookup::plugin(&key.namespace, &object.uid));
        }
    }

    fn add_gateways(&mut self, shared: Shared<'_>, previous: &Compiled) {
        for key in shared.gateways.changed_parents(&previous.gateways) {
            self.add_parent(key, [shared.gateways, &previous.gateways]);
        }
        let services = shared
            .gateways
            .services_with_changed_tls(&previous.gateways);
        self.lookups.extend(services.cloned().map(Lookup::Service));
    }

    fn add_parent(&mut self, key: &ObjectKey, states: [&Gateways; 2]) {
        let gateways = states.into_iter().filter_map(|state| state.gateway_of(key));
        self.lookups
            .extend(gateways.chain([key]).cloned().map(Lookup::Gateway));
        self.lookups.insert(Lookup::AllGateways);
    }
}

/// The keys that only one map has, or whose values differ.
fn changed_keys<'a, K: Eq + Hash, V: PartialEq>(
    now: &'a HashMap<K, V>,
    before: &'a HashMap<K, V>,
) -> impl Iterator<Item = &'a K> {
    let mut changed = Vec::new();
    // Snapshots share the maps that have not changed.
    if !std::ptr::eq(now, before) {
        changed.extend(now.keys().filter(|key| now.get(key) != before.get(key)));
        changed.extend(before.keys().filter(|key| !now.contains_key(key)));
    }
    changed.into_iter()
}
