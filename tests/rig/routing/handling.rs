//! Retries, the body limit, compression, affinity and rewritten answers.

use std::io::Read;

use super::*;

#[tokio::test]
async fn only_idempotent_requests_are_retried_and_each_retry_counts_against_the_upstreams_limit() {
    let site = Site::new().await;
    let retry = json!({"attempts": 2, "onStatus": [503], "backoff": "1ms"});
    site.route("retried", json!({"retry": retry})).await;
    let large = "x".repeat(70_000);
    for gateway in site.gateways {
        for (method, body, status, tries) in [
            ("GET", "", 503, 3),
            ("PUT", "again", 503, 3),
            ("PUT", &large, 503, 1),
            ("POST", "once", 503, 1),
            ("POST", "", 503, 1),
            ("GET", "", 500, 1),
        ] {
            let before = site.web.hits();
            let request = gateway.https(&site.host, "/").method(method).body(body);
            let response = request
                .header("x-echo-status", status.to_string())
                .send()
                .await;
            assert_eq!(
                (response.status, site.web.hits() - before),
                (status, tries),
                "{gateway} {method}"
            );
            assert!(response.echo().body == body, "{gateway} {method}");
        }
        let name = format!("limited-{gateway}");
        let limit = json!({"retry": retry, "rateLimit": {"rate": 2, "window": "day"}});
        let limited = site.other(&name, limit).await;
        let path = format!("/{name}");
        site.route_at(&name, &path, json!({"upstream": name})).await;
        let request = gateway
            .https(&site.host, &path)
            .header("x-echo-status", "503");
        assert_eq!(
            (request.send().await.status, limited.hits()),
            (503, 2),
            "{gateway}"
        );
        assert_eq!(request.send().await.status, 429, "{gateway}");
    }
}

#[tokio::test]
async fn a_retry_goes_to_another_endpoint() {
    let site = Site::new().await;
    let silent = std::net::TcpListener::bind(free_address()).unwrap();
    let endpoints = json!([{"url": format!("http://{}", silent.local_addr().unwrap()), "weight": 100}, {"url": site.web.url}]);
    site.upstream(json!({"endpoints": endpoints, "timeout": "1s", "retry": {"attempts": 1}}))
        .await;
    site.route("root", json!({})).await;
    site.expect(&site.host, &[("/", "web /")]).await;
}

#[tokio::test]
async fn a_body_over_the_limit_gets_413_with_a_length_or_without() {
    let site = Site::new().await;
    site.map("small", json!({"maxRequestBody": "1Ki"})).await;
    for gateway in site.gateways {
        for (length, status) in [(1024, 200), (1025, 413), (200_000, 413)] {
            let post = gateway.https(&site.host, "/").method("POST");
            let body = "x".repeat(length);
            for request in [post.clone().body(body.clone()), post.chunked(&body)] {
                assert_eq!(request.send().await.status, status, "{gateway} {length}");
            }
        }
    }
}

fn unpacked(packed: &[u8]) -> String {
    let mut text = Vec::new();
    // A stream that has not ended gives what it has, and then an error.
    let _ = flate2::read::GzDecoder::new(packed).read_to_end(&mut text);
    String::from_utf8(text).unwrap()
}

#[tokio::test]
async fn text_is_compressed_for_those_who_take_it_and_a_stream_is_not_held_back() {
    let site = Site::new().await;
    site.map("packed", json!({"compress": true})).await;
    let body = "x".repeat(5000);
    for gateway in site.gateways {
        let large = gateway
            .https(&site.host, "/")
            .method("POST")
            .body(body.clone())
            .header("x-echo-header", "ETag: \"1\"");
        let response = large
            .clone()
            .header("Accept-Encoding", "deflate, gzip;q=0.5")
            .send()
            .await;
        let headers =
            ["content-encoding", "vary", "etag"].map(|name| response.header(name).unwrap());
        assert_eq!(headers, ["gzip", "Accept-Encoding", "W/\"1\""], "{gateway}");
        assert!(
            response.body.len() < 1000 && unpacked(&response.body).contains(&body),
            "{gateway}"
        );

        let takes_it = |request: Request| request.header("Accept-Encoding", "gzip");
        for request in [
            large.clone(),
            large.clone().header("Accept-Encoding", "*, gzip;q=0"),
            takes_it(large.clone()).header("x-echo-header", "Cache-Control: no-transform"),
            takes_it(large).header("x-echo-status", "206"),
            takes_it(gateway.https(&site.host, "/")),
        ] {
            let response = request.send().await;
            assert!(
                response.header("content-encoding").is_none() && response.try_echo().is_some(),
                "{gateway} {response:?}"
            );
        }

        let stream = takes_it(gateway.https(&site.host, "/")).header("x-echo-stream", "yes");
        let mut connection = stream.try_begin().await.unwrap().0;
        let mut packed = Vec::new();
        while unpacked(&packed) != "first\n" {
            packed.extend(connection.chunk().await.unwrap().unwrap());
        }
        site.web.release();
        while let Some(chunk) = connection.chunk().await.unwrap() {
            packed.extend(chunk);
        }
        assert_eq!(unpacked(&packed), "first\nlast\n", "{gateway}");
    }
}

#[tokio::test]
async fn a_cookie_keeps_a_client_on_one_endpoint_through_any_gateway_until_that_goes() {
    let site = Site::new().await;
    let mut backends = Vec::from(["0", "1", "2"].map(Backend::start));
    let endpoints: Vec<_> = backends
        .iter()
        .map(|backend| json!({"url": backend.url}))
        .collect();
    site.upstream(json!({"endpoints": endpoints, "affinity": {"cookie": "route", "maxAge": "1h"}}))
        .await;
    site.route_at("app", "/app", json!({"upstream": "web"}))
        .await;
    let first = site.gateways[0].https(&site.host, "/app").send().await;
    let (cookie, attributes) = first
        .header("set-cookie")
        .unwrap()
        .split_once("; ")
        .unwrap();
    assert_eq!(attributes, "Path=/app; HttpOnly; Secure; Max-Age=3600");
    let again = |gateway: &Gateway| {
        gateway
            .https(&site.host, "/app")
            .header("Cookie", format!("a=b; {cookie}"))
    };
    for gateway in site.gateways.iter().cycle().take(20) {
        let response = again(gateway).send().await;
        assert_eq!(
            (response.echo().name, response.header("set-cookie")),
            (first.echo().name, None),
            "{gateway}"
        );
    }

    drop(backends.remove(first.echo().name.parse().unwrap()));
    for gateway in site.gateways {
        eventually("another endpoint and its cookie", async || {
            let response = again(gateway).send().await;
            response.status == 200
                && response
                    .header("set-cookie")
                    .is_some_and(|line| !line.starts_with(cookie))
        })
        .await;
    }
}

#[tokio::test]
async fn locations_and_cookie_paths_go_back_through_the_rewrite() {
    let site = Site::new().await;
    site.upstream(json!({"endpoints": [{"url": format!("{}/base", site.web.url)}]}))
        .await;
    site.route_at(
        "app",
        "/app",
        json!({"upstream": "web", "replacePrefix": "/in", "rewriteResponses": true}),
    )
    .await;
    for gateway in site.gateways {
        for (name, sent, expected) in [
            ("Location", "/base/in/login?next=1", "/app/login?next=1"),
            (
                "Location",
                &format!("{}/base/in/", site.web.url),
                &format!("https://{}/app/", site.host),
            ),
            (
                "Location",
                "https://other.example/base/in",
                "https://other.example/base/in",
            ),
            (
                "Set-Cookie",
                "id=1; Path=/base/in; HttpOnly",
                "id=1; Path=/app; HttpOnly",
            ),
        ] {
            let response = gateway
                .https(&site.host, "/app")
                .header("x-echo-header", format!("{name}: {sent}"))
                .send()
                .await;
            assert_eq!(response.header(name), Some(expected), "{gateway}");
        }
    }
}
