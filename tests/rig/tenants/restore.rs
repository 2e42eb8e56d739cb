//! A restore into a new API server, as docs/operations/restore.md gives it. The database is kept, and every UID is new.

use super::retention::Contest;
use super::*;

/// Without what a backup tool leaves out: identity, age and status.
async fn back_up(ns: &Namespace, objects: &[&str]) -> Vec<Value> {
    let mut backup = Vec::new();
    for name in objects {
        let mut object = ns.get(name).await;
        object["metadata"] = json!({"name": object["metadata"]["name"]});
        object.as_object_mut().unwrap().remove("status");
        backup.push(object);
    }
    backup
}

async fn restore(cluster: &Cluster, namespace: &str, backup: &[Value]) -> Namespace {
    let ns = cluster.namespace_named(namespace).await;
    for object in backup {
        ns.put_object(object.clone()).await;
    }
    ns
}

#[tokio::test]
async fn the_owner_keeps_its_host_and_its_proof_whether_the_operator_comes_last_or_first() {
    let stack = Stack::builder().start().await;
    let Contest { owner, rival, host } = Contest::set(&stack).await;
    // The rival can prove the domain by itself, so nothing but the store stands in its way.
    rival.prove(json!({"domain": owner.domain})).await;
    let key = back_up(&stack.system, &["secret/pointsman-installation-key"]).await;
    let objects = ["svc/web", "pmdomain/main", "pmsdm/web"];
    let owners = back_up(&owner.ns, &objects).await;
    let rivals = back_up(&rival.ns, &objects).await;
    let database = stack.database.clone();
    let is_recorded = async |ns: &Namespace| {
        let uid = ns.get("pmsdm/web").await["metadata"]["uid"].take();
        let row = format!(
            "SELECT id FROM objects WHERE id = '{}' AND hosts LIKE '%{host}%'",
            uid.as_str().unwrap()
        );
        eventually("the owner's row", async || {
            database.query(&row).await.len() == 1
        })
        .await;
    };
    is_recorded(&owner.ns).await;
    let names = [owner.ns.name.clone(), rival.ns.name.clone()];
    let _backend = owner.web;
    let rivals_backend = rival.web;
    drop((stack, owner.ns, rival.ns));

    let _slot = private_slot().await;
    for operator_comes_last in [true, false] {
        let cluster = Cluster::start().await;
        restore(&cluster, SYSTEM_NAMESPACE, &key).await;
        let rival = restore(&cluster, &names[1], &rivals).await;
        if operator_comes_last {
            restore(&cluster, &names[0], &owners).await;
        }
        let _operator = Operator::start(Operator::command(&cluster, &database.url)).await;
        let gateways = ENGINES.map(|engine| Gateway::start(engine, Gateway::command(&cluster)));
        let gateways = futures::future::join_all(gateways).await;
        rival.wait("pmdomain/main", "Ready=True").await;
        rival.wait("pmsdm/web", "Accepted=False/HostOwned").await;
        for gateway in &gateways {
            let status = gateway.https(&host, "/").send().await.status;
            assert_eq!(
                status,
                if operator_comes_last { 200 } else { 404 },
                "{gateway}"
            );
        }

        let owner = restore(&cluster, &names[0], &owners).await;
        owner.programmed("pmsdm/web").await;
        for gateway in &gateways {
            assert_eq!(
                gateway.https(&host, "/").until(200).await.echo().name,
                owner.name,
                "{gateway}"
            );
        }
        is_recorded(&owner).await;
        assert_eq!(rivals_backend.hits(), 0);
    }
}
