//! Stands before the real API server, to delay or cut requests for Routes, to refuse one right, or to move pods.
//!
//! RBAC would refuse too, but it takes effect after a while and leaves open watches alone.

use std::{
    path::PathBuf,
    sync::{Arc, OnceLock},
};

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

/// A verb on a resource, as a role names them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Right {
    pub verb: String,
    pub resource: String,
}

impl Right {
    pub fn new(verb: &str, resource: &str) -> Self {
        Self {
            verb: verb.into(),
            resource: resource.into(),
        }
    }

    fn needed_by(method: &str, path: &str, is_watch: bool) -> Self {
        let segments: Vec<_> = path
            .split('/')
            .skip(if path.starts_with("/api/") { 3 } else { 4 })
            .collect();
        let segments = segments
            .strip_prefix(&["namespaces"])
            .and_then(|rest| rest.get(1..))
            .unwrap_or(&segments);
        let verb = match (method, segments.len()) {
            _ if is_watch => "watch",
            ("GET", 1) => "list",
            ("POST", _) => "create",
            ("PUT", _) => "update",
            _ => &method.to_lowercase(),
        };
        Self::new(
            verb,
            &segments
                .iter()
                .copied()
                .step_by(2)
                .collect::<Vec<_>>()
                .join("/"),
        )
    }

    /// An open watch needs no list, so refusing lists alone would show nothing.
    fn covers(&self, other: &Self) -> bool {
        self.resource == other.resource
            && (self.verb == other.verb || (&*self.verb, &*other.verb) == ("list", "watch"))
    }

    /// What the refusal says.
    pub fn words(&self) -> String {
        format!("the test forbids {} of {}.", self.verb, self.resource)
    }
}

pub struct Relay {
    pub kubeconfig: PathBuf,
    pub refused: watch::Sender<Option<Right>>,
    /// How many requests needed that very right.
    pub refusals: watch::Sender<usize>,
    pub faults: watch::Sender<Faults>,
    /// The queries of the requests for Routes so far, held ones included.
    pub seen: watch::Sender<Vec<String>>,
    /// A pod's address that is shown as 127.0.0.1, which an EndpointSlice cannot hold.
    pub local_pod: OnceLock<&'static str>,
    client: reqwest::Client,
    cluster: Cluster,
}

impl Relay {
    pub async fn start(cluster: &Cluster) -> Arc<Self> {
        install_crypto();
        let address = free_address();
        let kubeconfig = scratch_dir("relay").join("kubeconfig");
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "relay",
            "clusters": [{"name": "relay", "cluster": {"server": format!("http://{address}")}}],
            "contexts": [{"name": "relay", "context": {"cluster": "relay", "user": "relay"}}],
            "users": [{"name": "relay", "user": {}}],
        });
        std::fs::write(&kubeconfig, config.to_string()).unwrap();
        let authority =
            reqwest::Certificate::from_pem(&std::fs::read(&Authority::trusted().file).unwrap())
                .unwrap();
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([authority])
            .build()
            .unwrap();
        let relay = Arc::new(Self {
            kubeconfig,
            refused: Default::default(),
            refusals: Default::default(),
            faults: Default::default(),
            seen: Default::default(),
            local_pod: OnceLock::new(),
            client,
            cluster: cluster.clone(),
        });
        let app = axum::Router::new()
            .fallback(pass_on)
            .with_state(relay.clone());
        tokio::spawn(
            axum::serve(tokio::net::TcpListener::bind(address).await.unwrap(), app).into_future(),
        );
        relay
    }

    pub fn refuse(&self, right: Option<Right>) {
        self.refused.send_replace(right);
        self.refusals.send_replace(0);
    }

    pub fn count(&self, part: &str) -> usize {
        self.seen
            .borrow()
            .iter()
            .filter(|query| query.contains(part))
            .count()
    }
}

async fn pass_on(State(relay): State<Arc<Relay>>, request: axum::extract::Request) -> Response {
    let (mut head, body) = request.into_parts();
    let for_routes = head.uri.path().ends_with("/routes");
    let mut query = head.uri.query().unwrap_or_default().to_owned();
    let mut faults = relay.faults.subscribe();
    let is_watch = query.contains("watch=true");
    let needed = Right::needed_by(head.method.as_str(), head.uri.path(), is_watch);
    let mut refused = relay.refused.subscribe();
    let refusal = refused
        .borrow()
        .clone()
        .filter(|refused| refused.covers(&needed));
    if let Some(right) = refusal {
        relay
            .refusals
            .send_modify(|count| *count += usize::from(right == needed));
        let status = json!({
            "kind": "Status", "apiVersion": "v1", "status": "Failure", "reason": "Forbidden", "code": 403,
            "message": right.words(),
        });
        return Response::builder()
            .status(403)
            .body(status.to_string().into())
            .unwrap();
    }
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
    let url = format!(
        "https://{}{}?{query}",
        relay.cluster.address(),
        head.uri.path()
    );
    let request = relay
        .client
        .request(head.method, url)
        .headers(head.headers)
        .bearer_auth(relay.cluster.token());
    let answer = request
        .body(axum::body::to_bytes(body, usize::MAX).await.unwrap())
        .send()
        .await
        .unwrap();
    let status = answer.status();
    let local_pod = relay.local_pod.get().copied();
    let chunks = stream::try_unfold(answer, move |mut answer| async move {
        let mut lines = Vec::new();
        // Whole lines, so that no address is cut in two.
        while !lines.ends_with(b"\n")
            && let Some(chunk) = answer.chunk().await?
        {
            lines.extend(chunk);
        }
        if let Some(address) = local_pod {
            lines = String::from_utf8_lossy(&lines)
                .replace(address, "127.0.0.1")
                .into();
        }
        reqwest::Result::Ok((!lines.is_empty()).then_some((lines, answer)))
    });
    let cut = async move {
        tokio::select! {
            _ = faults.wait_for(|now| for_routes && is_watch && now.cut_watches) => {}
            _ = refused.wait_for(|now| is_watch && now.as_ref().is_some_and(|now| now.covers(&needed))) => {}
        }
    };
    Response::builder()
        .status(status)
        .header("content-type", "application/json")
        .body(Body::from_stream(chunks.take_until(cut)))
        .unwrap()
}
