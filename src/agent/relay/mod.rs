//! Takes the requests that a proxy cannot handle alone, has them checked, and sends them on. `render::wire` describes
//! the hop.

mod answers;
mod body;
mod hints;
mod outbound;
mod pool;
mod port;
mod request;
mod response;
mod socket;

pub use port::serve;

use std::sync::Arc;

use axum::body::Body;
use http::{HeaderMap, Response, request::Parts};
use subtle::ConstantTimeEq;
use tokio_util::task::TaskTracker;

use self::{body::RequestBody, outbound::Outbound, request::Passed};
use super::check::{Checker, client};
use super::{endpoints::Endpoints, state::Tables};
use crate::model::{Answer, Decision, Refusal, Request, ResponsePolicy, Table};
use crate::plugin::{Call, Changes, Denial};
use crate::render::{Frontend, Pod, wire};

pub struct Relay {
    pod: Pod,
    frontend: Frontend,
    tables: Tables,
    checker: Arc<Checker>,
    outbound: Outbound,
    /// Connections from the proxy, and those that were upgraded.
    tasks: TaskTracker,
}

/// A request that is not refused.
enum Outcome {
    Send(Box<Passed>),
    Answer(Response<Body>),
}

impl Relay {
    /// Must be called within the runtime.
    pub fn start(
        pod: Pod,
        frontend: Frontend,
        tables: Tables,
        checker: Arc<Checker>,
        endpoints: Arc<Endpoints>,
    ) -> Arc<Self> {
        let tasks = TaskTracker::new();
        Arc::new(Self { pod, frontend, tables, checker, outbound: Outbound::start(endpoints, tasks.clone()), tasks })
    }

    async fn answer(&self, mut head: Parts, body: RequestBody) -> Response<Body> {
        let table = self.tables.borrow().first().cloned();
        if !self.is_from_proxy(&head.headers) {
            let answer = answers::to_anyone(&head, table.as_deref(), &self.frontend);
            return answer.unwrap_or_else(|refusal| answers::denial(refusal.into(), &head.headers));
        }
        let Some(table) = table else { return answers::denial(Refusal::Unavailable.into(), &head.headers) };

        let mut policy = ResponsePolicy::default();
        let answer = match self.checker.metrics.measure(self.admit(&table, &head, &mut policy)).await {
            Ok(Outcome::Send(passed)) => self.outbound.send(&mut head, *passed, body, table.gateway.destinations).await,
            Ok(Outcome::Answer(answer)) => Ok(answer),
            Err(denial) => Err(denial),
        };
        let mut answer = answer.unwrap_or_else(|denial| answers::denial(denial, &head.headers));
        response::apply(&policy, &head.headers, answer.headers_mut());
        answer
    }

    fn is_from_proxy(&self, headers: &HeaderMap) -> bool {
        let secret = self.pod.secret.as_bytes();
        !secret.is_empty() && headers.get(wire::SECRET).is_some_and(|sent| sent.as_bytes().ct_eq(secret).into())
    }

    /// Sets `policy` as soon as the route is known, so that a refusal gets it too.
    async fn admit(&self, table: &Table, head: &Parts, policy: &mut ResponsePolicy) -> Result<Outcome, Denial> {
        let client = client::address(&head.headers, &self.frontend.trusted_proxies).ok_or(Refusal::Unavailable)?;
        let mut headers = request::clients_headers(&head.headers, &self.pod.kept_headers);
        let caller = match head.headers.get(wire::PORT) {
            Some(port) if port == wire::INGRESS => None,
            Some(port) if port == wire::EGRESS => Some(self.checker.caller(&mut headers, client).await?),
            _ => return Err(Refusal::Forbidden.into()),
        };
        let request = Request {
            method: head.method.to_string(),
            host: request::host(head).into(),
            target: head.uri.path_and_query().map(ToString::to_string).unwrap_or_default(),
            secure: client::is_secure(&headers),
            headers,
            caller,
        };

        let Decision { answer, response, target, object: _ } = table.decide(&request);
        if let Some(response) = response {
            policy.clone_from(response);
        }
        let (forward, rewritten) = match answer {
            Answer::Forward { forward, target } => (forward, target),
            Answer::Refuse(refusal) => return Err(refusal.into()),
            Answer::Redirect { target } => {
                return Ok(Outcome::Answer(answers::redirect(head, &target, &self.frontend)?));
            }
            Answer::Challenge => return Ok(Outcome::Answer(answers::challenge(head.uri.path(), Some(table))?)),
            Answer::Healthy => return Ok(Outcome::Answer(Response::new("OK".into()))),
            Answer::Preflight => {
                policy.headers.clear();
                return Ok(Outcome::Answer(response::preflight(policy.cors.as_deref())));
            }
        };
        if response.is_none() {
            policy.clone_from(&forward.target.response);
        }

        let Request { method, secure, headers, .. } = request;
        let Some((check, target)) = forward.check.as_ref().zip(target) else {
            return Ok(Outcome::Send(Passed::new(forward, &rewritten, headers, &Changes::new())?.into()));
        };
        let host = headers.get("x-forwarded-host").map(|host| String::from_utf8_lossy(host.as_bytes()).into_owned());
        let (host, tenant) = (host.unwrap_or_default(), check.tenant.clone());
        let mut call = Call { method, target, host, secure, client, tenant, headers, changes: Changes::new() };
        self.checker.run(table, check, &mut call).await?;
        Ok(Outcome::Send(Passed::new(forward, &rewritten, call.headers, &call.changes)?.into()))
    }
}
