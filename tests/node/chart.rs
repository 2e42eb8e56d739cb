//! The chart's own pods: their rollouts and their store.

use chrono::DateTime;

use crate::harness::*;

fn seconds(time: &str) -> i64 {
    DateTime::parse_from_rfc3339(time).unwrap().timestamp()
}

#[test]
fn a_rollout_of_the_gateways_and_the_operator_fails_no_request_and_gives_balancers_time() {
    installed();
    let workload = Workload::start("own-rollout");
    let gateways = SYSTEM.pods(GATEWAYS);
    let operator = SYSTEM.pods(OPERATOR);
    let load = Load::start(&workload, Connections::Renewed);
    SYSTEM.kubectl(&["rollout", "restart", "deployment"]);

    let is_old = |pod: &&Pod| gateways.iter().any(|old| old.name() == pod.name());
    let head_start = eventually("an old gateway to be stopped", || {
        let pods = SYSTEM.pods(GATEWAYS);
        let stopped = pods.iter().filter(is_old).filter_map(|pod| {
            let metadata = &pod.0["metadata"];
            Some(
                seconds(metadata["deletionTimestamp"].as_str()?)
                    - metadata["deletionGracePeriodSeconds"].as_i64()?,
            )
        });
        let ready = pods
            .iter()
            .filter(|pod| !is_old(pod) && pod.is_ready())
            .map(|pod| seconds(pod.ready_since()));
        stopped
            .min()
            .zip(ready.min())
            .map(|(stopped, ready)| stopped - ready)
            .ok_or(pods)
    });
    assert!(
        head_start >= 25,
        "an old pod was stopped {head_start} s after the first new one was ready"
    );

    SYSTEM.replaced_pods(GATEWAYS, &gateways);
    SYSTEM.replaced_pods(OPERATOR, &operator);
    load.assert_none_failed("a rollout of the gateways and the operator");
}

#[test]
fn a_change_from_traefik_to_native_fails_no_request_and_keeps_the_address() {
    installed();
    let workload = Workload::start("engine-change");
    let address = gateway_service("traefik");
    let load = Load::through(|_| address, &workload, Connections::Renewed);
    let change_to = |values: Value| {
        let operator = SYSTEM.pods(OPERATOR);
        helm("upgrade", CHART, values);
        SYSTEM.replaced_pods(OPERATOR, &operator);
    };
    for engines in [&["traefik", "native"][..], &["native"]] {
        change_to(
            json!({"engines": engines, "gateway": {"service": {"name": "pointsman-traefik"}}}),
        );
        SYSTEM.ready_pods(GATEWAYS, 2 * engines.len());
    }
    wait_for_a_clean_audit();
    load.assert_none_failed("a change of engine");
    assert_eq!(gateway_service("traefik"), address);

    change_to(json!({}));
    workload.wait_until_served();
    wait_for_a_clean_audit();
}

#[test]
fn a_second_operator_on_the_sqlite_file_waits_until_the_first_has_ended() {
    installed();
    let first = SYSTEM.pods(OPERATOR).remove(0);
    // Its Deployment no longer counts it, and starts another beside it, as it does when a pod is deleted or evicted.
    SYSTEM.kubectl(&["label", "pod", first.name(), "pod-template-hash-"]);
    let second = eventually("a second operator", || {
        let is_second =
            |pod: &Pod| pod.name() != first.name() && pod.0["status"]["phase"] == "Running";
        SYSTEM
            .pods(OPERATOR)
            .into_iter()
            .find(is_second)
            .ok_or("none")
    });
    eventually("it to say why it waits", || {
        check(SYSTEM.kubectl(&["logs", second.name()]), |log| {
            log.contains("another operator is using the SQLite file")
        })
    });
    assert!(get((second.ip(), 9020), "/readyz", &[]).is_err());

    SYSTEM.kubectl(&["delete", "pod", first.name()]);
    assert_eq!(SYSTEM.ready_pods(OPERATOR, 1)[0].name(), second.name());
    wait_for_a_clean_audit();
}

#[test]
fn with_no_storage_class_the_operator_can_run_without_a_claim() {
    installed();
    assert_eq!(SYSTEM.get("storageclasses")["items"], json!([]));
    let old = SYSTEM.pods(OPERATOR);
    helm(
        "upgrade",
        CHART,
        json!({"database": {"volume": {"ephemeral": true}}}),
    );
    let ephemeral = SYSTEM.replaced_pods(OPERATOR, &old);
    assert!(
        items(&ephemeral[0].0["spec"]["volumes"])
            .all(|volume| volume["persistentVolumeClaim"].is_null())
    );
    wait_for_a_clean_audit();

    let notes = helm("upgrade", CHART, json!({}));
    assert!(
        notes.contains("needs a default StorageClass")
            && notes.contains("database.volume.ephemeral"),
        "{notes}"
    );
    SYSTEM.replaced_pods(OPERATOR, &ephemeral);
    wait_for_a_clean_audit();
}
