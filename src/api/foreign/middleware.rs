//! Traefik's Middleware, of which each kind is read by itself.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value, json};

use super::ingress::NumberOrName;
use super::lenient::{Ignored, UnknownFields, or_default};
use super::traefik::{Reference, Service};

/// The kinds that its spec has, in the order of their names. Traefik expects only one.
#[derive(Default)]
pub struct Middleware(pub Vec<Step>);

pub struct Step {
    pub kind: String,
    /// `None` if the kind is not known, or its options have the wrong shape.
    pub options: Option<Options>,
}

impl<'de> Deserialize<'de> for Middleware {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let kinds = Map::<String, Value>::deserialize(from)?;
        let steps = kinds.into_iter().map(|(kind, mut options)| {
            if options.is_null() {
                options = json!({});
            }
            let tagged = Map::from_iter([(kind.clone(), options)]);
            let options = serde_json::from_value(tagged.into()).ok();
            Step { kind, options }
        });
        Ok(Self(steps.collect()))
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Options {
    Chain {
        middlewares: Option<Vec<Reference>>,
    },
    AddPrefix {
        prefix: String,
    },
    StripPrefix {
        prefixes: Option<Vec<String>>,
    },
    ReplacePath {
        path: String,
    },
    ReplacePathRegex {
        regex: String,
        replacement: String,
    },
    RedirectScheme {
        scheme: String,
        port: Option<NumberOrName>,
        #[serde(default, deserialize_with = "or_default")]
        permanent: bool,
    },
    RedirectRegex(RedirectRegex),
    #[serde(alias = "ipWhiteList")]
    IpAllowList(IpAllowList),
    BasicAuth(BasicAuth),
    ForwardAuth(ForwardAuth),
    RateLimit(RateLimit),
    Headers(Box<Headers>),
    InFlightReq(InFlightReq),
    CircuitBreaker(CircuitBreaker),
    Errors(Box<Errors>),
    Compress(Ignored),
    Retry(Retry),
    Buffering(Buffering),
}

#[derive(Deserialize)]
pub struct RedirectRegex {
    pub regex: String,
    pub replacement: String,
    #[serde(default, deserialize_with = "or_default")]
    pub permanent: bool,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct IpAllowList {
    pub source_range: Option<Vec<String>>,
    pub reject_status_code: Option<u16>,
    #[serde(flatten)]
    pub unknown: UnknownFields,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct BasicAuth {
    pub secret: Option<String>,
    pub realm: Option<String>,
    pub header_field: Option<String>,
    #[serde(deserialize_with = "or_default")]
    pub remove_header: bool,
    #[serde(flatten)]
    pub unknown: UnknownFields,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ForwardAuth {
    pub address: Option<String>,
    pub auth_request_headers: Option<Vec<String>>,
    pub auth_response_headers: Option<Vec<String>>,
    pub trust_forward_header: Option<bool>,
    pub max_response_body_size: Ignored,
    pub add_auth_cookies_to_response: Option<Vec<String>>,
    #[serde(deserialize_with = "or_default")]
    pub preserve_location_header: bool,
    pub tls: Option<AuthTls>,
    #[serde(flatten)]
    pub unknown: UnknownFields,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct AuthTls {
    pub insecure_skip_verify: bool,
    #[serde(flatten)]
    pub unknown: UnknownFields,
}

/// What requests are counted apart by.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct SourceCriterion {
    pub ip_strategy: Option<UnknownFields>,
    pub request_header_name: Option<String>,
    pub request_host: bool,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct InFlightReq {
    pub amount: u32,
    pub source_criterion: SourceCriterion,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct CircuitBreaker {
    /// A number of seconds, or a duration.
    pub fallback_duration: Option<NumberOrName>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Errors {
    /// Each is a status, or a range such as `500-599`.
    pub status: Vec<NumberOrName>,
    pub service: Service,
    pub query: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct RateLimit {
    pub source_criterion: SourceCriterion,
    pub average: Option<u64>,
    /// A number of seconds, or a duration.
    pub period: Option<NumberOrName>,
    pub burst: Option<i64>,
    #[serde(flatten)]
    pub unknown: UnknownFields,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Retry {
    pub attempts: Ignored,
    pub initial_interval: Ignored,
    #[serde(flatten)]
    pub unknown: UnknownFields,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Buffering {
    pub max_request_body_bytes: Option<i64>,
    pub max_response_body_bytes: Option<i64>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Headers {
    #[serde(deserialize_with = "or_default")]
    pub access_control_allow_credentials: bool,
    pub access_control_allow_headers: Option<Vec<String>>,
    pub access_control_allow_methods: Option<Vec<String>>,
    pub access_control_allow_origin_list: Option<Vec<String>>,
    pub access_control_allow_origin_list_regex: Option<Vec<String>>,
    pub access_control_expose_headers: Option<Vec<String>>,
    #[serde(deserialize_with = "or_default")]
    pub access_control_max_age: Option<i64>,
    pub allowed_hosts: Option<Vec<String>>,
    pub browser_xss_filter: Option<bool>,
    pub content_security_policy: Option<String>,
    pub content_security_policy_report_only: Option<String>,
    pub content_type_nosniff: Option<bool>,
    #[serde(rename = "customBrowserXSSValue")]
    pub custom_browser_xss_value: Option<String>,
    pub custom_frame_options_value: Option<String>,
    /// A value that was left unquoted is no string.
    pub custom_request_headers: Option<BTreeMap<String, Value>>,
    pub custom_response_headers: Option<BTreeMap<String, Value>>,
    pub feature_policy: Option<String>,
    pub frame_deny: Option<bool>,
    pub permissions_policy: Option<String>,
    pub public_key: Option<String>,
    pub referrer_policy: Option<String>,
    pub ssl_redirect: Option<bool>,
    #[serde(deserialize_with = "or_default")]
    pub sts_include_subdomains: bool,
    #[serde(deserialize_with = "or_default")]
    pub sts_preload: bool,
    pub sts_seconds: Option<i64>,
    #[serde(rename = "forceSTSHeader")]
    pub force_sts_header: Option<bool>,
    pub add_vary_header: Option<bool>,
    pub hosts_proxy_headers: Ignored,
    pub ssl_proxy_headers: Ignored,
    pub is_development: Option<bool>,
    pub ssl_temporary_redirect: Ignored,
    #[serde(flatten)]
    pub unknown: UnknownFields,
}
