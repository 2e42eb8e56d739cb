//! Upstreams, from the roots of the tenant tree down: what one may do depends on its ancestors'.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use super::claims::{self, Claim, Extent, Scope, Version};
use super::{Object, Output, Problem, Reason, Resolver, Tenants};
use crate::compiler::validate::{Checked, CheckedUpstream, Outline};
use crate::model::{
    Backend, Clash, Cost, Entry, Inherited, Kind, Name, ObjectKey, Refusal, Table, Upstream,
};

/// The served Upstreams, by namespace and alias.
#[derive(Default)]
pub(super) struct Upstreams(HashMap<(Name, Name), (ObjectKey, Arc<Upstream>)>);

impl Upstreams {
    pub fn resolve(&self, viewer: &Name, alias: &Name, tenants: &Tenants) -> Inherited {
        let lineage: Vec<_> = tenants.lineage(viewer).collect();
        let line = lineage
            .into_iter()
            .rev()
            .enumerate()
            .filter_map(|(depth, namespace)| {
                let (key, upstream) = self.0.get(&(namespace.clone(), alias.clone()))?;
                Some((depth, key, &**upstream))
            });
        Inherited::fold(viewer, line)
    }

    /// What the alias adds to each rule of `viewer` that uses it.
    pub fn cost_per_rule(&self, viewer: &Name, alias: &Name, tenants: &Tenants) -> Cost {
        let line = tenants
            .lineage(viewer)
            .filter_map(|namespace| self.0.get(&(namespace.clone(), alias.clone())));
        line.map(|(_, upstream)| upstream.cost_per_rule()).sum()
    }

    fn add(&mut self, key: &ObjectKey, entry: Option<&Entry>) {
        if let Some(Entry::Upstream(upstream)) = entry {
            let place = (key.namespace.clone(), upstream.alias.clone());
            self.0.insert(place, (key.clone(), upstream.clone()));
        }
    }
}

/// Compiles those of `scope`. Its ancestors outside it have theirs in `kept`.
pub(super) fn pass(
    resolver: &Resolver<'_>,
    scope: &super::scope::Scope,
    kept: Option<&Table>,
    output: &mut Output,
) -> Upstreams {
    let Resolver {
        input,
        tenants,
        budgets,
        ..
    } = *resolver;
    let mut served = Upstreams::default();
    let lineages = scope
        .namespaces
        .keys()
        .flat_map(|namespace| tenants.lineage(namespace));
    let ancestors: BTreeSet<_> = lineages.filter(|namespace| !scope.has(namespace)).collect();
    for ancestor in ancestors {
        for object in input.snapshot.in_namespace(Kind::Upstream, ancestor) {
            served.add(
                &object.key,
                kept.and_then(|table| table.entries().get(&object.key)),
            );
        }
    }
    let mut levels: BTreeMap<usize, Vec<_>> = BTreeMap::new();
    for object in scope.objects(input.snapshot, &[Kind::Upstream]) {
        let depth = tenants.lineage(&object.key.namespace).count();
        levels.entry(depth).or_default().push(object);
    }
    for level in levels.into_values() {
        let version_of = |object: &Object, extent| match (&object.checked, extent) {
            (Ok(Checked::Upstream(checked)), Extent::Whole) => {
                version(object, checked, resolver, &served)
            }
            _ => stand_in(object, resolver),
        };
        for outcome in claims::settle(budgets, level.into_iter(), &[], version_of, |_| None) {
            served.add(&outcome.object.key, outcome.entry.as_ref());
            output.record(outcome);
        }
    }
    served
}

/// The Upstream with its endpoints, Secrets and plugins looked up. `object` is the one that declares it.
pub(super) fn resolve(
    object: &Object,
    checked: &CheckedUpstream,
    resolver: &Resolver<'_>,
    version: &mut Version,
) -> Upstream {
    let namespace = &object.key.namespace;
    let mut upstream = checked.upstream.clone();
    match resolver
        .input
        .endpoints(namespace, &checked.endpoints, version)
    {
        Ok(endpoints) => Arc::make_mut(&mut upstream.backend).endpoints = endpoints,
        Err(refusal) => upstream.broken = Some(refusal),
    }
    if let Some(tls) = &checked.upstream.backend.tls {
        Arc::make_mut(&mut upstream.backend)
            .endpoints
            .iter_mut()
            .for_each(|endpoint| endpoint.tls = true);
        let authorities = (tls.ca_secret.as_ref()).and_then(|name| {
            resolver.unfit_secret(
                namespace,
                name,
                "spec.tls.caSecret",
                |it| &it.authorities,
                version,
            )
        });
        let identity = (tls.client_secret.as_ref()).and_then(|name| {
            resolver.unfit_secret(
                namespace,
                name,
                "spec.tls.clientSecret",
                |it| &it.identity,
                version,
            )
        });
        upstream.broken = upstream.broken.or(authorities).or(identity);
    }
    super::bindings::salt_affinity(&mut upstream.filters, &object.uid);
    resolver.bind_all(
        namespace,
        &checked.plugins,
        &mut upstream.filters,
        upstream.auth.as_mut(),
        version,
    );
    upstream
}

fn version(
    object: &Object,
    checked: &CheckedUpstream,
    resolver: &Resolver<'_>,
    ancestors: &Upstreams,
) -> Version {
    let mut version = Version::default();
    let namespace = &object.key.namespace;
    let mut upstream = resolve(object, checked, resolver, &mut version);
    let is_of_plugin =
        |field: &str| field.starts_with("spec.plugins") || field.starts_with("spec.auth");
    let has_bad_plugin = version
        .refused
        .iter()
        .any(|problem| is_of_plugin(&problem.fault.field));
    let alias = upstream.alias.clone();
    version.cost = Cost::RULE + upstream.cost();
    resolver.record_alias(namespace, &alias);
    let inherited = ancestors.resolve(namespace, &alias, resolver.tenants);
    if let Some(clash) = inherited.clash_with(&upstream) {
        version.refused.insert(0, explain(clash, &upstream));
        // If it was being served, its own guards and limits stay, and nothing goes where it was not meant to.
        upstream.auth = None;
        if upstream.has_own_destination() || inherited.clash_with(&upstream).is_some() {
            upstream.broken = Some(Refusal::CredentialUnavailable);
        }
    }
    if !upstream.has_own_endpoints() && inherited.nearest.is_none() {
        let message = format!(
            "is empty, and no ancestor has an Upstream with the alias {alias:?}; add an endpoint"
        );
        version.unresolved.push(Problem::new(
            Reason::UpstreamNotFound,
            "spec.endpoints",
            message,
        ));
    }
    version
        .claims
        .push(Claim::whole(Scope::Alias(namespace.clone(), alias.clone())));
    let closed = upstream
        .filters
        .guard_sharing()
        .map(|sharing| Entry::Upstream(Upstream::closed(alias, sharing).into()));
    version.entry = Some(Entry::Upstream(Arc::new(upstream)));
    // An Upstream with a plugin that cannot run already refuses requests, so it is its own stand-in.
    version.stand_in = if has_bad_plugin {
        version.entry.clone()
    } else {
        closed
    };
    version
}

/// Without a stand-in, the alias would lead to an ancestor's or a descendant's Upstream, which lacks the guard.
fn stand_in(object: &Object, resolver: &Resolver<'_>) -> Version {
    let namespace = &object.key.namespace;
    let of_checked = match &object.checked {
        Ok(Checked::Upstream(checked)) => Some(Outline::of_upstream(checked)),
        _ => None,
    };
    let outline = of_checked.as_ref().or(object.outline.as_deref());
    let guarded = outline.filter(|outline| resolver.may_guard(namespace, &outline.plugins));
    let Some((outline, alias)) =
        guarded.and_then(|outline| Some((outline, outline.aliases.first()?)))
    else {
        return Version::default();
    };
    Version {
        claims: vec![Claim::whole(Scope::Alias(namespace.clone(), alias.clone()))],
        stand_in: Some(Entry::Upstream(
            Upstream::closed(alias.clone(), outline.plugin_sharing).into(),
        )),
        ..Version::default()
    }
}

fn explain(clash: Clash, upstream: &Upstream) -> Problem {
    let alias = &upstream.alias;
    match clash {
        Clash::Enforced => {
            let message = format!(
                "an ancestor enforces its credential on the alias {alias:?}; remove auth, or choose another alias"
            );
            Problem::new(Reason::Enforced, "spec.auth", message)
        }
        Clash::CredentialScope => {
            let field = match &*upstream.backend {
                _ if upstream.has_own_endpoints() => "endpoints",
                Backend { host: Some(_), .. } => "host",
                Backend { tls: Some(_), .. } => "tls",
                _ if upstream.has_own_destination() => "healthCheck.host",
                _ => "healthCheck",
            };
            let message = format!(
                "the credential that the alias {alias:?} inherits goes only to its owner's endpoints; remove {field}, \
                 choose another alias or, unless it is enforced, set your own auth (ref: noop for none)"
            );
            Problem::new(Reason::CredentialScope, format!("spec.{field}"), message)
        }
    }
}
