//! Credentials that are sent as a Secret holds them.

use base64::prelude::{BASE64_STANDARD, Engine};
use schemars::JsonSchema;
use serde::Deserialize;

use super::review::secret_ref;
use super::{Builtin, Call, Review, Scene, Stop};
use crate::model::{Refusal, SecretRef};

pub fn send(call: &mut Call, header: &str, prefix: &str, credential: &[u8]) -> Result<(), Stop> {
    call.change(header, &[prefix.as_bytes(), credential.trim_ascii()].concat())
        .map_err(|cause| Stop::Failed(Refusal::CredentialUnavailable, cause.into()))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Noop {}

impl Builtin for Noop {
    fn review(&self, _: &mut Review) {}

    async fn run(self, _: &Scene<'_>, _: &mut Call) -> Result<(), Stop> {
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
    fn review(&self, review: &mut Review) {
        review.secret(&self.secret_ref);
        review.changed_header("header", self.header());
        review.text("prefix", &self.prefix);
    }

    async fn run(self, scene: &Scene<'_>, call: &mut Call) -> Result<(), Stop> {
        send(call, self.header(), &self.prefix, scene.secret(&self.secret_ref)?)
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
    fn review(&self, review: &mut Review) {
        review.secret(&self.secret_ref);
        let username = self.username.as_deref().unwrap_or_default();
        review.text("username", username);
        if username.contains(':') {
            review.fault("username", "has a colon; give the name alone, and put the password in the Secret");
        }
    }

    async fn run(self, scene: &Scene<'_>, call: &mut Call) -> Result<(), Stop> {
        let secret = scene.secret(&self.secret_ref)?;
        let pair = match self.username {
            Some(username) => [username.as_bytes(), b":", secret].concat(),
            None if secret.contains(&b':') => secret.to_vec(),
            None => {
                let cause = "its Secret is not USER:PASSWORD; write it so, or set username";
                return Err(Stop::Failed(Refusal::CredentialUnavailable, cause.into()));
            }
        };
        send(call, "Authorization", "Basic ", BASE64_STANDARD.encode(pair).as_bytes())
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Bearer {
    #[schemars(schema_with = "secret_ref")]
    secret_ref: SecretRef,
}

impl Builtin for Bearer {
    fn review(&self, review: &mut Review) {
        review.secret(&self.secret_ref);
    }

    async fn run(self, scene: &Scene<'_>, call: &mut Call) -> Result<(), Stop> {
        send(call, "Authorization", "Bearer ", scene.secret(&self.secret_ref)?)
    }
}
