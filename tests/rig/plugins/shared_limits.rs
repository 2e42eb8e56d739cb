//! One rate limit for all gateway pods, in a real Redis.

use super::*;

async fn all_say_up(stack: &Stack, up: f64) {
    for gateway in &stack.gateways {
        let says = async || {
            gateway
                .metrics()
                .await
                .get("pointsman_agent_limit_server_up", &[])
                == up
        };
        eventually(&format!("{gateway} to say {up} of the server"), says).await;
    }
}

/// How many of 300 requests pass, sent to the gateways in turn. The others must get 429.
async fn passing(stack: &Stack, host: &str, path: &str) -> usize {
    let mut passed = 0;
    for gateway in stack.gateways.iter().cycle().take(300) {
        let response = gateway.https(host, path).send().await;
        assert!(
            response.status == 200
                || (response.status == 429 && response.header("retry-after").is_some()),
            "{response:?}"
        );
        passed += usize::from(response.status == 200);
    }
    passed
}

#[tokio::test]
async fn two_agents_share_a_limit_and_count_through_the_operator_while_the_server_is_away() {
    let address = free_address();
    let program = scratch_dir("redis").join("redis-server");
    // It goes by the name under which it is run.
    std::os::unix::fs::symlink(part("redis"), &program).unwrap();
    let server = Launch::new("redis", program)
        .args([
            "--bind",
            "127.0.0.1",
            "--port",
            &address.port().to_string(),
            "--save",
            "",
            "--requirepass",
            "canary",
        ])
        .start();
    let stack = &Stack::builder()
        .gateways(&["caddy", "native"])
        .env(
            "POINTSMAN_RATE_LIMIT_URL",
            &format!("redis://:canary@{address}"),
        )
        .start()
        .await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    let host = ns.host("app");
    upstream(
        &ns,
        "web",
        &web,
        json!({"rateLimit": {"rate": 100, "window": "day", "scope": "route"}}),
    )
    .await;
    for name in ["together", "frozen", "stopped", "again"] {
        ns.put(
            "Route",
            name,
            json!({"upstream": "web", "hosts": [host], "match": {"http": {"pathPrefix": format!("/{name}")}}}),
        )
        .await;
        ns.programmed(&format!("route/{name}")).await;
    }

    all_say_up(stack, 1.0).await;
    let together = passing(stack, &host, "/together").await;
    println!("{together} of 300 requests passed a limit of 100");
    assert!((100..=105).contains(&together), "{together}");
    server.signal("STOP");
    assert!((80..=120).contains(&passing(stack, &host, "/frozen").await));
    all_say_up(stack, 0.0).await;
    server.kill();
    assert!((80..=120).contains(&passing(stack, &host, "/stopped").await));
    server.start();
    all_say_up(stack, 1.0).await;
    assert!((100..=105).contains(&passing(stack, &host, "/again").await));
    for gateway in &stack.gateways {
        assert!(
            gateway
                .metrics()
                .await
                .get("pointsman_agent_limit_fallbacks_total", &[])
                >= 300.0
        );
        assert!(!gateway.agent.log().contains("canary"));
    }
}
