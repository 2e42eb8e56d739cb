use kube::{
    Api, Client, CustomResource,
    api::{ApiResource, DynamicObject},
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Status, rules};

/// Keeps a Plugin from being deleted while objects bind it.
pub const IN_USE_FINALIZER: &str = "pointsman.dev/in-use";

/// The Plugins of one namespace, or of all. They are untyped, so that one whose spec does not parse can still be read.
pub fn plugins(client: Client, namespace: Option<&str>) -> Api<DynamicObject> {
    let resource = ApiResource::erase::<Plugin>(&());
    match namespace {
        Some(namespace) => Api::namespaced_with(client, namespace, &resource),
        None => Api::all_with(client, &resource),
    }
}

/// The script and its settings.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "pointsman.dev",
    version = "v1alpha1",
    kind = "Plugin",
    namespaced
)]
#[kube(
    shortname = "pmplugin",
    status = "PluginStatus",
    doc = "Custom logic, as a Rhai script."
)]
#[kube(printcolumn(name = "Type", type_ = "string", json_path = ".spec.type"))]
#[kube(printcolumn(name = "Used by", type_ = "integer", json_path = ".status.usedBy"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct PluginSpec {
    /// auth adds a credential, guard decides who may call, transform changes headers.
    #[serde(rename = "type")]
    pub type_: PluginType,
    /// What the plugin does, for people.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024))]
    pub description: Option<String>,
    /// A JSON Schema that each binding's config must meet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "rules::free_form")]
    pub config_schema: Option<Map<String, Value>>,
    /// A Rhai script that defines fn on_request(request, config).
    #[schemars(length(min = 1, max = 65536))]
    pub source: String,
    /// Let the operator delete this Plugin once nothing has used it for the TTL.
    #[serde(default)]
    pub garbage_collect: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum PluginType {
    Auth,
    Guard,
    Transform,
}

/// What the operator has found.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PluginStatus {
    #[serde(flatten)]
    pub common: Status,
    /// How many objects bind this Plugin.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub used_by: Option<i64>,
    /// When this unused Plugin may be collected, if spec.garbageCollect is true.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("format" = "date-time"))]
    pub gc_eligible_at: Option<String>,
}
