//! A connection after an answer that left the request's body unread.

use super::*;

/// On a stack of its own, as other tests reload Caddy, which closes its connections.
#[tokio::test]
async fn a_connection_serves_on_after_a_refused_post_unless_the_answer_says_that_it_closes() {
    let stack = Stack::builder().start().await;
    let ns = stack.namespace().await;
    let web = ns.backend("web").await;
    let host = ns.host("app");
    ns.put(
        "Upstream",
        "web",
        json!({"endpoints": [{"service": "web", "port": web.port}]}),
    )
    .await;
    ns.put(
        "Upstream",
        "dead",
        json!({"endpoints": [{"url": format!("http://{}", free_address())}]}),
    )
    .await;
    let nobody = json!([{"ref": "ip-allowlist", "config": {"cidrs": ["192.0.2.0/24"]}}]);
    let routes = [
        ("lost", "missing", json!([])),
        ("dead", "dead", json!([])),
        ("shut", "web", nobody),
    ];
    for (name, upstream, plugins) in routes.into_iter().chain([("web", "web", json!([]))]) {
        let path = json!({"http": {"pathPrefix": format!("/{name}")}});
        let spec = json!({"upstream": upstream, "hosts": [host], "match": path, "plugins": {"items": plugins}});
        ns.put("Route", name, spec).await;
    }
    for name in ["dead", "shut", "web"] {
        ns.programmed(&format!("route/{name}")).await;
    }
    for gateway in &stack.gateways {
        let https = |path: &str| gateway.https(&host, path);
        for (request, status) in [
            (https("/web"), 200),
            (gateway.http(&host, "/web"), 308),
            (https("/web/%2e%2e/x"), 400),
            (https("/shut"), 403),
            (https("/nothing"), 404),
            (https("/dead"), 502),
            (https("/lost"), 503),
            (gateway.egress("/proxy/web/a"), 401),
        ] {
            let post = request.clone().method("POST");
            for (request, may_close) in [
                (post.clone().body("a"), true),
                (post.chunked("a"), true),
                (request, false),
            ] {
                let mut connection = Connection::open(&request).await.unwrap();
                for _ in 0..20 {
                    let answer = connection.send(&request).await;
                    let answer = answer
                        .unwrap_or_else(|error| panic!("{gateway} after a {status}: {error}"));
                    assert_eq!(answer.status, status, "{gateway}");
                    if answer.header("connection") == Some("close") {
                        assert!(
                            may_close && status != 200,
                            "{gateway} closes after a {status}"
                        );
                        break;
                    }
                }
            }
        }
        assert!(!gateway.proxy.log().contains("panic"), "{gateway}");
    }
}
