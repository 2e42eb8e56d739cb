//! Stands between an operator and the real API server, to delay or cut its requests for Routes.

use std::{path::PathBuf, sync::Arc};

use axum::{body::Body, extract::State, response::Response};
use futures::{StreamExt, stream};
use tokio::sync::watch;

use crate::harness::{Authority, Cluster, free_address, install_crypto, json, scratch_dir};

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Faults {
    pub hold_lists: bool,
    /// Pages after the first. Pages are two objects long.
    pub hold_later_pages: bool,
    /// Ends the open watches. The next one asks for a version that the API server has long forgotten.
    pub cut_watches: bool,
}

pub struct Relay {
    pub kubeconfig: PathBuf,
    pub faults: watch::Sender<Faults>,
    /// The queries of the requests for Routes so far, held ones included.
    pub seen: watch::Sender<Vec<String>>,
    client: reqwest::Client,
    cluster: Cluster,
}

impl Relay {
    pub async fn start(cluster: &Cluster) -> Arc<Self> {
        install_crypto();
        let (address, kubeconfig) = (free_address(), scratch_dir("relay").join("kubeconfig"));
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "relay",
            "clusters": [{"name": "relay", "cluster": {"server": format!("http://{address}")}}],
            "contexts": [{"name": "relay", "context": {"cluster": "relay", "user": "relay"}}],
            "users": [{"name": "relay", "user": {}}],
        });
        std::fs::write(&kubeconfig, config.to_string()).unwrap();
        let authority = reqwest::Certificate::from_pem(&std::fs::read(&Authority::trusted().file).unwrap()).unwrap();
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([authority]).build().unwrap();
        let relay = Arc::new(Self {
            kubeconfig,
            faults: Default::default(),
            seen: Default::default(),
            client,
            cluster: cluster.clone(),
        });
        let app = axum::Router::new().fallback(pass_on).with_state(relay.clone());
        tokio::spawn(axum::serve(tokio::net::TcpListener::bind(address).await.unwrap(), app).into_future());
        relay
    }

    pub fn count(&self, part: &str) -> usize {
        self.seen.borrow().iter().filter(|query| query.contains(part)).count()
    }
}

async fn pass_on(State(relay): State<Arc<Relay>>, request: axum::extract::Request) -> Response {
    let (mut head, body) = request.into_parts();
    let for_routes = head.uri.path().ends_with("/routes");
    let mut query = head.uri.query().unwrap_or_default().to_owned();
    let (mut faults, is_watch) = (relay.faults.subscribe(), query.contains("watch=true"));
    if for_routes {
        relay.seen.send_modify(|seen| seen.push(query.clone()));
        if is_watch && faults.borrow().cut_watches {
            query = "watch=true&resourceVersion=1".into();
        }
        query = query.replace("limit=500", "limit=2");
        let is_held = |now: &Faults| {
            if is_watch {
                now.cut_watches
            } else {
                now.hold_lists || (now.hold_later_pages && query.contains("continue="))
            }
        };
        faults.wait_for(|now| !is_held(now)).await.unwrap();
    }
    head.headers.remove("host");
    let url = format!("https://{}{}?{query}", relay.cluster.address(), head.uri.path());
    let request = relay.client.request(head.method, url).headers(head.headers).bearer_auth(relay.cluster.token());
    let answer = request.body(axum::body::to_bytes(body, usize::MAX).await.unwrap()).send().await.unwrap();
    let status = answer.status();
    let chunks = stream::try_unfold(answer, async |mut answer| {
        answer.chunk().await.map(|chunk| chunk.map(|chunk| (chunk, answer)))
    });
    let cut = async move { faults.wait_for(|now| for_routes && is_watch && now.cut_watches).await.is_ok() };
    Response::builder()
        .status(status)
        .header("content-type", "application/json")
        .body(Body::from_stream(chunks.take_until(cut)))
        .unwrap()
}
