//! Which agents are alive, and what each has acknowledged.

use std::{collections::BTreeMap, time::Duration};

use k8s_openapi::{api::coordination::v1::Lease, jiff::Timestamp};
use kube::api::{DeleteParams, Preconditions};
use kube::{Api, ResourceExt};
use tokio::time::Instant;

use crate::cluster::bundle::Ack;
use crate::cluster::{Delta, bounded};
use crate::model::Engine;

/// How far an agent's clock may be behind ours before a Lease that we see for the first time counts as long dead.
const CLOCK_SKEW: Duration = Duration::from_secs(300);

pub struct Heartbeat {
    name: String,
    version: String,
    ack: Ack,
    duration: Duration,
    /// On our own clock: one duration after we saw it renewed.
    expires: Instant,
    abandoned: bool,
}

impl Heartbeat {
    pub fn of(lease: Lease) -> Option<Self> {
        let spec = lease.spec.as_ref()?;
        let duration = Duration::from_secs(spec.lease_duration_seconds?.unsigned_abs().into());
        let age = Duration::try_from(Timestamp::now().duration_since(spec.renew_time.as_ref()?.0))
            .unwrap_or_default();
        Some(Self {
            name: lease.name_any(),
            version: lease.resource_version()?,
            ack: Ack::of(&lease)?,
            duration,
            expires: Instant::now() + duration,
            abandoned: age > duration + CLOCK_SKEW,
        })
    }
}

pub struct Agents {
    api: Api<Lease>,
    engines: Vec<Engine>,
    known: BTreeMap<String, Heartbeat>,
}

impl Agents {
    pub fn new(api: Api<Lease>, engines: Vec<Engine>) -> Self {
        Self {
            api,
            engines,
            known: BTreeMap::new(),
        }
    }

    pub fn apply(&mut self, delta: Delta<Heartbeat>) {
        match delta {
            Delta::Put(heartbeat) => drop(self.known.insert(heartbeat.name.clone(), heartbeat)),
            Delta::Gone(heartbeat) => drop(self.known.remove(&heartbeat.name)),
            Delta::All(all) => {
                let dated = |found: Heartbeat| match self.known.get(&found.name) {
                    Some(known) if known.version == found.version => Heartbeat {
                        expires: known.expires,
                        ..found
                    },
                    None if found.abandoned => Heartbeat {
                        expires: Instant::now(),
                        ..found
                    },
                    _ => found,
                };
                self.known = all
                    .into_iter()
                    .map(|found| (found.name.clone(), dated(found)))
                    .collect();
            }
            // When we cannot reach the API server, the agents likely cannot either, so a missed renewal does not mean a
            // dead agent.
            Delta::Interrupted | Delta::Refused => {
                let now = Instant::now();
                self.known
                    .values_mut()
                    .filter(|known| known.expires > now)
                    .for_each(|known| known.expires = now + known.duration);
            }
        }
    }

    pub fn live(&self) -> Vec<Ack> {
        self.living()
            .map(|heartbeat| heartbeat.ack.clone())
            .filter(|ack| ack.gateway.is_some() || self.engines.contains(&ack.engine))
            .collect()
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.living().map(|heartbeat| heartbeat.expires).min()
    }

    /// Deletes the Leases of dead agents, in the background. One that is alive after all makes a new one.
    pub fn delete_expired(&mut self) {
        let now = Instant::now();
        for (name, dead) in self
            .known
            .extract_if(.., |_, heartbeat| heartbeat.expires <= now)
        {
            tracing::warn!(agent = dead.ack.identity, engine = %dead.ack.engine, "an agent has stopped renewing its Lease");
            let params = DeleteParams::default().preconditions(Preconditions {
                resource_version: Some(dead.version),
                uid: None,
            });
            let api = self.api.clone();
            tokio::spawn(async move { bounded(api.delete(&name, &params)).await.is_ok() });
        }
    }

    fn living(&self) -> impl Iterator<Item = &Heartbeat> {
        let now = Instant::now();
        self.known
            .values()
            .filter(move |heartbeat| heartbeat.expires > now)
    }
}
