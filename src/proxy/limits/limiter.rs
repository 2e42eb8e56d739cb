//! Counts requests in Valkey or in this pod's buckets, and answers the leader's polls.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use prometheus_client::metrics::{counter::Counter, gauge::Gauge};
use prometheus_client::registry::Registry;
use tokio::sync::Notify;
use tokio::time::{timeout, timeout_at};

use super::messages::{Poll, Report};
use super::pod::{Authority, Pod, Taken};
use super::{Charge, valkey::Valkey};

/// The longest that a request waits for the ledger. It then passes, as it fits this pod's bucket.
pub(super) const PATIENCE: Duration = Duration::from_millis(500);
/// How long uses are gathered for one report, if no request waits.
pub(super) const GATHER_TIME: Duration = Duration::from_millis(100);
/// How long a poll is held while there is nothing to report.
pub const POLL_TIME: Duration = Duration::from_secs(1);

pub struct Limiter {
    pod: Mutex<Pod>,
    valkey: Option<Arc<Valkey>>,
    /// There is something to report, or it has become urgent.
    news: Notify,
    /// Held by the poll that may report next.
    polling: tokio::sync::Mutex<()>,
    pods: Gauge,
    unsettled: Counter,
}

/// What a request has taken, so that it can be given back.
#[derive(Default)]
pub struct Receipt {
    in_pod: Vec<Taken>,
    in_valkey: Vec<Charge>,
}

impl Limiter {
    /// Must be called within the runtime.
    pub fn start(server: Option<redis::Client>, registry: &mut Registry) -> Self {
        let limiter = Self {
            pod: Mutex::default(),
            valkey: Valkey::start(server, registry),
            news: Notify::new(),
            polling: tokio::sync::Mutex::default(),
            pods: Gauge::default(),
            unsettled: Counter::default(),
        };
        let help = "The gateway pods that count rate limits together, as the operator last said";
        registry.register("pointsman_agent_limit_pods", help, limiter.pods.clone());
        let help = "Requests that this pod admitted by its share, as the operator did not answer";
        registry.register(
            "pointsman_agent_limit_unsettled",
            help,
            limiter.unsettled.clone(),
        );
        limiter
    }

    /// Counts a request against all of `charges`, or none. The error is the time until one would pass.
    pub async fn take(&self, charges: Vec<Charge>) -> Result<Receipt, Duration> {
        if charges.is_empty() {
            return Ok(Receipt::default());
        }
        if let Some(valkey) = &self.valkey
            && let Some(verdict) = Box::pin(valkey.take(&charges)).await
        {
            verdict?;
            // Counted here too, so that losing the server does not reset the count.
            let in_pod = self
                .take_in_pod(charges.clone(), Authority::Valkey)
                .unwrap_or_default();
            return Ok(Receipt {
                in_pod,
                in_valkey: charges,
            });
        }
        let mut in_pod = self.take_in_pod(charges, Authority::Ledger)?;
        if in_pod.iter().any(|taken| taken.verdict.is_some()) {
            in_pod = Box::pin(self.await_verdicts(in_pod)).await?;
        }
        Ok(Receipt {
            in_pod,
            in_valkey: Vec::new(),
        })
    }

    fn take_in_pod(
        &self,
        charges: Vec<Charge>,
        authority: Authority,
    ) -> Result<Vec<Taken>, Duration> {
        let now = Instant::now();
        self.change(|pod| {
            let taken = pod.take(charges, authority, now)?;
            if authority == Authority::Ledger && pod.fleet().pods > 1 && !pod.is_linked(now) {
                self.unsettled.inc();
            }
            Ok(taken)
        })
    }

    /// Wakes the poll only when it has something new to do.
    fn change<T>(&self, change: impl FnOnce(&mut Pod) -> T) -> T {
        let mut pod = self.pod.lock();
        let before = [pod.has_news(), pod.is_urgent()];
        let result = change(&mut pod);
        if before != [pod.has_news(), pod.is_urgent()] {
            self.news.notify_one();
        }
        result
    }

    async fn await_verdicts(&self, all: Vec<Taken>) -> Result<Vec<Taken>, Duration> {
        let deadline = tokio::time::Instant::now() + PATIENCE;
        let mut counted = Vec::new();
        let mut refusal = None;
        for mut taken in all {
            let Some(verdict) = taken.verdict.take() else {
                counted.push(taken);
                continue;
            };
            match timeout_at(deadline, verdict).await {
                Ok(Ok(Err(wait))) => refusal = refusal.max(Some(wait)),
                Ok(_) => counted.push(taken),
                Err(_) => {
                    self.unsettled.inc();
                    counted.push(taken);
                }
            }
        }
        let Some(wait) = refusal else {
            return Ok(counted);
        };
        self.give_back_in_pod(&counted);
        Err(wait)
    }

    pub async fn give_back(&self, receipt: Receipt) {
        self.give_back_in_pod(&receipt.in_pod);
        if let Some(valkey) = &self.valkey
            && !receipt.in_valkey.is_empty()
        {
            Box::pin(valkey.give_back(&receipt.in_valkey)).await;
        }
    }

    fn give_back_in_pod(&self, all: &[Taken]) {
        for taken in all {
            self.change(|pod| pod.give_back(taken, Instant::now()));
        }
    }

    /// Settles the last report, and gives the next once it is due.
    pub async fn answer(&self, poll: &Poll) -> Report {
        let _turn = self.polling.lock().await;
        self.pods.set(poll.fleet.pods.into());
        {
            let mut pod = self.pod.lock();
            let now = Instant::now();
            pod.settle(poll, now);
            pod.linked_until = Some(now + POLL_TIME + GATHER_TIME + PATIENCE);
        }
        let _ = timeout(POLL_TIME, self.until(Pod::has_news)).await;
        if self.pod.lock().has_news() {
            let _ = timeout(GATHER_TIME, self.until(Pod::is_urgent)).await;
        }
        let mut pod = self.pod.lock();
        let now = Instant::now();
        pod.linked_until = Some(now + PATIENCE);
        pod.report(now)
    }

    async fn until(&self, holds: fn(&Pod) -> bool) {
        while !holds(&self.pod.lock()) {
            self.news.notified().await;
        }
    }

    /// Frees drained buckets, letting requests in between limits.
    pub fn sweep(&self) {
        let owners = self.pod.lock().buckets.owners();
        for owner in owners {
            self.pod.lock().buckets.sweep(&owner, Instant::now());
        }
        self.pod.lock().sweep_outbox();
    }
}
