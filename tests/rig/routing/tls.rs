//! TLS to backends, and certificates from clients.

use super::*;

pub const SUBJECT: &str = "x-forwarded-tls-client-subject";

pub async fn put_pair(ns: &Namespace, name: &str, certificate: &Certificate) {
    ns.secret(
        name,
        &[
            ("tls.crt", &certificate.pem),
            ("tls.key", &certificate.key_pem),
        ],
    )
    .await;
}

#[tokio::test]
async fn a_backend_is_trusted_only_as_its_upstream_says() {
    let site = Site::new().await;
    let authority = Authority::generate();
    let backend = Backend::listen("safe", Some(&authority.issue(&["api.internal"])));
    site.ns.service("safe", backend.port).await;
    site.ns.secret("ca", &[("ca.crt", &authority.pem())]).await;
    site.ns
        .secret("other", &[("ca.crt", &Authority::generate().pem())])
        .await;
    site.route("root", json!({})).await;
    let endpoints = json!([{"service": "safe", "port": backend.port}]);
    for (tls, expected) in [
        (json!({"serverName": "api.internal"}), "502"),
        (json!({"caSecret": "ca"}), "502"),
        (json!({"insecureSkipVerify": true}), "safe /"),
        (
            json!({"caSecret": "other", "serverName": "api.internal"}),
            "502",
        ),
        (
            json!({"caSecret": "ca", "serverName": "api.internal"}),
            "safe /",
        ),
    ] {
        site.upstream(json!({"endpoints": endpoints, "host": "app.internal", "tls": tls}))
            .await;
        site.expect(&site.host, &[("/", expected)]).await;
    }
    let echo = backend.last().unwrap();
    assert_eq!(
        (&*echo.host, echo.sni.as_deref()),
        ("app.internal", Some("api.internal"))
    );

    for (pem, status) in [(&*Authority::generate().pem(), 502), ("not PEM", 503)] {
        site.ns.secret("ca", &[("ca.crt", pem)]).await;
        for gateway in site.gateways {
            gateway.https(&site.host, "/").until(status).await;
        }
    }
    let fault = site
        .ns
        .wait("upstream/web", "ResolvedRefs=False/InvalidCertificate")
        .await;
    assert!(
        fault["message"]
            .as_str()
            .unwrap()
            .starts_with("spec.tls.caSecret"),
        "{fault}"
    );
}

#[tokio::test]
async fn a_client_certificate_passes_down_only_as_a_credential_does() {
    let site = Site::new().await;
    let parent = Site::new().await;
    let clients = Authority::generate();
    let config = Authority::trusted()
        .issue(&["localhost"])
        .server_config_for(Some(&clients));
    let backend = Backend::with_tls("vendor", Some(config));
    site.ns
        .put("Tenant", &site.ns.name, json!({"parent": parent.ns.name}))
        .await;
    put_pair(&parent.ns, "me", &clients.issue_to_client("gateway")).await;
    let vendor = json!({"endpoints": [{"url": backend.url}], "tls": {"clientSecret": "me"}});
    parent
        .serve("Upstream", "vendor", vendor.clone(), json!({}))
        .await;
    for (site, expected) in [(&parent, "vendor /"), (&site, "502")] {
        site.route("root", json!({"upstream": "vendor"})).await;
        site.expect(&site.host, &[("/", expected)]).await;
    }
    let shared = json!({"auth": {"ref": "noop", "sharing": "inherit", "use": {"hosts": true}}});
    parent.serve("Upstream", "vendor", vendor, shared).await;
    site.expect(&site.host, &[("/", "vendor /")]).await;

    for shadow in [
        json!({"host": "other.internal"}),
        json!({"tls": {}}),
        json!({"healthCheck": {"path": "/admin"}}),
    ] {
        site.ns.put("Upstream", "vendor", shadow).await;
        site.ns
            .wait("upstream/vendor", "Accepted=False/CredentialScope")
            .await;
    }
    site.serve(
        "Upstream",
        "vendor",
        json!({"host": "other.internal", "auth": {"ref": "noop"}}),
        json!({}),
    )
    .await;
    site.expect(&site.host, &[("/", "502")]).await;
}

/// The subject that the backend is told, or the status, or that there was no answer.
async fn outcome(request: Request) -> String {
    match request.header(SUBJECT, "CN=forged").try_send().await {
        Ok(response) => match response.try_echo() {
            Some(echo) => echo
                .headers
                .get(SUBJECT)
                .map_or("anonymous".into(), |lines| lines.join("|")),
            None => response.status.to_string(),
        },
        Err(_) => "no answer".into(),
    }
}

#[tokio::test]
async fn a_host_that_asks_for_a_certificate_cannot_be_reached_by_another_name_or_protocol() {
    use base64::prelude::*;
    // Its own, as a client CA reloads Caddy.
    let stack = Stack::builder().start().await;
    let site = Site::on(&stack).await;
    let rival = Site::on(&stack).await;
    let [ours, theirs] = [(); 2].map(|()| Authority::generate());
    for (site, authority, optional) in [(&site, &ours, false), (&rival, &theirs, true)] {
        site.ns.secret("ca", &[("ca.crt", &authority.pem())]).await;
        site.map("asks", json!({"basePath": "/a", "tls": {"clientCA": {"secretName": "ca", "optional": optional}}}))
            .await;
    }
    let open = site.ns.host("open");
    site.route(
        "rest",
        json!({"hosts": [site.host, open], "protocolConfig": {"autoRedirectToHttps": false}}),
    )
    .await;
    let partner = ours.intermediate().issue_to_client("é,O=Admin");
    let stranger = theirs.issue_to_client("stranger");
    let host = &*site.host;
    let subject = r"CN=\C3\A9\,O\=Admin";
    for gateway in site.gateways {
        let forged = |request: Request| {
            request.header(
                "X-Forwarded-Tls-Client-Cert",
                BASE64_STANDARD.encode(&partner.der),
            )
        };
        let mut cases = vec![
            (gateway.https(host, "/a").identity(&partner), subject),
            (
                gateway
                    .https(&format!("{}:443", host.to_uppercase()), "/")
                    .identity(&partner),
                subject,
            ),
            (forged(gateway.https(host, "/")), "403"),
            (gateway.https(host, "/").identity(&stranger), "no answer"),
            (
                forged(gateway.http(host, "/")).header("X-Forwarded-Proto", "https"),
                "403",
            ),
            (gateway.http(host, "/a"), "308"),
            (
                forged(gateway.https(&open, "/")).identity(&partner),
                "anonymous",
            ),
            (forged(gateway.https(&rival.host, "/a")), "anonymous"),
            (
                gateway.https(&rival.host, "/a").identity(&stranger),
                "CN=stranger",
            ),
        ];
        for spelling in [
            host.to_owned(),
            format!("{host}."),
            format!("{}.:443", host.to_uppercase()),
        ] {
            for name in [&*rival.host, &open, "127.0.0.1"] {
                cases.push((
                    gateway.https(&spelling, "/").tls(name).identity(&stranger),
                    "421",
                ));
            }
        }
        for (at, (request, expected)) in cases.into_iter().enumerate() {
            assert_eq!(outcome(request).await, expected, "{gateway}, case {at}");
        }
    }

    let other = json!({"upstream": "web", "hosts": [host], "match": {"http": {"pathPrefix": "/b"}}, "tls": {"clientCA": {"secretName": "other"}}});
    site.ns.put("Route", "other", other).await;
    site.ns.wait("route/other", "Accepted=False/Conflict").await;
    site.ns.secret("ca", &[("ca.crt", &theirs.pem())]).await;
    for gateway in site.gateways {
        gateway
            .https(host, "/")
            .identity(&stranger)
            .until(200)
            .await;
    }
    site.ns.delete("secret/ca").await;
    for gateway in site.gateways {
        gateway.https(host, "/").until(503).await;
    }
}

#[tokio::test]
async fn a_certificate_and_its_issuer_that_are_joined_with_no_line_break_are_served() {
    let stack = Stack::builder().start().await;
    let site = Site::on(&stack).await;
    let issuer = Authority::trusted().intermediate();
    let pair = issuer.issue(&[&site.host]);
    let joined = [pair.pem.trim(), issuer.pem().trim()]
        .concat()
        .replace("-----\n-----", "----------");
    site.ns
        .secret("tls", &[("tls.crt", &joined), ("tls.key", &pair.key_pem)])
        .await;
    site.route("root", json!({"tls": {"secretName": "tls"}}))
        .await;
    for gateway in site.gateways {
        let response = gateway.https(&site.host, "/").send().await;
        assert_eq!(response.certificate.as_ref(), Some(&pair.der), "{gateway}");
    }
}
