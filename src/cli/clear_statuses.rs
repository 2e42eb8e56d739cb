//! `pointsman clear-statuses`: takes back what the operator has said of other projects' objects.

use std::{
    collections::{BTreeMap, HashSet},
    process::ExitCode,
};

use anyhow::Context;
use kube::api::{ApiResource, DynamicObject, ListParams, Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use serde_json::{Value, json};

use crate::cluster::{self, status_of};
use crate::compiler::translate::CONTROLLER as INGRESS_CONTROLLER;
use crate::compiler::validate::{gateway_api::CONTROLLER, list};
use crate::compiler::{USUAL_GATEWAY_CLASSES, USUAL_INGRESS_CLASS};
use crate::model::Kind;

#[derive(clap::Args)]
pub struct ClearStatuses {
    /// Leave Gateway API's objects alone, and need no rights to them
    #[arg(long, env = "POINTSMAN_ONLY_INGRESSES")]
    only_ingresses: bool,
}

/// The classes that are ours. The chart's own have gone by now.
struct Classes {
    of_ingresses: HashSet<String>,
    of_gateways: HashSet<String>,
}

pub async fn run(command: ClearStatuses) -> anyhow::Result<ExitCode> {
    let (client, _) = cluster::connect().await?;
    let mut resources = if command.only_ingresses {
        BTreeMap::new()
    } else {
        cluster::gateway_api(&client).await?
    };
    resources.extend([Kind::IngressClass, Kind::Ingress].map(|it| (it, cluster::resource(it))));
    let mut classes = Classes {
        of_ingresses: [USUAL_INGRESS_CLASS.into()].into(),
        of_gateways: USUAL_GATEWAY_CLASSES.map(Into::into).into(),
    };
    let mut gateways = HashSet::new();
    let mut cleared = 0;
    // Each kind comes after those that it depends on.
    for (&kind, resource) in resources
        .iter()
        .filter(|(kind, _)| **kind != Kind::ReferenceGrant)
    {
        for object in all_of(&client, resource).await? {
            classes.take_in(kind, &object);
            if let Some(status) = cleared_status(kind, &object, &classes, &mut gateways) {
                write(&client, resource, &object, status).await?;
                cleared += 1;
            }
        }
    }
    let cleared = super::output::count(cleared, "object");
    super::output::print(&format!("cleared the status of {cleared}\n"))
}

impl Classes {
    fn take_in(&mut self, kind: Kind, object: &DynamicObject) {
        let spec = &object.data["spec"];
        let (names, is_ours) = match kind {
            Kind::IngressClass => (
                &mut self.of_ingresses,
                spec["controller"] == INGRESS_CONTROLLER,
            ),
            Kind::GatewayClass => (&mut self.of_gateways, spec["controllerName"] == CONTROLLER),
            _ => return,
        };
        if is_ours {
            names.insert(object.name_any());
        } else {
            names.remove(&object.name_any());
        }
    }
}

/// A merge patch. `None` if the status has nothing of ours.
fn cleared_status(
    kind: Kind,
    object: &DynamicObject,
    classes: &Classes,
    gateways: &mut HashSet<String>,
) -> Option<Value> {
    let spec = &object.data["spec"];
    let status = &object.data["status"];
    let namespace = object.namespace().unwrap_or_default();
    let has_class =
        |names: &HashSet<String>, class: Option<&str>| names.contains(class.unwrap_or_default());
    let without_ours = |field: &str| {
        let all = list(&status[field]);
        let others = Vec::from_iter(all.iter().filter(|it| it["controllerName"] != CONTROLLER));
        (others.len() < all.len()).then(|| json!({field: others}))
    };
    match kind {
        Kind::Ingress => {
            let annotated = object.annotations().get("kubernetes.io/ingress.class");
            let class = spec["ingressClassName"]
                .as_str()
                .or(annotated.map(String::as_str));
            has_class(&classes.of_ingresses, class)
                .then(|| json!({"loadBalancer": {"ingress": null}}))
        }
        Kind::GatewayClass if spec["controllerName"] == CONTROLLER => {
            Some(json!({"conditions": pending(&["Accepted"]), "supportedFeatures": null}))
        }
        Kind::Gateway if has_class(&classes.of_gateways, spec["gatewayClassName"].as_str()) => {
            gateways.insert(format!("{namespace}/{}", object.name_any()));
            let conditions = pending(&["Accepted", "Programmed"]);
            Some(
                json!({"conditions": conditions, "addresses": null, "listeners": null, "attachedListenerSets": null}),
            )
        }
        Kind::ListenerSet => {
            let parent = &spec["parentRef"];
            let home = parent["namespace"].as_str().unwrap_or(&namespace);
            let is_ours = gateways.contains(&format!("{home}/{}", parent["name"].as_str()?));
            is_ours.then(
                || json!({"conditions": pending(&["Accepted", "Programmed"]), "listeners": null}),
            )
        }
        Kind::BackendTLSPolicy => without_ours("ancestors"),
        kind if kind.is_gateway_route() => without_ours("parents"),
        _ => None,
    }
}

/// As the API server has them before any controller has looked.
fn pending(types: &[&str]) -> Value {
    let now = chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Secs, true);
    let message = "Pointsman has been uninstalled.";
    let condition = |type_| json!({"type": type_, "status": "Unknown", "reason": "Pending", "message": message, "lastTransitionTime": now});
    types.iter().map(condition).collect()
}

async fn all_of(client: &Client, resource: &ApiResource) -> anyhow::Result<Vec<DynamicObject>> {
    let api = Api::<DynamicObject>::all_with(client.clone(), resource);
    let listed = api.list(&ListParams::default()).await;
    Ok(listed
        .with_context(|| format!("cannot list {}", resource.plural))?
        .items)
}

/// It fails if another controller has written meanwhile, and the Job then runs it again.
async fn write(
    client: &Client,
    resource: &ApiResource,
    object: &DynamicObject,
    status: Value,
) -> anyhow::Result<()> {
    let api: Api<DynamicObject> = match object.namespace() {
        Some(namespace) => Api::namespaced_with(client.clone(), &namespace, resource),
        None => Api::all_with(client.clone(), resource),
    };
    let name = object.name_any();
    let patch =
        json!({"metadata": {"resourceVersion": object.resource_version()}, "status": status});
    match api
        .patch_status(&name, &PatchParams::default(), &Patch::Merge(patch))
        .await
    {
        Err(error) if status_of(&error) != Some(404) => Err(error)
            .with_context(|| format!("cannot clear the status of {} {name}", resource.kind)),
        _ => Ok(()),
    }
}
