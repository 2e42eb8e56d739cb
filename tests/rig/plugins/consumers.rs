//! Who a request comes from, as scripts, the access log, the counts and `auth.use` see it.

use base64::prelude::{BASE64_STANDARD, Engine};
use jsonwebtoken::{EncodingKey, Header};

use super::*;

#[tokio::test]
async fn scripts_and_the_access_log_name_the_consumer_and_egress_is_counted_by_caller() {
    let stack = Stack::builder()
        .env("POINTSMAN_ACCESS_LOG", "true")
        .start()
        .await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    let names_user = async || [("x-user", "carol")];
    let auth_url = serve(axum::Router::new().fallback(names_user)).await;
    let authority = Authority::generate();
    ns.secret("ca", &[("ca.crt", &authority.pem())]).await;
    ns.secret("keys", &[("acme", "key")]).await;
    ns.secret(
        "users",
        &[(
            "value",
            &format!("alice:{}", bcrypt::hash("pw", 4).unwrap()),
        )],
    )
    .await;
    ns.secret("signing", &[("value", "shared")]).await;
    script(
        &ns,
        "tell",
        "transform",
        "request.set_header(`x-seen`, request.consumer ?? `nobody`);",
    )
    .await;
    upstream(&ns, "web", &web, bound("tell", json!({}))).await;
    let pointer = "/https:~1~1id.example~1meta/groups";
    for (name, config) in [
        ("key-auth", json!({"secretRef": {"name": "keys"}})),
        ("basic-auth", json!({"secretRef": secret_ref("users")})),
        (
            "jwt",
            json!({"secretRef": secret_ref("signing"), "requiredClaims": {pointer: "staff"}}),
        ),
        (
            "forward-auth",
            json!({"url": auth_url, "consumerHeader": "X-User"}),
        ),
    ] {
        route(&ns, name, "web", bound(name, config)).await;
    }
    route(&ns, "open", "web", json!({})).await;
    let with_ca = json!({"hosts": [ns.host("partners")], "tls": {"clientCA": {"secretName": "ca"}, "secretName": "tls"}});
    crate::gateway_api::tls_secret(&ns, "tls", &ns.host("partners")).await;
    egress_route(&ns, "partners", "web", "/", with_ca).await;
    egress_route(&ns, "egress", "web", "/", json!({})).await;
    settle(&ns).await;

    let jwt = |group: &str| {
        let claims =
            json!({"sub": "bob", "exp": u32::MAX, "https://id.example/meta": {"groups": [group]}});
        jsonwebtoken::encode(
            &Header::default(),
            &claims,
            &EncodingKey::from_secret(b"shared").unwrap(),
        )
        .unwrap()
    };
    let token = egress_token(&ns).await;
    let account = format!("{ns}/app");
    for gateway in &stack.gateways {
        let to = |path: &str| gateway.http(&ns.host("app"), path);
        let login = format!("Basic {}", BASE64_STANDARD.encode("alice:pw"));
        assert_eq!(to("/jwt").bearer(&jwt("guests")).send().await.status, 401);
        for (request, consumer) in [
            (to("/key-auth").header("X-API-Key", "key"), "acme"),
            (to("/basic-auth").header("Authorization", login), "alice"),
            (to("/jwt").bearer(&jwt("staff")), "bob"),
            (to("/forward-auth").header("X-User", "forged"), "carol"),
            (
                gateway
                    .https(&ns.host("partners"), "/")
                    .identity(&authority.issue_to_client("dave")),
                "CN=dave",
            ),
            (gateway.egress("/proxy/web/a").bearer(&token), &account),
        ] {
            assert_eq!(
                request.send().await.echo().header("x-seen"),
                Some(consumer),
                "{gateway}"
            );
            let field = format!("\"consumer\":\"{consumer}\"");
            eventually(&format!("{field} in the log"), async || {
                gateway.agent.log().contains(&field)
            })
            .await;
        }
        let posing = to("/open")
            .header("X-Forwarded-Tls-Client-Subject", "CN=dave")
            .header("X-Consumer", "acme");
        assert_eq!(posing.send().await.echo().header("x-seen"), Some("nobody"));
        let labels = [("caller", &*ns.name), ("code", "2xx")];
        assert_eq!(
            gateway
                .series()
                .await
                .get("pointsman_egress_requests_total", &labels),
            1.0
        );
    }
}

#[tokio::test]
async fn a_credential_is_sent_only_for_the_service_accounts_that_may_use_it() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let pay = child_of(&ns).await;
    let audit = child_of(&ns).await;
    let [vendor, web, copies] = ["vendor", "web", "copies"].map(Backend::start);
    ns.secret("key", &[("value", "vendor-key")]).await;
    let callers =
        json!({"use": {"serviceAccounts": [format!("{pay}/invoicer"), format!("{audit}/*")]}});
    let limit = json!({"rate": 2 * ENGINES.len(), "window": "day", "scope": "global", "sharing": "enforce"});
    let spec = json!({"auth": merged(bearer("key", "inherit"), callers), "rateLimit": limit});
    upstream(&ns, "billing", &vendor, spec).await;
    upstream(&ns, "web", &web, json!({})).await;
    upstream(&ns, "copies", &copies, json!({})).await;
    egress_route(&ns, "billing", "billing", "/", json!({})).await;
    route(&ns, "direct", "billing", json!({})).await;
    let mirrors = json!({"mirror": [{"upstream": "billing"}, {"upstream": "copies"}]});
    route(&ns, "mirrored", "web", mirrors).await;
    settle(&ns).await;

    let allowed = [
        pay.token("invoicer", &["pointsman"]).await,
        egress_token(&audit).await,
    ];
    let others = [
        egress_token(&pay).await,
        ns.token("invoicer", &["pointsman"]).await,
    ];
    for (sent, gateway) in (1..).zip(&stack.gateways) {
        let call = |token| gateway.egress("/proxy/billing/a").bearer(token);
        let on_host = |path| gateway.http(&ns.host("app"), path).bearer(&allowed[0]);
        for refused in [call(&others[0]), call(&others[1]), on_host("/direct")] {
            assert_eq!(refusal(&refused.send().await), "403 forbidden", "{gateway}");
        }
        assert_eq!(on_host("/mirrored").send().await.status, 200);
        eventually("the other mirror's copy", async || copies.hits() == sent).await;
        for token in &allowed {
            assert_eq!(
                call(token).send().await.echo().header("authorization"),
                Some("Bearer vendor-key")
            );
        }
    }
    assert_eq!(vendor.hits(), 2 * ENGINES.len());
}
