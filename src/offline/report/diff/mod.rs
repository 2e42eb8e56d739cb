//! How two tables differ. Their entries say what was added and removed. What changes for requests, whichever object's
//! edit caused it, is found by trying the same requests on both.

mod compare;
mod effects;
mod requests;

pub use effects::AlertReason;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{ObjectName, Visible, describe, dropped_guards};
use crate::model::{Destination, Entry, Filters, Host, ObjectKey, Route, Table, find_filter};
use effects::Effects;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Diff {
    /// What a reviewer must not miss.
    pub alerts: Vec<Alert>,
    pub changes: Vec<Change>,
    /// Changes to the whole gateway.
    pub gateway: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Alert {
    pub reason: AlertReason,
    /// The object that serves those requests now.
    pub object: Option<ObjectName>,
    pub message: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Change {
    pub change: ChangeKind,
    pub object: ObjectName,
    /// What the object is for, such as `/v1 on api.example.com`.
    pub summary: String,
    pub details: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ChangeKind {
    Added,
    Removed,
    Changed,
}

impl Diff {
    pub fn is_empty(&self) -> bool {
        self.alerts.is_empty() && self.changes.is_empty() && self.gateway.is_empty()
    }
}

pub fn diff(old: &Table, new: &Table, visible: Visible<'_>) -> Diff {
    let edited = old.differences(new);
    let mut comparison = compare::Comparison {
        old,
        new,
        visible,
        effects: Effects::default(),
    };
    if !edited.is_empty() {
        requests::ingress(&mut comparison, &edited);
        requests::egress(&mut comparison, &edited);
        requests::streams(&mut comparison);
    }
    let mut effects = comparison.effects;
    if !edited.is_empty() {
        for gateway in old.gateways().union(&new.gateways()) {
            let [old, new] = &[old, new].map(|table| table.in_scope(Some(gateway)));
            let mut comparison = compare::Comparison {
                old,
                new,
                visible,
                effects,
            };
            requests::ingress(&mut comparison, &edited);
            effects = comparison.effects;
        }
    }
    let Effects {
        mut details,
        mut alerts,
    } = effects;
    for dropped in dropped_guards(old, new)
        .into_iter()
        .filter(|dropped| dropped.concerns(visible))
    {
        let reason = if dropped.is_change() {
            AlertReason::GuardChanged
        } else {
            AlertReason::GuardLost
        };
        let alert = (
            reason,
            Some(dropped.after.object.clone()),
            dropped.sentence(visible),
        );
        alerts
            .entry(alert)
            .or_default()
            .insert(dropped.requests(visible));
    }
    for key in edited {
        details.entry(key.clone()).or_default();
    }
    let changes = details.into_iter().filter_map(|(key, sentences)| {
        let before = old.entries().get(&key);
        let after = new.entries().get(&key);
        let (change, mut details) = match (before, after) {
            (Some(before), Some(after)) => (ChangeKind::Changed, edits(&key, before, after)),
            (None, _) => (ChangeKind::Added, Vec::new()),
            (_, None) => (ChangeKind::Removed, Vec::new()),
        };
        details.extend(sentences.into_iter().map(|(sentence, callers)| {
            if callers.iter().all(|caller| *caller == key.namespace) {
                sentence
            } else {
                format!(
                    "for callers in {}: {sentence}",
                    describe::some_of(callers.iter())
                )
            }
        }));
        Some(Change {
            change,
            object: ObjectName::of(&key, visible)?,
            summary: summary(&key, after.or(before)?),
            details,
        })
    });
    let alerts = alerts
        .into_iter()
        .map(|((reason, key, sentence), places)| Alert {
            reason,
            object: key.and_then(|key| ObjectName::of(&key, visible)),
            message: format!("{}: {sentence}", describe::some_of(places.iter())),
        });
    let before = &old.gateway;
    let after = &new.gateway;
    let gateway = [
        (
            !before.unpublished && after.unpublished,
            "the gateway answers 503 to everything",
        ),
        (
            before.unpublished && !after.unpublished,
            "the gateway serves again",
        ),
        (
            before.destinations != after.destinations,
            "the allowed destinations change",
        ),
        (
            before.acme_thumbprint != after.acme_thumbprint,
            "the ACME account changes",
        ),
    ];
    Diff {
        alerts: alerts.collect(),
        changes: changes.collect(),
        gateway: gateway
            .into_iter()
            .filter(|(holds, _)| *holds)
            .map(|(_, sentence)| sentence.into())
            .collect(),
    }
}

fn place(route: &Route) -> String {
    match &route.destination {
        Destination::Alias(alias) if route.hosts.is_empty() => format!("the egress alias {alias}"),
        _ => hosts(route),
    }
}

fn hosts(route: &Route) -> String {
    let is_any = route.hosts.iter().all(Host::is_any);
    let hosts = if is_any {
        "every host".into()
    } else {
        describe::some_of(route.hosts.iter())
    };
    route
        .gateway()
        .map_or_else(|| hosts.clone(), |gateway| format!("{hosts} of {gateway}"))
}

/// One line for each route or listener of an entry that has many.
fn parts(key: &ObjectKey, entry: &Entry) -> BTreeSet<String> {
    if let Entry::Listeners(all) = entry {
        let listeners = all.listeners.iter().map(describe::listener);
        return listeners
            .chain(describe::client_validations(&all.client_validations))
            .collect();
    }
    let routes = entry.routes().iter();
    if key.kind.is_stream() {
        return routes
            .flat_map(|route| describe::stream_places(key, route))
            .collect();
    }
    let served = routes.map(|route| format!("{} on {}", route.matcher, hosts(route)));
    served
        .chain(entry.closures().iter().map(describe::closure))
        .collect()
}

fn summary(key: &ObjectKey, entry: &Entry) -> String {
    match entry {
        Entry::Route(route) => format!("{} on {}", route.matcher, place(route)),
        Entry::Upstream(upstream) if upstream.backend.endpoints.is_empty() => {
            format!("the alias {}", upstream.alias)
        }
        Entry::Upstream(upstream) => {
            format!(
                "the alias {} for {}",
                upstream.alias,
                describe::endpoints(&upstream.backend)
            )
        }
        Entry::Script(script) => format!("a {} script", describe::phase(script.phase)),
        Entry::Policy(policy) => describe::policy(policy),
        Entry::Parent(parent) => format!("its place under {parent}"),
        Entry::Reserved(host) => format!("keeps {host} from other namespaces' wildcards"),
        Entry::Domain(domain) => format!(
            "keeps {} and the names below it from other namespaces",
            domain.name
        ),
        Entry::RouteSet(_) | Entry::Listeners(_) => describe::some_of(parts(key, entry).iter()),
    }
}

/// The effects of an edit that the entry alone shows.
fn edits(key: &ObjectKey, before: &Entry, after: &Entry) -> Vec<String> {
    let mut details = Vec::new();
    match (before, after) {
        (Entry::Route(before), Entry::Route(after))
            if before.hosts.is_empty() == after.hosts.is_empty() =>
        {
            if before.matcher != after.matcher {
                details.push(format!(
                    "matches {} (was {})",
                    after.matcher, before.matcher
                ));
            }
            for (verb, these, those) in [("is now", after, before), ("is no longer", before, after)]
            {
                let only: Vec<_> = these
                    .hosts
                    .iter()
                    .filter(|host| those.hosts.binary_search(host).is_err())
                    .collect();
                details.extend(
                    (!only.is_empty())
                        .then(|| format!("{verb} served on {}", describe::some_of(only.iter()))),
                );
            }
            if (after.hosts.is_empty() || before.gateway() != after.gateway())
                && place(before) != place(after)
            {
                details.push(format!("was on {}", place(before)));
            }
        }
        (Entry::RouteSet(_) | Entry::Listeners(_), _) => {
            let was = parts(key, before);
            let is = parts(key, after);
            details.extend(is.difference(&was).map(|part| format!("now serves {part}")));
            details.extend(
                was.difference(&is)
                    .map(|part| format!("no longer serves {part}")),
            );
        }
        (Entry::Script(before), Entry::Script(after)) if before.phase == after.phase => {
            details.push("its source changes".into())
        }
        _ if summary(key, before) != summary(key, after) => {
            details.push(format!("was {}", summary(key, before)))
        }
        (Entry::Policy(before), Entry::Policy(after)) => {
            let only_in = |these: &Filters, those: &Filters| {
                Vec::from_iter(
                    these
                        .iter()
                        .filter(|it| !those.iter().any(|other| other == *it))
                        .map(|it| <&str>::from(it.kind())),
                )
            };
            let mut fields = BTreeSet::from_iter(only_in(&before.filters, &after.filters));
            fields.extend(only_in(&after.filters, &before.filters));
            fields.extend((before.response != after.response).then_some("respond"));
            fields.extend((before.auto_rollback != after.auto_rollback).then_some("autoRollback"));
            details.extend(
                fields
                    .into_iter()
                    .map(|field| format!("changes in {field}")),
            );
        }
        (Entry::Upstream(before), Entry::Upstream(after)) => {
            let was = &before.filters;
            let is = &after.filters;
            let dialled = before.backend.connection;
            let dials = after.backend.connection;
            let fields = [
                ("enabled", before.disabled != after.disabled),
                (
                    "endpoints",
                    before.broken != after.broken
                        || before.backend.endpoints != after.backend.endpoints,
                ),
                ("protocol", before.backend.grpc != after.backend.grpc),
                (
                    "healthCheck",
                    before.backend.health_check != after.backend.health_check,
                ),
                ("timeout", dialled.timeout_ms != dials.timeout_ms),
                (
                    "idleTimeout",
                    dialled.idle_timeout_ms != dials.idle_timeout_ms,
                ),
                ("balance", dialled.balance != dials.balance),
                (
                    "auth",
                    (&before.auth, before.auth_sharing) != (&after.auth, after.auth_sharing),
                ),
                ("auth.use", before.credential_use != after.credential_use),
                (
                    "headers",
                    (was.request_headers(), was.response_headers())
                        != (is.request_headers(), is.response_headers()),
                ),
                ("cors", was.cors() != is.cors()),
                (
                    "rateLimit",
                    find_filter!(was, RateLimit) != find_filter!(is, RateLimit),
                ),
                (
                    "plugins",
                    (was.plugins(), was.plugin_sharing()) != (is.plugins(), is.plugin_sharing()),
                ),
            ];
            details.extend(
                fields
                    .into_iter()
                    .filter(|(_, differs)| *differs)
                    .map(|(field, _)| format!("changes in {field}")),
            );
        }
        _ => {}
    }
    details
}
