//! What the gateway asks of an OpenID provider, as one of its clients.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use openidconnect::core::*;
use openidconnect::{
    AdditionalProviderMetadata, AuthType, AuthorizationCode, ClientId, ClientSecret,
    DiscoveryError, EndpointNotSet, EndpointSet, IssuerUrl, JsonWebKey, Nonce, OAuth2TokenResponse,
    PkceCodeVerifier, ProviderMetadata, RedirectUrl, RefreshToken, RequestTokenError,
    StandardErrorResponse, TokenResponse,
};
use serde::{Deserialize, Serialize};
use url::{Url, form_urlencoded::byte_serialize};

use super::config::{ClientAuth, LIFETIMES};
use super::session::{IdToken, Session};
use super::transport::{CallFailed, MAX_RESPONSE_BYTES, Transport};
use crate::plugin::cache::{Expiring, Fetched};
use crate::plugin::{hashed, outbound};

const FRESH_FOR: Duration = Duration::from_secs(300);
/// How long its metadata and keys outlast an outage of the provider.
const USABLE_FOR: Duration = Duration::from_secs(3600);
/// For a refresh that does not say how long its tokens last.
const ASSUMED_LIFETIME: Duration = Duration::from_secs(300);
const MAX_CAUSE_BYTES: usize = 512;

/// The endpoints of RP-Initiated Logout and RFC 7009.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SignOutEndpoints {
    pub end_session_endpoint: Option<String>,
    pub revocation_endpoint: Option<String>,
}

impl AdditionalProviderMetadata for SignOutEndpoints {}

pub type Metadata = ProviderMetadata<
    SignOutEndpoints,
    CoreAuthDisplay,
    CoreClientAuthMethod,
    CoreClaimName,
    CoreClaimType,
    CoreGrantType,
    CoreJweContentEncryptionAlgorithm,
    CoreJweKeyManagementAlgorithm,
    CoreJsonWebKey,
    CoreResponseMode,
    CoreResponseType,
    CoreSubjectIdentifierType,
>;

pub type Discovered = Fetched<Arc<Metadata>>;

type Client = CoreClient<EndpointSet, EndpointNotSet, EndpointNotSet, EndpointNotSet, EndpointSet>;

pub struct Provider {
    pub transport: Transport,
    pub discovered: Arc<Discovered>,
    pub issuer: IssuerUrl,
    pub client_id: ClientId,
    pub client_secret: ClientSecret,
    pub client_auth: Option<ClientAuth>,
    pub keeps_access_token: bool,
}

/// What a callback shows for its code.
pub struct Grant {
    pub code: String,
    pub redirect_uri: Url,
    pub verifier: PkceCodeVerifier,
    pub nonce: Nonce,
}

/// Why there are no tokens. A cause is for the log, and holds no token.
pub enum NoTokens {
    /// The code or the refresh token is not good, or no longer.
    Refused,
    /// What the provider gave cannot be trusted.
    Invalid(String),
    Unavailable(String),
}

impl Provider {
    pub async fn metadata(&self) -> Result<Arc<Metadata>, String> {
        self.metadata_with_key(None).await
    }

    /// A key that is not known yet makes it fetch again.
    async fn metadata_with_key(&self, key_id: Option<&str>) -> Result<Arc<Metadata>, String> {
        let key = hashed(&[self.transport.namespace.as_bytes(), self.issuer.as_bytes()]);
        let has_key = |metadata: &Arc<Metadata>| {
            let mut known = metadata.jwks().keys().iter().filter_map(JsonWebKey::key_id);
            key_id.is_none_or(|wanted| known.any(|id| **id == wanted))
        };
        let fetch = || discover(self.issuer.clone(), self.transport.clone());
        self.discovered.get(key, has_key, fetch).await
    }

    pub async fn client(&self) -> Result<Client, String> {
        let metadata = self.metadata().await?;
        let token_url = metadata
            .token_endpoint()
            .ok_or("its issuer names no token_endpoint")?;
        let auth_type = match self.client_auth(&metadata) {
            ClientAuth::Basic => AuthType::BasicAuth,
            ClientAuth::Post => AuthType::RequestBody,
        };
        let client = CoreClient::new(
            self.client_id.clone(),
            self.issuer.clone(),
            Default::default(),
        );
        Ok(client
            .set_client_secret(self.client_secret.clone())
            .set_auth_type(auth_type)
            .set_auth_uri(metadata.authorization_endpoint().clone())
            .set_token_uri(token_url.clone()))
    }

    fn client_auth(&self, metadata: &Metadata) -> ClientAuth {
        let methods = metadata.token_endpoint_auth_methods_supported();
        let takes_basic =
            methods.is_none_or(|all| all.contains(&CoreClientAuthMethod::ClientSecretBasic));
        self.client_auth.unwrap_or(if takes_basic {
            ClientAuth::Basic
        } else {
            ClientAuth::Post
        })
    }

    pub async fn redeem(&self, grant: Grant) -> Result<Session, NoTokens> {
        let client = self.client().await.map_err(NoTokens::Unavailable)?;
        let client = client.set_redirect_uri(RedirectUrl::from_url(grant.redirect_uri));
        let request = client.exchange_code(AuthorizationCode::new(grant.code));
        let tokens = request
            .set_pkce_verifier(grant.verifier)
            .request_async(&self.transport)
            .await?;
        let sent = tokens
            .id_token()
            .ok_or_else(|| NoTokens::Invalid("its issuer gave no ID token".into()))?;
        let (id_token, lifetime) = self.verify(sent, Some(&grant.nonce)).await?;
        Ok(self.session(&tokens, id_token, Some(lifetime)))
    }

    pub async fn refresh(
        &self,
        earlier: IdToken,
        refresh_token: String,
    ) -> Result<Session, NoTokens> {
        let client = self.client().await.map_err(NoTokens::Unavailable)?;
        let refresh_token = RefreshToken::new(refresh_token);
        let tokens = client
            .exchange_refresh_token(&refresh_token)
            .request_async(&self.transport)
            .await?;
        let mut session = match tokens.id_token() {
            Some(sent) => {
                let (id_token, lifetime) = self.verify(sent, None).await?;
                if id_token.claims().text("sub") != earlier.claims().text("sub") {
                    return Err(NoTokens::Invalid(
                        "its issuer refreshed another user's session".into(),
                    ));
                }
                self.session(&tokens, id_token, Some(lifetime))
            }
            None => self.session(&tokens, earlier, None),
        };
        session
            .refresh_token
            .get_or_insert(refresh_token.into_secret());
        Ok(session)
    }

    /// Gives the token, and the time until it expires. Only a sign-in has a `nonce`.
    async fn verify(
        &self,
        token: &CoreIdToken,
        nonce: Option<&Nonce>,
    ) -> Result<(IdToken, Duration), NoTokens> {
        let invalid = |why: &dyn std::fmt::Display| {
            NoTokens::Invalid(bounded(format!(
                "its issuer's ID token is not valid: {why}"
            )))
        };
        let text = token.to_string();
        let key_id = jsonwebtoken::decode_header(&text)
            .ok()
            .and_then(|header| header.kid);
        let metadata = self
            .metadata_with_key(key_id.as_deref())
            .await
            .map_err(NoTokens::Unavailable)?;
        let verifier = CoreIdTokenVerifier::new_confidential_client(
            self.client_id.clone(),
            self.client_secret.clone(),
            self.issuer.clone(),
            metadata.jwks().clone(),
        )
        .set_allowed_algs(metadata.id_token_signing_alg_values_supported().clone())
        // Judged below, by `azp`.
        .set_other_audience_verifier_fn(|_| true);
        let claims = match nonce {
            Some(nonce) => token.claims(&verifier, nonce),
            None => token.claims(&verifier, |_: Option<&Nonce>| Ok(())),
        };
        let claims = claims.map_err(|error| invalid(&with_causes(&error)))?;
        let is_ours = match claims.authorized_party() {
            Some(party) => *party == self.client_id,
            None => claims.audiences().len() == 1,
        };
        if !is_ours {
            return Err(invalid(
                &"it has other audiences or another azp than this client",
            ));
        }
        let lifetime = (claims.expiration() - chrono::Utc::now())
            .to_std()
            .unwrap_or_default();
        Ok((
            IdToken::parse(&text).ok_or_else(|| invalid(&"it is malformed"))?,
            lifetime,
        ))
    }

    fn session(
        &self,
        tokens: &CoreTokenResponse,
        id_token: IdToken,
        of_id_token: Option<Duration>,
    ) -> Session {
        let lifetimes = [
            of_id_token,
            tokens.expires_in().filter(|time| !time.is_zero()),
        ];
        let lifetime = lifetimes
            .into_iter()
            .flatten()
            .min()
            .unwrap_or(ASSUMED_LIFETIME);
        Session {
            id_token,
            refresh_token: tokens.refresh_token().map(|token| token.secret().clone()),
            access_token: self
                .keeps_access_token
                .then(|| tokens.access_token().secret().clone()),
            issued: SystemTime::now(),
            lifetime: lifetime.clamp(*LIFETIMES.start(), *LIFETIMES.end()),
        }
    }

    /// Does nothing if the provider has no endpoint for it.
    pub async fn revoke(&self, metadata: &Metadata, refresh_token: &str) -> Result<(), String> {
        let Some(url) = &metadata.additional_metadata().revocation_endpoint else {
            return Ok(());
        };
        let mut request = self.transport.request(http::Method::POST, url)?;
        let mut form = vec![
            ("token", refresh_token),
            ("token_type_hint", "refresh_token"),
        ];
        let id = self.client_id.as_str();
        let secret = self.client_secret.secret().as_str();
        match self.client_auth(metadata) {
            ClientAuth::Basic => {
                let [id, secret] =
                    [id, secret].map(|text| String::from_iter(byte_serialize(text.as_bytes())));
                request = request.basic_auth(id, Some(secret));
            }
            ClientAuth::Post => form.extend([("client_id", id), ("client_secret", secret)]),
        }
        outbound::send(request.form(&form), MAX_RESPONSE_BYTES)
            .await
            .map(drop)
    }
}

async fn discover(
    issuer: IssuerUrl,
    transport: Transport,
) -> Result<Expiring<Arc<Metadata>>, String> {
    let discovery = Metadata::discover_async(issuer, &transport).await;
    let metadata = discovery.map_err(|error: DiscoveryError<CallFailed>| {
        bounded(format!(
            "its issuer's configuration cannot be read: {}",
            with_causes(&error)
        ))
    })?;
    if !is_web_page(metadata.authorization_endpoint().url()) {
        return Err("its issuer's authorization_endpoint is no web page".into());
    }
    Ok(Expiring {
        value: Arc::new(metadata),
        fresh_for: FRESH_FOR,
        usable_for: USABLE_FOR,
    })
}

pub fn is_web_page(url: &Url) -> bool {
    ["http", "https"].contains(&url.scheme())
}

/// What the provider wrote is left out, as it may repeat the secret or a token.
impl From<RequestTokenError<CallFailed, StandardErrorResponse<CoreErrorResponseType>>>
    for NoTokens
{
    fn from(
        error: RequestTokenError<CallFailed, StandardErrorResponse<CoreErrorResponseType>>,
    ) -> Self {
        match error {
            RequestTokenError::ServerResponse(response) => match response.error() {
                CoreErrorResponseType::InvalidClient => Self::Unavailable(
                    "its issuer refuses the client; check clientId, secretRef and clientAuth"
                        .into(),
                ),
                _ => Self::Refused,
            },
            RequestTokenError::Request(error) => {
                Self::Unavailable(format!("its token_endpoint failed: {error}"))
            }
            RequestTokenError::Parse(..) | RequestTokenError::Other(_) => Self::Invalid(
                "its token_endpoint answered with neither tokens nor an OAuth error".into(),
            ),
        }
    }
}

fn with_causes(error: &dyn std::error::Error) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    Vec::from_iter(causes.map(ToString::to_string)).join(": ")
}

fn bounded(mut cause: String) -> String {
    cause.truncate(cause.floor_char_boundary(MAX_CAUSE_BYTES));
    cause
}
