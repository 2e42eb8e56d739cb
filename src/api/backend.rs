use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Status, default_environment, rules};

/// The path to send elsewhere, and where to.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "pointsman.dev",
    version = "v1alpha1",
    kind = "EnvironmentBackend",
    namespaced
)]
#[kube(
    shortname = "pmeb",
    status = "Status",
    doc = "Sends a path of one environment elsewhere."
)]
#[kube(printcolumn(
    name = "Environment",
    type_ = "string",
    json_path = ".spec.environment"
))]
#[kube(printcolumn(name = "Prefix", type_ = "string", json_path = ".spec.pathPrefix"))]
#[kube(printcolumn(name = "Upstream", type_ = "string", json_path = ".spec.upstream"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct EnvironmentBackendSpec {
    /// Applies on every host that a mapping of this namespace and environment serves.
    #[serde(default = "default_environment")]
    #[schemars(with = "rules::Name")]
    pub environment: String,
    /// The prefix to send, in the form /api/*. Nothing is stripped.
    #[schemars(with = "rules::StarPrefix")]
    pub path_prefix: String,
    /// An http or https URL. Its path goes in front of the request's.
    #[schemars(with = "rules::Url")]
    pub upstream: String,
}
