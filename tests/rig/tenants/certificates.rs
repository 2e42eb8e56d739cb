//! Certificates from Secrets.

use super::*;

/// A team that serves `www` of its trusted domain with a certificate of its own.
async fn serving(stack: &Stack) -> (Team, String, Certificate) {
    let team = Team::join(stack).await;
    let host = team.ns.host("www");
    let certificate = Authority::trusted().issue(&[&host]);
    team.bring(&certificate).await;
    team.map("web", &host, own_certificate()).await;
    team.ns.programmed("pmsdm/web").await;
    (team, host, certificate)
}

#[tokio::test]
async fn a_certificate_is_rotated_with_no_restart_and_its_key_is_only_ever_in_secrets() {
    let stack = &Stack::builder().start().await;
    let (team, host, first) = serving(stack).await;
    for gateway in &stack.gateways {
        assert_eq!(
            gateway.https(&host, "/").send().await.certificate.unwrap(),
            first.der,
            "{gateway}"
        );
    }
    let second = Authority::trusted().issue(&[&host]);
    team.bring(&second).await;
    shows(stack, &host, |shown| shown == second.der).await;
    team.answers(stack, &host, "/").await;

    let mut places = vec![stack.operator.process.log()];
    for (ns, kind) in [
        (&stack.system, "cm"),
        (&stack.system, "lease"),
        (&team.ns, "pmsdm"),
        (&team.ns, "ev"),
    ] {
        places.push(ns.get(kind).await.to_string());
    }
    assert!(places[1].contains(&host));
    places.extend(
        stack
            .gateways
            .iter()
            .flat_map(|gateway| [gateway.agent.log(), gateway.proxy.log()]),
    );
    let key_lines =
        [&first, &second].map(|certificate| certificate.key_pem.lines().nth(2).unwrap());
    for text in ["PRIVATE KEY"].iter().chain(&key_lines) {
        assert_eq!(places.iter().position(|place| place.contains(text)), None);
    }

    team.ns.delete("pmsdm/web").await;
    shows(stack, &host, |shown| shown != second.der).await;
    eventually("the copy of the Secret to go", async || {
        !stack
            .system
            .get("secret")
            .await
            .to_string()
            .contains(&format!("\"{}/tls\"", team.ns))
    })
    .await;
}

#[tokio::test]
async fn every_kind_of_key_that_cert_manager_writes_is_served() {
    let stack = &Stack::builder().start().await;
    let (team, host, _) = serving(stack).await;
    let openssl = async |args: &str| {
        Launch::new("openssl", "openssl")
            .args(args.split(' '))
            .run()
            .await
    };
    let dir = scratch_dir("keys");
    let extension = format!("subjectAltName=DNS:{host}");
    let key_file = dir.join("tls.key");
    for (generate, form) in [
        ("genrsa -traditional 2048", "BEGIN RSA PRIVATE KEY"),
        ("genrsa 2048", "BEGIN PRIVATE KEY"),
        ("ecparam -genkey -name prime256v1", "BEGIN EC PRIVATE KEY"),
        (
            "ecparam -genkey -name secp384r1 -noout",
            "BEGIN EC PRIVATE KEY",
        ),
        ("genpkey -algorithm ed25519", "BEGIN PRIVATE KEY"),
    ] {
        let key = openssl(generate).await;
        assert!(key.contains(form), "{generate}");
        std::fs::write(&key_file, &key).unwrap();
        let leaf = openssl(&format!(
            "req -x509 -subj /CN=web -addext {extension} -key {}",
            key_file.display()
        ))
        .await;
        let root = std::fs::read_to_string(&Authority::trusted().file).unwrap();
        team.ns
            .secret(
                "tls",
                &[
                    ("tls.crt", &format!("{leaf}{root}")),
                    ("tls.key", &key),
                    ("ca.crt", &root),
                ],
            )
            .await;
        let (_, leaf) = x509_parser::pem::parse_x509_pem(leaf.as_bytes()).unwrap();
        shows(stack, &host, |shown| shown == leaf.contents).await;
    }
}

#[tokio::test]
async fn a_bad_certificate_is_a_condition_on_its_own_object_until_it_is_mended() {
    let stack = &Stack::builder().start().await;
    let ((team, host, good), (neighbour, their_host, theirs)) =
        tokio::join!(serving(stack), serving(stack));
    let elsewhere = Authority::trusted().issue(&[&team.ns.host("other")]);
    for (bad, expected) in [
        (
            Certificate {
                pem: "not a certificate".into(),
                ..good.clone()
            },
            "does not parse",
        ),
        (
            Certificate {
                key_pem: elsewhere.key_pem.clone(),
                ..good.clone()
            },
            "is not the certificate's",
        ),
        (elsewhere, "does not cover"),
        (
            Authority::trusted().issue(&[&host, &their_host]),
            "another namespace serves",
        ),
    ] {
        team.bring(&bad).await;
        eventually(expected, async || {
            let problem = team
                .ns
                .wait("pmsdm/web", "ResolvedRefs=False/InvalidCertificate")
                .await;
            problem["message"].as_str().unwrap().contains(expected)
        })
        .await;
        everywhere(stack, &host, "/", 503).await;
        for gateway in &stack.gateways {
            assert_eq!(
                gateway
                    .https(&their_host, "/")
                    .until(200)
                    .await
                    .certificate
                    .unwrap(),
                theirs.der,
                "{gateway}"
            );
        }
    }
    neighbour.ns.programmed("pmsdm/web").await;

    team.ns.delete("secret/tls").await;
    team.ns
        .wait("pmsdm/web", "ResolvedRefs=False/SecretNotFound")
        .await;
    team.bring(&good).await;
    team.ns.programmed("pmsdm/web").await;
    shows(stack, &host, |shown| shown == good.der).await;
}

/// One that the operator accepts. Go refuses a URI name that does not parse.
fn unreadable_to_proxies(host: &str) -> Certificate {
    let mut params = rcgen::CertificateParams::new([host.to_owned()]).unwrap();
    params
        .subject_alt_names
        .push(rcgen::SanType::URI("http://%zz/".try_into().unwrap()));
    let key = rcgen::KeyPair::generate().unwrap();
    let certificate = params.self_signed(&key).unwrap();
    Certificate {
        pem: certificate.pem(),
        key_pem: key.serialize_pem(),
        der: certificate.der().to_vec(),
    }
}

#[tokio::test]
async fn a_certificate_that_a_proxy_cannot_load_is_not_ready_and_holds_nobody_else_back() {
    // One engine at a time, since either's refusal would hide the other's silence.
    for (engine, saying) in [
        ("caddy", "cannot parse URI"),
        ("traefik", "does not show the certificate of the Secret"),
    ] {
        let stack = Stack::builder().gateways(&[engine]).start().await;
        let team = Team::join(&stack).await;
        let host = team.ns.host("www");
        team.bring(&unreadable_to_proxies(&host)).await;
        team.map("web", &host, own_certificate()).await;
        let refused = async || {
            let ready = team.ns.wait("pmsdm/web", "Ready=False/ProxyRejected").await;
            ready["message"].as_str().unwrap().contains(saying)
        };
        eventually(saying, &refused).await;
        let (neighbour, their_host, theirs) = serving(&stack).await;
        shows(&stack, &their_host, |shown| shown == theirs.der).await;

        let good = Authority::trusted().issue(&[&host]);
        team.bring(&good).await;
        team.ns.programmed("pmsdm/web").await;
        shows(&stack, &host, |shown| shown == good.der).await;

        // A rotation that fails leaves the certificate before it.
        team.bring(&unreadable_to_proxies(&host)).await;
        eventually(saying, &refused).await;
        shows(&stack, &host, |shown| shown == good.der).await;
        neighbour.ns.programmed("pmsdm/web").await;
    }
}

#[tokio::test]
async fn an_exact_certificate_comes_before_a_wildcard_which_comes_before_the_default() {
    let stack = &Stack::builder().start().await;
    let (exact_team, exact_host, exact) = serving(stack).await;
    let team = Team::join(stack).await;
    let domain = format!("{}.test", exact_team.ns);
    let wildcard = Authority::trusted().issue(&[&format!("*.{domain}"), &domain]);
    team.bring(&wildcard).await;
    team.map(
        "all",
        &domain,
        merged(own_certificate(), json!({"subdomain": "*"})),
    )
    .await;
    team.map("plain", &team.ns.host("plain"), json!({})).await;
    team.ns.programmed("pmsdm/all").await;
    shows(stack, &format!("any.{domain}"), |shown| {
        shown == wildcard.der
    })
    .await;
    shows(stack, &exact_host, |shown| shown == exact.der).await;
    team.answers(stack, &team.ns.host("plain"), "/").await;
    shows(stack, &team.ns.host("plain"), |shown| {
        let (_, certificate) = x509_parser::parse_x509_certificate(shown).unwrap();
        certificate.issuer() == certificate.subject()
    })
    .await;
}

#[tokio::test]
async fn a_self_signed_wildcard_that_expires_later_is_not_shown_on_another_tenants_host() {
    let stack = &Stack::builder().start().await;
    let (owner, shop, eve) = tokio::join!(Team::join(stack), Team::join(stack), Team::join(stack));
    owner
        .prove(json!({"projects": [shop.ns.name, eve.ns.name]}))
        .await;
    let [wildcard, shops_host, eves_host] = ["*", "shop", "eve"].map(|label| owner.host(label));
    let made_up = Certificate::self_signed(&[&wildcard]);
    let now = chrono::Utc::now();
    let days = chrono::TimeDelta::days;
    let good = Authority::trusted().issue_for(&[&wildcard], now - days(1)..now + days(89));

    // Being first does not help it.
    eve.bring(&made_up).await;
    eve.map("web", &eves_host, own_certificate()).await;
    shows(stack, &eves_host, |shown| shown == made_up.der).await;
    shop.bring(&good).await;
    shop.map("web", &shops_host, own_certificate()).await;
    shop.ns.programmed("pmsdm/web").await;
    eve.ns
        .wait("pmsdm/web", "ResolvedRefs=False/InvalidCertificate")
        .await;
    everywhere(stack, &eves_host, "/", 503).await;
    shows(stack, &shops_host, |shown| shown == good.der).await;

    // Nor is it shown where a host has no certificate.
    shop.map("web", &shops_host, json!({})).await;
    shows(stack, &shops_host, |shown| shown != good.der).await;
    for gateway in &stack.gateways {
        assert_ne!(
            gateway
                .https(&shops_host, "/")
                .until(200)
                .await
                .certificate
                .unwrap(),
            made_up.der,
            "{gateway}"
        );
    }

    // A certificate for its exact name is all that the tenant needs.
    let exact = Certificate::self_signed(&[&eves_host]);
    eve.bring(&exact).await;
    shows(stack, &eves_host, |shown| shown == exact.der).await;
    eve.answers(stack, &eves_host, "/").await;
}
