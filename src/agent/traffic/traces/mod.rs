//! Traces. A proxy starts or continues them, and hands its spans to the agent. The agent names them by object, takes
//! out all that may hold a credential, adds the relay's own, and exports them. With no proxy, the relay's is the only one.

mod context;
mod export;
mod spans;

use std::{collections::HashMap, io::Read, num::NonZeroUsize};

use http::HeaderMap;
use lru::LruCache;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::trace::v1::{Span, span::SpanKind};
use parking_lot::Mutex;
use prometheus_client::registry::Registry;
use prost::Message;
use url::Url;

use super::{Finished, SpanIds};
use crate::model::Engine;
use context::TraceContext;
use export::Exporter;
use spans::Outcome;

/// A proxy holds spans back for up to 5 s.
const REMEMBERED_REQUESTS: NonZeroUsize = NonZeroUsize::new(100_000).unwrap();

pub struct Traces {
    /// By the id of a span of the proxy.
    outcomes: Mutex<LruCache<[u8; 8], Outcome>>,
    exporter: Exporter,
    has_proxy: bool,
    /// The share of new traces that are recorded.
    ratio: f64,
}

impl Traces {
    /// The size limit of one batch of the proxy's spans.
    pub const MAX_BATCH_BYTES: usize = 32 * 1024 * 1024;

    pub fn start(
        collector: Url,
        ratio: f64,
        engine: Engine,
        identity: &str,
        registry: &mut Registry,
    ) -> reqwest::Result<Self> {
        let exporter = Exporter::start(collector, spans::resource(engine, identity), registry)?;
        Ok(Self {
            outcomes: LruCache::sparse(REMEMBERED_REQUESTS).into(),
            has_proxy: engine.proxy().is_some(),
            ratio,
            exporter,
        })
    }

    /// Puts the relay before the backend in a request's trace.
    pub fn join(&self, headers: &mut HeaderMap) -> Option<SpanIds> {
        let context = match TraceContext::read(headers) {
            None if !self.has_proxy => TraceContext::begin(headers, self.ratio),
            sent => sent?,
        };
        Some(context.pass_on(headers))
    }

    pub(super) fn note(&self, request: &Finished) {
        if self.has_proxy
            && let Some(proxy_span) = request.span.and_then(|ids| ids.parent)
        {
            self.outcomes.lock().put(proxy_span, Outcome::of(request));
        }
        spans::of_relay(request)
            .into_iter()
            .for_each(|span| self.exporter.send(span));
    }

    /// Takes a batch from the proxy, once its requests have been noted. `None` if it is no OTLP.
    pub fn receive(&self, body: &[u8]) -> Option<()> {
        let mut unpacked = Vec::new();
        let mut gzip = flate2::read::GzDecoder::new(body).take(Self::MAX_BATCH_BYTES as u64);
        let body = if gzip.read_to_end(&mut unpacked).is_ok() {
            &unpacked
        } else {
            body
        };
        let batch = ExportTraceServiceRequest::decode(body)
            .ok()?
            .resource_spans
            .into_iter();
        let batch: Vec<Span> = batch
            .flat_map(|it| it.scope_spans)
            .flat_map(|it| it.spans)
            .collect();

        // Traefik has a span for the request and one below it for the backend. An outcome is noted under either.
        let mut outcomes = self.outcomes.lock();
        let request_of = |span: &Span| {
            let is_below = span.kind() != SpanKind::Server;
            if is_below {
                span.parent_span_id.clone()
            } else {
                span.span_id.clone()
            }
        };
        let noted = |span: &Span| {
            Some((
                request_of(span),
                outcomes.peek(span.span_id.as_array()?)?.clone(),
            ))
        };
        let known: HashMap<_, _> = batch.iter().filter_map(noted).collect();
        for span in batch {
            let request = request_of(&span);
            let outcome = request.as_array().and_then(|id| match known.get(&request) {
                // The two may come in different batches.
                Some(outcome) => Some(outcomes.get_or_insert(*id, || outcome.clone())),
                None => outcomes.peek(id),
            });
            if outcome.is_some() || !spans::is_probe(&span) {
                self.exporter.send(spans::of_proxy(span, outcome));
            }
        }
        Some(())
    }

    pub(super) async fn flush(&self) {
        self.exporter.flush().await;
    }
}
