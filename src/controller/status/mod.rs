//! Writes conditions and Events. It runs beside the reconcile loop, so publishing never waits for it.

mod conditions;
mod progress;

use std::{collections::HashMap, sync::Arc, time::Duration};

use chrono::{SecondsFormat, Utc};
use futures::{StreamExt, stream};
use k8s_openapi::api::core::v1::ObjectReference;
use kube::api::{Patch, PatchParams};
use kube::runtime::events::{Event, EventType, Recorder};
use kube::{Api, Client};
use prometheus_client::metrics::counter::Counter;
use serde_json::json;
use tokio::time::Instant;

use super::cache::{Raw, resource};
use super::leader::Leadership;
use super::{Observed, View, Views};
use crate::api::{ConditionStatus, ConditionType, Status};
use crate::cluster::{bounded, sleep_until, status_of};
use crate::compile::Verdict;
use crate::model::{Kind, ObjectKey};
use conditions::{Delivery, Fact, clipped, facts};
use progress::Progress;

/// A change usually reaches the proxies within this time, and then costs one status write instead of two.
const PATIENCE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(2);
const CONCURRENT_WRITES: usize = 8;
/// What is to be written is worked out again after this many, so that a new change does not queue behind thousands.
const BATCH: usize = 256;

type Facts = Arc<[Fact; 6]>;

pub struct StatusWriter {
    client: Client,
    recorder: Recorder,
    leadership: Leadership,
    writes: Counter,
    progress: Progress,
    /// Objects just written: the version that the write was meant for, and when to try again if it is still seen.
    written: HashMap<ObjectKey, (Box<str>, Instant)>,
}

impl StatusWriter {
    pub fn new(client: Client, leadership: Leadership, writes: Counter) -> Self {
        let recorder = Recorder::new(client.clone(), "pointsman".into());
        Self { client, recorder, leadership, writes, progress: Progress::default(), written: HashMap::new() }
    }

    pub async fn run(mut self, mut views: Views) {
        loop {
            let view = views.borrow_and_update().clone().filter(|view| view.leading && self.leadership.is_leading());
            let (batch, due) = match view {
                Some(view) => self.plan(&view),
                None => {
                    self.progress = Progress::default();
                    (Vec::new(), None)
                }
            };
            if batch.is_empty() {
                tokio::select! {
                    Ok(()) = views.changed() => {}
                    () = sleep_until(due) => {}
                }
                continue;
            }
            let writes = batch.iter().map(|(observed, facts)| self.write(observed, facts)).collect::<Vec<_>>();
            stream::iter(writes).buffer_unordered(CONCURRENT_WRITES).count().await;
            let retry = Instant::now() + RETRY;
            self.written.extend(
                batch
                    .iter()
                    .map(|(observed, _)| (observed.object.key.clone(), (observed.resource_version.clone(), retry))),
            );
        }
    }

    /// The next statuses to write, and when one that waits is due.
    fn plan(&mut self, view: &View) -> (Vec<(Arc<Observed>, Facts)>, Option<Instant>) {
        let now = Instant::now();
        self.written.retain(|key, (version, retry)| {
            *retry > now && view.observed.get(key).is_some_and(|seen| seen.resource_version == *version)
        });
        let mut deadlines: Vec<Instant> = self.written.values().map(|(_, retry)| *retry).collect();
        let witnesses = self.progress.witnesses(view);
        // Most objects have the same conditions.
        let mut shared: HashMap<(&Verdict, Delivery, bool), Facts> = HashMap::new();
        let mut turns: HashMap<&str, usize> = HashMap::new();
        let mut wanted = Vec::new();
        for ((key, observed), verdict) in view.observed.iter().zip(view.compiled.verdicts.values()) {
            if self.progress.is_at_rest(view, &witnesses, (key, observed), verdict) {
                continue;
            }
            let in_use = observed.detail.as_ref().is_some_and(|detail| super::plugins::is_held_back(&detail.metadata));
            let mut facts_for = |delivery: Delivery| {
                shared
                    .entry((verdict, delivery.clone(), in_use))
                    .or_insert_with(|| Arc::new(facts(verdict, &delivery, in_use)))
                    .clone()
            };
            let (delivery, track) = self
                .progress
                .delivery(view, &witnesses, observed, verdict, || is_written(&facts_for(Delivery::Served), observed));
            // Losing the last agent waits too: it is often only being replaced.
            let lost_agents = delivery == Delivery::Unwitnessed && is_written(&facts_for(Delivery::Served), observed);
            let on_its_way = lost_agents || matches!(delivery, Delivery::Unpublished | Delivery::Loading);
            track.waiting_since = on_its_way.then(|| track.waiting_since.unwrap_or(now));
            let (waiting_since, is_served) = (track.waiting_since, delivery == Delivery::Served);
            let facts = facts_for(delivery);
            if is_written(&facts, observed) {
                if is_served && *verdict == Verdict::default() {
                    self.progress.put_to_rest(observed);
                }
                continue;
            }
            if self.written.contains_key(key) {
                continue;
            }
            match waiting_since.map(|since| since + PATIENCE).filter(|due| *due > now) {
                Some(due) => deadlines.push(due),
                None => {
                    let turn = turns.entry(&key.namespace).or_default();
                    *turn += 1;
                    wanted.push((on_its_way, *turn, observed, facts));
                }
            }
        }
        // Final states go first, and namespaces take turns.
        wanted.sort_by_key(|(on_its_way, turn, ..)| (*on_its_way, *turn));
        let batch = wanted.into_iter().take(BATCH).map(|(.., observed, facts)| (observed.clone(), facts));
        (batch.collect(), deadlines.into_iter().min())
    }

    async fn write(&self, observed: &Observed, facts: &[Fact; 6]) {
        if !self.leadership.is_leading() {
            return;
        }
        let (key, generation) = (&observed.object.key, observed.object.generation);
        let now = Utc::now().to_rfc3339_opts(SecondsFormat::Secs, true);
        let conditions = facts.iter().map(|fact| fact.condition(&observed.status, generation, &now)).collect();
        let status = Status { observed_generation: generation, conditions };
        // The version keeps this off an object that has changed, or been made anew, since it was judged.
        let patch = Patch::Merge(json!({"metadata": {"resourceVersion": observed.resource_version}, "status": status}));
        let api: Api<Raw> = match key.kind {
            Kind::Tenant => Api::all_with(self.client.clone(), &resource(key.kind)),
            kind => Api::namespaced_with(self.client.clone(), &key.namespace, &resource(kind)),
        };
        let params = PatchParams { field_manager: Some("pointsman".into()), ..PatchParams::default() };
        match bounded(api.patch_status(&key.name, &params, &patch)).await {
            Ok(_) => {
                self.writes.inc();
                self.announce(observed, &status).await;
            }
            Err(error) if matches!(status_of(&error), Some(404 | 409)) => {}
            Err(error) => tracing::warn!(%error, object = %key, "cannot write a status"),
        }
    }

    /// A Warning when an object needs a person, and a note when it is mended. A change that just works is silent.
    async fn announce(&self, observed: &Observed, status: &Status) {
        let stall = |status: &Status| {
            let stalled =
                status.condition(ConditionType::Stalled).filter(|stalled| stalled.status == ConditionStatus::True)?;
            Some((stalled.reason.to_string(), clipped(&stalled.message).to_owned()))
        };
        let (type_, (reason, note)) = match (stall(&observed.status), stall(status)) {
            (before, Some(now)) if before.as_ref() != Some(&now) => (EventType::Warning, now),
            (Some((reason, _)), None) => (EventType::Normal, ("Mended".into(), format!("{reason} no longer holds."))),
            _ => return,
        };
        let key = &observed.object.key;
        // The recorder folds Events with one action and reason into the first, whose note may then be stale.
        let action = format!("Reconcile generation {}", observed.object.generation);
        let event = Event { type_, reason, note: Some(note), action, secondary: None };
        if let Err(error) = bounded(self.recorder.publish(&event, &regarding(observed))).await {
            tracing::debug!(%error, object = %key, "cannot record an Event");
        }
    }
}

/// How an Event names the object.
pub(super) fn regarding(observed: &Observed) -> ObjectReference {
    let key = &observed.object.key;
    ObjectReference {
        api_version: Some(resource(key.kind).api_version),
        kind: Some(key.kind.to_string()),
        namespace: (key.kind != Kind::Tenant).then(|| key.namespace.to_string()),
        name: Some(key.name.to_string()),
        uid: Some(observed.object.uid.to_string()),
        ..ObjectReference::default()
    }
}

fn is_written(facts: &[Fact; 6], observed: &Observed) -> bool {
    let (status, generation) = (&observed.status, observed.object.generation);
    status.observed_generation == generation && facts.iter().all(|fact| fact.is_in(status, generation))
}
