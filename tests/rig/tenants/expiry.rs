//! Certificates near their end, and past it.

use chrono::{TimeDelta, Utc};

use super::acme::{is_from_pebble, issued};
use super::*;

const EXPIRY: &str = "pointsman_certificate_expiry_seconds";
const DAY: f64 = 86_400.0;

/// Of ninety days.
fn ending_in(time: TimeDelta, name: &str) -> Certificate {
    let end = Utc::now() + time;
    Authority::trusted().issue_for(&[name], end - TimeDelta::days(90)..end)
}

/// Waits until the open tasks are one for each of `saying`.
async fn open_tasks(stack: &Stack, saying: &[&str]) {
    eventually(&format!("the open tasks to say {saying:?}"), async || {
        let tasks = stack
            .operator
            .api("GET", "/tasks?status=open")
            .send()
            .await
            .json()["data"]
            .take();
        let is_right = tasks.as_array().is_some_and(|tasks| {
            let says = |text: &&str| {
                tasks
                    .iter()
                    .any(|task| task["description"].as_str().unwrap().contains(text))
            };
            tasks.len() == saying.len() && saying.iter().all(says)
        });
        if is_right {
            Ok(())
        } else {
            Err(tasks.to_string())
        }
    })
    .await;
}

async fn gauge(stack: &Stack, name: &str, is_right: impl Fn(f64) -> bool) {
    eventually(name, async || {
        let value = stack.operator.metrics().await.get(name, &[]);
        if is_right(value) { Ok(()) } else { Err(value) }
    })
    .await;
}

#[tokio::test]
async fn a_valid_certificate_is_served_before_an_expired_one() {
    let stack = Stack::builder().start().await;
    let mut teams = [Team::join(&stack).await, Team::join(&stack).await];
    teams.sort_by_key(|team| team.ns.name.clone());
    let [first, second] = &teams;
    let wildcard = first.ns.host("*");
    let hosts = ["a", "b"].map(|label| first.ns.host(label));
    let expired = ending_in(TimeDelta::days(-1), &wildcard);
    for (team, host) in teams.iter().zip(&hosts) {
        team.bring(&expired).await;
        team.map("web", host, own_certificate()).await;
        team.ns.programmed("pmsdm/web").await;
        shows(&stack, host, |shown| shown == expired.der).await;
        team.answers(&stack, host, "/").await;
    }

    let renewed = ending_in(TimeDelta::days(89), &wildcard);
    second.bring(&renewed).await;
    for host in &hosts {
        shows(&stack, host, |shown| shown == renewed.der).await;
    }

    // An exact name wins while it is valid. Then the clock alone hands its host to the wildcard.
    let exact = ending_in(TimeDelta::days(89), &hosts[0]);
    first.bring(&exact).await;
    shows(&stack, &hosts[0], |shown| shown == exact.der).await;
    first
        .bring(&ending_in(TimeDelta::seconds(8), &hosts[0]))
        .await;
    shows(&stack, &hosts[0], |shown| shown == renewed.der).await;
    first.ns.programmed("pmsdm/web").await;

    // With no valid one left, the expired one is served again.
    second.ns.delete("pmsdm/web").await;
    let is_exact = |shown: &[u8]| {
        let (_, leaf) = x509_parser::parse_x509_certificate(shown).unwrap();
        let names = &leaf
            .subject_alternative_name()
            .unwrap()
            .unwrap()
            .value
            .general_names;
        *names == [x509_parser::extensions::GeneralName::DNSName(&hosts[0])]
    };
    shows(&stack, &hosts[0], is_exact).await;
    first.answers(&stack, &hosts[0], "/").await;
}

#[tokio::test]
async fn expiry_is_reported_before_and_after_it_happens_and_takes_no_route_down() {
    let pebble = Pebble::reserve();
    let stack = Stack::builder()
        .operator_args(pebble.operator_args())
        .start()
        .await;
    let team = Team::join(&stack).await;
    gauge(&stack, EXPIRY, |left| left == f64::INFINITY).await;

    let own = team.ns.host("own");
    team.bring(&ending_in(TimeDelta::days(5), &own)).await;
    team.map("own", &own, own_certificate()).await;
    assert_eq!(
        event(
            &team,
            "own",
            "CertificateExpiring",
            "the Secret \"tls\" expires at"
        )
        .await["type"],
        "Warning"
    );
    gauge(&stack, EXPIRY, |left| {
        (4.9 * DAY..5.0 * DAY).contains(&left)
    })
    .await;
    gauge(&stack, "pointsman_certificates_expiring", |count| {
        count == 1.0
    })
    .await;
    open_tasks(&stack, &["CertificateExpiring"]).await;
    team.ns.programmed("pmsdm/own").await;
    team.bring(&ending_in(TimeDelta::days(60), &own)).await;
    gauge(&stack, EXPIRY, |left| {
        (59.9 * DAY..60.0 * DAY).contains(&left)
    })
    .await;
    gauge(&stack, "pointsman_certificates_expiring", |count| {
        count == 0.0
    })
    .await;
    open_tasks(&stack, &[]).await;

    // The CA goes away after its first certificate, so every renewal fails.
    let ca = pebble.start(stack.gateway("traefik"), 20).await;
    let host = team.host("www");
    team.prove(json!({})).await;
    Dns::shared().point_at_loopback(&host).await;
    team.map("web", &host, json!({})).await;
    issued(&stack, &host).await;
    ca.kill();
    event(&team, "web", "CertificateExpired", &host).await;
    gauge(&stack, EXPIRY, |left| left < 0.0).await;
    open_tasks(
        &stack,
        &[&format!(
            "CertificateExpired: The certificate issued for {host}"
        )],
    )
    .await;
    team.ns.programmed("pmsdm/web").await;
    shows(&stack, &host, |shown| is_from_pebble(shown, &host)).await;
    team.answers(&stack, &host, "/").await;
}
