//! Ingress objects.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::hosts::HostSettings;
use super::nginx::Annotations;
use super::plan::{Loss, PathKind, Plan, without_nulls};
use super::{Input, Original, list, strings, traefik};
use crate::manifests::Finding;
use crate::model::{Host, Protocols};

/// The hosts that have TLS in each namespace, with their Secret if they name one. One Ingress's serves all on the host.
pub type Certificates<'a> = HashMap<(&'a str, String), Option<&'a str>>;

pub fn certificates(input: &Input) -> Certificates<'_> {
    let mut found = Certificates::new();
    for original in input.ingresses() {
        let spec = &original.value["spec"];
        for tls in list(&spec["tls"]) {
            let all = list(&spec["rules"]).iter().filter_map(|rule| rule["host"].as_str());
            for host in strings(&tls["hosts"]).chain(all.filter(|_| list(&tls["hosts"]).is_empty())) {
                let secret = found.entry((&original.namespace, host.to_lowercase())).or_default();
                *secret = secret.or(tls["secretName"].as_str());
            }
        }
    }
    found
}

pub fn plans<'a>(
    original: &'a Original,
    input: &Input,
    certificates: &Certificates<'_>,
    hosts: &HashMap<String, HostSettings>,
    findings: &mut Vec<Finding>,
) -> Vec<Plan<'a>> {
    let (spec, annotations) = (&original.value["spec"], Annotations::of(original));
    if annotations.is_on("canary") {
        findings.push(original.left_out(
            "metadata.annotations",
            "it is a canary; add its Service to the main Upstream's endpoints, with a weight",
        ));
        return Vec::new();
    }
    for field in ["defaultBackend", "backend"].into_iter().filter(|field| spec.get(field).is_some()) {
        findings.push(original.left_out(
            &format!("spec.{field}"),
            "there is no route for every host; add a Route for / on each host that needs it",
        ));
    }
    let mut plans = Vec::new();
    for (at, rule) in list(&spec["rules"]).iter().enumerate() {
        let field = format!("spec.rules[{at}]");
        let paths = list(&rule["http"]["paths"]);
        let Some(host) = rule["host"].as_str().filter(|host| !host.is_empty() && !paths.is_empty()) else {
            findings.push(original.left_out(&field, "it has no host or no paths, and a Route needs both; add them"));
            continue;
        };
        let names = [Some(host.to_lowercase()), Host::wildcard_over(host)];
        let tls = names.into_iter().flatten().find_map(|name| certificates.get(&(&*original.namespace, name)));
        let settings = hosts.get(&host.to_lowercase()).cloned().unwrap_or_default();
        for (at, path) in paths.iter().enumerate() {
            let mut plan = Plan::new(original, format!("{field}.http.paths[{at}]"));
            plan.add_host(host);
            settings.aliases.iter().for_each(|alias| plan.add_host(alias));
            plan.is_traefiks = settings.is_served_by_traefik;
            plan.certificate = tls.copied().flatten().map(Into::into);
            if annotations.is_on("force-ssl-redirect")
                || (tls.is_some() && annotations.get("ssl-redirect") != Some("false"))
            {
                plan.protocols = Protocols::Redirect;
            }
            let entry_points: Vec<_> = annotations.traefik_items("router.entrypoints").collect();
            let field = Annotations::traefik_field("router.entrypoints");
            traefik::enter(&mut plan, &entry_points, annotations.traefik("router.tls") == Some("true"), &field);
            match_path(&mut plan, host, path, &annotations, &settings);
            backend(&mut plan, &path["backend"], &annotations, input);
            annotations.apply(&mut plan, input);
            plans.push(plan);
        }
    }
    plans
}

fn match_path(plan: &mut Plan<'_>, host: &str, path: &Value, annotations: &Annotations<'_>, settings: &HostSettings) {
    let written = path["path"].as_str().filter(|path| !path.is_empty()).unwrap_or("/");
    let matcher = match path["pathType"].as_str() {
        Some("Exact") => "Path",
        Some("Prefix") => "PathPrefix",
        _ => annotations.traefik("router.pathmatcher").unwrap_or("PathPrefix"),
    };
    let kind = match matcher {
        "Path" => PathKind::Exact,
        _ if path["pathType"] == "Prefix" && !plan.is_traefiks => PathKind::Segments,
        _ => PathKind::Text,
    };
    match matcher {
        "PathRegexp" => plan.set_expression(written, false),
        _ => annotations.match_path(plan, written, kind, settings.has_regex_paths),
    }
    // nginx tries longer paths first, so the length of Traefik's rule serves as a rank for both.
    let length = |matcher: &str| traefik::rank(&format!("Host(`{host}`) && {matcher}(`{written}`)"));
    let priority = annotations.traefik("router.priority").and_then(|text| text.parse().ok());
    plan.rank = match kind {
        _ if plan.is_traefiks => priority.filter(|priority| *priority != 0).unwrap_or_else(|| length(matcher)),
        PathKind::Exact if !settings.has_regex_paths => i64::MAX,
        _ => length("PathPrefix"),
    };
}

/// How Traefik speaks to a Service's port.
fn traefik_protocol(service: Option<&Value>, port: &Value, number: i64) -> &'static str {
    let annotations = service.map(|service| &service["metadata"]["annotations"]);
    match annotations.and_then(|all| all["traefik.ingress.kubernetes.io/service.serversscheme"].as_str()) {
        Some("https") => "HTTPS",
        Some("h2c") => "GRPC",
        None if traefik::looks_secure(port, number) => "HTTPS",
        _ => "HTTP",
    }
}

fn backend(plan: &mut Plan<'_>, backend: &Value, annotations: &Annotations<'_>, input: &Input) {
    let Some(service) = backend["service"]["name"].as_str().or(backend["serviceName"].as_str()) else {
        return plan.lose_here(Loss::Behaviour, "its backend is not a Service; give it an Upstream");
    };
    let port = &backend["service"]["port"];
    let written = port.get("number").or(port.get("name")).unwrap_or(&backend["servicePort"]);
    let port = match input.port(&plan.original.namespace, service, written) {
        Ok(port) => port,
        Err(why) => return plan.lose_here(Loss::Behaviour, why),
    };
    let found = input.service(&plan.original.namespace, service);
    // With no class, only the Service may show whose the Ingress was.
    let is_traefiks = plan.is_traefiks
        || (input.class_of(plan.original).is_none() && traefik_protocol(found, &Value::Null, 0) != "HTTP");
    let (protocol, field) = match annotations.get("backend-protocol") {
        Some(protocol) => (protocol.to_uppercase(), Annotations::field("backend-protocol")),
        None => (if is_traefiks { traefik_protocol(found, written, port) } else { "HTTP" }.into(), plan.field.clone()),
    };
    if !["HTTP", "AUTO_HTTP", "HTTPS", "GRPC", "GRPCS"].contains(&protocol.as_str()) {
        plan.lose(Loss::Behaviour, &field, format!("{protocol:?} is not spoken; use HTTP or gRPC"));
    }
    let endpoint = plan.endpoint(&field, service, port, protocol.ends_with('S'));
    let spec = json!({"endpoints": [endpoint], "protocol": protocol.starts_with("GRPC").then_some("grpc")});
    plan.upstream = Some((format!("{service}-{port}"), without_nulls(spec)));
}
