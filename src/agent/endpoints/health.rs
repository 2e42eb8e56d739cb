//! Runs health checks. Their results belong to the agent, so they outlast the proxy's reloads.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, watch};
use tokio::time::MissedTickBehavior;
use tokio_util::task::AbortOnDropHandle;

use super::probe::Probe;

use crate::cluster::traffic::FailingCheck;
use crate::model::{Backend, Name, Table, TenantId};
use crate::plugin::{FailureLog, TenantPace};
use crate::proxy::Dialer;

/// For one namespace. Past it, all of its checks run less often.
const PROBES_PER_SECOND: f64 = 100.0;
const PROBE_BURST: Duration = Duration::from_secs(2);

/// What all probes share.
struct Prober {
    dialer: Dialer,
    pace: TenantPace,
    failure_log: FailureLog,
    changed: Arc<Notify>,
}

struct Running {
    /// `None` until the first probe has ended.
    is_healthy: watch::Receiver<Option<bool>>,
    /// What the last assignments were based on.
    heeded: Option<bool>,
    _task: AbortOnDropHandle<()>,
}

pub struct Health {
    running: Mutex<HashMap<Probe, Running>>,
    prober: Arc<Prober>,
}

/// The probes to keep running. Those that it is not asked for stop when it is dropped.
pub struct Renewal<'a> {
    running: MutexGuard<'a, HashMap<Probe, Running>>,
    earlier: HashMap<Probe, Running>,
    health: &'a Health,
}

impl Health {
    pub fn new(changed: Arc<Notify>, dialer: Dialer) -> Self {
        let prober = Prober {
            dialer,
            pace: TenantPace::new(PROBES_PER_SECOND, PROBE_BURST),
            failure_log: FailureLog::default(),
            changed,
        };
        Self {
            running: Mutex::default(),
            prober: Arc::new(prober),
        }
    }

    pub fn renew(&self) -> Renewal<'_> {
        let mut running = self.running.lock();
        Renewal {
            earlier: std::mem::take(&mut *running),
            running,
            health: self,
        }
    }

    /// Whether a result has changed since the last renewal.
    pub fn has_news(&self) -> bool {
        self.running
            .lock()
            .values()
            .any(|running| running.heeded != *running.is_healthy.borrow())
    }

    pub fn failing(&self) -> Vec<FailingCheck> {
        let running = self.running.lock();
        let failing = running
            .iter()
            .filter(|(_, running)| *running.is_healthy.borrow() == Some(false));
        let check = |probe: &Probe| FailingCheck {
            endpoint: probe.endpoint.host.clone(),
            address: probe.address.clone(),
        };
        failing.map(|(probe, _)| check(probe)).collect()
    }

    pub async fn all_probed(&self) {
        let results: Vec<_> = self
            .running
            .lock()
            .values()
            .map(|running| running.is_healthy.clone())
            .collect();
        for mut result in results {
            let _ = result.wait_for(Option::is_some).await;
        }
    }
}

impl Renewal<'_> {
    /// Of each endpoint's `addresses`, those that may get requests. One that is not probed yet may only while none of
    /// the backend's is known to be healthy.
    pub fn healthy(
        &mut self,
        table: &Table,
        backend: &Backend,
        addresses: Vec<Vec<Name>>,
    ) -> Vec<Vec<Name>> {
        let Some(check) = &backend.health_check else {
            return addresses;
        };
        let rules = table.gateway.destinations;
        let tenant = table.tenant_id(&check.namespace.clone().unwrap_or_default());
        let mut results = Vec::new();
        for (endpoint, addresses) in backend.endpoints.iter().zip(addresses) {
            let probed = |address: Name| {
                let probe = Probe::new(backend, endpoint, &address, check, rules);
                (self.result(probe, &tenant), address)
            };
            results.push(Vec::from_iter(addresses.into_iter().map(probed)));
        }
        // While none is known to be healthy, those that have no result yet get requests.
        let any_is_healthy = results
            .iter()
            .flatten()
            .any(|(result, _)| *result == Some(true));
        let wanted = any_is_healthy.then_some(true);
        let keep = |(result, address)| (result == wanted).then_some(address);
        results
            .into_iter()
            .map(|addresses| addresses.into_iter().filter_map(keep).collect())
            .collect()
    }

    fn result(&mut self, probe: Probe, tenant: &TenantId) -> Option<bool> {
        let running = self.running.entry(probe).or_insert_with_key(|probe| {
            let mut running = self.earlier.remove(probe).unwrap_or_else(|| {
                let (results, is_healthy) = watch::channel(None);
                let task = tokio::spawn(keep_probing(
                    probe.clone(),
                    tenant.clone(),
                    results,
                    self.health.prober.clone(),
                ));
                Running {
                    is_healthy,
                    heeded: None,
                    _task: AbortOnDropHandle::new(task),
                }
            });
            running.heeded = *running.is_healthy.borrow();
            running
        });
        running.heeded
    }
}

async fn keep_probing(
    probe: Probe,
    tenant: TenantId,
    results: watch::Sender<Option<bool>>,
    prober: Arc<Prober>,
) {
    let mut ticks = tokio::time::interval(Duration::from_millis(probe.check.interval_ms.max(1)));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    // How many probes in a row have contradicted the endpoint's state.
    let mut contrary = 0;
    loop {
        ticks.tick().await;
        prober.pace.wait(&tenant, 1.0).await;
        let result = probe.send(&prober.dialer).await;
        let needed = if result.is_ok() {
            probe.check.healthy_after
        } else {
            probe.check.unhealthy_after
        };
        contrary = if *results.borrow() == Some(result.is_err()) {
            contrary + 1
        } else {
            0
        };
        if (1..needed.unwrap_or(1)).contains(&contrary) {
            continue;
        }
        contrary = 0;
        let earlier = results.send_replace(Some(result.is_ok()));
        if earlier != Some(result.is_ok()) {
            let endpoint = &*probe.endpoint.host;
            let address = &*probe.address;
            let is_news = result.is_err() || earlier.is_some();
            if is_news && prober.failure_log.allows(&tenant) {
                match result {
                    Err(why) => tracing::warn!(endpoint, address, "a health check fails: {why:#}"),
                    Ok(()) => tracing::info!(endpoint, address, "a health check passes again"),
                }
            }
            prober.changed.notify_one();
        }
    }
}
