//! Turns plans into manifests that the operator accepts, and opens nothing that was guarded.

use std::collections::{HashMap, HashSet};

use serde_json::{Value, json};

use super::plan::{Loss, Plan, without_nulls};
use crate::api::{GROUP, VERSION};
use crate::compile::Settings;
use crate::manifests::ObjectSet;
use crate::manifests::{Finding, Severity};
use crate::model::{Fault, Host, Kind, Name, ObjectKey, PathPrefix, Protocols};
use crate::plugin::check_builtin;
use crate::validate::validate;

/// Above any priority that a plan gets.
const CLOSING_PRIORITY: i32 = 10;

pub fn objects(
    mut plans: Vec<Plan<'_>>,
    existing: ObjectSet,
    settings: &Settings,
    findings: &mut Vec<Finding>,
) -> Vec<Value> {
    plans.retain(|plan| {
        let why =
            "it names no host that a Route can have, so neither it nor its guards apply; write a Route for each host";
        findings.extend(plan.hosts.is_empty().then(|| plan.original.left_out(&plan.field, why)));
        !plan.hosts.is_empty()
    });
    plans.iter_mut().for_each(drop_what_is_refused);
    disable_below_loose_guards(&mut plans);
    // How many enabled routes each prefix of each host has.
    let mut open: HashMap<(&str, &str), usize> = HashMap::new();
    for plan in plans.iter().filter(|plan| plan.is_enabled()) {
        plan.hosts.iter().for_each(|host| *open.entry((host.as_str(), plan.path.as_str())).or_default() += 1);
    }

    let mut written = Written { existing, ..Written::default() };
    let mut sources = HashMap::new();
    for plan in &plans {
        let has_rival = plan
            .hosts
            .iter()
            .any(|host| open.get(&(host.as_str(), plan.path.as_str())) > Some(&usize::from(plan.is_enabled())));
        let priority =
            i32::from(has_rival) * (2 * i32::from(plan.exact.is_some()) + i32::from(!plan.methods.is_empty()));
        let upstream =
            written.upstream(&plan.original.namespace, plan.upstream.clone().unwrap_or_else(closed_upstream));
        let repeats_name = plan.original.name.ends_with(plan.path.as_str().trim_start_matches('/'));
        let name = format!("{}{}", plan.original.name, if repeats_name { "" } else { plan.path.as_str() });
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
        // A disabled Route is left out of matching, so its requests would go to a shorter prefix.
        if !plan.is_enabled() && plan.is_guarded() && plan.hosts.iter().any(|host| is_covered(host, &plan.path, &open))
        {
            let closed = written.upstream(&plan.original.namespace, closed_upstream());
            let bare = Plan { blocks: Default::default(), guards: Vec::new(), losses: Vec::new(), ..plan.clone() };
            let closer = written.add(
                Kind::Route,
                &plan.original.namespace,
                &format!("{name}-closed"),
                route_spec(&bare, &closed.name, CLOSING_PRIORITY),
            );
            let message = format!(
                "{closer} answers 503 on {}, so that no open route takes these requests; delete it when you enable {route}",
                plan.path
            );
            findings.push(plan.original.finding(Severity::Warning, "Closed", &plan.field, &message));
            sources.insert(closer, plan);
        }
        sources.insert(route, plan);
        sources.entry(upstream).or_insert(plan);
    }

    for (key, verdict) in written.existing.compile(settings).verdicts {
        let Some(plan) = sources.get(&key) else { continue };
        findings.extend(verdict.refused.iter().chain(&verdict.unresolved).map(|problem| {
            plan.original.finding(
                Severity::Error,
                problem.reason,
                &plan.field,
                &format!("it becomes {key}, with {}", problem.fault),
            )
        }));
    }
    written.objects
}

/// A guarded pattern may match paths below a longer prefix than its own, where closing its own would not reach.
fn disable_below_loose_guards(plans: &mut [Plan<'_>]) {
    let mut guarded: HashMap<Host, Vec<(PathPrefix, String, String)>> = HashMap::new();
    for (plan, start) in
        plans.iter().filter(|plan| plan.is_guarded()).filter_map(|plan| Some((plan, plan.loose_start.as_ref()?)))
    {
        for host in &plan.hosts {
            guarded.entry(host.clone()).or_default().push((
                plan.path.clone(),
                start.clone(),
                plan.original.name.to_string(),
            ));
        }
    }
    for plan in plans.iter_mut().filter(|plan| plan.is_enabled()) {
        let path = format!("{}/", plan.path.as_str().to_lowercase());
        let mut patterns = plan.hosts.iter().filter_map(|host| guarded.get(host)).flatten();
        let overlapping = patterns
            .find(|(prefix, start, _)| plan.path.as_str().len() > prefix.as_str().len() && path.starts_with(start));
        if let Some((.., name)) = overlapping {
            plan.lose_here(
                Loss::Behaviour,
                format!("it may take requests that a pattern of {name:?} guards; carry that over first"),
            );
        }
    }
}

fn closed_upstream() -> (String, Value) {
    ("closed".into(), json!({"enabled": false, "endpoints": [{"url": "http://closed.invalid"}]}))
}

fn is_covered(host: &Host, path: &PathPrefix, open: &HashMap<(&str, &str), usize>) -> bool {
    let wildcard = Host::wildcard_over(host.as_str()).unwrap_or_default();
    let mut prefixes = std::iter::successors(Some(path.as_str()), |prefix| Some(prefix.rsplit_once('/')?.0));
    prefixes.any(|prefix| open.contains_key(&(host.as_str(), prefix)) || open.contains_key(&(&wildcard, prefix)))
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
