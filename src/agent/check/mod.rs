//! The check port: the work that a proxy cannot do itself. `render::wire` describes the exchange.

mod answers;
mod callers;
mod exchange;
mod limits;
mod metrics;
mod port;

pub use port::serve;

use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use axum::{
    Router,
    body::Body,
    extract::{Path, State},
    response::{IntoResponse, Response},
    routing::{any, get},
};
use http::{HeaderMap, header};
use prometheus_client::registry::Registry;
use subtle::ConstantTimeEq;

use self::{callers::Callers, exchange::ClientRequest, limits::Limits, metrics::Metrics};
use super::state::{Secrets, Tables};
use crate::model::Engine;
use crate::model::{ACME_CHALLENGE_PATH, Action, Check, Details, Refusal, RequestHead, RequestTarget, Table};
use crate::plugin::{Call, Changes, Denial, Runtime, credentials};
use crate::render::{Frontend, wire};

const TIDY_INTERVAL: Duration = Duration::from_secs(60);

pub struct Context {
    pub engine: Engine,
    /// The pod's secret, which the proxy sends with each check.
    pub secret: String,
    pub frontend: Frontend,
    pub tables: Tables,
    pub secrets: Secrets,
    pub client: kube::Client,
    pub directory: crate::discovery::Shared,
}

struct Checker {
    context: Context,
    callers: Callers,
    limits: Limits,
    plugins: Runtime,
    metrics: Metrics,
}

/// Must be called within the runtime.
pub fn router(context: Context, registry: &mut Registry) -> Router {
    let checker = Arc::new(Checker {
        callers: Callers::new(context.client.clone()),
        limits: Limits::default(),
        plugins: Runtime::new(context.directory.clone()),
        metrics: Metrics::register(registry),
        context,
    });
    tokio::spawn(tidy(Arc::downgrade(&checker)));
    Router::new()
        .route(&format!("{}{{id}}", wire::CHECK_PATH), get(ingress))
        .route(wire::EGRESS_PATH, get(egress))
        .route(&format!("{}{{code}}", wire::REFUSAL_PATH), any(answers::refusal))
        .route(&format!("{ACME_CHALLENGE_PATH}{{token}}"), get(answers::challenge))
        .fallback(answers::redirect)
        .with_state(checker)
}

async fn tidy(checker: Weak<Checker>) {
    loop {
        tokio::time::sleep(TIDY_INTERVAL).await;
        let Some(checker) = checker.upgrade() else { return };
        checker.limits.sweep(Instant::now());
        let tables = checker.context.tables.borrow().clone();
        checker.plugins.tidy(&tables);
    }
}

async fn ingress(State(checker): State<Arc<Checker>>, Path(id): Path<String>, headers: HeaderMap) -> Response {
    checker.respond(&headers, checker.ingress(&id, &headers)).await
}

async fn egress(State(checker): State<Arc<Checker>>, headers: HeaderMap) -> Response {
    checker.respond(&headers, checker.egress(&headers)).await
}

impl Checker {
    async fn respond(&self, asked: &HeaderMap, check: impl Future<Output = Result<HeaderMap, Denial>>) -> Response {
        self.metrics.measure(check).await.map_err(|denial| answers::for_client(denial, asked)).into_response()
    }

    async fn ingress(&self, id: &str, headers: &HeaderMap) -> Result<HeaderMap, Denial> {
        let asked = self.admit(headers)?;
        let find = |table: &Arc<Table>| Some((table.clone(), table.check(id)?.clone()));
        let tables = self.context.tables.borrow().clone();
        let (table, check) = tables.iter().find_map(find).ok_or(Refusal::Unavailable)?;
        self.run(&table, &check, asked, Changes::new()).await
    }

    async fn egress(&self, headers: &HeaderMap) -> Result<HeaderMap, Denial> {
        let mut asked = self.admit(headers)?;
        let token = credentials(&asked.headers, "Bearer").ok_or(Refusal::Unauthenticated);
        let caller = async { self.callers.namespace_of(token?, asked.client).await }.await;
        let caller = caller.map_err(|refusal| match refusal {
            Refusal::Unauthenticated => Denial::challenge("Bearer realm=\"pointsman\""),
            other => other.into(),
        })?;
        asked.headers.remove(header::AUTHORIZATION);

        // Only the oldest table is sure to have its targets in the proxy.
        let table = self.context.tables.borrow().last().cloned().ok_or(Refusal::Unavailable)?;
        let target = table.admit(&asked.uri)?;
        let head = RequestHead { method: &asked.method, target: &target, details: Details::Sent(&asked.headers) };
        let forward = match table.egress(&caller, head) {
            Some((_, Action::Forward(forward))) => forward,
            Some((_, Action::Refuse(refusal))) => return Err(refusal.into()),
            Some((_, Action::RedirectToHttps)) | None => return Err(Refusal::RouteNotFound.into()),
        };
        let check = forward.check.as_ref().ok_or(Refusal::Unavailable)?;
        let mut answer = self.run(&table, check, asked, Changes::from([("Authorization".into(), None)])).await?;
        exchange::put(&mut answer, wire::TARGET, check.id.as_bytes())?;
        Ok(answer)
    }

    fn admit(&self, headers: &HeaderMap) -> Result<ClientRequest, Refusal> {
        let secret = self.context.secret.as_bytes();
        let is_ours = |sent: &http::HeaderValue| !secret.is_empty() && bool::from(sent.as_bytes().ct_eq(secret));
        if !headers.get(wire::SECRET).is_some_and(is_ours) {
            return Err(Refusal::Forbidden);
        }
        ClientRequest::read(headers, &self.context.frontend.trusted_proxies).ok_or(Refusal::Unavailable)
    }

    /// The check's fixed changes win over `changes`, and its plugins' win over both.
    async fn run(
        &self,
        table: &Table,
        check: &Check,
        asked: ClientRequest,
        mut changes: Changes,
    ) -> Result<HeaderMap, Denial> {
        let ClientRequest { method, uri, host, secure, client, headers } = asked;
        let target = RequestTarget::parse(&uri)?;
        check.screen(&method, &target)?;
        self.limits.take(check, client, Instant::now()).map_err(|wait| {
            let seconds = wait.as_secs() + u64::from(wait.subsec_nanos() > 0);
            Denial::from(Refusal::RateLimited).with(header::RETRY_AFTER, &seconds.max(1).to_string())
        })?;

        let tenant = check.tenant.clone();
        let mut call = Call { method, target, host, secure, client, tenant, headers, changes: Changes::new() };
        let secrets = self.context.secrets.borrow().clone();
        self.plugins.run(check, table, &secrets, &mut call).await?;

        for (name, value) in &check.request_headers {
            let value = value.as_deref().map(|value| exchange::value(value.as_bytes())).transpose()?;
            changes.insert(name.clone(), value);
        }
        changes.extend(call.changes);
        Ok(exchange::answer(self.context.engine, call.headers, changes)?)
    }
}

impl IntoResponse for Denial {
    fn into_response(self) -> Response {
        self.0.map(Body::from)
    }
}
