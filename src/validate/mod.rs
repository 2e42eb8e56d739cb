//! One spec in; checked values, or all its faults, out.
//!
//! This is the one door to the compiler. A source of routes is a module beside [`kinds`] that turns its objects into
//! [`Checked`] values, and an arm of [`validate`]. The compiler never reads a spec.

mod checked;
mod faults;
mod kinds;
mod schema;
mod spelling;

pub use checked::*;
pub use faults::label;
pub use schema::{conform, describe};
pub use spelling::{curly_quotes, nearest};

use serde_json::Value;

use crate::model::{Fault, Kind, ObjectKey};

/// Keeps each object's entry well inside one ConfigMap.
pub const MAX_SPEC_BYTES: usize = 256 * 1024;

pub const MAX_REGEX_CHARACTERS: usize = 512;

pub fn validate(key: &ObjectKey, spec: &Value) -> Result<Checked, Vec<Fault>> {
    match key.kind {
        Kind::Tenant
        | Kind::Domain
        | Kind::Plugin
        | Kind::Upstream
        | Kind::Route
        | Kind::ServiceDomainMapping
        | Kind::EnvironmentBackend => kinds::check(key, spec),
    }
}

#[cfg(test)]
mod tests;
