//! The Plugin controller: it counts each Plugin's uses, holds one that is in use, and collects one that is not.

mod plan;

pub use plan::is_held_back;

use std::{borrow::Cow, collections::HashMap, sync::Arc, time::Duration};

use anyhow::Context;
use chrono::{DateTime, SubsecRound, Utc};
use futures::{StreamExt, stream};
use kube::{
    Api, Client, ResourceExt,
    api::{DeleteParams, DynamicObject, ListParams, Patch, PatchParams, Preconditions},
};
use serde_json::json;

use self::plan::{Facts, Step};
use crate::api::{self, IN_USE_FINALIZER};
use crate::compiler::validate::Checked;
use crate::model::{Entry, Kind, ObjectKey};
use crate::operator::view::{View, Views};

const WRITES_AT_ONCE: usize = 4;
/// Writes can conflict, as the reconcile loop writes the conditions of the same objects.
const ATTEMPTS: usize = 8;
const TIMEOUT: Duration = Duration::from_secs(15);
const RETRY: Duration = Duration::from_secs(2);
/// Timers do not count the time that a machine is suspended.
const LONGEST_SLEEP: Duration = Duration::from_secs(600);

struct Collector {
    client: Client,
    views: Views,
    ttl: Duration,
}

/// Runs until the channel of views closes.
pub async fn run(client: Client, mut views: Views, ttl: Duration) {
    let collector = Collector {
        client,
        views: views.clone(),
        ttl,
    };
    loop {
        views.mark_unchanged();
        let (due, wait) = collector.survey();
        let mut settled = stream::iter(due)
            .map(|key| collector.settle_or_log(key))
            .buffer_unordered(WRITES_AT_ONCE);
        let mut failed = false;
        while let Some(succeeded) = settled.next().await {
            failed |= !succeeded;
        }
        if failed {
            tokio::time::sleep(RETRY).await;
        } else if let Ok(Err(_)) = tokio::time::timeout(wait, views.changed()).await {
            return;
        }
    }
}

impl Collector {
    fn view(&self) -> Option<Arc<View>> {
        self.views.borrow().clone().filter(|view| view.leading)
    }

    /// The Plugins that need a write, and how long it is until another will.
    fn survey(&self) -> (Vec<ObjectKey>, Duration) {
        let mut due = Vec::new();
        let mut wait = LONGEST_SLEEP;
        let Some(view) = self.view() else {
            return (due, wait);
        };
        let uses = uses(&view);
        let now = now();
        let plugins = view.observed.range(ObjectKey::new(Kind::Plugin, "", "")..);
        for (key, observed) in plugins.take_while(|(key, _)| key.kind == Kind::Plugin) {
            let Some(detail) = &observed.detail else {
                continue;
            };
            let facts = Facts::of(
                &detail.metadata,
                &json!(detail.status),
                &uses,
                key,
                is_collectable(&view, key),
            );
            if facts.next_step(now, self.ttl).is_some() {
                due.push(key.clone());
            }
            if let Some(left) = facts.collected_at().and_then(|at| (at - now).to_std().ok()) {
                wait = wait.min(left.max(Duration::from_secs(1)));
            }
        }
        (due, wait)
    }

    async fn settle_or_log(&self, key: ObjectKey) -> bool {
        let result = tokio::time::timeout(TIMEOUT, self.settle(&key))
            .await
            .map_err(anyhow::Error::from)
            .flatten();
        result
            .inspect_err(|error| tracing::warn!(object = %key, %error, "cannot update a Plugin"))
            .is_ok()
    }

    /// A view may be behind, so each step is worked out from the object as it is now, and taken only if it still is.
    async fn settle(&self, key: &ObjectKey) -> anyhow::Result<()> {
        let plugins = api::plugins(self.client.clone(), Some(&key.namespace));
        for _ in 0..ATTEMPTS {
            let Some(plugin) = plugins.get_opt(&key.name).await? else {
                return Ok(());
            };
            let Some(step) = self.next_step(key, &plugin) else {
                return Ok(());
            };
            if let Err(error) = take(&plugins, &plugin, step).await
                && !is_overtaken(&error)
            {
                return Err(error.into());
            }
        }
        anyhow::bail!("it keeps changing")
    }

    fn next_step(&self, key: &ObjectKey, plugin: &DynamicObject) -> Option<Step> {
        let view = self.view()?;
        let seen = &view.observed.get(key)?.object;
        let metadata = &plugin.metadata;
        if metadata.uid.as_deref() != Some(&seen.uid)
            || metadata.generation != Some(seen.generation)
        {
            return None;
        }
        Facts::of(
            metadata,
            &plugin.data["status"],
            &uses(&view),
            key,
            is_collectable(&view, key),
        )
        .next_step(now(), self.ttl)
    }
}

fn now() -> DateTime<Utc> {
    Utc::now().trunc_subsecs(0)
}

/// Only the spec as it stands can ask for deletion, never an earlier one that is still served.
fn is_collectable(view: &View, key: &ObjectKey) -> bool {
    let checked = view
        .observed
        .get(key)
        .map(|observed| &observed.object.checked);
    matches!(checked, Some(Ok(Checked::Plugin(plugin))) if plugin.garbage_collect)
}

/// A held table still runs Plugins that its objects no longer bind.
fn uses(view: &View) -> Cow<'_, HashMap<ObjectKey, usize>> {
    let mut uses = Cow::Borrowed(&view.compiled.plugin_uses);
    let Some(published) = view
        .published
        .as_ref()
        .filter(|held| !Arc::ptr_eq(&held.table, &view.compiled.table))
    else {
        return uses;
    };
    let mut held = HashMap::new();
    for plugin in published.table.entries().values().flat_map(Entry::plugins) {
        *held.entry(plugin).or_insert(0) += 1;
    }
    for (plugin, count) in held {
        let used = uses.to_mut().entry(plugin.clone()).or_default();
        *used = count.max(*used);
    }
    uses
}

async fn take(
    plugins: &Api<DynamicObject>,
    plugin: &DynamicObject,
    step: Step,
) -> kube::Result<()> {
    let name = plugin.name_any();
    let version = plugin.resource_version();
    match step {
        Step::Hold(held) => {
            let mut finalizers = plugin.finalizers().to_vec();
            finalizers.retain(|finalizer| finalizer != IN_USE_FINALIZER);
            if held {
                finalizers.push(IN_USE_FINALIZER.to_owned());
            }
            let patch = json!({"metadata": {"resourceVersion": version, "finalizers": finalizers}});
            plugins
                .patch(&name, &PatchParams::default(), &Patch::Merge(patch))
                .await?;
        }
        Step::Report {
            used_by,
            eligible_at,
        } => {
            let status = json!({"usedBy": used_by, "gcEligibleAt": eligible_at});
            let patch = json!({"metadata": {"resourceVersion": version}, "status": status});
            plugins
                .patch_status(&name, &PatchParams::default(), &Patch::Merge(patch))
                .await?;
        }
        Step::Collect => {
            let preconditions = Preconditions {
                resource_version: version,
                uid: plugin.uid(),
            };
            plugins
                .delete(&name, &DeleteParams::default().preconditions(preconditions))
                .await?;
            tracing::info!(
                namespace = plugin.namespace(),
                name,
                "deleted a Plugin that was unused past its TTL"
            );
        }
    }
    Ok(())
}

/// Someone changed or deleted the object since it was read.
fn is_overtaken(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if status.is_conflict() || status.is_not_found())
}

/// Takes our finalizer off every Plugin, and says how many had it.
pub async fn release_finalizers(client: Client) -> anyhow::Result<usize> {
    let mut released = 0;
    for _ in 0..ATTEMPTS {
        let mut held = match api::plugins(client.clone(), None)
            .list(&ListParams::default())
            .await
        {
            // Without the CRD there is nothing to release.
            Err(kube::Error::Api(status)) if status.code == 404 => return Ok(released),
            listed => {
                listed
                    .context("cannot list Plugins in all namespaces")?
                    .items
            }
        };
        held.retain(|plugin| plan::is_held(&plugin.metadata));
        if held.is_empty() {
            return Ok(released);
        }
        for plugin in held {
            let namespace = plugin.namespace().unwrap_or_default();
            match take(
                &api::plugins(client.clone(), Some(&namespace)),
                &plugin,
                Step::Hold(false),
            )
            .await
            {
                Ok(()) => released += 1,
                Err(error) if is_overtaken(&error) => {}
                Err(error) => {
                    return Err(error).context(format!(
                        "cannot release Plugin {namespace}/{}",
                        plugin.name_any()
                    ));
                }
            }
        }
    }
    anyhow::bail!("the finalizer {IN_USE_FINALIZER} keeps coming back; stop the operator first")
}
