//! Endpoints that are dead, unhealthy or quick to hang up.

use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::{net::TcpListener, sync::mpsc, time::Instant};
use tonic::transport::{Server, server::TcpIncoming};
use tonic_health::{ServingStatus, server::health_reporter};

use super::*;

#[tokio::test]
async fn a_failed_dial_goes_to_another_endpoint_with_its_body_and_a_request_that_was_sent_never_does()
 {
    let site = Site::new().await;
    let dead =
        |weight: u32| json!({"url": format!("http://localhost:{}", free_port()), "weight": weight});
    let alive = json!({"service": "web", "port": site.web.port});
    site.route("root", json!({})).await;
    for endpoints in [
        json!([dead(1), alive]),
        json!([alive, dead(9)]),
        json!([dead(1), dead(1), alive]),
    ] {
        site.upstream(json!({"endpoints": endpoints})).await;
        for gateway in site.gateways {
            for _ in 0..12 {
                let echo = gateway
                    .https(&site.host, "/")
                    .method("POST")
                    .body("order")
                    .send()
                    .await
                    .echo();
                assert_eq!(
                    (&*echo.body, &echo.host),
                    ("order", &site.host),
                    "{gateway} {endpoints}"
                );
                let ours = echo
                    .headers
                    .keys()
                    .filter(|name| name.contains("pointsman"));
                assert_eq!(
                    Vec::from_iter(ours),
                    ["x-pointsman-hops"],
                    "{gateway} {echo:?}"
                );
            }
        }
    }
    site.upstream(json!({"endpoints": [dead(1), dead(1)]}))
        .await;
    site.expect(&site.host, &[("/", "502")]).await;

    let other = Backend::start("other");
    site.upstream(json!({"endpoints": [alive, {"url": other.url}], "timeout": "1s"}))
        .await;
    for (gateway, method) in site
        .gateways
        .iter()
        .flat_map(|gateway| [(gateway, "GET"), (gateway, "POST")])
    {
        let before = site.web.hits() + other.hits();
        let response = gateway
            .https(&site.host, "/")
            .method(method)
            .header("x-echo-delay", "30000")
            .send()
            .await;
        assert_eq!(
            (response.status, site.web.hits() + other.hits() - before),
            (504, 1),
            "{gateway} {method}"
        );
    }
}

/// The limit is far above the timeouts, and far below the proxies' own 90 s.
#[tokio::test]
async fn an_idle_connection_is_closed_by_the_gateway_after_its_idle_timeout() {
    let site = Site::new().await;
    let listener = TcpListener::bind(free_address()).await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let (closes, mut closed) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let closes = closes.clone();
            tokio::spawn(async move {
                let mut lines = BufReader::new(socket).lines();
                let mut idle_since = Instant::now();
                while let Ok(Some(line)) = lines.next_line().await {
                    if line.is_empty() {
                        lines
                            .get_mut()
                            .write_all(b"HTTP/1.1 204 No Content\r\n\r\n")
                            .await
                            .unwrap();
                        idle_since = Instant::now();
                    }
                }
                closes.send(idle_since.elapsed())
            });
        }
    });
    site.route("root", json!({})).await;
    site.upstream(json!({"endpoints": [{"url": url}]})).await;
    for gateway in site.gateways {
        assert_eq!(
            gateway.https(&site.host, "/").send().await.status,
            204,
            "{gateway}"
        );
    }
    for _ in site.gateways {
        let idle = tokio::time::timeout(Duration::from_secs(45), closed.recv()).await;
        assert!(
            idle.is_ok(),
            "a connection is kept for longer than backends keep theirs"
        );
    }
}

/// On a stack of its own, to count on the reloads.
#[tokio::test]
async fn health_outlasts_the_proxys_reloads_and_the_agents_restart() {
    let stack = Stack::builder().start().await;
    let ns = stack.namespace().await;
    let well = Backend::start("well");
    let ill = Backend::start("ill");
    let host = ns.host("app");
    ill.set_healthy(false);
    well.take_only("app.example.com");
    let check = json!({"path": "/healthz", "interval": "1h", "host": "app.example.com"});
    ns.put(
        "Upstream",
        "web",
        json!({"endpoints": [{"url": ill.url}, {"url": well.url}], "healthCheck": check}),
    )
    .await;
    let route = async |name: &str| {
        ns.put(
            "Route",
            name,
            json!({"upstream": "web", "hosts": [ns.host(name)], "match": {"http": {}}}),
        )
        .await;
        ns.programmed(&format!("route/{name}")).await;
    };
    let only_the_healthy_one = async |gateway: &Gateway| {
        let mut names = Vec::new();
        for _ in 0..24 {
            names.extend(
                gateway
                    .https(&host, "/")
                    .send()
                    .await
                    .try_echo()
                    .map(|echo| echo.name),
            );
        }
        names == ["well"; 24]
    };
    route("app").await;
    for gateway in &stack.gateways {
        eventually("the first probes", async || {
            only_the_healthy_one(gateway).await
        })
        .await;
    }
    route("edit").await;
    assert_eq!(ill.probes(), ENGINES.len(), "one for each gateway");
    for gateway in &stack.gateways {
        assert!(
            only_the_healthy_one(gateway).await,
            "{gateway} after a reload"
        );
    }
    // On the engine native, nothing outlives the agent.
    for gateway in stack.gateways.iter().filter(|it| it.engine != "native") {
        gateway.agent.kill();
        assert!(
            only_the_healthy_one(gateway).await,
            "{gateway} with no agent"
        );
        gateway.agent.start();
        gateway.ready().await;
        assert!(
            only_the_healthy_one(gateway).await,
            "{gateway} after a restart"
        );
    }
}

#[tokio::test]
async fn a_grpc_server_is_asked_by_grpcs_health_service() {
    let site = Site::new().await;
    let (reporter, health) = health_reporter();
    let address = free_address();
    tokio::spawn(
        Server::builder()
            .add_service(health)
            .serve_with_incoming(TcpIncoming::bind(address).unwrap()),
    );
    site.route("root", json!({})).await;
    // Before a path could be left out, gRPC servers were given one.
    for check in [
        json!({"interval": "100ms"}),
        json!({"interval": "100ms", "path": "/healthz"}),
    ] {
        let endpoints = json!([{"url": format!("http://{address}")}]);
        site.upstream(json!({"protocol": "grpc", "endpoints": endpoints, "healthCheck": check}))
            .await;
        for (state, status) in [
            (ServingStatus::NotServing, 503),
            (ServingStatus::Serving, 200),
        ] {
            reporter.set_service_status("", state).await;
            for gateway in site.gateways {
                gateway
                    .https(&site.host, "/any.Service/Call")
                    .method("POST")
                    .until(status)
                    .await;
            }
        }
    }
    site.ns.delete("upstream/web").await;
}

#[tokio::test]
async fn a_load_balancer_has_a_path_to_ask_which_hides_no_hosts_own() {
    let site = Site::new().await;
    site.route("root", json!({})).await;
    site.web.set_healthy(false);
    for gateway in site.gateways {
        for host in [
            "192.0.2.1:8080",
            "[2001:db8::1]:8080",
            "127.0.0.1",
            "pointsman.invalid",
        ] {
            let response = gateway.http(host, "/healthz").send().await;
            assert_eq!(
                (response.status, &*response.text()),
                (200, "OK"),
                "{gateway} {host}"
            );
            assert_eq!(
                gateway.http(host, "/healthz/x").send().await.status,
                404,
                "{gateway} {host}"
            );
        }
        assert_eq!(
            gateway.https("127.0.0.1", "/healthz").send().await.status,
            200,
            "{gateway}"
        );
        assert_eq!(
            gateway.https(&site.host, "/healthz").send().await.status,
            503,
            "{gateway}"
        );
        assert_eq!(
            gateway
                .https(&site.ns.host("gone"), "/healthz")
                .send()
                .await
                .status,
            404,
            "{gateway}"
        );
    }
}
