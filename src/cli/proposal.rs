//! Has the operator compare files with the cluster, for a user who cannot read all of it.

use std::collections::BTreeSet;

use anyhow::bail;
use serde::Deserialize;
use serde_json::{Value, json};

use super::api_client::OperatorFlags;
use super::flags::NamespaceFlag;
use super::live::ClusterFlags;
use super::output;
use crate::model::{Kind, Name, ObjectKey};
use crate::offline::manifests::{self, Finding, Manifests, SecretOutline, name_of};
use crate::offline::report::Diff;

/// The objects of the files. They are kept as text, which is small, as most runs never need them.
#[derive(Default)]
pub struct Proposal(Vec<String>);

#[derive(Deserialize)]
pub struct Comparison {
    pub diff: Diff,
    /// Only errors.
    pub findings: Vec<Finding>,
    /// Whether an object gets a problem that it did not have.
    pub adds_a_problem: bool,
}

pub struct Question<'a> {
    pub files: &'a Manifests,
    pub prune: bool,
    pub namespace: &'a NamespaceFlag,
    pub operator: &'a OperatorFlags,
    pub cluster: &'a ClusterFlags,
}

impl Proposal {
    pub fn add(&mut self, object: &Value) {
        if manifests::bears_on_routing(object) {
            self.0.push(object.to_string());
        }
    }

    pub async fn compare(&self, question: Question<'_>) -> anyhow::Result<Comparison> {
        let mut objects = self.objects(question.namespace.or_default())?;
        let secrets = question.files.objects.snapshot.secrets.iter();
        let mut secrets =
            Vec::from_iter(secrets.map(|(name, facts)| SecretOutline::of(name, facts)));
        let mut namespace = None;
        if question.operator.api_key().is_none() {
            let only = only_namespace(&question)?;
            objects.retain(|object| is_in(object, &only));
            secrets.retain(|secret| *secret.namespace == *only);
            namespace = Some(only);
        }
        let client = question.operator.client(question.cluster, namespace)?;
        let body = json!({"objects": objects, "secrets": secrets, "prune": question.prune});
        let mut comparison: Comparison =
            serde_json::from_value(client.post("/diff", &body).await?)?;
        comparison.findings = located(comparison.findings, question.files);
        Ok(comparison)
    }

    /// Each with its namespace, and without the ConfigMaps that nothing names.
    fn objects(&self, default_namespace: &str) -> serde_json::Result<Vec<Value>> {
        let mut config_maps = Vec::new();
        let mut objects = Vec::new();
        let mut words = BTreeSet::new();
        for text in &self.0 {
            let mut object: Value = serde_json::from_str(text)?;
            let (namespace, name) = name_of(&object, default_namespace);
            if !is_cluster_wide(&object) && object["metadata"].is_object() {
                object["metadata"]["namespace"] = json!(namespace);
            }
            if object["kind"] == "ConfigMap" {
                config_maps.push((name, object));
            } else {
                words.extend(text.split(['"', '/']));
                objects.push(object);
            }
        }
        config_maps.retain(|(name, _)| words.contains(&**name));
        objects.extend(config_maps.into_iter().map(|(_, object)| object));
        Ok(objects)
    }
}

fn is_cluster_wide(object: &Value) -> bool {
    let kind = object["kind"].as_str().unwrap_or_default();
    kind.parse::<Kind>().is_ok_and(|kind| !kind.is_namespaced())
}

fn is_in(object: &Value, namespace: &str) -> bool {
    !is_cluster_wide(object) && object["metadata"]["namespace"] == namespace
}

/// A right in Kubernetes opens one namespace at a time.
fn only_namespace(question: &Question<'_>) -> anyhow::Result<String> {
    let keys = || question.files.origins.keys();
    let namespaced = keys().filter(|key| key.kind.is_namespaced());
    let all: BTreeSet<&Name> = namespaced.map(|key| &key.namespace).collect();
    let only = match (question.namespace.given(), all.first()) {
        (Some(given), _) => given,
        (None, None) => question.namespace.or_default(),
        (None, Some(only)) if all.len() == 1 => only,
        (None, Some(_)) => {
            bail!(
                "the files hold objects of {} namespaces; choose one with -n",
                all.len()
            )
        }
    };
    let others = keys().filter(|key| !key.kind.is_namespaced() || *key.namespace != *only);
    if let Some(first) = others.min() {
        output::note(&format!(
            "only the namespace {only} is compared, which leaves out objects such as {first}"
        ));
    }
    Ok(only.into())
}

/// The operator's findings with their places in the files, and the errors that only a file shows.
fn located(found: Vec<Finding>, files: &Manifests) -> Vec<Finding> {
    let mut all = files.findings.clone();
    all.retain(Finding::is_error);
    let known: BTreeSet<_> = all.iter().map(identity).collect();
    for finding in found
        .into_iter()
        .filter(|it| !known.contains(&identity(it)))
    {
        let kind = finding.kind.parse().ok();
        let key = kind.map(|kind| ObjectKey::new(kind, &finding.namespace, &finding.name));
        let field = finding.field.clone();
        all.push(match key.and_then(|key| files.origins.get(&key)) {
            Some(origin) => finding.at(origin, &field),
            None => finding.in_file("", 0),
        });
    }
    manifests::sort(&mut all);
    all
}

fn identity(finding: &Finding) -> [String; 4] {
    [
        &finding.kind,
        &finding.namespace,
        &finding.name,
        &finding.message,
    ]
    .map(String::clone)
}
