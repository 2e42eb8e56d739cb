//! What counting and logging requests cost.

use std::time::Instant;

use futures::future::join_all;

use crate::Scene;
use crate::client::Client;
use crate::harness::{Gateway, Operator, Postgres, SYSTEM_NAMESPACE};
use crate::measure::{Subject, milliseconds, rates, resident_mib};
use crate::running::ports;
use crate::workload::{Route, Workload};

/// Requests a second on a plain route.
pub struct Rates {
    pub uncounted: f64,
    /// The proxy writes its log of requests, and nothing reads it.
    pub proxy_alone: f64,
    pub counted: f64,
    pub logged: f64,
}

/// With one request on every route.
pub struct SeriesCost {
    pub series: usize,
    pub mib: f64,
    pub scrape_ms: f64,
    pub agent_mib: Option<f64>,
}

/// With one host's routes, and a gateway for each rate.
pub async fn measure_rates(
    Scene { api, workload, .. }: &Scene<'_>,
    engine: &'static str,
) -> Option<Rates> {
    let routes = &workload.routes;
    api.cluster.namespace_named(SYSTEM_NAMESPACE).await;
    let database = Postgres::database().await;
    let operator = Operator::start(Operator::command(&api.cluster, &database.url)).await;
    let flags = [
        "--request-metrics=false",
        "--request-metrics",
        "--request-metrics",
        "--access-log",
    ];
    let gateways = join_all(
        flags.map(|flag| Gateway::start(engine, Gateway::command(&api.cluster).arg(flag))),
    )
    .await;
    let subjects = [0, 1, 2, 3].map(|place| {
        let gateway = &gateways[place];
        Subject {
            ports: ports(gateway),
            processes: vec![&gateway.proxy],
        }
    });
    join_all(
        subjects
            .iter()
            .map(|subject| subject.until_served(&routes[0])),
    )
    .await;
    gateways[1].agent.stop().await;
    let [uncounted, proxy_alone, counted, logged] =
        rates(subjects.each_ref().map(|it| (it, &routes[0]))).await;
    operator.process.stop().await;
    join_all(gateways.iter().map(|gateway| gateway.agent.stop())).await;
    Some(Rates {
        uncounted: uncounted?,
        proxy_alone: proxy_alone?,
        counted: counted?,
        logged: logged?,
    })
}

pub async fn measure_series(workload: &Workload, gateway: &Gateway) -> SeriesCost {
    let ask = async |routes: &[Route]| {
        let mut client = Client::new(ports(gateway));
        for route in routes {
            client.pod(route).await;
        }
    };
    join_all(
        workload
            .routes
            .chunks(workload.routes.len().div_ceil(8))
            .map(ask),
    )
    .await;
    gateway.series().await;
    let start = Instant::now();
    let text = gateway.series().await.0;
    SeriesCost {
        scrape_ms: milliseconds(start),
        series: text.lines().filter(|line| !line.starts_with('#')).count(),
        mib: text.len() as f64 / 1024.0 / 1024.0,
        agent_mib: resident_mib(&gateway.agent),
    }
}
