//! Traefik's class, with the Middlewares, TLSOptions and ServersTransports that its Ingresses name.

use super::*;
use crate::operator::relay::{Relay, Right};

const FLAGS: [&str; 3] = [
    "--ingress-classes=traefik",
    "--ingress-nginx-config=none",
    "--traefik-namespaces=edge",
];
const MIDDLEWARES: &str = "traefik.ingress.kubernetes.io/router.middlewares";

fn allows(range: &str) -> Value {
    json!({"ipAllowList": {"sourceRange": [range]}})
}

#[tokio::test]
async fn middlewares_are_followed_from_the_moment_that_their_crds_are_installed() {
    let stack = Stack::builder().operator_args(FLAGS).start().await;
    let ns = team(&stack).await;
    let infra = stack.namespace().await;
    let _web = app(&ns, "web").await;
    for (name, reference) in [
        ("api", format!("{ns}-api")),
        ("admin", format!("{infra}-office")),
    ] {
        let reference = format!("{reference}@kubernetescrd");
        ns.put_object(simple(
            name,
            "traefik",
            &[(MIDDLEWARES, &reference)],
            &format!("shop.test/{name}"),
        ))
        .await;
    }
    ns.put_object(simple("open", "traefik", &[], "shop.test/"))
        .await;
    let answers = async |api, admin| {
        expect(
            &stack.gateways,
            &[
                ("shop.test/", "web"),
                ("shop.test/api/x", api),
                ("shop.test/admin", admin),
            ],
        )
        .await;
    };
    answers("503", "503").await;
    event(&ns, "admin", "NotCarriedOver", "is not known").await;

    stack
        .cluster
        .install_traefik_crds("traefik.containo.us")
        .await;
    let old = json!({
        "apiVersion": "traefik.containo.us/v1alpha1", "kind": "Middleware", "metadata": {"name": "office"},
        "spec": allows(OFFICE.1),
    });
    infra.apply(old.to_string()).await;
    answers("503", "403").await;

    stack.cluster.install_traefik_crds("traefik.io").await;
    infra
        .put("Middleware", "office", allows("127.0.0.0/8"))
        .await;
    ns.put(
        "Middleware",
        "strip",
        json!({"stripPrefix": {"prefixes": ["/api"]}}),
    )
    .await;
    let links = json!([{"name": "strip"}, {"name": "token", "namespace": infra.name}]);
    ns.put(
        "Middleware",
        "api",
        json!({"chain": {"middlewares": links}}),
    )
    .await;
    infra
        .put(
            "Middleware",
            "token",
            json!({"headers": {"customRequestHeaders": {"X-Token": "hunter2"}}}),
        )
        .await;
    event(&ns, "api", "NotCarriedOver", "pointsman.dev/allow-from").await;
    answers("503", "web").await;

    infra
        .patch(
            "middleware/token",
            json!({"metadata": {"annotations": {"pointsman.dev/allow-from": ns.name}}}),
        )
        .await;
    answers("web", "web").await;
    for gateway in &stack.gateways {
        let echo = gateway.http("shop.test", "/api/x").send().await.echo();
        assert_eq!(
            (&*echo.target, echo.header("x-token")),
            ("/x", Some("hunter2"))
        );
    }
    let (code, report) =
        json_of(live(&ns, "check --cluster --trusted-domains test").args(FLAGS)).await;
    let verdicts = Value::from_iter(
        report["ingresses"]
            .as_array()
            .unwrap()
            .iter()
            .map(|row| row["verdict"].clone()),
    );
    assert_eq!(
        (code, verdicts),
        (0, json!(["same", "same", "same"])),
        "{report}"
    );

    ns.delete("middleware/strip").await;
    answers("503", "web").await;

    ns.secret(
        "staff",
        &[(
            "htpasswd",
            &format!("ada:{}", bcrypt::hash("open", 4).unwrap()),
        )],
    )
    .await;
    ns.put(
        "Middleware",
        "strip",
        json!({"basicAuth": {"secret": "staff"}}),
    )
    .await;
    answers("401", "web").await;
    for gateway in &stack.gateways {
        gateway
            .http("shop.test", "/api/x")
            .header("Authorization", "Basic YWRhOm9wZW4=")
            .until(200)
            .await;
    }

    // A header that one Middleware removes is gone before the next asks its service.
    let auth = Backend::start("auth");
    ns.put(
        "Middleware",
        "clean",
        json!({"headers": {"customRequestHeaders": {"X-Role": ""}}}),
    )
    .await;
    ns.put(
        "Middleware",
        "ask",
        json!({"forwardAuth": {"address": auth.url}}),
    )
    .await;
    ns.put(
        "Middleware",
        "api",
        json!({"chain": {"middlewares": [{"name": "clean"}, {"name": "ask"}]}}),
    )
    .await;
    for gateway in &stack.gateways {
        let request = gateway
            .http("shop.test", "/api/x")
            .header("X-Role", "admin")
            .header("X-Other", "kept");
        assert_eq!(request.until(200).await.echo().header("x-role"), None);
        let asked = auth.last().unwrap();
        assert_eq!(
            [asked.header("x-role"), asked.header("x-other")],
            [None, Some("kept")],
            "{gateway}"
        );
    }
}

#[tokio::test]
async fn the_default_tls_option_and_a_services_transport_hold_and_an_unlisted_kind_closes() {
    let stack = Stack::builder().operator_args(FLAGS).start().await;
    let tenant = team(&stack).await;
    let ns = stack.cluster.namespace_named("edge").await;
    let clients = Authority::generate();
    stack.cluster.install_traefik_crds("traefik.io").await;
    let web = Backend::listen(
        "web",
        Some(&Authority::generate().issue(&["elsewhere.test"])),
    );
    expose(&ns, "web", &web).await;
    let options = json!({
        "traefik.ingress.kubernetes.io/service.serversscheme": "https",
        "traefik.ingress.kubernetes.io/service.serverstransport": format!("{ns}-lenient@kubernetescrd"),
    });
    ns.patch("svc/web", json!({"metadata": {"annotations": options}}))
        .await;
    ns.put(
        "ServersTransport",
        "lenient",
        json!({"insecureSkipVerify": true}),
    )
    .await;
    ns.secret("ca", &[("ca.crt", &clients.pem())]).await;
    let verifies = json!({"clientAuthType": "RequireAndVerifyClientCert", "secretNames": ["ca"]});
    // The tenant's would close the class, if it counted.
    tenant
        .put("TLSOption", "default", json!({"clientAuth": verifies}))
        .await;
    ns.put("TLSOption", "default", json!({"clientAuth": verifies}))
        .await;
    ns.put_object(simple("shop", "traefik", &[], "shop.test/"))
        .await;
    let partner = clients.issue_to_client("partner");
    for gateway in &stack.gateways {
        gateway.https("shop.test", "/").until(403).await;
        assert_eq!(
            gateway
                .https("shop.test", "/")
                .identity(&partner)
                .until(200)
                .await
                .echo()
                .name,
            "web"
        );
    }

    // An operator that has served no Ingress goes on without the right, and must not take the guard to be absent.
    ns.delete("ing/shop").await;
    expect(&stack.gateways, &[("shop.test/", "404")]).await;
    stack.operator.process.stop().await;
    let relay = Relay::start(&stack.cluster).await;
    relay.refuse(Some(Right::new("list", "tlsoptions")));
    let _operator =
        Operator::start(stack.operator.launch().env("KUBECONFIG", &relay.kubeconfig)).await;
    ns.put_object(simple("shop", "traefik", &[], "shop.test/"))
        .await;
    expect(&stack.gateways, &[("shop.test/", "503")]).await;
    relay.refuse(None);
    for gateway in &stack.gateways {
        gateway
            .https("shop.test", "/")
            .identity(&partner)
            .until(200)
            .await;
    }
}
