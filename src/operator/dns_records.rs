//! Keeps a DNSEndpoint for each served host, from which external-dns makes its records.

use std::{
    collections::{BTreeMap, HashMap},
    net::IpAddr,
    pin::pin,
    time::Duration,
};

use futures::StreamExt;
use kube::api::{ApiResource, DeleteParams, DynamicObject, GroupVersionKind, Patch, PatchParams};
use kube::{Api, Client, ResourceExt, runtime::watcher};
use serde_json::{Value, json};
use tokio::time::{Instant, MissedTickBehavior};

use super::{address::GatewayAddress, leader::Leadership};
use crate::cluster::{self, Delta, bounded};
use crate::compiler::Report;
use crate::model::{Host, Name, ObjectKey, digest};
use crate::operator::view::{View, Views};

const LABEL: &str = "pointsman.dev/dns-record";
const INTERVAL: Duration = Duration::from_secs(1);

pub struct DnsRecords {
    api: Api<DynamicObject>,
    address: GatewayAddress,
    leadership: Leadership,
    /// How long a record outlives its host's last route, as through a rename. Resolvers remember that a name is missing.
    grace: Duration,
    /// Whether the hosts of other controllers' Ingresses get records too.
    moves_other_classes: bool,
    /// The spec of each object in the cluster, once they have been listed.
    known: Option<HashMap<String, Value>>,
    unwanted_since: HashMap<String, Instant>,
}

fn resource() -> ApiResource {
    ApiResource::from_gvk(&GroupVersionKind::gvk(
        "externaldns.k8s.io",
        "v1alpha1",
        "DNSEndpoint",
    ))
}

impl DnsRecords {
    pub fn new(
        client: Client,
        namespace: &str,
        address: GatewayAddress,
        leadership: Leadership,
        grace: Duration,
        moves_other_classes: bool,
    ) -> Self {
        let api = Api::namespaced_with(client, namespace, &resource());
        Self {
            api,
            address,
            leadership,
            grace,
            moves_other_classes,
            known: None,
            unwanted_since: HashMap::new(),
        }
    }

    pub async fn run(mut self, mut views: Views) {
        let spec =
            |mut object: DynamicObject| Some((object.name_any(), object.data["spec"].take()));
        let mut changes = pin!(cluster::watch(
            self.api.clone(),
            watcher::Config::default().labels(LABEL),
            spec
        ));
        let mut tick = tokio::time::interval(INTERVAL);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut is_settled = false;
        loop {
            tokio::select! {
                biased;
                Some(change) = changes.next() => {
                    is_settled = false;
                    match (change, &mut self.known) {
                        (Delta::All(all), known) => *known = Some(all.into_iter().collect()),
                        (Delta::Put((name, spec)), Some(known)) => drop(known.insert(name, spec)),
                        (Delta::Gone((name, _)), Some(known)) => drop(known.remove(&name)),
                        _ => {}
                    }
                }
                _ = tick.tick(), if self.known.is_some() => {
                    if is_settled && !views.has_changed().unwrap_or(false) {
                        continue;
                    }
                    // Unpublishing is temporary, so it removes no DNS record.
                    let view = views.borrow_and_update().clone();
                    let view = view.filter(|view| view.leading && view.in_step && !view.served().gateway.unpublished);
                    let Some(view) = view else { continue };
                    is_settled = self.settle(&view).await.unwrap_or_else(|error| {
                        tracing::warn!(%error, "cannot write a DNSEndpoint, and will try again");
                        false
                    });
                }
            }
        }
    }

    /// Says whether nothing is left to do. One object's failure holds up no other.
    async fn settle(&mut self, view: &View) -> kube::Result<bool> {
        let wanted = hosts(view, self.moves_other_classes);
        let Some(known) = &mut self.known else {
            return Ok(false);
        };
        let now = Instant::now();
        let mut result = Ok(());
        for (name, (host, gateway)) in &wanted {
            // While the address is unknown, records stay as they are.
            let addresses = self.address.in_view(view, *gateway);
            let spec = spec(host, addresses);
            if !addresses.is_empty()
                && known.get(name) != Some(&spec)
                && self.leadership.is_leading()
            {
                let mut object = DynamicObject::new(name, &resource()).data(json!({"spec": spec}));
                object.labels_mut().insert(LABEL.into(), "true".into());
                match bounded(self.api.patch(
                    name,
                    &PatchParams::apply("pointsman").force(),
                    &Patch::Apply(object),
                ))
                .await
                {
                    Ok(_) => drop(known.insert(name.clone(), spec)),
                    Err(error) => result = Err(error),
                }
            }
        }
        self.unwanted_since
            .retain(|name, _| known.contains_key(name) && !wanted.contains_key(name));
        for name in known.keys().filter(|name| !wanted.contains_key(*name)) {
            let since = *self.unwanted_since.entry(name.clone()).or_insert(now);
            if now >= since + self.grace && self.leadership.is_leading() {
                result = result.and(
                    bounded(self.api.delete(name, &DeleteParams::default()))
                        .await
                        .map(drop),
                );
            }
        }
        result.map(|()| self.unwanted_since.is_empty())
    }
}

/// By the name of their objects. Trusting `*` lets anyone serve any host, but must not let them take its name in DNS.
fn hosts(view: &View, moves_other_classes: bool) -> BTreeMap<String, (&Host, Option<&ObjectKey>)> {
    let compiled = &view.compiled;
    let trusted = &view.settings.trusted_domains;
    let is_entitled = |namespace: &Name, host: &Host| {
        host.suffixes()
            .any(|suffix| trusted.iter().any(|named| named == suffix))
            || compiled
                .grants
                .domain_for(namespace, host, &compiled.tenants)
                .is_some()
    };
    let is_taken_over = |key: &ObjectKey| {
        matches!(
            compiled
                .verdicts
                .get(key)
                .and_then(|it| it.report.as_deref()),
            Some(Report::Ingress { is_own: false, .. })
        )
    };
    // external-dns reads Gateway API's routes itself.
    let routes = view
        .served()
        .routes()
        .filter(|(key, _)| !key.kind.is_gateway_api());
    let mut records = BTreeMap::new();
    for (key, route) in
        routes.filter(|(key, _)| key.kind.is_own() || moves_other_classes || !is_taken_over(key))
    {
        for host in route
            .hosts
            .iter()
            .filter(|host| !host.is_any() && is_entitled(&key.namespace, host))
        {
            // A name has one record, and the chart's own pods come first.
            let (_, gateway) = records
                .entry(object_name(host))
                .or_insert((host, route.gateway()));
            *gateway = route.gateway().min(*gateway);
        }
    }
    records
}

fn object_name(host: &Host) -> String {
    let readable = host.as_str().replace('*', "any");
    let readable = readable[..readable.len().min(200)].trim_end_matches(['.', '-']);
    format!("{readable}-{}", digest(host.as_str().as_bytes()))
}

/// A name has addresses or one CNAME, never both.
fn spec(host: &Host, addresses: &[Name]) -> Value {
    let mut targets: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for address in addresses
        .iter()
        .filter_map(|address| address.parse::<IpAddr>().ok())
    {
        targets
            .entry(if address.is_ipv4() { "A" } else { "AAAA" })
            .or_default()
            .push(address.to_string());
    }
    if targets.is_empty() {
        targets.extend(
            addresses
                .first()
                .map(|name| ("CNAME", vec![name.to_string()])),
        );
    }
    let records = targets
        .into_iter()
        .map(|(type_, targets)| json!({"dnsName": host, "recordType": type_, "targets": targets}));
    json!({"endpoints": records.collect::<Vec<_>>()})
}
