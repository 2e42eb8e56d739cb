//! The agents' series and access log.

use super::*;

async fn open_a_websocket(gateway: &Gateway, host: &str, path: &str) {
    let headers = [
        ("Connection", "Upgrade"),
        ("Upgrade", "websocket"),
        ("Sec-WebSocket-Version", "13"),
        ("Sec-WebSocket-Key", "dGhlIHNhbXBsZSBub25jZQ=="),
    ];
    let request = headers
        .into_iter()
        .fold(gateway.https(host, path), |request, (name, value)| {
            request.header(name, value)
        });
    assert_eq!(request.try_begin().await.unwrap().1.status, 101);
}

#[tokio::test]
async fn a_known_mix_is_counted_and_logged_exactly_and_no_credential_shows() {
    let stack = Stack::builder()
        .env("POINTSMAN_ACCESS_LOG", "true")
        .start()
        .await;
    let shop = Shop::open(&stack).await;
    let token = shop.ns.token("workload", &["pointsman"]).await;
    let mut expected = Tally::new();
    for gateway in &stack.gateways {
        let request = |path: &str| shop.request(gateway, path);
        let preflight = request("/list")
            .method("OPTIONS")
            .header("Origin", "https://a.test");
        let mix = [
            (5, "cart 200", request("/cart/1")),
            (
                2,
                "cart 500",
                request("/cart").header("x-echo-status", "500"),
            ),
            (1, "cart 308", gateway.http(&shop.host, "/cart")),
            (3, "list 200", request("/%6cist/a%2Fb")),
            (
                1,
                "list 308",
                gateway.http(&shop.host, "/list").method("PUT"),
            ),
            (1, "post 200", request("/list").method("POST")),
            (
                2,
                "post 200",
                preflight
                    .clone()
                    .header("Access-Control-Request-Method", "POST"),
            ),
            (
                1,
                "list 200",
                preflight.header("Access-Control-Request-Method", "PUT"),
            ),
            (4, "beta 200", request("/list").header("X-Beta", "yes")),
            (
                1,
                "beta 308",
                gateway.http(&shop.host, "/list").header("X-Beta", "yes"),
            ),
            (2, "sale 200", request("/list?sale=1")),
            (2, "dead 502", request("/dead")),
            (3, "lost 503", request("/lost")),
            (6, "open 200", request("/open")),
            (1, "open 308", gateway.http(&shop.host, "/open")),
            (2, "shut 403", request("/shut")),
            (
                2,
                "out 200",
                gateway
                    .egress(&format!("/proxy/web/a?{CANARY}"))
                    .bearer(&token),
            ),
            (1, "_unmatched 401", gateway.egress("/proxy/web/a")),
            (2, "_unmatched 404", request("/nothing")),
            (1, "_unmatched 404", gateway.http("nobody.test", "/cart")),
            (1, "_unmatched 400", request("/cart/../list")),
        ];
        expected = tally(&[("cart 101", 1), ("open 101", 1)]);
        for (times, key, request) in mix {
            for _ in 0..times {
                let status = request.send().await.status;
                assert!(
                    key.ends_with(&status.to_string()),
                    "{gateway}: {key} got {status}"
                );
            }
            *expected.entry(key.into()).or_default() += times;
        }
        open_a_websocket(gateway, &shop.host, "/cart").await;
        open_a_websocket(gateway, &shop.host, "/open").await;
        assert_eq!(
            gateway.http("192.0.2.1", "/healthz").send().await.status,
            200
        );
        until_counted(gateway, &expected).await;
        eventually("the same in the log", async || logged(gateway) == expected).await;

        let series = gateway.series().await;
        let cart = [("kind", "Route"), ("namespace", "shop"), ("name", "cart")];
        assert_eq!(
            series.get("pointsman_request_seconds_count", &cart),
            8.0,
            "a WebSocket has no latency"
        );
        assert!(!series.0.contains(CANARY) && !series.0.contains("nobody"));
        assert!(!gateway.metrics().await.0.contains("shop"));
    }
    assert_no_canary(&stack);

    for gateway in &stack.gateways {
        for (name, path, status) in [
            ("cart", "/cart/a%20%22b", 201),
            ("open", "/open/a%20%22b", 201),
            ("lost", "/lost/x", 503),
        ] {
            let request = shop
                .request(gateway, path)
                .method("PUT")
                .header("x-echo-status", "201");
            let request = request
                .header("X-Forwarded-For", "203.0.113.9")
                .header("x-echo-delay", "300");
            let before = chrono::Utc::now();
            let answer = request.source("127.0.0.9").send().await;
            let find = async || {
                access_log(gateway)
                    .into_iter()
                    .find(|line| line["path"] == path)
            };
            let mut line = eventually("the request's line", find).await;
            let time: chrono::DateTime<chrono::Utc> =
                line["time"].take().as_str().unwrap().parse().unwrap();
            assert!(
                (before - chrono::TimeDelta::milliseconds(5)..chrono::Utc::now()).contains(&time)
            );
            assert!(
                line["seconds"].take().as_f64().unwrap() >= if status == 201 { 0.3 } else { 0.0 }
            );
            let endpoint = (status == 201).then(|| format!("localhost:{}", shop.web.port));
            let wanted = json!({
                "time": null, "seconds": null, "client": "127.0.0.9", "method": "PUT", "host": shop.host, "path": path,
                "status": status, "bytes": answer.body.len(), "kind": "Route", "namespace": "shop", "name": name,
                "endpoint": endpoint,
            });
            assert_eq!(line, wanted, "{gateway}");
        }
    }

    // The deletion reloads each proxy.
    shop.ns.delete("route/list").await;
    expected.retain(|key, _| !key.starts_with("list"));
    expected.extend(tally(&[("cart 201", 1), ("open 201", 1), ("lost 503", 4)]));
    for gateway in &stack.gateways {
        until_counted(gateway, &expected).await;
    }
}

#[tokio::test]
async fn a_client_that_leaves_counts_as_499_and_no_route_reaches_the_series() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let web = ns.backend("web").await;
    for (name, plugins) in [
        ("plain", json!([])),
        ("relayed", json!([{"ref": "request-id"}])),
    ] {
        let map = async |name: &str, port: u16| {
            let spec = json!({"domain": ns.host(name), "service": "web", "internalPort": port, "plugins": {"items": plugins}});
            ns.put("pmsdm", name, spec).await;
            ns.programmed(&format!("pmsdm/{name}")).await;
        };
        map(name, web.port).await;
        for gateway in &stack.gateways {
            let request = gateway
                .https(&ns.host(name), "/")
                .header("x-echo-delay", "600000");
            let hits = web.hits();
            tokio::select! {
                answer = request.send() => panic!("{answer:?}"),
                () = eventually("the backend to have the request", async || web.hits() > hits) => {}
            }
            let labels = [("namespace", &*ns.name), ("name", name), ("code", "499")];
            eventually("the count", async || {
                gateway
                    .series()
                    .await
                    .get("pointsman_requests_total", &labels)
                    == 1.0
            })
            .await;

            ns.service("agent", gateway.metrics_address.port()).await;
            let own = json!({"domain": ns.host("own"), "service": "agent", "internalPort": gateway.metrics_address.port(), "plugins": {"items": plugins}});
            ns.put("pmsdm", "own", own).await;
            ns.programmed("pmsdm/own").await;
            assert_eq!(
                gateway
                    .https(&ns.host("own"), "/metrics")
                    .send()
                    .await
                    .status,
                403,
                "{gateway} {name}"
            );
        }
    }
}

#[tokio::test]
async fn with_request_metrics_off_nothing_is_counted_and_the_api_says_so() {
    let stack = Stack::builder()
        .env("POINTSMAN_REQUEST_METRICS", "false")
        .start()
        .await;
    let shop = Shop::open(&stack).await;
    for gateway in &stack.gateways {
        for path in ["/cart", "/open"] {
            assert_eq!(shop.request(gateway, path).send().await.status, 200);
        }
        assert_eq!(
            (counted(gateway).await, logged(gateway)),
            Default::default()
        );
        // From Caddy's log the agent learns when it is quiet enough for a reload.
        assert_eq!(
            unread_log(gateway).is_empty(),
            gateway.engine != "caddy",
            "{gateway}"
        );
    }
    let pods = async || {
        let history = stack
            .operator
            .api("GET", "/traffic/history")
            .send()
            .await
            .json();
        history["data"]["gateway_pods"] == ENGINES.len()
            && history["data"]["counted_gateway_pods"] == 0
    };
    eventually("the operator to know", pods).await;
}
