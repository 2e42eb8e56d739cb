//! Writes the ConfigMaps that hold each namespace's rollbacks, and clears them of what has ended.

use std::{sync::Arc, time::Duration};

use chrono::{TimeDelta, Utc};
use k8s_openapi::api::core::v1::Namespace;
use kube::Api;
use kube::api::{DeleteParams, PostParams, Preconditions};
use tokio::time::{Instant, timeout};

use crate::cluster::{bounded, status_of};
use crate::model::{Name, to_json};
use crate::operator::lifecycle::{Lifecycle, Refusal};
use crate::operator::view::{NamespaceRollbacks, Rollback, View};

/// A ConfigMap holds 1 MiB. The rest is for its key and metadata.
const MAX_BYTES: usize = 1_000_000;
const CATCH_UP: Duration = Duration::from_secs(3);
const CATCH_UP_ATTEMPTS: usize = 3;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const NAMESPACE_CHECK_INTERVAL: Duration = Duration::from_secs(10);
/// The leader may see a rollback before the edit that it undoes.
const WATCH_LAG: TimeDelta = TimeDelta::seconds(5);
const RESUMES_KEPT_FOR: TimeDelta = TimeDelta::minutes(1);

pub(super) fn check_size(notes: &NamespaceRollbacks) -> Result<(), Refusal> {
    if to_json(notes).len() > MAX_BYTES {
        Err(Refusal::TooLarge)
    } else {
        Ok(())
    }
}

impl Lifecycle {
    /// A view that has the namespace's rollbacks as the cluster has them now.
    pub(in crate::operator::lifecycle) async fn view_with_notes(
        &self,
        namespace: &Name,
    ) -> Result<Arc<View>, Refusal> {
        let name = NamespaceRollbacks::config_map_name(namespace);
        for _ in 0..CATCH_UP_ATTEMPTS {
            let found = bounded(self.config_maps.get_metadata_opt(&name)).await?;
            let version = found.and_then(|map| map.metadata.resource_version);
            let mut views = self.views.clone();
            let has_them = |view: &Option<Arc<View>>| {
                view.as_ref().is_some_and(|view| {
                    view.rollbacks
                        .noted
                        .get(namespace)
                        .and_then(|it| it.resource_version.as_ref())
                        == version.as_ref()
                })
            };
            let waiting = async { views.wait_for(has_them).await.ok()?.clone() };
            if let Ok(Some(view)) = timeout(CATCH_UP, waiting).await {
                return Ok(view);
            }
        }
        Err(Refusal::Contended)
    }

    /// `false` if someone else's change came first.
    pub(in crate::operator::lifecycle) async fn write_notes(
        &self,
        notes: &NamespaceRollbacks,
    ) -> kube::Result<bool> {
        let name = NamespaceRollbacks::config_map_name(&notes.namespace);
        let params = PostParams::default();
        let written = match &notes.resource_version {
            None => bounded(self.config_maps.create(&params, &notes.config_map()))
                .await
                .map(drop),
            Some(_) if notes.is_empty() => {
                let unchanged = Preconditions {
                    resource_version: notes.resource_version.clone(),
                    uid: None,
                };
                bounded(
                    self.config_maps
                        .delete(&name, &DeleteParams::default().preconditions(unchanged)),
                )
                .await
                .map(drop)
            }
            Some(_) => bounded(
                self.config_maps
                    .replace(&name, &params, &notes.config_map()),
            )
            .await
            .map(drop),
        };
        match written {
            Err(error) if matches!(status_of(&error), Some(404 | 409)) => Ok(false),
            written => written.map(|()| true),
        }
    }

    /// The loop goes by an edit at once. This keeps the rollback from holding again if the edit
    /// is reverted.
    pub(in crate::operator::lifecycle) async fn sweep_rollbacks(&self) {
        let mut namespaces_checked = Instant::now();
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let Some(view) = self.view().ok().filter(|view| view.leading) else {
                continue;
            };
            let checks_namespaces = namespaces_checked.elapsed() >= NAMESPACE_CHECK_INTERVAL;
            if checks_namespaces {
                namespaces_checked = Instant::now();
            }
            for noted in view.rollbacks.noted.values() {
                let mut kept = (**noted).clone();
                kept.rollbacks
                    .retain(|rollback| !has_ended(rollback, &view));
                kept.resumed
                    .retain(|resumed| Utc::now() - resumed.time < RESUMES_KEPT_FOR);
                let serves_deleted = kept
                    .rollbacks
                    .iter()
                    .any(|rollback| rollback.undoes.is_none());
                if checks_namespaces && serves_deleted && self.is_deleted(&kept.namespace).await {
                    kept.rollbacks.clear();
                }
                if (kept != **noted || kept.is_empty())
                    && let Err(error) = self.write_notes(&kept).await
                {
                    tracing::debug!(%error, namespace = %kept.namespace, "cannot clear the rollbacks that have ended");
                }
            }
        }
    }

    async fn is_deleted(&self, namespace: &str) -> bool {
        let namespaces = Api::<Namespace>::all(self.config_maps.clone().into_client());
        let found = bounded(namespaces.get_metadata_opt(namespace)).await;
        found.is_ok_and(|found| {
            found.is_none_or(|found| found.metadata.deletion_timestamp.is_some())
        })
    }
}

fn has_ended(rollback: &Rollback, view: &View) -> bool {
    let undone = rollback.undoes.as_ref();
    let is_overtaken = undone
        .zip(view.in_cluster(&rollback.object))
        .is_some_and(|(undone, now)| undone.is_before(&now.object));
    !view.rollbacks.in_force.contains_key(&rollback.object)
        && (is_overtaken || Utc::now() - rollback.time > WATCH_LAG)
}
