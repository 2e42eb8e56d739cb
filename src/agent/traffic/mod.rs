//! Counts, logs and traces each request under the object that served it.
//!
//! The relay reports the requests that it handles. All others come from the proxy's log of requests.

mod access_log;
mod attribution;
mod counters;
mod egress;
mod exposition;
mod former_routes;
mod lines;
mod port;
mod proxy_log;
mod traces;

pub use port::{bind, serve};
pub use proxy_log::create as create_proxy_log;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use http::HeaderMap;
use parking_lot::{Mutex, RwLock};
use prometheus_client::{metrics::counter::Counter, registry::Registry};
use tokio::task::block_in_place;
use url::Url;

use super::state::Tables;
use crate::model::{BackendName, Engine, Refusal, Table};
use crate::plugin::FailureLog;
use crate::proxy::{CLIENT_LEFT, Finished, Recorder, SpanIds, State};
use crate::render::{Frontend, Sidecar};
use access_log::AccessLog;
use attribution::Attribution;
use counters::Counters;
use former_routes::FormerRoutes;
use proxy_log::ProxyLog;
use traces::Traces;

const READ_INTERVAL: Duration = Duration::from_millis(100);

/// What requests are served by.
pub struct Routing {
    pub tables: Tables,
    pub state: Arc<State>,
}

pub struct Traffic {
    engine: Engine,
    tables: Tables,
    state: Arc<State>,
    former_routes: RwLock<FormerRoutes>,
    reader: Mutex<(ProxyLog, Attribution)>,
    unreadable: Counter,
    counters: Option<Mutex<Counters>>,
    egress: Mutex<egress::EgressCounts>,
    access_log: Option<AccessLog>,
    traces: Option<Traces>,
    last_request: Mutex<Instant>,
    failure_log: FailureLog,
}

impl Traffic {
    /// Call it once the check port is bound, and within the runtime. `collector` takes the traces.
    pub fn start(
        engine: Engine,
        identity: &str,
        sidecar: &Sidecar,
        frontend: &Frontend,
        collector: Option<Url>,
        Routing { tables, state }: Routing,
        registry: &mut Registry,
    ) -> anyhow::Result<Arc<Self>> {
        let path = sidecar.request_log();
        let log =
            ProxyLog::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let unreadable = Counter::default();
        let help =
            "Lines of the proxy's log of requests that were cut short, as when its volume is full";
        registry.register(
            "pointsman_agent_unreadable_requests",
            help,
            unreadable.clone(),
        );
        Ok(Arc::new(Self {
            last_request: Mutex::new(Instant::now()),
            failure_log: FailureLog::default(),
            engine,
            tables,
            state,
            former_routes: RwLock::default(),
            reader: Mutex::new((log, Attribution::new(sidecar, frontend))),
            unreadable,
            counters: sidecar.telemetry.metrics.then(Default::default),
            egress: Mutex::default(),
            access_log: sidecar
                .telemetry
                .access_log
                .then(|| AccessLog::start(std::io::stdout(), registry)),
            traces: collector
                .map(|url| Traces::start(url, engine, identity, registry))
                .transpose()?,
        }))
    }

    /// How long ago the last request ended. It blocks.
    pub fn idle_for(&self) -> Duration {
        self.catch_up();
        self.last_request.lock().elapsed()
    }

    pub async fn run(self: Arc<Self>) {
        loop {
            tokio::time::sleep(READ_INTERVAL).await;
            block_in_place(|| self.catch_up());
        }
    }

    /// Takes in what the proxy has logged so far. It blocks.
    pub fn catch_up(&self) {
        let tables = self.tables.borrow().clone();
        let Some(newest) = tables.first() else { return };
        let (log, attribution) = &mut *self.reader.lock();
        attribution.follow(&tables);
        self.former_routes.write().follow(newest);
        let read = log.read(|line, is_backlog| {
            let Some(mut logged) = lines::parse(self.engine, line) else {
                self.unreadable.inc();
                return;
            };
            let failure = logged.failure.take();
            let Some(request) = attribution.resolve(logged, is_backlog) else {
                return;
            };
            match failure {
                Some(cause) => self.log_failure(newest, &request, &cause),
                None => self.record(request),
            }
        });
        if let Err(error) = read {
            tracing::warn!(%error, "cannot read the proxy's log of requests");
        }
        if let Some(counters) = &self.counters {
            counters.lock().tidy(newest);
        }
    }

    /// The endpoint whose address was dialled, if one was.
    fn backend_of(&self, request: &Finished) -> Option<BackendName> {
        let forward = request.forward.as_ref()?;
        let dialled = request.endpoint.as_ref()?;
        let endpoint = match &forward.backend.endpoints[..] {
            [only] => only,
            several => {
                let resolved = self.state.endpoints(&forward.backend);
                several.get(resolved.iter().find(|it| it.address == *dialled)?.endpoint)?
            }
        };
        Some(
            self.tables
                .borrow()
                .first()?
                .backend_name(forward, endpoint),
        )
    }

    fn log_failure(&self, table: &Table, request: &Finished, cause: &str) {
        let object = request.series.object.as_ref();
        // Requests that no route takes share one budget.
        let namespace = object.map(|key| key.namespace.clone()).unwrap_or_default();
        if self.failure_log.allows(&table.tenant_id(&namespace)) {
            let route = object.map(tracing::field::display);
            tracing::warn!(
                route,
                status = request.status,
                cause,
                "the proxy got no answer"
            );
        }
    }

    /// Gives the last requests a moment to be logged and exported.
    pub async fn flush(&self) {
        block_in_place(|| self.catch_up());
        let flushing = async {
            if let Some(access_log) = &self.access_log {
                access_log.flush().await;
            }
            if let Some(traces) = &self.traces {
                traces.flush().await;
            }
        };
        let _ = tokio::time::timeout(Duration::from_secs(2), flushing).await;
    }
}

impl Recorder for Traffic {
    fn record(&self, mut request: Finished) {
        request.series.backend = self.backend_of(&request);
        // The queue of the access log is not to keep old tables.
        request.forward = None;
        if request.series.object.is_none() && request.status == Refusal::RouteNotFound.status() {
            request.series.former_object = self.former_routes.read().object_for(&request).cloned();
        }
        *self.last_request.lock() = Instant::now();
        if let Some(counters) = &self.counters {
            counters.lock().count(&request);
            if let Some(caller) = request.caller() {
                self.egress.lock().count(caller, &request);
            }
        }
        if let Some(traces) = &self.traces {
            traces.note(&request);
        }
        if let Some(access_log) = &self.access_log {
            access_log.write(request);
        }
    }

    fn join_trace(&self, headers: &mut HeaderMap) -> Option<SpanIds> {
        self.traces.as_ref()?.join(headers)
    }

    fn receive_spans(&self, batch: &[u8]) -> bool {
        let Some(traces) = &self.traces else {
            return false;
        };
        self.catch_up();
        traces.receive(batch).is_some()
    }
}
