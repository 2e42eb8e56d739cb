//! Certificates from an ACME CA.

use x509_parser::{extensions::GeneralName, parse_x509_certificate};

use super::*;
use crate::gateway_api::{Scene, listener, put};

pub const NINETY_DAYS: u32 = 90 * 86_400;
const CHALLENGE: &str = "/.well-known/acme-challenge/token";

pub fn is_from_pebble(der: &[u8], host: &str) -> bool {
    let (_, certificate) = parse_x509_certificate(der).unwrap();
    let names = certificate.subject_alternative_name().unwrap().unwrap();
    certificate.issuer().to_string().contains("Pebble")
        && names.value.general_names == [GeneralName::DNSName(host)]
}

async fn issued_secret(stack: &Stack, host: &str) -> Option<Value> {
    let secrets = stack.system.list("secret").await;
    secrets
        .into_iter()
        .find(|secret| secret["metadata"]["annotations"]["pointsman.dev/material"] == host)
}

/// Waits until `host` has a certificate, and gives it as DER.
pub async fn issued(stack: &Stack, host: &str) -> Vec<u8> {
    let secret = eventually("a certificate", async || issued_secret(stack, host).await).await;
    let chain = BASE64_STANDARD
        .decode(secret["data"]["tls.crt"].as_str().unwrap())
        .unwrap();
    x509_parser::pem::parse_x509_pem(&chain).unwrap().1.contents
}

#[tokio::test]
async fn hosts_get_certificates_through_either_engine_and_routing_never_waits_for_the_ca() {
    let pebble = Pebble::reserve();
    let builder = Stack::builder()
        .operator_args(pebble.operator_args())
        .operator_args(["--acme-email=ops@acme.example"]);
    let stack = builder.start().await;
    let team = Team::join(&stack).await;
    team.prove(json!({})).await;
    let guarded = json!({"plugins": {"items": [{"ref": "required-headers", "config": {"names": ["X-Order"]}}]}});

    for gateway in &stack.gateways {
        let name = gateway.engine;
        let host = team.host(gateway.engine);
        Dns::shared().point_at_loopback(&host).await;
        team.map(name, &host, guarded.clone()).await;
        team.ns.programmed(&format!("pmsdm/{name}")).await;
        gateway
            .https(&host, "/")
            .header("X-Order", "1")
            .until(200)
            .await;
        assert_eq!(
            event(&team, name, "CertificateFailed", "not this object's").await["type"],
            "Warning"
        );

        let _ca = pebble.start(gateway, NINETY_DAYS).await;
        shows(&stack, &host, |shown| is_from_pebble(shown, &host)).await;
        event(&team, name, "CertificateIssued", &host).await;
        assert!(
            gateway
                .http(&host, CHALLENGE)
                .until(200)
                .await
                .text()
                .starts_with("token.")
        );
        for path in ["/", "/.well-known/other", "/.well-known/acme-challenge"] {
            gateway.http(&host, path).until(308).await;
        }
        assert_ne!(
            gateway.https(&host, "/").send().await.status,
            200,
            "{gateway}"
        );
    }
    assert_eq!(team.web.hits(), stack.gateways.len());
    assert!(
        !stack
            .system
            .get("cm")
            .await
            .to_string()
            .contains("PRIVATE KEY")
    );

    // With the CA away again, a restart writes nothing, and a standby takes over with the same account.
    let versions = async || {
        let objects = [
            stack.system.list("cm").await,
            stack.system.list("secret").await,
        ]
        .concat();
        objects
            .iter()
            .map(|object| object["metadata"]["resourceVersion"].clone())
            .collect::<Vec<_>>()
    };
    let before = versions().await;
    stack.operator.restart().await;
    team.ns
        .put("Domain", "after-restart", json!({"domain": team.host("a")}))
        .await;
    team.status_when("after-restart", |status| status["lastResult"].is_string())
        .await;
    let _standby = Operator::start(stack.operator.launch()).await;
    stack.operator.process.stop().await;
    team.ns
        .put(
            "Domain",
            "after-failover",
            json!({"domain": team.host("b")}),
        )
        .await;
    team.status_when("after-failover", |status| status["lastResult"].is_string())
        .await;
    // Shards of earlier tables may have been deleted meanwhile.
    assert!(
        versions()
            .await
            .iter()
            .all(|version| before.contains(version))
    );
}

#[tokio::test]
async fn certificates_are_renewed_and_collected_while_a_failing_host_tells_its_owner() {
    let pebble = Pebble::reserve();
    let stack = Stack::builder()
        .operator_args(pebble.operator_args())
        .start()
        .await;
    let _ca = pebble.start(stack.gateway("traefik"), 15).await;
    let team = Team::join(&stack).await;
    let astray = Team::join(&stack).await;
    tokio::join!(team.prove(json!({})), astray.prove(json!({})));
    for name in ["a", "b", "c"] {
        astray.map(name, &astray.host(name), json!({})).await;
    }
    let host = team.host("www");
    let own_host = team.host("own");
    Dns::shared().point_at_loopback(&host).await;
    Dns::shared().point_at_loopback(&own_host).await;
    team.bring(&Authority::trusted().issue(&[&own_host])).await;
    team.map("own", &own_host, own_certificate()).await;
    team.map("web", &host, json!({})).await;

    let first = issued(&stack, &host).await;
    shows(&stack, &host, |shown| {
        is_from_pebble(shown, &host) && shown != first
    })
    .await;
    event(
        &astray,
        "c",
        "CertificateFailed",
        "Point the host's DNS at the gateway",
    )
    .await;
    assert!(
        astray
            .ns
            .kubectl(["describe", "pmsdm/c"])
            .run()
            .await
            .contains("CertificateFailed")
    );
    astray.ns.programmed("pmsdm/c").await;

    // A host that brings its own certificate is not ordered for, and keeps its challenges for cert-manager.
    assert!(issued_secret(&stack, &own_host).await.is_none());
    team.answers(&stack, &own_host, CHALLENGE).await;

    team.ns.delete("pmsdm/web").await;
    shows(&stack, &host, |shown| !is_from_pebble(shown, &host)).await;
    eventually("the expired certificate to go", async || {
        issued_secret(&stack, &host).await.is_none()
    })
    .await;
}

#[tokio::test]
async fn a_listener_gets_certificates_only_for_hosts_under_a_verified_domain() {
    let pebble = Pebble::reserve();
    let scene = Scene::start(
        Stack::builder()
            .gateways(&[])
            .operator_args(pebble.operator_args()),
        "standard",
    )
    .await;
    let team = Team::join(&scene).await;
    let stranger = Team::join(&scene).await;
    team.prove(json!({})).await;
    for engine in ENGINES {
        let host = team.host(engine);
        let unproven = stranger.host(engine);
        Dns::shared().point_at_loopback(&host).await;
        Dns::shared().point_at_loopback(&unproven).await;
        let secure = listener(
            "secure",
            443,
            json!({"tls": {"options": {"pointsman.dev/issuer": "true"}}}),
        );
        let listeners = json!([listener("web", 80, json!({})), secure]);
        put(
            &team.ns,
            "Gateway",
            engine,
            json!({"gatewayClassName": format!("pointsman-{engine}"), "listeners": listeners}),
        )
        .await;
        let pod = scene.run_pod(engine, &team.ns, engine).await;
        let _ca = pebble.start(&pod, NINETY_DAYS).await;
        let rules = json!([{"backendRefs": [{"name": "web", "port": team.web.port}]}]);
        put(
            &team.ns,
            "HTTPRoute",
            engine,
            json!({"parentRefs": [{"name": engine}], "hostnames": [host, unproven], "rules": rules}),
        )
        .await;

        let shown = async || pod.https(&host, "/").until(200).await.certificate.unwrap();
        eventually("its certificate", async || {
            is_from_pebble(&shown().await, &host)
        })
        .await;
        assert_eq!(
            pod.http(&unproven, CHALLENGE).send().await.echo().target,
            CHALLENGE
        );
        assert!(issued_secret(&scene, &unproven).await.is_none());
        // A namespace may have only two.
        team.ns.delete(&format!("gateway/{engine}")).await;
    }
}
