//! One rate limit for two gateway pods, with the operator and no Valkey.

use std::time::{Duration, Instant};

use futures::future::join_all;

use super::*;

const RATE: f64 = 10.0;
/// What the rate allows while a busy machine stalls the clients is lost past this.
const BURST: f64 = 30.0;
/// A limit is to hold over ten seconds or longer.
const SPAN: Duration = Duration::from_secs(12);
const CLIENTS: usize = 4;

/// Sends up to 60 requests a second to these gateways, and checks how many pass beyond `saved`.
async fn assert_rate_holds(gateways: &[Gateway], host: &str, path: &str, saved: f64) {
    let start = Instant::now();
    let client = async |gateway: &Gateway| {
        let mut turns = tokio::time::interval(Duration::from_millis(66));
        turns.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut passed = 0.0;
        while turns.tick().await < (start + SPAN).into() {
            let status = gateway
                .http(host, path)
                .without_reload()
                .send()
                .await
                .status;
            assert!([200, 429].contains(&status), "{status}");
            passed += f64::from(status == 200);
        }
        passed
    };
    let passed: f64 = join_all(gateways.iter().cycle().take(CLIENTS).map(client))
        .await
        .iter()
        .sum();
    let expected = saved + RATE * start.elapsed().as_secs_f64();
    println!("{path}: {passed} passed, and the limit allows {expected:.0}");
    assert!(
        (passed / expected - 1.0).abs() <= 0.2,
        "{path}: {passed}, not {expected}"
    );
}

#[tokio::test]
async fn a_limit_holds_for_both_pods_together_and_each_keeps_its_share_without_the_operator() {
    let stack = Stack::builder()
        .gateways(&["traefik", "native"])
        .start()
        .await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    let host = ns.host("app");
    upstream(&ns, "web", &web, json!({})).await;
    for name in ["both", "one"] {
        route(
            &ns,
            name,
            "web",
            json!({"rateLimit": {"rate": RATE as u32, "burst": BURST as u32}}),
        )
        .await;
    }
    route(
        &ns,
        "daily",
        "web",
        json!({"rateLimit": {"rate": 8, "window": "day"}}),
    )
    .await;
    settle(&ns).await;
    for gateway in &stack.gateways {
        let knows_both = async || {
            gateway
                .metrics()
                .await
                .get("pointsman_agent_limit_pods", &[])
                == 2.0
        };
        eventually("the operator's first poll", knows_both).await;
        let stranger = Request::new(gateway.metrics_address, "localhost", "/limits").method("POST");
        assert_eq!(
            stranger
                .bearer("guess")
                .json(&json!({}))
                .send()
                .await
                .status,
            401
        );
    }

    let daily = stack
        .gateways
        .iter()
        .map(|gateway| passes(gateway.http(&host, "/daily")));
    assert_eq!(join_all(daily).await.iter().sum::<usize>(), 8);

    let under_load = async |saved| {
        tokio::join!(
            assert_rate_holds(&stack.gateways, &host, "/both", saved),
            assert_rate_holds(&stack.gateways[..1], &host, "/one", saved),
        )
    };
    under_load(BURST).await;
    stack.operator.process.kill();
    under_load(0.0).await;
    for gateway in &stack.gateways {
        assert!(
            gateway
                .metrics()
                .await
                .get("pointsman_agent_limit_unsettled_total", &[])
                > 0.0
        );
        assert_eq!(passes(gateway.http(&host, "/daily")).await, 0);
    }
}
