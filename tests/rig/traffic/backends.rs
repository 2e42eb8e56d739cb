//! Series by backend, for the host's owner, and of gRPC calls.

use std::convert::Infallible;

use http::HeaderMap;
use http_body_util::{BodyExt, Full};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tonic::transport::Channel;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::console::data;
use crate::harness::*;

async fn until_counted(gateway: &Gateway, ns: &Namespace, labels: &[(&str, &str)], count: usize) {
    let labels = [&[("namespace", ns.name.as_str())], labels].concat();
    eventually(
        &format!("{gateway} to count {count} of {labels:?}"),
        async || {
            let series = gateway.series().await;
            let own = Vec::from_iter(
                series
                    .0
                    .lines()
                    .filter(|line| {
                        line.starts_with("pointsman_requests_total") && line.contains(&ns.name)
                    })
                    .map(String::from),
            );
            if series.get("pointsman_requests_total", &labels) == count as f64 {
                Ok(())
            } else {
                Err(own)
            }
        },
    )
    .await;
}

#[tokio::test]
async fn a_canary_is_told_from_its_stable_version_and_a_404_counts_for_the_hosts_owner() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let stable = Backend::start("stable");
    let canary = Backend::start("canary");
    let host = ns.host("app");
    for (name, urls) in [
        ("stable", json!([{"url": stable.url}])),
        ("canary", json!([{"url": canary.url}])),
        ("both", json!([{"url": stable.url}, {"url": canary.url}])),
    ] {
        ns.put("Upstream", name, json!({"endpoints": urls})).await;
    }
    let split = json!([{"upstream": "stable", "weight": 1}, {"upstream": "canary", "weight": 1}]);
    for (name, mut spec) in [
        ("split", json!({"split": split})),
        ("weighted", json!({"upstream": "both"})),
    ] {
        spec["hosts"] = json!([host]);
        spec["match"] = json!({"http": {"pathPrefix": format!("/{name}")}});
        ns.put("Route", name, spec).await;
        ns.programmed(&format!("route/{name}")).await;
    }

    for gateway in &stack.gateways {
        for name in ["split", "weighted"] {
            let mut names = Vec::new();
            for _ in 0..30 {
                names.push(
                    gateway
                        .https(&host, &format!("/{name}"))
                        .send()
                        .await
                        .echo()
                        .name,
                );
            }
            for (backend, port) in [("stable", stable.port), ("canary", canary.port)] {
                let count = names.iter().filter(|name| *name == backend).count();
                assert!(count > 0);
                until_counted(
                    gateway,
                    &ns,
                    &[("name", name), ("backend", &format!("localhost:{port}"))],
                    count,
                )
                .await;
            }
        }
        assert_eq!(gateway.https(&host, "/nothing").send().await.status, 404);
        until_counted(
            gateway,
            &ns,
            &[("name", "_unmatched"), ("backend", ""), ("code", "404")],
            1,
        )
        .await;
    }
    eventually("the owner's list to have them", async || {
        let ranked = data(
            stack
                .operator
                .api("GET", &format!("/traffic?namespace={ns}")),
        )
        .await;
        if ranked[2]["object"].is_null() && ranked[2]["requests"] == 2 {
            Ok(())
        } else {
            Err(ranked)
        }
    })
    .await;
}

/// Fails a call of Check with UNAVAILABLE in its headers, and one of Watch with INTERNAL in its trailers.
async fn serve_failures(listener: tokio::net::TcpListener) {
    let respond = async |request: http::Request<hyper::body::Incoming>| {
        let response = http::Response::builder().header("content-type", "application/grpc");
        Ok::<_, Infallible>(if request.uri().path().ends_with("Check") {
            response
                .header("grpc-status", "14")
                .body(Full::default().boxed())
                .unwrap()
        } else {
            let trailers =
                HeaderMap::from_iter([(http::HeaderName::from_static("grpc-status"), 13.into())]);
            let message = http_body_util::StreamBody::new(futures::stream::iter([
                Ok(hyper::body::Frame::data(bytes::Bytes::from_static(&[0; 5]))),
                Ok(hyper::body::Frame::trailers(trailers)),
            ]));
            response.body(BodyExt::boxed(message)).unwrap()
        })
    };
    while let Ok((socket, _)) = listener.accept().await {
        let server = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
        tokio::spawn(
            server.serve_connection(TokioIo::new(socket), hyper::service::service_fn(respond)),
        );
    }
}

#[tokio::test]
async fn a_grpc_call_that_fails_counts_as_an_error() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let address = free_address();
    tokio::spawn(serve_failures(
        tokio::net::TcpListener::bind(address).await.unwrap(),
    ));
    ns.put(
        "Upstream",
        "rpc",
        json!({"protocol": "grpc", "endpoints": [{"url": format!("http://{address}")}]}),
    )
    .await;
    for (name, plugins) in [
        ("plain", json!([])),
        ("relayed", json!([{"ref": "request-id"}])),
    ] {
        let spec = json!({
            "upstream": "rpc", "hosts": [ns.host(name)], "match": {"grpc": {"service": "grpc.health.v1.Health"}},
            "plugins": {"items": plugins}, "protocolConfig": {"autoRedirectToHttps": false},
        });
        ns.put("Route", name, spec).await;
        ns.programmed(&format!("route/{name}")).await;
        for gateway in &stack.gateways {
            let no_reload = gateway.serve_natively().await;
            let origin: http::Uri = format!("http://{}", ns.host(name)).parse().unwrap();
            let endpoint = Channel::from_shared(format!("http://{}", gateway.http_address))
                .unwrap()
                .origin(origin.clone());
            let mut client = HealthClient::with_origin(endpoint.connect().await.unwrap(), origin);
            assert_eq!(
                client
                    .check(HealthCheckRequest::default())
                    .await
                    .unwrap_err()
                    .code(),
                tonic::Code::Unavailable
            );
            let mut updates = client
                .watch(HealthCheckRequest::default())
                .await
                .unwrap()
                .into_inner();
            updates.message().await.unwrap();
            assert_eq!(
                updates.message().await.unwrap_err().code(),
                tonic::Code::Internal
            );
            drop(no_reload);
            for code in ["503", "500"] {
                until_counted(gateway, &ns, &[("name", name), ("code", code)], 1).await;
            }
        }
    }
}
