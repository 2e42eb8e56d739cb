//! Turns the compiler's verdicts into findings.

use serde_json::Value;

use super::Manifests;
use super::finding::{Finding, Severity};
use crate::compiler::validate::{list, nearest};
use crate::compiler::{Compiled, Object, Problem, Reason, Serving, Snapshot};
use crate::model::{Entry, Fault, Kind, Name, ObjectKey};
use crate::plugin::BUILTINS;

/// Each suggestion scans every object, and nobody reads more than this many.
const MAX_SUGGESTIONS: usize = 100;

/// What is wrong with the objects of `manifests`, in the order of the files. An object that is only in `snapshot` is
/// reported if the files give it a problem that it did not have `before`.
pub fn findings(
    manifests: &Manifests,
    snapshot: &Snapshot,
    compiled: &Compiled,
    before: Option<&Compiled>,
) -> Vec<Finding> {
    let mut findings = manifests.findings.clone();
    let mut suggestions = 0..MAX_SUGGESTIONS;
    for (key, verdict) in &compiled.verdicts {
        let origin = manifests.origins.get(key);
        let is_new = |problem: &&Problem| {
            origin.is_some() || before.is_none_or(|before| !has(before, key, problem))
        };
        let errors = verdict
            .problems()
            .filter(is_new)
            .map(|problem| (Severity::Error, problem));
        let warnings = if origin.is_some() || before.is_none() {
            &verdict.warnings[..]
        } else {
            &[]
        };
        let warnings = warnings.iter().map(|problem| (Severity::Warning, problem));
        for (severity, problem) in errors.chain(warnings) {
            let mut finding =
                Finding::of_fault(severity, problem.reason, &problem.fault).about(key);
            let is_reference = matches!(
                problem.reason,
                Reason::UpstreamNotFound
                    | Reason::PluginNotFound
                    | Reason::ServiceNotFound
                    | Reason::NoHosts
            );
            if is_reference && suggestions.next().is_some() {
                finding.message.extend(
                    meant(key, problem, snapshot, compiled)
                        .map(|name| format!(" (did you mean {name:?}?)")),
                );
            }
            if severity == Severity::Error && matches!(verdict.serving, Serving::Previous(_)) {
                finding
                    .message
                    .push_str(" (its last accepted spec would go on serving)");
            }
            if origin.is_none()
                && verdict.serving == Serving::Closed
                && verdict.refused.first() == Some(problem)
            {
                finding.message.push_str(" (its requests get 503)");
            }
            findings.push(match origin {
                Some(origin) => finding.at(origin, &problem.fault.field),
                None => finding,
            });
        }
    }
    for (key, origin) in manifests
        .origins
        .iter()
        .filter(|(key, _)| !compiled.verdicts.contains_key(key))
    {
        let object = snapshot
            .objects
            .get(key)
            .filter(|object| is_meant_for_us(object, compiled));
        let faults = object
            .and_then(|object| object.checked.as_ref().err())
            .into_iter()
            .flatten();
        findings.extend(faults.map(|it| {
            Finding::of_fault(Severity::Error, "Invalid", it)
                .about(key)
                .at(origin, &it.field)
        }));
    }
    sort(&mut findings);
    findings
}

/// For one of Gateway API's objects that cannot be read, and so has no verdict. Other controllers' objects are not reported.
fn is_meant_for_us(object: &Object, compiled: &Compiled) -> bool {
    let spec: Value = serde_json::from_str(&object.spec).unwrap_or_default();
    let references = list(&spec["parentRefs"]).iter().chain([&spec["parentRef"]]);
    let mut gateways = references.filter_map(|it| {
        Some(ObjectKey::new(
            Kind::Gateway,
            it["namespace"].as_str().unwrap_or(&object.key.namespace),
            it["name"].as_str()?,
        ))
    });
    spec["gatewayClassName"]
        .as_str()
        .is_some_and(|class| class.starts_with("pointsman"))
        || gateways.any(|gateway| compiled.verdicts.contains_key(&gateway))
}

pub fn sort(findings: &mut [Finding]) {
    findings.sort_by(|a, b| {
        (a.file.is_empty(), &a.file, a.line).cmp(&(b.file.is_empty(), &b.file, b.line))
    });
}

pub fn adds_a_problem(before: &Compiled, after: &Compiled) -> bool {
    after
        .verdicts
        .iter()
        .any(|(key, verdict)| verdict.problems().any(|problem| !has(before, key, problem)))
}

fn has(compiled: &Compiled, key: &ObjectKey, problem: &Problem) -> bool {
    compiled
        .verdicts
        .get(key)
        .is_some_and(|verdict| verdict.problems().any(|known| known == problem))
}

/// The name that a reference to nothing may have been meant for.
fn meant(
    key: &ObjectKey,
    problem: &Problem,
    snapshot: &Snapshot,
    compiled: &Compiled,
) -> Option<String> {
    let typed = written(key, &problem.fault, snapshot)?;
    let lineage: Vec<&Name> = compiled.tenants.lineage(&key.namespace).collect();
    let entries = compiled
        .table
        .entries()
        .iter()
        .filter(|(other, _)| lineage.contains(&&other.namespace));
    let mut known: Vec<&str> = entries
        .filter_map(|(other, entry)| match (problem.reason, entry) {
            (Reason::UpstreamNotFound, Entry::Upstream(upstream)) => Some(&*upstream.alias),
            (Reason::PluginNotFound, Entry::Script(_)) => Some(&*other.name),
            (Reason::NoHosts, Entry::Route(route))
                if other.kind == Kind::ServiceDomainMapping
                    && problem.fault.field == "spec.environment"
                    && other.namespace == key.namespace =>
            {
                route.environment.as_deref()
            }
            _ => None,
        })
        .collect();
    match problem.reason {
        Reason::PluginNotFound => known.extend(BUILTINS.map(|(name, _)| name)),
        Reason::ServiceNotFound => {
            known.extend(
                snapshot
                    .services
                    .keys()
                    .filter(|(owner, _)| *owner == key.namespace)
                    .map(|(_, name)| &**name),
            );
        }
        _ => {}
    }
    if known.contains(&typed.as_str()) {
        None
    } else {
        nearest(&typed, known).map(Into::into)
    }
}

/// The text in the field that `fault` names.
fn written(key: &ObjectKey, fault: &Fault, snapshot: &Snapshot) -> Option<String> {
    let spec: Value = serde_json::from_str(&snapshot.objects.get(key)?.spec).ok()?;
    let pointer = fault
        .field
        .strip_prefix("spec")?
        .replace(['.', '['], "/")
        .replace(']', "");
    Some(spec.pointer(&pointer)?.as_str()?.to_owned())
}
