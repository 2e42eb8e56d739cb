//! The options of `oidc`.

use std::{collections::BTreeMap, ops::RangeInclusive, time::Duration};

use schemars::JsonSchema;
use serde::Deserialize;

use crate::model::{PathPrefix, SecretRef, SignIn, fingerprint};
use crate::plugin::builtin::claims::{self, ClaimHeaders, RequiredClaims};
use crate::plugin::builtin::config_check::{ConfigCheck, secret_ref};
use crate::plugin::parse_duration;

/// How long tokens may count as valid before they are refreshed.
pub const LIFETIMES: RangeInclusive<Duration> =
    Duration::from_secs(5)..=Duration::from_secs(24 * 3600);
const DEFAULT_SCOPES: [&str; 2] = ["email", "profile"];
/// The flow rests on these.
const OWN_PARAMETERS: [&str; 11] = [
    "client_id",
    "code_challenge",
    "code_challenge_method",
    "nonce",
    "redirect_uri",
    "request",
    "request_uri",
    "response_mode",
    "response_type",
    "scope",
    "state",
];

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Oidc {
    #[schemars(length(max = 2048))]
    pub issuer: String,
    #[schemars(length(min = 1, max = 512))]
    pub client_id: String,
    /// The client secret.
    #[schemars(schema_with = "secret_ref")]
    pub secret_ref: SecretRef,
    /// By default, what the provider says that it takes.
    pub client_auth: Option<ClientAuth>,
    /// What sessions are sealed with, in place of the client secret.
    #[serde(default)]
    #[schemars(schema_with = "secret_ref")]
    pub cookie_secret_ref: Option<SecretRef>,
    #[schemars(length(max = 64))]
    scopes: Option<Vec<String>>,
    #[serde(default)]
    #[schemars(extend("maxProperties" = 16))]
    pub authorization_parameters: BTreeMap<String, String>,
    #[serde(default)]
    #[schemars(extend("maxProperties" = 32))]
    pub required_claims: RequiredClaims,
    #[serde(default)]
    #[schemars(extend("maxProperties" = 32))]
    pub claim_headers: ClaimHeaders,
    #[serde(default)]
    pub forward_access_token: bool,
    #[schemars(length(max = 32))]
    refresh_interval: Option<String>,
    callback_path: Option<String>,
    sign_out_path: Option<String>,
    post_sign_out_path: Option<String>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ClientAuth {
    Basic,
    Post,
}

impl Oidc {
    pub(super) fn check(&self, check: &mut ConfigCheck) {
        self.check_issuer(check);
        check.text("clientId", &self.client_id);
        // The last one is checked for its length.
        check.secret(&self.secret_ref);
        if let Some(secret) = &self.cookie_secret_ref {
            check.secret_at("cookieSecretRef", secret);
        }
        for (at, scope) in self.scopes.iter().flatten().enumerate() {
            if scope.is_empty() || !scope.bytes().all(|byte| byte.is_ascii_graphic()) {
                check.fault(
                    format_args!("scopes[{at}]"),
                    format!("{scope:?} is not a scope; give one to an item"),
                );
            }
        }
        for name in self.authorization_parameters.keys() {
            if OWN_PARAMETERS.contains(&name.as_str()) {
                check.fault(
                    format_args!("authorizationParameters.{name}"),
                    "is set by the gateway; remove it",
                );
            }
        }
        claims::validate(&self.required_claims, &self.claim_headers, check);
        let fills_authorization = self
            .claim_headers
            .keys()
            .any(|name| name.eq_ignore_ascii_case("authorization"));
        if self.forward_access_token && fills_authorization {
            check.fault(
                "forwardAccessToken",
                "sets Authorization, as claimHeaders does; remove one of the two",
            );
        }
        if let (Some(text), None) = (&self.refresh_interval, self.refresh_interval()) {
            check.fault(
                "refreshInterval",
                format!("{text:?} is not a duration from 5s to 24h; write one such as 5m"),
            );
        }
        self.check_paths(check);
    }

    fn check_issuer(&self, check: &mut ConfigCheck) {
        if self.issuer.contains(['?', '#']) || self.issuer.contains("/.well-known/") {
            let message =
                "has more than the issuer; write it as the provider's tokens have it in iss";
            check.fault("issuer", message);
        } else if !["https://", "http://"]
            .iter()
            .any(|scheme| self.issuer.starts_with(scheme))
            || self.issuer.contains(char::is_whitespace)
        {
            check.fault(
                "issuer",
                "is no URL; write one such as https://login.example.com",
            );
        } else {
            check.url("issuer", &self.issuer);
        }
    }

    fn check_paths(&self, check: &mut ConfigCheck) {
        let callback_path = own_path("callbackPath", self.callback_path.as_deref(), check);
        let sign_out_path = own_path("signOutPath", self.sign_out_path.as_deref(), check);
        if callback_path.is_some() && callback_path == sign_out_path {
            check.fault("signOutPath", "is the callbackPath too; choose another");
        }
        if let Some(Err(message)) = self.post_sign_out_path.as_deref().map(PathPrefix::parse) {
            check.fault("postSignOutPath", message);
        }
        // All that decides which tokens a session holds, and who can open it.
        let id = fingerprint(&(
            &self.issuer,
            &self.client_id,
            self.sealing_secret(),
            self.scopes(),
            &self.authorization_parameters,
            self.forward_access_token,
        ));
        check.signs_in(SignIn {
            id: id.into(),
            callback_path,
            sign_out_path,
        });
    }

    pub(super) fn sealing_secret(&self) -> &SecretRef {
        self.cookie_secret_ref.as_ref().unwrap_or(&self.secret_ref)
    }

    /// Without `openid`, which is always asked for.
    pub(super) fn scopes(&self) -> Vec<&str> {
        match &self.scopes {
            Some(scopes) => scopes
                .iter()
                .map(String::as_str)
                .filter(|scope| *scope != "openid")
                .collect(),
            None => DEFAULT_SCOPES.into(),
        }
    }

    pub(super) fn refresh_interval(&self) -> Option<Duration> {
        parse_duration(self.refresh_interval.as_ref()?)
            .filter(|interval| LIFETIMES.contains(interval))
    }

    /// Percent-encoded. It keeps its last slash, as providers compare it with what is registered.
    pub(super) fn post_sign_out_path(&self) -> Option<String> {
        let text = self.post_sign_out_path.as_ref()?.trim();
        let slash = if text.ends_with('/') { "/" } else { "" };
        Some(PathPrefix::parse(text).ok()?.encoded() + slash)
    }
}

/// A path that the guard responds on.
fn own_path(field: &str, text: Option<&str>, check: &mut ConfigCheck) -> Option<PathPrefix> {
    let text = text?;
    let message = match PathPrefix::parse(text) {
        Err(message) => message,
        Ok(_) if text.trim().ends_with('/') => {
            format!("{text:?} ends in a slash; write a path such as /oauth2/callback")
        }
        Ok(path) if path.is_for_challenges() => {
            format!("{text:?} is for ACME challenges; choose another path")
        }
        Ok(path) => return Some(path),
    };
    check.fault(field, message);
    None
}
