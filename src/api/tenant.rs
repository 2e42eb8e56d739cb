use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Status, rules};

/// The namespace's place in the tree, and its limits.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "pointsman.dev", version = "v1alpha1", kind = "Tenant")]
#[kube(
    shortname = "pmtenant",
    status = "Status",
    doc = "Hierarchy and limits for the namespace of the same name."
)]
#[kube(printcolumn(name = "Parent", type_ = "string", json_path = ".spec.parent"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct TenantSpec {
    /// The parent namespace. Leave out for a root.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Label>")]
    pub parent: Option<String>,
    /// Limits. Each that is left out comes from the nearest ancestor that sets it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limits: Option<TenantLimits>,
    /// The IP addresses and ranges, such as 203.0.113.0/28, that the Gateways of this namespace may ask for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 64)))]
    pub gateway_addresses: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct TenantLimits {
    /// Domains in this namespace and the descendants that inherit this limit. The default is 50.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 10000))]
    pub max_domains: Option<i64>,
    /// ServiceDomainMappings in each namespace. The default is 100.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1000))]
    pub max_domain_mappings_per_project: Option<i64>,
    /// Routes and Ingresses in each namespace. There is no limit by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100_000))]
    pub max_routes_per_project: Option<i64>,
    /// Gateways in this namespace and the descendants that inherit this limit. The default is 2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1000))]
    pub max_gateways: Option<i64>,
    /// What the objects of each namespace may cost the operator and the gateways. One plain rule on one host costs 1. The default is 10000.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 10_000_000))]
    pub max_config_cost: Option<i64>,
    /// Requests under way at once in one gateway pod, for this namespace and its descendants together. By default each tenant tree has a fair share, which holds only when memory is short.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1_000_000))]
    pub max_concurrent_requests: Option<i64>,
    /// DNS checks under way at once, in this namespace and the descendants that inherit this limit. The default is 5.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 50))]
    pub max_concurrent_verifications: Option<i64>,
    /// Manual retries of one Domain in an hour. The default is 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100))]
    pub verification_rate_limit: Option<i64>,
    /// Automatic retries, after the first hour, before a Domain needs a manual one. The default is 10.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100))]
    pub max_auto_retry_attempts: Option<i64>,
    /// Hours between automatic retries. The default is 6.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 168))]
    pub auto_retry_interval_hours: Option<i64>,
}
