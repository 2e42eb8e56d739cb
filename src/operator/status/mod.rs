//! Writes conditions and Events. It runs beside the reconcile loop, so publishing never waits for it.

mod ancestors;
mod backends;
mod conditions;
mod events;
mod foreign;
mod progress;

pub(super) use events::{audience, regarding, tell};
pub(super) use foreign::ForeignWriter;

use std::{collections::HashMap, sync::Arc, time::Duration};

use chrono::{DateTime, SecondsFormat, Utc};
use futures::{StreamExt, stream};
use kube::api::{Patch, PatchParams};
use kube::runtime::events::Recorder;
use kube::{Api, Client};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use serde_json::{Value, json};
use tokio::{sync::mpsc, time::Instant};

use super::address::GatewayAddress;
use super::cache::Raw;
use super::leader::Leadership;
use crate::api::{ConditionStatus, ConditionType, LastAccepted, PolicyAncestor, Status};
use crate::cluster::{bounded, resource, sleep_until, status_of};
use crate::compiler::{Report, Verdict};
use crate::model::{Kind, ObjectKey};
use crate::operator::view::{Observed, View, Views};
use backends::Backends;
use conditions::{Delivery, Fact, Situation, backends_ready, facts};
use progress::Progress;

/// A change usually reaches the proxies within this time, and then costs one status write instead of two.
const PATIENCE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(2);
const CONCURRENT_WRITES: usize = 8;
/// What is to be written is worked out again after this many, so that a new change does not queue behind thousands.
const BATCH: usize = 256;

type Facts = Arc<[Fact]>;

/// The conditions of another project's kind. They go back to the reconcile loop, and not to the cluster.
pub type ForeignStatus = (Arc<Observed>, Arc<Status>);

/// What an object's status is to say.
struct Update {
    observed: Arc<Observed>,
    facts: Facts,
    address: Option<Arc<str>>,
    last_accepted: Option<Box<LastAccepted>>,
    ancestors: Vec<PolicyAncestor>,
}

pub struct StatusWriter {
    client: Client,
    recorder: Recorder,
    leadership: Leadership,
    writes: Counter,
    reference_grace: Duration,
    progress: Progress,
    gateway: GatewayAddress,
    foreign_statuses: mpsc::UnboundedSender<ForeignStatus>,
    /// The addresses as statuses are to show them, by Gateway.
    addresses: HashMap<Option<ObjectKey>, Arc<str>>,
    /// The kinds whose CRD is too old to keep an address. Writing it again would never end.
    without_address: Mutex<Vec<Kind>>,
    /// Objects just written: the version that the write was meant for, and when to try again if it is still seen.
    written: HashMap<ObjectKey, (Arc<Observed>, Instant)>,
}

impl StatusWriter {
    pub fn new(
        client: Client,
        leadership: Leadership,
        writes: Counter,
        reference_grace: Duration,
        gateway: GatewayAddress,
        foreign_statuses: mpsc::UnboundedSender<ForeignStatus>,
    ) -> Self {
        let recorder = Recorder::new(client.clone(), "pointsman".into());
        Self {
            client,
            recorder,
            leadership,
            writes,
            reference_grace,
            progress: Progress::default(),
            gateway,
            foreign_statuses,
            addresses: HashMap::new(),
            without_address: Mutex::default(),
            written: HashMap::new(),
        }
    }

    pub async fn run(mut self, mut views: Views) {
        let mut wrote = false;
        loop {
            let view = views.borrow_and_update().clone();
            let writes = view.as_ref().is_some_and(|view| {
                view.is_locked_out || (view.leading && self.leadership.is_leading())
            });
            if writes != std::mem::replace(&mut wrote, writes) {
                self.progress = Progress::default();
            }
            let is_locked_out = view.as_ref().is_some_and(|view| view.is_locked_out);
            let (batch, due) = view
                .map(|view| self.plan(&view, writes))
                .unwrap_or_default();
            if batch.is_empty() {
                tokio::select! {
                    Ok(()) = views.changed() => {}
                    () = sleep_until(due) => {}
                }
                continue;
            }
            let writes: Vec<_> = batch
                .iter()
                .map(|update| self.write(update, is_locked_out))
                .collect();
            stream::iter(writes)
                .buffer_unordered(CONCURRENT_WRITES)
                .count()
                .await;
            let retry = Instant::now() + RETRY;
            self.written
                .extend(batch.iter().map(|Update { observed, .. }| {
                    (observed.object.key.clone(), (observed.clone(), retry))
                }));
        }
    }

    /// The next statuses to write, and when one that waits is due. A standby works out only those that are not written.
    fn plan(&mut self, view: &View, writes: bool) -> (Vec<Update>, Option<Instant>) {
        let now = Instant::now();
        let gateways = view
            .compiled
            .gateways
            .workloads
            .keys()
            .map(Some)
            .chain([None]);
        let addresses = gateways.map(|gateway| {
            (
                gateway.cloned(),
                Arc::from(self.gateway.in_view(view, gateway).join(",")),
            )
        });
        let addresses: HashMap<_, Arc<str>> = addresses
            .filter(|(_, joined): &(_, Arc<str>)| !joined.is_empty())
            .collect();
        if self.addresses != addresses {
            self.addresses = addresses;
            self.progress.forget_up_to_date();
        }
        let without_address = self.without_address.lock().clone();
        self.written.retain(|key, (version, retry)| {
            *retry > now
                && view
                    .observed
                    .get(key)
                    .is_some_and(|seen| Arc::ptr_eq(seen, version))
        });
        let mut deadlines: Vec<Instant> = self.written.values().map(|(_, retry)| *retry).collect();
        let acks = self.progress.acks(view);
        let timestamp = Utc::now().to_rfc3339_opts(SecondsFormat::Secs, true);
        // Most objects have the same conditions.
        let mut shared: HashMap<(&Verdict, Situation), Facts> = HashMap::new();
        let mut pods = backends::Readiness::new(view, now);
        let mut turns: HashMap<&str, usize> = HashMap::new();
        let mut wanted = Vec::new();
        let objects = view
            .with_verdicts()
            .filter(|(key, ..)| writes || !key.kind.is_own());
        for (key, observed, verdict) in objects {
            let backends = pods.of(key);
            if let Backends::Undecided(due) = backends {
                deadlines.push(due);
            }
            if self
                .progress
                .is_up_to_date(view, &acks, key, observed, verdict, &backends)
            {
                continue;
            }
            let in_use = observed
                .detail
                .as_ref()
                .is_some_and(|detail| super::plugins::is_held_back(&detail.metadata));
            let grace_left = self.grace_left(observed, verdict);
            deadlines.extend(grace_left.map(|left| now + left));
            let mut facts_for = |delivery: Delivery| {
                let backends = backends_ready(&backends, &observed.status);
                let situation = Situation {
                    delivery,
                    in_use,
                    awaits_references: grace_left.is_some(),
                    backends,
                };
                shared
                    .entry((verdict, situation))
                    .or_insert_with_key(|(_, it)| facts(verdict, it).into())
                    .clone()
            };
            let (delivery, track) = self.progress.delivery(view, &acks, observed, verdict, || {
                let mut served = [Delivery::Served, Delivery::ServedBefore].into_iter();
                served.any(|delivery| has_own_conditions(&facts_for(delivery), observed))
            });
            // Losing the last agent waits too: it is often only being replaced.
            let on_its_way = match delivery {
                Delivery::Unpublished
                | Delivery::Loading
                | Delivery::Blocked(_)
                | Delivery::ServedBefore => true,
                Delivery::Agentless => has_own_conditions(&facts_for(Delivery::Served), observed),
                Delivery::NoAgents
                | Delivery::Held
                | Delivery::RolledBack(_)
                | Delivery::Rejected(_)
                | Delivery::Served => false,
            };
            // An Ingress's first address says that it is ready, and moves its DNS names.
            let withholds_address = key.kind == Kind::Ingress
                && observed.status.address.is_none()
                && !delivery.has_arrived();
            track.waiting_since = on_its_way.then(|| track.waiting_since.unwrap_or(now));
            let waiting_since = track.waiting_since;
            let is_served = delivery == Delivery::Served;
            let facts = facts_for(delivery);
            let route = view
                .served()
                .entries()
                .get(key)
                .and_then(|entry| entry.routes().first());
            let route = route.filter(|it| {
                (!it.hosts.is_empty() || it.placement.is_some())
                    && !without_address.contains(&key.kind)
            });
            let address = match route {
                Some(route) if !withholds_address => {
                    self.addresses.get(&route.gateway().cloned()).cloned()
                }
                // A canary has no route of its own, and shares those of its main Ingress.
                None if let Some(Report::Ingress { gateway, .. }) = verdict.report.as_deref()
                    && verdict.problems().next().is_none()
                    && !withholds_address
                    && !without_address.contains(&key.kind) =>
                {
                    self.addresses.get(gateway).cloned()
                }
                _ => None,
            };
            let ancestors = ancestors::ancestors(observed, verdict, &timestamp);
            if is_written(&facts, observed)
                && observed.status.ancestors == ancestors
                && observed.status.address.as_deref() == address.as_deref()
            {
                if is_served && verdict.is_faultless() {
                    self.progress.mark_up_to_date(observed, backends);
                }
                continue;
            }
            if self.written.contains_key(key) {
                continue;
            }
            match waiting_since
                .map(|since| since + PATIENCE)
                .filter(|due| *due > now)
            {
                Some(due) => deadlines.push(due),
                None => {
                    let turn = turns.entry(&key.namespace).or_default();
                    *turn += 1;
                    let last_accepted =
                        super::last_accepted::for_status(&observed.object, &view.compiled.memory);
                    let update = Update {
                        observed: observed.clone(),
                        facts,
                        address,
                        last_accepted,
                        ancestors,
                    };
                    wanted.push((on_its_way, *turn, update));
                }
            }
        }
        // Final states go first, and namespaces take turns.
        wanted.sort_by_key(|(on_its_way, turn, ..)| (*on_its_way, *turn));
        let batch = wanted.into_iter().take(BATCH).map(|(.., update)| update);
        (batch.collect(), deadlines.into_iter().min())
    }

    /// For how much longer a missing reference does not stall the object. The status holds when the wait began, so it
    /// outlasts a restart.
    fn grace_left(&self, observed: &Observed, verdict: &Verdict) -> Option<Duration> {
        let Observed { object, status, .. } = observed;
        let is_stalled = status.is_true(ConditionType::Stalled)
            && status.observed_generation == object.generation;
        if is_stalled
            || object.key.kind == Kind::Domain
            || verdict.unresolved.iter().all(|problem| problem.waiting)
        {
            return None;
        }
        let since = |type_, wanted| {
            let condition = status
                .condition(type_)
                .filter(|condition| condition.status == wanted)?;
            DateTime::parse_from_rfc3339(&condition.last_transition_time).ok()
        };
        let began = since(ConditionType::Reconciling, ConditionStatus::True)
            .zip(since(ConditionType::ResolvedRefs, ConditionStatus::False))
            .map(|(reconciling, unresolved)| reconciling.max(unresolved));
        let waited = began
            .and_then(|began| (Utc::now() - began.to_utc()).to_std().ok())
            .unwrap_or_default();
        self.reference_grace
            .checked_sub(waited)
            .filter(|left| !left.is_zero())
    }

    async fn write(
        &self,
        Update {
            observed,
            facts,
            address,
            last_accepted,
            ancestors,
        }: &Update,
        is_locked_out: bool,
    ) {
        let may_write = is_locked_out || self.leadership.is_leading();
        let key = &observed.object.key;
        let generation = observed.object.generation;
        let now = Utc::now().to_rfc3339_opts(SecondsFormat::Secs, true);
        let conditions = facts
            .iter()
            .map(|fact| fact.condition(&observed.status, generation, &now))
            .collect();
        let status = Status {
            observed_generation: generation,
            conditions,
            address: address.as_deref().map(Into::into),
            last_accepted: last_accepted.clone(),
            ancestors: ancestors.clone(),
        };
        if !key.kind.is_own() {
            let status = Arc::new(status);
            if self
                .foreign_statuses
                .send((observed.clone(), status.clone()))
                .is_ok()
                && may_write
            {
                events::announce(&self.recorder, observed, &status).await;
            }
        } else if may_write {
            self.patch(observed, &status).await;
        }
    }

    async fn patch(&self, observed: &Observed, status: &Status) {
        let key = &observed.object.key;
        let address = &status.address;
        // The resource version keeps this patch off an object that has changed, or been recreated, since its verdict.
        let mut patch =
            json!({"metadata": {"resourceVersion": observed.resource_version}, "status": status});
        if observed.status.address.is_some() {
            patch["status"]["address"] = json!(address);
        }
        if observed.status.last_accepted.is_some() && status.last_accepted.is_none() {
            patch["status"]["lastAccepted"] = Value::Null;
        }
        if !observed.status.ancestors.is_empty() && status.ancestors.is_empty() {
            patch["status"]["ancestors"] = Value::Null;
        }
        match patch_status(&self.client, key, patch).await {
            Ok(written) => {
                if address.is_some() && !written.has_address() {
                    tracing::warn!(kind = %key.kind, "the CRD has no status.address; upgrade it, and restart the operator");
                    self.without_address.lock().push(key.kind);
                }
                self.writes.inc();
                events::announce(&self.recorder, observed, status).await;
            }
            Err(error) if matches!(status_of(&error), Some(404 | 409)) => {}
            Err(error) => tracing::warn!(%error, object = %key, "cannot write a status"),
        }
    }
}

async fn patch_status(client: &Client, key: &ObjectKey, patch: Value) -> kube::Result<Raw> {
    let api = match key.kind.is_namespaced() {
        true => Api::namespaced_with(client.clone(), &key.namespace, &resource(key.kind)),
        false => Api::all_with(client.clone(), &resource(key.kind)),
    };
    let params = PatchParams {
        field_manager: Some("pointsman".into()),
        ..PatchParams::default()
    };
    bounded(api.patch_status(&key.name, &params, &Patch::Merge(patch))).await
}

fn is_written(facts: &[Fact], observed: &Observed) -> bool {
    let status = &observed.status;
    let generation = observed.object.generation;
    status.observed_generation == generation
        && status.conditions.len() == facts.len()
        && facts.iter().all(|fact| fact.is_in(status, generation))
}

/// Whether the status already has these conditions, whatever became of the object's pods.
fn has_own_conditions(facts: &[Fact], observed: &Observed) -> bool {
    let status = &observed.status;
    let generation = observed.object.generation;
    let mut own = facts
        .iter()
        .filter(|fact| fact.type_ != ConditionType::BackendsReady);
    status.observed_generation == generation && own.all(|fact| fact.is_in(status, generation))
}
