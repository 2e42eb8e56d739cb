//! What is done to a request on its way.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Connection, Handling, Name, ObjectKey, Refusal, is_default};

/// What passes down to descendants.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Sharing {
    #[default]
    Private,
    Inherit,
    Enforce,
}

/// Header names, in their usual capitals, each with its new value or `None` to remove it.
pub type HeaderChanges = BTreeMap<String, Option<String>>;

/// The most headers that plugins may change on one request.
pub const MAX_HEADER_CHANGES: usize = 128;

/// Headers that the proxies manage. Neither users nor plugins may change them on a request.
pub const MANAGED_HEADERS: [&str; 17] = [
    "Accept-Encoding",
    "Connection",
    "Content-Length",
    "Date",
    "Expect",
    "Host",
    "Keep-Alive",
    "Proxy-Authenticate",
    "Proxy-Authorization",
    "Proxy-Connection",
    "Te",
    "Trailer",
    "Transfer-Encoding",
    "Upgrade",
    "X-Forwarded-For",
    "X-Forwarded-Host",
    "X-Forwarded-Proto",
];

/// Tells a backend the subject of the client's certificate.
pub const CLIENT_SUBJECT_HEADER: &str = "X-Forwarded-Tls-Client-Subject";

/// Headers that one engine would add or pass on and the other would not, or that only the gateway may send.
pub const DROPPED_HEADERS: [&str; 13] = [
    "Forwarded",
    "Via",
    "X-Forwarded-Method",
    "X-Forwarded-Port",
    "X-Forwarded-Prefix",
    "X-Forwarded-Server",
    "X-Forwarded-Tls-Client-Cert",
    "X-Forwarded-Tls-Client-Cert-Info",
    CLIENT_SUBJECT_HEADER,
    "X-Forwarded-Uri",
    "X-Real-Ip",
    "X-Pointsman-Secret",
    "X-Pointsman-Target",
];

/// Starts the names of the headers that a proxy and its agent exchange.
pub const PRIVATE_HEADER_PREFIX: &str = "X-Pointsman-";

/// `name` in its usual capitals, if it is a header that users and plugins may change.
pub fn changeable_header(name: &str) -> Result<String, String> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    if !(1..=128).contains(&name.len()) || !name.bytes().all(allowed) {
        return Err(format!(
            "{name:?} is not a header name; use 1 to 128 letters, digits, - and _"
        ));
    }
    let mut usual = name.to_ascii_lowercase();
    for start in std::iter::once(0).chain(name.match_indices('-').map(|(at, _)| at + 1)) {
        if let Some(first) = usual.get_mut(start..=start) {
            first.make_ascii_uppercase();
        }
    }
    if MANAGED_HEADERS.contains(&usual.as_str()) || usual.starts_with(PRIVATE_HEADER_PREFIX) {
        return Err(format!(
            "{name:?} is managed by the gateway and cannot be changed; remove it"
        ));
    }
    Ok(usual)
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Cors {
    /// Lower case. `*` alone is any origin; in a host it is one label.
    pub origins: Vec<String>,
    pub methods: Vec<String>,
    pub headers: Vec<String>,
    pub expose: Vec<String>,
    pub credentials: bool,
    pub max_age: u32,
    /// As Gateway API has it: `*` is answered with what the browser asks for, and in a host is any number of labels.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reflects: bool,
}

/// What a route does to each of its responses, the gateway's own included.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
pub struct ResponsePolicy {
    pub headers: HeaderChanges,
    pub cors: Option<Box<Cors>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LimitScope {
    Global,
    Tenant,
    Route,
    Ip,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RateLimit {
    pub sharing: Sharing,
    /// At least 1, as are the next two.
    pub rate: u32,
    pub window_seconds: u32,
    pub burst: u32,
    pub scope: LimitScope,
}

/// A plugin's type, in the order in which they run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    Guard,
    Transform,
    Auth,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum PluginSource {
    /// The built-in that the binding's `reference` names.
    Builtin,
    Script(ObjectKey),
    /// No plugin has that name.
    Unknown,
}

/// A key of a Secret in the namespace of the object that names it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SecretRef {
    pub name: Name,
    pub key: Name,
}

/// One use of a plugin.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Binding {
    pub reference: Name,
    pub source: PluginSource,
    pub phase: Phase,
    /// Always an object.
    pub config: Value,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub secrets: Vec<SecretRef>,
    /// Why it cannot run. Whatever it applies to is then refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fault: Option<Refusal>,
}

impl Binding {
    /// The custom Plugin that it names.
    pub fn plugin(&self) -> Option<&ObjectKey> {
        match &self.source {
            PluginSource::Script(key) => Some(key),
            _ => None,
        }
    }

    /// Whether it is a guard, or cannot be found and so may be one.
    pub fn may_guard(&self) -> bool {
        self.phase == Phase::Guard || self.source == PluginSource::Unknown
    }

    /// Whether it is a guard whose verdict can depend on the path, or on any header.
    pub fn judges_whole_request(&self) -> bool {
        self.may_guard()
            && (self.source != PluginSource::Builtin || &*self.reference == "forward-auth")
    }

    /// Of an auth binding: whether it sends anything.
    pub fn is_credential(&self) -> bool {
        &*self.reference != "noop" || self.fault.is_some()
    }
}

/// The policy that one object declares.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Policy {
    #[serde(skip_serializing_if = "is_default")]
    pub request_headers: HeaderChanges,
    #[serde(skip_serializing_if = "is_default")]
    pub response_headers: HeaderChanges,
    #[serde(skip_serializing_if = "is_default")]
    pub cors: Option<Cors>,
    #[serde(flatten)]
    pub connection: Connection,
    #[serde(skip_serializing_if = "is_default")]
    pub handling: Handling,
    #[serde(skip_serializing_if = "is_default")]
    pub rate_limit: Option<RateLimit>,
    #[serde(skip_serializing_if = "is_default")]
    pub plugins: Vec<Binding>,
    #[serde(skip_serializing_if = "is_default")]
    pub plugin_sharing: Sharing,
}

impl Policy {
    /// How far its guards reach down the tenant tree. `None` if it has none.
    pub fn guard_sharing(&self) -> Option<Sharing> {
        self.plugins
            .iter()
            .any(Binding::may_guard)
            .then_some(self.plugin_sharing)
    }

    /// Whether any of it reaches descendants.
    pub fn is_shared(&self) -> bool {
        self.plugin_sharing != Sharing::Private
            || self
                .rate_limit
                .is_some_and(|limit| limit.sharing != Sharing::Private)
    }
}
