//! Gateway API's kinds, at v1.6 in either channel. The API server has checked their shape, so these read what we serve.

mod filters;
mod listeners;
mod matches;
mod route;

pub use listeners::{Gateway, Listener, ListenerSet, Namespaces};
pub use route::{GatewayRoute, RouteRule};

use serde::Deserialize;
use serde_json::Value;

use super::Checked;
use super::kinds::typed;
use crate::model::{Engine, Fault, Kind, Name, ObjectKey};

pub const CONTROLLER: &str = "pointsman.dev/gateway";
/// On a GatewayClass.
pub(super) const ENGINE_ANNOTATION: &str = "pointsman.dev/engine";

pub fn check(key: &ObjectKey, spec: &Value) -> Result<Checked, Vec<Fault>> {
    Ok(match key.kind {
        Kind::GatewayClass => Checked::GatewayClass(GatewayClass::read(&key.name, spec)),
        Kind::Gateway => Checked::Gateway(typed(spec.clone())?),
        Kind::ListenerSet => Checked::ListenerSet(typed(spec.clone())?),
        Kind::ReferenceGrant => Checked::ReferenceGrant(typed(spec.clone())?),
        Kind::BackendTLSPolicy => Checked::BackendTlsPolicy(typed(spec.clone())?),
        _ => Checked::GatewayRoute(Box::new(route::read(key.kind, spec)?)),
    })
}

#[derive(Debug)]
pub struct GatewayClass {
    pub is_ours: bool,
    /// The error says why the class is not accepted.
    pub engine: Result<Engine, String>,
}

impl GatewayClass {
    pub fn read(name: &str, spec: &Value) -> Self {
        let by_name = if name.contains("caddy") {
            Engine::Caddy
        } else {
            Engine::Traefik
        };
        let engine = match spec["annotations"]
            .get(ENGINE_ANNOTATION)
            .map(Engine::deserialize)
        {
            _ if !spec["parametersRef"].is_null() => {
                Err("spec.parametersRef: is not read; remove it, and set the chart's values".into())
            }
            Some(Err(_)) => Err(format!(
                "{ENGINE_ANNOTATION}: is no engine; write caddy or traefik"
            )),
            Some(Ok(engine)) => Ok(engine),
            None => Ok(by_name),
        };
        Self {
            is_ours: spec["controllerName"] == CONTROLLER,
            engine,
        }
    }
}

/// Any of the specification's references. What it leaves out depends on where it stands.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Reference {
    pub group: Option<Name>,
    pub kind: Option<Name>,
    pub namespace: Option<Name>,
    #[serde(default)]
    pub name: Name,
    pub section_name: Option<Name>,
    pub port: Option<u16>,
}

impl Reference {
    /// Whether it is of this kind of the core group, which is also its default.
    pub fn is_core(&self, kind: &str) -> bool {
        self.group
            .as_deref()
            .is_none_or(|group| ["", "core"].contains(&group))
            && self.kind.as_deref().is_none_or(|own| own == kind)
    }

    pub fn name_from(&self, home: &Name) -> (Name, Name) {
        (
            self.namespace.as_ref().unwrap_or(home).clone(),
            self.name.clone(),
        )
    }

    /// The Gateway or ListenerSet that it names, if it names one.
    pub fn parent(&self, home: &Name) -> Option<ObjectKey> {
        let kind = self.kind.as_deref().unwrap_or("Gateway").parse().ok();
        let kind = kind.filter(|kind| matches!(kind, Kind::Gateway | Kind::ListenerSet))?;
        let (namespace, name) = self.name_from(home);
        self.group
            .as_deref()
            .is_none_or(|group| group == kind.group())
            .then_some(ObjectKey {
                kind,
                namespace,
                name,
            })
    }
}

#[derive(Debug, Deserialize)]
pub struct ReferenceGrant {
    pub from: Vec<Reference>,
    /// A reference with no name stands for every object of its kind.
    pub to: Vec<Reference>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BackendTlsPolicy {
    pub target_refs: Vec<Reference>,
    pub validation: Validation,
    #[serde(default)]
    pub options: serde_json::Map<String, Value>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Validation {
    #[serde(default)]
    pub ca_certificate_refs: Vec<Reference>,
    #[serde(rename = "wellKnownCACertificates")]
    pub well_known: Option<String>,
    pub hostname: String,
    #[serde(default)]
    pub subject_alt_names: Vec<AltName>,
}

#[derive(Debug, Deserialize)]
pub struct AltName {
    pub hostname: Option<String>,
    pub uri: Option<String>,
}
