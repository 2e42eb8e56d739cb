//! Gateway API. Gateways come first, as routes of every kind may be attached to them.

mod addresses;
mod attach;
mod backend_tls;
mod backends;
mod frontend_tls;
mod grants;
mod host_conflicts;
mod listeners;
mod parents;
mod ports;
mod route_admission;
mod routes;
pub(super) mod shadows;
pub(super) mod wildcards;

pub(super) use host_conflicts::{name_ancestors, share_out_hosts};
pub use parents::{Gateways, Workload};
pub(super) use route_admission::pass as route_pass;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use super::{Output, Problem, Reason, Report, Resolver, Serving, Snapshot, Verdict};
use crate::compiler::certificates::ListenerCertificates;
use crate::compiler::validate::Checked;
use crate::compiler::validate::gateway_api::{Gateway, GatewayClass, ListenerSet};
use crate::model::{Cost, Engine, Entry, Kind, Listeners, Name, ObjectKey, PortUse};
use addresses::Addresses;
use frontend_tls::FrontendTls;
use listeners::{CheckedListener, Checker};
use parents::Parent;
use ports::Ports;

/// The classes that the chart makes.
pub const USUAL_CLASSES: [&str; 3] = ["pointsman-caddy", "pointsman-native", "pointsman-traefik"];

/// `None` if the class is another controller's.
fn engine_of(snapshot: &Snapshot, class: &Name) -> Option<Result<Engine, String>> {
    match snapshot
        .objects
        .get(&ObjectKey::new(Kind::GatewayClass, "", class))
        .map(|object| &object.checked)
    {
        Some(Ok(Checked::GatewayClass(class))) => class.is_ours.then(|| class.engine.clone()),
        None if snapshot.offline && USUAL_CLASSES.contains(&&**class) => {
            Some(GatewayClass::read(class, &().into()).engine)
        }
        _ => None,
    }
}

pub(super) fn pass(resolver: &Resolver<'_>, output: &mut Output) -> Gateways {
    let input = resolver.input;
    let snapshot = resolver.input.snapshot;
    let mut all = Gateways {
        grants: grants::ReferenceGrants::of(snapshot),
        ..Gateways::default()
    };
    let mut gateways = snapshot.oldest_first(Kind::Gateway);
    let mut ports = HashMap::new();
    let mut used = HashMap::new();
    let mut addresses = Addresses::default();
    // Past a quota the newest are refused, never one that is served.
    gateways.sort_by_key(|object| input.last_accepted(object).is_none());
    for object in gateways {
        let Ok(Checked::Gateway(spec)) = &object.checked else {
            continue;
        };
        let Some(engine) = engine_of(snapshot, &spec.gateway_class_name) else {
            continue;
        };
        let key = &object.key;
        let is_held = input.last_accepted(object).is_some();
        let (max, pool) = resolver.tenants.max_gateways(&key.namespace);
        let used: &mut usize = used.entry(pool).or_default();
        let over_quota = (*used >= max && !is_held).then(|| {
            let why =
                format!("the quota of {max} is used up; delete a Gateway, or raise the Tenant's limits.maxGateways");
            Problem::new(Reason::QuotaExceeded, "metadata.namespace", why)
        });
        let class = engine
            .as_ref()
            .err()
            .map(|why| Problem::new(Reason::InvalidParameters, "spec.gatewayClassName", why));
        let cost = object.least_cost() + Cost::RULE * spec.listeners.len();
        // An edit of a served Gateway is never refused for its cost, as all of its routes would go.
        // It has few listeners, and `maxGateways` bounds how many there are of it.
        let mut over_budget = None;
        if is_held {
            resolver.budgets.charge(object, cost);
        } else {
            over_budget = resolver.budgets.admit(object, cost).err();
        }
        let written = if over_budget.is_some() {
            &[]
        } else {
            &spec.listeners[..]
        };
        let refused = class
            .or_else(|| objection(spec, &input.settings.infrastructure_keys))
            .or(over_quota)
            .or(over_budget);
        let own: &mut Ports = ports.entry(key).or_default();
        own.is_native = engine == Ok(Engine::Native);
        own.certificates = ListenerCertificates::new(key, spec, snapshot);
        let source = frontend_tls::Source {
            snapshot,
            grants: &all.grants,
            gateway: key,
        };
        let frontend = FrontendTls::resolve(source, spec);
        let mut checker = Checker {
            resolver,
            grants: &all.grants,
            owner: key,
            frontend: &frontend,
            ports: own,
        };
        let checked = checker.check(written);
        all.frontends.insert(key.clone(), frontend);
        let identity = backend_tls::identity(resolver, &all.grants, key, spec);
        let is_accepted = all.record(key, key, checked, refused, identity.clone().err(), output);
        // A Gateway that an edit has made invalid keeps its pods and address, so it still counts against the quota.
        if is_accepted || is_held {
            *used += 1;
            output.remember(object, cost);
        }
        if is_accepted && let Ok(engine) = engine {
            let labels = spec.infrastructure.labels.clone();
            let annotations = spec.infrastructure.annotations.clone();
            let identity = identity.map_err(drop);
            all.workloads.insert(
                key.clone(),
                Workload {
                    engine,
                    ports: BTreeMap::new(),
                    address: addresses.claim(key, spec, resolver.tenants),
                    labels,
                    annotations,
                    identity,
                },
            );
        }
    }
    for object in snapshot.oldest_first(Kind::ListenerSet) {
        let Ok(Checked::ListenerSet(set)) = &object.checked else {
            continue;
        };
        let ListenerSet {
            parent_ref,
            listeners,
        } = &**set;
        let Some(parent) = parent_ref
            .parent(&object.key.namespace)
            .and_then(|key| snapshot.objects.get(&key))
        else {
            continue;
        };
        let Ok(Checked::Gateway(spec)) = &parent.checked else {
            continue;
        };
        let Some((own, frontend)) = ports
            .get_mut(&parent.key)
            .zip(all.frontends.get(&parent.key))
        else {
            continue;
        };
        let namespace = &object.key.namespace;
        let allowed = spec.allowed_listeners.as_ref().map(|it| &it.namespaces);
        let labels = snapshot.namespaces.get(namespace);
        let refused = if !allowed.is_some_and(|it| {
            it.from.is_some() && it.admit(&parent.key.namespace, namespace, labels)
        }) {
            Some((
                Reason::NotAllowed,
                "does not allow this namespace's listeners; ask its owner to set allowedListeners",
            ))
        } else {
            (!all.workloads.contains_key(&parent.key))
                .then_some((Reason::ParentNotAccepted, "is not accepted; see its status"))
        };
        let refused = refused.map(|(reason, why)| {
            Problem::new(reason, "spec.parentRef", format!("{} {why}", parent.key))
        });
        let cost = object.least_cost() + Cost::RULE * listeners.len();
        let refused = refused.or(resolver.budgets.admit(object, cost).err());
        if refused.is_none() {
            output.remember(object, cost);
        }
        let checked = match refused {
            Some(_) => Vec::new(),
            None => {
                let mut checker = Checker {
                    resolver,
                    grants: &all.grants,
                    owner: &object.key,
                    frontend,
                    ports: own,
                };
                checker.check(listeners)
            }
        };
        all.record(&object.key, &parent.key, checked, refused, None, output);
    }
    all.note_ports();
    if !all.parents.is_empty() {
        all.policies = backend_tls::Policies::resolve(resolver, output);
    }
    all
}

/// Refuses settings that could take another Gateway's address, name or traffic, or that would be ignored.
fn objection(spec: &Gateway, allowed_keys: &[String]) -> Option<Problem> {
    let infrastructure = &spec.infrastructure;
    let mut keys = infrastructure
        .labels
        .keys()
        .chain(infrastructure.annotations.keys());
    if let Some(problem) = addresses::objection(spec) {
        Some(problem)
    } else if infrastructure.parameters_ref.is_some() {
        let why = "is not read, as the chart's values shape the pods; remove it";
        Some(Problem::new(
            Reason::InvalidParameters,
            "spec.infrastructure.parametersRef",
            why,
        ))
    } else if let Some(key) = keys.find(|key| !allowed_keys.contains(key)) {
        let why = format!(
            "{key:?} is not allowed; remove it, or have it listed in the chart's gatewayAPI.infrastructureKeys"
        );
        Some(Problem::new(
            Reason::InvalidParameters,
            "spec.infrastructure",
            why,
        ))
    } else {
        let why = "is not supported; have each route name this Gateway";
        (spec.default_scope.as_deref() == Some("All"))
            .then(|| Problem::new(Reason::Invalid, "spec.defaultScope", why))
    }
}

impl Gateways {
    /// Only of what is accepted. Pods open no other port, so their Gateway would wait for it for ever.
    fn note_ports(&mut self) {
        for Parent { gateway, listeners } in self.parents.values() {
            let found = self
                .workloads
                .get_mut(gateway)
                .zip(self.frontends.get(gateway));
            let Some((workload, frontend)) = found else {
                continue;
            };
            for CheckedListener { listener, .. } in listeners {
                PortUse::of(listener, &frontend.validations)
                    .add_to(&mut workload.ports, listener.id.port_id());
            }
        }
    }

    /// Gives a Gateway or ListenerSet its verdict and its entry. Says whether it is accepted.
    fn record(
        &mut self,
        key: &ObjectKey,
        gateway: &ObjectKey,
        mut checked: Vec<CheckedListener>,
        refused: Option<Problem>,
        unresolved: Option<Problem>,
        output: &mut Output,
    ) -> bool {
        // A Gateway that waits for its certificate needs its address already.
        let counts = |it: &CheckedListener| {
            if key == gateway {
                it.report.refused.is_none()
            } else {
                it.report.is_usable
            }
        };
        let invalid = || {
            Problem::new(
                Reason::ListenersNotValid,
                "spec.listeners",
                "none is valid; see the status of each",
            )
        };
        let refused = refused.or_else(|| (!checked.iter().any(counts)).then(invalid));
        let problems = checked
            .iter()
            .flat_map(|it| it.report.refused.iter().chain(&it.report.unresolved))
            .cloned();
        let is_accepted = refused.is_none();
        let listeners = checked.iter().map(|it| it.report.clone()).collect();
        let verdict = Verdict {
            refused: refused.into_iter().collect(),
            unresolved: unresolved.into_iter().chain(problems).collect(),
            serving: if is_accepted {
                Serving::Current
            } else {
                Serving::Nothing
            },
            report: Some(Box::new(Report::Listeners {
                gateway: gateway.clone(),
                listeners,
            })),
            ..Verdict::default()
        };
        checked.retain(|it| is_accepted && it.report.refused.is_none());
        let listeners = Listeners {
            gateway: gateway.clone(),
            listeners: checked.iter().map(|it| it.listener.clone()).collect(),
            client_validations: self
                .frontends
                .get(key)
                .map(|it| it.validations.clone())
                .unwrap_or_default(),
        };
        output.add(
            key,
            verdict,
            is_accepted.then(|| Entry::Listeners(Arc::new(listeners))),
        );
        self.parents.insert(
            key.clone(),
            Parent {
                gateway: gateway.clone(),
                listeners: checked,
            },
        );
        is_accepted
    }
}
