//! Requests to a proxy, and whether their answers are right.

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{task::JoinSet, time::sleep};
use tokio_util::sync::CancellationToken;

use crate::harness::{Connection, Request, Response};
use crate::measure::PATIENCE;
use crate::pods::{POD_HEADER, TARGET_HEADER};
use crate::workload::{INTERNAL_PATH, Route};

/// A proxy's ports.
#[derive(Clone, Copy)]
pub struct Ports {
    pub http: SocketAddr,
    pub https: SocketAddr,
}

/// Keeps its connection while the proxy does.
pub struct Client {
    ports: Ports,
    connection: Option<Connection>,
}

impl Client {
    pub fn new(ports: Ports) -> Self {
        Self {
            ports,
            connection: None,
        }
    }

    async fn get(&mut self, route: &Route) -> Option<Response> {
        let on = |address| Request::new(address, &route.host, &format!("{}/x", route.prefix));
        let request = if route.is_secure {
            on(self.ports.https).tls(&route.host)
        } else {
            on(self.ports.http)
        };
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => Connection::open(&request).await.ok()?,
        };
        let response = connection.send(&request).await.ok()?;
        self.connection = (response.header("connection") != Some("close")).then_some(connection);
        Some(response)
    }

    /// The pod that answered, if the answer is right.
    pub async fn pod(&mut self, route: &Route) -> Option<Ipv4Addr> {
        right_pod(route, &self.get(route).await?)
    }
}

fn right_pod(route: &Route, response: &Response) -> Option<Ipv4Addr> {
    let prefix = if route.is_rewritten {
        INTERNAL_PATH
    } else {
        &route.prefix
    };
    let is_right =
        response.status == 200 && response.header(TARGET_HEADER)? == format!("{prefix}/x");
    response
        .header(POD_HEADER)?
        .parse()
        .ok()
        .filter(|pod| is_right && route.may_have_pod(*pod))
}

#[derive(Default)]
pub struct Tally {
    pub requests: u64,
    /// No answer came: the connection was closed or refused.
    pub closed: u64,
    pub wrong: u64,
}

/// Four kept-alive connections that go round some routes. Nothing is retried.
pub struct Bystanders {
    stop: CancellationToken,
    connections: JoinSet<Tally>,
}

impl Bystanders {
    pub fn start(ports: Ports, routes: &[Route], pause: Duration) -> Self {
        let stop = CancellationToken::new();
        let routes = Arc::<[Route]>::from(routes);
        let mut connections = JoinSet::new();
        for first in 0..4 {
            let stop = stop.clone();
            let routes = routes.clone();
            let mut client = Client::new(ports);
            connections.spawn(async move {
                let start = Instant::now();
                let mut seen = Tally::default();
                for route in routes.iter().cycle().skip(first).step_by(37) {
                    if stop.is_cancelled() || start.elapsed() > 2 * PATIENCE {
                        break;
                    }
                    seen.requests += 1;
                    match client.get(route).await {
                        Some(response) => {
                            seen.wrong += u64::from(right_pod(route, &response).is_none())
                        }
                        None => seen.closed += 1,
                    }
                    sleep(pause).await;
                }
                seen
            });
        }
        Self { stop, connections }
    }

    pub async fn stop(self) -> Tally {
        self.stop.cancel();
        self.connections
            .join_all()
            .await
            .into_iter()
            .fold(Tally::default(), |total, seen| Tally {
                requests: total.requests + seen.requests,
                closed: total.closed + seen.closed,
                wrong: total.wrong + seen.wrong,
            })
    }
}
