//! Follows each object's newest verdict to the proxies.
//!
//! Published tables are numbered as they are seen. An object is served once every agent acknowledges a table no older
//! than the first that had its verdict and its entry. So other objects' changes never touch its status.

use std::collections::{HashMap, VecDeque, hash_map::Entry};
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Weak};

use tokio::time::Instant;

use super::backends::Backends;
use super::conditions::Delivery;
use crate::cluster::bundle::Ack;
use crate::compiler::Verdict;
use crate::model::{ObjectKey, Table, differing};
use crate::operator::view::{Observed, View};

/// An agent that is further behind than this counts as serving nothing new.
const REMEMBERED_TABLES: usize = 1024;

pub struct Track {
    /// A hash of the object's generation and verdict.
    signature: u64,
    /// The number of the first table that had them. 0 if an earlier leader saw them served.
    since: Option<u64>,
    /// Whether the proxies have served that table, or a later one. They may have stopped since.
    was_served: bool,
    /// When the object began to wait for the proxies.
    pub waiting_since: Option<Instant>,
}

#[derive(Default)]
pub struct Progress {
    /// Checksums and their numbers, newest first.
    tables: VecDeque<(String, u64)>,
    newest: Option<Arc<Table>>,
    tracks: HashMap<ObjectKey, Track>,
    /// Faultless objects whose status says that they are served, by address, with their `since`. This spares reading
    /// thousands of statuses at each change. The `Weak` keeps the address from being used again.
    up_to_date: HashMap<usize, (Weak<Observed>, u64, Backends)>,
    hasher: RandomState,
}

/// What the agents have acknowledged, at one moment.
pub struct AgentAcks<'a> {
    /// Each with the number of the table that its proxy serves, if it serves any.
    agents: Vec<(&'a Ack, Option<u64>)>,
    /// The number of the published table, if it is the one wanted.
    current: Option<u64>,
    view: &'a View,
    has_gateways: bool,
}

impl Progress {
    pub fn acks<'a>(&mut self, view: &'a View) -> AgentAcks<'a> {
        if let Some(published) = &view.published
            && self
                .tables
                .front()
                .is_none_or(|(newest, _)| *newest != published.checksum)
        {
            let number = self.tables.front().map_or(1, |(_, number)| number + 1);
            self.tables.push_front((published.checksum.clone(), number));
            self.tables.truncate(REMEMBERED_TABLES);
            if let Some(before) = self.newest.replace(published.table.clone()) {
                self.follow_entries(view, &before, &published.table, Some(number));
            }
        }
        if !view.in_step
            && !view.held
            && let Some(published) = &view.published
        {
            self.follow_entries(view, &published.table, &view.compiled.table, None);
        }
        if self.tracks.len() > view.observed.len() {
            self.tracks.retain(|key, _| view.observed.contains_key(key));
        }
        if self.up_to_date.len() > view.observed.len() * 9 / 8 {
            self.up_to_date
                .retain(|_, (observed, ..)| observed.strong_count() > 0);
        }
        let number_of = |checksum: &String| {
            self.tables
                .iter()
                .find(|(known, _)| known == checksum)
                .map_or(0, |(_, number)| *number)
        };
        // A proxy that is still starting gets no traffic, so it holds nothing back while another of its engine serves.
        let is_covered = |ack: &Ack| {
            view.agents.iter().any(|other| {
                (other.engine, &other.gateway) == (ack.engine, &ack.gateway)
                    && other.serving.is_some()
            })
        };
        let agents = view
            .agents
            .iter()
            .filter(|ack| ack.serving.is_some() || !is_covered(ack));
        AgentAcks {
            agents: agents
                .map(|ack| (ack, ack.serving.as_ref().map(number_of)))
                .collect(),
            current: match self.tables.front() {
                Some((_, number)) if view.in_step => Some(*number),
                _ => None,
            },
            view,
            has_gateways: !view.compiled.gateways.workloads.is_empty()
                || view.agents.iter().any(|ack| ack.gateway.is_some()),
        }
    }

    /// An entry also changes with no edit of its object, as when its Service's port does. `after` has no number
    /// until it is published.
    fn follow_entries(&mut self, view: &View, before: &Table, after: &Table, number: Option<u64>) {
        for key in differing(before.entries(), after.entries(), PartialEq::eq) {
            if let Some(track) = self.tracks.get_mut(key) {
                track.since = track.since.and(number);
                track.was_served = false;
            }
            if let Some(observed) = view.observed.get(key) {
                self.up_to_date.remove(&Arc::as_ptr(observed).addr());
            }
        }
    }

    /// Makes the next pass check every status again.
    pub fn forget_up_to_date(&mut self) {
        self.up_to_date.clear();
    }

    /// Whether the object's status was right when it was last looked at, and nothing has changed for it.
    pub fn is_up_to_date(
        &mut self,
        view: &View,
        acks: &AgentAcks<'_>,
        key: &ObjectKey,
        observed: &Arc<Observed>,
        verdict: &Verdict,
        backends: &Backends,
    ) -> bool {
        let Entry::Occupied(known) = self.up_to_date.entry(Arc::as_ptr(observed).addr()) else {
            return false;
        };
        let (_, since, same_backends) = known.get();
        let holds = !view.held
            && !view.rollbacks.in_force.contains_key(key)
            && !view.blocked.contains_key(key)
            && verdict.is_faultless()
            && backends == same_backends
            && acks.delivery(key, *since) == Delivery::Served;
        if !holds {
            known.remove();
        }
        holds
    }

    /// Notes that the object's status says that it is served as written.
    pub fn mark_up_to_date(&mut self, observed: &Arc<Observed>, backends: Backends) {
        if let Some(since) = self
            .tracks
            .get(&observed.object.key)
            .and_then(|track| track.since)
        {
            self.up_to_date.insert(
                Arc::as_ptr(observed).addr(),
                (Arc::downgrade(observed), since, backends),
            );
        }
    }

    /// `was_served` says whether the status in the cluster already shows this verdict as served.
    pub fn delivery(
        &mut self,
        view: &View,
        acks: &AgentAcks<'_>,
        observed: &Observed,
        verdict: &Verdict,
        was_served: impl FnOnce() -> bool,
    ) -> (Delivery, &mut Track) {
        let key = &observed.object.key;
        let held = view.awaits_draft(key);
        let rollback = view.rollbacks.in_force.get(key);
        let signature = self.hasher.hash_one((
            &*observed.object.uid,
            observed.object.generation,
            verdict,
            held,
            rollback.map(|rollback| rollback.time),
        ));
        let fresh = |since: Option<u64>| Track {
            signature,
            since,
            was_served: since.is_some(),
            waiting_since: None,
        };
        let track = self
            .tracks
            .entry(key.clone())
            .or_insert_with(|| fresh(was_served().then_some(0)));
        if track.signature != signature {
            *track = fresh(None);
        }
        track.since = track.since.or(acks.current);
        let delivery = match (track.since, view.blocked.get(key), &view.publish_error) {
            (None, _, Some(why)) => {
                Delivery::Blocked(format!("This is not published yet, as the operator {why}"))
            }
            (_, Some(why), _) => Delivery::Blocked(why.to_string()),
            (None, ..) => Delivery::Unpublished,
            _ if held => Delivery::Held,
            (Some(since), ..) => match acks.delivery(key, since) {
                Delivery::NoAgents | Delivery::Loading if track.was_served => {
                    Delivery::ServedBefore
                }
                delivery => delivery,
            },
        };
        track.was_served |= delivery == Delivery::Served;
        match rollback {
            Some(rollback) if delivery.has_arrived() || delivery == Delivery::NoAgents => {
                (Delivery::RolledBack(rollback.message()), track)
            }
            _ => (delivery, track),
        }
    }
}

/// A proxy that refuses a whole config may quote any tenant's part of it, and every tenant is told.
fn public_cause(refusal: &str) -> &'static str {
    const CAUSES: [&str; 5] = [
        "address already in use",
        "cannot assign requested address",
        "permission denied",
        "too many open files",
        "no space left on device",
    ];
    CAUSES
        .into_iter()
        .find(|cause| refusal.contains(cause))
        .unwrap_or("the agent's log says why")
}

impl AgentAcks<'_> {
    fn delivery(&self, key: &ObjectKey, since: u64) -> Delivery {
        let is_behind = |serving: &Option<u64>| serving.is_none_or(|serving| serving < since);
        let entry = self
            .has_gateways
            .then(|| self.view.served().entries().get(key))
            .flatten();
        let gateways = || {
            entry
                .into_iter()
                .flat_map(|entry| entry.gateways())
                .chain(entry.is_none().then_some(None))
        };
        // A Gateway with no pods does not hold back a policy, which may be for every tenant.
        let under_policy = match entry {
            Some(crate::model::Entry::Policy(_)) => self.view.served().gateways_under(key),
            _ => None,
        };
        let serves_it = |ack: &Ack| match under_policy {
            Some(gateways) => gateways.contains(&ack.gateway),
            None => gateways().any(|gateway| gateway == ack.gateway.as_ref()),
        };
        let agents = || self.agents.iter().filter(|(ack, _)| serves_it(ack));
        // A new port needs new pods.
        let has_pods = |gateway: &ObjectKey| {
            let ports = self
                .view
                .compiled
                .gateways
                .workloads
                .get(gateway)
                .map(|workload| &workload.ports);
            agents().any(|(ack, _)| {
                ack.gateway.as_ref() == Some(gateway) && ports.is_some_and(|it| ack.listens_on(it))
            })
        };
        let rejection = agents().find_map(|(ack, serving)| {
            let why = if is_behind(serving) {
                ack.refusal.as_deref().map(public_cause)
            } else {
                ack.rejection(key)
            }?;
            Some(format!(
                "A {} proxy refused this, and keeps what it had: {why}",
                ack.engine
            ))
        });
        let behind = || agents().filter(|(_, serving)| is_behind(serving));
        match rejection {
            Some(why) => Delivery::Rejected(why),
            None if !gateways().flatten().all(has_pods) => Delivery::Loading,
            None if agents().next().is_none() => self.without_own_agents(key, since),
            None if behind().next().is_some() => behind()
                .find_map(|(ack, _)| ack.api_refusal("configmaps"))
                .map_or(Delivery::Loading, Delivery::Blocked),
            None => Delivery::Served,
        }
    }

    /// An installation may have only Gateways. Their pods also load what is not a route, such as an Upstream.
    fn without_own_agents(&self, key: &ObjectKey, since: u64) -> Delivery {
        let has_routes = self
            .view
            .served()
            .entries()
            .get(key)
            .is_some_and(|entry| !entry.routes().is_empty());
        let has_loaded = |(ack, serving): &(&Ack, Option<u64>)| {
            serving.is_some_and(|serving| serving >= since) && ack.rejection(key).is_none()
        };
        if self.view.agentless {
            Delivery::Agentless
        } else if has_routes || self.agents.is_empty() {
            Delivery::NoAgents
        } else if self.agents.iter().any(has_loaded) {
            Delivery::Served
        } else {
            Delivery::Loading
        }
    }
}
