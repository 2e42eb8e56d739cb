//! Connects to the API server.

use std::time::Duration;

use anyhow::Context;
use http::{Request, Response};
use hyper_timeout::TimeoutConnector;
use hyper_util::client::legacy::{Builder, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use kube::client::{Body, ConfigExt, retry::RetryPolicy};
use kube::{Client, Config};
use tower::{BoxError, ServiceBuilder, retry::RetryLayer};

use super::failures::{Call, Failures};

/// The API server ends each watch after this, so no live connection is silent for longer.
pub(super) const WATCH_SECONDS: u32 = 40;
/// A connection that is silent for this long is dead. TCP keep-alives would not show that, as a balancer in between
/// answers them. It is under the watcher's own limit of 5 s more than the watch, which reconnects and reports nothing.
const READ_TIMEOUT: Duration = Duration::from_secs(WATCH_SECONDS as u64 + 4);
/// Just under the limit of a whole request, so that one which hangs is counted.
const ANSWER_TIMEOUT: Duration = super::REQUEST_TIMEOUT.saturating_sub(Duration::from_millis(500));
/// Connections tend to die together, and the retry of a request that timed out must not get another dead one.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn connect() -> anyhow::Result<(Client, Failures)> {
    let config = Config::infer()
        .await
        .context("cannot find a cluster: set KUBECONFIG, or run in a pod")?;
    let client = client(config).context("cannot make a client for the cluster")?;
    let failures = Failures::default();
    let namespace = client.default_namespace().to_owned();
    let noting = failures.clone();
    let service = tower::service_fn(move |request| send(client.clone(), noting.clone(), request));
    Ok((Client::new(service, namespace), failures))
}

async fn send(
    client: Client,
    failures: Failures,
    request: Request<Body>,
) -> kube::Result<Response<Body>> {
    let Some(call) = Call::of(request.method(), request.uri()) else {
        return client.send(request).await;
    };
    let answer = tokio::time::timeout(ANSWER_TIMEOUT, client.send(request)).await;
    let response = answer.unwrap_or_else(|elapsed| Err(kube::Error::Service(elapsed.into())));
    let response =
        response.inspect_err(|error| failures.failed(call.clone(), None, error.to_string()))?;
    if !call.has_failed(response.status().as_u16()) {
        failures.succeeded(&call);
        return Ok(response);
    }
    let (head, body) = response.into_parts();
    let body = body.collect_bytes().await?;
    let status = serde_json::from_slice::<kube::core::Status>(&body)
        .ok()
        .filter(|status| !status.message.is_empty());
    let message = status.map_or_else(|| head.status.to_string(), |status| status.message);
    failures.failed(call, Some(head.status.as_u16()), message);
    Ok(Response::from_parts(head, body.into()))
}

/// kube's own client leaves Nagle's algorithm on, with which a write can wait 40 ms for the server's delayed ACK.
pub fn client(mut config: Config) -> kube::Result<Client> {
    config.read_timeout = Some(READ_TIMEOUT);
    config.reset_reader_on_write = true;
    if config.proxy_url.is_some() {
        return Client::try_from(config);
    }
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    let mut connector = TimeoutConnector::new(config.rustls_https_connector_with_connector(tcp)?);
    connector.set_connect_timeout(config.connect_timeout);
    connector.set_read_timeout(config.read_timeout);
    connector.set_write_timeout(config.write_timeout);
    connector.set_reset_reader_on_write(config.reset_reader_on_write);
    let service = ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(
            config
                .default_retry
                .then(|| RetryLayer::new(RetryPolicy::server_retry())),
        )
        .option_layer(config.auth_layer()?)
        .layer(config.extra_headers_layer()?)
        .map_err(BoxError::from)
        .service(
            Builder::new(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(POOL_IDLE_TIMEOUT)
                .build(connector),
        );
    Ok(Client::new(service, config.default_namespace))
}
