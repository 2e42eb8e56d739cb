use chrono::{DateTime, Utc};
use kube::api::{Api, ApiResource, DynamicObject};
use kube::{Client, CustomResource};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Status, rules};

/// A new value asks for a manual retry.
pub const VERIFY_ANNOTATION: &str = "pointsman.dev/verify";

/// The Domains of a namespace. They are untyped, so that one whose spec does not parse can still be read.
pub fn domains(client: Client, namespace: &str) -> Api<DynamicObject> {
    Api::namespaced_with(client, namespace, &ApiResource::erase::<Domain>(&()))
}

/// The domain to prove, and who may use it.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "pointsman.dev",
    version = "v1alpha1",
    kind = "Domain",
    namespaced
)]
#[kube(
    shortname = "pmdomain",
    status = "DomainStatus",
    doc = "Proves that a namespace owns a domain."
)]
#[kube(printcolumn(name = "Domain", type_ = "string", json_path = ".spec.domain"))]
#[kube(printcolumn(
    name = "Verification",
    type_ = "string",
    json_path = ".status.verificationStatus"
))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.domain == oldSelf.domain",
    "message": "domain cannot change: create a new Domain",
    "fieldPath": ".domain",
}]))]
pub struct DomainSpec {
    /// The domain, such as example.com. It covers every host below it, and cannot change.
    #[schemars(with = "rules::DomainName")]
    pub domain: String,
    /// The type of DNS record that proves ownership.
    #[serde(default)]
    pub verification_method: VerificationMethod,
    /// Namespaces that may use the domain besides this one; * is every descendant.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<rules::Project>", length(max = 1000))]
    pub projects: Vec<String>,
    /// Let those namespaces serve different paths of one host.
    #[serde(default)]
    pub share_hosts: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum VerificationMethod {
    #[default]
    Txt,
    Cname,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum VerificationStatus {
    #[default]
    Pending,
    Verified,
    RequiresManual,
    Failed,
}

/// What the operator has found.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DomainStatus {
    #[serde(flatten)]
    pub common: Status,
    #[serde(flatten)]
    pub verification: Verification,
}

/// How far the proof has come. The status holds all of the schedule, so it survives restarts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Verification {
    /// pending, verified, requires_manual (the automatic retries are used up) or failed (it can never verify).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verification_status: Option<VerificationStatus>,
    /// The DNS record to create.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub record: Option<DnsRecord>,
    /// Automatic retries used. Checks in the first hour do not count.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_attempts: Option<i32>,
    /// When DNS was first checked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub first_verification_attempt: Option<DateTime<Utc>>,
    /// When DNS was last checked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub last_verification_attempt: Option<DateTime<Utc>>,
    /// What the last check found, or why none can succeed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_result: Option<String>,
    /// When DNS is next checked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub next_retry_at: Option<DateTime<Utc>>,
    /// When ownership was proved.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub verified_at: Option<DateTime<Utc>>,
    /// The last value of the annotation pointsman.dev/verify that was acted on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_verify_request: Option<String>,
    /// The manual retries of the last hour.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<String>")]
    pub manual_retries: Vec<DateTime<Utc>>,
    /// When a manual retry that is over the rate limit is next allowed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub next_manual_retry_at: Option<DateTime<Utc>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct DnsRecord {
    /// The record's full name.
    pub name: String,
    /// TXT or CNAME.
    #[serde(rename = "type")]
    pub type_: String,
    /// The record's value.
    pub value: String,
}
