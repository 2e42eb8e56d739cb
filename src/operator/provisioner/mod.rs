//! Keeps pods and a Service for each Gateway, in the operator's namespace.

mod objects;

pub use objects::workload_name;

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use futures::{StreamExt, stream};
use k8s_openapi::api::{
    apps::v1::Deployment,
    core::v1::{ConfigMap, Service, ServiceAccount},
    policy::v1::PodDisruptionBudget,
    rbac::v1::RoleBinding,
};
use kube::api::{ApiResource, DeleteParams, DynamicObject, Patch, PatchParams};
use kube::{Api, Client, ResourceExt, runtime::watcher::Config};
use serde_json::Value;
use tokio::{
    sync::watch,
    time::{Instant, MissedTickBehavior},
};

use super::cache::{GatewayApi, Installed, while_needed};
use super::leader::Leadership;
use crate::cluster::{self, Delta, bounded, message_of, status_of};
use crate::model::{Kind, ObjectKey, fingerprint};
use crate::operator::view::{View, Views};
use objects::{LABEL, TEMPLATE_NAME};

const INTERVAL: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_secs(2);

/// Why a Gateway's objects cannot be made.
pub type Setbacks = watch::Receiver<HashMap<ObjectKey, String>>;

/// A kind's place in [`Provisioner::apis`], and a name.
type Id = (usize, String);

pub struct Provisioner {
    apis: [(ApiResource, Api<DynamicObject>); 5],
    templates: Api<ConfigMap>,
    leadership: Leadership,
    /// How long the objects outlive their Gateway, so that one which is made anew keeps its address.
    grace: Duration,
    setbacks: watch::Sender<HashMap<ObjectKey, String>>,
    template: Option<ConfigMap>,
    /// The fingerprint of each spec in the cluster.
    known: HashMap<Id, String>,
    /// The fingerprints of what was last applied, and of the spec that came of it.
    applied: HashMap<Id, (String, String)>,
    unwanted_since: HashMap<Id, Instant>,
}

impl Provisioner {
    pub fn new(
        client: &Client,
        namespace: &str,
        leadership: Leadership,
        grace: Duration,
    ) -> (Self, Setbacks) {
        let resources = [
            ApiResource::erase::<ServiceAccount>(&()),
            ApiResource::erase::<RoleBinding>(&()),
            ApiResource::erase::<Deployment>(&()),
            ApiResource::erase::<Service>(&()),
            ApiResource::erase::<PodDisruptionBudget>(&()),
        ];
        let apis = resources.map(|resource| {
            (
                resource.clone(),
                Api::namespaced_with(client.clone(), namespace, &resource),
            )
        });
        let templates = Api::namespaced(client.clone(), namespace);
        let (setbacks, told) = watch::channel(HashMap::new());
        let (template, known, applied, unwanted_since) = Default::default();
        (
            Self {
                apis,
                templates,
                leadership,
                grace,
                setbacks,
                template,
                known,
                applied,
                unwanted_since,
            },
            told,
        )
    }

    pub async fn run(mut self, mut views: Views, installed: Installed) {
        let needed = |api: &GatewayApi| api.resources.contains_key(&Kind::Gateway).then_some(());
        let made = self
            .apis
            .clone()
            .into_iter()
            .enumerate()
            .map(|(kind, (_, api))| {
                let start = move |(): &()| {
                    cluster::watch(api.clone(), Config::default().labels(LABEL), |it| {
                        Some((it.name_any(), spec_of(&it)))
                    })
                    .boxed()
                };
                while_needed(installed.clone(), needed, start)
                    .map(move |delta| (kind, delta))
                    .boxed()
            });
        let mut made = stream::select_all(made);
        let api = self.templates.clone();
        let config = Config::default().fields(&format!("metadata.name={TEMPLATE_NAME}"));
        let mut templates = while_needed(installed, needed, move |()| {
            cluster::watch(api.clone(), config.clone(), Some).boxed()
        })
        .boxed();
        let mut tick = tokio::time::interval(INTERVAL);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut is_settled = false;
        let mut has_listed = false;
        loop {
            tokio::select! {
                biased;
                Some((kind, delta)) = made.next() => {
                    is_settled = false;
                    self.take_in(kind, delta);
                }
                Some(delta) = templates.next() => {
                    self.template = match delta {
                        Delta::Put(template) => Some(template),
                        Delta::Gone(_) => None,
                        Delta::All(mut all) => all.pop(),
                        Delta::Interrupted | Delta::Refused => continue,
                    };
                    is_settled = false;
                    has_listed = true;
                }
                _ = tick.tick(), if has_listed => {
                    if is_settled && !views.has_changed().unwrap_or(false) {
                        continue;
                    }
                    let Some(view) = views.borrow_and_update().clone().filter(|view| view.leading) else { continue };
                    let setbacks = self.apply_all(&view).await;
                    is_settled = self.delete_unwanted(&view).await && setbacks.is_empty();
                    if !setbacks.is_empty() {
                        tick.reset_after(RETRY);
                    }
                    self.setbacks.send_if_modified(|known| std::mem::replace(known, setbacks.clone()) != setbacks);
                }
            }
        }
    }

    fn take_in(&mut self, kind: usize, delta: Delta<(String, String)>) {
        match delta {
            Delta::Put((name, spec)) => drop(self.known.insert((kind, name), spec)),
            Delta::Gone((name, _)) => drop(self.known.remove(&(kind, name))),
            Delta::All(all) => {
                self.known.retain(|(of, _), _| *of != kind);
                self.known
                    .extend(all.into_iter().map(|(name, spec)| ((kind, name), spec)));
            }
            Delta::Interrupted | Delta::Refused => {}
        }
    }

    /// One Gateway's failure holds up no other.
    async fn apply_all(&mut self, view: &View) -> HashMap<ObjectKey, String> {
        let mut setbacks = HashMap::new();
        for (gateway, workload) in &view.compiled.gateways.workloads {
            let template = self.template.as_ref().and_then(|map| {
                Some((
                    map.data.as_ref()?.get(&workload.engine.to_string())?,
                    map.uid()?,
                ))
            });
            let missing = || {
                format!(
                    "the ConfigMap {TEMPLATE_NAME} has no template for {}; set the chart's gatewayAPI.enabled",
                    workload.engine
                )
            };
            let objects = template
                .ok_or_else(missing)
                .and_then(|(text, uid)| objects::objects(text, &uid, gateway, workload));
            let mut failure = objects.as_ref().err().cloned();
            for object in objects.unwrap_or_default() {
                failure = failure.or(self.apply(workload_name(gateway), &object).await.err());
            }
            setbacks.extend(failure.map(|why| {
                (
                    gateway.clone(),
                    format!("Its pods and Service cannot be made: {why}"),
                )
            }));
        }
        setbacks
    }

    async fn apply(&mut self, name: String, object: &Value) -> Result<(), String> {
        let kind = self
            .apis
            .iter()
            .position(|(resource, _)| object["kind"] == resource.kind);
        let id = (
            kind.ok_or_else(|| format!("the template may not have a {}", object["kind"]))?,
            name,
        );
        let wanted = fingerprint(object);
        let is_current = self
            .applied
            .get(&id)
            .is_some_and(|(applied, spec)| *applied == wanted && self.known.get(&id) == Some(spec));
        if is_current || !self.leadership.is_leading() {
            return Ok(());
        }
        let written = bounded(self.apis[id.0].1.patch(
            &id.1,
            &PatchParams::apply("pointsman").force(),
            &Patch::Apply(object),
        ))
        .await;
        let spec = spec_of(&written.map_err(|error| message_of(&error))?);
        self.known.insert(id.clone(), spec.clone());
        self.applied.insert(id, (wanted, spec));
        Ok(())
    }

    /// Says whether nothing is left to delete. A Gateway that an edit has made invalid keeps its address.
    async fn delete_unwanted(&mut self, view: &View) -> bool {
        let gateways = view
            .snapshot
            .of_kind(Kind::Gateway)
            .filter(|it| view.compiled.memory.contains_key(&it.key));
        let wanted: HashSet<_> = gateways.map(|it| workload_name(&it.key)).collect();
        let now = Instant::now();
        self.applied.retain(|id, _| self.known.contains_key(id));
        self.unwanted_since
            .retain(|id, _| self.known.contains_key(id) && !wanted.contains(&id.1));
        for id in self.known.keys().filter(|(_, name)| !wanted.contains(name)) {
            let since = self.unwanted_since.entry(id.clone()).or_insert(now);
            if now >= *since + self.grace && self.leadership.is_leading() {
                // A Service waits for its load balancer to go.
                *since = now + RETRY;
                let deleted =
                    bounded(self.apis[id.0].1.delete(&id.1, &DeleteParams::background())).await;
                if let Some(error) = deleted.err().filter(|error| status_of(error) != Some(404)) {
                    tracing::warn!(%error, name = id.1, "cannot delete what a Gateway had, and will try again");
                }
            }
        }
        self.unwanted_since.is_empty()
    }
}

/// A fingerprint. A RoleBinding has subjects in place of a spec.
fn spec_of(object: &DynamicObject) -> String {
    fingerprint(&(&object.data["spec"], &object.data["subjects"]))
}
