//! Signs browsers in with OpenID Connect: the code flow with PKCE, refresh and sign-out.
//!
//! A gateway pod stores nothing. A session is sealed into cookies, and a sign-in that is under way
//! into its `state`, so any pod can go on with either.

mod budget;
mod config;
mod cookies;
mod guard;
mod provider;
mod refresh;
mod seal;
mod session;
mod sign_in;
mod sign_out;
mod transport;

pub use config::Oidc;
pub use seal::MIN_SEALING_BYTES;

use self::guard::Guard;
use super::claims::Claims;
use super::{Builtin, Call, ConfigCheck, PluginContext, Stop};
use crate::model::{HTML, Refusal, SignInStep};
use crate::plugin::{Denial, joined};

impl Builtin for Oidc {
    fn validate(&self, check: &mut ConfigCheck) {
        self.check(check);
    }

    async fn run(self, context: &PluginContext<'_>, call: &mut Call) -> Result<(), Stop> {
        let guard = Guard::new(self, context, call)?;
        // Boxed, so that other plugins do not pay for this one's state.
        Box::pin(respond_or_admit(&guard, call)).await
    }
}

async fn respond_or_admit(guard: &Guard<'_>, call: &mut Call) -> Result<(), Stop> {
    let response = match guard.step(call) {
        Some(SignInStep::Callback) => sign_in::finish(guard, call).await?,
        Some(SignInStep::SignOut) => sign_out::respond(guard, call).await,
        None => match refresh::current_session(guard, call).await? {
            Some(session) => return admit(guard, &session, call),
            None if is_navigation(call) => sign_in::begin(guard, call).await?,
            None => Denial::challenge("OIDC"),
        },
    };
    Err(response
        .with(http::header::CACHE_CONTROL, "no-store")
        .into())
}

/// Claims are judged on each request, as routes that share a session may ask for different ones.
fn admit(guard: &Guard<'_>, session: &session::Session, call: &mut Call) -> Result<(), Stop> {
    let config = &guard.config;
    let claims: Claims = session.id_token.claims();
    call.name_consumer(&guard.context.plugin.declared_by, &claims.text("sub"));
    if !claims.satisfy(&config.required_claims) {
        return Err(Denial::from(Refusal::Forbidden).into());
    }
    if let Some(token) = &session.access_token {
        call.change("Authorization", format!("Bearer {token}").as_bytes())
            .map_err(Stop::broken)?;
    }
    claims
        .fill(&config.claim_headers, call)
        .map_err(Stop::broken)
}

/// Whether a browser is loading a page, and so can be sent to the provider and back with nothing lost.
fn is_navigation(call: &Call) -> bool {
    let accepts_html = || {
        joined(&call.headers, "accept")
            .is_some_and(|types| String::from_utf8_lossy(&types).contains(HTML))
    };
    let mode = call.headers.get("sec-fetch-mode");
    call.method == "GET"
        && call.service_account.is_none()
        && mode.map_or_else(accepts_html, |mode| mode == "navigate")
}
