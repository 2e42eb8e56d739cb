//! Sends a browser to the provider, and gives it a session when it comes back.

use std::{
    collections::HashSet,
    time::{Duration, SystemTime},
};

use http::StatusCode;
use openidconnect::core::CoreAuthenticationFlow;
use openidconnect::{CsrfToken, Nonce, PkceCodeChallenge, PkceCodeVerifier, RedirectUrl, Scope};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use super::budget::Budgets;
use super::cookies;
use super::guard::{Guard, redirect, sealed};
use super::provider::{Grant, NoTokens};
use super::seal::Sealable;
use super::session::Freshness;
use crate::model::{Refusal, Rule, STATE_SEPARATOR};
use crate::plugin::call::Stop;
use crate::plugin::{Call, Denial};

/// How long a user may stay at the provider. After that the sign-in starts again by itself.
const PATIENCE: Duration = Duration::from_secs(3600);
/// Providers limit the length of `state`.
const MAX_TARGET_BYTES: usize = 2048;
const FAILED: &str = "sign_in_failed";

/// A sign-in that is under way. It travels in `state`, so parallel tabs need no cookie each.
#[derive(Serialize, Deserialize)]
struct Attempt {
    /// The path and query to return to.
    target: String,
    browser: String,
    nonce: Nonce,
    verifier: PkceCodeVerifier,
    started: SystemTime,
    round: Round,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Round {
    First,
    /// There is no third, so a browser that keeps no cookies gets an error and not a loop.
    Second,
}

impl Sealable for Attempt {
    const KIND: &str = "attempt";
}

pub async fn begin(guard: &Guard<'_>, call: &mut Call) -> Result<Denial, Stop> {
    let targets = [call.target.to_string(), call.target.path.clone()];
    let target = targets
        .into_iter()
        .find(|target| target.len() <= MAX_TARGET_BYTES);
    let target = target.unwrap_or_else(|| guard.context.chain.prefix.encoded() + "/");
    send_to_provider(guard, call, target, Round::First).await
}

async fn send_to_provider(
    guard: &Guard<'_>,
    call: &mut Call,
    target: String,
    round: Round,
) -> Result<Denial, Stop> {
    let client = guard.provider()?.client().await;
    let client = client.map_err(|cause| Stop::Failed(Refusal::Unavailable, cause))?;
    let client = client.set_redirect_uri(RedirectUrl::from_url(guard.redirect_uri()?));
    let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
    let browser = cookies::browser(call).cloned();
    let attempt = Attempt {
        target,
        browser: browser.unwrap_or_else(|| CsrfToken::new_random().into_secret()),
        nonce: Nonce::new_random(),
        verifier,
        started: SystemTime::now(),
        round,
    };
    let sealed = guard
        .seal
        .close(&attempt)
        .ok_or_else(|| Stop::broken("its state cannot be sealed"))?;
    let state = CsrfToken::new(format!("{}{STATE_SEPARATOR}{sealed}", guard.sign_in.id));
    cookies::set_browser(call, &attempt.browser, PATIENCE);

    let scopes = guard
        .config
        .scopes()
        .into_iter()
        .map(|scope| Scope::new(scope.into()));
    let nonce = attempt.nonce;
    let mut request = client
        .authorize_url(
            CoreAuthenticationFlow::AuthorizationCode,
            || state,
            || nonce,
        )
        .add_scopes(scopes)
        .set_pkce_challenge(challenge);
    for (name, value) in &guard.config.authorization_parameters {
        request = request.add_extra_param(name, value);
    }
    Ok(redirect(request.url().0.as_str()))
}

/// Responds to the callback.
pub async fn finish(guard: &Guard<'_>, call: &mut Call) -> Result<Denial, Stop> {
    let attempt = attempt_of(guard, call)?;
    let back = redirect(&guard.url_of(&attempt.target));
    let is_same_browser = cookies::browser(call)
        .is_some_and(|it| it.as_bytes().ct_eq(attempt.browser.as_bytes()).into());
    // Tabs that start at once each get a cookie of the same name, and only the last is kept.
    if !is_same_browser || attempt.started.elapsed().is_ok_and(|time| time > PATIENCE) {
        return match attempt.round {
            _ if is_signed_in(guard, call) => Ok(back),
            Round::First => send_to_provider(guard, call, attempt.target, Round::Second).await,
            Round::Second => Err(failed(
                "The browser did not keep the cookie of this sign-in. Allow cookies, and open the page again.",
            )),
        };
    }
    let grant = Grant {
        code: code_of(call)?,
        redirect_uri: guard.redirect_uri()?,
        verifier: attempt.verifier,
        nonce: attempt.nonce,
    };
    let budgets = guard.context.caches.get::<Budgets>();
    let turn = budgets.callbacks.turn(&guard.context.chain.tenant).await;
    let _turn = turn.ok_or_else(|| Denial::from(Refusal::Overloaded))?;
    let session = match guard.provider()?.redeem(grant).await {
        Ok(session) => session,
        // As when the user goes back in the browser's history.
        Err(NoTokens::Refused) if is_signed_in(guard, call) => return Ok(back),
        Err(NoTokens::Refused) => {
            return Err(failed(
                "The provider did not take the code. Open the page again.",
            ));
        }
        Err(NoTokens::Invalid(cause) | NoTokens::Unavailable(cause)) => {
            return Err(Stop::Failed(Refusal::Unavailable, cause));
        }
    };
    let sealed = sealed(&guard.seal, &session).ok_or_else(|| {
        let detail =
            "The provider's tokens do not fit in 30 KiB of cookies. Have it send fewer claims.";
        Denial::problem(StatusCode::BAD_GATEWAY, "session_too_large", detail)
    })?;
    remove_orphans(guard, call);
    cookies::set_session(call, &guard.sign_in.id, &sealed);
    Ok(back)
}

fn attempt_of(guard: &Guard<'_>, call: &Call) -> Result<Attempt, Stop> {
    // RFC 9207.
    if call
        .target
        .parameter("iss")
        .is_some_and(|issuer| issuer != guard.config.issuer)
    {
        return Err(failed("The callback comes from another provider."));
    }
    let state = call.target.parameter("state").unwrap_or_default();
    let attempt = state
        .split_once(STATE_SEPARATOR)
        .and_then(|(_, sealed)| guard.seal.open(sealed));
    attempt.ok_or_else(|| failed("This sign-in did not start here. Open the page again."))
}

fn code_of(call: &Call) -> Result<String, Stop> {
    let Some(error) = call.target.parameter("error") else {
        return call
            .target
            .parameter("code")
            .ok_or_else(|| failed("The provider sent no code."));
    };
    let is_code = error.len() <= 64
        && error
            .bytes()
            .all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    let error = if is_code { &error } else { "an error" };
    let detail = format!("The provider refused the sign-in with {error}.");
    Err(Denial::problem(StatusCode::FORBIDDEN, FAILED, &detail).into())
}

fn is_signed_in(guard: &Guard<'_>, call: &Call) -> bool {
    let interval = guard.config.refresh_interval();
    guard
        .session(call)
        .is_some_and(|session| session.freshness(interval) != Freshness::Expired)
}

/// An edit of a guard can change its id, and the old sessions would pile up in the browser.
fn remove_orphans(guard: &Guard<'_>, call: &mut Call) {
    let Some(virtual_host) = guard.context.table.virtual_host_for(&call.host) else {
        return;
    };
    let guards = virtual_host.rules.iter().flat_map(Rule::sign_ins);
    let ids: HashSet<&str> = guards.map(|(_, guard)| &*guard.id).collect();
    // Behind a proxy that changes the host, this may be another one.
    if ids.contains(&*guard.sign_in.id) {
        cookies::remove_sessions(call, |id| !ids.contains(id));
    }
}

fn failed(detail: &str) -> Stop {
    Denial::problem(StatusCode::BAD_REQUEST, FAILED, detail).into()
}
