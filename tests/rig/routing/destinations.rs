//! Splits, redirects, fixed answers and mirrors.

use super::*;

fn credential(secret: &str, sharing: &str) -> Value {
    json!({"sharing": sharing, "ref": "bearer", "config": {"secretRef": {"name": secret, "key": "token"}}})
}

#[tokio::test]
async fn a_split_goes_by_weight_and_each_share_has_its_own_policy_and_credential() {
    let site = Site::new().await;
    site.ns.secret("blue", &[("token", "for-blue")]).await;
    let blue = site
        .other("blue", json!({"auth": credential("blue", "private")}))
        .await;
    let green = site
        .other(
            "green",
            json!({"headers": {"response": {"set": {"X-Colour": "green"}}}}),
        )
        .await;
    let weights = json!([{"upstream": "blue", "weight": 3}, {"upstream": "green"}, {"upstream": "web", "weight": 0}]);
    site.route_at("split", "/", json!({"split": weights})).await;
    for gateway in site.gateways {
        let before = green.hits();
        for _ in 0..200 {
            let response = gateway.https(&site.host, "/").send().await;
            let echo = response.echo();
            let colour = response.header("x-colour");
            let expected = if echo.name == "blue" {
                (Some("Bearer for-blue"), None)
            } else {
                (None, Some("green"))
            };
            assert_eq!(
                (echo.header("authorization"), colour),
                expected,
                "{gateway}"
            );
        }
        // Five standard deviations.
        assert!(
            (19..=81).contains(&(green.hits() - before)),
            "{gateway}: {}",
            green.hits() - before
        );
    }
    assert!(blue.hits() > 0 && site.web.hits() == 0);

    site.ns.delete("upstream/green").await;
    site.ns
        .wait("route/split", "ResolvedRefs=False/UpstreamNotFound")
        .await;
    for gateway in site.gateways {
        for status in [503, 200] {
            gateway.https(&site.host, "/").until(status).await;
        }
    }
}

#[tokio::test]
async fn a_redirect_changes_what_it_names_and_keeps_the_query() {
    let site = Site::new().await;
    let elsewhere = json!({"scheme": "http", "host": "New.example", "port": 8080, "replacePrefix": "/{env.HOME}/$1", "status": 302});
    site.route_at("away", "/old", json!({"redirect": elsewhere}))
        .await;
    site.route_at("home", "/start", json!({"redirect": {"path": "/app/"}}))
        .await;
    let host = format!("{}:8443", site.host);
    for gateway in site.gateways {
        for (target, status, location) in [
            (
                "/old/a%2Fb?x=%0D%0A",
                302,
                "http://new.example:8080/%7Benv.HOME%7D/$1/a%2Fb?x=%0D%0A",
            ),
            ("/start/deep?x=1", 308, &format!("https://{host}/app/?x=1")),
        ] {
            let response = gateway.https(&host, target).send().await;
            assert_eq!(
                (response.status, response.header("location")),
                (status, Some(location)),
                "{gateway}"
            );
        }
    }
}

#[tokio::test]
async fn a_fixed_answer_is_sent_as_typed_and_only_past_its_guards() {
    let site = Site::new().await;
    let body = "{env.HOME} {{ `é` }}\n\\{ $1";
    let more = json!({
        "respond": {"status": 503, "contentType": "text/html", "body": body},
        "headers": {"response": {"set": {"Retry-After": "60"}}},
        "plugins": {"items": [{"ref": "ip-allowlist", "config": {"deny": ["127.0.0.2"]}}]},
    });
    site.route_at("closed", "/", more).await;
    for gateway in site.gateways {
        let response = gateway.https(&site.host, "/").send().await;
        let headers = ["content-type", "retry-after"].map(|name| response.header(name).unwrap());
        assert_eq!(
            (response.status, headers, response.text()),
            (503, ["text/html", "60"], body.into()),
            "{gateway}"
        );
        assert_eq!(
            gateway
                .https(&site.host, "/")
                .source("127.0.0.2")
                .send()
                .await
                .status,
            403,
            "{gateway}"
        );
    }
}

#[tokio::test]
async fn a_mirror_gets_a_copy_without_the_credential_and_within_its_own_limit() {
    let site = Site::new().await;
    let parent = Site::new().await;
    site.ns
        .put("Tenant", &site.ns.name, json!({"parent": parent.ns.name}))
        .await;
    parent.ns.secret("vendor", &[("token", "inherited")]).await;
    let fixed = json!({"request": {"set": {"X-Key": "inherited"}}});
    let mut auth = credential("vendor", "inherit");
    auth["use"] = json!({"hosts": true});
    let _vendor = parent
        .other("vendor", json!({"auth": auth, "headers": fixed}))
        .await;
    let shadow = site
        .other("shadow", json!({"rateLimit": {"rate": 1, "window": "day"}}))
        .await;
    let counter = site.other("counter", json!({})).await;
    let silent = std::net::TcpListener::bind(free_address()).unwrap();
    for (name, address) in [
        ("silent", silent.local_addr().unwrap()),
        ("dead", free_address()),
    ] {
        site.serve(
            "Upstream",
            name,
            json!({"endpoints": [{"url": format!("http://{address}")}]}),
            json!({}),
        )
        .await;
    }
    let mirrors = ["shadow", "counter", "silent", "dead"].map(|name| json!({"upstream": name}));
    site.route_at(
        "copied",
        "/",
        json!({"upstream": "vendor", "replacePrefix": "/in", "mirror": mirrors}),
    )
    .await;

    let body = "x".repeat(300_000);
    for (done, gateway) in site.gateways.iter().enumerate() {
        for _ in 0..3 {
            let echo = gateway
                .https(&site.host, "/a?b")
                .method("POST")
                .chunked(&body)
                .send()
                .await
                .echo();
            assert_eq!(
                (echo.header("authorization"), echo.body == body),
                (Some("Bearer inherited"), true),
                "{gateway}"
            );
        }
        eventually("the copies", async || {
            (counter.hits(), shadow.hits()) == (3 * done + 3, 1)
        })
        .await;
        let copy = counter.last().unwrap();
        assert_eq!(
            (&*copy.method, &*copy.target, copy.body == body),
            ("POST", "/in/a?b", true),
            "{gateway}"
        );
        assert!(
            !format!("{:?}", copy.headers).contains("inherited"),
            "{copy:?}"
        );
    }

    site.route_at(
        "copied",
        "/",
        json!({"upstream": "web", "mirror": [{"upstream": "counter", "percent": 30}]}),
    )
    .await;
    let before = counter.hits();
    for gateway in site.gateways.iter().cycle().take(200) {
        gateway.https(&site.host, "/").send().await.echo();
    }
    eventually("about 60 copies", async || {
        (28..=92).contains(&(counter.hits() - before))
    })
    .await;
}
