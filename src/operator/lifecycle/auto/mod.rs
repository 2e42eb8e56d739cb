//! `autoRollback`: watches the requests of each target after an edit, and undoes one that breaks it.
//!
//! Every replica keeps the counts, so that a new leader knows what was usual. Only the leader acts.

mod act;
mod edits;
mod judge;
mod rollouts;
mod target;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
    time::Instant,
};

use chrono::Utc;

use super::Lifecycle;
use crate::cluster::discovery;
use crate::cluster::traffic::Window;
use crate::model::{AutoRollback, Name, ObjectKey, Table};
use crate::operator::view::View;
use edits::{ServedEdit, ServedSpecs};
use judge::{Limits, Sample};
use rollouts::Rollouts;
use target::{Edits, Observation, Target};

const MAX_VIEW_LAG_SECONDS: f64 = 15.0;

/// What the gateway pods have counted since the round before.
pub struct Round {
    pub windows: Vec<Window>,
    /// The Gateways that have a pod whose counts are missing. `None` is the chart's own pods.
    pub uncounted: HashSet<Option<ObjectKey>>,
}

pub struct Watchdog {
    lifecycle: Arc<Lifecycle>,
    rollouts: Rollouts,
    specs: ServedSpecs,
    targets: BTreeMap<ObjectKey, Target>,
    last: LastRound,
}

struct LastRound {
    time: Instant,
    served: Arc<Table>,
    revision: i64,
    /// Of the tables that were published or served.
    checksums: HashSet<String>,
}

impl Watchdog {
    pub fn new(lifecycle: Arc<Lifecycle>, directory: discovery::Shared) -> Self {
        Self {
            lifecycle,
            rollouts: Rollouts::new(directory),
            specs: ServedSpecs::default(),
            targets: BTreeMap::new(),
            last: LastRound {
                time: Instant::now(),
                served: Arc::default(),
                revision: 0,
                checksums: HashSet::new(),
            },
        }
    }

    /// Must be called within the runtime.
    pub fn take(&mut self, round: &Round) {
        let Ok(view) = self.lifecycle.view() else {
            return;
        };
        let served = view.served();
        self.follow_targets(&view);
        let namespaces: BTreeSet<&Name> = self.targets.keys().map(|key| &key.namespace).collect();
        let edits = self.specs.follow(&view, &namespaces);
        let rolling_out = self.rollouts.follow(served, self.targets.keys());

        let seconds = self.last.time.elapsed().as_secs_f64();
        let mut samples = samples(round, &self.targets);
        let serving: HashSet<&str> = view
            .agents
            .iter()
            .filter_map(|ack| ack.serving.as_deref())
            .collect();
        let mut being_undone = HashSet::new();
        for (key, target) in &mut self.targets {
            let mut gateways = served
                .entries()
                .get(key)
                .into_iter()
                .flat_map(|entry| entry.gateways());
            let observation = Observation {
                sample: Sample {
                    seconds,
                    ..samples.remove(key).unwrap_or_default()
                },
                lacks_counts: gateways.any(|gateway| round.uncounted.contains(&gateway.cloned())),
                has_rollout: rolling_out.contains(key),
                edits: edits
                    .get(&key.namespace)
                    .and_then(|edits| self.last.bearing_on(key, edits, &view)),
                serving: &serving,
            };
            let _span = tracing::debug_span!("auto_rollback", %key).entered();
            let Some(breakage) = target.observe(observation) else {
                continue;
            };
            // One Upstream's edit may break thousands of targets.
            let edited = Vec::from_iter(breakage.edits.iter().map(|edit| edit.object.clone()));
            if view.leading && being_undone.insert(edited) {
                tokio::spawn(
                    self.lifecycle
                        .clone()
                        .roll_back_automatically(key.clone(), breakage),
                );
            }
        }

        let published = view
            .published
            .iter()
            .map(|published| published.checksum.clone());
        self.last = LastRound {
            time: Instant::now(),
            served: served.clone(),
            revision: self.lifecycle.state().live,
            checksums: serving
                .into_iter()
                .map(String::from)
                .chain(published)
                .collect(),
        };
    }

    fn follow_targets(&mut self, view: &View) {
        let served = view.served();
        if Arc::ptr_eq(served, &self.last.served) {
            return;
        }
        let mut known = std::mem::take(&mut self.targets);
        for (key, settings) in served.auto_rollback_targets() {
            let mut target = known
                .remove(key)
                .unwrap_or_else(|| Target::new(limits(settings)));
            target.limits = limits(settings);
            self.targets.insert(key.clone(), target);
        }
        // An edit may leave an object with no route, and so with no policy.
        let has_routes = |key: &ObjectKey| {
            served
                .entries()
                .get(key)
                .is_some_and(|entry| !entry.routes().is_empty())
        };
        self.targets.extend(
            known
                .into_iter()
                .filter(|(key, _)| !has_routes(key) && view.in_cluster(key).is_some()),
        );
    }
}

impl LastRound {
    /// Those of its namespace's `edits` that have changed what becomes of the target's requests.
    fn bearing_on(&self, target: &ObjectKey, edits: &[ServedEdit], view: &View) -> Option<Edits> {
        let tables = [&self.served, view.served()];
        let dependencies =
            BTreeSet::from_iter(tables.iter().flat_map(|table| table.dependencies(target)));
        let has_changed =
            |key: &ObjectKey| tables[0].entries().get(key) != tables[1].entries().get(key);
        let has_entry =
            |key: &ObjectKey| tables.iter().any(|table| table.entries().contains_key(key));
        let bears_on_it = |edit: &&ServedEdit| {
            if has_entry(&edit.object) {
                has_changed(&edit.object)
                    && (edit.object == *target || dependencies.contains(&edit.object))
            } else {
                // Such as a canary Ingress, which only changes the entries of others.
                has_changed(target)
            }
        };
        let edits = Vec::from_iter(edits.iter().filter(bears_on_it).cloned());
        (!edits.is_empty()).then(|| Edits {
            seconds_ago: seconds_since(&edits),
            edits,
            revision_before: self.revision,
            checksums_before: self.checksums.clone(),
        })
    }
}

/// Gateway pods may serve an edit before a busy operator's view shows it.
fn seconds_since(edits: &[ServedEdit]) -> f64 {
    let ages = edits
        .iter()
        .filter_map(|edit| Some((Utc::now() - edit.time?).as_seconds_f64()));
    // An older one has waited in the draft.
    ages.filter(|age| *age <= MAX_VIEW_LAG_SECONDS)
        .fold(0.0, f64::max)
}

fn limits(settings: AutoRollback) -> Limits {
    Limits {
        window_seconds: settings.window().as_secs_f64(),
        min_requests: settings.min_requests.into(),
        max_error_rate: f64::from(settings.max_errors_per_million) / 1e6,
    }
}

fn samples<'a>(
    round: &'a Round,
    targets: &BTreeMap<ObjectKey, Target>,
) -> HashMap<&'a ObjectKey, Sample> {
    let mut samples: HashMap<_, Sample> = HashMap::new();
    for (series, counts) in round.windows.iter().flat_map(|window| window.counts.iter()) {
        let key = series.object.as_ref().or(series.former_object.as_ref());
        let Some(key) = key.filter(|key| targets.contains_key(key)) else {
            continue;
        };
        let requests = counts.requests.saturating_sub(counts.protective_errors);
        let errors = match series.object {
            Some(_) => counts
                .server_errors
                .saturating_sub(counts.protective_errors),
            None => requests,
        };
        let sample = samples.entry(key).or_default();
        sample.requests += u64::from(requests);
        sample.errors += u64::from(errors.min(requests));
    }
    samples
}
