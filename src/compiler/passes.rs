//! Runs passes until every namespace's result holds and all claims are settled.

use std::collections::BTreeSet;

use super::changes::Baseline;
use super::pass::{self, Pass};
use super::{Accepted, Compiled, Memory, Problem, Reason, Settings, Snapshot};
use crate::model::{Kind, MAX_DEPTH, Name, ObjectKey};

/// A claim that is released in one pass can be taken only in the next. This many are run at most.
const MAX_PASSES: usize = 6;
/// A change reaches one more level of the tenant tree with each pass that follows it up.
const MAX_FOLLOW_UPS: usize = 2 * MAX_DEPTH;

pub(super) fn until_settled(
    snapshot: &Snapshot,
    memory: &Memory,
    settings: &Settings,
    baseline: Option<Baseline<'_>>,
) -> Compiled {
    let passes = Passes { snapshot, settings };
    let Pass {
        mut compiled,
        learned,
        ..
    } = passes.followed_up(memory, baseline);
    if !learned.is_empty() {
        let mut memory = memory.clone();
        for (key, cost) in &learned {
            memory
                .entry(key.clone())
                .and_modify(|accepted| accepted.cost = Some(*cost));
        }
        let overdrawn = learned.into_iter().map(|(key, _)| key.namespace).collect();
        compiled = passes.again(&memory, &compiled, &overdrawn);
    }
    let mut unsettled = may_unblock(&compiled, memory);
    for _ in 1..MAX_PASSES {
        let Some(namespaces) = unsettled else { break };
        let next = passes.again(&compiled.memory, &compiled, &namespaces);
        unsettled = may_unblock(&next, &compiled.memory);
        compiled = next;
    }
    compiled
}

struct Passes<'a> {
    snapshot: &'a Snapshot,
    settings: &'a Settings,
}

impl Passes<'_> {
    /// One pass, and more for the namespaces that depend on what it has changed.
    fn followed_up(&self, memory: &Memory, baseline: Option<Baseline<'_>>) -> Pass {
        let mut last = pass::run(self.snapshot, memory, self.settings, baseline);
        for round in 0.. {
            if last.outdated.is_empty() {
                break;
            }
            let baseline = Baseline {
                compiled: &last.compiled,
                snapshot: self.snapshot,
                outdated: &last.outdated,
            };
            // A pass with no baseline leaves nothing outdated.
            let baseline = (round < MAX_FOLLOW_UPS).then_some(baseline);
            let mut next = pass::run(self.snapshot, memory, self.settings, baseline);
            add_work(&mut next.compiled, &last.compiled);
            next.learned.append(&mut last.learned);
            last = next;
        }
        last
    }

    fn again(&self, memory: &Memory, compiled: &Compiled, outdated: &BTreeSet<Name>) -> Compiled {
        let baseline = Baseline {
            compiled,
            snapshot: self.snapshot,
            outdated,
        };
        let mut next = self.followed_up(memory, Some(baseline)).compiled;
        add_work(&mut next, compiled);
        next
    }
}

fn add_work(compiled: &mut Compiled, earlier: &Compiled) {
    compiled
        .work
        .compiled
        .extend(earlier.work.compiled.iter().cloned());
    compiled
        .work
        .translated
        .extend(earlier.work.translated.iter().cloned());
}

/// The namespaces to compile again, if an object has lost a claim and what is held has changed
/// since `before`.
fn may_unblock(compiled: &Compiled, before: &Memory) -> Option<BTreeSet<Name>> {
    let was_compiled = |key: &ObjectKey| {
        key.kind < Kind::Upstream || compiled.work.compiled.contains(&key.namespace)
    };
    let is_conflict = |problem: &Problem| {
        matches!(
            problem.reason,
            Reason::Conflict | Reason::HostOwned | Reason::QuotaExceeded
        )
    };
    let blocked = compiled
        .verdicts
        .iter()
        .filter(|(key, verdict)| verdict.refused.iter().any(is_conflict) && was_compiled(key));
    let mut namespaces: BTreeSet<_> = blocked.map(|(key, _)| key.namespace.clone()).collect();
    // A certificate that keeps a route from a host is remembered with its own route's spec.
    let mut certificates = compiled
        .all_lookups()
        .flat_map(|lookups| &lookups.certificates);
    if namespaces.is_empty() && certificates.all(|asked| asked.objection.is_none()) {
        return None;
    }
    let changed = changed_namespaces(&compiled.memory, before, was_compiled);
    if changed.is_empty() {
        return None;
    }
    // One that was kept has at most a Domain or Gateway blocked, which every pass compiles.
    namespaces.retain(|namespace| compiled.work.compiled.contains(namespace));
    namespaces.extend(changed);
    Some(namespaces)
}

/// The namespaces of which the two remember something else, among the keys that count.
pub(super) fn changed_namespaces(
    now: &Memory,
    before: &Memory,
    counts: impl Fn(&ObjectKey) -> bool,
) -> BTreeSet<Name> {
    if std::ptr::eq(now, before) {
        return BTreeSet::new();
    }
    let differs = |key: &ObjectKey, accepted: &Accepted| {
        !before
            .get(key)
            .is_some_and(|earlier| earlier.is_same(accepted))
    };
    let changed = now
        .iter()
        .filter(|(key, accepted)| counts(key) && differs(key, accepted));
    let gone = before
        .keys()
        .filter(|key| counts(key) && !now.contains_key(key));
    changed
        .map(|(key, _)| key)
        .chain(gone)
        .map(|key| key.namespace.clone())
        .collect()
}
