//! A route's response headers and CORS are on each of its answers.

use super::*;

const ORIGIN: &str = "https://app.example.test";

fn lines<'a>(response: &'a Response, name: &str) -> Vec<&'a str> {
    let lines = response.headers.iter().filter(|(found, _)| found == name);
    let mut lines: Vec<_> = lines.map(|(_, value)| value.as_str()).collect();
    lines.sort();
    lines
}

#[tokio::test]
async fn the_gateways_own_answers_have_the_routes_headers_and_no_vary_line_is_lost() {
    let site = Site::new().await;
    site.ns
        .put(
            "Upstream",
            "dead",
            json!({"endpoints": [{"url": format!("http://{}", free_address())}]}),
        )
        .await;
    let routes = [
        ("plain", json!({"timeout": "1s"})),
        ("guarded", json!({"timeout": "1s", "plugins": guard()})),
        ("dead", json!({"upstream": "dead"})),
        (
            "dead-guarded",
            json!({"upstream": "dead", "plugins": guard()}),
        ),
        ("missing", json!({"upstream": "missing"})),
        (
            "limited",
            json!({"rateLimit": {"rate": 1, "window": "hour"}}),
        ),
        (
            "query",
            json!({"match": {"http": {"pathPrefix": "/query", "queryAllowlist": []}}}),
        ),
    ];
    for (name, more) in &routes {
        let mut spec = json!({
            "upstream": "web", "hosts": [site.host], "match": {"http": {"pathPrefix": format!("/{name}")}},
            "cors": {"allowedOrigins": [ORIGIN]}, "headers": {"response": {"set": {"X-Frame-Options": "DENY"}}},
        });
        spec.as_object_mut()
            .unwrap()
            .extend(more.as_object().unwrap().clone());
        site.ns.put("Route", name, spec).await;
    }
    for (name, _) in &routes {
        site.ns
            .wait(
                &format!("route/{name}"),
                if *name == "missing" {
                    "ResolvedRefs=False"
                } else {
                    "Ready=True"
                },
            )
            .await;
        site.ns
            .wait(&format!("route/{name}"), "Programmed=True")
            .await;
    }

    for gateway in site.gateways {
        let ask = |target: &str| gateway.https(&site.host, target).header("Origin", ORIGIN);
        let slowly = |target: &str| ask(target).header("x-echo-delay", "30000");
        ask("/limited").send().await;
        let own = [
            (ask("/query?a"), 400),
            (ask("/limited"), 429),
            (ask("/dead"), 502),
            (ask("/dead-guarded"), 502),
            (ask("/missing"), 503),
            (slowly("/plain"), 504),
            (slowly("/guarded"), 504),
        ];
        for (request, status) in own {
            let response = request.send().await;
            let seen = ["access-control-allow-origin", "x-frame-options", "vary"]
                .map(|name| lines(&response, name));
            assert_eq!(
                (response.status, seen),
                (status, [vec![ORIGIN], vec!["DENY"], vec!["Origin"]]),
                "{gateway} {request:?}"
            );
        }
        for target in ["/plain", "/guarded"] {
            let request = ask(target)
                .header("x-echo-header", "Vary: Accept-Encoding")
                .header("x-echo-header", "Vary: Cookie");
            assert_eq!(
                lines(&request.until(200).await, "vary"),
                ["Accept-Encoding", "Cookie", "Origin"],
                "{gateway} {target}"
            );
        }
    }
}
