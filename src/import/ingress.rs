//! Ingress objects.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::nginx::Annotations;
use super::plan::{Loss, Plan, without_nulls};
use super::{Input, Original, list, strings};
use crate::manifests::Finding;
use crate::model::{Host, Protocols};

/// The hosts that have TLS in each namespace, with their Secret if they name one. One Ingress's serves all on the host.
pub type Certificates<'a> = HashMap<(&'a str, String), Option<&'a str>>;

pub fn certificates(input: &Input) -> Certificates<'_> {
    let mut found = Certificates::new();
    for original in input.routers.iter().filter(|original| original.kind() == "Ingress") {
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
        for (at, path) in paths.iter().enumerate() {
            let mut plan = Plan::new(original, format!("{field}.http.paths[{at}]"));
            plan.add_host(host);
            plan.certificate = tls.copied().flatten().map(Into::into);
            if annotations.is_on("force-ssl-redirect")
                || (tls.is_some() && annotations.get("ssl-redirect") != Some("false"))
            {
                plan.protocols = Protocols::Redirect;
            }
            let written = path["path"].as_str().filter(|path| !path.is_empty()).unwrap_or("/");
            annotations.match_path(&mut plan, written, path["pathType"] == "Exact");
            backend(&mut plan, &path["backend"], &annotations, input);
            annotations.apply(&mut plan, input);
            let class = spec["ingressClassName"]
                .as_str()
                .or(original.value["metadata"]["annotations"]["kubernetes.io/ingress.class"].as_str());
            if let Some(class) = class.filter(|class| class.contains("internal") || class.contains("private")) {
                plan.lose(
                    Loss::Guard,
                    "spec.ingressClassName",
                    format!("the class {class:?} may not be public; enable it only on a gateway that is as private"),
                );
            }
            plans.push(plan);
        }
    }
    plans
}

fn backend(plan: &mut Plan<'_>, backend: &Value, annotations: &Annotations<'_>, input: &Input) {
    let Some(service) = backend["service"]["name"].as_str().or(backend["serviceName"].as_str()) else {
        return plan.lose_here(Loss::Behaviour, "its backend is not a Service; give it an Upstream");
    };
    let port = &backend["service"]["port"];
    let port = port.get("number").or(port.get("name")).unwrap_or(&backend["servicePort"]);
    let port = match input.port(&plan.original.namespace, service, port) {
        Ok(port) => port,
        Err(why) => return plan.lose_here(Loss::Behaviour, why),
    };
    let (protocol, field) =
        (annotations.get("backend-protocol").unwrap_or("HTTP").to_uppercase(), Annotations::field("backend-protocol"));
    if !["HTTP", "AUTO_HTTP", "HTTPS", "GRPC", "GRPCS"].contains(&protocol.as_str()) {
        plan.lose(Loss::Behaviour, &field, format!("{protocol:?} is not spoken; use HTTP or gRPC"));
    }
    let endpoint = plan.endpoint(&field, service, port, protocol.ends_with('S'));
    let spec = json!({"endpoints": [endpoint], "protocol": protocol.starts_with("GRPC").then_some("grpc")});
    plan.upstream = Some((format!("{service}-{port}"), without_nulls(spec)));
}
