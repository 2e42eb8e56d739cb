//! Finds a request's route, and gives the response.

use std::{
    io,
    net::IpAddr,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use axum::body::Body;
use http::{HeaderMap, HeaderValue, Response, header, request::Parts};
use prometheus_client::registry::Registry;
use tokio_util::task::TaskTracker;

use super::arrival::{Arrival, Downstream, Entrance};
use super::backend::{BackendClient, Dialer};
use super::balancing::by_weight;
use super::body::RequestBody;
use super::budgets::{Budgets, Tenant};
use super::emulation::{self, Emulated, PodLimits};
use super::filters::error_pages::{self, Author, ErrorPages, Failed};
use super::filters::{Checker, affinity, compress, response_headers};
use super::forwarder::{self, Forwarder};
use super::metrics::Metrics;
use super::mirror::{self, Original};
use super::recording::{Recorder, Recording};
use super::request::{self, AdmittedRequest};
use super::server::Workers;
use super::streams::StreamRelay;
use super::{Callers, Dependencies, Settings, client, direct};
use crate::model::{
    CLIENT_SUBJECT_HEADER, Decision, FilterChain, FilterKind, Filters, Forward, Name, Outcome,
    PORT_HEADER, PageService, Peer, Refusal, Request, Series, Table, Weighted, x509,
};
use crate::plugin::{Call, Changes, Denial, Proofs, credentials};

const TIDY_INTERVAL: Duration = Duration::from_secs(60);
/// What a request holds besides its head: two connections, and a chunk on its way in each.
const REQUEST_BYTES: usize = 64 * 1024;
/// A head is in a buffer that has grown by doubling, and is written out again.
const HEAD_COPIES: usize = 4;

pub struct Relay {
    settings: Settings,
    forwarder: Arc<Forwarder>,
    callers: Arc<dyn Callers>,
    pub(super) recorder: Arc<dyn Recorder>,
    budgets: Arc<Budgets>,
    error_pages: ErrorPages,
    pod_limits: PodLimits,
    metrics: Metrics,
    pub(super) streams: Arc<StreamRelay>,
    pub(super) workers: Workers,
    /// The connections that requests come on, and those that were upgraded.
    pub(super) tasks: TaskTracker,
}

/// What is to be done with a request that has passed its limits and plugins.
enum Admission {
    Forward {
        forward: Arc<Forward>,
        /// The path and query that the backend gets.
        target: String,
        call: Box<Call>,
        tenant: Tenant,
        downstream: Downstream,
    },
    Respond {
        response: Response<Body>,
        chain: Option<Arc<FilterChain>>,
    },
}

/// What any response of the route gets. It is known before the plugins have ended, so that a
/// refusal gets it too.
#[derive(Default)]
struct Additions {
    filters: Filters,
    cookies: Vec<HeaderValue>,
    emulated: Option<Box<Emulated>>,
}

impl Relay {
    /// Must be called within the runtime.
    pub fn start(
        settings: Settings,
        dependencies: Dependencies,
        registry: &mut Registry,
    ) -> io::Result<Arc<Self>> {
        let Dependencies {
            state,
            resolver,
            callers,
            recorder,
        } = dependencies;
        let tasks = TaskTracker::new();
        let error_pages = ErrorPages::new(resolver.clone());
        let dialer = Arc::new(Dialer::new(resolver.clone(), state.clone()));
        let checker = Checker::start(
            state.clone(),
            resolver,
            settings.rate_limit_server.clone(),
            registry,
        );
        let budgets = Arc::new(Budgets::new(settings.memory_for_requests));
        let forwarder = Arc::new(Forwarder {
            state,
            checker: Arc::new(checker),
            client: BackendClient::start(dialer.clone(), tasks.clone()),
            balancer: Default::default(),
            concurrency: Default::default(),
        });
        let relay = Arc::new(Self {
            metrics: Metrics::register(registry, budgets.clone()),
            streams: Arc::new(StreamRelay {
                forwarder: forwarder.clone(),
                budgets: budgets.clone(),
                dialer,
                recorder: recorder.clone(),
                failure_log: Default::default(),
            }),
            forwarder,
            error_pages,
            pod_limits: PodLimits::default(),
            settings,
            callers,
            recorder,
            budgets,
            workers: Workers::start()?,
            tasks,
        });
        tokio::spawn(tidy(Arc::downgrade(&relay)));
        Ok(relay)
    }

    /// The rate limits that this pod counts.
    pub fn limits(&self) -> Arc<super::limits::Limiter> {
        self.forwarder.checker.limits.clone()
    }

    pub(super) fn table(&self) -> arc_swap::Guard<Option<Arc<Table>>> {
        self.forwarder.state.table.load()
    }

    /// For a drain. It ends when every connection has.
    pub(super) async fn until_idle(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }

    pub(super) fn respond_to_anyone(&self, head: &Parts) -> Result<Response<Body>, Refusal> {
        let table = self.forwarder.state.table.load();
        direct::to_anyone(head, table.as_deref(), self.settings.public_https_port)
    }

    pub(super) async fn respond(
        &self,
        mut head: Parts,
        body: RequestBody,
        arrival: Arrival,
    ) -> Response<Body> {
        let mut recording = Recording::begin(self.recorder.clone(), &head, arrival.client);
        let response = match &self.forwarder.state.table.load_full() {
            Some(table) => {
                self.relay(table, &mut head, body, arrival, &mut recording)
                    .await
            }
            None => direct::denial(Refusal::Unavailable.into(), &head.headers),
        };
        recording.follow(response)
    }

    async fn relay(
        &self,
        table: &Arc<Table>,
        head: &mut Parts,
        body: RequestBody,
        arrival: Arrival,
        recording: &mut Recording,
    ) -> Response<Body> {
        let mut additions = Additions::default();
        let admission = self
            .admit(table, head, arrival, &mut additions, recording)
            .await;
        self.metrics.count_check(&admission);
        if let Some(ticket) = &recording.ticket {
            body.charge_to(ticket.tenant());
        }
        let is_forwarded = matches!(admission, Ok(Admission::Forward { .. }));
        let response = match admission {
            Ok(admission) => {
                self.fulfil(
                    table,
                    head,
                    admission,
                    body,
                    additions.emulated.as_deref_mut(),
                    recording,
                )
                .await
            }
            Err(denial) => Err(denial),
        };
        recording.request.refusal = response.as_ref().err().and_then(Denial::refusal);
        let author = match response {
            Err(_) => Some(Author::Gateway),
            Ok(_) => is_forwarded.then_some(Author::Backend),
        };
        let mut response = response.unwrap_or_else(|denial| direct::denial(denial, &head.headers));
        let pages = additions.filters.error_pages();
        if let Some(page) = author.and_then(|it| {
            error_pages::choose(pages, response.status().as_u16(), it, &head.headers)
        }) {
            let namespace = recording
                .request
                .series
                .object
                .as_ref()
                .map(|key| &key.namespace);
            let failed = Failed {
                table,
                asked: head,
                namespace: namespace.map(|it| &**it),
            };
            let tenant_of = |service: &PageService| {
                self.budgets
                    .tenant(table, namespace.unwrap_or(&service.namespace))
            };
            response = Box::pin(self.error_pages.replace(page, failed, tenant_of, response)).await;
        }
        if let Some(emulated) = additions.emulated {
            response = emulated.finish(response, &mut additions.cookies);
        }
        response_headers::apply(&additions.filters, &head.headers, response.headers_mut());
        for cookie in additions.cookies {
            let _ = response
                .headers_mut()
                .try_append(header::SET_COOKIE, cookie);
        }
        if is_forwarded
            && additions.filters.has(FilterKind::Compress)
            && let Some(ticket) = &recording.ticket
        {
            return compress::apply(
                head,
                response,
                ticket.tenant(),
                &mut recording.encoder_memory,
            );
        }
        response
    }

    /// Finds the request's route, and runs its limits and plugins.
    async fn admit(
        &self,
        table: &Table,
        head: &Parts,
        mut arrival: Arrival,
        additions: &mut Additions,
        recording: &mut Recording,
    ) -> Result<Admission, Denial> {
        let client = arrival.client;
        if let Some(certificate) = arrival.listener_certificate.take() {
            // A host's own CAs are not met by those of its listener.
            let virtual_host = table.virtual_host_for(request::host(head));
            if virtual_host.is_none_or(|it| it.client_ca.is_none()) {
                arrival.certificate = Some(certificate);
            }
        }
        let mut request = self.read(head, &arrival, recording).await?;
        let virtual_host = table
            .virtual_host_for(&request.host)
            .filter(|_| request.caller.is_none());
        // Before any route is asked, since a snippet's `$http_cookie` could give a session away.
        let mut proofs = Proofs::default();
        if virtual_host.is_some_and(|virtual_host| virtual_host.has_sign_in()) {
            proofs.take_cookies(&mut request.headers);
        }
        let Decision {
            outcome,
            response,
            target,
            object,
            rule: _,
        } = table.decide(&request);
        recording.request.series = match request.caller {
            Some(_) => Series {
                object: object.cloned(),
                ..Series::default()
            },
            None => table.series(object.cloned(), &request.host),
        };
        if arrival.is_looping {
            return Err(Refusal::LoopDetected.into());
        }
        recording.is_reported = !matches!(outcome, Outcome::Healthy);
        let unmatched = virtual_host.map(|virtual_host| &virtual_host.unmatched);
        additions.filters = response.or(unmatched).cloned().unwrap_or_default();

        if let Some(target) = &target {
            additions.emulated = Emulated::of(
                &additions.filters,
                &request,
                target,
                &head.headers,
                &outcome,
            )?;
        }
        let outcome =
            self.choose_backend(outcome, &request.headers, additions.emulated.as_deref_mut());
        let chain = match &outcome {
            Outcome::Forward { forward, .. } => {
                additions.filters = forward.filters().clone();
                // Before the limits, so that it uses none of the allowed callers' allowance.
                if !forward.allows_caller(recording.request.service_account.as_deref()) {
                    return Err(Refusal::Forbidden.into());
                }
                forward.chain.clone()
            }
            Outcome::Redirect { chain, .. }
            | Outcome::Respond { chain, .. }
            | Outcome::SignIn { chain, .. } => chain.clone(),
            _ => {
                let response = self.respond_directly(table, head, outcome, additions)?;
                return Ok(Admission::Respond {
                    response,
                    chain: None,
                });
            }
        };

        let tenant = self.budgets.tenant(table, &chain.tenant.namespace);
        let ticket = tenant.admit_request(REQUEST_BYTES + HEAD_COPIES * head_bytes(head));
        recording.ticket = Some(ticket.inspect_err(|_| self.metrics.count_overload())?);

        if arrival.window_bytes > 0 {
            let memory = tenant.reserve(arrival.window_bytes);
            recording.window_memory = Some(memory.inspect_err(|_| self.metrics.count_overload())?);
        }

        let public_host = request.headers.get(client::X_FORWARDED_HOST);
        let mut call = Box::new(Call {
            method: request.method,
            target: target.ok_or(Refusal::Unavailable)?,
            host: public_host
                .map(|host| String::from_utf8_lossy(host.as_bytes()).into_owned())
                .unwrap_or_default(),
            secure: request.secure,
            client,
            tenant: chain.tenant.namespace.clone(),
            headers: request.headers,
            changes: Changes::new(),
            cookies: Vec::new(),
            service_account: recording.request.service_account.clone(),
            consumers: Vec::new(),
            proofs,
        });
        if let Some(emulated) = &mut additions.emulated {
            if matches!(outcome, Outcome::Forward { .. }) {
                emulated.count(&self.pod_limits, &chain.route)?;
            }
            emulated.before_guards(&mut call);
        }
        let mut verdict = Ok(());
        if !chain.plugins.is_empty() || !chain.limits.is_empty() {
            let started = Instant::now();
            verdict = self.forwarder.checker.run(table, &chain, &mut call).await;
            self.metrics.time_check(started.elapsed());
        }
        additions.cookies = std::mem::take(&mut call.cookies);
        if let Some(consumer) = call.consumer() {
            recording.request.set_consumer(consumer.name);
        }
        if let Some(emulated) = additions.emulated.as_mut().filter(|_| verdict.is_err()) {
            emulated.note_refusal();
        }
        verdict?;

        Ok(match outcome {
            Outcome::Forward { forward, target } => Admission::Forward {
                forward,
                target,
                call,
                tenant,
                downstream: arrival.downstream,
            },
            other => Admission::Respond {
                response: self.respond_directly(table, head, other, additions)?,
                chain: Some(chain),
            },
        })
    }

    /// The request as routes match it.
    async fn read(
        &self,
        head: &Parts,
        arrival: &Arrival,
        recording: &mut Recording,
    ) -> Result<Request, Denial> {
        let client = arrival.client;
        let mut headers = request::clients_headers(&head.headers, &self.settings.kept_headers);
        if let Some(port) = &arrival.listener_port {
            headers.insert(PORT_HEADER, port.clone());
        }
        recording.request.span = self.recorder.join_trace(&mut headers);
        if arrival.entrance == Entrance::Egress {
            recording.request.service_account = Some(self.caller(&mut headers, client).await?);
        }
        let caller = recording.request.caller().map(Name::from);
        let certificate = arrival.certificate.clone();
        let subject = certificate.as_deref().and_then(x509::subject);
        let service_account = recording.request.service_account.clone();
        if let Some(name) = service_account.as_deref().or(subject.as_deref()) {
            recording.request.set_consumer(name);
        }
        if let Some(subject) = &subject {
            request::change(&mut headers, CLIENT_SUBJECT_HEADER, Some(subject))
                .ok_or(Refusal::Unavailable)?;
        }
        Ok(Request {
            method: head.method.as_str().into(),
            host: request::host(head).into(),
            target: head
                .uri
                .path_and_query()
                .map(|target| target.as_str().into())
                .unwrap_or_default(),
            secure: client::is_secure(&headers),
            has_certificate: subject.is_some(),
            peer: Peer {
                address: Some(client),
                certificate,
                request_id: fastrand::u128(..),
            },
            headers,
            caller,
        })
    }

    /// The ServiceAccount that an egress call comes from. Its token is taken out of `headers`.
    async fn caller(&self, headers: &mut HeaderMap, client: IpAddr) -> Result<Name, Denial> {
        let caller = match credentials(headers, "Bearer") {
            Some(token) => self.callers.service_account(token, client).await,
            None => Err(Refusal::Unauthenticated),
        };
        headers.remove(header::AUTHORIZATION);
        caller.map_err(|refusal| match refusal {
            Refusal::Unauthenticated => Denial::challenge("Bearer realm=\"pointsman\""),
            other => other.into(),
        })
    }

    /// Of a split: the backend that the client's affinity cookie names, or else one by weight.
    fn choose_backend(
        &self,
        outcome: Outcome,
        sent: &HeaderMap,
        emulated: Option<&mut Emulated>,
    ) -> Outcome {
        let Outcome::Split(mut legs) = outcome else {
            return outcome;
        };
        let is_remembered = |leg: &Weighted<Outcome>| match &leg.value {
            Outcome::Forward { forward, .. } => {
                let endpoints = self.forwarder.state.endpoints(&forward.backend);
                affinity::remembered(forward, &endpoints, sent).is_some()
            }
            _ => false,
        };
        let at_random = || by_weight(legs.iter().map(|leg| leg.weight.into()));
        match legs.iter().position(is_remembered).or_else(at_random) {
            Some(place) => {
                let fallback = emulated.and_then(|it| {
                    it.fall_back(place, |at| {
                        emulation::is_ready(&self.forwarder.state, legs.get(at))
                    })
                });
                legs.swap_remove(fallback.unwrap_or(place)).value
            }
            None => Outcome::Refuse(Refusal::UpstreamNotFound),
        }
    }

    /// For the outcomes that need no backend.
    fn respond_directly(
        &self,
        table: &Table,
        head: &Parts,
        outcome: Outcome,
        additions: &mut Additions,
    ) -> Result<Response<Body>, Refusal> {
        let usual = self.settings.public_https_port;
        let https_port = || table.https_port().unwrap_or(usual);
        match outcome {
            Outcome::Redirect {
                status, location, ..
            } => direct::redirect(status, location.url(https_port())),
            Outcome::Respond { response, .. } => direct::fixed(&response),
            Outcome::RedirectToHttps { target } => {
                direct::redirect_to_https(head, &target, https_port())
            }
            Outcome::Challenge => direct::challenge(head.uri.path(), Some(table)),
            Outcome::Healthy => Ok(Response::new("OK".into())),
            Outcome::Preflight => {
                additions.filters = additions.filters.only(&[FilterKind::Cors]);
                Ok(response_headers::preflight(
                    additions.filters.cors(),
                    &head.headers,
                ))
            }
            Outcome::Refuse(refusal) => Err(refusal),
            Outcome::Forward { .. } | Outcome::Split(_) | Outcome::SignIn { .. } => {
                Err(Refusal::Unavailable)
            }
        }
    }

    async fn fulfil(
        &self,
        table: &Arc<Table>,
        head: &mut Parts,
        admission: Admission,
        body: RequestBody,
        mut emulated: Option<&mut Emulated>,
        recording: &mut Recording,
    ) -> Result<Response<Body>, Denial> {
        let (response, chain) = match admission {
            Admission::Respond {
                response,
                chain: None,
            } => return Ok(response),
            Admission::Respond {
                response,
                chain: Some(chain),
            } => (response, chain),
            Admission::Forward {
                forward,
                target,
                call,
                tenant,
                downstream,
            } => {
                if forwarder::is_too_large(&forward, head) {
                    return Err(Refusal::BodyTooLarge.into());
                }
                let original = Original {
                    table,
                    forward: &forward,
                    head,
                    call: &call,
                    body: &body,
                    tenant: &tenant,
                };
                mirror::send_copies(&self.forwarder, original);
                recording.request.forward = Some(forward.clone());
                if let Some(emulated) = &mut emulated {
                    emulated.yield_to(&call, &forward);
                }
                let mut admitted = AdmittedRequest::new(table, tenant, forward, target, *call)?;
                admitted.downstream = downstream;
                if let Some(emulated) = emulated {
                    emulated.after_guards(&mut admitted);
                }
                let dialled = &mut recording.request.endpoint;
                let response = self
                    .forwarder
                    .forward(head, &admitted, body, dialled)
                    .await?;
                (response, admitted.forward.chain.clone())
            }
        };
        if chain.plugins.iter().all(|it| it.binding.plugin().is_none()) {
            return Ok(response);
        }
        let (mut head, body) = response.into_parts();
        Box::pin(self.forwarder.checker.on_response(table, &chain, &mut head)).await?;
        Ok(Response::from_parts(head, body))
    }
}

fn head_bytes(head: &Parts) -> usize {
    let target = head.uri.path_and_query().map_or(0, |it| it.as_str().len());
    let line_bytes = |(name, value): (&http::HeaderName, &HeaderValue)| {
        name.as_str().len() + value.len() + size_of::<HeaderValue>()
    };
    target + head.headers.iter().map(line_bytes).sum::<usize>()
}

async fn tidy(relay: Weak<Relay>) {
    loop {
        tokio::time::sleep(TIDY_INTERVAL).await;
        let Some(relay) = relay.upgrade() else {
            return;
        };
        relay.forwarder.checker.tidy();
        relay.forwarder.balancer.tidy();
        relay.forwarder.concurrency.tidy();
        relay.budgets.tidy();
        relay.pod_limits.tidy();
    }
}
