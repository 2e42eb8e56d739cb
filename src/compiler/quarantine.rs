//! The compiler's entry points, and its last defence against a panic.
//!
//! Work on one object catches its own panics. If one comes from a step on several, such as settling
//! claims, the namespace at fault is found by bisection. Its objects then count as failed until one
//! of them changes, and all others are compiled as ever.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::changes::Baseline;
use super::compiled::{Quarantine, Severity};
use super::passes::{changed_namespaces, until_settled};
use super::{Compiled, Memory, Settings, Snapshot, panics};
use crate::model::{Kind, Name, ObjectKey, differing};

/// The panic's own message is left to the log, as it may quote another namespace's objects.
const CAUSE: &str = "with the other objects of its namespace; the log has the details";

/// An earlier result and what it was compiled from, with the same settings.
#[derive(Clone, Copy)]
pub struct Previous<'a> {
    pub compiled: &'a Compiled,
    pub snapshot: &'a Snapshot,
    /// The memory that it was given, or else the one that it gave.
    pub memory: &'a Memory,
}

pub fn compile(snapshot: &Snapshot, memory: &Memory, settings: &Settings) -> Compiled {
    let job = Job {
        snapshot,
        memory,
        settings,
    };
    let compiled = panics::catch(|| until_settled(snapshot, memory, settings, None));
    compiled.unwrap_or_else(|_| job.isolate(BTreeMap::new(), &BTreeSet::new()))
}

/// Gives what `compile` does, but compiles only the namespaces for which something has changed.
pub fn recompile(
    snapshot: &Snapshot,
    memory: &Memory,
    settings: &Settings,
    previous: Previous<'_>,
) -> Compiled {
    let job = Job {
        snapshot,
        memory,
        settings,
    };
    let edited = || -> BTreeSet<Name> {
        let keys = differing(&snapshot.objects, &previous.snapshot.objects, Arc::ptr_eq);
        keys.map(|key| key.namespace.clone()).collect()
    };
    let outdated = changed_namespaces(memory, previous.memory, |_| true);
    let mut baseline = Baseline {
        compiled: previous.compiled,
        snapshot: previous.snapshot,
        outdated: &outdated,
    };
    let mut namespaces = BTreeMap::new();
    if let Some(quarantine) = &previous.compiled.quarantine {
        let edited = edited();
        namespaces.clone_from(&quarantine.namespaces);
        namespaces.retain(|namespace, _| !edited.contains(namespace));
        baseline.snapshot = &quarantine.snapshot;
    }
    let compiled = job.attempt(&namespaces, Some(baseline));
    compiled.unwrap_or_else(|| job.isolate(namespaces, &edited()))
}

type Quarantined = BTreeMap<Name, Severity>;

struct Job<'a> {
    snapshot: &'a Snapshot,
    memory: &'a Memory,
    settings: &'a Settings,
}

impl Job<'_> {
    /// `None` if it panics.
    fn attempt(
        &self,
        namespaces: &Quarantined,
        baseline: Option<Baseline<'_>>,
    ) -> Option<Compiled> {
        panics::catch(|| self.run(namespaces, baseline)).ok()
    }

    fn run(&self, namespaces: &Quarantined, baseline: Option<Baseline<'_>>) -> Compiled {
        if namespaces.is_empty() {
            return until_settled(self.snapshot, self.memory, self.settings, baseline);
        }
        let has_failed = |key: &ObjectKey| match namespaces.get(&key.namespace) {
            Some(Severity::LastAccepted) => key.kind >= Kind::Upstream,
            Some(Severity::Closed) => key.kind.is_namespaced(),
            None => false,
        };
        let mut snapshot = self.snapshot.clone();
        for (key, object) in snapshot
            .objects
            .iter_mut()
            .filter(|(key, _)| has_failed(key))
        {
            let earlier = baseline.and_then(|baseline| baseline.snapshot.objects.get(key));
            let same = earlier.filter(|earlier| earlier.has_failed && earlier.spec == object.spec);
            *object = same
                .cloned()
                .unwrap_or_else(|| Arc::new(object.failed(CAUSE)));
        }
        let is_closed = |key: &ObjectKey| {
            key.kind.is_namespaced() && namespaces.get(&key.namespace) == Some(&Severity::Closed)
        };
        let mut memory = Cow::Borrowed(self.memory);
        if self.memory.keys().any(is_closed) {
            memory.to_mut().retain(|key, _| !is_closed(key));
        }
        let mut compiled = until_settled(&snapshot, &memory, self.settings, baseline);
        compiled.quarantine = Some(Quarantine {
            namespaces: namespaces.clone(),
            snapshot,
        });
        compiled
    }

    /// Puts namespaces in quarantine until the rest compiles. Where it takes two to cause the panic,
    /// one of `suspects` gets the blame.
    fn isolate(&self, mut namespaces: Quarantined, suspects: &BTreeSet<Name>) -> Compiled {
        let mut order = Vec::from_iter(self.snapshot.namespaces_in_use());
        order.sort_by_key(|namespace| suspects.contains(namespace));
        loop {
            if let Some(compiled) = self.attempt(&namespaces, None) {
                return compiled;
            }
            let culprit = self.first_to_fail(&order, &namespaces);
            match culprit.map(|culprit| (culprit, namespaces.get(culprit))) {
                Some((culprit, None)) => namespaces.insert(culprit.clone(), Severity::LastAccepted),
                Some((culprit, Some(Severity::LastAccepted))) => {
                    namespaces.insert(culprit.clone(), Severity::Closed)
                }
                // No namespace's objects are the cause, so the panic is the caller's.
                _ => return self.run(&namespaces, None),
            };
        }
    }

    /// The first of `order` that does not compile together with those before it.
    fn first_to_fail<'n>(&self, order: &'n [Name], namespaces: &Quarantined) -> Option<&'n Name> {
        let compiles_up_to = |last: &usize| {
            let left_out: BTreeSet<_> = order[last + 1..].iter().collect();
            let mut snapshot = self.snapshot.clone();
            snapshot
                .objects
                .retain(|key, _| !key.kind.is_namespaced() || !left_out.contains(&key.namespace));
            Job {
                snapshot: &snapshot,
                ..*self
            }
            .attempt(namespaces, None)
            .is_some()
        };
        order.get(Vec::from_iter(0..order.len()).partition_point(compiles_up_to))
    }
}
