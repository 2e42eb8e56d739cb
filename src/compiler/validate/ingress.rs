//! Ingresses and their classes, as they are written. What one means depends on its class and its neighbours.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::port::Port;
pub use crate::api::foreign::ingress::PathType;
use crate::api::foreign::ingress::{
    self as written, ClassParameters, IngressClassSpec, IngressSpec,
};
use crate::model::Name;

pub const CLASS_ANNOTATION: &str = "kubernetes.io/ingress.class";
pub(super) const DEFAULT_CLASS_ANNOTATION: &str = "ingressclass.kubernetes.io/is-default-class";

#[derive(Debug, Default)]
pub struct Ingress {
    pub class: Option<Name>,
    pub annotations: BTreeMap<String, String>,
    pub tls: Vec<IngressTls>,
    pub rules: Vec<IngressRule>,
    /// For every path.
    pub default_backend: Option<IngressPath>,
}

#[derive(Debug)]
pub struct IngressTls {
    pub hosts: Vec<String>,
    pub secret: Option<String>,
}

#[derive(Debug)]
pub struct IngressRule {
    /// Empty for every host.
    pub host: String,
    pub paths: Vec<IngressPath>,
}

#[derive(Debug)]
pub struct IngressPath {
    pub path: String,
    /// No path was written, and `path` is `/`.
    pub is_blank: bool,
    pub path_type: PathType,
    /// `None` if the backend is no Service.
    pub service: Option<(Name, Port)>,
}

#[derive(Debug)]
pub struct IngressClass {
    pub controller: String,
    pub is_default: bool,
    pub parameters: Option<ClassParameters>,
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub fn strings(value: &Value) -> impl Iterator<Item = &str> {
    list(value).iter().filter_map(Value::as_str)
}

impl Ingress {
    /// `spec` also has the annotations.
    pub fn read(spec: &Value) -> Self {
        let IngressSpec {
            annotations,
            ingress_class_name,
            tls,
            rules,
            default_backend,
            backend,
        } = IngressSpec::deserialize(spec).unwrap_or_default();
        let annotated_class = annotations
            .get(CLASS_ANNOTATION)
            .and_then(Value::as_str)
            .filter(|name| !name.is_empty());
        let class = ingress_class_name
            .as_deref()
            .or(annotated_class)
            .map(Name::from);
        let default_backend = default_backend.or(backend).map(|backend| written::Path {
            backend: backend.0,
            ..written::Path::default()
        });
        Self {
            class,
            annotations: annotations
                .into_iter()
                .map(|(name, value)| (name, annotation_text(&value)))
                .collect(),
            tls: tls.into_iter().map(IngressTls::from).collect(),
            rules: rules.into_iter().map(IngressRule::from).collect(),
            default_backend: default_backend.map(IngressPath::from),
        }
    }
}

/// A value that was left unquoted counts as its text.
fn annotation_text(value: &Value) -> String {
    match value {
        Value::String(text) => text.trim().into(),
        other => other.to_string(),
    }
}

impl From<written::Tls> for IngressTls {
    fn from(tls: written::Tls) -> Self {
        let written::Tls { hosts, secret_name } = tls;
        Self {
            hosts: hosts.iter().map(|host| host.to_lowercase()).collect(),
            secret: secret_name,
        }
    }
}

impl From<written::Rule> for IngressRule {
    fn from(rule: written::Rule) -> Self {
        let written::Rule {
            host,
            http: written::Http { paths },
        } = rule;
        Self {
            host: host.to_lowercase(),
            paths: paths.into_iter().map(IngressPath::from).collect(),
        }
    }
}

impl From<written::Path> for IngressPath {
    fn from(path: written::Path) -> Self {
        let written::Path {
            path,
            path_type,
            backend,
        } = path;
        let written::Backend {
            service,
            service_name,
            service_port,
        } = backend;
        let written::Service { name, port } = service;
        let ports = [port.number, port.name, service_port];
        let port = ports.iter().flatten().find_map(Port::read);
        Self {
            is_blank: path.is_none(),
            path: path.unwrap_or_else(|| "/".into()),
            path_type,
            service: name.or(service_name).map(Name::from).zip(port),
        }
    }
}

impl IngressClass {
    pub fn read(spec: &Value) -> Self {
        let IngressClassSpec {
            annotations,
            controller,
            parameters,
        } = IngressClassSpec::deserialize(spec).unwrap_or_default();
        Self {
            controller,
            is_default: annotations
                .get(DEFAULT_CLASS_ANNOTATION)
                .is_some_and(|value| value == "true"),
            parameters: parameters.map(|parameters| parameters.0),
        }
    }
}
