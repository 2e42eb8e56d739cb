//! When the operator orders from the CA, and what it needs to.

use std::time::Duration;

use chrono::{TimeDelta, Utc};
use instant_acme::{Account, Key, RevocationRequest};
use rustls::pki_types::{PrivatePkcs8KeyDer, pem::PemObject};

use super::acme::{NINETY_DAYS, is_from_pebble, issued};
use super::front::Front;
use super::*;

async fn revoke(stack: &Stack, front: &Front, certificate: &[u8]) {
    let secret = stack.system.get("secret/pointsman-acme-account").await;
    let pem = BASE64_STANDARD
        .decode(secret["data"]["key"].as_str().unwrap())
        .unwrap();
    let der = PrivatePkcs8KeyDer::from_pem_slice(&pem).unwrap();
    // Pebble refuses some nonces at random.
    eventually("the CA to revoke", async || {
        let key = (
            Key::from_pkcs8_der(der.clone_key())?,
            der.clone_key().into(),
        );
        let builder = Account::builder_with_root(&Authority::trusted().file)?;
        let (account, _) = builder
            .from_key(key, format!("https://{}/dir", front.address))
            .await?;
        account
            .revoke(&RevocationRequest {
                certificate: &certificate.into(),
                reason: None,
            })
            .await
    })
    .await;
}

#[tokio::test]
async fn a_certificate_is_replaced_when_the_ca_moves_its_window_or_revokes_it() {
    let pebble = Pebble::reserve();
    let front = Front::start(&pebble).await;
    let stack = Stack::builder()
        .operator_args(pebble.operator_args_through(front.address))
        .start()
        .await;
    let _ca = pebble.start(stack.gateway("caddy"), NINETY_DAYS).await;
    let team = Team::join(&stack).await;
    team.prove(json!({})).await;

    for name in ["early", "revoked"] {
        let host = team.host(name);
        Dns::shared().point_at_loopback(&host).await;
        team.map(name, &host, json!({})).await;
        let first = issued(&stack, &host).await;
        let given = front.script().windows_given;
        eventually("a question for the window", async || {
            front.script().windows_given > given
        })
        .await;
        assert_eq!(issued(&stack, &host).await, first);

        if name == "early" {
            let soon = |seconds| Utc::now() + TimeDelta::seconds(seconds);
            front.script().window = Some(json!({"start": soon(1), "end": soon(3)}));
        } else {
            revoke(&stack, &front, &first).await;
        }
        shows(&stack, &host, |shown| {
            is_from_pebble(shown, &host) && shown != first
        })
        .await;
        let (_, first) = x509_parser::parse_x509_certificate(&first).unwrap();
        let serial = format!(".{}", BASE64_URL_SAFE_NO_PAD.encode(first.raw_serial()));
        let replaces = |order: &Value| {
            order["replaces"]
                .as_str()
                .is_some_and(|id| id.ends_with(&serial))
        };
        assert!(
            front
                .script()
                .orders
                .iter()
                .any(|(_, order)| replaces(order)),
            "{name}"
        );
    }
}

#[tokio::test]
async fn a_rate_limit_is_named_and_waited_out() {
    const WAIT: u64 = 20;
    let pebble = Pebble::reserve();
    let front = Front::start(&pebble).await;
    front.script().rate_limit = Some(WAIT);
    let builder = Stack::builder().gateways(&["traefik"]);
    let stack = builder
        .operator_args(pebble.operator_args_through(front.address))
        .start()
        .await;
    let _ca = pebble.start(stack.gateway("traefik"), NINETY_DAYS).await;
    let team = Team::join(&stack).await;
    team.prove(json!({})).await;
    let hosts = ["a", "b", "c"].map(|name| (name, team.host(name)));
    for (name, host) in &hosts {
        Dns::shared().point_at_loopback(host).await;
        team.map(name, host, json!({})).await;
    }

    let told = event(
        &team,
        "a",
        "CertificateFailed",
        "rateLimited: too many new orders",
    )
    .await;
    let note = told["note"].as_str().unwrap();
    assert!(
        note.contains("limits the rate") && !note.contains("DNS"),
        "{note}"
    );
    front.script().rate_limit = None;
    for (_, host) in &hosts {
        shows(&stack, host, |shown| is_from_pebble(shown, host)).await;
    }
    let script = front.script();
    let mut tries = script
        .orders
        .iter()
        .filter(|(_, order)| order["identifiers"][0]["value"] == hosts[0].1);
    let first = tries.next().unwrap().0;
    let second = tries.next().unwrap().0;
    assert!(
        second - first >= Duration::from_secs(WAIT),
        "{:?}",
        second - first
    );
}

#[tokio::test]
async fn a_host_is_ordered_soon_after_its_dns_moves_although_the_budget_of_failures_is_spent() {
    let pebble = Pebble::reserve();
    let stack = Stack::builder()
        .gateways(&["traefik"])
        .operator_args(pebble.operator_args())
        .start()
        .await;
    let _ca = pebble.start(stack.gateway("traefik"), NINETY_DAYS).await;
    let team = Team::join(&stack).await;
    team.prove(json!({})).await;
    for number in 0..24 {
        team.map(
            &format!("h{number}"),
            &team.host(&format!("h{number}")),
            json!({}),
        )
        .await;
    }
    let refusals = async || {
        let events = team.ns.list("ev").await;
        events
            .iter()
            .filter(|event| {
                event["note"]
                    .as_str()
                    .unwrap()
                    .contains("Point the host's DNS")
            })
            .count()
    };
    eventually("the budget to be spent", async || refusals().await >= 20).await;

    // The schedule alone would order nothing for an hour. One host has been refused, and one has never had a turn.
    team.map("late", &team.host("late"), json!({})).await;
    team.ns.programmed("pmsdm/late").await;
    let moved = [team.host("h0"), team.host("late")];
    for host in &moved {
        Dns::shared().point_at_loopback(host).await;
    }
    for host in &moved {
        shows(&stack, host, |shown| is_from_pebble(shown, host)).await;
    }
    // Two orders run at once, so one may have been under way at the twentieth refusal.
    assert!(refusals().await <= 21);
}

#[tokio::test]
async fn an_account_is_bound_to_an_external_one_whose_key_is_shown_nowhere() {
    let [key, wrong] = [7, 8].map(|byte| BASE64_URL_SAFE_NO_PAD.encode([byte; 32]));
    let pebble = Pebble::reserve().requiring_binding("customer", &key);
    let stack = Stack::builder()
        .gateways(&["traefik"])
        .operator_args(pebble.operator_args())
        .start()
        .await;
    let _ca = pebble.start(stack.gateway("traefik"), NINETY_DAYS).await;
    let team = Team::join(&stack).await;
    team.prove(json!({})).await;
    let host = team.host("www");
    Dns::shared().point_at_loopback(&host).await;
    team.map("web", &host, json!({})).await;
    event(
        &team,
        "web",
        "CertificateFailed",
        "needs the operator's --acme-eab-key-id",
    )
    .await;
    stack.operator.process.stop().await;

    let bound = |key: &str| {
        let launch = stack.operator.launch().args([
            "--acme-eab-key-id=customer",
            "--acme-email=ops@acme.example",
        ]);
        Operator::start(launch.env("POINTSMAN_ACME_EAB_HMAC_KEY", key))
    };
    let refused = bound(&wrong).await;
    event(
        &team,
        "web",
        "CertificateFailed",
        "cannot open the gateway's account: unauthorized",
    )
    .await;
    refused.process.stop().await;
    let operator = bound(&key).await;
    shows(&stack, &host, |shown| is_from_pebble(shown, &host)).await;

    let help = operator
        .launch()
        .env("POINTSMAN_ACME_EAB_HMAC_KEY", &key)
        .arg("--help")
        .run()
        .await;
    let maps = stack.system.get("cm").await.to_string();
    let events = team.ns.get("ev").await.to_string();
    for place in [
        help,
        maps,
        events,
        refused.process.log(),
        operator.process.log(),
    ] {
        assert!(!place.contains(&key) && !place.contains(&wrong));
    }
}
