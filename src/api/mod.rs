//! The custom resources. `crds/` is generated from these types.

#![allow(
    clippy::duplicated_attributes,
    reason = "it takes two printer columns of one type for a repeat"
)]

mod access_token;
mod backend;
mod balancing;
mod destination;
mod domain;
mod error_page;
mod filters;
pub mod foreign;
mod int_or_string;
mod mapping;
mod plugin;
mod policy;
mod route;
mod rules;
mod status;
mod tenant;
mod traffic_policy;
mod upstream;

pub use access_token::{AccessToken, AccessTokenSpec, MAX_TOKEN_SECONDS, Token};
pub use backend::EnvironmentBackendSpec;
pub use balancing::{
    BalancingMethod, CircuitBreaker, Concurrency, HashOn, HealthCheck, LoadBalancer,
};
pub use destination::{Mirror, Redirect, Respond, Scheme, Share};
pub use domain::{DnsRecord, DomainSpec, DomainStatus, VERIFY_ANNOTATION, domains};
pub use domain::{Verification, VerificationMethod, VerificationStatus};
pub use error_page::ErrorPage;
pub use filters::{Affinity, CommonFilters, Retry, SameSite};
pub use int_or_string::{Port, Size};
pub use mapping::ServiceDomainMappingSpec;
pub use plugin::{IN_USE_FINALIZER, PluginSpec, PluginType, plugins};
pub use policy::*;
pub use route::{GrpcMatch, HeaderMatch, HttpMatch, Match, QueryMatch, RouteSpec, SuffixMode};
pub use status::{AncestorRef, PolicyAncestor};
pub use status::{Condition, ConditionStatus, ConditionType, LastAccepted, Status};
pub use tenant::{TenantLimits, TenantSpec};
pub use traffic_policy::{
    AutoRollback, POLICY_ANNOTATION, ProxyProtocol, TargetKind, TargetRef, TrafficPolicySpec,
};
pub use upstream::{BackendTls, Endpoint, Protocol, UpstreamSpec};

use crate::model::yaml;
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceColumnDefinition, CustomResourceDefinition, JSON,
};
use kube::CustomResourceExt;

pub const GROUP: &str = "pointsman.dev";
pub const VERSION: &str = "v1alpha1";
/// Names the namespace that gets an object's hosts when it lets go of them.
pub const HAND_OVER_ANNOTATION: &str = "pointsman.dev/hand-over-to";

/// Every CRD, in the order of their names.
pub fn crds() -> Vec<CustomResourceDefinition> {
    let compiled = [
        domain::Domain::crd(),
        backend::EnvironmentBackend::crd(),
        plugin::Plugin::crd(),
        route::Route::crd(),
        mapping::ServiceDomainMapping::crd(),
        tenant::Tenant::crd(),
        traffic_policy::TrafficPolicy::crd(),
        upstream::Upstream::crd(),
    ];
    std::iter::once(AccessToken::crd())
        .chain(compiled.map(with_shared_parts))
        .collect()
}

/// Adds what all kinds that are compiled have in common.
fn with_shared_parts(mut crd: CustomResourceDefinition) -> CustomResourceDefinition {
    // A team may list nothing outside its namespace, and `kubectl get pointsman` would fail for it.
    if crd.spec.scope == "Namespaced" {
        crd.spec.names.categories = Some(vec!["pointsman".into()]);
    }
    let ready = |field: &str| format!(".status.conditions[?(@.type==\"Ready\")].{field}");
    let columns = [
        ("Ready", "string", ready("status"), None),
        ("Reason", "string", ready("reason"), None),
        ("Message", "string", ready("message"), Some(1)),
        ("Age", "date", ".metadata.creationTimestamp".into(), None),
    ]
    .map(
        |(name, type_, json_path, priority)| CustomResourceColumnDefinition {
            name: name.into(),
            type_: type_.into(),
            json_path,
            priority,
            ..Default::default()
        },
    );
    let has_hosts =
        ["Route", "ServiceDomainMapping", "EnvironmentBackend"].contains(&&*crd.spec.names.kind);
    let has_targets = crd.spec.names.kind == "TrafficPolicy";
    for version in &mut crd.spec.versions {
        version
            .additional_printer_columns
            .get_or_insert_default()
            .extend(columns.clone());
        // Last, so that the columns which scripts count on stay in their places.
        version
            .additional_printer_columns
            .get_or_insert_default()
            .extend(has_hosts.then(|| {
                let name = "Address".into();
                let type_ = "string".into();
                let json_path = ".status.address".into();
                CustomResourceColumnDefinition {
                    name,
                    type_,
                    json_path,
                    ..Default::default()
                }
            }));
        let status = (version.schema.as_mut()).and_then(|schema| {
            schema
                .open_api_v3_schema
                .as_mut()?
                .properties
                .as_mut()?
                .get_mut("status")
        });
        if let Some(status) = status {
            // Without this, Flux calls an object healthy before the operator has seen it.
            status.default = Some(JSON(serde_json::json!({"observedGeneration": -1})));
            status.nullable = None;
            let fields = status.properties.get_or_insert_default();
            if !has_hosts {
                fields.remove("address");
            }
            if !has_targets {
                fields.remove("ancestors");
            }
        }
    }
    crd
}

/// The CRDs as one YAML stream.
pub fn crds_yaml() -> Result<String, yaml::WriteError> {
    crds().iter().map(crd_yaml).collect()
}

fn crd_yaml(crd: &CustomResourceDefinition) -> Result<String, yaml::WriteError> {
    Ok(format!("---\n{}", yaml::to_string(crd)?))
}

fn yes() -> bool {
    true
}

fn root_path() -> String {
    "/".into()
}

fn default_environment() -> String {
    "default".into()
}

#[cfg(test)]
mod tests;
