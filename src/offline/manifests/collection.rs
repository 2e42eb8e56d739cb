//! Collects the objects of some files, with where each was written.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    path::PathBuf,
};

use serde_json::Value;

use super::limits::Budget;
use super::{Document, Finding, ObjectSet, Origin, Reader, Severity, Unreadable, envelope};
use crate::compiler::{Compiled, Object, Settings, Snapshot};
use crate::model::{Fault, Kind, Name, ObjectKey, TraefikKind};

const HOSTS: &str = "spec.hosts";

/// The objects in some files that Pointsman may serve, and those that they may refer to.
pub struct Manifests {
    pub objects: ObjectSet,
    /// Also of the objects that the API server would refuse, which are not in `objects`.
    pub origins: HashMap<ObjectKey, Origin>,
    /// What is wrong before anything is compiled.
    pub findings: Vec<Finding>,
    /// Ingresses of versions that no supported Kubernetes takes.
    pub outdated: BTreeSet<ObjectKey>,
    /// For objects that name none.
    namespace: String,
    budget: Budget,
}

/// Compiles YAML or JSON text as `pointsman render` does, with `default` for objects that name no namespace.
/// It fails on what cannot be read or has bad metadata. A bad spec is in its object's verdict.
pub fn compile_yaml(text: &str, settings: &Settings) -> anyhow::Result<Compiled> {
    let manifests = Manifests::parse(text)?;
    match manifests.findings.iter().find(|finding| finding.is_error()) {
        Some(finding) => anyhow::bail!("line {}: {}", finding.line, finding.message),
        None => Ok(manifests.objects.compile(settings)),
    }
}

impl Manifests {
    /// Shows each object to `inspect`.
    pub fn read(
        paths: &[PathBuf],
        namespace: &str,
        mut inspect: impl FnMut(&Value),
    ) -> anyhow::Result<Self> {
        let mut manifests = Self::new(namespace);
        let mut reader = Reader::default();
        reader.paths(paths, &mut |document| {
            inspect(&document.value);
            manifests.add(document)
        })?;
        manifests.findings.extend(reader.finish()?);
        Ok(manifests)
    }

    /// Of objects that come from no file.
    pub fn of_objects(objects: Vec<Value>) -> Result<Self, String> {
        let mut manifests = Self::new("default");
        let origin = Origin::unknown();
        for value in objects {
            manifests.add(Document {
                value,
                origin: origin.clone(),
                repeated: Vec::new(),
                slips: Vec::new(),
            })?;
        }
        Ok(manifests)
    }

    /// Removes the objects that are in the files' namespaces, but not in the files.
    pub fn prune(&self, snapshot: &mut Snapshot) {
        let namespaced = self.origins.keys().filter(|key| key.kind.is_namespaced());
        let namespaces: HashSet<_> = namespaced.map(|key| &key.namespace).collect();
        let kinds: HashSet<_> = self.origins.keys().map(|key| key.kind).collect();
        snapshot.objects.retain(|key, _| {
            // Ingresses and Gateway API's objects often come from elsewhere, such as a Helm chart.
            let is_managed = key.kind.is_namespaced()
                && (key.kind.is_own() || kinds.contains(&key.kind))
                && namespaces.contains(&key.namespace);
            !is_managed || self.origins.contains_key(key)
        });
    }

    pub fn parse(text: &str) -> Result<Self, Unreadable> {
        let mut manifests = Self::new("default");
        let mut reader = Reader::default();
        reader.source("<text>".into(), text.into(), false, &mut |document| {
            manifests.add(document)
        });
        manifests.findings.extend(reader.finish()?);
        Ok(manifests)
    }

    /// How many of the objects are Pointsman's to serve. An Ingress of another class is not.
    pub fn checked_count(&self, compiled: &Compiled) -> usize {
        self.origins
            .keys()
            .filter(|key| key.kind.is_own() || compiled.verdicts.contains_key(key))
            .count()
    }

    /// The Ingresses, Gateways and routes that are not.
    pub fn passed_over(&self, compiled: &Compiled) -> BTreeSet<&ObjectKey> {
        let may_be_served = |key: &&ObjectKey| !key.kind.is_own() && key.kind.has_verdict();
        self.origins
            .keys()
            .filter(may_be_served)
            .filter(|key| !compiled.verdicts.contains_key(key))
            .collect()
    }

    pub fn new(namespace: &str) -> Self {
        Self {
            objects: ObjectSet::offline(),
            origins: HashMap::new(),
            findings: Vec::new(),
            outdated: BTreeSet::new(),
            namespace: namespace.into(),
            budget: Budget::default(),
        }
    }

    fn add(&mut self, document: Document) -> Result<(), String> {
        let Document {
            value,
            origin,
            repeated,
            slips,
        } = document;
        let name = name_of(&value, &self.namespace);
        let (kind, mut faults) = envelope::identify(&value);
        let at_fault = |severity, reason: &str, fault: &Fault| {
            Finding::of_fault(severity, reason, fault).at(&origin, &fault.field)
        };
        let invalid = |fault: &Fault| at_fault(Severity::Error, "Invalid", fault);
        if let Some(kind) = envelope::foreign_kind(&value) {
            let key = ObjectKey::new(kind, &name.0, &name.1);
            self.budget.spend(origin.bytes())?;
            self.budget
                .object(&self.objects.add(key.clone(), &value), &value["spec"])?;
            self.origins.insert(key, origin);
            return Ok(());
        }
        let Some(kind) = kind else {
            let kind = value["kind"].as_str().unwrap_or_default();
            self.report(
                faults
                    .iter()
                    .map(|fault| invalid(fault).named(kind, &name.0, &name.1)),
            )?;
            match (value["apiVersion"].as_str(), kind) {
                (Some("v1"), "Service") => self.objects.add_service(name, &value),
                (Some("discovery.k8s.io/v1"), "EndpointSlice") => {
                    self.objects.add_slice(name.0, &value)
                }
                (Some("v1"), "Secret") => self.objects.add_secret(name, &value),
                (Some("v1"), "ConfigMap") => self.objects.add_config_map(name, &value),
                (Some("v1"), "Namespace") => self.objects.add_namespace(name.1, &value),
                (Some("extensions/v1beta1" | "networking.k8s.io/v1beta1"), "Ingress") => {
                    self.outdated
                        .insert(ObjectKey::new(Kind::Ingress, &name.0, &name.1));
                }
                _ if let Some(kind) = TraefikKind::of(&value) => {
                    self.objects.add_traefik_object(kind, name, &value)
                }
                _ => return Ok(()),
            }
            return self.budget.other(&value);
        };

        let key = ObjectKey::new(kind, &name.0, &name.1);
        let spec = &value["spec"];
        self.budget.spend(origin.bytes())?;
        faults.extend(envelope::faults(kind, &value));
        self.report(repeated.into_iter().map(|(field, first, again)| {
            let message = format!(
                "{field:?} is also set on line {first}, and kubectl drops that value; keep one"
            );
            Finding::new(Severity::Error, "Duplicate", message)
                .in_file(&origin.source.name, again)
                .about(&key)
        }))?;
        // Only a file shows this, as kubectl drops the field.
        if kind == Kind::Route && spec["hosts"].is_null() && origin.written_on(HOSTS).is_some() {
            let message = "is blank, which makes this an egress route; name a host, or remove the field if egress is meant";
            self.report([
                at_fault(Severity::Error, "Blank", &Fault::new(HOSTS, message)).about(&key),
            ])?;
        }
        if !faults.is_empty() {
            let in_spec = Object::new(key.clone(), "", 0, 0, spec)
                .checked
                .err()
                .into_iter()
                .flatten();
            // An alias that is not written is the name, whose fault is listed already.
            faults.extend(
                in_spec.filter(|fault| fault.field != "spec.alias" || !spec["alias"].is_null()),
            );
            self.report(faults.iter().map(|fault| invalid(fault).about(&key)))?;
            self.origins.entry(key).or_insert(origin);
            return Ok(());
        }
        let earlier = self.objects.snapshot.objects.get(&key).cloned();
        let object = self.objects.add(key.clone(), &value);
        self.budget.object(&object, spec)?;
        // While there are errors, these warnings would often repeat them.
        let slips = slips
            .iter()
            .filter(|(_, fault)| object.checked.is_ok() && fault.field != HOSTS);
        self.report(
            slips.map(|(reason, fault)| at_fault(Severity::Warning, reason, fault).about(&key)),
        )?;
        if let (Some(earlier), Some(first)) = (earlier, self.origins.get(&key)) {
            let severity = if object.spec == earlier.spec {
                Severity::Warning
            } else {
                Severity::Error
            };
            let message = format!(
                "is also defined at {}:{}; keep one, or rename one",
                first.source.name, first.line
            );
            self.report([Finding::new(severity, "Duplicate", message)
                .at(&origin, "metadata.name")
                .about(&key)])?;
        }
        self.origins.insert(key, origin);
        Ok(())
    }

    fn report(&mut self, findings: impl IntoIterator<Item = Finding>) -> Result<(), String> {
        for finding in findings {
            self.budget.finding(&finding)?;
            self.findings.push(finding);
        }
        Ok(())
    }
}

/// An object's namespace and name.
pub fn name_of(object: &Value, default_namespace: &str) -> (Name, Name) {
    let text = |field: &str| {
        object["metadata"][field]
            .as_str()
            .filter(|text| !text.is_empty())
    };
    (
        text("namespace").unwrap_or(default_namespace).into(),
        text("name").unwrap_or_default().into(),
    )
}
