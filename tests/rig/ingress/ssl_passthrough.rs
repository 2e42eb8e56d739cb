//! ingress-nginx's `ssl-passthrough`.

use super::*;

const PASSTHROUGH: (&str, &str) = ("ssl-passthrough", "true");

#[tokio::test]
async fn tls_is_passed_on_only_where_that_skips_no_guard() {
    let stack = Stack::builder()
        .gateways(&["native"])
        .operator_args(["--ssl-passthrough"])
        .start()
        .await;
    let gateway = stack.gateway("native");
    let ns = team(&stack).await;
    let host = ns.host("vault");
    let own = Authority::trusted().issue(&[&host]);
    let vault = Backend::listen("vault", Some(&own));
    expose(&ns, "web", &vault).await;
    let put = async |name: &str, annotations: &[(&str, &str)], path: &str| {
        ns.put_object(simple(
            name,
            "pointsman",
            annotations,
            &format!("{host}{path}"),
        ))
        .await;
    };
    let becomes = async |path: &str, status: u16, is_passed: bool| {
        eventually(
            &format!("{status} for {path}, passed: {is_passed}"),
            async || {
                let response = gateway.https(&host, path).try_send().await;
                response.is_ok_and(|it| {
                    it.status == status && (it.certificate.as_ref() == Some(&own.der)) == is_passed
                })
            },
        )
        .await
    };

    put("vault", &[PASSTHROUGH], "/").await;
    becomes("/", 200, true).await;
    assert_eq!(vault.last().unwrap().header("x-forwarded-for"), None);
    assert_eq!(
        gateway.https(&ns.host("other"), "/").send().await.status,
        404
    );

    put("admin", &[OFFICE], "/admin").await;
    becomes("/admin", 403, false).await;
    becomes("/", 200, false).await;
    ns.delete("ingress/admin").await;
    becomes("/admin", 200, true).await;

    put(
        "vault",
        &[PASSTHROUGH, ("whitelist-source-range", "127.0.0.2/32")],
        "/",
    )
    .await;
    eventually("the allowlist", async || {
        gateway.https(&host, "/").try_send().await.is_err()
    })
    .await;
    let listed = gateway.https(&host, "/").source("127.0.0.2").send().await;
    assert_eq!(listed.certificate, Some(own.der));
}
