//! Several kinds on one host of a Gateway, and a verified Domain on a Gateway that is open to all.

use super::*;

#[tokio::test]
async fn a_namespace_mixes_kinds_on_its_host_and_no_stranger_gets_a_path_of_it() {
    let scene = Scene::start(Stack::builder(), "standard").await;
    futures::future::join_all(ENGINES.map(|engine| mixes(&scene, engine))).await;
}

async fn mixes(scene: &Scene, engine: &'static str) {
    let ns = scene.namespace().await;
    let stranger = scene.namespace().await;
    let open = listener(
        "web",
        80,
        json!({"allowedRoutes": {"namespaces": {"from": "All"}}}),
    );
    put(
        &ns,
        "Gateway",
        "main",
        json!({"gatewayClassName": format!("pointsman-{engine}"), "listeners": [open]}),
    )
    .await;
    let pod = scene.run_pod(engine, &ns, "main").await;
    let domain = format!("{ns}.example");
    let host = format!("www.{domain}");
    ns.put("Domain", "main", json!({"domain": domain})).await;
    let record = eventually("the Domain's record", async || {
        let mut status = ns.get("pmdomain/main").await["status"].take();
        status["lastVerificationAttempt"]
            .is_string()
            .then(|| status["record"].take())
    })
    .await;
    Dns::shared()
        .txt(
            record["name"].as_str().unwrap(),
            &[record["value"].as_str().unwrap()],
        )
        .await;
    pointsman()
        .env("KUBECONFIG", ns.cluster.kubeconfig())
        .args(["verify", "-n", &ns.name, "main"])
        .run()
        .await;

    let parents = json!([{"name": "main", "namespace": ns.name}]);
    let theirs = stranger.backend("theirs").await;
    let login = json!([{"matches": under("/login"), "backendRefs": to("theirs", &theirs)}]);
    put(
        &stranger,
        "HTTPRoute",
        "named",
        json!({"parentRefs": parents, "hostnames": [host], "rules": login}),
    )
    .await;
    put(
        &stranger,
        "HTTPRoute",
        "any",
        json!({"parentRefs": parents, "rules": login}),
    )
    .await;
    wait(
        &stranger,
        "httproute/named",
        "/parents/0",
        &["Accepted=False/HostOwned"],
    )
    .await;
    wait(&stranger, "httproute/any", "/parents/0", &["Accepted=True"]).await;

    let web = ns.backend("web").await;
    let admin = ns.backend("admin").await;
    put(
        &ns,
        "HTTPRoute",
        "web",
        json!({"parentRefs": parents, "rules": [{"backendRefs": to("web", &web)}]}),
    )
    .await;
    let guard = json!({"type": "ExtensionRef", "extensionRef": {"group": "pointsman.dev", "kind": "Plugin", "name": "staff"}});
    let rules =
        json!([{"matches": under("/staff"), "filters": [guard], "backendRefs": to("web", &web)}]);
    let mistyped = json!([{"name": "main", "sectionName": "wbe"}]);
    put(
        &ns,
        "HTTPRoute",
        "staff",
        json!({"parentRefs": mistyped, "hostnames": [host], "rules": rules}),
    )
    .await;
    wait(
        &ns,
        "httproute/staff",
        "/parents/0",
        &["Accepted=False/NoMatchingParent"],
    )
    .await;
    wait(&ns, "httproute/web", "/parents/0", &["Accepted=True"]).await;
    let mapping = json!({
        "domain": host, "basePath": "/api/admin", "service": "admin", "internalPort": admin.port,
        "gateway": {"name": "main"}, "protocolConfig": {"httpsEnabled": false},
    });
    ns.put("pmsdm", "admin", mapping).await;
    ns.programmed("pmsdm/admin").await;

    let bare = domain.as_str();
    for (host, path, backend) in [
        (&*host, "/", "web"),
        (&*host, "/api/admin/users", "admin"),
        (&*host, "/login", "web"),
        (bare, "/login", "web"),
        (&format!("a.b.{bare}"), "/login", "web"),
        ("elsewhere.test", "/login", "theirs"),
    ] {
        assert_eq!(
            pod.http(host, path).send().await.echo().name,
            backend,
            "{engine} {host}{path}"
        );
    }
    assert_eq!(
        pod.http(&host, "/staff").send().await.status,
        503,
        "{engine}"
    );
}
