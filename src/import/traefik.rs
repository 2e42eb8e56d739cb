//! Traefik's IngressRoute objects.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::{Value, json};

use super::plan::{Loss, PathKind, Plan, without_nulls};
use super::{Input, Original, list, middleware, rule, strings};
use crate::manifests::Finding;
use crate::model::{Pattern, Protocols};

pub const CLIENT_CERTIFICATES: &str = "may have clients show a certificate; set tls.clientCA";
const PLAIN_ENTRIES: [&str; 2] = ["web", "http"];
const SECURE_ENTRIES: [&str; 2] = ["websecure", "https"];

/// Without a priority, Traefik tries longer rules first.
pub fn rank(rule: &str) -> i64 {
    rule.len().try_into().unwrap_or(i64::MAX)
}

/// Whether Traefik speaks TLS to a port when nothing says.
pub fn looks_secure(written: &Value, number: i64) -> bool {
    number == 443 || written.as_str().is_some_and(|name| name.starts_with("https"))
}

pub fn plans<'a>(original: &'a Original, input: &Input, findings: &mut Vec<Finding>) -> Vec<Plan<'a>> {
    let mut plans = Vec::new();
    for (at, route) in list(&original.value["spec"]["routes"]).iter().enumerate() {
        let field = format!("spec.routes[{at}]");
        let Some(terms) = route["match"].as_str().and_then(rule::parse) else {
            findings.push(original.left_out(
                &format!("{field}.match"),
                "the rule does not parse, or is too large; write its Routes by hand",
            ));
            continue;
        };
        for (hosts, methods, rest) in group(terms) {
            let mut plan = Plan::new(original, field.clone());
            hosts.iter().for_each(|host| plan.add_host(host));
            plan.methods = methods.iter().map(|method| method.to_uppercase()).collect();
            let priority = route["priority"].as_i64().filter(|priority| *priority != 0);
            plan.rank = priority.unwrap_or_else(|| rank(route["match"].as_str().unwrap_or_default()));
            plan.is_traefiks = true;
            match_path(&mut plan, &rest);
            expose(&mut plan);
            services(&mut plan, list(&route["services"]), input);
            for (at, reference) in list(&route["middlewares"]).iter().enumerate() {
                middleware::apply(&mut plan, input, reference, &format!("{field}.middlewares[{at}]"), 0);
            }
            if priority.is_some() {
                plan.lose(
                    Loss::Detail,
                    &format!("{field}.priority"),
                    "holds for guards and on one prefix, and else the longest prefix wins; try pointsman explain",
                );
            }
            plans.push(plan);
        }
    }
    plans
}

type Names<'a> = BTreeSet<&'a str>;

/// Joins terms that differ only in their method or their host. No methods means all.
fn group(terms: Vec<rule::Term<'_>>) -> Vec<(Names<'_>, Names<'_>, rule::Term<'_>)> {
    let mut by_host: BTreeMap<_, BTreeSet<Option<&str>>> = BTreeMap::new();
    for mut term in terms {
        let mut take = |wanted: &str| Some(term.remove(term.iter().position(|(name, _)| *name == wanted)?).1);
        let (host, method) = (take("Host"), take("Method"));
        by_host.entry((term, host)).or_default().insert(method);
    }
    let mut groups: BTreeMap<_, Names<'_>> = BTreeMap::new();
    for ((rest, host), methods) in by_host {
        let methods: Option<Names<'_>> = methods.into_iter().collect();
        groups.entry((rest, methods.unwrap_or_default(), host.is_some())).or_default().extend(host);
    }
    groups.into_iter().map(|((rest, methods, _), hosts)| (hosts, methods, rest)).collect()
}

fn match_path(plan: &mut Plan<'_>, matchers: &[rule::Matcher<'_>]) {
    let mut has_path = false;
    for (name, argument) in matchers {
        match *name {
            "Path" if !has_path => plan.set_path(argument, PathKind::Exact),
            "PathPrefix" if !has_path => plan.set_path(argument, PathKind::Text),
            "PathRegexp" if !has_path => plan.set_expression(argument, false),
            _ => plan.lose_here(
                Loss::Behaviour,
                format!("the rule has {name}, and a Route matches one host, path and method only"),
            ),
        }
        has_path |= name.starts_with("Path");
        // Version 2 wrote its expressions in braces, within a literal name.
        if *name == "HostRegexp" && !argument.contains('{') {
            plan.host_pattern = Pattern::parse(&format!("(?i).*(?:{argument}).*")).ok();
        }
    }
}

/// `field` is where the entry points are written. None means all.
pub fn enter(plan: &mut Plan<'_>, entry_points: &[&str], has_tls: bool, field: &str) {
    let only = |known: [&str; 2]| !entry_points.is_empty() && entry_points.iter().all(|name| known.contains(name));
    if has_tls || only(SECURE_ENTRIES) {
        plan.protocols = Protocols::Redirect;
    } else if only(PLAIN_ENTRIES) {
        plan.protocols = Protocols::HttpOnly;
    }
    if let Some(name) = entry_points.iter().find(|name| !PLAIN_ENTRIES.contains(name) && !SECURE_ENTRIES.contains(name))
    {
        let why = "is not web or websecure, so it may not be public; enable it only on a gateway that is as private";
        plan.lose(Loss::Guard, field, format!("{name:?} {why}"));
    }
}

fn expose(plan: &mut Plan<'_>) {
    let spec = &plan.original.value["spec"];
    let entry_points: Vec<_> = strings(&spec["entryPoints"]).collect();
    enter(plan, &entry_points, spec.get("tls").is_some(), "spec.entryPoints");
    plan.certificate = spec["tls"]["secretName"].as_str().map(Into::into);
    if spec["tls"].get("options").is_some() {
        plan.lose(Loss::Guard, "spec.tls.options", CLIENT_CERTIFICATES);
    }
    if spec.get("parentRefs").is_some() {
        plan.lose(
            Loss::Guard,
            "spec.parentRefs",
            "its parents' rules and middlewares are not carried over; add them to this Route",
        );
    }
}

fn services(plan: &mut Plan<'_>, services: &[Value], input: &Input) {
    let (namespace, mut endpoints, mut name) = (&plan.original.namespace, Vec::new(), None);
    for (at, service) in services.iter().enumerate() {
        let field = format!("{}.services[{at}]", plan.field);
        let is_local = service["namespace"].as_str().is_none_or(|other| other == &**namespace);
        let Some(called) = service["name"].as_str().filter(|_| is_local && service["kind"] != "TraefikService") else {
            return plan.lose(
                Loss::Behaviour,
                &field,
                "is not a Service of this namespace; give the Route an Upstream",
            );
        };
        let port = match input.port(namespace, called, &service["port"]) {
            Ok(port) => port,
            Err(why) => return plan.lose(Loss::Behaviour, &field, why),
        };
        let mut endpoint = plan.endpoint(
            &field,
            called,
            port,
            service["scheme"].as_str().map_or(looks_secure(&service["port"], port), |scheme| scheme == "https"),
        );
        endpoint["weight"] = service["weight"].clone();
        endpoints.push(without_nulls(endpoint));
        name.get_or_insert(format!("{called}-{port}"));
        let known = ["name", "namespace", "kind", "port", "scheme", "weight", "nativeLB"];
        for (option, value) in service.as_object().into_iter().flatten() {
            if !known.contains(&option.as_str()) && (option != "passHostHeader" || *value == false) {
                plan.lose(Loss::Detail, &format!("{field}.{option}"), "is not carried over");
            }
        }
    }
    let protocol = services.iter().any(|service| service["scheme"] == "h2c").then_some("grpc");
    match name {
        Some(name) => {
            plan.upstream = Some((name, without_nulls(json!({"endpoints": endpoints, "protocol": protocol}))))
        }
        None => plan.lose_here(Loss::Behaviour, "it has no Service; give the Route an Upstream"),
    }
}

/// Traefik needs a route for each of HTTP and HTTPS where one Route does both.
pub fn join_protocols(plans: Vec<Plan<'_>>) -> Vec<Plan<'_>> {
    let (plain, mut plans): (Vec<_>, Vec<_>) =
        plans.into_iter().partition(|plan| plan.protocols == Protocols::HttpOnly);
    let matched = |plan: &Plan<'_>| {
        (
            plan.original.namespace.clone(),
            plan.hosts.clone(),
            plan.path.clone(),
            plan.exact.clone(),
            plan.pattern.clone(),
            plan.methods.clone(),
        )
    };
    let twins: HashMap<_, _> = plans.iter().enumerate().map(|(at, plan)| (matched(plan), at)).collect();
    let secure: BTreeSet<_> = plans.iter().flat_map(|plan| plan.hosts.clone()).collect();
    for mut plan in plain {
        match twins.get(&matched(&plan)).and_then(|at| plans.get_mut(*at)) {
            _ if plan.redirects && plan.hosts.iter().all(|host| secure.contains(host)) => {}
            Some(twin)
                if plan.is_enabled()
                    && (&plan.upstream, &plan.blocks, &plan.guards) == (&twin.upstream, &twin.blocks, &twin.guards) =>
            {
                twin.protocols = Protocols::Both;
            }
            twin => {
                if twin.is_some() || plan.redirects {
                    // The HTTPS route redirects these requests, so none gets past a guard.
                    plan.guards.clear();
                    plan.losses.clear();
                    plan.lose_here(Loss::Behaviour, "plain HTTP is served as HTTPS is, or redirected to it; put what is needed in the Route for HTTPS");
                }
                plans.push(plan);
            }
        }
    }
    plans
}
