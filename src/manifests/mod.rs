//! Reads manifests as kubectl does, and refuses what the API server would.

mod document;
mod envelope;
mod finding;
mod object_set;
mod scalar;
mod source;
mod verdicts;
mod yaml;

pub use document::{Document, Origin, Reader, Unreadable};
pub use envelope::namespace;
pub use finding::{Finding, Severity};
pub use object_set::{ObjectSet, is_true};
pub use verdicts::{adds_a_problem, findings, sort};

use std::{collections::HashMap, path::PathBuf};

use serde_json::Value;

use crate::compile::{Compiled, Settings};
use crate::model::{Fault, Name, ObjectKey};
use crate::validate::validate;

/// Pointsman's objects in some files, with the Services and Secrets beside them.
pub struct Manifests {
    pub objects: ObjectSet,
    /// Also of the objects that the API server would refuse, which are not in `objects`.
    pub origins: HashMap<ObjectKey, Origin>,
    /// What is wrong before anything is compiled.
    pub findings: Vec<Finding>,
    /// For objects that name none.
    namespace: String,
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
    pub fn read(paths: &[PathBuf], namespace: &str) -> anyhow::Result<Self> {
        let (mut manifests, mut reader) = (Self::new(namespace), Reader::default());
        reader.paths(paths, &mut |document| manifests.add(document))?;
        manifests.findings.extend(reader.finish()?);
        Ok(manifests)
    }

    pub fn parse(text: &str) -> Result<Self, Unreadable> {
        let (mut manifests, mut reader) = (Self::new("default"), Reader::default());
        reader.source("<text>".into(), text.into(), false, &mut |document| manifests.add(document));
        manifests.findings.extend(reader.finish()?);
        Ok(manifests)
    }

    fn new(namespace: &str) -> Self {
        Self {
            objects: ObjectSet::offline(),
            origins: HashMap::new(),
            findings: Vec::new(),
            namespace: namespace.into(),
        }
    }

    fn add(&mut self, document: Document) {
        let Document { value, origin, repeated } = document;
        let name = name_of(&value, &self.namespace);
        let (kind, mut faults) = envelope::identify(&value);
        let invalid = |fault: &Fault| Finding::of_fault(Severity::Error, "Invalid", fault).at(&origin, &fault.field);
        let Some(kind) = kind else {
            let kind = value["kind"].as_str().unwrap_or_default();
            self.findings.extend(faults.iter().map(|fault| invalid(fault).named(kind, &name.0, &name.1)));
            return match (value["apiVersion"].as_str(), kind) {
                (Some("v1"), "Service") => self.objects.add_service(name, &value),
                (Some("discovery.k8s.io/v1"), "EndpointSlice") => self.objects.add_slice(name.0, &value),
                (Some("v1"), "Secret") => self.objects.add_secret(name, &value),
                _ => {}
            };
        };

        let key = ObjectKey::new(kind, &name.0, &name.1);
        faults.extend(envelope::faults(kind, &value));
        self.findings.extend(repeated.into_iter().map(|(field, first, again)| {
            let message = format!("{field:?} is also set on line {first}, and kubectl drops that value; keep one");
            Finding::new(Severity::Error, "Duplicate", message).in_file(&origin.source.name, again).about(&key)
        }));
        if !faults.is_empty() {
            faults.extend(validate(&key, &value["spec"]).err().into_iter().flatten());
            self.findings.extend(faults.iter().map(|fault| invalid(fault).about(&key)));
            self.origins.entry(key).or_insert(origin);
            return;
        }
        let earlier = self.objects.snapshot.objects.get(&key).cloned();
        self.objects.add(key.clone(), &value);
        if let (Some(earlier), Some(first)) = (earlier, self.origins.get(&key)) {
            let same = self.objects.snapshot.objects.get(&key).is_some_and(|later| later.spec == earlier.spec);
            let message = format!("is also defined at {}:{}; keep one, or rename one", first.source.name, first.line);
            let finding = Finding::new(if same { Severity::Warning } else { Severity::Error }, "Duplicate", message);
            self.findings.push(finding.at(&origin, "metadata.name").about(&key));
        }
        self.origins.insert(key, origin);
    }
}

/// An object's namespace and name.
pub fn name_of(object: &Value, default_namespace: &str) -> (Name, Name) {
    let text = |field: &str| object["metadata"][field].as_str().filter(|text| !text.is_empty());
    (text("namespace").unwrap_or(default_namespace).into(), text("name").unwrap_or_default().into())
}

#[cfg(test)]
pub mod tests;
