//! Writes the statuses of Ingresses and of Gateway API's kinds, in their own projects' forms.

mod conditions;
mod features;
mod gateways;
mod routes;

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use futures::{StreamExt, stream};
use kube::Client;
use prometheus_client::metrics::counter::Counter;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{BATCH, CONCURRENT_WRITES, RETRY, patch_status};
use crate::cluster::{sleep_until, status_of};
use crate::compiler::Report;
use crate::model::{Kind, ObjectKey};
use crate::operator::view::{Observed, View, Views};
use crate::operator::{
    address::GatewayAddress, cache::Installed, leader::Leadership, provisioner::Setbacks,
};

pub struct ForeignWriter {
    pub client: Client,
    pub leadership: Leadership,
    pub writes: Counter,
    pub address: GatewayAddress,
    /// Whether other controllers' Ingresses get our address too.
    pub moves_other_classes: bool,
    pub installed: Installed,
    pub setbacks: Setbacks,
}

/// A status that needs no look while the object's version and what decides the status stay the same.
struct Settled {
    /// Before and after our own write.
    versions: [Box<str>; 2],
    inputs: u64,
    /// When to try a failed write again.
    until: Option<Instant>,
}

struct Write<'a> {
    observed: &'a Observed,
    inputs: u64,
    status: Value,
}

impl ForeignWriter {
    pub async fn run(mut self, mut views: Views) {
        let mut settled = HashMap::<ObjectKey, Settled>::new();
        let hasher = RandomState::new();
        loop {
            let view = views
                .borrow_and_update()
                .clone()
                .filter(|view| view.leading && self.leadership.is_leading());
            let now = Instant::now();
            let is_known = |key: &ObjectKey| {
                view.iter()
                    .any(|it| it.observed.contains_key(key) || it.without_verdict.contains_key(key))
            };
            settled.retain(|key, it| it.until.is_none_or(|until| until > now) && is_known(key));
            let batch = view
                .as_ref()
                .map(|view| self.plan(view, &mut settled, &hasher))
                .unwrap_or_default();
            if batch.is_empty() {
                tokio::select! {
                    Ok(()) = views.changed() => {}
                    Ok(()) = self.installed.changed() => {}
                    Ok(()) = self.setbacks.changed() => {}
                    () = sleep_until(settled.values().filter_map(|it| it.until).min()) => {}
                }
                continue;
            }
            let writes: Vec<_> = batch.into_iter().map(|write| self.write(write)).collect();
            settled.extend(
                stream::iter(writes)
                    .buffer_unordered(CONCURRENT_WRITES)
                    .collect::<Vec<_>>()
                    .await,
            );
        }
    }

    fn plan<'a>(
        &self,
        view: &'a View,
        settled: &mut HashMap<ObjectKey, Settled>,
        hasher: &RandomState,
    ) -> Vec<Write<'a>> {
        let parents = gateways::Parents::new(view, &self.address, self.setbacks.borrow().clone());
        let is_experimental = self
            .installed
            .borrow()
            .as_ref()
            .is_some_and(|api| api.is_experimental);
        let mut batch = Vec::new();
        for (key, observed) in view
            .without_verdict
            .iter()
            .chain(&view.observed)
            .filter(|(key, _)| !key.kind.is_own())
        {
            let verdict = view.compiled.verdicts.get(key);
            let inputs = match verdict.and_then(|verdict| verdict.report.as_deref()) {
                Some(Report::Listeners { .. }) => hasher.hash_one(
                    parents
                        .status(observed, &Value::Null, "")
                        .map(|it| it.to_string()),
                ),
                _ => hasher.hash_one((verdict, &observed.status.address, is_experimental)),
            };
            if settled.get(key).is_some_and(|it| {
                it.inputs == inputs && it.versions.contains(&observed.resource_version)
            }) {
                continue;
            }
            let earlier: Value =
                serde_json::from_str(observed.foreign_status.as_deref().unwrap_or_default())
                    .unwrap_or_default();
            let now = &conditions::now();
            let wanted = match key.kind {
                Kind::Ingress => verdict.and_then(|verdict| {
                    routes::ingress(observed, verdict, self.moves_other_classes)
                }),
                Kind::GatewayClass => gateways::class(observed, is_experimental, &earlier, now),
                Kind::Gateway | Kind::ListenerSet => parents.status(observed, &earlier, now),
                kind if kind.is_gateway_route() => {
                    Some(routes::route(observed, verdict, &earlier, now))
                }
                Kind::BackendTLSPolicy => Some(routes::policy(observed, verdict, &earlier, now)),
                _ => None,
            };
            match wanted.filter(|wanted| !is_within(wanted, &earlier)) {
                Some(status) if batch.len() < BATCH => batch.push(Write {
                    observed: Arc::as_ref(observed),
                    inputs,
                    status,
                }),
                Some(_) => break,
                None => {
                    let versions = [(); 2].map(|()| observed.resource_version.clone());
                    settled.insert(
                        key.clone(),
                        Settled {
                            versions,
                            inputs,
                            until: None,
                        },
                    );
                }
            }
        }
        batch
    }

    async fn write(
        &self,
        Write {
            observed,
            inputs,
            status,
        }: Write<'_>,
    ) -> (ObjectKey, Settled) {
        let key = &observed.object.key;
        let version = &observed.resource_version;
        let mut settled = Settled {
            versions: [version.clone(), version.clone()],
            inputs,
            until: Some(Instant::now() + RETRY),
        };
        if self.leadership.is_leading() {
            // The version keeps this from undoing another controller's entries.
            match patch_status(
                &self.client,
                key,
                json!({"metadata": {"resourceVersion": version}, "status": status}),
            )
            .await
            {
                Ok(written) => {
                    self.writes.inc();
                    settled.versions[1] = written.resource_version().into();
                    settled.until = None;
                }
                Err(error) if matches!(status_of(&error), Some(404 | 409)) => {}
                Err(error) => tracing::warn!(%error, object = %key, "cannot write a status"),
            }
        }
        (key.clone(), settled)
    }
}

/// Whether a merge patch would change nothing. An empty list is as good as none.
fn is_within(patch: &Value, earlier: &Value) -> bool {
    match patch {
        Value::Object(fields) => fields
            .iter()
            .all(|(name, value)| is_within(value, &earlier[name])),
        Value::Array(items) if items.is_empty() && earlier.is_null() => true,
        _ => patch == earlier,
    }
}
