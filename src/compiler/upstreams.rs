//! Upstreams, from the roots of the tenant tree down: what one may do depends on its ancestors'.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use super::claims::{self, Claim, Scope, Version};
use super::{Object, Output, Problem, Reason, Resolver, Tenants};
use crate::compiler::validate::{Checked, CheckedUpstream};
use crate::model::{Backend, Clash, Entry, Inherited, Kind, Name, ObjectKey, Refusal, Upstream};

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
}

pub(super) fn pass(resolver: &mut Resolver<'_>, output: &mut Output) -> Upstreams {
    let input = resolver.input;
    let mut levels: BTreeMap<usize, Vec<_>> = BTreeMap::new();
    for object in input.snapshot.of_kind(Kind::Upstream) {
        levels
            .entry(resolver.tenants.lineage(&object.key.namespace).count())
            .or_default()
            .push(object);
    }
    let mut served = Upstreams::default();
    for level in levels.into_values() {
        for outcome in claims::settle(
            input,
            level.into_iter(),
            &[],
            |object| version(object, resolver, &served),
            |_| None,
        ) {
            if let Some(Entry::Upstream(upstream)) = &outcome.entry {
                let key = &outcome.object.key;
                served.0.insert(
                    (key.namespace.clone(), upstream.alias.clone()),
                    (key.clone(), upstream.clone()),
                );
            }
            output.record(outcome);
        }
    }
    served
}

/// The Upstream with its endpoints, Secrets and plugins looked up. `object` is the one that declares it.
pub(super) fn resolve(
    object: &Object,
    checked: &CheckedUpstream,
    resolver: &mut Resolver<'_>,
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

fn version(object: &Object, resolver: &mut Resolver<'_>, ancestors: &Upstreams) -> Version {
    let mut version = Version::default();
    let Ok(Checked::Upstream(checked)) = &object.checked else {
        return invalid(object, resolver);
    };
    let namespace = &object.key.namespace;
    let mut upstream = resolve(object, checked, resolver, &mut version);
    let is_of_plugin =
        |field: &str| field.starts_with("spec.plugins") || field.starts_with("spec.auth");
    let has_bad_plugin = version
        .refused
        .iter()
        .any(|problem| is_of_plugin(&problem.fault.field));
    let alias = upstream.alias.clone();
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
fn invalid(object: &Object, resolver: &Resolver<'_>) -> Version {
    let namespace = &object.key.namespace;
    let guarded = object
        .outline
        .as_ref()
        .filter(|outline| resolver.may_guard(namespace, &outline.plugins));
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
