//! What each balancing method makes of a backend with one slow pod of three.

use std::time::{Duration, Instant};

use axum::routing::any;
use futures::future::join_all;
use serde_json::json;

use crate::harness::{Connection, Gateway, Request, free_address};
use crate::installation::Installation;
use crate::measure::milliseconds;
use crate::tenant::{self, host, own, route};
use crate::{Options, progress};

/// Long enough that the gateway's own time hardly counts.
const FAST: Duration = Duration::from_millis(25);
const SLOW: Duration = Duration::from_millis(500);
const CONNECTIONS: usize = 12;
const RUN: Duration = Duration::from_secs(10);

/// Returns its URL.
async fn start_pod(delay: Duration) -> String {
    let address = free_address();
    let listener = tokio::net::TcpListener::bind(address).await.unwrap();
    let respond = any(async move || {
        tokio::time::sleep(delay).await;
        delay.as_millis().to_string()
    });
    tokio::spawn(axum::serve(listener, respond).into_future());
    format!("http://{address}")
}

struct Sample {
    milliseconds: f64,
    is_from_slow_pod: bool,
}

async fn ask_in_turn(request: &Request) -> Vec<Sample> {
    let mut connection = Connection::open(request).await.unwrap();
    let mut samples = Vec::new();
    let end = Instant::now() + RUN;
    while Instant::now() < end {
        let start = Instant::now();
        let response = connection.send(request).await.unwrap();
        assert_eq!(response.status, 200);
        samples.push(Sample {
            milliseconds: milliseconds(start),
            is_from_slow_pod: response.text() == SLOW.as_millis().to_string(),
        });
    }
    samples
}

pub async fn run(options: &Options) {
    let api = tenant::cluster().await;
    let urls = join_all([FAST, FAST, SLOW].map(start_pod)).await;
    let endpoints = Vec::from_iter(urls.iter().map(|url| json!({"url": url})));
    let methods = ["roundRobin", "leastRequest"];
    let routes = methods.map(|method| {
        let balancer = json!({"loadBalancer": {"method": method}});
        route(&method.to_lowercase(), balancer)
    });
    let upstream = own("Upstream", "web", json!({"endpoints": endpoints}));
    api.create_all([upstream].into_iter().chain(routes)).await;

    println!("\nTwo pods take {FAST:?} and one {SLOW:?}, with {CONNECTIONS} connections.\n");
    println!("| engine | method | requests | to the slow pod | median | 95th percentile |");
    println!("| --- | --- | ---: | ---: | ---: | ---: |");
    for engine in options.engines() {
        progress(format!("balancing on {engine}"));
        let installation = Installation::start(&api, engine, Gateway::command(&api.cluster)).await;
        installation.gateway.ready().await;
        for method in methods {
            let request = installation
                .gateway
                .http(&host(&method.to_lowercase()), "/");
            request.until(200).await;
            let runs = join_all((0..CONNECTIONS).map(|_| ask_in_turn(&request))).await;
            let mut samples = Vec::from_iter(runs.into_iter().flatten());
            samples.sort_by(|a, b| a.milliseconds.total_cmp(&b.milliseconds));
            let count = samples.len();
            let slow = samples.iter().filter(|it| it.is_from_slow_pod).count();
            println!(
                "| {engine} | {method} | {count} | {:.1}% | {:.1} ms | {:.1} ms |",
                100.0 * slow as f64 / count as f64,
                samples[count / 2].milliseconds,
                samples[count * 95 / 100].milliseconds,
            );
        }
        installation.stop().await;
    }
}
