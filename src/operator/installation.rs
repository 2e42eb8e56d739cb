//! Keeps a cluster to one installation. Two would write each object's status in turn, for ever.
//!
//! The older one holds a Lease in a namespace that tenants cannot write to. The other yields while that is renewed.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::{apimachinery::pkg::apis::meta::v1::MicroTime, jiff::Timestamp};
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use tokio::{sync::watch, time::Instant};

use crate::cluster::{bounded, status_of};

const LEASE_NAME: &str = "pointsman-installation";

/// The namespace of the installation that this one yields to.
pub type Rival = watch::Receiver<Option<String>>;

pub struct Installation {
    api: Api<Lease>,
    namespace: String,
    duration: Duration,
    /// The Lease's version, and since when it has had it.
    seen: Option<(Option<String>, Instant)>,
    rival: watch::Sender<Option<String>>,
}

impl Installation {
    /// `namespace` is the operator's own, and `shared` the one that all installations look in.
    pub fn new(client: &Client, shared: &str, namespace: &str, leader_duration: Duration) -> Self {
        let api = Api::namespaced(client.clone(), shared);
        let rival = watch::Sender::new(None);
        // Long enough for a standby of the holder to take over first.
        Self {
            api,
            namespace: namespace.into(),
            duration: leader_duration * 3,
            seen: None,
            rival,
        }
    }

    pub fn rival(&self) -> Rival {
        self.rival.subscribe()
    }

    /// Whether this installation, which dates from `installed`, may act. If the Lease cannot be had, nothing changes.
    pub async fn claim(&mut self, installed: Timestamp) -> bool {
        let mut outcome = self.try_claim(installed).await;
        if outcome
            .as_ref()
            .is_err_and(|error| status_of(error) == Some(409))
        {
            outcome = self.try_claim(installed).await;
        }
        match outcome {
            Ok(rival) => drop(
                self.rival
                    .send_if_modified(|known| std::mem::replace(known, rival) != *known),
            ),
            Err(error) => {
                tracing::warn!(%error, "cannot learn whether the cluster has another installation")
            }
        }
        self.rival.borrow().is_none()
    }

    async fn try_claim(&mut self, installed: Timestamp) -> kube::Result<Option<String>> {
        let Lease { metadata, spec } = bounded(self.api.get_opt(LEASE_NAME))
            .await?
            .unwrap_or_default();
        let version = metadata.resource_version;
        let theirs = spec.unwrap_or_default();
        let since = self
            .seen
            .take()
            .filter(|(seen, _)| *seen == version)
            .map_or_else(Instant::now, |(_, since)| since);
        self.seen = Some((version.clone(), since));
        let is_alive = since.elapsed().as_secs()
            < theirs
                .lease_duration_seconds
                .unwrap_or_default()
                .unsigned_abs()
                .into();
        let is_older = theirs.acquire_time.is_some_and(|time| time.0 <= installed);
        if let Some(holder) = theirs
            .holder_identity
            .filter(|holder| *holder != self.namespace && is_alive && is_older)
        {
            return Ok(Some(holder));
        }
        let spec = LeaseSpec {
            holder_identity: Some(self.namespace.clone()),
            lease_duration_seconds: Some(
                i32::try_from(self.duration.as_secs()).unwrap_or(i32::MAX),
            ),
            acquire_time: Some(MicroTime(installed)),
            renew_time: Some(MicroTime(Timestamp::now())),
            ..LeaseSpec::default()
        };
        let metadata = ObjectMeta {
            name: Some(LEASE_NAME.into()),
            resource_version: version,
            ..ObjectMeta::default()
        };
        // A PUT also creates a Lease, and unlike a POST it can be allowed for one name.
        bounded(self.api.replace(
            LEASE_NAME,
            &PostParams::default(),
            &Lease {
                metadata,
                spec: Some(spec),
            },
        ))
        .await?;
        Ok(None)
    }
}
