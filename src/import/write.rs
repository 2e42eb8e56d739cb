//! Turns plans into manifests that the operator accepts, and opens nothing that was guarded.

use std::collections::{HashMap, HashSet};

use serde_json::{Value, json};

use super::plan::{Loss, Plan, without_nulls};
use super::precedence;
use crate::api::{GROUP, VERSION};
use crate::compile::Settings;
use crate::manifests::ObjectSet;
use crate::manifests::{Finding, Severity};
use crate::model::{Fault, Host, Kind, Name, ObjectKey, PathPrefix, Protocols};
use crate::plugin::check_builtin;
use crate::validate::validate;

pub fn objects(
    mut plans: Vec<Plan<'_>>,
    existing: ObjectSet,
    settings: &Settings,
    findings: &mut Vec<Finding>,
) -> Vec<Value> {
    plans.iter_mut().filter(|plan| !plan.hosts.is_empty()).for_each(drop_what_is_refused);
    precedence::keep_matches(&mut plans);
    plans.retain(|plan| {
        let why = "it names no host that a Route can have; write a Route for each host";
        findings.extend(plan.hosts.is_empty().then(|| plan.original.left_out(&plan.field, why)));
        !plan.hosts.is_empty()
    });
    close_lost_guards(&mut plans);

    let mut written = Written { existing, ..Written::default() };
    let mut sources = HashMap::new();
    for (plan, priority) in plans.iter().zip(precedence::priorities(&plans)) {
        let upstream =
            written.upstream(&plan.original.namespace, plan.upstream.clone().unwrap_or_else(closed_upstream));
        let owner = &plan.subject().name;
        let path = Some(plan.path.as_str()).filter(|path| !owner.ends_with(path.trim_start_matches('/')));
        let name = format!("{owner}{}{}", path.unwrap_or_default(), plan.closed_for.map_or("", |_| "-closed"));
        let route =
            written.add(Kind::Route, &plan.original.namespace, &name, route_spec(plan, &upstream.name, priority));
        for (loss, field, why) in &plan.losses {
            findings.push(match loss {
                Loss::Detail => plan.original.finding(Severity::Warning, "Differs", field, why),
                _ => plan.original.finding(
                    Severity::Error,
                    "Disabled",
                    field,
                    &format!("{why} ({route} is written disabled)"),
                ),
            });
        }
        if plan.closed_for.is_some() {
            let paths = plan.pattern.clone().unwrap_or_else(|| plan.path.to_string());
            let message = format!(
                "{route} answers 503 on {paths}, so that no other route takes these guarded requests; \
                 delete it once a Route with that guard does"
            );
            findings.push(plan.subject().finding(Severity::Warning, "Closed", &plan.field, &message));
        }
        sources.insert(route, plan);
        sources.entry(upstream).or_insert(plan);
    }

    for (key, verdict) in written.existing.compile(settings).verdicts {
        let Some(plan) = sources.get(&key) else { continue };
        findings.extend(verdict.refused.iter().chain(&verdict.unresolved).map(|problem| {
            plan.subject().finding(
                Severity::Error,
                problem.reason,
                &plan.field,
                &format!("it becomes {key}, with {}", problem.fault),
            )
        }));
    }
    written.objects
}

/// A disabled Route is left out of matching, so its requests would go to a shorter prefix or a wildcard host.
fn close_lost_guards(plans: &mut Vec<Plan<'_>>) {
    let enabled = plans.iter().filter(|plan| plan.is_enabled());
    let open = enabled.flat_map(|plan| plan.hosts.iter().map(|host| (host.as_str(), plan.path.as_str()))).collect();
    let served: HashSet<_> =
        plans.iter().filter(|plan| plan.is_enabled()).flat_map(|plan| &plan.hosts).map(Host::as_str).collect();
    let is_taken = |plan: &Plan<'_>, host: &Host| {
        is_covered(host, &plan.path, &open)
            || Host::wildcard_over(host.as_str()).is_some_and(|wildcard| served.contains(wildcard.as_str()))
    };
    let lost = plans.iter().filter(|plan| !plan.is_enabled() && plan.is_guarded());
    let exposed = lost.filter(|plan| plan.hosts.iter().any(|host| is_taken(plan, host)));
    let closed: Vec<_> = exposed.map(|plan| plan.closed_for(plan)).collect();
    plans.extend(closed);
}

fn closed_upstream() -> (String, Value) {
    ("closed".into(), json!({"enabled": false, "endpoints": [{"url": "http://closed.invalid"}]}))
}

fn is_covered(host: &Host, path: &PathPrefix, open: &HashSet<(&str, &str)>) -> bool {
    let mut prefixes = std::iter::successors(Some(path.as_str()), |prefix| Some(prefix.rsplit_once('/')?.0));
    prefixes.any(|prefix| open.contains(&(host.as_str(), prefix)))
}

/// A Route that the API server refused would leave its path to a shorter prefix, guards and all.
fn drop_what_is_refused(plan: &mut Plan<'_>) {
    for guard in std::mem::take(&mut plan.guards) {
        let name = guard["ref"].as_str().unwrap_or_default();
        match check_builtin(name, &guard["config"]) {
            Ok(_) => plan.guards.push(guard),
            Err(faults) => faults
                .iter()
                .for_each(|fault| plan.lose_here(Loss::Guard, format!("the guard {name} cannot be bound: {fault}"))),
        }
    }
    for fault in faults(Kind::Upstream, plan.upstream.as_ref().map_or(&closed_upstream().1, |(_, spec)| spec)) {
        plan.upstream = None;
        plan.lose_here(Loss::Behaviour, format!("its Upstream cannot be written: {fault}"));
    }
    for fault in faults(Kind::Route, &route_spec(plan, "any", 0)) {
        let block = fault.field.split(['.', '[']).nth(1).unwrap_or_default();
        let loss = match block {
            "headers" if drop_header(plan, &fault) => Loss::Detail,
            "cors" | "rateLimit" | "timeout" => Loss::Detail,
            _ => Loss::Behaviour,
        };
        match block {
            "headers" if loss == Loss::Detail => {}
            "tls" => plan.certificate = None,
            _ => drop(plan.blocks.remove(block)),
        }
        plan.lose_here(loss, format!("this is not carried over: {fault}"));
    }
}

/// Drops the one header that `fault` is about, if it is one that is set.
fn drop_header(plan: &mut Plan<'_>, fault: &Fault) -> bool {
    let mut dropped = || {
        let (side, name) = fault.field.strip_prefix("spec.headers.")?.split_once(".set.")?;
        Some(plan.blocks.get_mut("headers")?.get_mut(side)?.get_mut("set")?.as_object_mut()?.remove(name))
    };
    dropped().is_some()
}

fn faults(kind: Kind, spec: &Value) -> Vec<Fault> {
    validate(&ObjectKey::new(kind, "any", "any"), spec).err().unwrap_or_default()
}

fn route_spec(plan: &Plan<'_>, upstream: &str, priority: i32) -> Value {
    let http = json!({
        "pathPrefix": plan.exact.clone().unwrap_or_else(|| plan.path.to_string()),
        "pathSuffixMode": plan.exact.as_ref().map(|_| "disabled"),
        "pathRegex": plan.pattern,
        "methods": Some(&plan.methods).filter(|methods| !methods.is_empty()),
    });
    let protocols = match plan.protocols {
        Protocols::Redirect => Value::Null,
        Protocols::Both => json!({"autoRedirectToHttps": false}),
        Protocols::HttpOnly => json!({"httpsEnabled": false}),
        Protocols::HttpsOnly => json!({"httpEnabled": false}),
    };
    let mut spec = json!({
        "upstream": upstream,
        "hosts": plan.hosts,
        "enabled": (!plan.is_enabled()).then_some(false),
        "priority": Some(priority).filter(|priority| *priority != 0),
        "match": {"http": without_nulls(http)},
        "protocolConfig": protocols,
        "tls": plan.certificate.as_ref().map(|name| json!({"secretName": name})),
        "plugins": (!plan.guards.is_empty()).then(|| json!({"items": plan.guards})),
    });
    plan.blocks.iter().for_each(|(name, block)| spec[name] = block.clone());
    without_nulls(spec)
}

#[derive(Default)]
struct Written {
    objects: Vec<Value>,
    existing: ObjectSet,
    taken: HashSet<ObjectKey>,
    /// The last number that made each name unique.
    numbers: HashMap<ObjectKey, usize>,
    /// By namespace and spec.
    upstreams: HashMap<(Name, String), ObjectKey>,
}

impl Written {
    fn upstream(&mut self, namespace: &Name, (name, spec): (String, Value)) -> ObjectKey {
        let same = (namespace.clone(), spec.to_string());
        let key =
            self.upstreams.get(&same).cloned().unwrap_or_else(|| self.add(Kind::Upstream, namespace, &name, spec));
        self.upstreams.entry(same).or_insert(key).clone()
    }

    /// The object gets a valid and unused name that is like `name`.
    fn add(&mut self, kind: Kind, namespace: &str, name: &str, spec: Value) -> ObjectKey {
        let lower: String = name.to_lowercase().chars().take(200).collect();
        let words: Vec<_> = lower.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
        let name = if words.is_empty() { "imported".into() } else { words.join("-") };
        let mut key = ObjectKey::new(kind, namespace, &name);
        let number = self.numbers.entry(key.clone()).or_insert(1);
        while !self.taken.insert(key.clone()) {
            *number += 1;
            key.name = format!("{name}-{number}").into();
        }
        let metadata = json!({"name": key.name, "namespace": namespace});
        let object =
            json!({"apiVersion": format!("{GROUP}/{VERSION}"), "kind": kind, "metadata": metadata, "spec": spec});
        self.existing.add(key.clone(), &object);
        self.objects.push(object);
        key
    }
}
