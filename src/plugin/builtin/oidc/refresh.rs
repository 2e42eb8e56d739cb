//! Keeps a session alive with its refresh token.

use std::{num::NonZeroUsize, sync::Arc, time::Duration};

use super::budget::Budgets;
use super::cookies;
use super::guard::{Guard, sealed};
use super::provider::NoTokens;
use super::session::{Freshness, Session};
use crate::model::Refusal;
use crate::plugin::cache::{Expiring, Fetched};
use crate::plugin::call::Stop;
use crate::plugin::{Call, hashed};

/// Many providers take a refresh token only once, and a page's other requests still have the old one.
const REMEMBERED_FOR: Duration = Duration::from_secs(10);
const MAX_REMEMBERED: NonZeroUsize = NonZeroUsize::new(512).unwrap();

/// The sealed session that follows each old one. `None` if the provider gave none.
struct Successors(Fetched<Option<Arc<str>>>);

impl Default for Successors {
    fn default() -> Self {
        Self(Fetched::holding(MAX_REMEMBERED))
    }
}

/// `None` if the browser has to sign in. A refresh that is refused removes no cookie, as another
/// pod may just have given the browser a new session.
pub async fn current_session(guard: &Guard<'_>, call: &mut Call) -> Result<Option<Session>, Stop> {
    let Some(session) = guard.session(call) else {
        return Ok(None);
    };
    let freshness = session.freshness(guard.config.refresh_interval());
    if freshness != Freshness::Fresh
        && let Some(refresh_token) = &session.refresh_token
    {
        match successor(guard, call, &session, refresh_token).await {
            Ok(Some(sealed)) => {
                cookies::set_session(call, &guard.sign_in.id, &sealed);
                return Ok(guard.seal.open(&sealed));
            }
            Err(stop) if freshness == Freshness::Expired => return Err(stop),
            Ok(None) | Err(_) => {}
        }
    }
    Ok((freshness != Freshness::Expired).then_some(session))
}

async fn successor(
    guard: &Guard<'_>,
    call: &Call,
    session: &Session,
    refresh_token: &str,
) -> Result<Option<Arc<str>>, Stop> {
    let provider = guard.provider()?;
    let caches = guard.context.caches;
    let budgets = caches.get::<Budgets>();
    let tenant = guard.context.chain.tenant.clone();
    let seal = guard.seal.clone();
    let id_token = session.id_token.clone();
    let refresh_token = refresh_token.to_owned();
    let refresh = async move {
        let turn = budgets.sessions.turn(&tenant).await;
        let _turn = turn.ok_or("its issuer has too many requests unanswered")?;
        let value = match provider.refresh(id_token, refresh_token).await {
            Ok(session) => sealed(&seal, &session).map(Arc::from),
            // A new sign-in either works, or shows the cause.
            Err(NoTokens::Refused | NoTokens::Invalid(_)) => None,
            Err(NoTokens::Unavailable(cause)) => return Err(cause),
        };
        Ok(Expiring {
            value,
            fresh_for: REMEMBERED_FOR,
            usable_for: REMEMBERED_FOR,
        })
    };
    let sent = cookies::session(call, &guard.sign_in.id).unwrap_or_default();
    let successors = caches.get::<Successors>();
    let found = successors
        .0
        .get(hashed(&[sent.as_bytes()]), |_| true, || refresh)
        .await;
    found.map_err(|cause| Stop::Failed(Refusal::Unavailable, cause))
}
