//! Ingress and IngressClass, with the forms of `v1beta1` too.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::lenient::{OrDefault, each_or_default, or_default, readable_items, text};

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct IngressSpec {
    /// Those of its metadata. A value that was left unquoted is no string.
    #[serde(deserialize_with = "or_default")]
    pub annotations: BTreeMap<String, Value>,
    #[serde(deserialize_with = "text")]
    pub ingress_class_name: Option<String>,
    #[serde(deserialize_with = "each_or_default")]
    pub tls: Vec<Tls>,
    #[serde(deserialize_with = "each_or_default")]
    pub rules: Vec<Rule>,
    pub default_backend: Option<OrDefault<Backend>>,
    /// The default backend of `v1beta1`.
    pub backend: Option<OrDefault<Backend>>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Tls {
    #[serde(deserialize_with = "readable_items")]
    pub hosts: Vec<String>,
    #[serde(deserialize_with = "text")]
    pub secret_name: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Rule {
    #[serde(deserialize_with = "or_default")]
    pub host: String,
    #[serde(deserialize_with = "or_default")]
    pub http: Http,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Http {
    #[serde(deserialize_with = "each_or_default")]
    pub paths: Vec<Path>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Path {
    #[serde(deserialize_with = "text")]
    pub path: Option<String>,
    #[serde(deserialize_with = "or_default")]
    pub path_type: PathType,
    #[serde(deserialize_with = "or_default")]
    pub backend: Backend,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub enum PathType {
    Exact,
    Prefix,
    #[default]
    ImplementationSpecific,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Backend {
    #[serde(deserialize_with = "or_default")]
    pub service: Service,
    /// Of `v1beta1`, as is the next.
    #[serde(deserialize_with = "text")]
    pub service_name: Option<String>,
    #[serde(deserialize_with = "or_default")]
    pub service_port: Option<NumberOrName>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Service {
    #[serde(deserialize_with = "text")]
    pub name: Option<String>,
    #[serde(deserialize_with = "or_default")]
    pub port: ServicePort,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct ServicePort {
    #[serde(deserialize_with = "or_default")]
    pub number: Option<NumberOrName>,
    #[serde(deserialize_with = "or_default")]
    pub name: Option<NumberOrName>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(untagged)]
pub enum NumberOrName {
    Number(u64),
    Name(String),
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct IngressClassSpec {
    #[serde(deserialize_with = "or_default")]
    pub annotations: BTreeMap<String, String>,
    #[serde(deserialize_with = "or_default")]
    pub controller: String,
    pub parameters: Option<OrDefault<ClassParameters>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ClassParameters {
    pub api_group: String,
    pub kind: String,
    pub namespace: Option<String>,
    pub name: Option<String>,
}
