//! The built-in plugins.

mod api_keys;
mod basic_auth;
mod claims;
mod config_check;
mod credentials;
mod definition;
mod forward_auth;
mod jwt;
mod key_auth;
mod keys;
mod legacy_hash;
mod oauth2;
mod oidc;
mod simple;
mod value_facts;

use std::sync::LazyLock;

use schemars::{JsonSchema, generate::SchemaSettings};

use serde_json::Value;

use self::config_check::{ConfigCheck, Needs};
use self::definition::Builtin;
pub use self::simple::allows_address;
pub use self::value_facts::{SecretFault, ValueFacts};
use super::call::Stop;
use super::context::PluginContext;
use super::{Call, ConfigSchema};
use crate::model::{Fault, Phase, Refusal};

macro_rules! builtins {
    ($($name:literal: $phase:ident, $config:ty;)*) => {
        /// The built-ins, whose names no Plugin may take.
        pub const BUILTINS: [(&str, Phase); [$($name),*].len()] = [$(($name, Phase::$phase)),*];

        /// Checks a built-in's config. Faults name fields within the config.
        pub fn check_builtin(name: &str, config: &Value) -> Result<Needs, Vec<Fault>> {
            match name {
                $($name => {
                    static SCHEMA: LazyLock<Result<ConfigSchema, String>> = LazyLock::new(schema::<$config>);
                    check::<$config>(&SCHEMA, config)
                })*
                _ => Err(vec![Fault::new("", format!("{name:?} is no built-in plugin"))]),
            }
        }

        pub(super) async fn run(context: &PluginContext<'_>, call: &mut Call) -> Result<(), Stop> {
            match &*context.plugin.binding.reference {
                $($name => match <$config>::run_at_once(context, call) {
                    Some(result) => result,
                    // Boxed, so that no plugin pays for the largest one's state.
                    None => Box::pin(read::<$config>(context)?.run(context, call)).await,
                },)*
                _ => Err(Stop::Failed(Refusal::PluginNotFound, "this agent does not have it; upgrade it".into())),
            }
        }
    };
}

builtins! {
    "noop": Auth, credentials::Noop;
    "apikey": Auth, credentials::ApiKey;
    "basic": Auth, credentials::Basic;
    "bearer": Auth, credentials::Bearer;
    "oauth2-client-credentials": Auth, oauth2::ClientCredentials;
    "required-headers": Guard, simple::RequiredHeaders;
    "ip-allowlist": Guard, simple::IpAllowlist;
    "basic-auth": Guard, basic_auth::BasicAuth;
    "key-auth": Guard, key_auth::KeyAuth;
    "jwt": Guard, jwt::Jwt;
    "oidc": Guard, oidc::Oidc;
    "forward-auth": Guard, forward_auth::ForwardAuth;
    "request-id": Transform, simple::RequestId;
}

pub fn builtin_phase(name: &str) -> Option<Phase> {
    BUILTINS
        .iter()
        .find(|(builtin, _)| *builtin == name)
        .map(|(_, phase)| *phase)
}

fn schema<T: JsonSchema>() -> Result<ConfigSchema, String> {
    let settings =
        SchemaSettings::draft2020_12().with(|settings| settings.inline_subschemas = true);
    let mut schema = settings.into_generator().into_root_schema_for::<T>();
    // With no such list, the validator would not say which option is unknown.
    schema
        .ensure_object()
        .entry("properties")
        .or_insert_with(|| serde_json::json!({}));
    ConfigSchema::compile(schema.as_value())
}

fn check<T: Builtin>(
    schema: &Result<ConfigSchema, String>,
    config: &Value,
) -> Result<Needs, Vec<Fault>> {
    let faults = schema
        .as_ref()
        .map_err(|message| vec![Fault::new("", message)])?
        .check(config);
    if !faults.is_empty() {
        return Err(faults
            .into_iter()
            .map(|fault| config_check::with_secret_advice(fault, T::SECRET_REF))
            .collect());
    }
    let config: T = serde_path_to_error::deserialize(config).map_err(|error| {
        vec![Fault::new(
            error.path().to_string(),
            "does not have the form of this option",
        )]
    })?;
    let mut check = ConfigCheck::default();
    config.validate(&mut check);
    check.finish()
}

/// An option that a newer operator knows and this agent does not must not be ignored: it may be a restriction.
fn read<T: Builtin>(context: &PluginContext<'_>) -> Result<T, Stop> {
    T::deserialize(&*context.plugin.binding.config)
        .map_err(|_| Stop::broken("this agent cannot read its config; upgrade it"))
}

#[cfg(test)]
mod tests;
