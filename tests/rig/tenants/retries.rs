//! When DNS is asked.

use std::collections::BTreeSet;

use chrono::{DateTime, SecondsFormat, TimeDelta, Utc};

use super::*;

fn time(field: &Value) -> DateTime<Utc> {
    field.as_str().unwrap().parse().unwrap()
}

/// Makes the Domain `main` two hours old, with an automatic retry due now.
async fn age(team: &Team) {
    let ago =
        |hours| (Utc::now() - TimeDelta::hours(hours)).to_rfc3339_opts(SecondsFormat::Secs, true);
    let status = json!({"firstVerificationAttempt": ago(2), "lastVerificationAttempt": ago(1), "nextRetryAt": ago(0)});
    team.ns
        .cluster
        .send(
            "PATCH",
            &format!("{}/status", team.ns.path("pmdomain/main")),
            &json!({"status": status}),
        )
        .await;
}

#[tokio::test]
async fn used_up_retries_need_manual_ones_which_are_rate_limited() {
    let team = Team::join(Stack::shared().await).await;
    team.limit(json!({"maxAutoRetryAttempts": 1})).await;
    let (name, value) = team.claim(json!({})).await;
    age(&team).await;
    let status = team
        .status_when("main", |status| {
            status["verificationStatus"] == "requires_manual"
        })
        .await;
    assert!(
        status["retryAttempts"] == 1 && status["nextRetryAt"].is_null(),
        "{status}"
    );
    team.ns
        .wait("pmdomain/main", "Stalled=True/DomainNotVerified")
        .await;

    team.ns
        .kubectl(["annotate", "pmdomain/main", "pointsman.dev/verify=one"])
        .run()
        .await;
    let retried = team
        .status_when("main", |status| status["observedVerifyRequest"] == "one")
        .await;
    assert_eq!(retried["verificationStatus"], "requires_manual");

    Dns::shared().txt(&name, &[&value]).await;
    let report = team.verify(&["main", "-o", "json"]).await.json(1);
    assert_eq!(
        (&report["outcome"], &report["record"]["value"]),
        (&json!("rate_limited"), &json!(value))
    );
    assert_eq!(
        time(&report["nextManualRetryAt"]) - time(&retried["lastVerificationAttempt"]),
        TimeDelta::hours(1)
    );

    // The request still waits, and runs as soon as it is allowed.
    team.limit(json!({"maxAutoRetryAttempts": 1, "verificationRateLimit": 2}))
        .await;
    team.status_when("main", |status| status["verificationStatus"] == "verified")
        .await;
}

#[tokio::test]
async fn an_organization_has_only_so_many_checks_under_way_and_delays_no_other() {
    let stack = Stack::shared().await;
    let dns = Dns::shared();
    let parent = Team::join(stack).await;
    let child = Team::join(stack).await;
    let stranger = Team::join(stack).await;
    child
        .ns
        .put("Tenant", &child.ns.name, json!({"parent": parent.ns.name}))
        .await;
    parent.limit(json!({"maxConcurrentVerifications": 2})).await;
    dns.stall(&parent.domain);
    let domains = [
        (&parent, "a"),
        (&parent, "b"),
        (&child, "c"),
        (&child, "d"),
        (&child, "e"),
    ];
    for (team, name) in domains {
        team.ns
            .put("Domain", name, json!({"domain": parent.host(name)}))
            .await;
    }
    for (team, name) in domains {
        team.status_when(name, |status| status["record"].is_object())
            .await;
    }
    stranger.claim(json!({})).await;

    // DNS is read first. Each check beyond the first two must have waited for one that timed out.
    let asked = || {
        dns.questions(&parent.domain)
            .into_iter()
            .map(|question| question.name)
            .collect::<BTreeSet<_>>()
    };
    let mut timed_out = 0;
    eventually("two checks to time out", async || {
        let asked = asked().len();
        let domains = [
            parent.ns.list("pmdomain").await,
            child.ns.list("pmdomain").await,
        ]
        .concat();
        let results = domains
            .iter()
            .filter_map(|domain| domain["status"]["lastResult"].as_str());
        timed_out = results
            .inspect(|result| assert!(result.contains("no answer") && result.contains("10 s")))
            .count();
        assert!(
            asked <= 2 + timed_out,
            "{asked} were asked for when {timed_out} had ended"
        );
        timed_out >= 2
    })
    .await;
    dns.resume(&parent.domain);
    eventually("every Domain to get its turn", async || {
        asked().len() == domains.len()
    })
    .await;
}

#[tokio::test]
async fn the_schedule_and_the_tokens_survive_a_restart_and_a_restored_key_brings_its_tokens_back() {
    let stack = Stack::builder().gateways(&[]).start().await;
    let dns = Dns::shared();
    let waiting = Team::join(&stack).await;
    let proven = Team::join(&stack).await;
    proven.prove(json!({})).await;
    let proof = proven.claim(json!({})).await;
    dns.remove(&proof.0).await;
    waiting.claim(json!({})).await;
    age(&waiting).await;
    let before = waiting
        .status_when("main", |status| status["retryAttempts"] == 1)
        .await;
    assert_eq!(
        time(&before["nextRetryAt"]) - time(&before["lastVerificationAttempt"]),
        TimeDelta::hours(6)
    );
    let asked = || [&waiting, &proven].map(|team| dns.questions(&team.domain).len());
    let asked_before = asked();

    stack.operator.restart().await;
    Team::join(&stack).await.claim(json!({})).await;
    let after = waiting.status_when("main", |_| true).await;
    for field in [
        "record",
        "retryAttempts",
        "lastVerificationAttempt",
        "nextRetryAt",
    ] {
        assert_eq!(after[field], before[field], "{field}");
    }
    assert_eq!(asked(), asked_before);
    proven.verify(&["main"]).await.exits(0);

    let key = stack.system.get("secret/pointsman-installation-key").await;
    // A verified Domain would keep its proof under a new UID.
    let token = record(&before);
    let again = async || {
        stack.operator.process.stop().await;
        waiting.ns.delete("pmdomain/main").await;
        waiting
            .ns
            .put("Domain", "main", json!({"domain": waiting.domain}))
            .await;
    };
    again().await;
    assert!(
        waiting
            .verify(&["main", "--timeout=1s"])
            .await
            .exits(2)
            .contains("check that the operator runs")
    );
    stack
        .system
        .delete("secret/pointsman-installation-key")
        .await;
    stack.operator.restart().await;
    assert_ne!(waiting.claim(json!({})).await, token);

    again().await;
    stack
        .system
        .patch(
            "secret/pointsman-installation-key",
            json!({"data": key["data"]}),
        )
        .await;
    stack.operator.restart().await;
    assert_eq!(waiting.claim(json!({})).await, token);
}
