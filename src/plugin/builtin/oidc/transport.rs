//! Sends the requests of the crate `openidconnect`, under the destination rules.

use std::sync::Arc;

use futures::future::BoxFuture;
use http::{Method, StatusCode};
use openidconnect::{AsyncHttpClient, HttpRequest, HttpResponse};
use reqwest::RequestBuilder;

use crate::model::{GlobalSettings, Name};
use crate::plugin::context::PluginContext;
use crate::plugin::outbound::{self, Outbound};

pub const MAX_RESPONSE_BYTES: usize = 128 * 1024;

/// It outlives the request, as other requests may wait for the same call.
#[derive(Clone)]
pub struct Transport {
    outbound: Arc<Outbound>,
    gateway: GlobalSettings,
    pub namespace: Name,
}

/// It holds nothing of a request's or a response's body.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct CallFailed(String);

impl Transport {
    pub fn of(context: &PluginContext<'_>) -> Self {
        Self {
            outbound: context.outbound.clone(),
            gateway: context.table.gateway.clone(),
            namespace: context.namespace().clone(),
        }
    }

    pub fn request(&self, method: Method, url: &str) -> Result<RequestBuilder, String> {
        self.outbound
            .request(&self.gateway, &self.namespace, method, url)
    }

    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, String> {
        let (head, body) = request.into_parts();
        let request = self.request(head.method, &head.uri.to_string())?;
        let response =
            outbound::send(request.headers(head.headers).body(body), MAX_RESPONSE_BYTES).await?;
        // These say nothing of the code or token that was sent.
        let status = response.status();
        if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS {
            return Err(format!("its URL answered {status}"));
        }
        Ok(response)
    }
}

impl<'c> AsyncHttpClient<'c> for Transport {
    type Error = CallFailed;
    type Future = BoxFuture<'c, Result<HttpResponse, CallFailed>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        Box::pin(async move { self.send(request).await.map_err(CallFailed) })
    }
}
