//! Who holds which name, host and path.

use std::{collections::HashMap, sync::Arc};

use crate::compiler::{Problem, Reason};
use crate::model::{ClientCa, Host, Kind, Matcher, Name, ObjectKey, PathPrefix};

/// A space in which two objects cannot have the same match. Those with two names start with a namespace.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    /// On a Gateway, or on the chart's own pods.
    Host(Option<ObjectKey>, Host),
    Egress(Name, Name),
    Environment(Name, Name),
    Alias(Name, Name),
    Domain(Name, Host),
}

#[derive(Clone, Debug)]
pub struct Claim {
    pub scope: Scope,
    pub matcher: Matcher,
    /// The Domain under which other namespaces may have paths on the same host.
    pub shared_under: Option<ObjectKey>,
    /// It holds its path against other namespaces only: it is retained, or an edit changes its conditions.
    pub yields_at_home: bool,
    /// A host has at most one client CA.
    pub client_ca: Option<Arc<ClientCa>>,
    pub is_guarded: bool,
}

/// An object that has a slot.
struct Holder<'a> {
    key: &'a ObjectKey,
    matcher: Matcher,
    is_guarded: bool,
}

/// Two claims on one slot conflict if they share a method and, within one namespace, have the same conditions.
pub(super) type Slot = (Scope, PathPrefix, bool, i32);

impl Claim {
    /// A claim to all of a scope.
    pub fn whole(scope: Scope) -> Self {
        Self {
            scope,
            matcher: Matcher::default(),
            shared_under: None,
            yields_at_home: false,
            client_ca: None,
            is_guarded: false,
        }
    }

    pub fn host(&self) -> Option<&Host> {
        match &self.scope {
            Scope::Host(_, host) => Some(host),
            _ => None,
        }
    }

    /// What this claim and `other` both cover.
    pub fn shared_with(&self, other: &Self) -> Option<Self> {
        if self.slot() != other.slot() || !self.matcher.shares_a_method_with(&other.matcher) {
            return None;
        }
        let mut both = if self.matcher.methods.is_empty() {
            other.clone()
        } else {
            self.clone()
        };
        both.matcher
            .methods
            .retain(|method| other.matcher.allows(method));
        both.yields_at_home = self.matcher.conditions != other.matcher.conditions;
        if self.client_ca != other.client_ca {
            both.client_ca = None;
        }
        Some(both)
    }

    pub(super) fn slot(&self) -> Slot {
        let path = &self.matcher.path;
        (
            self.scope.clone(),
            path.prefix.clone(),
            path.trailing_slash,
            self.matcher.priority,
        )
    }

    fn shared_slot(&self) -> Option<Slot> {
        let (scope, prefix, trailing_slash, _) = self.shared_under.as_ref().map(|_| self.slot())?;
        Some((scope, prefix, trailing_slash, 0))
    }
}

#[derive(Default)]
pub struct ClaimRegistry<'a> {
    slots: HashMap<Slot, Vec<Holder<'a>>>,
    /// The first namespace on each host, and the Domain under which it shares it.
    owners: HashMap<Scope, (&'a Name, Option<ObjectKey>)>,
    /// The paths of shared hosts, with each namespace and set of methods once. Priority counts only within a namespace.
    shared: HashMap<Slot, Vec<Holder<'a>>>,
    client_cas: HashMap<Scope, (&'a ObjectKey, Arc<ClientCa>)>,
}

impl<'a> ClaimRegistry<'a> {
    pub fn with_capacity(claims: usize) -> Self {
        Self {
            slots: HashMap::with_capacity(claims),
            ..Self::default()
        }
    }

    /// Why `key` cannot have `claim`.
    pub fn objection(&self, key: &ObjectKey, claim: &Claim) -> Option<Problem> {
        if let Some(host) = claim.host()
            && let Some((owner, shared_under)) = self.owners.get(&claim.scope)
            && **owner != key.namespace
            && (shared_under.is_none() || *shared_under != claim.shared_under)
        {
            let message = format!(
                "{:?} belongs to another namespace; use another host, or set shareHosts on its Domain",
                host.as_str()
            );
            return Some(Problem::new(
                Reason::HostOwned,
                host_field(key.kind),
                message,
            ));
        }
        if !claim.yields_at_home
            && let Some(host) = claim.host()
            && let Some(wanted) = &claim.client_ca
            && let Some((holder, _)) = self
                .client_cas
                .get(&claim.scope)
                .filter(|(_, held)| held != wanted)
        {
            let message = format!(
                "{host} has another from {}; a host has one, so make them the same",
                name_for(key, holder)
            );
            return Some(Problem::new(Reason::Conflict, "spec.tls.clientCA", message));
        }
        let is_rival = |holder: &&Holder<'_>| {
            let is_same = holder.key != key
                && !claim.yields_at_home
                && holder.matcher.conditions == claim.matcher.conditions;
            (is_same && !guard_decides(holder, key, claim)) || holder.key.namespace != key.namespace
        };
        let rivals = self
            .slots
            .get(&claim.slot())
            .into_iter()
            .flatten()
            .filter(is_rival);
        let sharers = claim
            .shared_slot()
            .and_then(|slot| self.shared.get(&slot))
            .into_iter()
            .flatten();
        let mut holders =
            rivals.chain(sharers.filter(|holder| holder.key.namespace != key.namespace));
        let winner = holders.find(|holder| holder.matcher.shares_a_method_with(&claim.matcher))?;
        Some(conflict(key, claim, winner.key))
    }

    pub fn take(&mut self, key: &'a ObjectKey, claim: &Claim) {
        self.own_host(key, claim);
        let holder = || Holder {
            key,
            matcher: claim.matcher.clone(),
            is_guarded: claim.is_guarded,
        };
        if !claim.yields_at_home {
            if let Some(authority) = claim.client_ca.clone() {
                self.client_cas
                    .entry(claim.scope.clone())
                    .or_insert((key, authority));
            }
            self.slots
                .entry(claim.slot())
                .or_insert_with(|| Vec::with_capacity(1))
                .push(holder());
        }
        if let Some(sharers) = claim
            .shared_slot()
            .map(|slot| self.shared.entry(slot).or_default())
            && !sharers.iter().any(|known| {
                known.key.namespace == key.namespace
                    && known.matcher.methods == claim.matcher.methods
            })
        {
            sharers.push(holder());
        }
    }

    /// Takes `claim` if nothing stands against it.
    pub fn try_take(&mut self, key: &'a ObjectKey, claim: &Claim) -> bool {
        let free = self.objection(key, claim).is_none();
        if free {
            self.take(key, claim);
        }
        free
    }

    /// Keeps the claim's host for `key`'s namespace, without taking its path.
    pub fn own_host(&mut self, key: &'a ObjectKey, claim: &Claim) {
        if claim.host().is_some() && !self.owners.contains_key(&claim.scope) {
            self.owners.insert(
                claim.scope.clone(),
                (&key.namespace, claim.shared_under.clone()),
            );
        }
    }
}

/// Between an Ingress and our own kinds, a guarded route comes before an open one on the same path.
fn guard_decides(holder: &Holder<'_>, key: &ObjectKey, claim: &Claim) -> bool {
    let has_backend = [holder.key.kind, key.kind].contains(&Kind::EnvironmentBackend);
    holder.key.precedence() != key.precedence()
        && holder.is_guarded != claim.is_guarded
        && !has_backend
}

/// The field that gives an object its hosts.
pub fn host_field(kind: Kind) -> &'static str {
    match kind {
        Kind::Route => "spec.hosts",
        Kind::Ingress => "spec.rules",
        Kind::EnvironmentBackend => "spec.environment",
        _ => "spec.domain",
    }
}

/// Names `other` in a message for `reader`, which must not learn the names of another namespace's objects.
fn name_for(reader: &ObjectKey, other: &ObjectKey) -> String {
    if other.namespace == reader.namespace {
        format!("{} {:?}", other.kind, other.name)
    } else {
        "an object in another namespace".into()
    }
}

fn conflict(loser: &ObjectKey, claim: &Claim, winner: &ObjectKey) -> Problem {
    let is_own = winner.namespace == loser.namespace;
    let winner = name_for(loser, winner);
    let (path_field, fix) = match loser.kind {
        Kind::Route if is_own => ("spec.match", "change the path, the methods or the priority"),
        Kind::Route => ("spec.match", "change the path or the methods"),
        Kind::Ingress => ("spec.rules", "change the path or the host"),
        Kind::EnvironmentBackend => ("spec.pathPrefix", "change the path"),
        _ => ("spec.basePath", "change the path or the host"),
    };
    let path = &claim.matcher.path;
    let (field, what, fix) = match &claim.scope {
        Scope::Host(_, host) => (path_field, format!("{path} on {host}"), fix),
        Scope::Egress(_, alias) => (path_field, format!("{path} of the alias {alias}"), fix),
        Scope::Environment(_, environment) => (
            path_field,
            format!("{path}/* in the environment {environment}"),
            fix,
        ),
        Scope::Alias(_, alias) => ("spec.alias", format!("{alias:?}"), "choose another alias"),
        Scope::Domain(_, domain) => (
            "spec.domain",
            format!("{:?}", domain.as_str()),
            "delete one of the two",
        ),
    };
    Problem::new(
        Reason::Conflict,
        field,
        format!("{what} is taken by {winner}; {fix}"),
    )
}
