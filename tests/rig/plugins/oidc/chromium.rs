//! `examples/oidc.yaml`, with a real browser and a provider that is not ours.

use super::*;
use crate::console::browser::Browser;
use crate::gateway_api::{self, Scene, listener};

const CLIENT_SECRET: &str = "sixteen-or-more-bytes";

/// A script's request gets 401 without a session, so this cannot sign in anew.
async fn fetch(browser: &Browser) -> Value {
    browser
        .evaluate("fetch('/data').then(it => it.ok ? it.json() : it.status)")
        .await
}

#[tokio::test]
async fn chromium_stays_signed_in_through_a_refresh_and_a_restart_and_signs_out() {
    let scene = Scene::start(Stack::builder().gateways(&["caddy"]), "standard").await;
    let ns = scene.namespace().await;
    let web = ns.backend("web").await;
    let host = ns.host("shop");
    let address = free_address();
    let _provider = Launch::new("oidc", part("oidc"))
        .args([&address.to_string(), "shop", CLIENT_SECRET])
        .start();
    Request::new(
        address,
        "localhost",
        "/oidc/.well-known/openid-configuration",
    )
    .until(200)
    .await;

    gateway_api::tls_secret(&ns, "tls", &host).await;
    ns.secret("oidc", &[("clientSecret", CLIENT_SECRET)]).await;
    let listeners = [listener(
        "web",
        443,
        json!({"hostname": host, "tls": {"certificateRefs": [{"name": "tls"}]}}),
    )];
    gateway_api::put(
        &ns,
        "Gateway",
        "main",
        json!({"gatewayClassName": "pointsman-caddy", "listeners": listeners}),
    )
    .await;
    // This provider offers Basic, but reads only the form.
    let options = "{X-Email: email, X-Issued: iat}\n          clientAuth: post\n          refreshInterval: 5s";
    let stand_ins = [
        ("shop.example.com", &*host),
        (
            "https://login.example.com",
            &format!("http://{address}/oidc"),
        ),
        ("8080", &web.port.to_string()),
        ("{X-Email: email}", options),
    ];
    ns.apply(example("oidc", &stand_ins)).await;
    let pods =
        futures::future::join_all(ENGINES.map(|engine| scene.run_proxy(engine, &ns, "main"))).await;

    let browser = Browser::start().await;
    for pod in &pods {
        pod.https(&host, "/").until(401).await;
        let origin = format!("https://{host}:{}", pod.https_address.port());
        browser.open(&format!("{origin}/orders?page=2")).await;
        assert!(
            browser
                .shows("jane.doe@example.com")
                .await
                .contains("/orders?page=2")
        );
        assert_eq!(browser.evaluate("document.cookie").await, "");

        let issued = async || {
            let echo = fetch(&browser).await;
            assert!(
                echo.is_object() && echo["headers"]["cookie"].is_null(),
                "{echo} on {pod}"
            );
            echo["headers"]["x-issued"].clone()
        };
        let first = issued().await;
        eventually("a refreshed token", async || issued().await != first).await;

        for process in [&pod.agent, &pod.proxy] {
            process.kill();
            process.start();
        }
        pod.ready().await;
        pod.https(&host, "/").until(401).await;
        issued().await;

        browser.open(&format!("{origin}/oauth2/sign_out")).await;
        browser.shows("You are signed out.").await;
        assert_eq!(fetch(&browser).await, 401, "{pod}");
    }
    browser.close().await;
}
