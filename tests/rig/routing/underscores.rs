//! Headers with `_` or `.` in their names.

use super::*;

fn needing(header: &str) -> Value {
    json!({"items": [{"ref": "required-headers", "config": {"names": [header]}}, {"ref": "request-id"}]})
}

#[tokio::test]
async fn a_guard_that_needs_a_dropped_header_is_refused_at_once() {
    let site = Site::new().await;
    let spec = json!({"upstream": "web", "hosts": [site.host], "match": {"http": {}}, "plugins": needing("api_key")});
    site.ns.put("Route", "keyed", spec).await;
    let refusal = site.ns.wait("route/keyed", "Accepted=False").await;
    let message = refusal["message"].as_str().unwrap();
    assert!(
        message.contains("config.names[0]") && message.contains("--keep-underscore-headers"),
        "{message}"
    );
}

#[tokio::test]
async fn kept_headers_arrive_unless_they_pose_as_one_that_the_gateway_sets() {
    let kept = "api_key,trace.id,x_team,x_request_id";
    let stack = Stack::builder()
        .env("POINTSMAN_KEEP_UNDERSCORE_HEADERS", kept)
        .start()
        .await;
    let ns = stack.namespace().await;
    let web = ns.backend("web").await;
    for (name, plugins) in [
        ("plain", json!({"items": []})),
        ("guarded", needing("api_key")),
    ] {
        let spec = json!({
            "domain": ns.host(name), "service": "web", "internalPort": web.port, "plugins": plugins,
            "headers": {"request": {"set": {"X-Team": "a"}}},
        });
        ns.put("ServiceDomainMapping", name, spec).await;
    }
    tokio::join!(ns.programmed("pmsdm/plain"), ns.programmed("pmsdm/guarded"));
    for gateway in &stack.gateways {
        for (name, expected) in [
            ("plain", &["api_key", "trace.id", "x_request_id"][..]),
            ("guarded", &["api_key", "trace.id"]),
        ] {
            let sent = kept.split(',').chain(["other_name", "X_Forwarded_For"]);
            let request = sent.fold(gateway.https(&ns.host(name), "/"), |request, name| {
                request.header(name, "1")
            });
            let echo = request.send().await.echo();
            let arrived: Vec<_> = echo
                .headers
                .keys()
                .filter(|name| name.contains(['_', '.']))
                .collect();
            assert_eq!(arrived, expected, "{gateway} {name}");
        }
    }
}
