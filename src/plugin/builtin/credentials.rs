//! Credentials that are sent as a Secret holds them.

use base64::prelude::{BASE64_STANDARD, Engine};
use schemars::JsonSchema;
use serde::Deserialize;

use super::config_check::secret_ref;
use super::{Builtin, Call, ConfigCheck, PluginContext, Stop};
use crate::model::{Refusal, SecretRef};

pub fn send(call: &mut Call, header: &str, prefix: &str, credential: &[u8]) -> Result<(), Stop> {
    call.change(
        header,
        &[prefix.as_bytes(), credential.trim_ascii()].concat(),
    )
    .map_err(|cause| Stop::Failed(Refusal::CredentialUnavailable, cause.into()))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Noop {}

impl Builtin for Noop {
    fn validate(&self, _: &mut ConfigCheck) {}

    async fn run(self, _: &PluginContext<'_>, _: &mut Call) -> Result<(), Stop> {
        Ok(())
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ApiKey {
    #[schemars(schema_with = "secret_ref")]
    secret_ref: SecretRef,
    header: Option<String>,
    #[serde(default)]
    #[schemars(length(max = 64))]
    prefix: String,
}

impl ApiKey {
    fn header(&self) -> &str {
        self.header.as_deref().unwrap_or("X-Api-Key")
    }
}

impl Builtin for ApiKey {
    fn validate(&self, check: &mut ConfigCheck) {
        check.secret(&self.secret_ref);
        check.changed_header("header", self.header());
        check.text("prefix", &self.prefix);
    }

    async fn run(self, context: &PluginContext<'_>, call: &mut Call) -> Result<(), Stop> {
        send(
            call,
            self.header(),
            &self.prefix,
            context.secret(&self.secret_ref)?,
        )
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Basic {
    /// The password or, with no `username`, `USER:PASSWORD`.
    #[schemars(schema_with = "secret_ref")]
    secret_ref: SecretRef,
    #[schemars(length(max = 256))]
    username: Option<String>,
}

impl Builtin for Basic {
    fn validate(&self, check: &mut ConfigCheck) {
        check.secret(&self.secret_ref);
        let username = self.username.as_deref().unwrap_or_default();
        check.text("username", username);
        if username.contains(':') {
            check.fault(
                "username",
                "has a colon; give the name alone, and put the password in the Secret",
            );
        }
    }

    async fn run(self, context: &PluginContext<'_>, call: &mut Call) -> Result<(), Stop> {
        let secret = context.secret(&self.secret_ref)?;
        let pair = match self.username {
            Some(username) => [username.as_bytes(), b":", secret].concat(),
            None if secret.contains(&b':') => secret.to_vec(),
            None => {
                let cause = "its Secret is not USER:PASSWORD; write it so, or set username";
                return Err(Stop::Failed(Refusal::CredentialUnavailable, cause.into()));
            }
        };
        send(
            call,
            "Authorization",
            "Basic ",
            BASE64_STANDARD.encode(pair).as_bytes(),
        )
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Bearer {
    #[schemars(schema_with = "secret_ref")]
    secret_ref: SecretRef,
}

impl Builtin for Bearer {
    fn validate(&self, check: &mut ConfigCheck) {
        check.secret(&self.secret_ref);
    }

    async fn run(self, context: &PluginContext<'_>, call: &mut Call) -> Result<(), Stop> {
        send(
            call,
            "Authorization",
            "Bearer ",
            context.secret(&self.secret_ref)?,
        )
    }
}
