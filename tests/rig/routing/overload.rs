//! A tenant with too many requests under way, or with a backend that is down.

use super::*;

#[tokio::test]
async fn a_tenants_limit_on_requests_holds_on_its_plain_routes_and_on_nobody_elses() {
    let limited = Site::new().await;
    let other = Site::new().await;
    let tenant = json!({
        "apiVersion": "pointsman.dev/v1alpha1", "kind": "Tenant",
        "metadata": {"name": limited.ns.name}, "spec": {"limits": {"maxConcurrentRequests": 2}},
    });
    limited.ns.apply(tenant.to_string()).await;
    limited
        .ns
        .wait(&format!("tenant/{}", limited.ns.name), "Accepted=True")
        .await;
    let listener = tokio::net::TcpListener::bind(free_address()).await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    limited.upstream(json!({"endpoints": [{"url": url}]})).await;
    tokio::join!(
        limited.route("root", json!({})),
        other.route("root", json!({}))
    );

    for gateway in limited.gateways {
        let request = gateway.https(&limited.host, "/");
        let mut held = Vec::new();
        for _ in 0..2 {
            let respond = async {
                use tokio::io::{AsyncReadExt, AsyncWriteExt};
                let (mut socket, _) = listener.accept().await.unwrap();
                socket.read_exact(&mut [0; 16]).await.unwrap();
                let head = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n";
                socket.write_all(head).await.unwrap();
                socket
            };
            let (begun, socket) = tokio::join!(request.try_begin(), respond);
            held.push((begun.unwrap(), socket));
        }
        let refused = request.send().await;
        assert_eq!(
            (refused.status, refused.header("retry-after")),
            (503, Some("1")),
            "{gateway}"
        );
        assert_eq!(refused.json()["code"], "overloaded");
        assert_eq!(gateway.https(&other.host, "/").send().await.status, 200);
    }
}

#[tokio::test]
async fn a_backend_that_refuses_connections_cannot_fill_the_logs() {
    let stack = Stack::builder().start().await;
    let site = Site::on(&stack).await;
    let dead = [(); 4].map(|()| json!({"url": format!("http://{}", free_address())}));
    site.upstream(json!({"endpoints": dead})).await;
    site.route_at("plain", "/plain", json!({"upstream": "web"}))
        .await;
    let retry = json!({"upstream": "web", "retry": {"attempts": 5, "backoff": "1ms"}});
    site.route_at("retried", "/retried", retry).await;
    for gateway in site.gateways {
        gateway.serve_natively().await;
        let lines = || gateway.agent.log().lines().count() + gateway.proxy.log().lines().count();
        let before = lines();
        let started = std::time::Instant::now();
        for path in ["/plain", "/retried"].repeat(50) {
            assert_eq!(
                gateway.https(&site.host, path).send().await.status,
                502,
                "{gateway} {path}"
            );
        }
        eventually("the agent to have read the proxy's log", async || {
            let series = gateway.series().await;
            series.get("pointsman_requests_total", &[("name", "plain")]) == 50.0
        })
        .await;
        // The first 20 and one a second, each for the relayed route and for the plain one.
        let allowed = 2 * (20 + started.elapsed().as_secs() as usize + 2);
        assert!(
            (1..=allowed).contains(&(lines() - before)),
            "{gateway}: {}",
            lines() - before
        );
    }
}

#[tokio::test]
async fn a_host_with_costly_patterns_is_served_by_the_agent_and_its_edits_reload_no_proxy() {
    let stack = Stack::builder().start().await;
    let site = Site::on(&stack).await;
    let letters = "a".repeat(1000);
    let names = ["X-A", "X-B", "X-C", "X-D", "X-E", "X-F", "X-G", "X-H"];
    let headers = names.map(|name| json!({"name": name, "regex": "[a-z]{1000}"}));
    let costly = json!({"match": {"http": {"pathPrefix": "/", "headers": headers}}, "replacePrefix": "/costly"});
    site.route("costly", costly).await;
    let loads = async |gateway: &Gateway| {
        gateway.serve_natively().await;
        let metrics = gateway.metrics().await;
        metrics.get("pointsman_agent_loads_total", &[])
    };
    let mut before = Vec::new();
    for gateway in site.gateways {
        before.push(loads(gateway).await);
    }

    site.route_at("new", "/new", json!({"upstream": "web"}))
        .await;
    for (gateway, before) in site.gateways.iter().zip(before) {
        let root = gateway.https(&site.host, "/");
        assert_eq!(root.send().await.status, 404, "{gateway}");
        let matching = names
            .iter()
            .fold(root, |it, name| it.header(name, &letters));
        assert_eq!(matching.send().await.echo().target, "/costly/", "{gateway}");
        let new = gateway.https(&site.host, "/new").send().await;
        assert_eq!(new.echo().target, "/new", "{gateway}");
        assert!(
            !gateway.has_proxy() || loads(gateway).await == before,
            "{gateway}"
        );
    }
}
