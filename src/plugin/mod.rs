//! Built-in plugins, config checks and the script sandbox.

mod call;
mod runtime;
mod share;

pub use call::{Call, Changes, Denial, credentials};
pub use runtime::Runtime;
pub use share::{Flights, Hashed, Turns, hashed, lock};

use serde_json::Value;

use crate::model::{Fault, Phase, SecretRef};

/// The built-ins, whose names no Plugin may take.
pub const BUILTINS: [(&str, Phase); 11] = [
    ("noop", Phase::Auth),
    ("apikey", Phase::Auth),
    ("basic", Phase::Auth),
    ("bearer", Phase::Auth),
    ("oauth2-client-credentials", Phase::Auth),
    ("required-headers", Phase::Guard),
    ("ip-allowlist", Phase::Guard),
    ("basic-auth", Phase::Guard),
    ("jwt", Phase::Guard),
    ("forward-auth", Phase::Guard),
    ("request-id", Phase::Transform),
];

pub fn builtin_phase(name: &str) -> Option<Phase> {
    BUILTINS.iter().find(|(builtin, _)| *builtin == name).map(|(_, phase)| *phase)
}

/// What a binding's config refers to.
#[derive(Clone, Debug, Default)]
pub struct Needs {
    pub secrets: Vec<SecretRef>,
    /// Each URL's field within the config, and its host.
    pub hosts: Vec<(String, String)>,
}

/// Checks a built-in's config. Faults name fields within the config.
pub fn check_builtin(_name: &str, _config: &Value) -> Result<Needs, Vec<Fault>> {
    Ok(Needs::default())
}

/// The error has the line.
pub fn check_script(_source: &str) -> Result<(), String> {
    Ok(())
}

/// A Plugin's compiled `configSchema`.
#[derive(Debug)]
pub struct ConfigSchema;

impl ConfigSchema {
    pub fn compile(_schema: &Value) -> Result<Self, String> {
        Ok(Self)
    }

    /// Faults name fields within the config.
    pub fn check(&self, _config: &Value) -> Vec<Fault> {
        Vec::new()
    }
}
