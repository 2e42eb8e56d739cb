//! One health check of one address.

use std::time::Duration;

use anyhow::{bail, ensure};
use bytes::Bytes;
use http::{HeaderMap, Method, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;

use crate::model::{Backend, DestinationRules, Endpoint, HealthCheck, Name};
use crate::proxy::{self, Dialer, Peer};

const GRPC: &str = "application/grpc";
const GRPC_HEALTH: &str = "/grpc.health.v1.Health/Check";
/// An empty `HealthCheckRequest`, which asks about the whole server.
const GRPC_QUESTION: &[u8] = &[0; 5];
/// A `HealthCheckResponse` whose status is `SERVING`.
const GRPC_SERVING: &[u8] = &[0, 0, 0, 0, 2, 8, 1];
const GRPC_UNIMPLEMENTED: &str = "12";

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Probe {
    pub endpoint: Endpoint,
    pub address: Name,
    pub check: HealthCheck,
    /// Has only the settings that affect a probe.
    backend: Backend,
    rules: DestinationRules,
}

impl Probe {
    pub fn new(
        backend: &Backend,
        endpoint: &Endpoint,
        address: &Name,
        check: &HealthCheck,
        rules: DestinationRules,
    ) -> Self {
        Self {
            // So that a change of weights loses no result.
            endpoint: Endpoint {
                weight: 1,
                ..endpoint.clone()
            },
            address: address.clone(),
            check: check.clone(),
            backend: Backend {
                grpc: backend.grpc,
                host: backend.host.clone(),
                tls: backend.tls.clone(),
                ..Backend::default()
            },
            rules,
        }
    }

    /// On a new connection, so that it also shows that the address takes one.
    pub async fn send(&self, dialer: &Dialer) -> anyhow::Result<()> {
        let Self {
            backend,
            endpoint,
            address,
            rules,
            ..
        } = self;
        let asking = async {
            let peer = dialer
                .peer(
                    backend,
                    endpoint,
                    address,
                    backend.speaks_http2(endpoint),
                    *rules,
                )
                .await?;
            self.ask(&peer).await
        };
        let timeout = Duration::from_millis(self.check.timeout_ms());
        tokio::time::timeout(timeout, asking)
            .await
            .unwrap_or_else(|_| bail!("no answer within {timeout:?}"))
    }

    async fn ask(&self, peer: &Peer) -> anyhow::Result<()> {
        let Some(path) = &self.check.path else {
            return self.ask_grpc(peer).await;
        };
        match self.exchange(peer, Method::GET, path, b"").await {
            Ok(response) if response.status().is_success() && !is_grpc(response.headers()) => {
                Ok(())
            }
            // A gRPC server has no path to GET.
            Ok(response) if self.backend.grpc && refuses_get(&response) => {
                self.ask_grpc(peer).await
            }
            Ok(response) => bail!("it answers {}", response.status()),
            Err(error) => Err(error),
        }
    }

    async fn ask_grpc(&self, peer: &Peer) -> anyhow::Result<()> {
        let (head, body) = self
            .exchange(peer, Method::POST, GRPC_HEALTH, GRPC_QUESTION)
            .await?
            .into_parts();
        ensure!(head.status == StatusCode::OK, "it answers {}", head.status);
        let body = Limited::new(body, 1024)
            .collect()
            .await
            .map_err(anyhow::Error::from_boxed)?;
        let status = body
            .trailers()
            .unwrap_or(&head.headers)
            .get("grpc-status")
            .cloned();
        match status.as_ref().and_then(|status| status.to_str().ok()) {
            Some("0") => ensure!(
                body.to_bytes() == GRPC_SERVING,
                "it says that it is not serving"
            ),
            // As gRPC's own clients do, treat a server with no health service as healthy.
            Some(GRPC_UNIMPLEMENTED) => {}
            other => bail!(
                "it answers with the gRPC status {}",
                other.unwrap_or("missing")
            ),
        }
        Ok(())
    }

    async fn exchange(
        &self,
        peer: &Peer,
        method: Method,
        path: &str,
        body: &'static [u8],
    ) -> anyhow::Result<Response<Incoming>> {
        let host = self
            .check
            .host
            .as_ref()
            .or(self.backend.host.as_ref())
            .map_or_else(|| self.endpoint.authority(), ToString::to_string);
        let mut request = Request::builder()
            .method(method)
            .uri(path)
            .header(header::HOST, host);
        request = request.header(
            header::USER_AGENT,
            concat!("pointsman/", env!("CARGO_PKG_VERSION")),
        );
        if !body.is_empty() {
            request = request
                .header(header::CONTENT_TYPE, GRPC)
                .header(header::TE, "trailers");
        }
        let mut connection = proxy::connect(peer).await?;
        Ok(connection
            .send(request.body(Full::new(Bytes::from_static(body)))?)
            .await
            .map_err(|it| it.into_error())?)
    }
}

fn is_grpc(headers: &HeaderMap) -> bool {
    headers
        .get(header::CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(GRPC.as_bytes()))
}

fn refuses_get(response: &Response<Incoming>) -> bool {
    is_grpc(response.headers()) || matches!(response.status().as_u16(), 405 | 415)
}
