//! The tenant that does nothing wrong: its requests, its WebSocket and its changes.

use std::{
    fmt,
    time::{Duration, Instant},
};

use futures::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::{
    net::TcpStream,
    task::JoinHandle,
    time::{sleep, timeout},
};
use tokio_tungstenite::{WebSocketStream, tungstenite::Message};
use tokio_util::sync::CancellationToken;

use crate::api::Api;
use crate::harness::{Connection, Gateway, Request};
use crate::measure::{median, milliseconds};
use crate::objects::CLASS;
use crate::tenant;

pub const NAMESPACE: &str = "bystander";
const CHANGES: usize = 5;
const PAUSE: Duration = Duration::from_millis(10);
/// A slower request has failed.
const REQUEST_PATIENCE: Duration = Duration::from_secs(5);
const CHANGE_PATIENCE: Duration = Duration::from_secs(20);
const MAX_REQUESTS: u64 = 200_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Pods {
    OfTheChart,
    OfASharedGateway,
}

pub fn host(name: &str) -> String {
    format!("{name}.bystander.test")
}

pub fn objects(port: u16, pods: Pods) -> Vec<Value> {
    let route = |name: &str, more: Value| {
        let mut route = tenant::route(name, more);
        route["spec"]["hosts"] = json!([host(name)]);
        if pods == Pods::OfASharedGateway {
            route["spec"]["gateway"] = json!({"namespace": "default", "name": CLASS});
        }
        route
    };
    let mut objects = vec![
        tenant::upstream("web", port),
        route("plain", json!({})),
        route("relayed", tenant::relayed()),
        route("changed", prefix("/first")),
    ];
    for object in &mut objects {
        object["metadata"]["namespace"] = NAMESPACE.into();
    }
    objects
}

pub fn prefix(path: &str) -> Value {
    json!({"match": {"http": {"pathPrefix": path}}})
}

/// It is never sent again.
pub fn request(gateway: &Gateway, host: &str, path: &str) -> Request {
    Request::new(gateway.http_address, host, path)
}

/// Says whether it got 200 in time.
pub async fn gets_served(request: &Request, patience: Duration) -> bool {
    let served = async {
        while !request.try_send().await.is_ok_and(|it| it.status == 200) {
            sleep(Duration::from_millis(3)).await;
        }
    };
    timeout(patience, served).await.is_ok()
}

/// In milliseconds.
pub struct ChangeTimes {
    pub median: f64,
    pub slowest: f64,
}

/// `None` if one of them did not go live.
pub async fn changes(api: &Api, gateway: &Gateway, round: &str) -> Option<ChangeTimes> {
    let route = format!("/apis/pointsman.dev/v1alpha1/namespaces/{NAMESPACE}/routes/changed");
    let mut times = Vec::new();
    for change in 0..CHANGES {
        let path = format!("/{round}-{change}");
        let start = Instant::now();
        api.send("PATCH", &route, &json!({"spec": prefix(&path)}))
            .await;
        if !gets_served(&request(gateway, &host("changed"), &path), CHANGE_PATIENCE).await {
            return None;
        }
        times.push(milliseconds(start));
        sleep(Duration::from_millis(400)).await;
    }
    Some(ChangeTimes {
        slowest: times.iter().copied().fold(0.0, f64::max),
        median: median(times)?,
    })
}

#[derive(Default)]
pub struct Count {
    pub failed: u64,
    sent: u64,
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {}", self.failed, self.sent)
    }
}

/// POSTs on one kept-alive connection. None is sent again.
pub struct Posts {
    stop: CancellationToken,
    task: JoinHandle<Count>,
}

impl Posts {
    pub fn start(gateway: &Gateway, name: &str) -> Self {
        let request = request(gateway, &host(name), "/")
            .method("POST")
            .body("order");
        let stop = CancellationToken::new();
        let stopped = stop.clone();
        let task = tokio::spawn(async move {
            let mut count = Count::default();
            let mut connection = None;
            while !stopped.is_cancelled() && count.sent < MAX_REQUESTS {
                count.sent += 1;
                let posted = timeout(REQUEST_PATIENCE, post(&request, &mut connection)).await;
                if !matches!(posted, Ok(Ok(200))) {
                    count.failed += 1;
                }
                sleep(PAUSE).await;
            }
            count
        });
        Self { stop, task }
    }

    pub async fn stop(self) -> Count {
        self.stop.cancel();
        self.task.await.unwrap()
    }
}

async fn post(request: &Request, kept: &mut Option<Connection>) -> std::io::Result<u16> {
    let mut connection = match kept.take() {
        Some(connection) => connection,
        None => Connection::open(request).await?,
    };
    let response = connection.send(request).await?;
    if response.header("connection") != Some("close") {
        *kept = Some(connection);
    }
    Ok(response.status)
}

pub struct WebSocket(WebSocketStream<TcpStream>);

impl WebSocket {
    pub async fn open(gateway: &Gateway) -> Self {
        let socket = TcpStream::connect(gateway.http_address).await.unwrap();
        let url = format!("ws://{}/", host("plain"));
        Self(
            tokio_tungstenite::client_async(url, socket)
                .await
                .unwrap()
                .0,
        )
    }

    pub async fn is_open(&mut self) -> bool {
        let message = Message::text("still there");
        if self.0.send(message.clone()).await.is_err() {
            return false;
        }
        matches!(timeout(REQUEST_PATIENCE, self.0.next()).await, Ok(Some(Ok(echo))) if echo == message)
    }
}
