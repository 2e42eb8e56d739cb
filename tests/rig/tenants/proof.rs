//! What counts as proof of a domain.

use super::*;

#[tokio::test]
async fn a_mapping_waits_for_the_record_and_then_goes_live_with_its_own_certificate() {
    let stack = Stack::shared().await;
    let team = Team::join(stack).await;
    let host = team.host("www");
    let certificate = Authority::trusted().issue(&[&host]);
    team.bring(&certificate).await;
    team.map("web", &host, own_certificate()).await;
    let (name, value) = team.claim(json!({})).await;
    assert_eq!(name, team.host("_pointsman-verify"));
    assert!(value.starts_with("pointsman-verify="));
    team.ns
        .wait("pmsdm/web", "ResolvedRefs=False/DomainNotVerified")
        .await;
    team.ns.wait("pmdomain/main", "Reconciling=True").await;
    for gateway in &stack.gateways {
        let response = gateway.https(&host, "/").until(404).await;
        assert_ne!(response.certificate.unwrap(), certificate.der, "{gateway}");
        gateway.http(&host, "/").until(404).await;
    }
    assert_eq!(team.web.hits(), 0);

    // The first check got NXDOMAIN with a TTL of a day, and nobody asks for a retry.
    Dns::shared().txt(&name, &[&value]).await;
    team.ns.programmed("pmsdm/web").await;
    team.ns.wait("pmdomain/main", "Ready=True").await;
    let status = team
        .status_when("main", |status| status["verificationStatus"] == "verified")
        .await;
    assert!(
        status["verifiedAt"].is_string()
            && status["nextRetryAt"].is_null()
            && status["retryAttempts"] == 0
    );
    for gateway in &stack.gateways {
        let response = gateway.https(&host, "/").until(200).await;
        assert_eq!(response.certificate.unwrap(), certificate.der, "{gateway}");
    }
}

#[tokio::test]
async fn a_token_may_be_split_within_a_record_but_not_across_records() {
    let team = Team::join(Stack::shared().await).await;
    team.limit(json!({"verificationRateLimit": 5})).await;
    let (name, value) = team.claim(json!({})).await;
    let (front, back) = value.split_at(30);
    for other in [front, back, &format!("{value}0")] {
        Dns::shared().txt(&name, &[other]).await;
    }
    let printed = team.verify(&["main"]).await.exits(1);
    assert!(
        printed.contains("has 3 TXT records with other values") && printed.contains(&value),
        "{printed}"
    );

    Dns::shared().txt(&name, &[front, back]).await;
    team.verify(&["main"]).await.exits(0);
}

#[tokio::test]
async fn a_token_behind_more_records_than_udp_carries_is_found_over_tcp() {
    let team = Team::join(Stack::shared().await).await;
    let (name, value) = team.claim(json!({})).await;
    for other in 1..20 {
        Dns::shared()
            .txt(&name, &[&format!("pointsman-verify={other:0>200}")])
            .await;
    }
    Dns::shared().txt(&name, &[&value]).await;
    team.verify(&["main"]).await.exits(0);
    assert!(
        Dns::shared()
            .questions(&team.domain)
            .iter()
            .any(|question| question.over_tcp)
    );
}

#[tokio::test]
async fn a_change_to_cname_shows_a_new_record_which_is_found_in_any_case() {
    let team = Team::join(Stack::shared().await).await;
    team.claim(json!({})).await;
    team.claim(json!({"verificationMethod": "cname"})).await;
    let (name, target) = record(
        &team
            .status_when("main", |status| status["record"]["type"] == "CNAME")
            .await,
    );
    Dns::shared()
        .cname(
            &name,
            &format!("{}.", target.to_uppercase().replace("VERIFY", "Verify")),
        )
        .await;
    team.verify(&["main"]).await.exits(0);
}

#[tokio::test]
async fn a_txt_record_is_found_through_a_cname_and_under_a_unicode_name() {
    let stack = Stack::shared().await;
    let team = Team::join(stack).await;
    let unicode = team.host("Bücher");
    let ascii = team.host("xn--bcher-kva");
    let (name, value) = team.claim(json!({"domain": unicode})).await;
    assert_eq!(name, format!("_pointsman-verify.{ascii}"));
    Dns::shared().txt(&team.host("delegated"), &[&value]).await;
    Dns::shared().cname(&name, &team.host("delegated")).await;
    team.verify(&["main"]).await.exits(0);
    team.map("web", &unicode, json!({})).await;
    team.answers(stack, &ascii, "/").await;
}

#[tokio::test]
async fn one_namespaces_record_proves_nothing_for_another() {
    let stack = Stack::shared().await;
    let owner = Team::join(stack).await;
    let rival = Team::join(stack).await;
    owner.prove(json!({})).await;
    rival.claim(json!({"domain": owner.domain})).await;
    let report = rival.verify(&["main", "-o", "json"]).await.json(1);
    assert_eq!(
        (&report["outcome"], &report["verificationStatus"]),
        (&json!("not_found"), &json!("pending"))
    );
}

#[tokio::test]
async fn verify_says_why_a_domain_cannot_be_checked() {
    let team = Team::join(Stack::shared().await).await;
    team.limit(json!({"maxDomains": 1})).await;
    team.ns
        .put("Domain", "suffix", json!({"domain": "co.uk"}))
        .await;
    assert!(
        team.verify(&["suffix"])
            .await
            .exits(1)
            .contains("public suffix")
    );
    team.ns.wait("pmdomain/suffix", "Stalled=True").await;
    team.status_when("suffix", |status| {
        status["verificationStatus"] == "failed" && status["record"].is_null()
    })
    .await;

    team.ns
        .put("Domain", "surplus", json!({"domain": team.domain}))
        .await;
    assert!(
        team.verify(&["surplus"])
            .await
            .exits(1)
            .contains("limits.maxDomains")
    );
    assert!(Dns::shared().questions(&team.domain).is_empty());
    assert!(
        team.verify(&["absent"])
            .await
            .exits(2)
            .contains("there is no Domain \"absent\"")
    );
}
