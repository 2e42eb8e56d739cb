//! Takes the requests that a proxy cannot handle alone, has them checked, and sends them on. `render::wire` describes
//! the hop.

mod affinity;
mod answers;
mod body;
mod compress;
mod exchange;
mod hints;
mod locations;
mod mirror;
mod outbound;
mod pool;
mod port;
mod recording;
mod request;
mod response;
mod sign_in;
mod socket;

pub use port::serve;

use std::sync::Arc;

use axum::{body::Body, response::IntoResponse};
use http::{HeaderMap, HeaderValue, Response, header, request::Parts};
use subtle::ConstantTimeEq;
use tokio::time::timeout;
use tokio_util::task::TaskTracker;

use self::{body::RequestBody, outbound::Outbound, recording::Recording, request::AdmittedRequest};
use super::check::{Checker, client};
use super::traffic::{Finished, Traffic};
use super::{dial::Peers, endpoints::Endpoints, state::Tables};
use crate::cluster::traffic::Series;
use crate::model::{
    CLIENT_SUBJECT_HEADER, Decision, FilterChain, FilterKind, Filters, Forward, Outcome as Answer,
    PORT_HEADER, Refusal, Request, Table, Weighted, find_filter,
};
use crate::plugin::{Call, Changes, Denial};
use crate::render::{Frontend, Sidecar, wire};

pub struct Relay {
    pod: Sidecar,
    frontend: Frontend,
    tables: Tables,
    checker: Arc<Checker>,
    traffic: Arc<Traffic>,
    outbound: Outbound,
    mirror_budgets: mirror::Budgets,
    /// Connections from the proxy, and those that were upgraded.
    tasks: TaskTracker,
}

/// A request that is not refused.
enum Outcome {
    /// With the path and query that the backend gets.
    Send(Arc<Forward>, String, Box<Call>),
    Answer(Response<Body>, Option<Arc<FilterChain>>),
}

/// What the client gets with any response. It is known before the check has ended, so that a refusal gets it too.
#[derive(Default)]
struct Additions {
    policy: Filters,
    cookies: Vec<HeaderValue>,
}

impl Relay {
    /// Must be called within the runtime.
    pub fn start(
        pod: Sidecar,
        frontend: Frontend,
        tables: Tables,
        checker: Arc<Checker>,
        endpoints: Arc<Endpoints>,
        peers: Peers,
        traffic: Arc<Traffic>,
    ) -> Arc<Self> {
        let tasks = TaskTracker::new();
        let outbound = Outbound::start(endpoints, peers, tasks.clone());
        Arc::new(Self {
            pod,
            frontend,
            tables,
            checker,
            traffic,
            outbound,
            mirror_budgets: Default::default(),
            tasks,
        })
    }

    async fn answer(self: &Arc<Self>, head: Parts, body: RequestBody) -> Response<Body> {
        let table = self.tables.borrow().first().cloned();
        if !self.is_from_proxy(&head.headers) {
            let answer = answers::to_anyone(&head, table.as_deref(), &self.frontend);
            return answer.unwrap_or_else(|refusal| answers::denial(refusal.into(), &head.headers));
        }
        if head
            .headers
            .get(wire::PORT)
            .is_some_and(|port| port == wire::TRACES)
        {
            return self
                .traffic
                .receive_spans(Body::new(body))
                .await
                .into_response();
        }
        let mut recording = Recording::begin(self.traffic.clone(), &head);
        let answer = match table {
            Some(table) => self.relay(&table, head, body, &mut recording.request).await,
            None => answers::denial(Refusal::Unavailable.into(), &head.headers),
        };
        recording.follow(answer)
    }

    async fn relay(
        self: &Arc<Self>,
        table: &Arc<Table>,
        mut head: Parts,
        body: RequestBody,
        record: &mut Finished,
    ) -> Response<Body> {
        let mut additions = Additions::default();
        let mut compresses = false;
        let answer = match self
            .checker
            .metrics
            .measure(self.admit(table, &head, &mut additions, record))
            .await
        {
            Ok(outcome) => {
                if let Outcome::Send(forward, ..) = &outcome {
                    compresses = forward.filters().has(FilterKind::Compress);
                }
                self.fulfil(table, &mut head, outcome, body, record).await
            }
            Err(denial) => Err(denial),
        };
        let mut answer = answer.unwrap_or_else(|denial| answers::denial(denial, &head.headers));
        response::apply(&additions.policy, &head.headers, answer.headers_mut());
        for cookie in additions.cookies {
            let _ = answer.headers_mut().try_append(header::SET_COOKIE, cookie);
        }
        if compresses {
            compress::apply(&head, answer)
        } else {
            answer
        }
    }

    async fn fulfil(
        self: &Arc<Self>,
        table: &Arc<Table>,
        head: &mut Parts,
        outcome: Outcome,
        mut body: RequestBody,
        record: &mut Finished,
    ) -> Result<Response<Body>, Denial> {
        let (answer, check) = match outcome {
            Outcome::Answer(answer, check) => (answer, check),
            Outcome::Send(forward, target, call) => {
                if exchange::is_too_large(&forward, head) {
                    return Err(Refusal::BodyTooLarge.into());
                }
                self.mirror(table, &forward, head, &call, &mut body);
                let admitted = AdmittedRequest::new(forward, &target, *call)?;
                let sending = self.send(table, head, &admitted, body, &mut record.endpoint);
                let answer = match find_filter!(admitted.forward.filters(), Deadline) {
                    Some(limit) => timeout(*limit, sending)
                        .await
                        .map_err(|_| outbound::too_late())?,
                    None => sending.await,
                };
                (answer?, Some(admitted.forward.chain.clone()))
            }
        };
        let Some(check) = check else {
            return Ok(answer);
        };
        let (mut head, body) = answer.into_parts();
        self.checker.on_response(table, &check, &mut head).await?;
        Ok(Response::from_parts(head, body))
    }

    fn is_from_proxy(&self, headers: &HeaderMap) -> bool {
        let secret = self.pod.secret.as_bytes();
        !secret.is_empty()
            && headers
                .get(wire::SECRET)
                .is_some_and(|sent| sent.as_bytes().ct_eq(secret).into())
    }

    async fn admit(
        &self,
        table: &Table,
        head: &Parts,
        additions: &mut Additions,
        record: &mut Finished,
    ) -> Result<Outcome, Denial> {
        let client = client::address(&head.headers, &self.frontend.trusted_proxies)
            .ok_or(Refusal::Unavailable)?;
        let mut headers = request::clients_headers(&head.headers, &self.pod.kept_headers);
        if let Some(port) = head.headers.get(PORT_HEADER)
            && self.frontend.listeners.is_some()
        {
            headers.insert(PORT_HEADER, port.clone());
        }
        record.client = Some(client);
        record.span = self
            .traffic
            .traces
            .as_ref()
            .and_then(|traces| traces.join(&mut headers));
        let caller = match head.headers.get(wire::PORT) {
            Some(port) if port == wire::INGRESS => None,
            Some(port) if port == wire::EGRESS => {
                Some(self.checker.caller(&mut headers, client).await?)
            }
            _ => return Err(Refusal::Forbidden.into()),
        };
        let subject = client::subject(&head.headers);
        if let Some(subject) = &subject {
            request::change(&mut headers, CLIENT_SUBJECT_HEADER, Some(subject))
                .ok_or(Refusal::Unavailable)?;
        }
        let request = Request {
            method: head.method.to_string(),
            host: request::host(head).into(),
            target: head
                .uri
                .path_and_query()
                .map(ToString::to_string)
                .unwrap_or_default(),
            secure: client::is_secure(&headers),
            has_certificate: subject.is_some(),
            headers,
            caller,
        };

        let Decision {
            outcome: answer,
            response,
            target,
            object,
        } = table.decide(&request);
        let virtual_host = request
            .caller
            .is_none()
            .then(|| table.virtual_host_name(&request.host))
            .flatten();
        record.series = Series {
            object: object.cloned(),
            host: virtual_host.cloned(),
        };
        let answer = self.draw(answer, &request.headers);
        let policy = if let Answer::Forward { forward, .. } = &answer {
            Some(forward.filters())
        } else {
            response
        };
        additions.policy = policy.cloned().unwrap_or_default();
        let check = match &answer {
            Answer::Forward { forward, .. } => Some(forward.chain.clone()),
            Answer::Redirect { chain, .. } | Answer::Respond { chain, .. } => Some(chain.clone()),
            Answer::Refuse(refusal) => return Err((*refusal).into()),
            _ => None,
        };
        let Request {
            method,
            secure,
            headers,
            ..
        } = request;
        let mut call = target.zip(object).map(|(target, route)| {
            let host = headers
                .get("x-forwarded-host")
                .map(|host| String::from_utf8_lossy(host.as_bytes()).into_owned());
            let host = host.unwrap_or_default();
            let tenant = check
                .as_ref()
                .map_or(&route.namespace, |it| &it.tenant)
                .clone();
            Box::new(Call {
                method,
                target,
                host,
                secure,
                client,
                tenant,
                headers,
                changes: Changes::new(),
                cookies: Vec::new(),
            })
        });
        if let Some(check) = &check {
            let call = call.as_mut().ok_or(Refusal::Unavailable)?;
            let verdict = self.checker.run(table, check, call).await;
            additions.cookies = std::mem::take(&mut call.cookies);
            verdict?;
        }
        let answer = match answer {
            Answer::Forward { forward, target } => {
                return Ok(Outcome::Send(
                    forward,
                    target,
                    call.ok_or(Refusal::Unavailable)?,
                ));
            }
            Answer::Redirect {
                status, location, ..
            } => answers::relocation(status, location.url(self.frontend.public_https_port)),
            Answer::Respond { response, .. } => answers::fixed(&response),
            Answer::RedirectToHttps { target } => answers::redirect(head, &target, &self.frontend),
            Answer::Challenge => answers::challenge(head.uri.path(), Some(table)),
            Answer::Healthy => Ok(Response::new("OK".into())),
            Answer::Preflight => {
                additions.policy = additions.policy.only(&[FilterKind::Cors]);
                Ok(response::preflight(additions.policy.cors(), &head.headers))
            }
            Answer::Split(_) | Answer::Refuse(_) => Err(Refusal::Unavailable),
        };
        Ok(Outcome::Answer(answer?, check))
    }

    /// One share of a split: that which the client's affinity cookie names, or else one by weight.
    fn draw(&self, answer: Answer, sent: &HeaderMap) -> Answer {
        let Answer::Split(mut shares) = answer else {
            return answer;
        };
        let is_remembered = |share: &Weighted<Answer>| match &share.value {
            Answer::Forward { forward, .. } => {
                affinity::remembered(forward, &self.outbound.resolved_endpoints(forward), sent)
                    .is_some()
            }
            _ => false,
        };
        let by_weight = || {
            let point = fastrand::u64(
                ..shares
                    .iter()
                    .map(|share| u64::from(share.weight))
                    .sum::<u64>()
                    .max(1),
            );
            let mut so_far = 0;
            shares.iter().position(|share| {
                so_far += u64::from(share.weight);
                so_far > point
            })
        };
        let place = shares.iter().position(is_remembered).or_else(by_weight);
        place.map_or(Answer::Refuse(Refusal::UpstreamNotFound), |place| {
            shares.swap_remove(place).value
        })
    }
}
