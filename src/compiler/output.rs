//! What the stages of one pass write.

use std::{collections::BTreeMap, sync::Arc};

use super::{Accepted, Object, Verdict};
use crate::model::{Cost, Entry, Host, ObjectKey, Precision, Route};

#[derive(Default)]
pub(super) struct Output {
    pub entries: Vec<(ObjectKey, Entry)>,
    pub verdicts: Vec<(ObjectKey, Verdict)>,
    pub memory: Vec<(ObjectKey, Accepted)>,
    pub guarded: Guarded,
}

/// What became of one object.
pub(super) struct Outcome<'a> {
    pub object: &'a Arc<Object>,
    pub verdict: Verdict,
    /// The accepted spec that is in force: the object's own, or an earlier one.
    pub in_force: Option<&'a Arc<Object>>,
    /// Of that spec.
    pub cost: Cost,
    pub entry: Option<Entry>,
    /// The hosts on which it has only some of what it claims, and so holds nothing for the next pass.
    pub contested: Vec<Host>,
}

impl Output {
    /// For an object that claims nothing.
    pub fn add(&mut self, key: &ObjectKey, verdict: Verdict, entry: Option<Entry>) {
        self.entries.extend(entry.map(|entry| (key.clone(), entry)));
        self.verdicts.push((key.clone(), verdict));
    }

    /// For an object that claims nothing, and whose spec is in force.
    pub fn remember(&mut self, object: &Arc<Object>, cost: Cost) {
        let accepted = Accepted {
            cost: Some(cost),
            ..Accepted::of(object.clone())
        };
        self.memory.push((object.key.clone(), accepted));
    }

    pub fn record(&mut self, outcome: Outcome<'_>) {
        let mut hosts = outcome.entry.as_ref().map(Entry::hosts).unwrap_or_default();
        hosts.retain(|host| !outcome.contested.contains(host));
        self.record_on(hosts, outcome);
    }

    pub fn record_on(&mut self, hosts: Vec<Host>, outcome: Outcome<'_>) {
        let key = &outcome.object.key;
        if let Some(object) = outcome.in_force {
            self.memory.push((
                key.clone(),
                Accepted {
                    object: object.clone(),
                    hosts,
                    cost: Some(outcome.cost),
                },
            ));
        }
        self.entries
            .extend(outcome.entry.map(|entry| (key.clone(), entry)));
        self.verdicts.push((key.clone(), outcome.verdict));
    }
}

/// The guarded routes that an Ingress or a route of Gateway API asks for. Those that are not served get closed.
pub(super) type Guarded = BTreeMap<ObjectKey, Vec<GuardedRoute>>;

#[derive(Clone)]
pub(super) struct GuardedRoute {
    pub route: Arc<Route>,
    pub precision: Precision,
}
