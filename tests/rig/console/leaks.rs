//! A tenant learns no name of another's, from any endpoint, page, status or Event.

use super::lifecycle::succeeds;
use super::{add_key, data, settled, sign_in};
use crate::harness::*;

/// In every name that the stranger or the tenant's parent has chosen.
const MARKER: &str = "zebra";

fn route(upstream: &str, host: &str, path: &str) -> Value {
    let protocols = json!({"autoRedirectToHttps": false});
    json!({"upstream": upstream, "hosts": [host], "match": {"http": {"pathPrefix": path}}, "protocolConfig": protocols})
}

fn guarded(mut spec: Value) -> Value {
    spec["plugins"] =
        json!({"items": [{"ref": "required-headers", "config": {"names": ["X-Staff"]}}]});
    spec
}

/// Every GET endpoint of the OpenAPI document and every page, for each of the values that its path may take.
async fn targets(operator: &Operator, key: &str, live: i64) -> Vec<String> {
    let list = async |path: &str| {
        let listed = data(
            operator
                .request(&format!("/api/v1{path}"))
                .header("X-API-Key", key),
        )
        .await;
        listed.as_array().unwrap().clone()
    };
    let text = |item: &Value, field: &str| item[field].as_str().unwrap().to_owned();
    let objects = list("/objects").await;
    let objects = objects.iter().map(|object| {
        ["kind", "namespace", "name"]
            .map(|field| text(object, field))
            .join("/")
    });
    // The ids of all tenants' items, as the administrator sees them.
    let mut ids = Vec::new();
    for path in ["/projects", "/tasks"] {
        ids.extend(
            data(operator.api("GET", path))
                .await
                .as_array()
                .unwrap()
                .iter()
                .map(|item| text(item, "id")),
        );
    }
    let values: [(&str, Vec<String>); 4] = [
        ("{kind}/{namespace}/{name}", objects.collect()),
        (
            "{host}",
            list("/hosts")
                .await
                .iter()
                .map(|host| text(host, "host"))
                .collect(),
        ),
        (
            "{number}",
            (1..=live).map(|number| number.to_string()).collect(),
        ),
        ("{id}", ids),
    ];

    let document = operator.api("GET", "/openapi.json").send().await.json();
    let endpoints = document["paths"]
        .as_object()
        .unwrap()
        .iter()
        .filter(|(_, methods)| methods["get"].is_object());
    let mut patterns: Vec<_> = endpoints
        .map(|(path, _)| format!("/api/v1{path}"))
        .collect();
    let pages = "/ /hosts/{host} /traffic /objects /objects/{kind}/{namespace}/{name} /domains /tasks /revisions \
                 /revisions/{number} /draft";
    patterns.extend(pages.split(' ').map(String::from));
    patterns.extend([
        "/api/v1/revisions/{number}/diff?from=1".into(),
        format!("/api/v1/revisions/{{number}}/diff?from={live}"),
    ]);
    for explain in ["/api/v1/explain", "/explain"] {
        for query in [
            "url=http://a.wild.test/",
            "url=http://own.test/",
            "url=/proxy/vendor/x&as=shop",
        ] {
            patterns.push(format!("{explain}?{query}"));
        }
    }
    let mut targets = Vec::new();
    for pattern in patterns {
        match values
            .iter()
            .find(|(parameter, _)| pattern.contains(parameter))
        {
            Some((parameter, all)) => {
                targets.extend(all.iter().map(|value| pattern.replace(parameter, value)))
            }
            None => targets.push(pattern),
        }
    }
    assert!(
        targets.iter().all(|target| !target.contains('{')),
        "a parameter has no values: {targets:?}"
    );
    targets
}

#[tokio::test]
async fn nothing_that_a_tenant_can_reach_has_a_name_that_another_has_chosen() {
    let stack = Stack::builder().gateways(&["traefik"]).start().await;
    let operator = &stack.operator;
    let shop = stack.cluster.namespace_named("shop").await;
    let parent = stack.cluster.namespace_named("zebra-parent").await;
    let stranger = stack.cluster.namespace_named("zebra-stranger").await;
    let web = Backend::start("web");
    let key = add_key(&stack, "shop", "admin", Some("shop")).await;

    // The tenant's own Tenant names its parent, which is no leak.
    shop.put("Tenant", "shop", json!({"parent": parent.name}))
        .await;
    parent
        .secret(
            "zebra-ca",
            &[("ca.crt", &Authority::trusted().issue(&["ca.test"]).pem)],
        )
        .await;
    let mut vendor = guarded(json!({
        "alias": "vendor",
        "endpoints": [{"url": "https://zebra-vendor.example/zebra-base"}],
        "host": "zebra-host.example",
        "tls": {"caSecret": "zebra-ca", "serverName": "zebra-name.example"},
    }));
    vendor["plugins"]["sharing"] = "inherit".into();
    parent.put("Upstream", "zebra-vendor", vendor.clone()).await;
    parent
        .put(
            "Route",
            "zebra-egress",
            json!({"upstream": "vendor", "match": {"http": {}}}),
        )
        .await;
    shop.put("Upstream", "web", json!({"endpoints": [{"url": web.url}]}))
        .await;
    shop.put("Route", "wild", guarded(route("web", "*.wild.test", "/")))
        .await;
    shop.put("Route", "inherits", route("vendor", "own.test", "/"))
        .await;
    shop.programmed("route/wild").await;
    shop.programmed("route/inherits").await;
    let before = settled(operator).await;

    stranger
        .put(
            "Upstream",
            "zebra-web",
            json!({"endpoints": [{"url": web.url}]}),
        )
        .await;
    stranger
        .put(
            "Route",
            "zebra-under",
            route("zebra-web", "zebra.wild.test", "/zebra-path"),
        )
        .await;
    stranger
        .put(
            "Route",
            "zebra-owner",
            route("zebra-web", "taken.test", "/zebra-path"),
        )
        .await;
    stranger
        .put(
            "Route",
            "zebra-broken",
            route("zebra-absent", "zebra-broken.test", "/"),
        )
        .await;
    stranger
        .put(
            "Domain",
            "zebra-domain",
            json!({"domain": "unproven.example", "projects": ["shop"]}),
        )
        .await;
    stranger.programmed("route/zebra-owner").await;
    stranger
        .wait("pmdomain/zebra-domain", "Accepted=True")
        .await;
    shop.put("Route", "late", route("web", "taken.test", "/"))
        .await;
    shop.put(
        "Route",
        "waiting",
        route("web", "www.unproven.example", "/"),
    )
    .await;
    shop.wait("route/late", "Accepted=False/HostOwned").await;
    let waiting = shop
        .wait("route/waiting", "ResolvedRefs=False/DomainNotVerified")
        .await;
    assert!(
        waiting["message"]
            .as_str()
            .unwrap()
            .contains("waits for a Domain of another namespace"),
        "{waiting}"
    );
    for (host, path) in [("zebra.wild.test", "/zebra-path"), ("a.wild.test", "/")] {
        stack.gateways[0]
            .http(host, path)
            .header("X-Staff", "a")
            .until(200)
            .await;
    }
    let hosted = settled(operator).await;

    // A forced rollback and publish, so that their Events and the draft have something to say.
    succeeds(operator, &["rollback", &before.to_string(), "--force"]).await;
    vendor["plugins"]["sharing"] = "private".into();
    parent.put("Upstream", "zebra-vendor", vendor).await;
    parent
        .wait("upstream/zebra-vendor", "Programmed=False/Held")
        .await;
    let own_api = |path: &str| {
        operator
            .request(&format!("/api/v1{path}"))
            .header("X-API-Key", &key)
    };
    let draft = data(own_api("/draft/publish-readiness")).await;
    assert_eq!(
        draft["dropped_guards"].as_array().unwrap().len(),
        3,
        "{draft}"
    );
    let mut seen = vec![("the draft".to_owned(), draft.to_string())];
    seen.push((
        "its preview".into(),
        own_api("/draft/publish-preview").send().await.text(),
    ));
    succeeds(operator, &["publish", "--force"]).await;
    let live = settled(operator).await;
    eventually("the tenants' tasks and counts", async || {
        let tasks = operator.api("GET", "/tasks").send().await.text();
        let traffic = operator.api("GET", "/traffic").send().await.text();
        tasks.contains("zebra-broken")
            && tasks.contains("shop/late")
            && traffic.contains("zebra-under")
    })
    .await;

    let diff = format!("/revisions/{hosted}/diff?from={before}");
    assert!(
        operator
            .api("GET", &diff)
            .send()
            .await
            .text()
            .contains("zebra.wild.test/zebra-path")
    );
    assert!(
        own_api(&diff)
            .send()
            .await
            .text()
            .contains("a host under *.wild.test")
    );
    let cookie = sign_in(operator, &key).await;
    for target in targets(operator, &key, live).await {
        let response = operator
            .request(&target)
            .header("X-API-Key", &key)
            .header("Cookie", &cookie)
            .send()
            .await;
        assert!(
            matches!(response.status, 200 | 400 | 403 | 404),
            "{target}: {response:?}"
        );
        seen.push((
            target,
            response
                .text()
                .replace("parent: zebra-parent", "")
                .replace("\"parent\":\"zebra-parent\"", ""),
        ));
    }
    let events = json!(shop.list("events").await).to_string();
    assert!(events.contains("GuardDropped"), "{events}");
    seen.push(("its Events".into(), events));
    seen.push((
        "its statuses".into(),
        json!(shop.list("routes").await).to_string(),
    ));
    for (source, text) in seen {
        let text = text.replace("its place under zebra-parent", "");
        let around = |at: usize| {
            &text[text.floor_char_boundary(at.saturating_sub(200))
                ..text.floor_char_boundary(at + 100)]
        };
        assert_eq!(text.find(MARKER).map(around), None, "in {source}");
    }
}
