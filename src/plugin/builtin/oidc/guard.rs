//! One binding of `oidc`, on the host of one request.

use http::StatusCode;
use openidconnect::{ClientId, ClientSecret, IssuerUrl};
use url::Url;

use super::config::Oidc;
use super::cookies::{self, MAX_SESSION_BYTES};
use super::provider::Provider;
use super::seal::{MIN_SEALING_BYTES, Seal};
use super::session::Session;
use super::transport::Transport;
use crate::model::{Refusal, SignIn, SignInStep};
use crate::plugin::call::Stop;
use crate::plugin::context::PluginContext;
use crate::plugin::{Call, Denial};

pub struct Guard<'a> {
    pub config: Oidc,
    pub context: &'a PluginContext<'a>,
    pub sign_in: &'a SignIn,
    pub seal: Seal,
    /// The scheme, host and port of the request.
    origin: String,
}

impl<'a> Guard<'a> {
    pub fn new(config: Oidc, context: &'a PluginContext<'a>, call: &Call) -> Result<Self, Stop> {
        let sign_in = context.plugin.binding.sign_in.as_deref();
        let sign_in = sign_in.ok_or_else(|| Stop::broken("the table lacks its paths"))?;
        let url = Url::parse(&format!("{}://{}", call.scheme(), call.host)).ok();
        let url = url.filter(|_| !call.host.contains(['/', '\\', '@', '?', '#']));
        let url = url.ok_or_else(|| Denial::from(Refusal::RouteNotFound))?;
        // Without the port, as browsers keep cookies.
        let scope = [
            &*sign_in.id,
            url.scheme(),
            url.host_str().unwrap_or_default(),
        ]
        .map(str::as_bytes);
        let seal =
            Seal::new(context.secret(config.sealing_secret())?, &scope).ok_or_else(|| {
                let cause =
                    format!("its Secret has under {MIN_SEALING_BYTES} bytes to seal sessions with");
                Stop::Failed(Refusal::CredentialUnavailable, cause)
            })?;
        Ok(Self {
            config,
            context,
            sign_in,
            seal,
            origin: url.origin().ascii_serialization(),
        })
    }

    /// `None` also for a callback that another guard of the route waits for.
    pub fn step(&self, call: &Call) -> Option<SignInStep> {
        let chain = self.context.chain;
        let step = self.sign_in.step(&chain.prefix, &call.target)?;
        let state = call.target.parameter("state").unwrap_or_default();
        let is_anothers = |other: &SignIn| {
            other.id != self.sign_in.id
                && other.is_named_in(&state)
                && other.step(&chain.prefix, &call.target) == Some(SignInStep::Callback)
        };
        (!chain.sign_ins().any(is_anothers)).then_some(step)
    }

    /// `target` starts with a slash. Whatever follows that, the URL is on the request's host.
    pub fn url_of(&self, target: &str) -> String {
        format!("{}{target}", self.origin)
    }

    pub fn redirect_uri(&self) -> Result<Url, Stop> {
        let path = self
            .sign_in
            .path(SignInStep::Callback, &self.context.chain.prefix);
        Url::parse(&self.url_of(&path.encoded()))
            .map_err(|_| Stop::broken("its callback has no URL"))
    }

    pub fn provider(&self) -> Result<Provider, Stop> {
        let config = &self.config;
        let secret = str::from_utf8(self.context.secret(&config.secret_ref)?).map_err(|_| {
            Stop::Failed(
                Refusal::CredentialUnavailable,
                "its Secret is not text".into(),
            )
        })?;
        Ok(Provider {
            transport: Transport::of(self.context),
            discovered: self.context.caches.get(),
            issuer: IssuerUrl::new(config.issuer.clone())
                .map_err(|_| Stop::broken("its issuer is no URL"))?,
            client_id: ClientId::new(config.client_id.clone()),
            client_secret: ClientSecret::new(secret.into()),
            client_auth: config.client_auth,
            keeps_access_token: config.forward_access_token,
        })
    }

    /// The browser's session, however old.
    pub fn session(&self, call: &Call) -> Option<Session> {
        self.seal.open(&cookies::session(call, &self.sign_in.id)?)
    }
}

/// `None` if it does not fit in its cookies.
pub fn sealed(seal: &Seal, session: &Session) -> Option<String> {
    seal.close(session)
        .filter(|sealed| sealed.len() <= MAX_SESSION_BYTES)
}

pub fn redirect(url: &str) -> Denial {
    Denial::redirect(StatusCode::FOUND, url).unwrap_or_else(|| Refusal::InvalidPath.into())
}
