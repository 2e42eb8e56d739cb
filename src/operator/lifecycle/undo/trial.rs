//! Compiles the cluster as it would be with other rollbacks.

use std::{collections::BTreeSet, sync::Arc};

use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::Api;
use tokio::sync::Semaphore;

use crate::cluster::bundle::GatewaySecret;
use crate::cluster::{bounded, status_of};
use crate::compiler::{Compiled, Previous, SecretFacts, Snapshot, recompile};
use crate::model::{ObjectKey, SecretName};
use crate::operator::lifecycle::{Lifecycle, Refusal};
use crate::operator::view::{NamespaceRollbacks, View};

/// One at a time, so that tenants' commands cannot starve routing of processor or memory.
pub(super) async fn off_the_runtime<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Refusal> {
    static TURN: Semaphore = Semaphore::const_new(1);
    let turn = TURN.acquire().await;
    let working = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        work()
    });
    working.await.map_err(|error| Refusal::Other(error.into()))
}

impl Lifecycle {
    /// `changed` are the objects for which `notes` differs from what the view has.
    pub(super) async fn compile_with(
        &self,
        notes: &NamespaceRollbacks,
        changed: &[ObjectKey],
        view: &Arc<View>,
    ) -> Result<Compiled, Refusal> {
        let mut snapshot = (*view.snapshot).clone();
        for key in changed {
            let current = view.in_cluster(key).map(|observed| &observed.object);
            let object = match notes
                .rollbacks
                .iter()
                .find(|rollback| rollback.object == *key)
            {
                Some(rollback) => rollback
                    .serves
                    .as_ref()
                    .map(|spec| Arc::new(spec.in_place_of(key, current.map(Arc::as_ref)))),
                None => current.cloned(),
            };
            snapshot.objects.remove(key);
            snapshot
                .objects
                .extend(object.map(|object| (key.clone(), object)));
        }

        // The operator has read only the Secrets and ConfigMaps that today's specs name.
        let compiled = compile(snapshot.clone(), view).await?;
        let secrets = &compiled.wanted_secrets - &view.compiled.wanted_secrets;
        let config_maps = &compiled.wanted_config_maps - &view.compiled.wanted_config_maps;
        if secrets.is_empty() && config_maps.is_empty() {
            return Ok(compiled);
        }
        self.read_into(&mut snapshot, secrets, config_maps).await?;
        compile(snapshot, view).await
    }

    async fn read_into(
        &self,
        snapshot: &mut Snapshot,
        secrets: BTreeSet<SecretName>,
        config_maps: BTreeSet<SecretName>,
    ) -> kube::Result<()> {
        let client = self.config_maps.clone().into_client();
        for name in secrets {
            let api = Api::<Secret>::namespaced(client.clone(), &name.0);
            if let Some(secret) = if_readable(bounded(api.get_opt(&name.1)).await)? {
                snapshot
                    .secrets
                    .insert(name, SecretFacts::of(&GatewaySecret::values(secret)));
            }
        }
        for name in config_maps {
            let api = Api::<ConfigMap>::namespaced(client.clone(), &name.0);
            if let Some(map) = if_readable(bounded(api.get_opt(&name.1)).await)? {
                snapshot
                    .config_maps
                    .insert(name, map.data.unwrap_or_default());
            }
        }
        Ok(())
    }
}

/// What the API server refuses counts as missing, as it does for the loop.
fn if_readable<T>(found: kube::Result<Option<T>>) -> kube::Result<Option<T>> {
    match found {
        Err(error) if status_of(&error).is_some() => Ok(None),
        found => found,
    }
}

async fn compile(snapshot: Snapshot, view: &Arc<View>) -> Result<Compiled, Refusal> {
    let view = view.clone();
    off_the_runtime(move || {
        let memory = &view.compiled.memory;
        let previous = Previous {
            compiled: &view.compiled,
            snapshot: &view.snapshot,
            memory,
        };
        recompile(&snapshot, memory, &view.settings, previous)
    })
    .await
}
