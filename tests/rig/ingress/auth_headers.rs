//! The headers that an Ingress's auth service gets.

use super::*;

const CLIENT_HEADERS: [&str; 4] = [
    "ssl-client-verify",
    "ssl-client-subject-dn",
    "ssl-client-issuer-dn",
    "ssl-client-cert",
];

#[tokio::test]
async fn an_auth_service_and_a_backend_get_only_the_gateways_word_on_a_clients_certificate() {
    let stack = Stack::shared().await;
    let ns = team(stack).await;
    let _web = app(&ns, "web").await;
    let auth = Backend::start("auth");
    let clients = Authority::generate();
    ns.secret("ca", &[("ca.crt", &clients.pem())]).await;
    let host = ns.host("shop");
    let annotations = [
        ("auth-url", &*auth.url),
        ("auth-tls-secret", "ca"),
        ("auth-tls-verify-client", "optional"),
    ];
    ns.put_object(simple(
        "shop",
        "pointsman",
        &annotations,
        &format!("{host}/"),
    ))
    .await;

    let partner = clients.issue_to_client("partner");
    for gateway in &stack.gateways {
        let forging = || {
            let names = CLIENT_HEADERS
                .iter()
                .chain(&["x-scheme", "x-forwarded-scheme", "proxy"]);
            names.fold(gateway.https(&host, "/"), |request, name| {
                request.header(name, "forged")
            })
        };
        let echo = forging().until(200).await.echo();
        let asked = auth.last().unwrap();
        assert_eq!(
            CLIENT_HEADERS.map(|name| asked.header(name)),
            [Some("NONE"), None, None, None],
            "{gateway}"
        );
        for seen in [&echo, &asked] {
            assert!(
                !format!("{:?}", seen.headers).contains("forged"),
                "{gateway}: {:?}",
                seen.headers
            );
        }

        assert_eq!(
            forging().identity(&partner).send().await.status,
            200,
            "{gateway}"
        );
        let asked = auth.last().unwrap();
        let issuer = asked
            .header("ssl-client-issuer-dn")
            .filter(|name| name.starts_with("CN=Test authority"));
        assert!(issuer.is_some(), "{gateway}");
        let expected = [Some("SUCCESS"), Some("CN=partner"), issuer, None];
        assert_eq!(
            CLIENT_HEADERS.map(|name| asked.header(name)),
            expected,
            "{gateway}"
        );
    }
}
