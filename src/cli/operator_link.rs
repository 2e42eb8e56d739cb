//! The way to the operator: straight to an address, or through the API server's service proxy.

use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use bytes::Bytes;
use http::{Request, Response, StatusCode};
use kube::client::Body;
use url::Url;

/// The chart's Service and its port for teams, as the chart's Role names them.
const SERVICE_PORT: &str = "pointsman-operator:teams";

pub enum Link {
    Direct {
        http: reqwest::Client,
        address: String,
    },
    /// The API server takes the user's credentials out of what it passes on.
    ApiServer {
        client: kube::Client,
        operator_namespace: String,
        timeout: Duration,
    },
}

impl Link {
    pub fn direct(url: &Url, timeout: Duration) -> anyhow::Result<Self> {
        // A redirect would carry the key to wherever it points.
        let http = reqwest::Client::builder()
            .user_agent(concat!("pointsman/", env!("CARGO_PKG_VERSION")))
            .timeout(timeout)
            .redirect(reqwest::redirect::Policy::none())
            .build()?;
        let address = url
            .as_str()
            .trim_end_matches('/')
            .trim_end_matches("/api/v1");
        Ok(Self::Direct {
            http,
            address: address.into(),
        })
    }

    /// What stands before the operator's own paths. The API server also puts it into the links of
    /// the pages that it passes back.
    pub fn prefix(&self) -> String {
        match self {
            Self::Direct { .. } => String::new(),
            Self::ApiServer {
                operator_namespace, ..
            } => format!("/api/v1/namespaces/{operator_namespace}/services/{SERVICE_PORT}/proxy"),
        }
    }

    /// The request's URI is a path on the operator.
    pub async fn send(&self, mut request: Request<Vec<u8>>) -> anyhow::Result<Response<Bytes>> {
        match self {
            Self::Direct { http, address } => {
                let unreachable =
                    "cannot reach the operator; check --api, and any kubectl port-forward";
                *request.uri_mut() = format!("{address}{}", request.uri()).parse()?;
                let answer = http
                    .execute(request.try_into()?)
                    .await
                    .context(unreachable)?;
                let mut response = Response::new(());
                *response.status_mut() = answer.status();
                *response.headers_mut() = answer.headers().clone();
                let body = answer.bytes().await.context(unreachable)?;
                Ok(response.map(|()| body))
            }
            Self::ApiServer {
                client,
                operator_namespace,
                timeout,
            } => {
                *request.uri_mut() = format!("{}{}", self.prefix(), request.uri()).parse()?;
                let exchange = async {
                    let (head, body) = client.send(request.map(Body::from)).await?.into_parts();
                    anyhow::Ok(Response::from_parts(head, body.collect_bytes().await?))
                };
                let response = tokio::time::timeout(*timeout, exchange)
                    .await
                    .unwrap_or_else(|_| Err(anyhow!("there was no answer in time")))
                    .context("cannot reach the operator through the API server")?;
                check_passed_on(&response, operator_namespace)?;
                Ok(response)
            }
        }
    }
}

/// Fails if the API server has answered in the operator's place.
fn check_passed_on(response: &Response<Bytes>, operator_namespace: &str) -> anyhow::Result<()> {
    if response.status().is_success() {
        return Ok(());
    }
    let body: serde_json::Value = serde_json::from_slice(response.body()).unwrap_or_default();
    if body["kind"] != "Status" {
        return Ok(());
    }
    let fix = match response.status() {
        StatusCode::FORBIDDEN | StatusCode::NOT_FOUND => {
            "check --operator-namespace and the chart's teamAccess.enabled, or give --api"
        }
        _ => "check that it runs, and that the API server can reach its port 9023",
    };
    bail!(
        "cannot reach the operator in {operator_namespace} through the API server ({}); {fix}",
        super::output::text(&body["message"])
    )
}
