//! Sends spans to the collector in batches, as OTLP over HTTP. What it cannot take is dropped and counted.

use std::time::Duration;

use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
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

/// The statuses after which OTLP allows a retry.
const PASSING_FAULTS: [u16; 4] = [429, 502, 503, 504];
const RETRIES: u32 = 3;
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
/// The queue fills meanwhile, so a longer `Retry-After` is not waited out.
const MAX_BACKOFF: Duration = Duration::from_secs(5);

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
                let count = spans.len() as u64;
                let result = if count > 0 {
                    post(&client, &url, &resource, spans).await
                } else {
                    Ok(0)
                };
                let rejected = result
                    .as_ref()
                    .map_or(count, |rejected| count.min(*rejected));
                exported.inc_by(count - rejected);
                lost.inc_by(rejected);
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

/// Gives how many of the spans the collector has rejected.
async fn post(
    client: &Client,
    url: &Url,
    resource: &Resource,
    spans: Vec<Span>,
) -> anyhow::Result<u64> {
    let scope_spans = vec![ScopeSpans {
        spans,
        ..ScopeSpans::default()
    }];
    let resource_spans = vec![ResourceSpans {
        resource: Some(resource.clone()),
        scope_spans,
        ..Default::default()
    }];
    let body = bytes::Bytes::from(ExportTraceServiceRequest { resource_spans }.encode_to_vec());
    // The URL may hold a key.
    let response = send(client, url, body)
        .await
        .map_err(reqwest::Error::without_url)?;
    let report = ExportTraceServiceResponse::decode(response).unwrap_or_default();
    let rejected = report
        .partial_success
        .map_or(0, |partial| partial.rejected_spans);
    Ok(rejected.try_into().unwrap_or_default())
}

async fn send(client: &Client, url: &Url, body: bytes::Bytes) -> reqwest::Result<bytes::Bytes> {
    let mut retries = 0;
    loop {
        let request = client
            .post(url.clone())
            .header(header::CONTENT_TYPE, "application/x-protobuf");
        let response = request.body(body.clone()).send().await?;
        if retries == RETRIES || !PASSING_FAULTS.contains(&response.status().as_u16()) {
            return response.error_for_status()?.bytes().await;
        }
        let asked = response.headers().get(header::RETRY_AFTER);
        let asked = asked
            .and_then(|seconds| seconds.to_str().ok()?.parse().ok())
            .map(Duration::from_secs);
        let backoff = asked
            .unwrap_or(FIRST_BACKOFF * (1 << retries))
            .min(MAX_BACKOFF);
        tokio::time::sleep(backoff.mul_f64(1.0 + fastrand::f64() / 4.0)).await;
        retries += 1;
    }
}

#[cfg(test)]
mod tests {
    use axum::response::IntoResponse;
    use opentelemetry_proto::tonic::collector::trace::v1::ExportTracePartialSuccess;

    use super::*;
    use crate::plugin::testing::Server;

    #[tokio::test]
    async fn a_busy_collector_is_asked_again_and_rejected_spans_count_as_dropped() {
        let collector = Server::start(|number, _| {
            if number == 1 {
                return (http::StatusCode::TOO_MANY_REQUESTS, [("retry-after", "0")])
                    .into_response();
            }
            let partial = ExportTracePartialSuccess {
                rejected_spans: 2,
                error_message: String::new(),
            };
            ExportTraceServiceResponse {
                partial_success: Some(partial),
            }
            .encode_to_vec()
            .into_response()
        })
        .await;
        let _ = crate::crypto::provider().install_default();
        let mut registry = Registry::default();
        let exporter = Exporter::start(
            collector.url.parse().unwrap(),
            Resource::default(),
            &mut registry,
        )
        .unwrap();
        (0..5).for_each(|_| exporter.send(Span::default()));
        exporter.flush().await;

        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &registry).unwrap();
        assert!(
            text.contains("{result=\"exported\"} 3") && text.contains("{result=\"dropped\"} 2"),
            "{text}"
        );
        assert_eq!(collector.seen().len(), 2);
    }
}
