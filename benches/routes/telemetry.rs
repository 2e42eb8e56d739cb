//! What counting and logging requests cost.

use std::time::Instant;

use futures::{StreamExt, future::join_all, stream};

use crate::api::Api;
use crate::harness::{Cluster, Gateway, Operator, Postgres, Request, SYSTEM_NAMESPACE};
use crate::measure::{Subject, milliseconds, rates, resident_mib};
use crate::workload::Workload;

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

/// In a cluster with one host's routes, and a gateway for each rate.
pub async fn measure_rates(workload: &Workload, engine: &'static str) -> Option<Rates> {
    let (api, routes) = (Api::new(Cluster::start().await).await, &workload.routes[..10]);
    api.cluster.namespace_named(SYSTEM_NAMESPACE).await;
    api.create_all(workload.namespaces()).await;
    api.create_all(workload.services()).await;
    api.create_all(routes.iter().map(|route| workload.mapping(route))).await;
    let database = Postgres::database().await;
    let _operator = Operator::start(Operator::command(&api.cluster, &database.url)).await;
    let flags = ["--request-metrics=false", "--request-metrics", "--request-metrics", "--access-log"];
    let gateways = join_all(flags.map(|flag| Gateway::start(engine, Gateway::command(&api.cluster).arg(flag)))).await;
    let subjects = [0, 1, 2, 3].map(|place| {
        let gateway = &gateways[place];
        Subject { address: gateway.http_address, processes: vec![&gateway.proxy], object: Workload::mapping }
    });
    join_all(subjects.iter().map(|subject| subject.until_served(&routes[0]))).await;
    gateways[1].agent.stop().await;
    let [uncounted, proxy_alone, counted, logged] = rates(subjects.each_ref().map(|it| (it, &routes[0]))).await;
    Some(Rates { uncounted: uncounted?, proxy_alone: proxy_alone?, counted: counted?, logged: logged? })
}

pub async fn measure_series(workload: &Workload, gateway: &Gateway) -> SeriesCost {
    let requests = workload.routes.iter().map(|route| Request::new(gateway.http_address, &route.host, &route.prefix));
    stream::iter(requests).for_each_concurrent(8, async |request| drop(request.send().await)).await;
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
