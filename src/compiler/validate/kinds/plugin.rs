use std::sync::Arc;

use serde_json::Value;

use crate::api::{PluginSpec, PluginType};
use crate::compiler::validate::checked::CheckedPlugin;
use crate::compiler::validate::faults::Faults;
use crate::model::{Fault, Phase, Script};
use crate::plugin::{ConfigSchema, builtin_phase, check_script};

pub fn plugin(name: &str, spec: PluginSpec, faults: &mut Faults) -> CheckedPlugin {
    if builtin_phase(name).is_some() {
        faults.push(Fault::new(
            "metadata.name",
            format!("{name:?} is the name of a built-in plugin; choose another"),
        ));
    }
    faults.parse(
        "description",
        spec.description.as_deref().unwrap_or_default(),
        1024,
        |_| Ok(()),
    );
    let needs_on_request = spec.type_ != PluginType::Transform;
    faults.parse("source", &spec.source, 65_536, |source| {
        check_script(source, needs_on_request)
    });
    let schema = spec.config_schema.and_then(|schema| {
        ConfigSchema::compile(&Value::Object(schema))
            .map_err(|message| faults.add("configSchema", message))
            .ok()
    });
    let phase = match spec.type_ {
        PluginType::Auth => Phase::Auth,
        PluginType::Guard => Phase::Guard,
        PluginType::Transform => Phase::Transform,
    };
    CheckedPlugin {
        script: Arc::new(Script {
            phase,
            source: spec.source,
        }),
        schema,
        garbage_collect: spec.garbage_collect,
    }
}
