//! Converts other controllers' objects into manifests of ours.

mod lookups;
mod original;
mod print;
mod write;

use std::{collections::HashSet, sync::Arc};

use serde_json::Value;

use crate::compiler::Settings;
use crate::compiler::translate::{
    self, Context, Dialect, Loss, NginxConfig, Note, Served, ServedIngressRoute, Source,
};
use crate::compiler::validate::{Ingress, IngressClass};
use crate::model::{Cost, Kind, Name, TraefikKind};
use crate::offline::manifests::{self, Document, Finding, ObjectSet, name_of};
use original::{Original, annotated_spec};

/// The classes that the two controllers are installed with.
pub const USUAL_CLASSES: [&str; 2] = ["nginx", "traefik"];

/// More than the operator allows, as each path becomes an object of its own.
const MAX_INGRESS_BYTES: usize = 16 << 20;
/// All namespaces are translated together, so the work that is allowed grows with the input.
const FIXED_COST: Cost = Cost::of_rules(50_000);
const COST_PER_OBJECT: Cost = Cost::of_rules(100);

/// This writer quotes `on` and `no`, which kubectl would read as true and false.
pub fn to_yaml(objects: &[Value]) -> Result<String, serde_saphyr::SerializeError> {
    objects
        .iter()
        .map(|object| Ok(format!("---\n{}", serde_saphyr::to_string(object)?)))
        .collect()
}

pub struct Imported {
    pub objects: Vec<Value>,
    pub findings: Vec<Finding>,
}

#[derive(Default)]
pub struct Input {
    /// Ingresses and Traefik's routes.
    routers: Vec<Original>,
    /// What they refer to.
    existing: ObjectSet,
    classes: Vec<(Name, IngressClass)>,
}

impl Input {
    pub fn add(&mut self, document: Document, default_namespace: &str) {
        let Document { value, origin, .. } = document;
        let (namespace, name) = name_of(&value, default_namespace);
        if let Some(kind) = TraefikKind::of(&value) {
            return self
                .existing
                .add_traefik_object(kind, (namespace, name), &value);
        }
        let group = value["apiVersion"]
            .as_str()
            .unwrap_or_default()
            .split('/')
            .next()
            .unwrap_or_default();
        match (group, value["kind"].as_str().unwrap_or_default()) {
            ("v1", "Service") => self.existing.add_service((namespace, name), &value),
            ("v1", "Secret") => self.existing.add_secret((namespace, name), &value),
            ("v1", "ConfigMap") => self.existing.add_config_map((namespace, name), &value),
            ("networking.k8s.io", "IngressClass") => {
                self.classes.push((
                    name,
                    IngressClass::read(&annotated_spec(Kind::IngressClass, &value)),
                ));
            }
            ("networking.k8s.io" | "extensions", "Ingress")
            | (
                "traefik.io" | "traefik.containo.us",
                "IngressRoute" | "IngressRouteTCP" | "IngressRouteUDP",
            )
            | (
                "gateway.networking.k8s.io",
                "HTTPRoute" | "GRPCRoute" | "TLSRoute" | "TCPRoute" | "UDPRoute",
            ) => self.routers.push(Original {
                namespace,
                name,
                value,
                origin,
            }),
            _ => {}
        }
    }

    /// How many objects there are to convert.
    pub fn len(&self) -> usize {
        self.routers.len()
    }

    /// Whether ingress-nginx may have served any of the objects.
    pub fn has_nginx_ingresses(&self) -> bool {
        let ingresses = self
            .routers
            .iter()
            .filter(|it| it.kind() == "Ingress")
            .map(Original::ingress);
        ingresses
            .into_iter()
            .any(|ingress| Dialect::of(&ingress, self.class_of(&ingress)) == Dialect::Nginx)
    }

    /// Objects of other classes than `settings.ingress.classes` are written disabled.
    pub fn convert(&self, settings: &Settings) -> anyhow::Result<Imported> {
        let snapshot = &self.existing.snapshot;
        let public = &settings.ingress.classes;
        let config = settings.ingress.nginx_config.as_ref().map(|name| {
            let found = snapshot
                .config_maps
                .get(name)
                .cloned()
                .map(NginxConfig::new);
            found.ok_or_else(|| {
                anyhow::anyhow!(
                    "the ConfigMap {}/{} is not in the input; add it",
                    name.0,
                    name.1
                )
            })
        });
        let config = config.transpose()?;
        let mut originals: Vec<_> = self.routers.iter().collect();
        originals.sort_by_key(|it| (it.created().is_none(), it.created()));
        let mut ingresses = Vec::new();
        let mut routes = Vec::new();
        let mut findings = Vec::new();
        for (seniority, original) in originals.iter().enumerate() {
            let namespace = original.namespace.clone();
            let name = original.name.clone();
            let source = |kind| {
                Arc::new(Source {
                    seniority,
                    kind,
                    namespace,
                    name,
                })
            };
            match original.kind() {
                "Ingress" => ingresses.push((source("Ingress"), original.ingress())),
                "IngressRoute" => {
                    let spec = original.ingress_route();
                    let class = spec
                        .ingress_class_name
                        .as_deref()
                        .or(original.annotated_class());
                    routes.push(ServedIngressRoute {
                        source: source("IngressRoute"),
                        objection: objection(class, public),
                        spec,
                    });
                }
                "HTTPRoute" | "GRPCRoute" | "TLSRoute" | "TCPRoute" | "UDPRoute" => findings
                    .push(original.left_out("kind", "needs no import; give it a Gateway of ours")),
                _ => findings.push(original.left_out(
                    "kind",
                    "cannot be imported; only Ingress and IngressRoute can",
                )),
            }
        }
        let served = ingresses.iter().map(|(source, ingress)| {
            let class = self.class_of(ingress);
            let dialect = Dialect::of(ingress, class);
            let objection = objection(class.map(|(name, _)| name), public);
            let config = if dialect == Dialect::Traefik {
                None
            } else {
                config.as_ref()
            };
            Served {
                source: source.clone(),
                ingress,
                dialect,
                is_own: false,
                is_imported: true,
                is_held: false,
                config,
                objection,
            }
        });
        let context = Context {
            lookups: &lookups::Imports(snapshot),
            traefik_namespaces: settings.ingress.traefik_namespaces.as_deref(),
            // Whoever imports them has read them.
            allows_cross_namespace: true,
            catch_all_namespaces: &[],
            passes_tls: false,
            trusts_proxies: None,
            keeps_underscores: settings.kept_headers.keeps_all(),
            default_certificate: None,
            max_bytes: MAX_INGRESS_BYTES,
            max_cost: FIXED_COST + COST_PER_OBJECT * self.len(),
        };

        let translation = translate::translate(&served.collect::<Vec<_>>(), &routes, &context);
        // Without it, the other objects' Routes would get the requests that it guarded.
        if let Some(unread) = translation.unread.first() {
            let Source {
                kind,
                namespace,
                name,
                ..
            } = &*unread.source;
            anyhow::bail!(
                "with {kind} {namespace}/{name}, the input makes too many routes to import at once; import fewer hosts at a time"
            );
        }
        let mut existing = self.existing.clone();
        existing.snapshot.offline = true;
        let mut objects =
            write::objects(&translation, &originals, existing, settings, &mut findings);

        let certificates = ingresses
            .iter()
            .flat_map(|(source, it)| translate::cert_manager_objects(&source.namespace, it));
        let mut named = HashSet::new();
        objects.extend(certificates.filter(|certificate| named.insert(name_of(certificate, ""))));
        manifests::sort(&mut findings);
        let mut seen = HashSet::new();
        findings.retain(|it| {
            seen.insert((
                it.file.clone(),
                it.line,
                it.name.clone(),
                it.message.clone(),
            ))
        });
        Ok(Imported { objects, findings })
    }

    fn class_of<'a>(&'a self, ingress: &'a Ingress) -> Option<(&'a str, Option<&'a IngressClass>)> {
        let default = || {
            self.classes
                .iter()
                .rfind(|(_, class)| class.is_default)
                .map(|(name, _)| &**name)
        };
        let name = ingress.class.as_deref().or_else(default)?;
        Some((
            name,
            self.classes
                .iter()
                .find(|(known, _)| **known == *name)
                .map(|(_, class)| class),
        ))
    }
}

/// An Ingress's class may be all that keeps its routes off the internet.
fn objection(class: Option<&str>, public: &[String]) -> Option<Note> {
    let class = class.filter(|class| public.iter().all(|listed| listed != class))?;
    let why = format!(
        "the class {class:?} may not be public; if this gateway may serve it, add it to --ingress-classes"
    );
    Some(Note::new(Loss::Guard, "spec.ingressClassName", why))
}

#[cfg(test)]
mod tests;
