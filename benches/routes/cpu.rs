//! The CPU time that a server spends on a request or a new connection, under load from h2load.

use std::collections::BTreeMap;

use crate::client::Ports;
use crate::harness::{Connection, Launch, Process, Request, part};
use crate::measure::{Subject, cpu_time_with_children, median, status_mib};
use crate::workload::Route;

const ROUNDS: usize = 5;
const IDLE_CONNECTIONS: usize = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Load {
    Http1,
    Http2OverTls,
    NewTlsConnection,
}

impl Load {
    pub const ALL: [Self; 3] = [Self::Http1, Self::Http2OverTls, Self::NewTlsConnection];

    fn flags(self) -> &'static str {
        match self {
            Self::Http1 => "--h1 --clients=32 --duration=2",
            Self::Http2OverTls => "--clients=8 --max-concurrent-streams=4 --duration=2",
            Self::NewTlsConnection => {
                "--h1 --clients=1000 --requests=1000 --rate=5 --rate-period=10ms"
            }
        }
    }

    /// The number of requests that were answered.
    async fn run(self, ports: Ports, route: &Route) -> f64 {
        let (scheme, address) = match self {
            Self::Http1 => ("http", ports.http),
            _ => ("https", ports.https),
        };
        let output = Launch::new("h2load", part("h2load"))
            .args(self.flags().split(' '))
            .arg(format!("--connect-to={address}"))
            .arg(format!("{scheme}://{}{}/x", route.host, route.prefix))
            .run()
            .await;
        assert!(
            output.contains(" 0 failed, 0 errored") && output.contains(" 0 3xx, 0 4xx, 0 5xx"),
            "h2load got wrong answers:\n{output}"
        );
        let codes = output.split("status codes: ").nth(1).unwrap();
        codes.split(' ').next().unwrap().parse().unwrap()
    }
}

/// One route on one server.
pub struct Target<'a> {
    pub name: &'static str,
    pub server: &'a Subject<'a>,
    pub route: &'a Route,
}

/// Microseconds, by the name of a [`Target`].
pub type Costs = BTreeMap<&'static str, f64>;

/// Each one's median. They take turns, so that a slow spell of the machine falls on all alike.
pub async fn costs(load: Load, targets: &[Target<'_>]) -> Costs {
    let mut all = vec![Vec::new(); targets.len()];
    for _ in 0..ROUNDS {
        for (Target { server, route, .. }, costs) in targets.iter().zip(&mut all) {
            let used = || -> u64 {
                let processes = server.processes.iter().copied();
                processes.map(cpu_time_with_children).sum()
            };
            let before = used();
            let requests = load.run(server.ports, route).await;
            // An agent counts its proxy's requests a little later.
            server.until_idle().await;
            costs.push((used() - before) as f64 * 10_000.0 / requests);
        }
    }
    let names = targets.iter().map(|target| target.name);
    names.zip(all.into_iter().filter_map(median)).collect()
}

/// KiB of resident memory for each TLS connection that has had one request.
pub async fn idle_connection(server: &Process, ports: Ports, route: &Route) -> Option<f64> {
    let target = format!("{}/x", route.prefix);
    let request = Request::new(ports.https, &route.host, &target).tls(&route.host);
    let before = status_mib(server, "RssAnon")?;
    let mut open = Vec::new();
    for _ in 0..IDLE_CONNECTIONS {
        let mut connection = Connection::open(&request).await.unwrap();
        assert_eq!(connection.send(&request).await.unwrap().status, 200);
        open.push(connection);
    }
    Some((status_mib(server, "RssAnon")? - before) * 1024.0 / open.len() as f64)
}
