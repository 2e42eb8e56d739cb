//! What becomes of the first namespace's Domain when a second proves its name.

use super::*;

fn has_result(status: &Value, words: &str) -> bool {
    status["lastResult"]
        .as_str()
        .is_some_and(|result| result.contains(words))
}

#[tokio::test]
async fn the_first_namespace_loses_a_name_only_once_its_record_is_gone_for_certain() {
    // The proof of a deleted Domain is remembered for all of this test.
    let stack = Stack::builder()
        .gateways(&["traefik"])
        .operator_args(["--host-grace=1h"])
        .start()
        .await;
    let dns = Dns::shared();
    let first = Team::join(&stack).await;
    let second = Team::join(&stack).await;
    let host = first.host("www");
    let name = first.host("_pointsman-verify");
    let same_name = json!({"domain": first.domain});
    first.prove(json!({})).await;
    first.map("web", &host, json!({})).await;
    first.answers(&stack, &host, "/").await;

    // While both records stand, the first keeps the name and its host.
    second.prove(same_name.clone()).await;
    let (_, seconds_value) = record(&second.ns.get("pmdomain/main").await["status"]);
    second.map("web", &host, json!({})).await;
    let status = first
        .status_when("main", |status| {
            has_result(status, "the record is still there")
        })
        .await;
    assert_eq!(status["verificationStatus"], "verified");
    second
        .ns
        .wait("pmsdm/web", "Accepted=False/HostOwned")
        .await;

    // A Domain that is made anew takes over the proof, and is tested. A failure of DNS takes nothing from it.
    dns.fail(&name);
    dns.remove(&name).await;
    first.ns.delete("pmdomain/main").await;
    first.ns.put("Domain", "main", same_name.clone()).await;
    let status = first
        .status_when("main", |status| has_result(status, "failed"))
        .await;
    assert!(
        status["verificationStatus"] == "verified" && status["nextRetryAt"].is_string(),
        "{status}"
    );

    // Nor does a zone that has neither record. The retry is in the status, so a restart does not lose it.
    dns.mend(&name);
    stack.operator.restart().await;
    let status = first
        .status_when("main", |status| {
            has_result(status, "neither namespace's record")
        })
        .await;
    assert_eq!(status["verificationStatus"], "verified");

    dns.txt(&name, &[&seconds_value]).await;
    first
        .status_when("main", |status| status["verificationStatus"] == "pending")
        .await;
    let lost = event(&first, "main", "DomainLost", "the record is gone").await;
    assert!(!lost["note"].as_str().unwrap().contains(&second.ns.name));
    first
        .ns
        .wait("pmsdm/web", "ResolvedRefs=False/DomainNotVerified")
        .await;
    second.answers(&stack, &host, "/").await;

    // The remembered proof does not bring the name back, before a restart or after one.
    for restarts in [false, true] {
        first.ns.delete("pmdomain/main").await;
        if restarts {
            stack.operator.restart().await;
        }
        first.ns.put("Domain", "main", same_name.clone()).await;
        let status = first
            .status_when("main", |status| {
                status["lastVerificationAttempt"].is_string()
            })
            .await;
        assert!(
            has_result(&status, "has a TXT record with another value"),
            "{status}"
        );
        assert_eq!(status["verificationStatus"], "pending");
    }
    second.ns.programmed("pmsdm/web").await;
    second.answers(&stack, &host, "/").await;
}

#[tokio::test]
async fn a_name_that_changes_hands_goes_to_whoever_proves_it_and_a_mere_claim_starts_no_look_up() {
    let stack = Stack::shared().await;
    let first = Team::join(stack).await;
    let second = Team::join(stack).await;
    let host = first.host("www");
    first.prove(json!({})).await;
    first.map("web", &host, json!({})).await;
    first.answers(stack, &host, "/").await;
    let verified = first.ns.get("pmdomain/main").await["status"]["lastVerificationAttempt"].take();

    Dns::shared().remove(&first.host("_pointsman-verify")).await;
    let (name, target) = second
        .claim(json!({"domain": first.domain, "verificationMethod": "cname"}))
        .await;
    second.map("web", &host, json!({})).await;
    second
        .ns
        .wait("pmsdm/web", "ResolvedRefs=False/DomainNotVerified")
        .await;
    assert_eq!(
        first.ns.get("pmdomain/main").await["status"]["lastVerificationAttempt"],
        verified
    );
    first.answers(stack, &host, "/").await;

    Dns::shared().cname(&name, &target).await;
    second.verify(&["main"]).await.exits(0);
    first
        .status_when("main", |status| status["verificationStatus"] == "pending")
        .await;
    second.answers(stack, &host, "/").await;
}
