//! GatewayClasses.

use serde::Deserialize;
use serde_json::Value;

use crate::api::foreign::gateway::GatewayClassSpec;
use crate::model::Engine;

pub const CONTROLLER: &str = "pointsman.dev/gateway";
pub const ENGINE_ANNOTATION: &str = "pointsman.dev/engine";

#[derive(Debug)]
pub struct GatewayClass {
    pub is_ours: bool,
    /// The error says why the class is not accepted.
    pub engine: Result<Engine, String>,
}

impl GatewayClass {
    /// `spec` also has the annotations.
    pub fn read(name: &str, spec: &Value) -> Self {
        let GatewayClassSpec {
            annotations,
            controller_name,
            parameters_ref,
        } = GatewayClassSpec::deserialize(spec).unwrap_or_default();
        let engine = match annotations.get(ENGINE_ANNOTATION).map(Engine::deserialize) {
            _ if parameters_ref.is_some() => {
                Err("spec.parametersRef: is not read; remove it, and set the chart's values".into())
            }
            Some(Err(_)) => Err(format!(
                "{ENGINE_ANNOTATION}: is no engine; write caddy, traefik or native"
            )),
            Some(Ok(engine)) => Ok(engine),
            None if name.contains("caddy") => Ok(Engine::Caddy),
            // Any other name with that word has always meant Traefik.
            None if name == "pointsman-native" => Ok(Engine::Native),
            None => Ok(Engine::Traefik),
        };
        Self {
            is_ours: controller_name == CONTROLLER,
            engine,
        }
    }
}
