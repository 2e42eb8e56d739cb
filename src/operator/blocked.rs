//! Which objects the API server's refusals keep from working, or from being known to be up to date.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use crate::cluster::Failure;
use crate::cluster::bundle::Ack;
use crate::compiler::Snapshot;
use crate::model::{Kind, ObjectKey, SecretName, Table, TraefikKind};

pub struct Refusals<'a> {
    /// The operator's requests that keep failing.
    pub own: &'a [Failure],
    /// The failing request that leaves the cluster with no leader.
    pub lockout: Option<&'a Failure>,
    pub uncopied: &'a BTreeMap<SecretName, String>,
    pub agents: &'a [Ack],
}

type Blocked = HashMap<ObjectKey, Arc<str>>;

impl Refusals<'_> {
    pub fn blocked(&self, snapshot: &Snapshot, table: &Table) -> Blocked {
        let mut blocked = Blocked::new();
        // A refused watch alone leaves nothing stale, as repeated lists replace it.
        let lists = self
            .own
            .iter()
            .filter(|failure| failure.call.verb == "list" && failure.status.is_some());
        for failure in lists.chain(self.lockout) {
            if let Some(first) = first_affected(&failure.call.resource) {
                let why: Arc<str> =
                    format!("This may be out of date, as the operator {failure}").into();
                // A refusal for another project's kind affects only that project's objects.
                let is_affected = |key: &&ObjectKey| {
                    key.kind >= first && (first.is_own() || first.group() == key.kind.group())
                };
                blocked.extend(
                    snapshot
                        .objects
                        .keys()
                        .filter(is_affected)
                        .map(|key| (key.clone(), why.clone())),
                );
            }
        }
        let of_agents =
            |resource: &str| self.agents.iter().find_map(|ack| ack.api_refusal(resource));
        if let Some(why) = of_agents("tokenreviews").map(Arc::<str>::from) {
            let egress = table
                .routes()
                .filter(|(key, route)| key.kind.is_own() && route.hosts.is_empty());
            blocked.extend(egress.map(|(key, _)| (key.clone(), why.clone())));
        }
        // A ConfigMap tells agents that a Secret has changed.
        let stale_copies = of_agents("secrets").or_else(|| of_agents("configmaps"));
        if stale_copies.is_some()
            || !self.uncopied.is_empty()
            || !snapshot.unreadable_secrets.is_empty()
        {
            let users = table.secret_uses().filter_map(|(key, name, _)| {
                let unread = snapshot
                    .unreadable_secrets
                    .get(&name)
                    .map(|why| ("read", why));
                let failed = unread.or_else(|| {
                    self.uncopied
                        .get(&name)
                        .map(|why| ("copied to the gateways", why))
                });
                let why = failed
                    .map(|(what, why)| format!("A Secret that it needs cannot be {what}: {why}"));
                Some((key, Arc::from(why.or_else(|| stale_copies.clone())?)))
            });
            let users: HashMap<_, Arc<str>> = users.collect();
            let dependents = table.dependents(&users.keys().copied().collect::<BTreeSet<_>>());
            for (key, on) in dependents {
                // The API server's message names the Secret.
                let why = match users.get(&on) {
                    Some(why) if on.namespace == key.namespace => why.clone(),
                    _ => {
                        "A Secret of an object that it inherits from has not reached the gateways."
                            .into()
                    }
                };
                blocked.insert(key.clone(), why);
            }
            blocked.extend(users.into_iter().map(|(key, why)| (key.clone(), why)));
        }
        blocked
    }
}

/// Kinds are in such an order that each depends only on those before it, but for the routes, which compete.
fn first_affected(resource: &str) -> Option<Kind> {
    match resource {
        "leases" => Some(Kind::Tenant),
        "services" => Some(Kind::Upstream),
        "namespaces" => Some(Kind::HTTPRoute),
        _ if TraefikKind::watched().any(|kind| kind.plural() == resource) => Some(Kind::Ingress),
        _ => Kind::ALL
            .into_iter()
            .find(|kind| kind.plural() == resource)
            .map(|kind| {
                if kind.is_own() {
                    kind.min(Kind::Route)
                } else {
                    kind
                }
            }),
    }
}
