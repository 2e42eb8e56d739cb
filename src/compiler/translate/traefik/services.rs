//! Where Traefik sends a rule's requests.

use super::lookup::{self, Found};
use super::references::MiddlewareRef;
use crate::api;
use crate::api::foreign::ingress::NumberOrName;
use crate::api::foreign::traefik::{
    Cookie, Reference, ServersTransport, Service, Sticky, TraefikService, Weighted,
};
use crate::compiler::translate::backend::{Backend, spec_number};
use crate::compiler::translate::budget::{self, Budget};
use crate::compiler::translate::context::Context;
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::compiler::validate::Port;
use crate::model::{Cost, Name, TraefikKind};

const MAX_DEPTH: usize = 3;
const MAX_SERVICES: usize = 16;
/// With the mirrors and all that TraefikServices name. An Upstream takes fewer endpoints anyway.
const MAX_ALL_SERVICES: usize = 256;
const TOO_MANY: &str = "has no Service with a weight, or too many; give the Route an Upstream";
/// What a weight is out of, once nested ones are multiplied.
const WHOLE: f64 = 10_000.0;

struct Reader<'a> {
    plan: &'a mut Plan,
    context: &'a Context<'a>,
    budget: &'a Budget,
    /// The Kubernetes Services that have been read.
    count: usize,
    field: String,
    middlewares: Vec<MiddlewareRef>,
}

/// Gives the Middlewares that the services name.
pub fn apply(
    plan: &mut Plan,
    services: &[Service],
    context: &Context<'_>,
    budget: &Budget,
) -> Vec<MiddlewareRef> {
    let field = format!("{}.services", plan.field);
    Reader {
        plan,
        context,
        budget,
        count: 0,
        field,
        middlewares: Vec::new(),
    }
    .read(services)
}

/// For an Ingress, whose Service has the options as annotations.
pub fn apply_annotated(
    plan: &mut Plan,
    name: &Name,
    port: &Port,
    context: &Context<'_>,
    budget: &Budget,
) -> Vec<MiddlewareRef> {
    let field = plan.field.clone();
    let port = match port {
        Port::Number(number) => NumberOrName::Number((*number).into()),
        Port::Name(name) => NumberOrName::Name(name.to_string()),
    };
    let mut service = Service {
        name: Some(name.to_string()),
        port: Some(port),
        ..Service::default()
    };
    let mut middlewares = Vec::new();
    let annotated = context.lookups.service(&plan.source.namespace, name);
    for (option, text) in annotated.iter().flat_map(|it| &it.traefik_options) {
        if budget
            .charge(budget::STEP * 2 + Cost::of_bytes(option.len() + text.len()))
            .is_err()
        {
            plan.lose(Loss::Budget, &field, budget::SPENT);
            return Vec::new();
        }
        let option = option.to_ascii_lowercase();
        match option.as_str() {
            "serversscheme" => service.scheme = Some(text.clone()),
            "serverstransport" => service.servers_transport = Some(text.clone()),
            "passhostheader" => service.pass_host_header = Some(text != "false"),
            "nativelb" => service.native_lb = text == "true",
            "nodeportlb" => {
                service
                    .unknown
                    .0
                    .insert("nodePortLB".into(), text.as_str().into());
            }
            "strategy" => {}
            "middlewares" => middlewares = MiddlewareRef::list(text, &field),
            "sticky" | "sticky.cookie" if text == "false" => {}
            "sticky.cookie.name" => {
                service.sticky.get_or_insert_default().cookie.name = Some(text.clone())
            }
            "sticky.cookie.maxage" => {
                service.sticky.get_or_insert_default().cookie.max_age = text.parse().unwrap_or(0)
            }
            _ if option == "sticky" || option.starts_with("sticky.") => {
                let cookie = &mut service.sticky.get_or_insert_default().cookie;
                match option.trim_start_matches("sticky.cookie.") {
                    "path" => cookie.path = Some(text.clone()),
                    "domain" => cookie.domain = Some(text.clone()),
                    "samesite" => cookie.same_site = Some(text.clone()),
                    "secure" => cookie.secure = text == "true",
                    "httponly" => cookie.http_only = text == "true",
                    _ => {}
                }
            }
            _ => plan.lose(
                Loss::Guard,
                &field,
                format!("service.{option} on its Service is not known; remove it"),
            ),
        }
    }
    Reader {
        plan,
        context,
        budget,
        count: 0,
        field,
        middlewares,
    }
    .read(&[service])
}

fn weight(service: &Service) -> u64 {
    service.weight.unwrap_or(1).min(u32::MAX.into())
}

fn is_traefik_service(service: &Service) -> bool {
    service.kind.as_deref() == Some(TraefikKind::SERVICE)
}

impl Reader<'_> {
    fn read(mut self, services: &[Service]) -> Vec<MiddlewareRef> {
        let home = self.plan.source.namespace.clone();
        match self.weighted(services, &home, 0) {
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
        services: &[Service],
        home: &Name,
        depth: usize,
    ) -> Result<Vec<Backend>, String> {
        let total: u64 = services.iter().map(weight).sum();
        if total == 0 || services.len() > MAX_SERVICES || depth > MAX_DEPTH {
            return Err(TOO_MANY.into());
        }
        let is_flat =
            depth == 0 && total <= WHOLE as u64 && !services.iter().any(is_traefik_service);
        let unit = if is_flat { 1.0 } else { WHOLE / total as f64 };
        let mut backends = Vec::new();
        for service in services.iter().filter(|service| weight(service) > 0) {
            let found = self.service(service, home, depth)?;
            let theirs: u64 = found.iter().map(|backend| backend.share).sum();
            let scale = unit * weight(service) as f64 / theirs as f64;
            backends.extend(found.into_iter().map(|it| Backend {
                share: ((it.share as f64 * scale).round() as u64).max(1),
                ..it
            }));
        }
        Ok(backends)
    }

    fn service(
        &mut self,
        service: &Service,
        home: &Name,
        depth: usize,
    ) -> Result<Vec<Backend>, String> {
        for reference in service.middlewares.iter().flatten() {
            self.budget
                .charge(budget::ITEM)
                .map_err(|_| budget::SPENT)?;
            let mut reference = reference.clone();
            reference.namespace.get_or_insert_with(|| home.to_string());
            self.middlewares.push(MiddlewareRef {
                reference,
                field: self.field.clone(),
            });
        }
        let name = service.name.as_deref().unwrap_or_default();
        if !is_traefik_service(service) && !name.contains('@') {
            return Ok(vec![self.kubernetes_service(service, home)?]);
        }

        let reference = Reference {
            name: service.name.clone(),
            namespace: service.namespace.clone(),
        };
        let found = lookup::find(
            self.context,
            self.budget,
            TraefikKind::SERVICE,
            &reference,
            home,
        );
        let Found {
            namespace: home,
            spec,
            ..
        } = found.map_err(|_| {
            format!("{name:?} is Traefik's own, or not in the input; give the Route an Upstream")
        })?;
        let TraefikService {
            weighted,
            mirroring,
            unknown,
        } = spec;
        if let Some(kind) = unknown.first_set() {
            return Err(format!(
                "{kind} in the TraefikService {name:?} cannot be carried over; give the Route an Upstream"
            ));
        }
        let Some(mirroring) = mirroring else {
            let Weighted { services, sticky } = weighted.unwrap_or_default();
            self.stick(sticky.as_ref());
            return self.weighted(&services.unwrap_or_default(), &home, depth + 1);
        };
        for mirror in mirroring.mirrors.iter().flatten() {
            let copy = self.kubernetes_service(mirror, &home)?;
            self.plan.mirrors.push(Backend {
                share: mirror.percent,
                ..copy
            });
        }
        self.weighted(&[mirroring], &home, depth + 1)
    }

    fn kubernetes_service(&mut self, service: &Service, home: &Name) -> Result<Backend, String> {
        let Service {
            name,
            namespace,
            port,
            scheme,
            pass_host_header,
            native_lb,
            sticky,
            servers_transport,
            unknown,
            // The callers read these.
            kind: _,
            weight: _,
            middlewares: _,
            percent: _,
            mirrors: _,
            // These make no difference.
            strategy: _,
            response_forwarding: _,
            max_body_size: _,
            mirror_body: _,
        } = service;
        self.count += 1;
        if self.count > MAX_ALL_SERVICES {
            return Err(TOO_MANY.into());
        }
        let (Some(name), Some(port)) = (name, port.as_ref().and_then(Port::read)) else {
            return Err("names no Service and port; name both".into());
        };
        let namespace = namespace
            .as_deref()
            .filter(|it| !it.is_empty())
            .unwrap_or(home);
        let mut known = self
            .context
            .lookups
            .service(namespace, name)
            .into_iter()
            .flat_map(|it| &it.ports);
        let known = known.find(|known| match &port {
            Port::Number(number) => known.number == *number,
            Port::Name(name) => known.name == *name,
        });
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
        let scheme = scheme.as_deref().unwrap_or(guessed);

        let mut backend = Backend::service(name, &port);
        let keeps_host = *pass_host_header != Some(false);
        if !keeps_host && self.plan.fidelity.is_exact() {
            self.plan.lose_here(Loss::Detail, "without passhostheader the backend's Host is the Service's name, and not the pod's address");
        }
        if namespace != &*self.plan.source.namespace || !keeps_host {
            let port = number.ok_or_else(|| {
                format!("the port {port} needs its number; add the Service {name:?} to the input")
            })?;
            let scheme = if scheme == "https" { scheme } else { "http" };
            backend = Backend::url(
                backend.name,
                format!("{scheme}://{name}.{namespace}.svc:{port}"),
            );
            if keeps_host {
                backend.settings.host = Some(self.plan.host.to_string());
            }
        }
        match scheme {
            "http" => {}
            "https" => {
                let (tls, protocol) = self.transport(servers_transport.as_deref(), home)?;
                backend.settings.tls = Some(tls);
                backend.settings.protocol = protocol;
            }
            "h2c" => backend.settings.protocol = api::Protocol::Grpc,
            _ => {
                return Err(format!(
                    "the scheme {scheme:?} is not spoken; use http, https or h2c"
                ));
            }
        }
        if *native_lb {
            backend.settings.balance = Some(api::Balance::Service);
        }
        self.stick(sticky.as_ref());
        match unknown.first_set() {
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
        Ok(backend)
    }

    fn stick(&mut self, sticky: Option<&Sticky>) {
        let Some(Sticky { cookie }) = sticky else {
            return;
        };
        let Cookie {
            name,
            max_age,
            path,
            domain,
            same_site,
            secure,
            http_only,
        } = cookie;
        let is_exact = self.plan.fidelity.is_exact();
        if is_exact && (name.is_none() || !http_only) {
            let why =
                "its sticky cookie is always HttpOnly, and is named route unless it has a name";
            self.plan.lose(Loss::Detail, &self.field, why);
        }
        let affinity = self.plan.options.stick(
            name.as_deref().unwrap_or("route"),
            Some(*max_age).filter(|it| *it > 0),
        );
        affinity.path = path.clone().or(is_exact.then(|| "/".into()));
        affinity.domain = domain
            .as_ref()
            .map(|domain| domain.trim_start_matches('.').into());
        affinity.same_site = same_site
            .as_deref()
            .and_then(crate::compiler::translate::options::same_site);
        affinity.secure = (is_exact || *secure).then_some(*secure);
    }

    /// `name` is that of a ServersTransport. Over TLS, gRPC only offers HTTP/2, as Traefik does.
    fn transport(
        &self,
        name: Option<&str>,
        home: &Name,
    ) -> Result<(api::BackendTls, api::Protocol), String> {
        let Some(name) = name else {
            let tls = api::BackendTls {
                ca_secret: None,
                server_name: None,
                client_secret: None,
                insecure_skip_verify: false,
            };
            return Ok((tls, api::Protocol::Grpc));
        };
        let reference = Reference {
            name: Some(name.into()),
            namespace: None,
        };
        let found = lookup::find(
            self.context,
            self.budget,
            TraefikKind::SERVERS_TRANSPORT,
            &reference,
            home,
        );
        let Found {
            namespace, spec, ..
        } = found.map_err(|why| format!("the ServersTransport {name:?} {why}"))?;
        let ServersTransport {
            server_name,
            insecure_skip_verify,
            root_cas_secrets,
            root_cas,
            certificates_secrets,
            max_idle_conns_per_host: _,
            forwarding_timeouts: _,
            disable_http2,
            unknown,
        } = spec;
        let mut roots = root_cas_secrets.unwrap_or_default();
        roots.extend(root_cas.into_iter().flatten().map(|root| root.secret));
        let mut identities = certificates_secrets.unwrap_or_default();
        let is_local =
            namespace == self.plan.source.namespace || (roots.is_empty() && identities.is_empty());
        if roots.len() > 1 || identities.len() > 1 || !is_local || !unknown.are_unset() {
            return Err(format!(
                "the ServersTransport {name:?} needs more than one CA and one certificate of this namespace"
            ));
        }
        let tls = api::BackendTls {
            ca_secret: if insecure_skip_verify {
                None
            } else {
                roots.pop()
            },
            server_name,
            client_secret: identities.pop(),
            insecure_skip_verify,
        };
        Ok((
            tls,
            if disable_http2 {
                api::Protocol::default()
            } else {
                api::Protocol::Grpc
            },
        ))
    }
}

/// Services that are reached alike are the endpoints of one Upstream, which the proxies balance
/// without the agent.
fn joined(backends: Vec<Backend>) -> Vec<Backend> {
    let [first, _, ..] = backends.as_slice() else {
        return backends;
    };
    if backends
        .iter()
        .any(|backend| backend.settings != first.settings)
    {
        return backends;
    }
    let endpoints = backends.iter().flat_map(|backend| {
        let weight = Some(spec_number(backend.share));
        backend.endpoints.iter().map(move |endpoint| api::Endpoint {
            weight,
            ..endpoint.clone()
        })
    });
    vec![Backend {
        endpoints: endpoints.collect(),
        ..first.clone()
    }]
}
