use futures::{SinkExt, StreamExt};
use tokio_tungstenite::{client_async, tungstenite::Message};

use super::*;

#[tokio::test]
async fn urls_and_services_share_an_upstream_by_weight_each_with_its_own_host() {
    let site = Site::new().await;
    let vendor = Backend::start_tls("vendor");
    let idle = Backend::start("idle");
    let endpoints = json!([{"url": vendor.url}, {"service": "web", "port": site.web.port, "weight": 3}, {"url": idle.url, "weight": 0}]);
    site.upstream(json!({"endpoints": endpoints})).await;
    site.route("root", json!({})).await;
    for gateway in site.gateways {
        // Another test's reload restarts the round, so the count is retried.
        eventually("one in four to reach the vendor", async || {
            let mut to_vendor = 0;
            for _ in 0..8 {
                let echo = gateway.https(&site.host, "/").send().await.echo();
                let host = if echo.name == "vendor" {
                    format!("localhost:{}", vendor.port)
                } else {
                    site.host.clone()
                };
                assert_eq!(echo.host, host, "{gateway}");
                to_vendor += usize::from(echo.name == "vendor");
            }
            to_vendor == 2
        })
        .await;
    }
    assert_eq!(idle.hits(), 0);
}

#[tokio::test]
async fn an_unhealthy_endpoint_gets_nothing_until_it_recovers() {
    let site = Site::new().await;
    let vendor = Backend::start_tls("vendor");
    let endpoints = json!([{"url": vendor.url}, {"service": "web", "port": site.web.port}]);
    site.upstream(
        json!({"endpoints": endpoints, "healthCheck": {"path": "/healthz", "interval": "100ms"}}),
    )
    .await;
    site.route("root", json!({})).await;
    for (vendor_healthy, web_healthy, expected) in [
        (false, true, "web"),
        (true, false, "vendor"),
        (false, false, "503"),
    ] {
        vendor.set_healthy(vendor_healthy);
        site.web.set_healthy(web_healthy);
        for gateway in site.gateways {
            eventually(
                &format!("{gateway} to answer only with {expected}"),
                async || {
                    let mut answers = Vec::new();
                    for _ in 0..4 {
                        let response = gateway.https(&site.host, "/").send().await;
                        answers.push(
                            response
                                .try_echo()
                                .map_or(response.status.to_string(), |echo| echo.name),
                        );
                    }
                    if answers == [expected; 4] {
                        Ok(())
                    } else {
                        Err(answers)
                    }
                },
            )
            .await;
        }
    }
    site.ns.delete("upstream/web").await;
}

#[tokio::test]
async fn a_timeout_gives_504_a_routes_own_comes_first_and_a_disabled_upstream_gives_503() {
    let site = Site::new().await;
    let endpoints = json!([{"url": site.web.url}]);
    site.upstream(json!({"endpoints": endpoints, "timeout": "200ms"}))
        .await;
    tokio::join!(
        site.route("root", json!({})),
        site.route(
            "patient",
            json!({"timeout": "1m", "match": {"http": {"pathPrefix": "/patient"}}})
        )
    );
    for gateway in site.gateways {
        assert_eq!(
            gateway
                .https(&site.host, "/")
                .header("x-echo-delay", "30000")
                .send()
                .await
                .status,
            504,
            "{gateway}"
        );
        let patient = gateway
            .https(&site.host, "/patient")
            .header("x-echo-delay", "400")
            .header("x-echo-status", "503")
            .send()
            .await;
        assert_eq!(
            (patient.status, patient.header("x-backend")),
            (503, Some("web")),
            "{gateway}"
        );
    }
    site.upstream(json!({"endpoints": endpoints, "enabled": false}))
        .await;
    for gateway in site.gateways {
        assert_eq!(
            gateway.https(&site.host, "/").send().await.json()["code"],
            "upstream_disabled",
            "{gateway}"
        );
    }
}

#[tokio::test]
async fn a_grpc_route_speaks_http2_to_its_backend() {
    let site = Site::new().await;
    site.route(
        "charge",
        json!({"match": {"grpc": {"service": "pkg.Billing", "method": "Charge"}}}),
    )
    .await;
    for gateway in site.gateways {
        let call = |path: &str| gateway.https(&site.host, path).method("POST");
        assert_eq!(
            call("/pkg.Billing/Charge").send().await.echo().version,
            "HTTP/2.0",
            "{gateway}"
        );
        assert_eq!(
            call("/pkg.Billing/Refund").send().await.status,
            404,
            "{gateway}"
        );
    }
}

#[tokio::test]
async fn websockets_and_streams_pass_with_and_without_a_check() {
    let site = Site::new().await;
    let plain = json!({"autoRedirectToHttps": false});
    let checked = json!({"protocolConfig": plain, "basePath": "/checked", "rateLimit": {"rate": 1000}, "cors": {"allowedOrigins": ["*"]}});
    tokio::join!(
        site.map("plain", json!({"protocolConfig": plain})),
        site.map("checked", checked)
    );
    for gateway in site.gateways {
        for path in ["/", "/checked"] {
            let request = gateway.http(&site.host, path);
            let _no_reload = gateway.serve_natively().await;
            let stream = Connection::open(&request.without_reload())
                .await
                .unwrap()
                .into_socket();
            let (mut socket, _) = client_async(format!("ws://{}{path}", site.host), stream)
                .await
                .unwrap();
            socket.send(Message::text("hello")).await.unwrap();
            assert_eq!(
                socket.next().await.unwrap().unwrap(),
                Message::text("hello"),
                "{gateway} {path}"
            );

            let request = gateway
                .https(&site.host, path)
                .header("x-echo-stream", "yes");
            let (mut connection, _) = request.try_begin().await.unwrap();
            assert_eq!(
                connection.chunk().await.unwrap().unwrap(),
                b"first\n",
                "{gateway} {path}"
            );
            site.web.release();
            assert_eq!(
                connection.chunk().await.unwrap().unwrap(),
                b"last\n",
                "{gateway} {path}"
            );
        }
    }
}

/// On Caddy these share one route, which looks up the members by the prefix.
#[tokio::test]
async fn routes_that_differ_only_in_prefix_and_members_each_keep_their_own() {
    let site = Site::new().await;
    let prefixes = ["/one", "/two", "/one/deep", "/two/deep", "/on"];
    let backends = prefixes.map(|prefix| [Backend::start(prefix), Backend::start(prefix)]);
    for (number, (prefix, pair)) in prefixes.iter().zip(&backends).enumerate() {
        let name = format!("r{number}");
        let endpoints = pair
            .each_ref()
            .map(|backend| json!({"service": "web", "port": backend.port}));
        site.ns
            .put("Upstream", &name, json!({"endpoints": endpoints}))
            .await;
        site.route(&name, json!({"upstream": name, "match": {"http": {"pathPrefix": prefix}}, "replacePrefix": "/in"}))
            .await;
    }
    for gateway in site.gateways {
        for prefix in prefixes {
            let echo = gateway
                .https(&site.host, &format!("{prefix}/x"))
                .send()
                .await
                .echo();
            assert_eq!((&*echo.name, &*echo.target), (prefix, "/in/x"), "{gateway}");
            assert_eq!(echo.header("x-forwarded-prefix"), Some(prefix), "{gateway}");
        }
        assert_eq!(
            gateway.https(&site.host, "/o/x").send().await.status,
            404,
            "{gateway}"
        );
    }
}
