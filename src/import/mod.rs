//! Converts other controllers' objects into manifests of ours.

mod coverage;
mod hosts;
mod ingress;
mod middleware;
mod nginx;
mod plan;
mod precedence;
mod rule;
mod traefik;
mod write;

use std::collections::HashMap;

use serde_json::Value;

use crate::compile::Settings;
use crate::manifests::{self, Document, Finding, ObjectSet, Origin, Severity, name_of};
use crate::model::Name;
use plan::{Loss, Plan};

/// The classes that the two controllers are installed with.
pub const USUAL_CLASSES: [&str; 2] = ["nginx", "traefik"];

/// This writer quotes `on` and `no`, which kubectl would read as true and false.
pub fn to_yaml(objects: &[Value]) -> Result<String, serde_saphyr::SerializeError> {
    objects.iter().map(|object| Ok(format!("---\n{}", serde_saphyr::to_string(object)?))).collect()
}

pub struct Imported {
    pub objects: Vec<Value>,
    pub findings: Vec<Finding>,
}

/// An object of the input.
struct Original {
    namespace: Name,
    name: Name,
    value: Value,
    origin: Origin,
}

#[derive(Default)]
pub struct Input {
    /// Ingresses and Traefik's routes.
    routers: Vec<Original>,
    /// By namespace and name.
    services: HashMap<(Name, Name), Value>,
    /// Their specs.
    middlewares: HashMap<(Name, Name), Value>,
    /// The IngressClass of Ingresses that name none.
    default_class: Option<Name>,
    /// Traefik asks for a client certificate wherever a route names no TLS options.
    has_default_client_auth: bool,
}

impl Input {
    pub fn add(&mut self, document: Document, default_namespace: &str) {
        let Document { value, origin, .. } = document;
        let (namespace, name) = name_of(&value, default_namespace);
        let group = value["apiVersion"].as_str().unwrap_or_default().split('/').next().unwrap_or_default();
        match (group, value["kind"].as_str().unwrap_or_default()) {
            ("v1", "Service") => drop(self.services.insert((namespace, name), value)),
            ("networking.k8s.io", "IngressClass")
                if value["metadata"]["annotations"]["ingressclass.kubernetes.io/is-default-class"] == "true" =>
            {
                self.default_class = Some(name)
            }
            ("traefik.io" | "traefik.containo.us", "TLSOption") if &*name == "default" => {
                self.has_default_client_auth |= value["spec"].get("clientAuth").is_some()
            }
            ("traefik.io" | "traefik.containo.us", "Middleware") => {
                drop(self.middlewares.insert((namespace, name), value["spec"].clone()))
            }
            ("networking.k8s.io" | "extensions", "Ingress")
            | ("traefik.io" | "traefik.containo.us", "IngressRoute" | "IngressRouteTCP" | "IngressRouteUDP")
            | ("gateway.networking.k8s.io", "HTTPRoute" | "GRPCRoute") => {
                self.routers.push(Original { namespace, name, value, origin })
            }
            _ => {}
        }
    }

    /// How many objects there are to convert.
    pub fn len(&self) -> usize {
        self.routers.len()
    }

    /// Objects of other classes than `public_classes` are written disabled.
    pub fn convert(&self, settings: &Settings, public_classes: &[impl AsRef<str>]) -> Imported {
        let (mut plans, mut findings) = (Vec::new(), Vec::new());
        let (certificates, hosts) = (ingress::certificates(self), hosts::settings(self));
        for original in &self.routers {
            match original.kind() {
                "Ingress" => plans.extend(ingress::plans(original, self, &certificates, &hosts, &mut findings)),
                "IngressRoute" => plans.extend(traefik::plans(original, self, &mut findings)),
                _ => findings.push(original.left_out("kind", "cannot be imported; only Ingress and IngressRoute can")),
            }
        }
        plans.iter_mut().for_each(|plan| self.check_class(plan, public_classes));
        hosts::spread_lost_guards(self, &mut plans);
        let mut existing = ObjectSet::offline();
        self.services.iter().for_each(|(name, service)| existing.add_service(name.clone(), service));
        let objects = write::objects(traefik::join_protocols(plans), existing, settings, &mut findings);
        manifests::sort(&mut findings);
        let mut seen = std::collections::HashSet::new();
        findings.retain(|finding| {
            seen.insert((finding.file.clone(), finding.line, finding.name.clone(), finding.message.clone()))
        });
        Imported { objects, findings }
    }

    fn ingresses(&self) -> impl Iterator<Item = &Original> {
        self.routers.iter().filter(|original| original.kind() == "Ingress")
    }

    fn class_of<'a>(&'a self, original: &'a Original) -> Option<&'a str> {
        let named = original.value["spec"]["ingressClassName"].as_str();
        let annotated = original.value["metadata"]["annotations"]["kubernetes.io/ingress.class"].as_str();
        named.or(annotated).or(self.default_class.as_deref().filter(|_| original.kind() == "Ingress"))
    }

    /// A class may be all that keeps a route off the internet.
    fn check_class(&self, plan: &mut Plan<'_>, public: &[impl AsRef<str>]) {
        if let Some(class) = self.class_of(plan.original).filter(|class| public.iter().all(|it| it.as_ref() != *class))
        {
            plan.lose(
                Loss::Guard,
                "spec.ingressClassName",
                format!(
                    "the class {class:?} may not be public; if this gateway may serve it, add it to --ingress-classes"
                ),
            );
        }
    }

    fn service(&self, namespace: &Name, name: &str) -> Option<&Value> {
        self.services.get(&(namespace.clone(), name.into()))
    }

    /// A Service's port as a number, which its name needs the Service for.
    fn port(&self, namespace: &Name, service: &str, port: &Value) -> Result<i64, String> {
        let named = || {
            let ports = list(&self.service(namespace, service)?["spec"]["ports"]);
            ports.iter().find(|known| known["name"] == *port)?["port"].as_i64()
        };
        (port.as_i64().or_else(|| port.as_str()?.parse().ok()).or_else(named))
            .ok_or_else(|| format!("the port {port} needs its number; add the Service {service:?} to the input"))
    }
}

impl Original {
    fn kind(&self) -> &str {
        self.value["kind"].as_str().unwrap_or_default()
    }

    fn finding(&self, severity: Severity, reason: impl ToString, field: &str, message: &str) -> Finding {
        let finding = Finding::of_fault(severity, reason, &crate::model::Fault::new(field, message));
        // No snippet: an annotation can hold anything.
        finding
            .named(self.kind(), &self.namespace, &self.name)
            .in_file(&self.origin.source.name, self.origin.line_of(field))
    }

    fn left_out(&self, field: &str, why: &str) -> Finding {
        self.finding(Severity::Error, "LeftOut", field, why)
    }
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn strings(value: &Value) -> impl Iterator<Item = &str> {
    list(value).iter().filter_map(Value::as_str)
}

#[cfg(test)]
mod tests;
