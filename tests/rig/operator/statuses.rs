use super::*;

#[tokio::test]
async fn an_object_that_the_operator_has_not_seen_has_generation_minus_one() {
    let ns = Cluster::shared().await.namespace().await;
    for (kind, spec) in [
        ("Route", route("a.test", "/")),
        ("Upstream", json!({})),
        (
            "ServiceDomainMapping",
            json!({"domain": "a.test", "service": "web", "internalPort": 80}),
        ),
        (
            "EnvironmentBackend",
            json!({"pathPrefix": "/a/*", "upstream": "https://a.test"}),
        ),
        ("Plugin", json!({"type": "guard", "source": "x"})),
        ("Domain", json!({"domain": "a.test"})),
        ("Tenant", json!({})),
    ] {
        ns.put(kind, &ns.name, spec).await;
        assert_eq!(
            ns.get(&format!("{kind}/{ns}")).await["status"],
            json!({"observedGeneration": -1}),
            "{kind}"
        );
    }
}

#[tokio::test]
async fn list_items_are_stored_as_submitted_and_the_operator_never_writes_a_spec() {
    let ns = Stack::shared().await.namespace().await;
    let _web = upstream(&ns).await;
    let hosts = json!([ns.host("A")]);
    let items = json!([{"ref": "request-id"}]);
    let submitted = ns
        .put(
            "Route",
            "r",
            json!({"upstream": "web", "hosts": hosts, "match": {"http": {}}, "plugins": {"items": items}}),
        )
        .await;
    ns.programmed("route/r").await;
    let stored = ns.get("route/r").await;
    assert_eq!(
        (
            &stored["spec"]["hosts"],
            &stored["spec"]["plugins"]["items"]
        ),
        (&hosts, &items)
    );
    assert_eq!(
        (&stored["spec"], &stored["metadata"]["generation"]),
        (&submitted["spec"], &json!(1))
    );
    assert_eq!(
        ns.get("upstream/web").await["spec"]["endpoints"][0]
            .as_object()
            .unwrap()
            .len(),
        1
    );
    let writers = stored["metadata"]["managedFields"].as_array().unwrap();
    assert!(
        writers
            .iter()
            .all(|writer| writer["manager"] == "rig" || writer["subresource"] == "status"),
        "{writers:?}"
    );
    let states = [
        "Accepted",
        "ResolvedRefs",
        "Programmed",
        "Ready",
        "Stalled",
        "Reconciling",
    ]
    .map(|name| &condition(&stored, name)["status"]);
    assert_eq!(states, ["True", "True", "True", "True", "False", "False"]);
}

#[tokio::test]
async fn a_refused_edit_leaves_the_last_accepted_spec_serving_also_after_a_restart_that_writes_nothing()
 {
    let stack = Stack::builder().start().await;
    let ns = stack.namespace().await;
    let _web = upstream(&ns).await;
    let host = ns.host("app");
    ns.put("Route", "edited", route(&host, "/old")).await;
    ns.programmed("route/edited").await;
    let mut edit = route(&host, "/new");
    edit["headers"] = json!({"request": {"set": {"X-Team": "a"}, "remove": ["x-team"]}});
    ns.put("Route", "edited", edit).await;
    let accepted = ns.wait("route/edited", "Accepted=False/Invalid").await;
    assert!(
        message(&accepted).starts_with("spec.headers.request.set.X-Team: ")
            && message(&accepted).contains("(generation 1) is still being served")
    );
    ns.wait("route/edited", "Stalled=True/Invalid").await;
    let has_event = async |kind: &str, reason: &str| {
        ns.list("events")
            .await
            .iter()
            .any(|event| event["type"] == kind && event["reason"] == reason)
    };
    eventually("a Warning", async || has_event("Warning", "Invalid").await).await;
    let recorded = "SELECT name FROM objects WHERE status LIKE '%still being served%'";
    eventually("the status in the store", async || {
        stack.database.query(recorded).await.len() == 1
    })
    .await;
    eventually("old shards to go", async || {
        let maps = stack.system.list("configmaps").await;
        maps.iter()
            .filter(|map| {
                map["metadata"]["name"]
                    .as_str()
                    .unwrap()
                    .starts_with("pointsman-shard-")
            })
            .count()
            == 1
    })
    .await;

    // A row's xmin changes with every write to it.
    let written = async || {
        let mut versions = Vec::new();
        for (ns, kind) in [
            (&ns, "routes"),
            (&ns, "upstreams"),
            (&ns, "events"),
            (&stack.system, "configmaps"),
            (&stack.system, "secrets"),
        ] {
            versions.extend(
                ns.list(kind)
                    .await
                    .into_iter()
                    .map(|object| object["metadata"]["resourceVersion"].clone()),
            );
        }
        for table in ["objects", "oagw_route", "oagw_upstream", "projects"] {
            versions.extend(
                stack
                    .database
                    .query(&format!(
                        "SELECT xmin::text AS version FROM {table} ORDER BY 1"
                    ))
                    .await,
            );
        }
        for gateway in &stack.gateways {
            versions.push(
                gateway
                    .metrics()
                    .await
                    .get("pointsman_agent_loads_total", &[])
                    .into(),
            );
        }
        versions
    };
    let before = written().await;
    stack.operator.restart().await;
    eventually("leadership", async || stack.operator.is_leader().await).await;
    // A change that alters no route, so that a whole further pass is seen to have run and been recorded.
    let compiles = async || {
        stack
            .operator
            .metrics()
            .await
            .get("pointsman_compile_seconds_count", &[])
    };
    let counted = compiles().await;
    stack.system.service("unrelated", 80).await;
    eventually("another pass", async || compiles().await > counted).await;
    let renewed =
        async || stack.system.get("lease/pointsman-leader").await["spec"]["renewTime"].clone();
    let last_renewal = renewed().await;
    eventually("the next renewal", async || renewed().await != last_renewal).await;
    assert_eq!(written().await, before);
    let metrics = stack.operator.metrics().await;
    assert_eq!(
        ["publishes", "status_writes"]
            .map(|name| metrics.get(&format!("pointsman_{name}_total"), &[])),
        [0.0; 2]
    );
    assert_serves(&stack.gateways, &host, "/old", 200).await;
    assert_serves(&stack.gateways, &host, "/new", 404).await;

    ns.put("Route", "edited", route(&host, "/new")).await;
    ns.programmed("route/edited").await;
    assert_serves(&stack.gateways, &host, "/old", 404).await;
    eventually("a note that it is mended", async || {
        has_event("Normal", "Mended").await
    })
    .await;
}

#[tokio::test]
async fn programmed_waits_for_every_proxy_and_one_bad_plugin_costs_the_others_nothing() {
    let stack = Stack::builder().gateways(&[]).start().await;
    let ns = stack.namespace().await;
    let _web = upstream(&ns).await;
    let host = ns.host("app");
    ns.put(
        "Plugin",
        "broken",
        json!({"type": "guard", "source": "fn on_request(request, config) {\n  let = ;\n}"}),
    )
    .await;
    let mut guarded = route(&host, "/0/guarded");
    guarded["plugins"] = json!({"items": [{"ref": "broken"}]});
    ns.put("Route", "guarded", guarded).await;
    for n in 0..10 {
        ns.put("Route", &format!("r{n}"), route(&host, &format!("/{n}")))
            .await;
    }
    assert!(message(&ns.wait("plugin/broken", "Accepted=False/Invalid").await).contains("line 2"));
    ns.wait("route/guarded", "ResolvedRefs=False/PluginNotFound")
        .await;
    ns.wait("route/r9", "Ready=True").await;
    ns.wait("route/r9", "Programmed=Unknown/NoAgents").await;

    let start = |engine| Gateway::start(engine, Gateway::command(&stack.cluster));
    let gateways = <[Gateway; 2]>::from(tokio::join!(start("caddy"), start("traefik")));
    for n in 0..10 {
        ns.programmed(&format!("route/r{n}")).await;
        assert_serves(&gateways, &host, &format!("/{n}"), 200).await;
    }
    assert_serves(&gateways, &host, "/0/guarded", 503).await;

    let untouched = ns.get("route/r1").await;
    gateways[1].proxy.signal("STOP");
    ns.put("Route", "r0", route(&host, "/moved")).await;
    ns.wait("route/r0", "Programmed=False/Pending").await;
    ns.wait("route/r0", "Reconciling=True").await;
    gateways[0].https(&host, "/moved").until(200).await;
    assert_eq!(ns.get("route/r1").await, untouched);
    gateways[1].proxy.signal("CONT");
    ns.programmed("route/r0").await;
    assert_serves(&gateways, &host, "/moved", 200).await;
}

#[tokio::test]
async fn a_missing_reference_is_reconciling_at_first_and_stalled_after_the_grace() {
    let stack = Stack::builder()
        .gateways(&[])
        .env("POINTSMAN_REFERENCE_GRACE", "1h")
        .start()
        .await;
    let ns = stack.namespace().await;
    ns.service("web", 80).await;
    let spec = json!({"domain": ns.host("app"), "service": "web", "internalPort": 80, "tls": {"secretName": "soon"}});
    ns.put("pmsdm", "app", spec).await;
    ns.wait("pmsdm/app", "Reconciling=True/SecretNotFound")
        .await;
    ns.wait("pmsdm/app", "Stalled=False").await;
    eventually("a Warning", async || {
        ns.list("events")
            .await
            .iter()
            .any(|event| event["reason"] == "SecretNotFound")
    })
    .await;

    stack.operator.process.stop().await;
    let _impatient =
        Operator::start(stack.operator.launch().args(["--reference-grace", "3s"])).await;
    ns.wait("pmsdm/app", "Stalled=True/SecretNotFound").await;
}
