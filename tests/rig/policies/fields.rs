//! Each field of a TrafficPolicy, on each kind of route and each engine.

use async_compression::tokio::bufread::{BrotliDecoder, GzipDecoder, ZstdDecoder};
use tokio::io::AsyncReadExt;

use super::*;

const BROWSER: &str = "text/html,application/xhtml+xml,*/*;q=0.8";

#[tokio::test]
async fn each_field_holds_on_a_mapping_an_ingress_and_an_http_route() {
    let targets = Targets::start().await;
    guards(&targets).await;
    rate_limit(&targets).await;
    headers_and_cors(&targets).await;
    timeout_and_retry(&targets).await;
    bodies(&targets).await;
    compression(&targets).await;
    affinity(&targets).await;
    concurrency(&targets).await;
    health_check(&targets).await;
    error_pages(&targets).await;
    error_pages_of_a_service(&targets).await;
    maintenance(&targets).await;
    refused_edit_and_deletion(&targets).await;
}

fn allowlist(range: &str) -> Value {
    json!({"items": [{"ref": "ip-allowlist", "config": {"cidrs": [range]}}]})
}

async fn guards(targets: &Targets) {
    let plugins = allowlist("127.0.0.2/32");
    targets.apply(json!({"plugins": plugins})).await;
    for entrance in targets.entrances() {
        let request = entrance.get("/");
        assert_eq!(request.send().await.status, 403, "{entrance}");
        let allowed = request.clone().source("127.0.0.2").send().await;
        assert_eq!(allowed.status, 200, "{entrance}");

        let page = request.header("Accept", BROWSER).send().await;
        let content_type = page.header("content-type");
        assert_eq!(content_type, Some("text/html; charset=utf-8"), "{entrance}");
        assert!(page.text().contains("<h1>403 Forbidden</h1>"), "{page:?}");
    }
    let policy = targets.ns.get("pmpolicy/all").await;
    let ancestors = policy["status"]["ancestors"].as_array().unwrap();
    let is_accepted = |it: &Value| it["conditions"][0]["status"] == "True";
    assert!(ancestors.iter().all(is_accepted), "{policy}");
    assert_eq!(ancestors[2]["ancestorRef"]["kind"], "HTTPRoute");
}

async fn rate_limit(targets: &Targets) {
    let limit = json!({"rate": 1, "window": "day", "scope": "ip"});
    targets.apply(json!({"rateLimit": limit})).await;
    for (number, entrance) in targets.entrances().iter().enumerate() {
        let request = entrance.get("/").source(&format!("127.0.1.{}", number + 1));
        assert_eq!(request.send().await.status, 200, "{entrance}");
        let second = refusal(&request.send().await);
        assert_eq!(second, "429 rate_limited", "{entrance}");
    }
}

async fn headers_and_cors(targets: &Targets) {
    let headers = json!({
        "request": {"set": {"X-In": "{env.HOME}"}, "remove": ["X-Gone"]},
        "response": {"set": {"X-Out": "1"}},
    });
    let cors = json!({"allowedOrigins": ["https://app.test"], "allowedMethods": ["PUT"]});
    let connections =
        json!({"headers": headers, "cors": cors, "idleTimeout": "2s", "balance": "pods"});
    targets.apply(connections).await;
    for entrance in targets.entrances() {
        let request = entrance.get("/").header("Origin", "https://app.test");
        let response = request.clone().header("X-Gone", "1").send().await;
        let echo = response.echo();
        assert_eq!(echo.header("x-in"), Some("{env.HOME}"), "{entrance}");
        assert_eq!(echo.header("x-gone"), None, "{entrance}");
        assert_eq!(response.header("x-out"), Some("1"), "{entrance}");

        let preflight = request.method("OPTIONS");
        let preflight = preflight.header("Access-Control-Request-Method", "PUT");
        let response = preflight.send().await;
        let origin = response.header("access-control-allow-origin");
        assert_eq!(origin, Some("https://app.test"), "{entrance}");
        assert!(response.try_echo().is_none(), "{entrance}");
    }
}

async fn timeout_and_retry(targets: &Targets) {
    targets.apply(json!({"timeout": "200ms"})).await;
    for entrance in targets.entrances() {
        let slow = entrance.get("/").header("x-echo-delay", "30000");
        assert_eq!(slow.send().await.status, 504, "{entrance}");
    }
    let retry = json!({"attempts": 2, "onStatus": [503], "backoff": "1ms"});
    targets.apply(json!({"retry": retry})).await;
    for entrance in targets.entrances() {
        let before = targets.web.hits();
        entrance
            .get("/")
            .header("x-echo-status", "503")
            .send()
            .await;
        assert_eq!(targets.web.hits() - before, 3, "{entrance}");
    }
}

async fn bodies(targets: &Targets) {
    let spec = json!({"maxRequestBody": "64Ki", "bufferRequest": true});
    targets.apply(spec).await;
    let body = "x".repeat(40_000);
    for entrance in targets.entrances() {
        let post = entrance.get("/").method("POST");
        let echo = post.clone().chunked(&body).send().await.echo();
        assert_eq!(echo.header("content-length"), Some("40000"), "{entrance}");
        assert_eq!(echo.header("transfer-encoding"), None, "{entrance}");
        assert!(echo.body == body, "{entrance}");

        let before = targets.web.hits();
        let too_large = post.chunked(&body.repeat(2)).send().await;
        assert_eq!(too_large.status, 413, "{entrance}");
        assert_eq!(targets.web.hits(), before, "{entrance}");
    }
}

async fn decoded(response: &Response) -> String {
    let packed = &response.body[..];
    let mut text = String::new();
    let read = match response.header("content-encoding") {
        Some("br") => BrotliDecoder::new(packed).read_to_string(&mut text).await,
        Some("zstd") => ZstdDecoder::new(packed).read_to_string(&mut text).await,
        _ => GzipDecoder::new(packed).read_to_string(&mut text).await,
    };
    read.unwrap();
    text
}

async fn compression(targets: &Targets) {
    targets.apply(json!({"compress": true})).await;
    let body = "x".repeat(5000);
    for entrance in targets.entrances() {
        for (accepted, expected) in [
            ("gzip, deflate, br, zstd", "zstd"),
            ("gzip, br", "br"),
            ("zstd;q=0.5, gzip", "gzip"),
        ] {
            let post = entrance.get("/").method("POST").body(body.clone());
            let response = post.header("Accept-Encoding", accepted).send().await;
            let encoding = response.header("content-encoding");
            assert_eq!(encoding, Some(expected), "{entrance}");
            assert!(decoded(&response).await.contains(&body), "{entrance}");
        }
    }
}

async fn affinity(targets: &Targets) {
    let cookie = json!({"cookie": "route", "path": "/app", "domain": "example.com", "sameSite": "None", "secure": true});
    targets.apply(json!({"affinity": cookie})).await;
    for entrance in targets.entrances() {
        let response = entrance.get("/").send().await;
        let (_, attributes) = response
            .header("set-cookie")
            .unwrap()
            .split_once("; ")
            .unwrap();
        let expected = "Path=/app; Domain=example.com; HttpOnly; Secure; SameSite=None";
        assert_eq!(attributes, expected, "{entrance}");
    }
}

async fn concurrency(targets: &Targets) {
    let spec = json!({
        "concurrency": {"max": 1, "queue": 1, "queueTimeout": "100ms"},
        "loadBalancer": {"method": "leastRequest"},
        "circuitBreaker": {},
    });
    targets.apply(spec).await;
    for entrance in targets.entrances() {
        let stream = entrance.get("/").header("x-echo-stream", "yes");
        let (mut connection, first) = stream.try_begin().await.unwrap();
        assert_eq!(first.status, 200, "{entrance}");
        let second = entrance.get("/").send().await;
        assert_eq!(refusal(&second), "503 overloaded", "{entrance}");
        assert!(second.header("retry-after").is_some(), "{entrance}");
        targets.web.release();
        while connection.chunk().await.unwrap().is_some() {}
    }
}

async fn health_check(targets: &Targets) {
    let check =
        json!({"path": "/healthz", "interval": "100ms", "healthyAfter": 2, "unhealthyAfter": 2});
    targets.apply(json!({"healthCheck": check})).await;
    for (is_healthy, status) in [(false, 503), (true, 200)] {
        targets.web.set_healthy(is_healthy);
        for entrance in targets.entrances() {
            entrance.get("/").until(status).await;
        }
    }
}

async fn error_pages(targets: &Targets) {
    let body = "<p>{env.HOME} {{ . }} $1 é";
    let pages = json!([
        {"status": [403], "body": body},
        {"status": [500], "contentType": "text/plain", "body": "Sorry", "fromBackend": true},
    ]);
    let spec = json!({"errorPages": pages, "plugins": allowlist("127.0.0.1/32")});
    targets.apply(spec).await;
    for entrance in targets.entrances() {
        let stranger = entrance.get("/").source("127.0.0.2");
        let page = stranger.clone().header("Accept", BROWSER).send().await;
        assert_eq!((page.status, &*page.text()), (403, body), "{entrance}");
        let json = stranger.header("Accept", "application/json").send().await;
        assert_eq!(json.json()["status"], 403, "{entrance}");

        let failing = |status| entrance.get("/").header("x-echo-status", status);
        let replaced = failing("500").send().await;
        let seen = (replaced.status, &*replaced.text());
        assert_eq!(seen, (500, "Sorry"), "{entrance}");
        assert_eq!(failing("403").send().await.echo().name, "web", "{entrance}");
    }
}

async fn error_pages_of_a_service(targets: &Targets) {
    let pages = targets.ns.backend("pages").await;
    let page = json!({"status": [502], "service": "pages", "port": pages.port, "path": "/{status}.html", "fromBackend": true});
    targets.apply(json!({"errorPages": [page]})).await;
    let failing = |entrance: &Entrance<'_>| {
        let request = entrance.get("/cart?token=secret").bearer("secret");
        request.header("x-echo-status", "502")
    };
    for entrance in targets.entrances() {
        let response = failing(&entrance).send().await;
        let asked = response.echo();
        assert_eq!(response.status, 502, "{entrance}");
        assert_eq!((&*asked.name, &*asked.target), ("pages", "/502.html"));
        assert_eq!(asked.header("x-original-uri"), Some("/cart"), "{entrance}");
        assert!(!response.text().contains("secret"), "{response:?}");
    }
    drop(pages);
    for entrance in targets.entrances() {
        let response = failing(&entrance).send().await;
        assert_eq!(response.echo().name, "web", "{entrance}");
    }
}

async fn maintenance(targets: &Targets) {
    let respond = json!({"status": 503, "contentType": "text/html", "body": "Back {soon}"});
    targets.apply(json!({"respond": respond})).await;
    for entrance in targets.entrances() {
        let response = entrance.get("/any").send().await;
        let seen = (response.status, &*response.text());
        assert_eq!(seen, (503, "Back {soon}"), "{entrance}");
    }
}

async fn refused_edit_and_deletion(targets: &Targets) {
    let ns = &targets.ns;
    let plugins = allowlist("192.0.2.0/24");
    targets.apply(json!({"plugins": plugins})).await;
    let edit = json!({"spec": {"plugins": allowlist("nonsense")}});
    ns.patch("pmpolicy/all", edit).await;
    let refused = ns.wait("pmpolicy/all", "Accepted=False/Invalid").await;
    let message = refused["message"].as_str().unwrap();
    assert!(message.contains("spec.plugins.items[0]"), "{message}");
    targets.scene.operator.restart().await;
    ns.put("TrafficPolicy", "later", json!({})).await;
    ns.programmed("pmpolicy/later").await;
    for entrance in targets.entrances() {
        assert_eq!(entrance.get("/").send().await.status, 403, "{entrance}");
    }

    ns.delete("pmpolicy/all").await;
    for entrance in targets.entrances() {
        entrance.get("/").until(200).await;
    }
}
