//! `scripts/test --node-restore`: the commands of docs/operations/restore.md. Each half runs on a node of its own.

use std::{fs, os::unix::fs::symlink};

use crate::harness::*;

const OWNER: Namespace = Namespace("restore");
/// Without the store it would get the host, by its age and by its name.
const RIVAL: Namespace = Namespace("a-rival");
const HOST: &str = "web.restore.localhost";

/// Both nodes see it.
fn folder() -> String {
    std::env::var("NODE_BACKUP").expect("run: scripts/test --node-restore")
}

fn follow(words: &str) {
    let block = documented("operations/restore.md", words);
    println!("{}", run_script(&folder(), &block));
}

fn claim_the_host() {
    let mapping = json!({"domain": HOST, "service": "web", "internalPort": 80});
    RIVAL.create().put(
        "pointsman.dev/v1alpha1",
        "ServiceDomainMapping",
        "web",
        mapping,
    );
}

fn wait_for_reason(ns: Namespace, type_: &str, reason: &str) {
    eventually(reason, || {
        check(ns.get("pmsdm/web"), |mapping| {
            condition(mapping, type_)["reason"] == reason
        })
    });
}

fn revisions() -> Vec<Value> {
    let all = api("/revisions");
    Vec::from_iter(items(&all).map(|it| json!([it["number"], it["created_at"]])))
}

fn installation_key() -> Value {
    SYSTEM.get("secret/pointsman-installation-key")["data"].take()
}

fn expected() -> String {
    format!("{}/expected.json", folder())
}

#[test]
fn on_the_old_node_the_page_makes_a_backup() {
    installed();
    Workload::start(OWNER.0);
    claim_the_host();
    wait_for_reason(RIVAL, "Accepted", "HostOwned");
    OWNER.patch("pmsdm/web", json!({"spec": {"service": "absent"}}));
    wait_for_reason(OWNER, "ResolvedRefs", "ServiceNotFound");
    wait_for_a_clean_audit();
    command(&["rollback", "-n", OWNER.0, "pmsdm/web"]);
    wait_for_reason(OWNER, "Programmed", "RolledBack");
    wait_for_a_clean_audit();

    let state = json!({"revisions": revisions(), "key": installation_key()});
    fs::write(expected(), state.to_string()).unwrap();
    follow("pointsman backup");
    // What Git would hold.
    let objects = OWNER.kubectl(&["get", "deployments,services,pmsdm", "--output", "json"]);
    let mut objects: Value = serde_json::from_str(&objects).unwrap();
    for object in objects["items"].as_array_mut().unwrap() {
        object["metadata"] = json!({"name": object["metadata"]["name"]});
        object["status"].take();
        for assigned in ["clusterIP", "clusterIPs"] {
            object["spec"].as_object_mut().unwrap().remove(assigned);
        }
    }
    fs::write(format!("{}/objects.json", folder()), objects.to_string()).unwrap();
}

#[test]
fn on_a_new_node_the_page_restores_hosts_revisions_keys_and_rollbacks() {
    let before: Value = serde_json::from_slice(&fs::read(expected()).unwrap()).unwrap();
    provide_images_and_volume();
    symlink(format!("{ROOT}/charts"), format!("{}/charts", folder())).unwrap();

    follow("helm install");
    follow("attach");
    claim_the_host();
    let objects = format!("{}/objects.json", folder());
    OWNER.create().kubectl(&["apply", "--filename", &objects]);
    follow("helm upgrade");

    wait_for_reason(RIVAL, "Accepted", "HostOwned");
    wait_for_reason(OWNER, "Programmed", "RolledBack");
    for engine in ENGINES {
        eventually("a response of the owner's pods", || {
            Connection::open(gateway_service(engine), Protocol::Http1)?.pod(HOST, "/")
        });
    }
    wait_for_a_clean_audit();
    assert_eq!(installation_key(), before["key"]);
    let earlier = before["revisions"].as_array().unwrap();
    assert!(earlier.len() >= 3 && revisions().ends_with(earlier));
}
