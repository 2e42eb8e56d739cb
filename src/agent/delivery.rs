//! Keeps the engine on the wanted config, and reports what it has proven.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::Duration,
};

use tokio::signal::unix::Signal;
use tokio::{sync::watch, task::block_in_place, time::Instant, time::MissedTickBehavior};

use super::certificates::Certificates;
use super::desired::Desired;
use super::endpoints::Endpoints;
use super::load::{Applied, LoadMetrics, Reload, refuse_on_panic};
use super::native::{Listeners, Native};
use super::proof::{LoadError, Prover};
use super::refused::Refused;
use super::reloads::{Followed, Handover, Reloads};
use crate::cluster::bundle::Ack;
use crate::model::{Table, Transport};
use crate::proxy::State;

/// How often the engine is asked what it serves. Traefik forgets everything when it restarts.
const PROBE_INTERVAL: Duration = Duration::from_millis(250);
/// A proxy that is back within this time has not changed any status.
const ABSENCE_GRACE: Duration = Duration::from_secs(5);
/// A refusal may be temporary, such as a port that is still taken.
const REFUSAL_RETRY: Duration = Duration::from_secs(10);

/// What serves the clients.
pub enum Server {
    /// On a Gateway, with the ports that the agent takes itself.
    Proxy(Box<Reloads>, Option<Box<Listeners>>),
    Native(Box<Native>),
}

impl Server {
    fn listeners(&self) -> Option<&Listeners> {
        match self {
            Self::Proxy(_, listeners) => listeners.as_deref(),
            Self::Native(native) => Some(&native.listeners),
        }
    }
}

pub struct Delivery {
    pub server: Server,
    pub state: Arc<State>,
    pub prover: Prover,
    pub certificates: Certificates,
    pub metrics: LoadMetrics,
    pub tables: watch::Sender<Vec<Arc<Table>>>,
    /// `None` until there is something to say, so that a restart of the agent alone changes no status.
    pub acks: watch::Sender<Option<Ack>>,
    pub ack: Ack,
    /// Those of a Gateway that the pod was started with.
    pub flagged_ports: BTreeMap<u16, bool>,
    /// What the engine last showed that it serves, and the proof of it.
    pub proven: Option<(Arc<Desired>, String)>,
    pub refused: Refused,
    pub endpoints: Arc<Endpoints>,
}

impl Delivery {
    pub async fn run(
        mut self,
        mut wanted: watch::Receiver<Option<Arc<Desired>>>,
        mut hangups: Signal,
    ) {
        if let Some(first) = wanted
            .clone()
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|first| first.clone())
        {
            self.endpoints.warm_up(&first.table).await;
        }
        let mut probes = tokio::time::interval(PROBE_INTERVAL);
        probes.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut last_seen = Instant::now();
        // When the wanted config is next to be loaded.
        let mut due: Option<Instant> = None;
        let mut was_away = false;
        loop {
            tokio::select! {
                // Loading a new table also loads the newest endpoints, so it does not wait for an endpoint reload.
                biased;
                Ok(()) = wanted.changed() => due = Some(Instant::now()),
                _ = probes.tick() => self.probe(&mut due).await,
                Some(()) = hangups.recv() => self.hand_back(&mut due).await,
                () = self.endpoints.changed() => self.follow_endpoints(&mut due).await,
            }
            // A table that came during the probe stays unseen unless it is loaded now, so the next turn finds it.
            let is_due = due.is_some_and(|due| due <= Instant::now());
            if let Some(next) = is_due.then(|| wanted.borrow_and_update().clone()).flatten() {
                let mut result = match &self.server {
                    // A large config is not rendered four times a second for a proxy that is not there.
                    Server::Proxy(proxy, _) if was_away => proxy.control.ping().await,
                    _ => Ok(()),
                };
                if result.is_ok() {
                    result = self.deliver(&next).await;
                }
                due = self.conclude(&next, result, &mut was_away);
            }
            if self.metrics.serving.get() == 1 {
                last_seen = Instant::now();
            } else if last_seen.elapsed() > ABSENCE_GRACE {
                self.ack.serving = None;
            } else if self.ack.refusal.is_none() {
                continue;
            }
            self.acks.send_if_modified(|sent| {
                sent.replace(self.ack.clone()).as_ref() != Some(&self.ack)
            });
        }
    }

    /// Does what is due with time alone.
    async fn probe(&mut self, due: &mut Option<Instant>) {
        if let Some((_, proof)) = &self.proven
            && !self.prover.serves(proof).await.unwrap_or(false)
        {
            self.metrics.serving.set(0);
            *due = Some(Instant::now());
        }
        let is_outdated = matches!(&self.server, Server::Proxy(proxy, _) if proxy.is_tls_due())
            || self.server.listeners().is_some_and(Listeners::lacks_a_port);
        if self.certificates.is_choice_outdated() || is_outdated {
            *due = due.or(Some(Instant::now()));
        }
        self.endpoints.tidy();
        if due.is_none() && matches!(&self.server, Server::Proxy(proxy, _) if proxy.may_hand_back())
        {
            self.hand_back(due).await;
        }
    }

    /// Reloads Caddy, so that it serves the hosts that the agent has taken over.
    async fn hand_back(&mut self, due: &mut Option<Instant>) {
        let (Server::Proxy(proxy, _), Some((proven, _))) = (&self.server, self.proven.clone())
        else {
            return;
        };
        // Then the report must be renewed as well.
        let had_waiting = proxy.is_tls_outdated;
        if self.load(proven, Reload::Now).await.is_err() || had_waiting {
            *due = Some(Instant::now());
        }
    }

    /// Loads the proven table again if its proxy needs that, whatever keeps a newer table back.
    async fn follow_endpoints(&mut self, due: &mut Option<Instant>) {
        let Some((proven, _)) = self.proven.clone() else {
            return;
        };
        // While a load is due, the last assignments may be ahead of what the proxy has.
        let changed = match due {
            None => block_in_place(|| self.endpoints.reassign()),
            Some(_) => None,
        };
        let assign = || block_in_place(|| self.endpoints.assign(&[&proven.table]));
        let followed = match (&mut self.server, changed) {
            (Server::Proxy(proxy, _), Some(changed)) => proxy.follow_pods(&proven.table, changed),
            (Server::Proxy(proxy, _), None) => proxy.follow_all(&assign()),
            (Server::Native(_), Some(_)) => return,
            (Server::Native(_), None) => return drop(assign()),
        };
        let result = match followed {
            Ok(Followed::NeedsReload) => self.load(proven, Reload::IfNeeded).await,
            other => other.map(drop),
        };
        if result.is_err() {
            *due = Some(Instant::now());
        }
    }

    /// Puts the result in the report, and returns when to try again.
    fn conclude(
        &mut self,
        wanted: &Desired,
        result: Result<(), LoadError>,
        was_away: &mut bool,
    ) -> Option<Instant> {
        let is_away = matches!(result, Err(LoadError::Away(_)));
        if let Err(error) = &result
            && !(is_away && *was_away)
        {
            let hint = match &self.server {
                // A Traefik that is too old exits at its start.
                Server::Proxy(proxy, _) if is_away => format!(
                    "; if it does not start, note that {}",
                    proxy.control.version_hint()
                ),
                _ => String::new(),
            };
            tracing::warn!(checksum = wanted.checksum, "{error}{hint}");
        }
        *was_away = is_away;
        match result {
            Ok(()) => {
                self.report(wanted);
                None
            }
            Err(LoadError::Refused(why)) => {
                self.ack.refusal = Some(why);
                Some(Instant::now() + REFUSAL_RETRY)
            }
            Err(LoadError::Away(_) | LoadError::NotShown(_)) => Some(Instant::now()),
        }
    }

    fn report(&mut self, wanted: &Desired) {
        let mut reasons = self.refused.by_object(&wanted.table);
        for key in &wanted.lacking {
            let why = "a Secret that it needs has not reached the gateway";
            reasons.insert(key.clone(), why.into());
        }
        if let (Server::Proxy(proxy, _), Some((proven, _))) = (&self.server, &self.proven) {
            for key in proxy.waiting_for_reload(proven) {
                let why = "its certificate waits for Caddy's next reload, within a minute";
                reasons.entry(key).or_insert_with(|| why.into());
            }
        }
        self.ack.ports.clone_from(&self.flagged_ports);
        self.ack.udp_ports.clear();
        for (port, speaks_tls) in self
            .server
            .listeners()
            .into_iter()
            .flat_map(Listeners::ports)
        {
            match port.transport {
                Transport::Tcp => drop(self.ack.ports.insert(port.number, speaks_tls)),
                Transport::Udp => drop(self.ack.udp_ports.insert(port.number)),
            }
        }
        self.ack.report(&wanted.checksum, reasons.into_iter());
    }

    async fn deliver(&mut self, wanted: &Arc<Desired>) -> Result<(), LoadError> {
        let known = self.refused.still_in(wanted);
        let why = match self.load_without(wanted, &known).await {
            Err(LoadError::Refused(why)) => why,
            other => return other,
        };
        let bisected = self.bisect(wanted, known, why).await;
        // Traefik may be left with part of the last config that it refused.
        if let Some((proven, _)) = self.proven.clone() {
            self.load(proven, Reload::IfNeeded).await?;
        }
        bisected
    }

    pub(super) async fn load(
        &mut self,
        next: Arc<Desired>,
        reload: Reload,
    ) -> Result<(), LoadError> {
        let serving = self.proven.as_ref().map(|(proven, _)| proven.table.clone());
        refuse_on_panic(|| next.table.virtual_hosts())?;
        block_in_place(|| refuse_malformed_patterns(&next.table, serving.as_deref()))?;
        let next = block_in_place(|| self.certificates.choose(next));
        let proof = self.apply(&next, serving, reload).await?;
        self.tables.send_replace(vec![next.table.clone()]);
        self.metrics.serving.set(1);
        self.proven = Some((next, proof));
        Ok(())
    }

    /// Gives the proof of the config that the engine then has.
    async fn apply(
        &mut self,
        next: &Desired,
        serving: Option<Arc<Table>>,
        reload: Reload,
    ) -> Result<String, LoadError> {
        let both = [next.table.clone()].into_iter().chain(serving.clone());
        let both = Vec::from_iter(both);
        let earlier = serving.as_deref().filter(|it| **it != *next.table);
        let tables = Vec::from_iter([&*next.table].into_iter().chain(earlier));
        let (proxy, listeners) = match &mut self.server {
            Server::Proxy(proxy, listeners) => (proxy, listeners),
            Server::Native(native) => {
                block_in_place(|| self.endpoints.assign_added(&tables));
                self.tables.send_replace(both);
                let applied = native.apply(next, &self.state, &self.metrics).await?;
                return prove(&mut self.certificates, &self.prover, applied).await;
            }
        };
        let assignments = block_in_place(|| self.endpoints.assign(&tables));
        // Before the load, so that the relay knows every route that the proxy hands it.
        match listeners
            .as_mut()
            .filter(|it| it.is_needed_for(&next.table))
        {
            Some(listeners) => listeners.serve(next, &self.state).await,
            None => self.state.table.store(Some(next.table.clone())),
        }
        self.tables.send_replace(both);
        let handover = Handover {
            metrics: &self.metrics,
            last_proof: self.proven.as_ref().map(|(_, proof)| proof),
        };
        let applying = async {
            let applied = proxy.apply(next, &assignments, reload, handover).await?;
            prove(&mut self.certificates, &self.prover, applied).await
        };
        let proof = self.endpoints.keep_assigned(&tables, applying).await?;
        let mut assignments = Arc::unwrap_or_clone(assignments);
        if earlier.is_some() {
            let kept: HashSet<_> = next.table.backends().collect();
            assignments.retain(|backend, _| kept.contains(backend));
            // This ends the probes of the backends that are gone.
            self.endpoints.touch();
        }
        proxy.settle(assignments);
        Ok(proof)
    }
}

/// Gives the config's proof, once handshakes have shown its certificates too.
async fn prove(
    certificates: &mut Certificates,
    prover: &Prover,
    applied: Applied,
) -> Result<String, LoadError> {
    if applied.has_certificates
        && let Err(error) = certificates.prove().await
    {
        // A proxy that has just restarted serves no certificate, which is no certificate's fault.
        return Err(match prover.serves(&applied.proof).await? {
            true => error,
            false => LoadError::Away("it has lost its config".into()),
        });
    }
    Ok(applied.proof)
}

/// A proxy refuses them itself, but sees none on the hosts that are relayed. There the requests of
/// a guarded route would go on to the next. Those of the table that is served have been checked.
fn refuse_malformed_patterns(table: &Table, serving: Option<&Table>) -> Result<(), LoadError> {
    let changed = match serving {
        Some(serving) => table.differences(serving),
        None => table.entries().keys().collect(),
    };
    let entries = changed
        .into_iter()
        .filter_map(|key| table.entries().get(key));
    let routes = entries.flat_map(|entry| entry.routes());
    let mut patterns = routes
        .filter(|route| route.gateway() == table.scope())
        .flat_map(|route| route.matcher.patterns());
    match patterns.find(|pattern| pattern.is_malformed()) {
        Some(pattern) => Err(LoadError::Refused(format!(
            "{:?} is no pattern",
            pattern.source()
        ))),
        None => Ok(()),
    }
}
