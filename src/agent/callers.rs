//! Who calls the egress port: the API server's review of each ServiceAccount token.

use std::{
    net::IpAddr,
    num::NonZeroUsize,
    sync::Arc,
    time::{Duration, Instant},
};

use k8s_openapi::api::authentication::v1::{TokenReview, TokenReviewSpec, TokenReviewStatus};
use kube::{Api, api::PostParams};
use lru::LruCache;
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::{sync::Semaphore, time::timeout};

use crate::model::{Name, Refusal};
use crate::plugin::{ConcurrencyLimit, Hashed, SingleFlight, hashed};

const AUDIENCE: &str = "pointsman";
const SERVICE_ACCOUNT: &str = "system:serviceaccount:";
const MAX_TOKEN_BYTES: usize = 8 * 1024;
const MAX_KNOWN: NonZeroUsize = NonZeroUsize::new(20_000).unwrap();
const MAX_REFUSED: NonZeroUsize = NonZeroUsize::new(1000).unwrap();
/// How long a verdict stands, and so how long a revoked token works on.
const TRUSTED_FOR: Duration = Duration::from_secs(30);
const REFUSED_FOR: Duration = Duration::from_secs(5);
const REVIEWS_AT_ONCE: usize = 8;
const REVIEW_TIMEOUT: Duration = Duration::from_secs(3);
const QUEUE_TIMEOUT: Duration = Duration::from_secs(5);
/// A review that fails keeps its concurrency slot for this long, which bounds what forged tokens cost the API server.
const PENALTY: Duration = Duration::from_millis(100);

/// A ServiceAccount, as `NAMESPACE/NAME`.
type Verdict = Result<Name, Refusal>;

pub struct Callers {
    reviewer: Arc<Reviewer>,
    flights: SingleFlight<Verdict>,
}

struct Reviewer {
    api: Api<TokenReview>,
    /// Each valid token's ServiceAccount, and when to ask again. Refused tokens are apart, so they cannot push these out.
    known: Mutex<LruCache<Hashed, (Name, Instant)>>,
    refused: Mutex<LruCache<Hashed, Instant>>,
    by_address: ConcurrencyLimit<IpAddr>,
    reviews: Arc<Semaphore>,
}

impl Callers {
    pub fn new(client: kube::Client) -> Self {
        let reviewer = Reviewer {
            api: Api::all(client),
            known: Mutex::new(LruCache::sparse(MAX_KNOWN)),
            refused: Mutex::new(LruCache::sparse(MAX_REFUSED)),
            by_address: ConcurrencyLimit::new(1, 256),
            reviews: Arc::new(Semaphore::new(REVIEWS_AT_ONCE)),
        };
        Self {
            reviewer: Arc::new(reviewer),
            flights: SingleFlight::default(),
        }
    }

    pub async fn service_account_of(&self, token: &str, client: IpAddr) -> Verdict {
        if !is_worth_a_review(token, chrono::Utc::now().timestamp()) {
            return Err(Refusal::Unauthenticated);
        }
        let key = hashed(&[token.as_bytes()]);
        let now = Instant::now();
        let known = self.reviewer.known.lock().get(&key).cloned();
        let reviewer = self.reviewer.clone();
        let token = token.to_owned();
        let flight = match known {
            Some((account, until)) if now < until => return Ok(account),
            Some((account, _)) => self.flights.join(key, reviewer.renew(key, token, account)),
            None if reviewer
                .refused
                .lock()
                .get(&key)
                .is_some_and(|until| now < *until) =>
            {
                return Err(Refusal::Unauthenticated);
            }
            None => self.flights.join(key, reviewer.first(key, token, client)),
        };
        flight.await.unwrap_or(Err(Refusal::Unavailable))
    }
}

impl crate::proxy::Callers for Callers {
    fn service_account<'a>(
        &'a self,
        token: &'a str,
        client: IpAddr,
    ) -> futures::future::BoxFuture<'a, Verdict> {
        Box::pin(self.service_account_of(token, client))
    }
}

impl Reviewer {
    /// Each address waits in a queue of its own, so one that floods delays only itself.
    async fn first(self: Arc<Self>, key: Hashed, token: String, client: IpAddr) -> Verdict {
        let turn = async {
            Some((
                self.by_address.take(client).await?,
                self.reviews.clone().acquire_owned().await.ok()?,
            ))
        };
        let turn = timeout(QUEUE_TIMEOUT, turn)
            .await
            .ok()
            .flatten()
            .ok_or(Refusal::Unavailable)?;
        let verdict = self.review(token).await;
        self.remember(key, &verdict);
        if verdict.is_err() {
            tokio::spawn(async move {
                tokio::time::sleep(PENALTY).await;
                drop(turn);
            });
        }
        verdict
    }

    /// While the API server is unavailable, a token that it accepted works until it expires.
    async fn renew(self: Arc<Self>, key: Hashed, token: String, account: Name) -> Verdict {
        let verdict = match self.review(token).await {
            Err(Refusal::Unavailable) => Ok(account),
            verdict => verdict,
        };
        self.remember(key, &verdict);
        verdict
    }

    fn remember(&self, key: Hashed, verdict: &Verdict) {
        match verdict {
            Ok(account) => drop(
                self.known
                    .lock()
                    .put(key, (account.clone(), Instant::now() + TRUSTED_FOR)),
            ),
            Err(Refusal::Unauthenticated) => {
                self.known.lock().pop(&key);
                self.refused.lock().put(key, Instant::now() + REFUSED_FOR);
            }
            Err(_) => {}
        }
    }

    async fn review(&self, token: String) -> Verdict {
        let spec = TokenReviewSpec {
            token: token.into(),
            audiences: Some(vec![AUDIENCE.into()]),
        };
        let review = TokenReview {
            spec,
            ..TokenReview::default()
        };
        let cause = match timeout(
            REVIEW_TIMEOUT,
            self.api.create(&PostParams::default(), &review),
        )
        .await
        {
            Ok(Ok(review)) => {
                return review
                    .status
                    .and_then(service_account_in)
                    .ok_or(Refusal::Unauthenticated);
            }
            Ok(Err(kube::Error::Api(status))) => format!("the API server answered {}", status.code),
            Ok(Err(_)) => "the API server cannot be reached".into(),
            Err(_) => "the API server did not answer in time".into(),
        };
        tracing::warn!(
            cause,
            "cannot review an egress token; the agent must be allowed to create TokenReviews"
        );
        Err(Refusal::Unavailable)
    }
}

fn service_account_in(status: TokenReviewStatus) -> Option<Name> {
    let is_for_us = status
        .audiences?
        .iter()
        .any(|audience| audience == AUDIENCE);
    let user = status.user?.username?;
    let (namespace, name) = user.strip_prefix(SERVICE_ACCOUNT)?.split_once(':')?;
    (status.authenticated? && is_for_us).then(|| format!("{namespace}/{name}").into())
}

/// Whether the token claims to be a live one of a ServiceAccount, for us. Only the API server can say that it is.
fn is_worth_a_review(token: &str, now: i64) -> bool {
    #[derive(Deserialize)]
    struct Claims {
        sub: String,
        aud: Vec<String>,
        exp: i64,
    }
    token.len() <= MAX_TOKEN_BYTES
        && jsonwebtoken::dangerous::insecure_decode_claims(token).is_ok_and(|claims: Claims| {
            claims.sub.starts_with(SERVICE_ACCOUNT)
                && claims.aud.iter().any(|aud| aud == AUDIENCE)
                && now < claims.exp
        })
}

#[cfg(test)]
mod tests {
    use axum::{Json, response::IntoResponse};
    use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
    use futures::future::join_all;
    use http::StatusCode;
    use serde_json::{Value, json};

    use super::*;
    use crate::plugin::testing::Server;

    const CLIENT: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1));
    const USER: &str = "system:serviceaccount:shop:app";

    fn token(sub: &str, audience: &str, exp: u32) -> String {
        let parts = [
            json!({"alg": "RS256"}),
            json!({"sub": sub, "aud": [audience], "exp": exp}),
            json!("signature"),
        ];
        parts
            .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()))
            .join(".")
    }

    fn valid() -> Value {
        json!({"authenticated": true, "audiences": [AUDIENCE], "user": {"username": USER}})
    }

    /// Counts reviews, which the real API server would not tell. It gives each status in turn, and then fails.
    async fn reviewed_by(statuses: Vec<Value>) -> (Callers, Server) {
        let server = Server::start(move |number, _| match statuses.get(number - 1) {
            Some(status) => Json(json!({"spec": {}, "status": status})).into_response(),
            None => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        })
        .await;
        let _ = crate::crypto::provider().install_default();
        (
            Callers::new(
                kube::Config::new(server.url.parse().unwrap())
                    .try_into()
                    .unwrap(),
            ),
            server,
        )
    }

    #[tokio::test]
    async fn many_calls_with_one_token_cost_one_review_and_garbage_costs_none() {
        let (callers, server) = reviewed_by(vec![valid()]).await;
        let good = token(USER, AUDIENCE, u32::MAX);
        for _ in 0..2 {
            assert_eq!(
                join_all((0..50).map(|_| callers.service_account_of(&good, CLIENT))).await,
                vec![Ok("shop/app".into()); 50]
            );
        }
        for bad in [
            "a.b.c".into(),
            token("admin", AUDIENCE, u32::MAX),
            token(USER, "api", u32::MAX),
            token(USER, AUDIENCE, 1),
        ] {
            assert_eq!(
                callers.service_account_of(&bad, CLIENT).await,
                Err(Refusal::Unauthenticated)
            );
        }
        assert_eq!(server.seen().len(), 1);
    }

    #[tokio::test]
    async fn only_a_service_account_that_is_vouched_for_with_our_audience_is_a_caller() {
        for (field, value) in [
            ("authenticated", json!(false)),
            ("audiences", json!(["api"])),
            ("user", json!({"username": "a"})),
        ] {
            let mut status = valid();
            status[field] = value;
            let (callers, _server) = reviewed_by(vec![status]).await;
            let verdict = callers
                .service_account_of(&token(USER, AUDIENCE, u32::MAX), CLIENT)
                .await;
            assert_eq!(verdict, Err(Refusal::Unauthenticated), "{field}");
        }
    }

    #[tokio::test]
    async fn a_known_token_outlasts_an_outage_but_not_its_revocation() {
        let good = token(USER, AUDIENCE, u32::MAX);
        let revoked = vec![valid(), json!({"authenticated": false})];
        for (statuses, expected) in [
            (vec![valid()], Ok("shop/app".into())),
            (revoked, Err(Refusal::Unauthenticated)),
        ] {
            let (callers, _server) = reviewed_by(statuses).await;
            assert!(callers.service_account_of(&good, CLIENT).await.is_ok());
            callers
                .reviewer
                .known
                .lock()
                .iter_mut()
                .for_each(|(_, (_, until))| *until = Instant::now());
            assert_eq!(callers.service_account_of(&good, CLIENT).await, expected);
            let unknown = callers
                .service_account_of(&token(USER, AUDIENCE, u32::MAX - 1), CLIENT)
                .await;
            assert_eq!(unknown, Err(Refusal::Unavailable));
        }
    }

    #[tokio::test]
    async fn an_address_whose_reviews_are_stuck_delays_no_other() {
        let (callers, server) = reviewed_by(vec![valid()]).await;
        let flooder = IpAddr::from([192, 0, 2, 2]);
        let _stuck = callers.reviewer.by_address.take(flooder).await;
        let forged: Vec<_> = (1..300)
            .map(|number| token(USER, AUDIENCE, u32::MAX - number))
            .collect();
        let mut flood = std::pin::pin!(join_all(
            forged
                .iter()
                .map(|token| callers.service_account_of(token, flooder))
        ));
        assert!(futures::poll!(&mut flood).is_pending());
        assert_eq!(
            callers
                .service_account_of(&token(USER, AUDIENCE, u32::MAX), CLIENT)
                .await,
            Ok("shop/app".into())
        );
        assert_eq!(server.seen().len(), 1);
    }
}
