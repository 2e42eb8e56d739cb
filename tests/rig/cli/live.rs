//! The commands beside a running operator.

use super::*;

const GUARD: &str =
    "plugins: {items: [{ref: basic-auth, config: {secretRef: {name: staff, key: users}}}]}";

/// A namespace that serves `/` and a guarded `/admin` on the host that is also returned.
async fn team(stack: &Stack) -> (Namespace, String) {
    let ns = stack.namespace().await;
    let host = ns.host("shop");
    ns.put("Service", "web", json!({"ports": [{"port": 80}]}))
        .await;
    ns.secret("staff", &[("users", "")]).await;
    ns.apply(
        [
            mapping(&ns.name, "site", &host, ""),
            mapping(
                &ns.name,
                "admin",
                &host,
                &format!("basePath: /admin, {GUARD}"),
            ),
        ]
        .concat(),
    )
    .await;
    ns.wait("pmsdm/site", "Ready=True").await;
    ns.wait("pmsdm/admin", "Ready=True").await;
    (ns, host)
}

/// With none of the operator's flags.
fn live(ns: &Namespace, line: &str) -> Launch {
    pointsman()
        .env("KUBECONFIG", ns.cluster.kubeconfig())
        .env("POINTSMAN_NAMESPACE", SYSTEM_NAMESPACE)
        .args(line.split(' '))
}

#[tokio::test]
async fn render_equals_the_operators_configmaps_byte_for_byte() {
    let stack = Stack::builder().gateways(&[]).start().await;
    let sample = repository("tests/fixtures/files/shop.yaml");
    let shop = stack.cluster.namespace_named("shop").await;
    for name in ["billing", "billing-next"] {
        shop.put("Service", name, json!({"ports": [{"port": 8080}]}))
            .await;
    }
    // The other group's Route has no CRD here.
    assert!(
        shop.try_apply(std::fs::read_to_string(&sample).unwrap())
            .await
            .unwrap_err()
            .contains("route.openshift.io")
    );
    let quickstart = repository("examples/quickstart");
    stack
        .cluster
        .kubectl(["apply", "-f"])
        .arg(&quickstart)
        .run()
        .await;
    let exported = stack
        .cluster
        .kubectl(["get", "pointsman,services,secrets", "-A", "-o", "yaml"])
        .run()
        .await;

    for (flags, map, key) in [
        ("caddy", "caddy", "caddy.json"),
        ("traefik", "traefik", "dynamic.yaml"),
        ("traefik --static", "traefik", "static.yaml"),
    ] {
        let render = cli(&format!("render --engine {flags} -f"));
        let rendered = render
            .clone()
            .arg(&sample)
            .arg("-f")
            .arg(&quickstart)
            .run()
            .await;
        assert_eq!(
            render.arg("-").input(exported.clone()).run().await,
            rendered
        );
        eventually(key, async || {
            stack.system.get(&format!("cm/pointsman-{map}")).await["data"][key] == rendered
        })
        .await;
    }
}

#[tokio::test]
async fn files_are_judged_against_what_the_cluster_serves() {
    let stack = Stack::shared().await;
    // Made first, so that it would win a tie, and its object is the older.
    let (rival, _) = team(stack).await;
    let (ns, host) = team(stack).await;
    let reasons = async |text: String| -> Vec<String> {
        let findings = run(live(&ns, "check --cluster -o json -f -").input(text))
            .await
            .findings();
        findings
            .iter()
            .map(|finding| format!("{} {}", finding["name"], finding["reason"]).replace('"', ""))
            .collect()
    };
    assert_eq!(
        reasons(mapping(&ns.name, "more", &host, "basePath: /more")).await,
        [""; 0]
    );
    assert_eq!(
        reasons(mapping(&rival.name, "site", &host, "")).await,
        ["site HostOwned"]
    );
    assert_eq!(
        reasons(mapping(&ns.name, "a", &host, "")).await,
        ["a Conflict"]
    );
    assert_eq!(
        reasons(mapping(
            &ns.name,
            "admin",
            &host,
            &format!("basePath: /admin, {}", GUARD.replace("staff", "absent"))
        ))
        .await,
        ["admin SecretNotFound"]
    );
    // A change can break an object that is only in the cluster.
    let service = json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": "web", "namespace": ns.name}, "spec": {"ports": [{"port": 81}]}});
    assert_eq!(
        reasons(service.to_string()).await,
        ["admin ServiceNotFound", "site ServiceNotFound"]
    );

    let site = mapping(&ns.name, "site", &host, "");
    assert_eq!(
        run(live(&ns, "diff -f -").input(site.clone())).await.code,
        0
    );
    let pruned = run(live(&ns, "diff --prune -o json -f -").input(site)).await;
    assert_eq!(
        (pruned.code, &pruned.json()["alerts"][0]["reason"]),
        (1, &json!("GuardLost")),
        "{pruned:?}"
    );
}

#[tokio::test]
async fn explain_reads_the_published_table_and_so_knows_a_last_accepted_spec() {
    let (ns, host) = team(Stack::shared().await).await;
    ns.patch("pmsdm/admin", json!({"spec": {"basePath": "/"}}))
        .await;
    ns.wait("pmsdm/admin", "Accepted=False/Conflict").await;
    let explained = run(live(
        &ns,
        &format!("explain -o json https://{host}/admin/x"),
    ))
    .await;
    assert_eq!(
        (&explained.json()["target"], explained.err.as_str()),
        (&json!(format!("http://web.{ns}.svc/x")), "")
    );
    assert_eq!(explained.json()["plugins"][0]["name"], "basic-auth");
}

#[tokio::test]
async fn a_reader_with_no_right_to_secrets_or_the_table_gets_an_answer_and_a_note() {
    let (ns, host) = team(Stack::shared().await).await;
    let kubeconfig = ns
        .cluster
        .kubeconfig_for(&ns.token("pipeline", &[]).await, &ns.name);
    let explain =
        live(&ns, &format!("explain -o json https://{host}/admin/x")).env("KUBECONFIG", kubeconfig);
    let refused = run(explain.clone()).await;
    assert!(
        refused.code == 2
            && refused
                .err
                .contains("you may not list tenants.pointsman.dev"),
        "{refused:?}"
    );

    let role = std::fs::read_to_string(repository("examples/ci/reader.yaml")).unwrap();
    ns.apply(role.replace("namespace: ci", &format!("namespace: {ns}")))
        .await;
    let explained = eventually("the role to hold", async || {
        Some(run(explain.clone()).await).filter(|ran| ran.code == 0)
    })
    .await;
    assert_eq!(explained.json()["plugins"][0]["name"], "basic-auth");
    assert!(
        explained.err.contains("Secrets that objects name")
            && explained.err.contains("published table cannot be read"),
        "{explained:?}"
    );
}
