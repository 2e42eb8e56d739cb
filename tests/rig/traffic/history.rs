//! What the operator makes of all agents' counts.

use super::*;
use crate::console::{add_key, data, refusal};

#[tokio::test]
async fn the_api_and_top_sum_all_pods_and_a_key_sees_only_its_own_tenants() {
    let stack = Stack::builder()
        .gateways(&["traefik", "native"])
        .start()
        .await;
    let operator = &stack.operator;
    let shop = Shop::open(&stack).await;
    let standby = Operator::start(operator.launch()).await;
    let blog = stack.cluster.namespace_named("blog").await;
    blog.service("web", shop.web.port).await;
    blog.put(
        "Upstream",
        "web",
        json!({"endpoints": [{"service": "web", "port": shop.web.port}]}),
    )
    .await;
    blog.put(
        "Route",
        "posts",
        json!({"upstream": "web", "hosts": ["a.test", "b.test"], "match": {"http": {}}}),
    )
    .await;
    blog.programmed("route/posts").await;
    for gateway in &stack.gateways {
        let slow = shop.request(gateway, "/open").header("x-echo-delay", "300");
        let mix = [
            (5, shop.request(gateway, "/cart")),
            (1, slow),
            (2, shop.request(gateway, "/dead")),
        ];
        let others = [(3, "a.test"), (1, "b.test"), (3, "c.test")]
            .map(|(times, host)| (times, gateway.https(host, "/")));
        for (times, request) in mix.into_iter().chain(others) {
            for _ in 0..times {
                request.send().await;
            }
        }
    }
    for replica in [operator, &standby] {
        eventually("all requests, each once", async || {
            let mut all = data(replica.api("GET", "/traffic/history")).await;
            let total =
                ["requests", "client_errors", "server_errors"].map(|it| all["total"][it].take());
            if total == [30, 6, 4] && all["counted_gateway_pods"] == 2 {
                Ok(())
            } else {
                Err(total)
            }
        })
        .await;
    }
    let host = data(operator.api("GET", "/hosts/a.test/traffic")).await;
    let minutes = host["minutes"].as_array().unwrap();
    assert_eq!(
        (
            minutes.len(),
            minutes
                .iter()
                .map(|it| it["requests"].as_u64().unwrap())
                .sum::<u64>()
        ),
        (60, 6)
    );
    let open = data(operator.api("GET", "/objects/Route/shop/open/traffic")).await;
    assert!(
        open["total"]["requests"] == 2 && open["total"]["p50_seconds"].as_f64().unwrap() > 0.25,
        "{open}"
    );

    let top = |key: &str| {
        pointsman()
            .args(["top", "--minutes=60", "--api", &operator.url()])
            .env("POINTSMAN_API_KEY", key)
    };
    let ranked = async |key: &str| {
        let shown: Value =
            serde_json::from_str(&top(key).args(["-o", "json"]).run().await).unwrap();
        let row = |row: &Value| {
            format!(
                "{} {}",
                row["object"]["name"].as_str().unwrap_or("-"),
                row["requests"]
            )
        };
        ["busiest", "failing"].map(|list| {
            shown[list]
                .as_array()
                .unwrap()
                .iter()
                .map(row)
                .collect::<Vec<_>>()
                .join(", ")
        })
    };
    assert_eq!(
        ranked(ADMIN_KEY).await,
        ["cart 10, posts 8, - 6, dead 4, open 2", "dead 4"]
    );
    let text = top(ADMIN_KEY).run().await;
    assert!(
        text.lines()
            .any(|line| line.contains("100%") && line.ends_with("Route shop/dead")),
        "{text}"
    );

    let key = add_key(&stack, "blog", "viewer", Some("blog")).await;
    assert_eq!(ranked(&key).await, ["posts 8", ""]);
    let get = |path: &str| {
        operator
            .request(&format!("/api/v1{path}"))
            .header("X-API-Key", &key)
    };
    assert_eq!(data(get("/traffic/history")).await["total"]["requests"], 8);
    let foreign = [
        "/objects/Route/shop/cart/traffic",
        "/objects/Route/shop/cart/backends",
    ]
    .map(String::from);
    for path in foreign
        .into_iter()
        .chain([format!("/hosts/{}/traffic", shop.host)])
    {
        assert!(refusal(get(&path)).await.starts_with("404"), "{path}");
    }
    assert!(refusal(get("/traffic?minutes=61")).await.starts_with("400"));
}

#[tokio::test]
async fn an_objects_pods_and_health_checks_are_listed_with_those_in_trouble_first() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let well = Backend::start("well");
    let sick = Backend::start("sick");
    sick.set_healthy(false);
    ns.put("Service", "app", json!({"ports": [{"port": 80}]}))
        .await;
    // Nothing is dialled there: no request is sent, and this Upstream has no health check.
    let pod = |address: &str, ready: bool| json!({"addresses": [address], "conditions": {"ready": ready}});
    ns.put_object(json!({
        "kind": "EndpointSlice", "metadata": {"name": "app", "labels": {"kubernetes.io/service-name": "app"}},
        "addressType": "IPv4", "ports": [{"name": "", "port": 8080}],
        "endpoints": [pod("192.0.2.1", true), pod("192.0.2.2", false), pod("192.0.2.3", true)],
    }))
    .await;
    ns.put(
        "Upstream",
        "pods",
        json!({"endpoints": [{"service": "app", "port": 80}]}),
    )
    .await;
    let urls = json!({"endpoints": [{"url": well.url}, {"url": sick.url}], "healthCheck": {"path": "/healthz"}});
    ns.put("Upstream", "urls", urls).await;
    let split = json!([{"upstream": "pods", "weight": 1}, {"upstream": "urls", "weight": 1}]);
    ns.put(
        "Route",
        "app",
        json!({"split": split, "hosts": [ns.host("app")], "match": {"http": {}}}),
    )
    .await;
    ns.programmed("route/app").await;

    let address = |backend: &Backend| backend.url.trim_start_matches("http://").to_owned();
    let expected = json!([
        [address(&sick), "unknown", ENGINES.len()],
        ["192.0.2.2:8080", "not_ready", null],
        ["192.0.2.1:8080", "ready", null],
        ["192.0.2.3:8080", "ready", null],
        [address(&well), "unknown", 0],
    ]);
    eventually("each address's health", async || {
        let listed = data(
            stack
                .operator
                .api("GET", &format!("/objects/Route/{}/app/backends", ns.name)),
        )
        .await;
        let rows = listed
            .as_array()
            .unwrap()
            .iter()
            .map(|it| json!([it["address"], it["state"], it["failing_at"]]));
        if rows.collect::<Value>() == expected {
            Ok(())
        } else {
            Err(listed)
        }
    })
    .await;
    let labels = [("namespace", &*ns.name), ("service", "app"), ("port", "80")];
    for gateway in &stack.gateways {
        eventually("the series", async || {
            gateway
                .series()
                .await
                .get("pointsman_ready_endpoints", &labels)
                == 2.0
        })
        .await;
    }
}
