//! Stands in front of Pebble, and gives the answers that Pebble cannot be made to give.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Instant,
};

use axum::{Json, Router, extract::State, response::IntoResponse};
use http::{StatusCode, header};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::{server::conn::auto::Builder, service::TowerToHyperService};

use super::*;

pub struct Front {
    pub address: SocketAddr,
    pebble: SocketAddr,
    client: reqwest::Client,
    pub script: Mutex<Script>,
}

#[derive(Default)]
pub struct Script {
    /// New orders get `rateLimited`, with this `Retry-After`.
    pub rate_limit: Option<u64>,
    /// The next question for a renewal window gets this one.
    pub window: Option<Value>,
    /// When each new order came, and its payload.
    pub orders: Vec<(Instant, Value)>,
    pub windows_given: usize,
}

impl Front {
    pub async fn start(pebble: &Pebble) -> Arc<Self> {
        install_crypto();
        let roots = reqwest::Certificate::from_pem_bundle(
            &std::fs::read(&Authority::trusted().file).unwrap(),
        );
        let client = reqwest::Client::builder()
            .no_proxy()
            .http1_only()
            .tls_certs_only(roots.unwrap())
            .build()
            .unwrap();
        let front = Arc::new(Self {
            address: free_address(),
            pebble: pebble.address,
            client,
            script: Mutex::default(),
        });
        let listener = tokio::net::TcpListener::bind(front.address).await.unwrap();
        let acceptor = tokio_rustls::TlsAcceptor::from(
            Authority::trusted().issue(&["127.0.0.1"]).server_config(),
        );
        let service =
            TowerToHyperService::new(Router::new().fallback(answer).with_state(front.clone()));
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let acceptor = acceptor.clone();
                let service = service.clone();
                tokio::spawn(async move {
                    let Ok(socket) = acceptor.accept(socket).await else {
                        return;
                    };
                    let _ = Builder::new(TokioExecutor::new())
                        .serve_connection(TokioIo::new(socket), service)
                        .await;
                });
            }
        });
        front
    }

    pub fn script(&self) -> std::sync::MutexGuard<'_, Script> {
        self.script.lock().unwrap()
    }
}

async fn answer(
    State(front): State<Arc<Front>>,
    asked: http::request::Parts,
    body: bytes::Bytes,
) -> axum::response::Response {
    let path = asked.uri.path();
    if path == "/order-plz" {
        let payload = serde_json::from_slice::<Value>(&body).unwrap()["payload"].take();
        let payload = serde_json::from_slice(
            &BASE64_URL_SAFE_NO_PAD
                .decode(payload.as_str().unwrap())
                .unwrap(),
        );
        let mut script = front.script();
        script.orders.push((Instant::now(), payload.unwrap()));
        if let Some(seconds) = script.rate_limit {
            let problem = json!({"type": "urn:ietf:params:acme:error:rateLimited", "detail": "too many new orders"});
            return (
                StatusCode::TOO_MANY_REQUESTS,
                [(header::RETRY_AFTER, seconds)],
                Json(problem),
            )
                .into_response();
        }
    }
    let is_for_window = path.contains("/renewalInfo/");
    if is_for_window && let Some(window) = front.script().window.take() {
        return Json(json!({"suggestedWindow": window})).into_response();
    }
    // Pebble makes its URLs from the Host header, so they lead back here.
    let mut headers = asked.headers.clone();
    headers.insert(header::HOST, front.address.to_string().parse().unwrap());
    let request = front.client.request(
        asked.method.clone(),
        format!("https://{}{path}", front.pebble),
    );
    let Ok(mut response) = request.headers(headers).body(body).send().await else {
        return StatusCode::BAD_GATEWAY.into_response();
    };
    if is_for_window && response.status().is_success() {
        // In place of six hours.
        response.headers_mut().insert(header::RETRY_AFTER, 1.into());
        front.script().windows_given += 1;
    }
    http::Response::from(response).into_response()
}
