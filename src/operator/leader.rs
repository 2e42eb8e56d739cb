//! Leader election on a Lease.
//!
//! Leadership here is a deadline on this process's own clock, not a flag. A leader that was frozen knows on waking,
//! before any request, that its term is over. Standbys watch the Lease, so a release is taken up at once.
//! The election crates for kube hand out a flag that a task updates, which a frozen leader would still find set.

use std::time::Duration;

use futures::StreamExt;
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::{apimachinery::pkg::apis::meta::v1::MicroTime, jiff::Timestamp};
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, runtime::watcher::Config};
use tokio::{sync::watch, time::Instant};
use tokio_util::sync::CancellationToken;

use super::installation::Installation;
use crate::cluster::{self, Failure, bounded, status_of};

const LEASE_NAME: &str = "pointsman-leader";

/// The object that Events about the operator itself are attached to.
pub fn lease_reference(namespace: &str) -> ObjectReference {
    ObjectReference {
        api_version: Some("coordination.k8s.io/v1".into()),
        kind: Some("Lease".into()),
        namespace: Some(namespace.into()),
        name: Some(LEASE_NAME.into()),
        ..ObjectReference::default()
    }
}

/// Whether `failure` keeps every replica from leading.
pub fn is_lockout(Failure { call, status, .. }: &Failure) -> bool {
    let is_ours = call.resource == "leases" && (call.name == LEASE_NAME || call.verb == "create");
    is_ours && status.is_some_and(|status| status != 429)
}

#[derive(Clone)]
pub struct Leadership(watch::Receiver<Option<Instant>>);

impl Leadership {
    pub fn is_leading(&self) -> bool {
        self.until().is_some()
    }

    /// When the term ends, unless it is renewed.
    pub fn until(&self) -> Option<Instant> {
        self.0.borrow().filter(|until| Instant::now() < *until)
    }

    /// Resolves when a term begins or is given up. One that runs out ends with no notification.
    pub async fn changed(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

pub struct Elector {
    api: Api<Lease>,
    identity: String,
    duration: Duration,
    installation: Installation,
    until: watch::Sender<Option<Instant>>,
    /// The Lease's version, and since when it has had it. Other machines' clocks are never compared with ours.
    seen: Option<(Option<String>, Instant)>,
}

impl Elector {
    pub fn new(
        api: Api<Lease>,
        identity: String,
        duration: Duration,
        installation: Installation,
    ) -> (Self, Leadership) {
        let (until, leadership) = watch::channel(None);
        (
            Self {
                api,
                identity,
                duration,
                installation,
                until,
                seen: None,
            },
            Leadership(leadership),
        )
    }

    /// Campaigns until `stop`, then gives the Lease up.
    pub async fn run(mut self, stop: CancellationToken) {
        let config = Config::default().fields(&format!("metadata.name={LEASE_NAME}"));
        let is_free = |lease: Lease| holder(&lease).is_none().then_some(());
        let mut released = std::pin::pin!(cluster::watch(self.api.clone(), config, is_free));
        while !stop.is_cancelled() {
            let pause = self.campaign().await.unwrap_or_else(|error| {
                if status_of(&error) != Some(409) {
                    tracing::warn!(%error, "cannot take or renew the leader's Lease");
                }
                (self.duration / 15).min(Duration::from_secs(1))
            });
            let leading = self.until.borrow().is_some();
            tokio::select! {
                () = stop.cancelled() => {}
                () = tokio::time::sleep(pause) => {}
                _ = released.next(), if !leading => {}
            }
        }
        if (self.until.send_replace(None).is_some() || self.installation.rival().borrow().is_some())
            && let Err(error) = self.release().await
        {
            tracing::warn!(%error, "cannot release the leader's Lease; a standby takes over when it runs out");
        }
    }

    /// Returns how long to wait before the next try.
    async fn campaign(&mut self) -> kube::Result<Duration> {
        let started = Instant::now();
        let found = bounded(self.api.get_opt(LEASE_NAME)).await?;
        let fresh = || Lease {
            metadata: ObjectMeta {
                name: Some(LEASE_NAME.into()),
                ..ObjectMeta::default()
            },
            spec: None,
        };
        let mut lease = found.unwrap_or_else(fresh);
        let version = lease.metadata.resource_version.clone();
        let since = self
            .seen
            .take()
            .filter(|(seen, _)| *seen == version)
            .map_or_else(Instant::now, |(_, since)| since);
        self.seen = Some((version.clone(), since));

        let ours = holder(&lease) == Some(&self.identity);
        let held = holder(&lease).is_some();
        let spec = lease.spec.get_or_insert_default();
        let theirs_for = Duration::from_secs(
            spec.lease_duration_seconds
                .unwrap_or_default()
                .unsigned_abs()
                .into(),
        );
        if held && !ours && since.elapsed() < theirs_for {
            self.set(None);
            return Ok(theirs_for
                .saturating_sub(since.elapsed())
                .min(self.duration / 5));
        }

        let now = Some(MicroTime(Timestamp::now()));
        *spec = LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(
                i32::try_from(self.duration.as_millis().div_ceil(1000)).unwrap_or(i32::MAX),
            ),
            acquire_time: if ours {
                spec.acquire_time.clone()
            } else {
                now.clone()
            },
            lease_transitions: Some(
                spec.lease_transitions
                    .unwrap_or_default()
                    .saturating_add((!ours).into()),
            ),
            renew_time: now,
            ..LeaseSpec::default()
        };
        let lease = match version {
            Some(_) => {
                bounded(self.api.replace(LEASE_NAME, &PostParams::default(), &lease)).await?
            }
            None => bounded(self.api.create(&PostParams::default(), &lease)).await?,
        };
        let installed = lease
            .metadata
            .creation_timestamp
            .map_or_else(Timestamp::now, |time| time.0);
        let may_act = self.installation.claim(installed).await;
        // Our term ends before a standby may begin its own, even if the clocks run at different speeds.
        self.set(may_act.then_some(started + self.duration * 9 / 10));
        Ok(self.duration / 5)
    }

    fn set(&self, until: Option<Instant>) {
        self.until.send_if_modified(|known| {
            let was_leading =
                std::mem::replace(known, until).is_some_and(|until| Instant::now() < until);
            was_leading != until.is_some()
        });
    }

    async fn release(&self) -> kube::Result<()> {
        let mut lease = bounded(self.api.get(LEASE_NAME)).await?;
        if holder(&lease) == Some(&self.identity) {
            lease.spec.get_or_insert_default().holder_identity = None;
            bounded(self.api.replace(LEASE_NAME, &PostParams::default(), &lease)).await?;
        }
        Ok(())
    }
}

fn holder(lease: &Lease) -> Option<&String> {
    lease
        .spec
        .as_ref()?
        .holder_identity
        .as_ref()
        .filter(|holder| !holder.is_empty())
}
