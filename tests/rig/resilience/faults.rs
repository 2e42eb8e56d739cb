//! One fault each, under traffic and edits.

use super::{scene::Scene, *};

#[tokio::test]
async fn a_leader_killed_between_its_shards_and_its_index_is_succeeded() {
    let scene = Scene::set(Stack::builder()).await;
    let standby = Operator::start(scene.stack.operator.launch()).await;
    let fault = async {
        let barrier = Barrier::raise(&scene.stack).await;
        scene.more_edits().await;
        barrier.hit().await;
        scene.stack.operator.process.kill();
        barrier.lower().await;
    };
    scene.survive(fault).await;
    assert!(standby.is_leader().await);
}

#[tokio::test]
async fn routing_goes_on_without_postgres_and_a_wiped_store_is_refilled() {
    let postgres = Postgres::start().await;
    let scene = Scene::set(
        Stack::builder()
            .database(&postgres.database)
            .operator_args(["--database-connect-timeout=2s"]),
    )
    .await;
    let operator = &scene.stack.operator;
    let database_is = async |state: &str| {
        eventually(&format!("the database to be {state}"), async || {
            let response = operator.request("/readyz").send().await;
            assert_eq!(
                (
                    response.status,
                    operator.request("/healthz").send().await.status
                ),
                (200, 200)
            );
            response.json()["database"] == state
        })
        .await;
    };
    let fault = async {
        postgres.stop().await;
        database_is("down").await;
        assert_eq!(operator.metrics().await.get("pointsman_store_up", &[]), 0.0);
        scene.edits_go_live().await;
        postgres.restart().await;
        database_is("up").await;
        scene.edits_go_live().await;
        postgres.wipe().await;
    };
    scene.survive(fault).await;
    database_is("up").await;
}

#[tokio::test]
async fn gateways_serve_through_a_restart_of_the_api_server() {
    let scene = Scene::set(Stack::builder()).await;
    let Stack {
        cluster,
        operator,
        gateways,
        ..
    } = &scene.stack;
    let fault = async {
        cluster.api_server().kill();
        eventually("the leader's term to run out", async || {
            !operator.is_leader().await
        })
        .await;
        for gateway in gateways {
            assert_eq!(
                Request::new(gateway.agent_address, "localhost", "/readyz")
                    .send()
                    .await
                    .status,
                200,
                "{gateway}"
            );
        }
        cluster.restart_api_server().await;
    };
    scene.survive(fault).await;
}

#[tokio::test]
async fn with_its_agent_killed_a_proxy_serves_on_and_checked_routes_fail_closed() {
    let scene = Scene::set(Stack::builder().gateways(&PROXIES)).await;
    let outage = async {
        for gateway in &scene.stack.gateways {
            gateway.agent.kill();
            scene.more_edits().await;
            let response = gateway
                .http(&scene.site.ns.host("checked"), "/")
                .without_reload()
                .send()
                .await;
            assert!(
                response.status >= 500 && response.try_echo().is_none(),
                "{gateway}: {response:?}"
            );
            gateway.agent.start();
            gateway.ready().await;
        }
    };
    scene.survive(scene.without_agents(outage)).await;
}

#[tokio::test]
async fn a_restarted_proxy_is_loaded_again() {
    let scene = Scene::set(Stack::builder().gateways(&PROXIES)).await;
    let outage = async {
        for gateway in &scene.stack.gateways {
            gateway.proxy.kill();
            Request::new(gateway.agent_address, "localhost", "/readyz")
                .until(503)
                .await;
            scene.more_edits().await;
            gateway.proxy.start();
            gateway.ready().await;
        }
    };
    scene.survive(scene.without_proxies(outage)).await;
}

#[tokio::test]
async fn a_corrupted_shard_is_never_loaded_and_is_repaired() {
    let scene = Scene::set(Stack::builder()).await;
    let Scene { stack, site, .. } = &scene;
    // With several shards, the edits do not replace them all.
    site.add_bulk(16).await;
    site.ns.programmed("pmsdm/bulk-15").await;
    let fault = async {
        for shard in needed_shards(stack).await {
            let shard = format!("configmap/{shard}");
            let Some(stored) = stack.system.try_get(&shard).await else {
                continue;
            };
            // It still parses, and would send the untouched routes elsewhere.
            let damaged = stored["data"]["shard.json"]
                .as_str()
                .unwrap()
                .replace("\"/0", "\"/666");
            let patch = json!({"data": {"shard.json": format!("{damaged} ")}}).to_string();
            let request = stack.cluster.request("PATCH", &stack.system.path(&shard));
            let status = request
                .header("Content-Type", "application/merge-patch+json")
                .body(patch)
                .send()
                .await
                .status;
            assert!(matches!(status, 200 | 404));
        }
    };
    assert!(shard_of(stack, site, "plain").await.1.contains("\"/0"));
    scene.survive(fault).await;
    assert!(
        !stack
            .system
            .get("configmaps")
            .await
            .to_string()
            .contains("/666")
    );
}
