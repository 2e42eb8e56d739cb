//! Sends spans to the collector in batches, as OTLP over HTTP. What it cannot take is dropped and counted.

use std::time::Duration;

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span};
use prometheus_client::metrics::{counter::Counter, family::Family};
use prometheus_client::registry::Registry;
use prost::Message as _;
use reqwest::{Client, header};
use tokio::sync::{mpsc, oneshot};
use url::Url;

const QUEUE_LENGTH: usize = 8192;
const BATCH_LENGTH: usize = 512;
const BATCH_DELAY: Duration = Duration::from_millis(200);
const TIMEOUT: Duration = Duration::from_secs(10);

enum Message {
    Span(Box<Span>),
    Flush(oneshot::Sender<()>),
}

pub struct Exporter {
    queue: mpsc::Sender<Message>,
    dropped: Counter,
}

impl Exporter {
    pub fn start(
        mut url: Url,
        resource: Resource,
        registry: &mut Registry,
    ) -> reqwest::Result<Self> {
        if url.path() == "/" {
            url.set_path("/v1/traces");
        }
        let client = Client::builder().no_proxy().timeout(TIMEOUT).build()?;
        let spans = Family::<[(&str, &str); 1], Counter>::default();
        registry.register(
            "pointsman_agent_spans",
            "Spans for the collector",
            spans.clone(),
        );
        let [exported, dropped] =
            ["exported", "dropped"].map(|it| spans.get_or_create(&[("result", it)]).clone());
        let (queue, mut queued) = mpsc::channel(QUEUE_LENGTH);
        let lost = dropped.clone();
        tokio::spawn(async move {
            let mut messages = Vec::new();
            let mut was_failing = false;
            while queued.recv_many(&mut messages, BATCH_LENGTH).await > 0 {
                let mut spans = Vec::new();
                let mut waiting = Vec::new();
                messages.drain(..).for_each(|message| match message {
                    Message::Span(span) => spans.push(*span),
                    Message::Flush(done) => waiting.push(done),
                });
                let count = spans.len();
                let result = if count > 0 {
                    post(&client, &url, &resource, spans).await
                } else {
                    Ok(())
                };
                if result.is_ok() { &exported } else { &lost }.inc_by(count as u64);
                if let Err(error) = &result
                    && !was_failing
                {
                    tracing::warn!(
                        "cannot export spans: {error:#}; --otlp-endpoint takes OTLP over HTTP, as on port 4318"
                    );
                }
                was_failing = result.is_err();
                drop(waiting);
                if queued.len() < BATCH_LENGTH {
                    tokio::time::sleep(BATCH_DELAY).await;
                }
            }
        });
        Ok(Self { queue, dropped })
    }

    pub fn send(&self, span: Span) {
        if self.queue.try_send(Message::Span(span.into())).is_err() {
            self.dropped.inc();
        }
    }

    pub async fn flush(&self) {
        let (done, is_done) = oneshot::channel();
        let _ = self.queue.send(Message::Flush(done)).await;
        let _ = is_done.await;
    }
}

async fn post(
    client: &Client,
    url: &Url,
    resource: &Resource,
    spans: Vec<Span>,
) -> anyhow::Result<()> {
    let scope_spans = vec![ScopeSpans {
        spans,
        ..ScopeSpans::default()
    }];
    let resource_spans = vec![ResourceSpans {
        resource: Some(resource.clone()),
        scope_spans,
        ..Default::default()
    }];
    let request = client
        .post(url.clone())
        .header(header::CONTENT_TYPE, "application/x-protobuf");
    let sent = request
        .body(ExportTraceServiceRequest { resource_spans }.encode_to_vec())
        .send()
        .await;
    // The URL may hold a key.
    Ok(sent
        .and_then(reqwest::Response::error_for_status)
        .map(drop)
        .map_err(reqwest::Error::without_url)?)
}
