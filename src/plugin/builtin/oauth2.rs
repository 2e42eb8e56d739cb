//! The client credentials grant (RFC 6749, section 4.4).

use std::{sync::Arc, time::Duration};

use http::{Method, header};
use reqwest::RequestBuilder;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;
use url::form_urlencoded::byte_serialize;

use super::config_check::secret_ref;
use super::{Builtin, Call, ConfigCheck, PluginContext, Stop, credentials};
use crate::model::{Refusal, SecretRef, to_json};
use crate::plugin::{cache::Expiring, hashed, outbound};

const MAX_ANSWER_BYTES: usize = 64 * 1024;
/// For a token that does not say how long it lasts.
const ASSUMED_SECONDS: f64 = 300.0;
const LONGEST_SECONDS: f64 = 86_400.0;

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ClientCredentials {
    #[schemars(length(max = 2048))]
    token_url: String,
    #[schemars(length(min = 1, max = 512))]
    client_id: String,
    /// The client secret.
    #[schemars(schema_with = "secret_ref")]
    secret_ref: SecretRef,
    #[serde(default)]
    #[schemars(length(max = 64))]
    scopes: Vec<String>,
    audience: Option<String>,
    #[serde(default)]
    client_auth: ClientAuth,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum ClientAuth {
    #[default]
    Basic,
    Post,
}

impl Builtin for ClientCredentials {
    fn validate(&self, check: &mut ConfigCheck) {
        check.url("tokenUrl", &self.token_url);
        check.secret(&self.secret_ref);
    }

    async fn run(self, context: &PluginContext<'_>, call: &mut Call) -> Result<(), Stop> {
        let secret = context.secret(&self.secret_ref)?;
        // With the secret in the key, a rotated one gets a new token at once.
        let key = hashed(&[
            context.namespace().as_bytes(),
            &to_json(&context.plugin.binding.config),
            secret,
        ]);
        let access_tokens = context
            .caches
            .get::<crate::plugin::cache::Fetched<Arc<str>>>();
        let token = access_tokens
            .get(key, |_| true, || fetch(self.request(context, secret)))
            .await;
        let token = token.map_err(|cause| Stop::Failed(Refusal::CredentialUnavailable, cause))?;
        credentials::send(call, "Authorization", "Bearer ", token.as_bytes())
    }
}

impl ClientCredentials {
    fn request(
        &self,
        context: &PluginContext<'_>,
        secret: &[u8],
    ) -> Result<RequestBuilder, String> {
        let secret = str::from_utf8(secret).map_err(|_| "its Secret is not text")?;
        let scope = self.scopes.join(" ");
        let mut form = vec![("grant_type", "client_credentials")];
        if !scope.is_empty() {
            form.push(("scope", scope.as_str()));
        }
        form.extend(
            self.audience
                .as_deref()
                .map(|audience| ("audience", audience)),
        );
        let mut request = context
            .request(Method::POST, &self.token_url)?
            .header(header::ACCEPT, "application/json");
        match self.client_auth {
            ClientAuth::Basic => {
                let encoded = |text: &str| byte_serialize(text.as_bytes()).collect::<String>();
                request = request.basic_auth(encoded(&self.client_id), Some(encoded(secret)));
            }
            ClientAuth::Post => {
                form.extend([("client_id", &*self.client_id), ("client_secret", secret)])
            }
        }
        Ok(request.form(&form))
    }
}

/// Errors leave the response's body out: it may repeat the secret.
async fn fetch(request: Result<RequestBuilder, String>) -> Result<Expiring<Arc<str>>, String> {
    let response = outbound::send(request?, MAX_ANSWER_BYTES).await?;
    if !response.status().is_success() {
        return Err(format!("the token endpoint answered {}", response.status()));
    }
    let body: Value = serde_json::from_slice(response.body()).unwrap_or_default();
    let token = body["access_token"]
        .as_str()
        .filter(|token| !token.trim().is_empty());
    let token = token.ok_or("the token endpoint's answer has no access_token")?;
    // Some servers send the number as a string.
    let seconds = body["expires_in"]
        .as_f64()
        .or_else(|| body["expires_in"].as_str()?.parse().ok());
    let seconds = seconds
        .filter(|seconds| *seconds > 0.0)
        .unwrap_or(ASSUMED_SECONDS)
        .min(LONGEST_SECONDS);
    let lifetime = Duration::from_secs_f64(seconds);
    Ok(Expiring {
        value: token.into(),
        fresh_for: lifetime * 3 / 4,
        usable_for: lifetime * 9 / 10,
    })
}
