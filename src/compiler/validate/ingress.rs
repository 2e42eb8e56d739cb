//! Ingresses and their classes, as they are written. What one means depends on its class and its neighbours.

use std::collections::BTreeMap;

use serde_json::Value;

use super::Port;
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathType {
    Exact,
    Prefix,
    ImplementationSpecific,
}

#[derive(Debug)]
pub struct IngressClass {
    pub controller: String,
    pub is_default: bool,
    /// As written.
    pub parameters: Option<Value>,
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub fn strings(value: &Value) -> impl Iterator<Item = &str> {
    list(value).iter().filter_map(Value::as_str)
}

fn text(value: &Value) -> Option<&str> {
    value.as_str().filter(|text| !text.is_empty())
}

impl Ingress {
    /// `spec` also has the annotations. The forms of `v1beta1` are read too, for `import`.
    pub fn read(spec: &Value) -> Self {
        // A value that was left unquoted counts as its text.
        let as_text = |value: &Value| {
            value
                .as_str()
                .map_or_else(|| value.to_string(), |text| text.trim().into())
        };
        let annotations = spec["annotations"].as_object().into_iter().flatten();
        let tls = list(&spec["tls"]).iter().map(|tls| IngressTls {
            hosts: strings(&tls["hosts"]).map(str::to_lowercase).collect(),
            secret: text(&tls["secretName"]).map(Into::into),
        });
        let rules = list(&spec["rules"]).iter().map(|rule| IngressRule {
            host: text(&rule["host"]).unwrap_or_default().to_lowercase(),
            paths: list(&rule["http"]["paths"])
                .iter()
                .map(|path| IngressPath::read(path, &path["backend"]))
                .collect(),
        });
        let default_backend = spec
            .get("defaultBackend")
            .or(spec.get("backend"))
            .filter(|backend| !backend.is_null());
        Self {
            class: text(&spec["ingressClassName"])
                .or(text(&spec["annotations"][CLASS_ANNOTATION]))
                .map(Into::into),
            annotations: annotations
                .map(|(name, value)| (name.clone(), as_text(value)))
                .collect(),
            tls: tls.collect(),
            rules: rules.collect(),
            default_backend: default_backend
                .map(|backend| IngressPath::read(&Value::Null, backend)),
        }
    }
}

impl IngressPath {
    fn read(path: &Value, backend: &Value) -> Self {
        let service = &backend["service"];
        let port = &service["port"];
        let name = text(&service["name"]).or(text(&backend["serviceName"]));
        let port = [&port["number"], &port["name"], &backend["servicePort"]]
            .into_iter()
            .find_map(Port::read);
        let path_type = match path["pathType"].as_str() {
            Some("Exact") => PathType::Exact,
            Some("Prefix") => PathType::Prefix,
            _ => PathType::ImplementationSpecific,
        };
        let written = text(&path["path"]);
        Self {
            path: written.unwrap_or("/").into(),
            is_blank: written.is_none(),
            path_type,
            service: name.map(Into::into).zip(port),
        }
    }
}

impl Port {
    /// A number, also in quotes, or a name.
    pub fn read(value: &Value) -> Option<Self> {
        let number = value.as_u64().or_else(|| value.as_str()?.parse().ok());
        match number {
            Some(number) => number
                .try_into()
                .ok()
                .filter(|number| *number != 0)
                .map(Self::Number),
            None => text(value).map(|name| Self::Name(name.into())),
        }
    }
}

impl IngressClass {
    pub fn read(spec: &Value) -> Self {
        Self {
            controller: text(&spec["controller"]).unwrap_or_default().into(),
            is_default: spec["annotations"][DEFAULT_CLASS_ANNOTATION] == "true",
            parameters: spec
                .get("parameters")
                .filter(|parameters| !parameters.is_null())
                .cloned(),
        }
    }
}
