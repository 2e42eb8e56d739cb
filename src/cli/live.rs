//! Reads what a cluster has, as the operator sees it. Nothing here writes.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Context, anyhow};
use futures::{StreamExt, stream};
use k8s_openapi::api::core::v1::{ConfigMap, Namespace, Secret, Service};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::api::{ApiResource, DynamicObject, ListParams};
use kube::{Api, Client};
use serde_json::Value;

use super::output::note;
use crate::api::GROUP;
use crate::cluster::bundle::{
    self, BUNDLE_LABEL, GatewaySecret, INDEX_KEY, Index, SHARD_KEY, Shard,
};
use crate::cluster::discovery;
use crate::cluster::{gateway_api, resource, traefik};
use crate::compiler::validate::Checked;
use crate::compiler::{
    CertificateNames, Compiled, Memory, Reason, SecretFacts, Settings, Snapshot, compile,
};
use crate::model::{Kind, ObjectKey, SecretName, Table};
use crate::offline::manifests::{ObjectSet, is_true, name_of};

const PAGE: u32 = 2000;
const SECRETS_AT_ONCE: usize = 16;

#[derive(clap::Args, Clone, Debug)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterFlags {
    #[command(flatten)]
    pub context: ContextFlag,
    /// The operator's own namespace [default: its table is looked for, and its API is in pointsman-system]
    #[arg(long, env = "POINTSMAN_NAMESPACE", value_name = "NAMESPACE", value_parser = crate::offline::manifests::namespace)]
    pub operator_namespace: Option<String>,
}

#[derive(clap::Args, Clone, Debug)]
pub struct ContextFlag {
    /// The kubeconfig context to use, in place of the current one
    #[arg(long, env = "POINTSMAN_CONTEXT")]
    context: Option<String>,
}

/// The user may read only some namespaces, or there is no cluster to read.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NoClusterView(String);

pub struct Cluster {
    client: Client,
    operator_namespace: Option<String>,
}

/// The cluster's objects, compiled as they stand and with some files applied.
pub struct Overlay {
    /// What `before` is compiled from.
    pub earlier: Snapshot,
    pub before: Compiled,
    pub snapshot: Snapshot,
    pub after: Compiled,
    /// The settings that were used, if the operator is of an earlier release than this program.
    pub upgrade: Option<Settings>,
}

impl ClusterFlags {
    /// For a run on files alone. It is no error, as the variable may be set for other commands.
    pub fn note_if_unused(&self) {
        if let Some(context) = &self.context.context {
            note(&format!(
                "the context {context:?} is not read without --cluster"
            ));
        }
    }

    pub async fn connect(&self) -> anyhow::Result<Cluster> {
        let config = self.context.config().await.map_err(|error| {
            NoClusterView(format!(
                "there is no cluster to read; set KUBECONFIG, or work from files alone: {error}"
            ))
        })?;
        Ok(Cluster {
            client: crate::cluster::client(config)?,
            operator_namespace: self.operator_namespace.clone(),
        })
    }
}

impl ContextFlag {
    pub async fn config(&self) -> anyhow::Result<kube::Config> {
        let options = kube::config::KubeConfigOptions {
            context: self.context.clone(),
            ..Default::default()
        };
        match self.context {
            Some(_) => kube::Config::from_kubeconfig(&options)
                .await
                .map_err(|error| anyhow!("{error}")),
            None => kube::Config::infer()
                .await
                .map_err(|error| anyhow!("{error}")),
        }
    }
}

fn has_code(error: &kube::Error, code: u16) -> bool {
    crate::cluster::status_of(error) == Some(code)
}

impl Cluster {
    /// The table that the operator has published, or why it cannot be had.
    pub async fn published(&self) -> anyhow::Result<Table> {
        let (namespace, index) = self.index().await?;
        self.table_of(&namespace, &index).await
    }

    async fn table_of(&self, namespace: &str, index: &Index) -> anyhow::Result<Table> {
        let maps = Api::<ConfigMap>::namespaced(self.client.clone(), namespace);
        let mut shards = HashMap::new();
        for id in &index.shards {
            let data = maps
                .get(&bundle::shard_name(id))
                .await?
                .data
                .unwrap_or_default();
            shards.insert(
                id.as_str(),
                Shard::parse(id, data.get(SHARD_KEY).map_or("", String::as_str))?,
            );
        }
        index
            .assemble(|id| shards.get(id))
            .context("a shard is missing")
    }

    async fn index(&self) -> anyhow::Result<(String, Index)> {
        let maps: Api<ConfigMap> = match &self.operator_namespace {
            Some(namespace) => Api::namespaced(self.client.clone(), namespace),
            None => Api::all(self.client.clone()),
        };
        let found = maps
            .list(&ListParams::default().labels(&format!("{BUNDLE_LABEL}=index")))
            .await;
        let found = found.map_err(|error| {
            if has_code(&error, 403) {
                anyhow!("give --operator-namespace, and have leave to list ConfigMaps there")
            } else {
                error.into()
            }
        })?;
        let namespaces: BTreeSet<_> = found
            .iter()
            .filter_map(|map| map.metadata.namespace.as_deref())
            .collect();
        // Any tenant can label a ConfigMap, so none is picked from several.
        anyhow::ensure!(
            namespaces.len() <= 1,
            "several namespaces hold one, so give --operator-namespace"
        );
        let early = found
            .iter()
            .filter(|map| map.metadata.name.as_deref() == Some(bundle::EARLY_INDEX_NAME));
        let text = early
            .chain(&found)
            .find_map(|map| map.data.as_ref()?.get(INDEX_KEY));
        let (namespace, text) = namespaces
            .first()
            .zip(text)
            .context("the operator has published none")?;
        Ok(((*namespace).to_owned(), Index::parse(text)?))
    }

    /// `prune` removes the objects that are deleted along with the change.
    pub async fn overlay(
        &self,
        files: &Snapshot,
        prune: impl Fn(&mut Snapshot),
        mut settings: Settings,
    ) -> anyhow::Result<Overlay> {
        let (mut objects, resolved) = self.read().await?;
        let index = self.index().await.ok();
        if let Some((namespace, index)) = &index {
            settings.gateway_namespace = Some(namespace.clone());
            settings
                .acme_thumbprint
                .clone_from(&index.gateway.acme_thumbprint);
            settings.balance = settings.balance.or(index.gateway.balance);
            settings.destinations.allow_loopback |= index.gateway.destinations.allow_loopback;
            settings.destinations.allow_cross_namespace |=
                index.gateway.destinations.allow_cross_namespace;
        }
        let nginx_config = BTreeSet::from_iter(settings.ingress.nginx_config.clone());
        self.add_config_maps(&mut objects.snapshot, nginx_config.clone())
            .await?;
        // Compiled as if offline, every object is in the table and names its Secrets.
        let trials = [objects.snapshot.clone(), objects.applied(files)].map(|snapshot| Snapshot {
            offline: true,
            ..snapshot
        });
        let trials = trials.map(|snapshot| compile(&snapshot, &Memory::default(), &settings));
        self.add_secrets(&mut objects.snapshot, &trials).await?;
        let wanted = &trials[0].wanted_config_maps | &trials[1].wanted_config_maps;
        self.add_config_maps(&mut objects.snapshot, &wanted - &nginx_config)
            .await?;
        // An Ingress has no conditions, so only the table shows that it is served.
        let has_ingresses = trials[0]
            .verdicts
            .keys()
            .any(|key| key.kind == Kind::Ingress);
        let published = match &index {
            Some((namespace, index)) if has_ingresses => self.table_of(namespace, index).await.ok(),
            _ => None,
        };
        trust_as_the_operator_does(
            &objects,
            &resolved,
            published.as_ref(),
            &trials[0],
            &mut settings,
        );
        drop(trials);

        let before = objects.compile(&settings);
        let is_denied = |key: &ObjectKey| {
            before.verdicts.get(key).is_some_and(|verdict| {
                verdict
                    .refused
                    .iter()
                    .any(|problem| problem.reason == Reason::DestinationDenied)
            })
        };
        if let Some(key) = objects.accepted.iter().find(|key| is_denied(key)) {
            note(&format!(
                "the operator accepts the destination of {key}; give the --allow flags that it runs with"
            ));
        }
        let mut snapshot = objects.applied(files);
        prune(&mut snapshot);
        let after = compile(&snapshot, &before.memory, &settings);
        let is_outdated = index.is_some_and(|(_, index)| index.format < bundle::FORMAT);
        Ok(Overlay {
            earlier: objects.snapshot,
            before,
            snapshot,
            after,
            upgrade: is_outdated.then_some(settings),
        })
    }

    /// Every object, and those whose references the operator has resolved.
    async fn read(&self) -> anyhow::Result<(ObjectSet, Vec<ObjectKey>)> {
        let mut objects = ObjectSet::default();
        let mut resolved = Vec::new();
        for kind in Kind::OWN {
            let resource = resource(kind);
            let listed = self.each(&resource, |object| {
                let (namespace, name) = name_of(object, "");
                let key = ObjectKey::new(kind, &namespace, &name);
                if is_true(object, "ResolvedRefs") {
                    resolved.push(key.clone());
                }
                objects.add(key, object);
            });
            let listed = match listed.await {
                // A cluster is checked before an upgrade brings this kind.
                Err(error) if kind == Kind::TrafficPolicy && has_code(&error, 404) => continue,
                listed => listed,
            };
            listed.map_err(|error| match &error {
                _ if has_code(&error, 404) => {
                    anyhow!("the cluster has no {kind} kind; install it with pointsman crds | kubectl apply -f -")
                }
                _ if has_code(&error, 403) => NoClusterView(format!("you may not list {}.{GROUP} in all namespaces; ask for that, or work from files alone", kind.plural())).into(),
                _ => anyhow!("cannot read the cluster; check KUBECONFIG ({error})"),
            })?;
        }
        self.read_foreign(&mut objects).await?;
        self.read_traefiks(&mut objects).await?;
        match self
            .each(&ApiResource::erase::<Service>(&()), |service| {
                objects.add_service(name_of(service, ""), service)
            })
            .await
        {
            Err(error) if has_code(&error, 403) => {
                note(
                    "you may not list Services, so absent Services and Secrets are taken to exist, and a host with no Domain is only a warning",
                );
                objects.snapshot.offline = true;
            }
            listed => listed.context("cannot list Services")?,
        }
        let slices = ApiResource::erase::<EndpointSlice>(&());
        match self
            .each(&slices, |slice| {
                objects.add_slice(name_of(slice, "").0, slice)
            })
            .await
        {
            Err(error) if has_code(&error, 403) => {
                note(
                    "you may not list EndpointSlices, so every Service is taken to lead to its own pods",
                );
            }
            listed => listed.context("cannot list EndpointSlices")?,
        }
        match discovery::list_pod_owners(&self.client).await {
            Err(error) if has_code(&error, 403) => {
                note("you may not list Pods, so no address is taken to be another namespace's pod");
            }
            owners => {
                objects.snapshot.pods =
                    discovery::PodAddresses::new(owners.context("cannot list Pods")?)
            }
        }
        Ok((objects, resolved))
    }

    async fn read_foreign(&self, objects: &mut ObjectSet) -> anyhow::Result<()> {
        let mut resources = gateway_api(&self.client)
            .await
            .context("cannot tell whether Gateway API is installed")?;
        let has_gateways = resources.contains_key(&Kind::Gateway);
        let mut closed = Vec::new();
        resources.extend([Kind::IngressClass, Kind::Ingress].map(|kind| (kind, resource(kind))));
        let namespaces = has_gateways.then(|| (None, ApiResource::erase::<Namespace>(&())));
        for (kind, resource) in resources
            .into_iter()
            .map(|(kind, resource)| (Some(kind), resource))
            .chain(namespaces)
        {
            let listed = self.each(&resource, |object| match (kind, name_of(object, "")) {
                (Some(kind), (namespace, name)) => {
                    drop(objects.add(ObjectKey::new(kind, &namespace, &name), object))
                }
                (None, (_, name)) => objects.add_namespace(name, object),
            });
            match listed.await {
                Err(error) if has_code(&error, 403) => closed.push(resource.plural),
                listed => listed.with_context(|| format!("cannot list {}", resource.plural))?,
            }
        }
        if !closed.is_empty() {
            note(&format!(
                "you may not list {}, so the cluster is taken to have none",
                closed.join(", ")
            ));
        }
        Ok(())
    }

    /// One that may not be listed closes what needs it, and the verdict says so.
    async fn read_traefiks(&self, objects: &mut ObjectSet) -> anyhow::Result<()> {
        for (kind, resource) in traefik(&self.client)
            .await
            .context("cannot tell whether Traefik's CRDs are installed")?
        {
            match self
                .each(&resource, |object| {
                    objects.add_traefik_object(kind, name_of(object, ""), object)
                })
                .await
            {
                Err(error) if has_code(&error, 403) => {
                    objects.snapshot.traefik.unlisted.insert(kind);
                }
                listed => listed.with_context(|| format!("cannot list {}", resource.plural))?,
            }
        }
        Ok(())
    }

    async fn add_config_maps(
        &self,
        snapshot: &mut Snapshot,
        wanted: BTreeSet<SecretName>,
    ) -> anyhow::Result<()> {
        for name in wanted {
            match Api::<ConfigMap>::namespaced(self.client.clone(), &name.0)
                .get_opt(&name.1)
                .await
            {
                Err(error) if has_code(&error, 403) => {
                    note(&format!(
                        "you may not read the ConfigMap {}/{}, so it is taken to be missing",
                        name.0, name.1
                    ));
                }
                found => {
                    let found = found.with_context(|| {
                        format!("cannot read the ConfigMap {}/{}", name.0, name.1)
                    })?;
                    snapshot
                        .config_maps
                        .extend(found.map(|map| (name, map.data.unwrap_or_default())));
                }
            }
        }
        Ok(())
    }

    async fn each(
        &self,
        resource: &ApiResource,
        mut each: impl FnMut(&Value),
    ) -> Result<(), kube::Error> {
        let api = Api::<DynamicObject>::all_with(self.client.clone(), resource);
        let mut params = ListParams::default().limit(PAGE);
        loop {
            let page = api.list(&params).await?;
            for mut object in page.items {
                object.metadata.managed_fields = None;
                each(&serde_json::to_value(object).map_err(kube::Error::SerdeError)?);
            }
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                return Ok(());
            }
        }
    }

    /// Reads only the Secrets that objects name. One that may not be read is taken to hold what is needed of it.
    async fn add_secrets(
        &self,
        snapshot: &mut Snapshot,
        trials: &[Compiled; 2],
    ) -> anyhow::Result<()> {
        let wanted: BTreeSet<&SecretName> = trials
            .iter()
            .flat_map(|trial| &trial.wanted_secrets)
            .collect();
        let fetches = wanted.into_iter().map(|name| async move {
            (
                name,
                Api::<Secret>::namespaced(self.client.clone(), &name.0)
                    .get_opt(&name.1)
                    .await,
            )
        });
        let mut answers = stream::iter(fetches).buffered(SECRETS_AT_ONCE);
        let mut assumed = HashMap::new();
        while let Some((name, answer)) = answers.next().await {
            match answer {
                Ok(secret) => snapshot.secrets.extend(secret.map(|secret| {
                    let allow_from = kube::ResourceExt::annotations(&secret)
                        .get(crate::model::AllowFrom::ANNOTATION)
                        .cloned();
                    (
                        name.clone(),
                        SecretFacts::of(&GatewaySecret::values(secret))
                            .allowing(allow_from.as_deref()),
                    )
                })),
                Err(error) if has_code(&error, 403) => {
                    assumed.extend([(name.clone(), (BTreeSet::new(), Vec::new()))])
                }
                Err(error) => {
                    return Err(error)
                        .with_context(|| format!("cannot read the Secret {}/{}", name.0, name.1));
                }
            }
        }
        if assumed.is_empty() {
            return Ok(());
        }
        note(&format!(
            "you may not read {} of the Secrets that objects name, so those are taken to exist and to be right",
            assumed.len()
        ));
        for (key, entry) in trials.iter().flat_map(|trial| trial.table.entries()) {
            for secret in entry.bindings().flat_map(|binding| &binding.secrets) {
                if let Some((keys, _)) =
                    assumed.get_mut(&(key.namespace.clone(), secret.name.clone()))
                {
                    keys.insert(secret.key.to_string());
                }
            }
            for route in entry.routes() {
                if let Some((_, hosts)) = route
                    .certificate
                    .clone()
                    .and_then(|name| assumed.get_mut(&(key.namespace.clone(), name)))
                {
                    hosts.extend(route.hosts.iter().map(ToString::to_string));
                }
            }
        }
        let assumed = assumed.into_iter().map(|(name, (keys, hosts))| {
            let certificate = Ok(CertificateNames::assumed(hosts));
            (
                name,
                SecretFacts {
                    keys,
                    certificate,
                    identity: Ok(()),
                    authorities: Ok(()),
                    values: Default::default(),
                    allow_from: Default::default(),
                },
            )
        });
        snapshot.secrets.extend(assumed);
        Ok(())
    }
}

/// The operator's `--trusted-domains` are not in the cluster. But a host that it serves with no Domain is trusted.
fn trust_as_the_operator_does(
    objects: &ObjectSet,
    resolved: &[ObjectKey],
    published: Option<&Table>,
    trial: &Compiled,
    settings: &mut Settings,
) {
    let mut hosts = BTreeSet::new();
    let is_listed = |suffix: &str| {
        settings
            .trusted_domains
            .iter()
            .any(|trusted| trusted == "*" || trusted == suffix)
    };
    let own = resolved
        .iter()
        .filter(|key| objects.accepted.contains(key))
        .filter_map(|key| {
            let Ok(Checked::Route(checked)) = &objects.snapshot.objects.get(key)?.checked else {
                return None;
            };
            Some((key, &checked.route))
        });
    let ingresses = published
        .into_iter()
        .flat_map(Table::routes)
        .filter(|(key, _)| key.kind == Kind::Ingress);
    for (key, route) in own.chain(ingresses) {
        let named = route.hosts.iter().filter(|host| !host.is_any());
        let unproved = named.filter(|host| {
            trial
                .grants
                .domain_for(&key.namespace, host, &trial.tenants)
                .is_none()
        });
        hosts.extend(
            unproved
                .filter(|host| !host.suffixes().any(is_listed))
                .map(ToString::to_string),
        );
    }
    if let Some(host) = hosts.first() {
        note(&format!(
            "the operator serves {host} with no Domain; give its --trusted-domains, or new hosts are taken to need one"
        ));
    }
    settings.trusted_domains.extend(hosts);
}
