//! `scripts/test --node-upgrade`: from an older chart and binary, which that script takes from Git.

use crate::harness::*;

/// Each revision, with what it changed.
fn history() -> Vec<(i64, Value)> {
    let of_revision = |revision: &Value| {
        let number = revision["number"].as_i64().unwrap();
        (number, json!([revision["created_at"], api(&format!("/revisions/{number}/changes"))]))
    };
    items(&api("/revisions")).map(of_revision).collect()
}

#[test]
fn an_upgrade_fails_no_request_and_keeps_the_store_and_its_revisions() {
    let old = |name| std::env::var(name).expect("run: scripts/test --node-upgrade");
    assert!(!run(&old("NODE_OLD_BIN"), &["operator", "--help"], "").contains("--balance"), "it is not the old binary");
    prepare_node();
    import_program(&image("old"), &old("NODE_OLD_BIN"), "pointsman");
    helm("install", &format!("{}/charts/pointsman", old("NODE_OLD_SOURCE")), json!({"image": {"tag": "old"}}));
    let (operator, gateways) = (SYSTEM.ready_pods(OPERATOR, 1), SYSTEM.ready_pods(GATEWAYS, 4));
    let workload = Workload::with("upgrade", &json!({}), &json!({}));
    wait_for_a_clean_audit();
    let before = history();
    assert!(before.len() >= 2, "{before:?}");

    let load = Load::start(&workload, Connections::Renewed);
    helm("upgrade", CHART, json!({}));
    SYSTEM.replaced_pods(OPERATOR, &operator);
    SYSTEM.replaced_pods(GATEWAYS, &gateways);
    load.assert_none_failed("an upgrade");

    wait_for_a_clean_audit();
    let after = history();
    println!("  revisions: {} before, {} after", before.len(), after.len());
    assert!(after.ends_with(&before), "{before:?} became {after:?}");
    // A diff reads both of its revisions in full.
    for (number, _) in &before[..before.len() - 1] {
        assert!(api(&format!("/revisions/{number}/diff")).is_object());
    }
    workload.wait_until_reached(&workload.pods("web", 3));
}
