//! The index and its shards.

use futures::{StreamExt, TryStreamExt};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, ResourceExt, api::WatchEvent};

use super::*;

#[tokio::test]
async fn a_config_over_a_mebibyte_is_published_whole_or_not_at_all_and_an_edit_rewrites_one_shard()
{
    let stack = Stack::builder().start().await;
    let site = Site::new(&stack).await;
    site.serve("app", 1, &stack.gateways).await;

    let barrier = Barrier::raise(&stack).await;
    site.add_bulk(80).await;
    site.ns.wait("pmsdm/bulk-79", "Accepted=True").await;
    barrier.hit().await;
    for mapping in site.ns.list("pmsdm").await {
        assert_eq!(
            condition(&mapping, "Ready")["status"] == "True",
            mapping["metadata"]["name"] == "app",
            "{}",
            mapping["status"]
        );
    }
    for gateway in &stack.gateways {
        assert_eq!(site.version_on(gateway, "bulk-0").await, None, "{gateway}");
    }

    barrier.lower().await;
    site.ns.programmed("pmsdm/bulk-79").await;
    stack.system.gone("configmap/pointsman-index").await;
    for gateway in &stack.gateways {
        for n in 0..80 {
            let echo = gateway
                .http(&site.ns.host(&format!("bulk-{n}")), "/")
                .send()
                .await
                .echo();
            assert_eq!(
                echo.header("x-bulk-15").unwrap().parse(),
                Ok(n),
                "{gateway}"
            );
        }
        let map = stack
            .system
            .get(&format!("configmap/pointsman-{gateway}"))
            .await;
        assert_eq!(
            map["data"].as_object().unwrap().keys().collect::<Vec<_>>(),
            ["index.json"]
        );
    }
    old_shards_go(&stack).await;
    let all = stack.system.get("configmaps").await;
    assert!(all.to_string().len() > 1 << 20);

    let (old_shard, _) = shard_of(&stack, &site, "app").await;
    site.serve("app", 2, &stack.gateways).await;
    let (new_shard, _) = shard_of(&stack, &site, "app").await;
    let maps = Api::<ConfigMap>::namespaced(stack.cluster.client().await, SYSTEM_NAMESPACE);
    let history = maps
        .watch(
            &Default::default(),
            all["metadata"]["resourceVersion"].as_str().unwrap(),
        )
        .await
        .unwrap();
    let writes = history.try_filter_map(async |event| {
        Ok(match event {
            WatchEvent::Added(map) => Some(format!("added configmap/{}", map.name_any())),
            WatchEvent::Modified(map) => Some(format!("changed {}", map.name_any())),
            WatchEvent::Deleted(map) => Some(format!("deleted configmap/{}", map.name_any())),
            _ => None,
        })
    });
    let mut writes: Vec<_> = writes.take(2 + ENGINES.len()).try_collect().await.unwrap();
    writes[1..=ENGINES.len()].sort();
    let mut indexes = ENGINES.map(|engine| format!("changed pointsman-{engine}"));
    indexes.sort();
    let indexes = indexes.join(", ");
    assert_eq!(
        writes.join(", "),
        format!("added {new_shard}, {indexes}, deleted {old_shard}")
    );

    for n in 0..40 {
        site.ns.delete(&format!("pmsdm/bulk-{n}")).await;
    }
    eventually("the whole config to fit again", async || {
        stack.system.get(INDEX).await["data"]["dynamic.yaml"].is_string()
    })
    .await;
}

#[tokio::test]
async fn edited_and_deleted_config_maps_are_repaired() {
    let stack = Stack::builder().gateways(&["traefik"]).start().await;
    let site = Site::new(&stack).await;
    site.serve("app", 1, &stack.gateways).await;
    let (shard, _) = shard_of(&stack, &site, "app").await;
    for (map, key) in [
        (INDEX, "index.json"),
        (INDEX, "dynamic.yaml"),
        (&shard, "shard.json"),
    ] {
        let content = |map: Value| [map["data"].clone(), map["metadata"]["labels"].clone()];
        let intact = content(stack.system.get(map).await);
        let is_repaired = async || {
            stack
                .system
                .try_get(map)
                .await
                .is_some_and(|map| content(map) == intact)
        };
        for damage in [
            json!({"data": {key: "{}"}}),
            json!({"data": {key: null}}),
            json!({"data": {"more.yaml": "{}"}}),
            json!({"metadata": {"labels": null}}),
            json!({"immutable": true, "data": {key: "{}"}}),
        ] {
            stack.system.patch(map, damage.clone()).await;
            eventually(&format!("{damage} on {map} to be repaired"), is_repaired).await;
        }
        stack.system.delete(map).await;
        eventually(&format!("{map} to come back"), is_repaired).await;
    }
    let loads = stack.gateways[0]
        .metrics()
        .await
        .get("pointsman_agent_loads_total", &[]);
    site.serve("app", 2, &stack.gateways).await;
    assert_eq!(
        stack.gateways[0]
            .metrics()
            .await
            .get("pointsman_agent_loads_total", &[]),
        loads + 1.0
    );
}

#[tokio::test]
async fn a_new_gateway_is_not_ready_until_it_serves_the_whole_current_config() {
    let stack = Stack::builder().gateways(&[]).start().await;
    let site = Site::new(&stack).await;
    site.map("app", 1).await;
    site.ns.wait("pmsdm/app", "Ready=True").await;
    let (shard, text) = shard_of(&stack, &site, "app").await;
    stack.operator.process.stop().await;
    stack
        .system
        .patch(
            &shard,
            json!({"data": {"shard.json": text.replace("\"/1", "\"/666")}}),
        )
        .await;

    let mut gateways = Vec::new();
    for engine in ENGINES {
        let gateway = Gateway::spawn(engine, Gateway::command(&stack.cluster)).await;
        eventually("the agent to see the damage", async || {
            gateway.agent.log().contains("checksum")
        })
        .await;
        let probe = async |path| {
            Request::new(gateway.agent_address, "localhost", path)
                .send()
                .await
                .status
        };
        assert_eq!(
            (probe("/healthz").await, probe("/readyz").await),
            (200, 503),
            "{engine}"
        );
        gateways.push(gateway);
    }
    stack.operator.restart().await;
    for gateway in &gateways {
        gateway.ready().await;
        assert_eq!(site.version_on(gateway, "app").await, Some(1), "{gateway}");
    }

    // With no operator and no edit to prompt it, the agent alone notices a proxy that has forgotten its config.
    stack.operator.process.stop().await;
    for gateway in &gateways {
        gateway.proxy.start();
        gateway.http(&site.ns.host("app"), "/").until(200).await;
    }
}

#[tokio::test]
async fn a_large_readable_config_is_not_written_at_every_edit_and_catches_up() {
    let stack = Stack::builder().start().await;
    let site = Site::new(&stack).await;
    site.add_bulk(45).await;
    let readable = async || {
        stack.system.get(INDEX).await["data"]["dynamic.yaml"]
            .as_str()
            .map(str::to_owned)
    };
    eventually("a large config", async || {
        readable().await.is_some_and(|text| text.len() > 600_000)
    })
    .await;

    let started = std::time::Instant::now();
    let mut versions = std::collections::HashSet::new();
    for version in 1..=12 {
        site.serve("app", version, &stack.gateways).await;
        versions.insert(readable().await.expect("the readable config stays"));
    }
    // Both engines' configs together are over 1 MiB, which is 4 s at the rate allowed.
    assert!(
        versions.len() as u64 <= 2 + started.elapsed().as_secs() / 4,
        "{} in {:?}",
        versions.len(),
        started.elapsed()
    );
    eventually("the last edit", async || {
        readable()
            .await
            .is_some_and(|text| text.contains("\"/12\""))
    })
    .await;
    stack.system.gone("configmap/pointsman-index").await;
    site.serve("app", 13, &stack.gateways).await;
}
