//! The settings of CORS, rate limits and plugins.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Name, ObjectKey, Refusal, SignIn, is_default};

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LimitScope {
    Global,
    Tenant,
    Route,
    Ip,
    Consumer,
    Header,
}

impl LimitScope {
    /// Whether plugins have a say in whose request it is.
    pub fn follows_plugins(self) -> bool {
        matches!(self, Self::Consumer | Self::Header)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RateLimit {
    pub sharing: Sharing,
    /// At least 1, as are the next two.
    pub rate: u32,
    pub window_seconds: u32,
    pub burst: u32,
    pub scope: LimitScope,
    /// With the scope `Header`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub header: Option<Name>,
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

/// In place of a key, it stands for all that the Secret has. No Secret can have this key.
pub const EVERY_KEY: &str = "*";

/// One use of a plugin.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Binding {
    pub reference: Name,
    pub source: PluginSource,
    pub phase: Phase,
    /// Always an object.
    pub config: std::sync::Arc<Value>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub secrets: Vec<SecretRef>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sign_in: Option<std::sync::Arc<SignIn>>,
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

/// The plugins of one object, in the order in which it lists them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plugins {
    pub items: Vec<Binding>,
    pub sharing: Sharing,
}

impl Plugins {
    /// A guard that cannot run, so that whatever it applies to is refused.
    pub fn failing(sharing: Sharing, fault: Refusal) -> Self {
        let guard = Binding {
            reference: "(closed)".into(),
            source: PluginSource::Unknown,
            phase: Phase::Guard,
            config: serde_json::json!({}).into(),
            secrets: Vec::new(),
            sign_in: None,
            fault: Some(fault),
        };
        Self {
            items: vec![guard],
            sharing,
        }
    }
}
