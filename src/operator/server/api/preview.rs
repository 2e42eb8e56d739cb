//! What applying some objects would change, for a caller who cannot read the whole cluster.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::Api;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::operation::{ApiResult, Call};
use crate::cluster::bundle::GatewaySecret;
use crate::compiler::{Compiled, Previous, SecretFacts, Snapshot, recompile};
use crate::model::{Kind, Name, SecretName};
use crate::offline::manifests::{self, Finding, Manifests, ObjectSet, SecretOutline, name_of};
use crate::offline::report::{self, Diff};
use crate::operator::server::{caller::Caller, failure::Failure};
use crate::operator::view::View;

pub const MAX_BODY_BYTES: usize = 1 << 20;
/// The Secrets and ConfigMaps that no object names yet are fetched for each request.
const MAX_FETCHED: usize = 100;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Proposal {
    /// Kubernetes objects, each with its namespace.
    objects: Vec<Map<String, Value>>,
    /// Their Secrets, without the values.
    #[serde(default)]
    secrets: Vec<SecretOutline>,
    /// Take the other objects of their namespaces to be deleted.
    #[serde(default)]
    prune: bool,
}

/// The JSON of pointsman diff.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "ProposalDiff")]
pub struct Preview {
    #[schemars(with = "Map<String, Value>")]
    diff: Diff,
    /// The errors that the objects would have, or give to others that the caller may see.
    #[schemars(with = "Vec<Map<String, Value>>")]
    findings: Vec<Finding>,
    /// Whether an object would get a problem that it does not have now.
    adds_a_problem: bool,
}

pub async fn diff(Call { caller, input, .. }: Call<Proposal>) -> ApiResult<Preview> {
    let objects = input
        .objects
        .into_iter()
        .map(|object| admit(&caller, object.into()));
    let objects = objects.collect::<Result<Vec<_>, _>>()?;
    if let Some(secret) = input
        .secrets
        .iter()
        .find(|it| !caller.scope.has(&it.namespace))
    {
        return Err(not_yours("Secret", &secret.name));
    }
    let previewing = async move |caller: Caller| {
        let mut proposed = Manifests::of_objects(objects).map_err(Failure::invalid)?;
        for secret in input.secrets {
            let name = (secret.namespace.clone(), secret.name.clone());
            let mut facts = secret.into_facts();
            if let Some(known) = caller.view.snapshot.secrets.get(&name) {
                facts.allow_from = known.allow_from.clone();
            }
            proposed.objects.snapshot.secrets.insert(name, facts);
        }
        let view = &caller.view;
        let mut snapshot = applied(&caller, &proposed);
        if input.prune {
            proposed.prune(&mut snapshot);
        }
        let mut after = compile(view, &snapshot);
        if fetch_newly_named(&caller, &after, &mut snapshot).await? {
            after = compile(view, &snapshot);
        }
        let before = &view.compiled;
        let errors = |files: &Manifests| {
            let mut findings = manifests::findings(files, &snapshot, &after, Some(before));
            findings.retain(|finding| finding.is_error() && caller.scope.has(&finding.namespace));
            findings
        };
        let diff = report::diff(
            &caller.masked(&before.table),
            &caller.masked(&after.table),
            &|namespace| caller.scope.has(namespace),
        );
        let preview = Preview {
            diff,
            findings: errors(&proposed),
            adds_a_problem: !errors(&Manifests::new("")).is_empty(),
        };
        Ok(preview.into())
    };
    caller.heavy(previewing).await
}

/// The object as the caller could apply it. With an age or a status of its own choosing, it could
/// win against another tenant's objects, and the diff would show what those are.
fn admit(caller: &Caller, mut object: Value) -> Result<Value, Failure> {
    let (namespace, name) = name_of(&object, "");
    let kind = object["kind"].as_str().unwrap_or_default();
    let is_cluster_wide =
        kind == "Namespace" || kind.parse::<Kind>().is_ok_and(|kind| !kind.is_namespaced());
    let is_allowed = match is_cluster_wide {
        true => caller.scope.is_all(),
        false => caller.scope.has(&namespace),
    };
    if !is_allowed {
        return Err(not_yours(kind, &name));
    }
    if let Some(fields) = object.as_object_mut() {
        fields.remove("status");
    }
    if let Some(metadata) = object.get_mut("metadata").and_then(Value::as_object_mut) {
        for field in ["creationTimestamp", "generation", "uid"] {
            metadata.remove(field);
        }
    }
    Ok(object)
}

fn not_yours(kind: &str, name: &str) -> Failure {
    let message = format!("{kind} {name} is not in a namespace of yours; leave it out");
    Failure::forbidden("tenant_limited", &message)
}

fn applied(caller: &Caller, proposed: &Manifests) -> Snapshot {
    let cluster = ObjectSet {
        snapshot: (*caller.view.snapshot).clone(),
        ..ObjectSet::default()
    };
    let mut snapshot = cluster.applied(&proposed.objects.snapshot);
    // A Domain that counted as verified would show what others serve below its name.
    if !caller.scope.is_all() {
        snapshot.verifications = cluster.snapshot.verifications;
    }
    snapshot
}

fn compile(view: &View, snapshot: &Snapshot) -> Compiled {
    let previous = Previous {
        compiled: &view.compiled,
        snapshot: &view.snapshot,
        memory: &view.compiled.memory,
    };
    recompile(snapshot, previous.memory, &view.settings, previous)
}

/// The operator keeps only the Secrets and ConfigMaps that objects name. Says whether it has found
/// any more.
async fn fetch_newly_named(
    caller: &Caller,
    after: &Compiled,
    snapshot: &mut Snapshot,
) -> Result<bool, Failure> {
    let before = &caller.view.compiled;
    let newly_named = |now: &BTreeSet<SecretName>, earlier: &BTreeSet<SecretName>| {
        let names = now.difference(earlier);
        Vec::from_iter(
            names
                .filter(|(namespace, _)| caller.scope.has(namespace))
                .cloned(),
        )
    };
    let mut secrets = newly_named(&after.wanted_secrets, &before.wanted_secrets);
    secrets.retain(|name| !snapshot.secrets.contains_key(name));
    let mut config_maps = newly_named(&after.wanted_config_maps, &before.wanted_config_maps);
    config_maps.retain(|name| !snapshot.config_maps.contains_key(name));
    if secrets.len() + config_maps.len() > MAX_FETCHED {
        return Err(Failure::invalid(format!(
            "the objects name over {MAX_FETCHED} new Secrets and ConfigMaps; compare them in parts"
        )));
    }

    let client = &caller.sources.client;
    let mut has_found_any = false;
    for name in secrets {
        let api = Api::<Secret>::namespaced(client.clone(), &name.0);
        if let Some(secret) = api.get_opt(&name.1).await.map_err(unreadable(&name.1))? {
            let facts = SecretFacts::of(&GatewaySecret::values(secret));
            snapshot.secrets.insert(name, facts);
            has_found_any = true;
        }
    }
    for name in config_maps {
        let api = Api::<ConfigMap>::namespaced(client.clone(), &name.0);
        if let Some(map) = api.get_opt(&name.1).await.map_err(unreadable(&name.1))? {
            snapshot
                .config_maps
                .insert(name, map.data.unwrap_or_default());
            has_found_any = true;
        }
    }
    Ok(has_found_any)
}

fn unreadable(name: &Name) -> impl FnOnce(kube::Error) -> Failure {
    move |error| {
        tracing::warn!(%error, "cannot read an object for a diff");
        let message = format!("the operator cannot read {name} from the cluster; try again later");
        Failure::unavailable("cluster_unavailable", message)
    }
}
