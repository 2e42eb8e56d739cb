//! The audit, and the clean-up of what it finds.

use super::{data, map, refusal, settled};
use crate::harness::*;

#[tokio::test]
async fn the_audit_finds_what_is_out_of_step_and_the_clean_up_deletes_only_what_was_previewed() {
    let stack = Stack::builder()
        .gateways(&["traefik"])
        .env("POINTSMAN_LEASE_DURATION", "10m")
        .start()
        .await;
    let ns = stack.namespace().await;
    let system = &stack.system;
    let web = ns.backend("web").await;
    for name in ["kept", "deleted"] {
        map(&ns, name, "web", web.port).await;
        ns.programmed(&format!("pmsdm/{name}")).await;
    }
    // A frozen agent falls behind, and a frozen leader mends nothing while a standby looks.
    stack.gateways[0].agent.signal("STOP");
    map(&ns, "late", "web", web.port).await;
    let standby = Operator::start(stack.operator.launch()).await;
    let finds = async |wanted: Vec<[&str; 2]>| {
        eventually(&format!("the audit to find {wanted:?}"), async || {
            let audit = data(standby.api("GET", "/admin/audit")).await;
            let findings = audit["findings"].as_array().unwrap().iter();
            let found: Vec<_> = findings
                .map(|found| [&found["place"], &found["problem"]])
                .collect();
            if json!(found) == json!(wanted) && audit["healthy"] == false {
                Ok(audit)
            } else {
                Err(audit)
            }
        })
        .await
    };
    ns.wait("pmsdm/late", "Programmed=False/Pending").await;
    let live = finds(vec![["agents", "checksum"]]).await["live_revision"].take();
    stack.operator.process.signal("STOP");

    ns.delete("pmsdm/deleted").await;
    stack
        .database
        .execute("DELETE FROM objects WHERE name = 'late'")
        .await;
    let index = system.get("configmap/pointsman-caddy").await;
    let index: Value = serde_json::from_str(index["data"]["index.json"].as_str().unwrap()).unwrap();
    let shard = format!(
        "configmap/pointsman-shard-{}",
        index["shards"][0].as_str().unwrap()
    );
    system
        .patch(&shard, json!({"data": {"shard.json": "{}"}}))
        .await;
    let stray = async |name: &str| {
        system
            .put_object(json!({"kind": "ConfigMap", "metadata": {"name": name}}))
            .await
    };
    for name in ["pointsman-shard-stray", "someone-elses"] {
        stray(name).await;
    }
    let audit = eventually("the audit to find the damage", async || {
        let audit = data(standby.api("GET", "/admin/audit")).await;
        let has = |place: &str, problem: &str, name: &str| {
            audit["findings"]
                .as_array()
                .unwrap()
                .contains(&json!({"place": place, "problem": problem, "name": name}))
        };
        let has_all = has(
            "store",
            "missing",
            &format!("ServiceDomainMapping {ns}/late"),
        ) && has(
            "store",
            "orphan",
            &format!("ServiceDomainMapping {ns}/deleted"),
        ) && has("configmaps", "checksum", &shard["configmap/".len()..])
            && has("configmaps", "orphan", "pointsman-shard-stray");
        if has_all { Ok(audit) } else { Err(audit) }
    })
    .await;
    assert_eq!(
        (&audit["missing_count"], &audit["checksum_mismatch_count"]),
        (&json!(1), &json!(2)),
        "{audit}"
    );

    let preview =
        async || data(standby.api("GET", "/admin/cleanup-preview")).await["preview"].take();
    let clean_up = |expected: &Value, preview: Value| {
        standby
            .api("POST", "/admin/cleanup")
            .json(&json!({"expected_revision": expected, "preview": preview}))
    };
    let earlier = preview().await;
    stray("pointsman-shard-later").await;
    assert_eq!(
        refusal(clean_up(&live, earlier)).await,
        "409 stale_cleanup_preview"
    );
    assert_eq!(
        refusal(clean_up(&json!(0), preview().await)).await,
        "409 stale_current_version"
    );
    system.get("configmap/pointsman-shard-stray").await;
    eventually("a clean-up", async || {
        clean_up(&live, preview().await).send().await.status == 200
    })
    .await;
    assert_eq!(
        data(standby.api("GET", "/admin/audit")).await["orphan_count"],
        0
    );
    assert!(
        system
            .try_get("configmap/pointsman-shard-stray")
            .await
            .is_none()
    );
    for kept in ["configmap/someone-elses", &shard] {
        system.get(kept).await;
    }

    stack.operator.process.signal("CONT");
    stack.gateways[0].agent.signal("CONT");
    ns.programmed("pmsdm/late").await;
    settled(&stack.operator).await;
}
