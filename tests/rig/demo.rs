//! `scripts/demo` and examples/quickstart. The demo checks the responses that it shows.

use std::collections::BTreeMap;

use crate::harness::*;

fn demo() -> Launch {
    Launch::new("demo", repository("scripts/demo"))
        .env("POINTSMAN_BIN", env!("CARGO_BIN_EXE_pointsman"))
}

#[tokio::test]
async fn the_quickstart_is_served_by_both_proxies_and_recorded_in_postgres() {
    let _slot = private_slot().await;
    let database = Postgres::database().await;
    let file = scratch_dir("demo").join("env");
    let demo = demo()
        .env("POINTSMAN_DATABASE_URL", &database.url)
        .args(["--hold", "--env-file"])
        .arg(&file)
        .start();
    let text = eventually("the env file", async || {
        demo.assert_running();
        std::fs::read_to_string(&file)
    })
    .await;
    let env: BTreeMap<_, _> = text
        .lines()
        .filter_map(|line| line.split_once('='))
        .collect();
    assert_eq!(
        env.keys().copied().collect::<Vec<_>>().join(" "),
        "CADDY_EGRESS CADDY_HTTP CADDY_HTTPS CADDY_METRICS DEMO_LOGS KUBECONFIG KUBECTL \
         NATIVE_EGRESS NATIVE_HTTP NATIVE_HTTPS NATIVE_METRICS OPERATOR_PID POINTSMAN_API \
         POINTSMAN_API_KEY POINTSMAN_BIN POINTSMAN_NAMESPACE TRAEFIK_EGRESS TRAEFIK_HTTP TRAEFIK_HTTPS TRAEFIK_METRICS"
    );
    let shop = ["CADDY_HTTPS", "TRAEFIK_HTTPS", "NATIVE_HTTPS"].map(|name| {
        Request::new(env[name].parse().unwrap(), "shop.localhost", "/v1/").tls("shop.localhost")
    });
    for request in &shop {
        assert_eq!(request.send().await.text(), "web got GET /api/\n");
    }

    for engine in ENGINES {
        let series = Metrics::read(
            env[&*format!("{}_METRICS", engine.to_uppercase())]
                .parse()
                .unwrap(),
        )
        .await;
        assert!(series.get("pointsman_requests_total", &[("namespace", "quickstart")]) > 0.0);
        assert!(
            std::path::Path::new(env["DEMO_LOGS"])
                .join(format!("{engine}-agent.log"))
                .is_file()
        );
    }

    let ready = "SELECT kind, name FROM objects, json_array_elements(status::json -> 'conditions') c
                 WHERE c ->> 'type' = 'Ready' AND c ->> 'status' = 'True' AND accepted_generation = generation";
    eventually("every object's row to be Ready", async || {
        database.query(ready).await.len() == 6
    })
    .await;
    for (sql, expected) in [
        (
            "SELECT host, base_path, internal_path, strip_path_enabled, e.name
             FROM service_domain_mappings JOIN environments e ON e.id = environment_id",
            json!([{"host": "shop.localhost", "base_path": "/v1", "internal_path": "/api", "strip_path_enabled": true, "name": "staging"}]),
        ),
        (
            "SELECT path_prefix, upstream LIKE 'http://localhost:%/beta' AS url FROM environment_backends",
            json!([{"path_prefix": "/search/*", "url": true}]),
        ),
        (
            "SELECT alias, auth_plugin_ref, path_prefix, egress FROM oagw_upstream u JOIN oagw_route r ON upstream_id = u.id
             JOIN oagw_route_http_match ON route_id = r.id ORDER BY path_prefix",
            json!([
                {"alias": "billing", "auth_plugin_ref": "bearer", "path_prefix": "/charges", "egress": true},
                {"alias": "billing", "auth_plugin_ref": "bearer", "path_prefix": "/invoices", "egress": false},
            ]),
        ),
        (
            "SELECT name, plugin_type, position FROM oagw_plugin JOIN oagw_route_plugin ON plugin_uuid = id",
            json!([{"name": "paid-plans", "plugin_type": "guard", "position": 0}]),
        ),
    ] {
        assert_eq!(json!(database.query(sql).await), expected, "{sql}");
    }

    assert!(demo.stop().await.success());
    assert!(
        demo.log()
            .contains(&format!("The dashboard is at {}/", env["POINTSMAN_API"]))
    );
    assert!(!std::path::Path::new(env["KUBECONFIG"]).exists());
    for request in &shop {
        assert!(
            request.try_send().await.is_err(),
            "a proxy outlived the demo"
        );
    }
}

#[tokio::test]
async fn the_demo_starts_its_own_database_and_only_the_chosen_engine() {
    let _slot = private_slot().await;
    let shown = demo()
        .env("POINTSMAN_ENGINES", "traefik")
        .env("POINTSMAN_PUBLISH", "manual")
        .run()
        .await;
    assert!(
        shown.contains("Through traefik") && !shown.contains("caddy"),
        "{shown}"
    );
}

#[tokio::test]
async fn the_demo_refuses_bad_usage_before_it_starts_anything() {
    for (demo, expected) in [
        (demo().arg("--wait"), "unknown argument"),
        (demo().arg("--env-file"), "needs a file"),
        (
            demo().env("POINTSMAN_ENGINES", "nginx"),
            "use caddy, traefik or native",
        ),
    ] {
        let output = demo.output().await;
        assert_eq!(output.status.code(), Some(2));
        assert!(
            String::from_utf8_lossy(&output.stderr).contains(expected),
            "{output:?}"
        );
    }
}

#[tokio::test]
async fn the_quickstart_applies_as_it_stands() {
    let quickstart = repository("examples/quickstart");
    let applied = Cluster::shared()
        .await
        .kubectl(["apply", "-f"])
        .arg(quickstart)
        .run()
        .await;
    for kind in [
        "servicedomainmapping",
        "environmentbackend",
        "upstream",
        "route",
        "plugin",
    ] {
        assert!(
            applied.contains(&format!("\n{kind}.pointsman.dev/")),
            "{applied}"
        );
    }
}
