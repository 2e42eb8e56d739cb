//! Ends a browser's sessions on a host, and its session at the provider.

use http::header;
use url::Url;

use super::budget::Budgets;
use super::cookies;
use super::guard::{Guard, redirect};
use super::provider::is_web_page;
use super::session::Session;
use crate::model::HTML_UTF8;
use crate::plugin::{Call, Denial};

/// Servers commonly take a request line of 8 KiB.
const MAX_HINT_BYTES: usize = 6 * 1024;
const PAGE: &str = "<!DOCTYPE html><html lang=\"en\"><meta name=\"color-scheme\" content=\"light dark\">\
                    <title>Signed out</title><p>You are signed out.</p></html>";

/// The cookies go even while the provider is unavailable.
pub async fn respond(guard: &Guard<'_>, call: &mut Call) -> Denial {
    let session = guard.session(call);
    cookies::remove_sessions(call, |_| true);
    let afterwards = guard
        .config
        .post_sign_out_path()
        .map(|path| guard.url_of(&path));
    let at_provider = match session {
        Some(session) => end_at_provider(guard, &session, afterwards.as_deref()).await,
        None => None,
    };
    // A script could not follow a redirect to another origin.
    let is_script = call
        .headers
        .get("sec-fetch-mode")
        .is_some_and(|mode| mode != "navigate");
    match at_provider.map(String::from).or(afterwards) {
        Some(url) if !is_script => redirect(&url),
        _ => {
            Denial(Box::new(http::Response::new(PAGE.into()))).with(header::CONTENT_TYPE, HTML_UTF8)
        }
    }
}

/// Revokes the refresh token, and gives the provider's page for signing out, if it has one.
async fn end_at_provider(
    guard: &Guard<'_>,
    session: &Session,
    afterwards: Option<&str>,
) -> Option<Url> {
    let provider = guard.provider().ok()?;
    let metadata = provider.metadata().await.ok()?;
    let budgets = guard.context.caches.get::<Budgets>();
    if let Some(token) = &session.refresh_token
        && let Some(_turn) = budgets.sessions.turn(&guard.context.chain.tenant).await
    {
        let _ = provider.revoke(&metadata, token).await;
    }
    let endpoint = metadata
        .additional_metadata()
        .end_session_endpoint
        .as_ref()?;
    let mut url = Url::parse(endpoint).ok().filter(is_web_page)?;
    let hint = Some(session.id_token.encoded()).filter(|hint| hint.len() <= MAX_HINT_BYTES);
    url.query_pairs_mut()
        .append_pair("client_id", &guard.config.client_id)
        .extend_pairs(hint.map(|hint| ("id_token_hint", hint)))
        .extend_pairs(afterwards.map(|url| ("post_logout_redirect_uri", url)));
    Some(url)
}
