//! The single files in examples/, with real traffic.

use std::collections::BTreeMap;

use super::tls::{SUBJECT, put_pair};
use super::*;

/// Applies one on the site's host. The rig has no pods, so each Service leads to a port on loopback.
async fn apply(site: &Site<'_>, name: &str, services: &[(&str, &str, u16)]) {
    let mut text = std::fs::read_to_string(repository(&format!("examples/{name}.yaml"))).unwrap();
    for (service, port_name, port) in services {
        let spec = json!({"type": "ExternalName", "externalName": "localhost", "ports": [{"name": port_name, "port": port}]});
        site.ns.put("Service", service, spec).await;
        text = text.replace(
            &format!("{service}.shop.svc:4180"),
            &format!("localhost:{port}"),
        );
    }
    let applied = site
        .ns
        .try_apply(text.replace("shop.example.com", &site.host))
        .await
        .unwrap();
    for line in applied.lines() {
        site.ns
            .programmed(
                &line
                    .split(' ')
                    .next()
                    .unwrap()
                    .replace(".pointsman.dev", ""),
            )
            .await;
    }
}

#[tokio::test]
async fn the_canary_keeps_each_client_on_its_version() {
    let site = Site::new().await;
    let [stable, canary] = ["stable", "canary"].map(Backend::start);
    apply(
        &site,
        "canary",
        &[
            ("stable", "http", stable.port),
            ("canary", "http", canary.port),
        ],
    )
    .await;
    for gateway in site.gateways {
        let request = gateway.https(&site.host, "/");
        assert_eq!(
            request
                .clone()
                .header("X-Canary", "yes")
                .send()
                .await
                .echo()
                .name,
            "canary",
            "{gateway}"
        );
        for version in ["stable", "canary"] {
            let drawn = eventually(version, async || {
                Some(request.send().await).filter(|it| it.echo().name == version)
            })
            .await;
            let cookie = drawn
                .header("set-cookie")
                .unwrap()
                .split(';')
                .next()
                .unwrap();
            for _ in 0..30 {
                assert_eq!(
                    request
                        .clone()
                        .header("Cookie", cookie)
                        .send()
                        .await
                        .echo()
                        .name,
                    version,
                    "{gateway}"
                );
            }
        }
    }
}

#[tokio::test]
async fn www_leads_to_the_bare_name_in_one_step_and_is_no_one_elses() {
    let site = Site::new().await;
    let rival = Site::new().await;
    apply(&site, "www-redirect", &[("web", "http", site.web.port)]).await;
    let www = format!("www.{}", site.host);
    let expected = format!("https://{}/a%20b?c", site.host);
    for gateway in site.gateways {
        for request in [
            gateway.http(&www, "/a%20b?c"),
            gateway.https(&www, "/a%20b?c"),
        ] {
            let response = request.send().await;
            assert_eq!(
                (response.status, response.header("location")),
                (308, Some(&*expected)),
                "{gateway}"
            );
        }
    }
    site.expect(&site.host, &[("/a", "web /a")]).await;
    rival
        .ns
        .put(
            "Route",
            "www",
            json!({"upstream": "web", "hosts": [www], "match": {"http": {"pathPrefix": "/x"}}}),
        )
        .await;
    rival.ns.wait("route/www", "Accepted=False/HostOwned").await;
}

#[tokio::test]
async fn mutual_tls_holds_on_both_sides() {
    let site = Site::new().await;
    let [partners, internal] = [(); 2].map(|()| Authority::generate());
    let ledger = Backend::with_tls(
        "ledger",
        Some(
            internal
                .issue(&["ledger.internal"])
                .server_config_for(Some(&internal)),
        ),
    );
    ledger.take_only("ledger.internal");
    site.ns
        .secret("partners-ca", &[("ca.crt", &partners.pem())])
        .await;
    site.ns
        .secret("internal-ca", &[("ca.crt", &internal.pem())])
        .await;
    put_pair(
        &site.ns,
        "gateway-identity",
        &internal.issue_to_client("gateway"),
    )
    .await;
    apply(&site, "mutual-tls", &[("ledger", "https", ledger.port)]).await;
    eventually("each agent's health check", async || {
        ledger.probes() >= ENGINES.len()
    })
    .await;
    for gateway in site.gateways {
        let request = gateway.https(&site.host, "/");
        assert_eq!(
            request.send().await.json()["code"],
            "client_certificate_required",
            "{gateway}"
        );
        let echo = request
            .identity(&partners.issue_to_client("acme"))
            .until(200)
            .await
            .echo();
        assert_eq!(
            (&*echo.host, echo.header(SUBJECT)),
            ("ledger.internal", Some("CN=acme")),
            "{gateway}"
        );
    }
}

/// Follows redirects, and keeps the cookies of the gateway's host.
struct Browser<'a> {
    gateway: &'a Gateway,
    cookies: BTreeMap<String, String>,
}

impl Browser<'_> {
    async fn open(&mut self, url: &str) -> Response {
        let mut url = url::Url::parse(url).unwrap();
        for _ in 0..10 {
            let host = url.host_str().unwrap();
            let target = &url[url::Position::BeforePath..];
            let request = match url.port() {
                Some(port) => Request::new(
                    ([127, 0, 0, 1], port).into(),
                    &format!("{host}:{port}"),
                    target,
                ),
                None => {
                    let cookies = self
                        .cookies
                        .iter()
                        .map(|(name, value)| format!("{name}={value}"));
                    self.gateway
                        .https(host, target)
                        .header("Cookie", Vec::from_iter(cookies).join("; "))
                }
            };
            let response = request
                .header("X-Auth-Request-Email", "forged")
                .send()
                .await;
            for (_, line) in response
                .headers
                .iter()
                .filter(|(name, _)| name == "set-cookie")
            {
                let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
                self.cookies.insert(name.into(), value.into());
            }
            let Some(location) = response.header("location") else {
                return response;
            };
            url = url.join(location).unwrap();
        }
        panic!("too many redirects, the last to {url}");
    }
}

#[tokio::test]
async fn a_browser_signs_in_through_oauth2_proxy_and_gets_its_refreshed_cookie() {
    let site = Site::new().await;
    let provider = free_address();
    let address = free_address();
    let _provider = Launch::new("oidc", part("oidc"))
        .args([&provider.to_string(), "shop", "secret"])
        .start();
    Request::new(
        provider,
        "localhost",
        "/oidc/.well-known/openid-configuration",
    )
    .until(200)
    .await;
    let _proxy = Launch::new("oauth2-proxy", part("oauth2-proxy"))
        .args([
            "--provider=oidc",
            "--client-id=shop",
            "--client-secret=secret",
            "--email-domain=*",
            "--reverse-proxy",
        ])
        .args([
            "--set-xauthrequest",
            "--cookie-secret=0123456789abcdef",
            "--cookie-refresh=1s",
        ])
        // The provider's refreshed tokens have no nonce.
        .arg("--insecure-oidc-skip-nonce")
        .arg(format!("--oidc-issuer-url=http://{provider}/oidc"))
        .arg(format!("--http-address={address}"))
        .arg(format!("--whitelist-domain={}", site.host))
        .arg(format!(
            "--redirect-url=https://{}/oauth2/callback",
            site.host
        ))
        .start();
    Request::new(address, "localhost", "/ping").until(200).await;
    apply(
        &site,
        "sign-in",
        &[
            ("web", "http", site.web.port),
            ("oauth2-proxy", "http", address.port()),
        ],
    )
    .await;

    let url = format!("https://{}/orders?page=2&sort=a%26b", site.host);
    for gateway in site.gateways {
        let mut browser = Browser {
            gateway,
            cookies: BTreeMap::new(),
        };
        let echo = browser.open(&url).await.echo();
        assert_eq!(echo.target, "/orders?page=2&sort=a%26b", "{gateway}");
        assert!(
            echo.header("x-auth-request-email").unwrap().contains('@'),
            "{gateway}"
        );
        let first = browser.cookies["_oauth2_proxy"].clone();
        eventually("a refreshed cookie on the backend's answer", async || {
            let response = browser.open(&url).await;
            response.try_echo().is_some()
                && response
                    .header("set-cookie")
                    .is_some_and(|line| !line.contains(&first))
        })
        .await;
    }
}
