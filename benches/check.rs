//! The time that the agent's check adds to a request: a credential, a rate limit and a small script together, against
//! a plain route to the same backend. Run it with `cargo bench --bench check`; CHECK_REQUESTS sets the sample size.

#[path = "../tests/rig/harness/mod.rs"]
pub mod harness;

use std::time::Instant;

use harness::*;

const SCRIPT: &str = r#"fn on_request(request, config) {
  if !config.plans.contains(request.header("x-plan")) { return reject(403, "plan not allowed"); }
  request.set_header("x-checked", "yes");
}"#;
const GOAL_MS: f64 = 2.0;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let requests: usize = std::env::var("CHECK_REQUESTS")
        .map_or(10_000, |text| text.parse().expect("a count"))
        .max(1);
    let stack = Stack::builder().database(&Database::sqlite()).start().await;
    let ns = stack.namespace().await;
    let backend = Backend::start("vendor");
    create_routes(&ns, &backend).await;
    let token = ns.token("app", &["pointsman"]).await;

    println!(
        "{requests} requests a route, one at a time on kept-alive connections. Times are in ms.\n"
    );
    println!(
        "| engine | route | p50 | p95 | p99 | added at p50 | added at p95 | under {GOAL_MS} ms |"
    );
    println!("| --- | --- | ---: | ---: | ---: | ---: | ---: | --- |");
    for gateway in &stack.gateways {
        let routes = [
            gateway.http(&ns.host("app"), "/plain"),
            gateway.http(&ns.host("app"), "/checked"),
            gateway.egress("/proxy/checked/a").bearer(&token),
        ];
        let times = measure(
            routes.map(|request| request.header("X-Plan", "gold")),
            requests,
        )
        .await;
        let [base_p50, base_p95, base_p99] = percentiles(&times[0]);
        println!("| {gateway} | plain | {base_p50:.2} | {base_p95:.2} | {base_p99:.2} | | | |");
        for (name, times) in ["checked", "checked, egress"].iter().zip(&times[1..]) {
            let [p50, p95, p99] = percentiles(times);
            let added_p50 = p50 - base_p50;
            let added_p95 = p95 - base_p95;
            let met = if added_p95 < GOAL_MS { "yes" } else { "no" };
            println!(
                "| {gateway} | {name} | {p50:.2} | {p95:.2} | {p99:.2} | {added_p50:.2} | {added_p95:.2} | {met} |"
            );
        }
    }
}

async fn create_routes(ns: &Namespace, backend: &Backend) {
    ns.secret("vendor", &[("token", "vendor-key")]).await;
    ns.put(
        "Plugin",
        "plans",
        json!({"type": "guard", "source": SCRIPT}),
    )
    .await;
    let endpoints = json!([{"url": backend.url}]);
    ns.put("Upstream", "plain", json!({"endpoints": endpoints}))
        .await;
    let checked = json!({
        "endpoints": endpoints,
        "auth": {"ref": "bearer", "config": {"secretRef": {"name": "vendor", "key": "token"}}},
        "rateLimit": {"rate": 1_000_000, "scope": "ip"},
        "plugins": {"items": [{"ref": "plans", "config": {"plans": ["silver", "gold"]}}]},
    });
    ns.put("Upstream", "checked", checked).await;
    for name in ["plain", "checked"] {
        let route = json!({
            "upstream": name,
            "hosts": [ns.host("app")],
            "protocolConfig": {"httpsEnabled": false},
            "match": {"http": {"pathPrefix": format!("/{name}")}},
        });
        ns.put("Route", name, route).await;
    }
    ns.put(
        "Route",
        "egress",
        json!({"upstream": "checked", "match": {"http": {"pathPrefix": "/"}}}),
    )
    .await;
    for name in ["plain", "checked", "egress"] {
        ns.programmed(&format!("route/{name}")).await;
    }
}

/// Each route's times, sorted. The routes take turns, so that a slow spell of the machine falls on all alike.
async fn measure(routes: [Request; 3], requests: usize) -> Vec<Vec<f64>> {
    let mut lanes = Vec::new();
    for request in routes {
        lanes.push((
            Connection::open(&request).await.unwrap(),
            request,
            Vec::new(),
        ));
    }
    let warm_up = requests / 10;
    for round in 0..warm_up + requests {
        for (number, (connection, request, times)) in lanes.iter_mut().enumerate() {
            let start = Instant::now();
            let response = connection.send(request).await.unwrap();
            times.extend((round >= warm_up).then(|| start.elapsed().as_secs_f64() * 1000.0));
            let echo = response.echo();
            let expected = if number == 0 {
                (None, None)
            } else {
                (Some("Bearer vendor-key"), Some("yes"))
            };
            assert_eq!(
                (echo.header("authorization"), echo.header("x-checked")),
                expected
            );
        }
    }
    lanes
        .iter_mut()
        .for_each(|(.., times)| times.sort_by(f64::total_cmp));
    lanes.into_iter().map(|(.., times)| times).collect()
}

fn percentiles(sorted: &[f64]) -> [f64; 3] {
    [50, 95, 99].map(|percent| sorted[(sorted.len() * percent).div_ceil(100) - 1])
}
