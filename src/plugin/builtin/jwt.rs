//! Lets in callers with a signed, unexpired JSON Web Token.

use std::sync::Arc;

use http::Method;
use jsonwebtoken::{Algorithm, Header, Validation};
use schemars::JsonSchema;
use serde::Deserialize;

use super::claims::{self, ClaimHeaders, Claims, RequiredClaims};
use super::config_check::secret_ref;
use super::keys::Keys;
use super::{Builtin, Call, ConfigCheck, PluginContext, Stop};
use crate::model::{Refusal, SecretRef};
use crate::plugin::{Denial, credentials, hashed};

const MAX_TOKEN_BYTES: usize = 16 * 1024;
/// For clocks that differ.
const DEFAULT_LEEWAY_SECONDS: u64 = 30;

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Jwt {
    #[schemars(length(max = 2048))]
    jwks_url: Option<String>,
    #[serde(default)]
    #[schemars(schema_with = "secret_ref")]
    secret_ref: Option<SecretRef>,
    #[schemars(length(min = 1))]
    issuer: Option<String>,
    #[serde(default)]
    #[schemars(length(max = 32))]
    audiences: Vec<String>,
    /// Take tokens whichever service the issuer made them for.
    #[serde(default)]
    any_audience: bool,
    #[serde(default)]
    algorithms: Vec<String>,
    #[schemars(range(max = 300))]
    leeway_seconds: Option<u64>,
    #[serde(default)]
    #[schemars(extend("maxProperties" = 32))]
    required_claims: RequiredClaims,
    #[serde(default)]
    #[schemars(extend("maxProperties" = 32))]
    claim_headers: ClaimHeaders,
    keep_authorization: Option<bool>,
}

impl Builtin for Jwt {
    fn validate(&self, check: &mut ConfigCheck) {
        match (&self.jwks_url, &self.secret_ref) {
            (Some(url), None) => check.url("jwksUrl", url),
            (None, Some(secret)) => check.secret(secret),
            _ => check.fault(
                "",
                "must say where the keys are; set one of jwksUrl and secretRef",
            ),
        }
        let says_whose_tokens =
            !self.audiences.is_empty() || !self.required_claims.is_empty() || self.any_audience;
        if self.jwks_url.is_some() && !says_whose_tokens {
            let message = "is missing, so tokens that the issuer made for any other service would pass; \
                           set audiences or requiredClaims, or else anyAudience: true";
            check.fault("audiences", message);
        }
        if self.any_audience && !self.audiences.is_empty() {
            check.fault(
                "anyAudience",
                "contradicts audiences; remove one of the two",
            );
        }
        for (at, name) in self
            .algorithms
            .iter()
            .enumerate()
            .filter(|(_, name)| name.parse::<Algorithm>().is_err())
        {
            let message = format!(
                "{name:?} is not an algorithm; write one such as RS256, ES256, EdDSA or HS256"
            );
            check.fault(format_args!("algorithms[{at}]"), message);
        }
        claims::validate(&self.required_claims, &self.claim_headers, check);
    }

    async fn run(self, context: &PluginContext<'_>, call: &mut Call) -> Result<(), Stop> {
        let invalid = || Denial::challenge("Bearer error=\"invalid_token\"");
        let token =
            credentials(&call.headers, "Bearer").ok_or_else(|| Denial::challenge("Bearer"))?;
        let header = self.header_of(token).ok_or_else(invalid)?;
        let keys = self.keys(context, &header).await?;
        let validation = self.validation(header.alg);
        let verified = keys
            .candidates(&header)
            .find_map(|key| jsonwebtoken::decode(token, key, &validation).ok());
        let claims = Claims(verified.ok_or_else(invalid)?.claims);
        if !claims.satisfy(&self.required_claims) {
            return Err(invalid().into());
        }

        call.name_consumer(&context.plugin.declared_by, &claims.text("sub"));
        if self.keep_authorization == Some(false) {
            call.change("Authorization", b"").map_err(Stop::broken)?;
        }
        claims
            .fill(&self.claim_headers, call)
            .map_err(|_| invalid().into())
    }
}

impl Jwt {
    fn header_of(&self, token: &str) -> Option<Header> {
        let header =
            (token.len() <= MAX_TOKEN_BYTES).then(|| jsonwebtoken::decode_header(token).ok())??;
        let is_listed = self
            .algorithms
            .iter()
            .any(|name| name.parse().ok() == Some(header.alg));
        // `crit` names extensions that must be understood, and we know none.
        ((is_listed || self.algorithms.is_empty()) && header.crit.is_none()).then_some(header)
    }

    async fn keys(&self, context: &PluginContext<'_>, header: &Header) -> Result<Arc<Keys>, Stop> {
        if let Some(secret) = &self.secret_ref {
            let cause = || {
                "its Secret looks like a PEM key or a key set, but has no public signing key".into()
            };
            let keys = Keys::from_secret(context.secret(secret)?);
            return keys
                .map(Arc::new)
                .ok_or_else(|| Stop::Failed(Refusal::CredentialUnavailable, cause()));
        }
        let url = self.jwks_url.as_deref().unwrap_or_default();
        let key = hashed(&[context.namespace().as_bytes(), url.as_bytes()]);
        let has_the_key = |keys: &Arc<Keys>| keys.candidates(header).next().is_some();
        let key_sets = context
            .caches
            .get::<crate::plugin::cache::Fetched<std::sync::Arc<Keys>>>();
        let keys = key_sets.get(key, has_the_key, || {
            Keys::fetch(context.request(Method::GET, url))
        });
        keys.await
            .map_err(|cause| Stop::Failed(Refusal::Unavailable, cause))
    }

    fn validation(&self, algorithm: Algorithm) -> Validation {
        let mut validation = Validation::new(algorithm);
        validation.leeway = self.leeway_seconds.unwrap_or(DEFAULT_LEEWAY_SECONDS);
        validation.validate_nbf = true;
        validation.validate_aud = !self.audiences.is_empty();
        // Claims are compared only if they are there, so each that is compared must also be required.
        if validation.validate_aud {
            validation.set_audience(&self.audiences);
            validation.required_spec_claims.insert("aud".into());
        }
        if let Some(issuer) = &self.issuer {
            validation.set_issuer(&[issuer]);
            validation.required_spec_claims.insert("iss".into());
        }
        validation
    }
}
