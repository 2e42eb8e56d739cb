//! Each object's own history, in every database.

use super::lifecycle::{is_refused, succeeds};
use super::{data, settled};
use crate::gateway_api::{Scene, listener, put};
use crate::harness::*;

async fn edit(operator: &Operator, ns: &Namespace, port: u16) -> i64 {
    ns.put(
        "Upstream",
        "web",
        json!({"endpoints": [{"url": format!("https://web.example:{port}")}]}),
    )
    .await;
    ns.wait("upstream/web", "Ready=True").await;
    settled(operator).await
}

async fn versions(operator: &Operator, ns: &Namespace) -> Vec<Value> {
    serde_json::from_value(
        data(operator.api("GET", &format!("/objects/pmup/{ns}/web/versions"))).await,
    )
    .unwrap()
}

async fn target(operator: &Operator, url: &str) -> Value {
    data(operator.api("GET", &format!("/explain?url={url}"))).await["target"].take()
}

#[tokio::test]
async fn an_object_keeps_its_last_ten_versions_whatever_others_do() {
    let stack = Scene::start(
        Stack::builder()
            .gateways(&[])
            .operator_args(["--revision-limit=3"]),
        "standard",
    )
    .await;
    an_http_route_is_rolled_back(&stack).await;
    stack.operator.process.stop().await;

    for database in [
        stack.database.clone(),
        Database::sqlite(),
        MariaDb::database().await,
    ] {
        let operator = &Operator::start(
            stack
                .operator
                .launch()
                .env("POINTSMAN_DATABASE_URL", &database.url),
        )
        .await;
        let quiet = stack.namespace().await;
        let busy = stack.namespace().await;
        let host = quiet.host("app");
        quiet
            .put(
                "Route",
                "web",
                json!({"upstream": "web", "hosts": [host], "match": {"http": {}}}),
            )
            .await;
        edit(operator, &quiet, 1).await;

        // A store of the last release has no versions.
        operator.process.stop().await;
        database.execute("DROP TABLE object_versions; DROP TABLE revision_authors; DROP TABLE lifecycle_commands; DELETE FROM schema_migrations WHERE version > 5").await;
        operator.restart().await;
        eventually("a first version", async || {
            versions(operator, &quiet).await.len() == 1
        })
        .await;
        edit(operator, &quiet, 2).await;

        let first = edit(operator, &busy, 1).await.to_string();
        for port in 2..=12 {
            edit(operator, &busy, port).await;
        }
        let kept = versions(operator, &busy).await;
        assert_eq!(
            (kept.len(), &kept[0]["author"], &kept[0]["live"]),
            (10, &json!("rig"), &json!(true))
        );
        assert_eq!(
            kept[0]["values"],
            json!([r#"endpoints[0].url: "https://web.example:11" → "https://web.example:12""#])
        );
        is_refused(
            operator,
            &["rollback", &first, "-n", &busy.name],
            "version_not_kept",
        )
        .await;

        succeeds(operator, &["rollback", "-n", &quiet.name]).await;
        quiet
            .wait("upstream/web", "Programmed=False/RolledBack")
            .await;
        let live = settled(operator).await;
        assert_eq!(
            target(operator, &format!("https://{host}/")).await,
            "https://web.example:1/"
        );

        quiet.delete("route/web").await;
        eventually("the deletion's revision", async || {
            settled(operator).await > live
        })
        .await;
        succeeds(operator, &["unpublish"]).await;
        let marks =
            data(operator.api("GET", &format!("/hosts/{host}/traffic"))).await["revisions"].take();
        assert_eq!(
            (&marks[0]["command"], &marks[1]["object"]["kind"]),
            (&json!("unpublish"), &json!("Route")),
            "{marks}"
        );
        succeeds(operator, &["publish"]).await;
        operator.process.stop().await;
    }
}

async fn an_http_route_is_rolled_back(stack: &Stack) {
    let operator = &stack.operator;
    let ns = stack.namespace().await;
    let host = ns.host("app");
    let url = format!("http://{host}/");
    put(
        &ns,
        "Gateway",
        "edge",
        json!({"gatewayClassName": "pointsman-caddy", "listeners": [listener("http", 80, json!({}))]}),
    )
    .await;
    let is_sent_to = async |port: u16| {
        eventually("the backend", async || {
            let explained = operator
                .api("GET", &format!("/explain?url={url}"))
                .send()
                .await
                .text();
            if explained.contains(&format!(":{port}/")) {
                Ok(())
            } else {
                Err(explained)
            }
        })
        .await;
        settled(operator).await;
    };
    for port in [8001, 8002] {
        let service = format!("web{port}");
        ns.service(&service, port).await;
        let rules = json!([{"backendRefs": [{"name": service, "port": port}]}]);
        put(
            &ns,
            "HTTPRoute",
            "app",
            json!({"parentRefs": [{"name": "edge"}], "hostnames": [host], "rules": rules}),
        )
        .await;
        is_sent_to(port).await;
    }
    succeeds(
        operator,
        &[
            "rollback",
            "-n",
            &ns.name,
            "httproute.gateway.networking.k8s.io/app",
        ],
    )
    .await;
    is_sent_to(8001).await;
    succeeds(operator, &["resume", "-n", &ns.name]).await;
    is_sent_to(8002).await;
}
