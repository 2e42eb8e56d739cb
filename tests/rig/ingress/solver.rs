//! cert-manager answers an HTTP-01 challenge through an Ingress of its own.

use super::*;

const CHALLENGE: &str = "/.well-known/acme-challenge/nN4-x_Token";

/// The site redirects to HTTPS, keeps strangers out and lacks its certificate, and none of that stops the CA.
async fn the_solver_answers(stack: &Stack, ns: &Namespace, host: &str) {
    let _apps = (app(ns, "web").await, app(ns, "solver").await);
    let annotations = [
        ("cert-manager.io/cluster-issuer", "letsencrypt"),
        OFFICE,
        ("use-regex", "true"),
    ];
    let mut site = simple("site", "pointsman", &annotations, &format!("{host}/"));
    site["spec"]["tls"] = json!([{"hosts": [host], "secretName": "not-yet"}]);
    ns.put_object(site).await;
    for path_type in ["ImplementationSpecific", "Exact"] {
        let everyone = [("whitelist-source-range", "0.0.0.0/0,::/0")];
        let rules = [rule(host, &[(path_type, CHALLENGE, "solver")])];
        ns.put_object(ingress(
            "cm-acme-http-solver-x7k2p",
            "pointsman",
            &everyone,
            &rules,
        ))
        .await;
        expect(
            &stack.gateways,
            &[
                (format!("{host}{CHALLENGE}"), "solver"),
                (format!("{host}/"), "308"),
            ],
        )
        .await;
        for gateway in &stack.gateways {
            gateway.https(host, "/").until(403).await;
        }
        ns.delete("ing/cm-acme-http-solver-x7k2p").await;
        for gateway in &stack.gateways {
            eventually("the solver to go", async || {
                gateway
                    .http(host, CHALLENGE)
                    .send()
                    .await
                    .try_echo()
                    .is_none()
            })
            .await;
        }
    }
}

#[tokio::test]
async fn the_solver_answers_under_the_self_signed_issuer() {
    let stack = Stack::shared().await;
    let ns = team(stack).await;
    the_solver_answers(stack, &ns, &ns.host("shop")).await;
}

#[tokio::test]
async fn the_solver_answers_under_the_acme_issuer_and_wins_over_its_own() {
    let pebble = Pebble::reserve();
    let stack = Stack::builder()
        .operator_args(pebble.operator_args())
        .operator_args(["--trusted-domains=solver.example"]);
    let stack = stack.start().await;
    let _ca = pebble.start(stack.gateway("traefik"), 86_400).await;
    let ns = team(&stack).await;
    the_solver_answers(&stack, &ns, "shop.solver.example").await;

    // A `tls` with no Secret asks our own issuer, which then answers challenges on the host.
    let host = "own.solver.example";
    Dns::shared().point_at_loopback(host).await;
    let mut own = simple("own", "pointsman", &[], &format!("{host}/"));
    own["spec"]["tls"] = json!([{"hosts": [host]}]);
    ns.put_object(own).await;
    event(&ns, "own", "CertificateIssued", host).await;
    let _solver = app(&ns, "solver").await;
    ns.put_object(ingress(
        "solver",
        "pointsman",
        &[],
        &[rule(host, &[("Exact", CHALLENGE, "solver")])],
    ))
    .await;
    expect(&stack.gateways, &[(format!("{host}{CHALLENGE}"), "solver")]).await;
    for gateway in &stack.gateways {
        assert!(
            gateway
                .http(host, "/.well-known/acme-challenge/token")
                .send()
                .await
                .text()
                .starts_with("token.")
        );
    }
    let ordered = Value::from(stack.system.list("secret").await).to_string();
    assert!(ordered.contains(host) && !ordered.contains("shop.solver.example"));
}
