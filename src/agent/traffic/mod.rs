//! Counts, logs and traces each request under the object that served it.
//!
//! The relay reports the requests that it handles. Any others come from the proxy's log of requests.

mod access_log;
mod attribution;
mod counters;
mod egress;
mod exposition;
mod former_routes;
mod lines;
mod port;
mod proxy_log;
mod tally;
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
use thread_local::ThreadLocal;
use tokio::task::block_in_place;
use url::Url;

use super::state::Tables;
use crate::model::{BackendName, Engine, ProxyKind, Refusal, Table};
use crate::plugin::FailureLog;
use crate::proxy::{CLIENT_LEFT, Finished, Recorder, SpanIds, State};
use crate::render::{Frontend, Sidecar, Telemetry};
use access_log::AccessLog;
use attribution::Attribution;
use counters::Counters;
use former_routes::FormerRoutes;
use proxy_log::ProxyLog;
use tally::Tallies;
use traces::Traces;

const READ_INTERVAL: Duration = Duration::from_millis(100);

/// What requests are served by.
pub struct Routing {
    pub tables: Tables,
    pub state: Arc<State>,
}

pub struct Settings<'a> {
    pub engine: Engine,
    pub identity: &'a str,
    pub telemetry: Telemetry,
    /// It takes the traces.
    pub collector: Option<Url>,
    pub proxy: Option<LoggingProxy<'a>>,
}

/// The proxy whose log has the requests that it serves by itself.
pub struct LoggingProxy<'a> {
    pub kind: ProxyKind,
    pub sidecar: &'a Sidecar,
    pub frontend: &'a Frontend,
}

struct LogReader {
    kind: ProxyKind,
    log: ProxyLog,
    attribution: Attribution,
    unreadable: Counter,
}

pub struct Traffic {
    tables: Tables,
    state: Arc<State>,
    former_routes: RwLock<FormerRoutes>,
    reader: Option<Mutex<LogReader>>,
    counters: Option<Mutex<Counters>>,
    /// What each thread has counted, and `counters` does not have yet.
    tallies: ThreadLocal<Mutex<Tallies>>,
    egress: Mutex<egress::EgressCounts>,
    access_log: Option<AccessLog>,
    traces: Option<Traces>,
    /// Only Caddy's reloads wait for a quiet time.
    last_request: Option<Mutex<Instant>>,
    failure_log: FailureLog,
}

impl LogReader {
    fn open(proxy: LoggingProxy<'_>, registry: &mut Registry) -> anyhow::Result<Self> {
        let path = proxy.sidecar.request_log();
        let unreadable = Counter::default();
        let help =
            "Lines of the proxy's log of requests that were cut short, as when its volume is full";
        let name = "pointsman_agent_unreadable_requests";
        registry.register(name, help, unreadable.clone());
        Ok(Self {
            kind: proxy.kind,
            log: ProxyLog::open(&path)
                .with_context(|| format!("cannot read {}", path.display()))?,
            attribution: Attribution::new(proxy.sidecar, proxy.frontend),
            unreadable,
        })
    }
}

impl Traffic {
    /// Call it once the check port is bound, and within the runtime.
    pub fn start(
        settings: Settings<'_>,
        Routing { tables, state }: Routing,
        registry: &mut Registry,
    ) -> anyhow::Result<Arc<Self>> {
        let Settings {
            engine,
            identity,
            telemetry,
            collector,
            proxy,
        } = settings;
        let reader = proxy.map(|proxy| LogReader::open(proxy, registry));
        let reader = reader.transpose()?.map(Mutex::new);
        let traces = collector.zip(telemetry.trace_ratio);
        let traces =
            traces.map(|(url, ratio)| Traces::start(url, ratio, engine, identity, registry));
        Ok(Arc::new(Self {
            last_request: (engine == Engine::Caddy).then(|| Mutex::new(Instant::now())),
            failure_log: FailureLog::default(),
            tables,
            state,
            former_routes: RwLock::default(),
            reader,
            counters: telemetry.metrics.then(Default::default),
            tallies: ThreadLocal::new(),
            egress: Mutex::default(),
            traces: traces.transpose()?,
            access_log: telemetry
                .access_log
                .then(|| AccessLog::start(std::io::stdout(), registry)),
        }))
    }

    /// How long ago the last request to Caddy ended. It blocks.
    pub fn idle_for(&self) -> Duration {
        self.catch_up();
        let last = self.last_request.as_ref();
        last.map_or(Duration::ZERO, |last| last.lock().elapsed())
    }

    pub async fn run(self: Arc<Self>) {
        loop {
            tokio::time::sleep(READ_INTERVAL).await;
            block_in_place(|| self.catch_up());
        }
    }

    /// Takes in what has been logged and counted so far. It blocks.
    pub fn catch_up(&self) {
        let tables = self.tables.borrow().clone();
        let Some(newest) = tables.first() else { return };
        self.former_routes.write().follow(newest);
        if let Some(reader) = &self.reader {
            self.read_log(&mut reader.lock(), &tables);
        }
        self.gather_counts();
        if let Some(counters) = &self.counters {
            counters.lock().tidy(newest);
        }
    }

    fn gather_counts(&self) {
        if let Some(counters) = &self.counters {
            let mut counters = counters.lock();
            for tallies in &self.tallies {
                let tallies = std::mem::take(&mut *tallies.lock());
                counters.add(tallies);
            }
        }
    }

    fn read_log(&self, reader: &mut LogReader, tables: &[Arc<Table>]) {
        reader.attribution.follow(tables);
        let read = reader.log.read(|line, is_backlog| {
            let Some(mut logged) = lines::parse(reader.kind, line) else {
                reader.unreadable.inc();
                return;
            };
            let failure = logged.failure.take();
            let Some(mut request) = reader.attribution.resolve(logged, is_backlog) else {
                return;
            };
            match failure {
                Some(cause) => self.log_failure(&tables[0], &request, &cause),
                None => self.record(&mut request),
            }
        });
        if let Err(error) = read {
            tracing::warn!(%error, "cannot read the proxy's log of requests");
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
        let table = self.state.table.load();
        Some(table.as_ref()?.backend_name(forward, endpoint))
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
    fn record(&self, request: &mut Finished) {
        request.series.backend = self.backend_of(request);
        // The queue of the access log is not to keep old tables.
        request.forward = None;
        if request.series.object.is_none() && request.status == Refusal::RouteNotFound.status() {
            request.series.former_object = self.former_routes.read().object_for(request).cloned();
        }
        if let Some(last) = &self.last_request {
            *last.lock() = Instant::now();
        }
        if self.counters.is_some() {
            self.tallies.get_or_default().lock().count(request);
            if let Some(caller) = request.caller() {
                self.egress.lock().count(caller, request);
            }
        }
        if let Some(traces) = &self.traces {
            traces.note(request);
        }
        if let Some(access_log) = &self.access_log {
            access_log.write(request.clone());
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
