//! Where Traefik sends a rule's requests.

use serde_json::{Map, Value, json};

use super::objects::Found;
use super::{by_name, unknown};
use crate::compiler::translate::Context;
use crate::compiler::translate::plan::{Backend, Loss, Plan, without_nulls};
use crate::compiler::validate::{Port, list, strings};
use crate::model::{Name, TraefikKind};

/// Middlewares to apply, each with its field.
type References = Vec<(Value, String)>;

const MAX_DEPTH: usize = 3;
const MAX_SERVICES: usize = 16;
/// What a weight is out of, once nested ones are multiplied.
const WHOLE: f64 = 10_000.0;

struct Reader<'a> {
    plan: &'a mut Plan,
    context: &'a Context<'a>,
    field: String,
    middlewares: References,
}

pub fn apply(plan: &mut Plan, services: &[Value], context: &Context<'_>) -> References {
    let field = format!("{}.services", plan.field);
    let home = plan.source.namespace.clone();
    let mut reader = Reader {
        plan,
        context,
        field,
        middlewares: Vec::new(),
    };
    let backends = reader.weighted(services, &home, 0);
    reader.finish(backends)
}

/// For an Ingress, whose Service has the options as annotations.
pub fn apply_annotated(
    plan: &mut Plan,
    name: &Name,
    port: &Port,
    context: &Context<'_>,
) -> References {
    let field = plan.field.clone();
    let home = plan.source.namespace.clone();
    let port = match port {
        Port::Number(number) => json!(number),
        Port::Name(name) => json!(name),
    };
    let mut service = Map::from_iter([("name".to_owned(), json!(name)), ("port".to_owned(), port)]);
    let mut middlewares = Vec::new();
    let mut cookie: Option<Map<String, Value>> = None;
    let annotated = context.lookups.service(&home, name);
    for (option, text) in annotated.iter().flat_map(|it| &it.traefik_options) {
        let mut set = |name: &str, value: Value| drop(service.insert(name.into(), value));
        match option.as_str() {
            "serversscheme" => set("scheme", json!(text)),
            "serverstransport" => set("serversTransport", json!(text)),
            "passhostheader" => set("passHostHeader", json!(text != "false")),
            "nativelb" => set("nativeLB", json!(text == "true")),
            "nodeportlb" => set("nodePortLB", json!(text)),
            "strategy" => set("strategy", json!(text)),
            "middlewares" => middlewares = by_name(Some(text), &field),
            "sticky" | "sticky.cookie" if text == "false" => {}
            "sticky.cookie.name" => {
                cookie
                    .get_or_insert_default()
                    .insert("name".into(), json!(text));
            }
            "sticky.cookie.maxage" => {
                cookie
                    .get_or_insert_default()
                    .insert("maxAge".into(), json!(text.parse::<i64>().ok()));
            }
            _ if option == "sticky" || option.starts_with("sticky.") => {
                cookie.get_or_insert_default();
            }
            _ => plan.lose(
                Loss::Guard,
                &field,
                format!("service.{option} on its Service is not known; remove it"),
            ),
        }
    }
    if let Some(cookie) = cookie {
        service.insert("sticky".into(), json!({"cookie": cookie}));
    }
    let mut reader = Reader {
        plan,
        context,
        field,
        middlewares,
    };
    let backends = reader.weighted(&[service.into()], &home, 0);
    reader.finish(backends)
}

impl Reader<'_> {
    fn finish(self, backends: Result<Vec<Backend>, String>) -> References {
        match backends {
            Ok(backends) if backends.len() > 1 && !self.middlewares.is_empty() => {
                self.plan.lose(
                    Loss::Guard,
                    &self.field,
                    "one of several services has middlewares of its own; put them on the rule",
                );
            }
            Ok(backends) => self.plan.backends = joined(backends),
            Err(why) => self.plan.lose(Loss::Behaviour, &self.field, why),
        }
        self.middlewares
    }

    fn weighted(
        &mut self,
        services: &[Value],
        home: &Name,
        depth: usize,
    ) -> Result<Vec<Backend>, String> {
        let weight = |service: &Value| service["weight"].as_u64().unwrap_or(1).min(u32::MAX.into());
        let total: u64 = services.iter().map(weight).sum();
        if total == 0 || services.len() > MAX_SERVICES || depth > MAX_DEPTH {
            return Err(
                "has no Service with a weight, or too many; give the Route an Upstream".into(),
            );
        }
        let mut backends = Vec::new();
        for service in services.iter().filter(|service| weight(service) > 0) {
            let found = self.service(service, home, depth)?;
            let theirs: u64 = found.iter().map(|backend| backend.share).sum();
            let is_flat = depth == 0
                && total <= WHOLE as u64
                && services.iter().all(|it| it["kind"] != "TraefikService");
            let scale = if is_flat { 1.0 } else { WHOLE / total as f64 } * weight(service) as f64
                / theirs as f64;
            backends.extend(found.into_iter().map(|it| Backend {
                share: ((it.share as f64 * scale).round() as u64).max(1),
                ..it
            }));
        }
        Ok(backends)
    }

    fn service(
        &mut self,
        service: &Value,
        home: &Name,
        depth: usize,
    ) -> Result<Vec<Backend>, String> {
        let own = list(&service["middlewares"]).iter().map(
            |it| json!({"name": it["name"], "namespace": it["namespace"].as_str().unwrap_or(home)}),
        );
        self.middlewares
            .extend(own.map(|reference| (reference, self.field.clone())));
        let name = service["name"].as_str().unwrap_or_default();
        if service["kind"] != "TraefikService" && !name.contains('@') {
            return self
                .kubernetes_service(service, home)
                .map(|backend| vec![backend]);
        }
        let found = self.context.find(TraefikKind::SERVICE, service, home);
        let Found {
            namespace, spec, ..
        } = found.map_err(|_| {
            format!("{name:?} is Traefik's own, or not in the input; give the Route an Upstream")
        })?;
        let home = &namespace;
        if let Some(kind) = unknown(spec, &["weighted", "mirroring"]) {
            return Err(format!(
                "{kind} in the TraefikService {name:?} cannot be carried over; give the Route an Upstream"
            ));
        }
        if spec["mirroring"].is_null() {
            self.stick(&spec["weighted"]["sticky"]);
            return self.weighted(list(&spec["weighted"]["services"]), home, depth + 1);
        }
        for mirror in list(&spec["mirroring"]["mirrors"]) {
            let copy = self.kubernetes_service(mirror, home)?;
            self.plan.mirrors.push(Backend {
                share: mirror["percent"].as_u64().unwrap_or(0),
                ..copy
            });
        }
        self.weighted(std::slice::from_ref(&spec["mirroring"]), home, depth + 1)
    }

    fn kubernetes_service(&mut self, service: &Value, home: &Name) -> Result<Backend, String> {
        let (name, port) = service["name"]
            .as_str()
            .zip(
                serde_json::from_value(service["port"].clone())
                    .ok()
                    .as_ref()
                    .and_then(Port::read),
            )
            .ok_or("names no Service and port; name both")?;
        let namespace = service["namespace"]
            .as_str()
            .filter(|it| !it.is_empty())
            .unwrap_or(home);
        let known = self
            .context
            .lookups
            .service(namespace, name)
            .into_iter()
            .flat_map(|it| &it.ports);
        let known = known
            .into_iter()
            .find(|it| port == Port::Number(it.number) || port == Port::Name(it.name.clone()));
        let (number, port_name) = match (&port, known) {
            (_, Some(known)) => (Some(known.number), &*known.name),
            (Port::Number(number), None) => (Some(*number), ""),
            (Port::Name(name), None) => (None, &**name),
        };
        let guessed = if number == Some(443) || port_name.starts_with("https") {
            "https"
        } else {
            "http"
        };
        let scheme = service["scheme"].as_str().unwrap_or(guessed);
        let mut backend = Backend::service(name, &port);
        let keeps_host = service["passHostHeader"] != false;
        if namespace != &*self.plan.source.namespace || !keeps_host {
            let port = number.ok_or(format!(
                "the port {port} needs its number; add the Service {name:?} to the input"
            ))?;
            let scheme = if scheme == "https" { scheme } else { "http" };
            backend.spec = json!({"endpoints": [{"url": format!("{scheme}://{name}.{namespace}.svc:{port}")}]});
            backend.spec["host"] = keeps_host.then(|| self.plan.host.to_string()).into();
        }
        match scheme {
            "http" => {}
            "https" => backend.spec["tls"] = self.transport(service, home)?,
            "h2c" => backend.spec["protocol"] = "grpc".into(),
            _ => {
                return Err(format!(
                    "the scheme {scheme:?} is not spoken; use http, https or h2c"
                ));
            }
        }
        backend.spec["balance"] = (service["nativeLB"] == true).then_some("service").into();
        self.stick(&service["sticky"]);
        let carried = [
            "name",
            "namespace",
            "kind",
            "port",
            "scheme",
            "weight",
            "passHostHeader",
            "nativeLB",
            "sticky",
            "middlewares",
        ];
        let harmless = [
            "serversTransport",
            "strategy",
            "responseForwarding",
            "percent",
            "mirrors",
            "maxBodySize",
            "mirrorBody",
        ];
        match unknown(service, &[&carried[..], &harmless].concat()) {
            Some(option @ ("healthCheck" | "passiveHealthCheck" | "nodePortLB")) => {
                self.plan.lose(
                    Loss::Detail,
                    &self.field,
                    format!("{option} is not carried over, and requests go to the ready pods"),
                );
            }
            Some(option) => self.plan.lose(
                Loss::Guard,
                &self.field,
                format!("{option} is not known; remove it"),
            ),
            None => {}
        }
        Ok(Backend {
            spec: without_nulls(backend.spec),
            ..backend
        })
    }

    fn stick(&mut self, sticky: &Value) {
        if !sticky.is_null() {
            let max_age = sticky["cookie"]["maxAge"]
                .as_u64()
                .filter(|it| *it > 0)
                .map(|it| format!("{}m{}s", it / 60, it % 60));
            self.plan.set_block(
                "affinity",
                json!({"cookie": sticky["cookie"]["name"].as_str().unwrap_or("route"), "maxAge": max_age}),
            );
        }
    }

    /// An Upstream's `tls`.
    fn transport(&mut self, service: &Value, home: &Name) -> Result<Value, String> {
        let Some(name) = service["serversTransport"].as_str() else {
            return Ok(json!({}));
        };
        let found = self
            .context
            .find(TraefikKind::SERVERS_TRANSPORT, &json!({"name": name}), home);
        let Found {
            namespace, spec, ..
        } = found.map_err(|why| format!("the ServersTransport {name:?} {why}"))?;
        let roots = strings(&spec["rootCAsSecrets"]).chain(
            list(&spec["rootCAs"])
                .iter()
                .map(|it| it["secret"].as_str().unwrap_or_default()),
        );
        let roots = Vec::from_iter(roots);
        let identities = Vec::from_iter(strings(&spec["certificatesSecrets"]));
        let carried = [
            "serverName",
            "insecureSkipVerify",
            "rootCAsSecrets",
            "rootCAs",
            "certificatesSecrets",
        ];
        let harmless = ["maxIdleConnsPerHost", "forwardingTimeouts", "disableHTTP2"];
        let is_local =
            namespace == self.plan.source.namespace || (roots.is_empty() && identities.is_empty());
        if roots.len() > 1
            || identities.len() > 1
            || !is_local
            || unknown(spec, &[&carried[..], &harmless].concat()).is_some()
        {
            return Err(format!(
                "the ServersTransport {name:?} needs more than one CA and one certificate of this namespace"
            ));
        }
        let skips = spec["insecureSkipVerify"] == true;
        Ok(without_nulls(json!({
            "serverName": spec["serverName"],
            "insecureSkipVerify": skips.then_some(true),
            "caSecret": if skips { None } else { roots.first() },
            "clientSecret": identities.first(),
        })))
    }
}

/// Services that are reached alike are the endpoints of one Upstream, which the proxies balance without the agent.
fn joined(backends: Vec<Backend>) -> Vec<Backend> {
    let settings = |backend: &Backend| {
        let all = backend.spec.as_object().into_iter().flatten();
        Map::from_iter(
            all.filter(|(name, _)| *name != "endpoints")
                .map(|(name, value)| (name.clone(), value.clone())),
        )
    };
    let [first, _, ..] = backends.as_slice() else {
        return backends;
    };
    if backends
        .iter()
        .any(|backend| settings(backend) != settings(first))
    {
        return backends;
    }
    let endpoints = backends.iter().map(|backend| {
        let mut endpoint = backend.spec["endpoints"][0].clone();
        endpoint["weight"] = backend.share.into();
        endpoint
    });
    let mut all = first.clone();
    all.spec["endpoints"] = endpoints.collect();
    vec![all]
}
