//! Who may serve a host.

use super::*;

#[tokio::test]
async fn a_second_namespace_cannot_take_a_host_or_a_path_on_it_even_after_a_restart() {
    let stack = Stack::builder().start().await;
    let rival = Team::join(&stack).await;
    let owner = Team::join(&stack).await;
    let host = owner.host("www");
    // The rival's objects are the older ones, and sort first.
    let paths = [("root", "/"), ("admin", "/admin")];
    for (name, path) in paths {
        rival.map(name, &host, json!({"basePath": path})).await;
    }
    owner.prove(json!({})).await;
    owner.map("web", &host, json!({})).await;
    owner.ns.programmed("pmsdm/web").await;
    rival
        .ns
        .wait("pmsdm/admin", "ResolvedRefs=False/DomainNotVerified")
        .await;

    owner.claim(json!({"projects": [rival.ns.name]})).await;
    for restart in [false, true] {
        if restart {
            stack.operator.restart().await;
        }
        // Once this is served, so is whatever the operator has made of the rival's other objects.
        let canary = owner.host(&format!("restart-{restart}"));
        rival.map("canary", &canary, json!({})).await;
        rival.answers(&stack, &canary, "/").await;
        for (name, path) in paths {
            let refusal = rival
                .ns
                .wait(&format!("pmsdm/{name}"), "Accepted=False/HostOwned")
                .await;
            assert!(
                refusal["message"]
                    .as_str()
                    .unwrap()
                    .contains("belongs to another namespace")
            );
            for gateway in &stack.gateways {
                assert_eq!(
                    gateway.https(&host, path).until(200).await.echo().name,
                    owner.ns.name,
                    "{gateway}"
                );
            }
        }
    }

    owner.ns.delete("pmsdm/web").await;
    rival.ns.programmed("pmsdm/admin").await;
    rival.answers(&stack, &host, "/admin").await;
}

#[tokio::test]
async fn a_withdrawn_grant_and_a_deleted_domain_end_even_last_accepted_specs() {
    let stack = Stack::shared().await;
    let owner = Team::join(stack).await;
    let project = Team::join(stack).await;
    let own = owner.host("www");
    let lent = owner.host("shop");
    project
        .ns
        .put("Tenant", &project.ns.name, json!({"parent": owner.ns.name}))
        .await;
    owner.prove(json!({"projects": ["*"]})).await;
    owner.map("web", &own, json!({})).await;
    project.map("web", &lent, json!({})).await;
    project.ns.programmed("pmsdm/web").await;
    owner.ns.programmed("pmsdm/web").await;
    project.map("web", &own, json!({})).await;
    project
        .ns
        .wait("pmsdm/web", "Accepted=False/HostOwned")
        .await;
    project.answers(stack, &lent, "/").await;

    let proof = owner.claim(json!({})).await;
    everywhere(stack, &lent, "/", 404).await;
    owner.answers(stack, &own, "/").await;

    owner.ns.delete("pmdomain/main").await;
    everywhere(stack, &own, "/", 404).await;
    owner
        .ns
        .wait("pmsdm/web", "ResolvedRefs=False/DomainNotVerified")
        .await;

    // Applied again, as from Git, it needs no new record.
    assert_eq!(owner.claim(json!({})).await, proof);
    owner.answers(stack, &own, "/").await;
}

#[tokio::test]
async fn a_wildcard_does_not_answer_for_a_name_that_another_namespace_has_verified() {
    let stack = Stack::shared().await;
    let platform = Team::join(stack).await;
    let customer = Team::join(stack).await;
    let delegated = platform.host("customer");
    platform.prove(json!({})).await;
    platform
        .map("all", &platform.domain, json!({"subdomain": "*"}))
        .await;
    platform.answers(stack, &delegated, "/").await;

    customer.prove(json!({"domain": delegated})).await;
    everywhere(stack, &delegated, "/", 404).await;
    customer.map("web", &delegated, json!({})).await;
    customer.answers(stack, &delegated, "/").await;
    platform.answers(stack, &platform.host("other"), "/").await;
}

#[tokio::test]
async fn the_example_shares_one_host_between_two_projects() {
    let stack = Stack::shared().await;
    // Another example has the same namespaces.
    let acme = unique("acme");
    let domain = format!("{acme}.example");
    let host = format!("www.{domain}");
    let files = ["1-organization", "2-domain", "3-projects"].map(|name| {
        std::fs::read_to_string(repository(&format!("examples/tenants/{name}.yaml")))
            .unwrap()
            .replace("acme", &acme)
            .replace("example.com", &domain)
    });
    stack
        .cluster
        .kubectl(["apply", "-f", "-"])
        .input(files.join("---\n"))
        .run()
        .await;

    // The rig has no pods, so the Services are pointed at loopback.
    let mut teams = Vec::new();
    for name in ["", "-shop", "-blog"].map(|project| format!("{acme}{project}")) {
        let ns = stack.cluster.namespace_named(&name).await;
        let web = Backend::start(&name);
        if name != acme {
            ns.delete("svc/web").await;
            ns.service("web", web.port).await;
            ns.patch("pmsdm/web", json!({"spec": {"internalPort": web.port}}))
                .await;
        }
        teams.push(Team {
            ns,
            web,
            domain: domain.clone(),
        });
    }
    let certificate = Authority::trusted().issue(&[&host]);
    teams[1]
        .ns
        .secret(
            "www-tls",
            &[
                ("tls.crt", &certificate.pem),
                ("tls.key", &certificate.key_pem),
            ],
        )
        .await;
    let (name, value) = record(&teams[0].verify(&["main", "-o", "json"]).await.json(1));
    Dns::shared().txt(&name, &[&value]).await;
    teams[0].verify(&["main"]).await.exits(0);

    teams[1].answers(stack, &host, "/").await;
    teams[2].answers(stack, &host, "/blog/post").await;
    shows(stack, &host, |shown| shown == certificate.der).await;
}

#[tokio::test]
async fn only_a_trusted_load_balancer_is_believed_about_https_and_the_client() {
    let stack = Stack::builder()
        .env("POINTSMAN_TRUSTED_PROXIES", "127.0.0.2/32")
        .start()
        .await;
    let team = Team::join(&stack).await;
    let host = team.ns.host("www");
    team.map("web", &host, json!({})).await;
    let allowlist =
        json!({"items": [{"ref": "ip-allowlist", "config": {"cidrs": ["192.0.2.9/32"]}}]});
    team.map(
        "office",
        &host,
        json!({"basePath": "/office", "plugins": allowlist}),
    )
    .await;
    team.ns.programmed("pmsdm/web").await;
    team.ns.programmed("pmsdm/office").await;
    for gateway in &stack.gateways {
        let claiming = |request: Request| {
            request
                .header("X-Forwarded-For", "192.0.2.9")
                .header("X-Forwarded-Proto", "https")
                .header("X-Forwarded-Host", "front.test")
        };
        let echo = claiming(gateway.http(&host, "/a"))
            .source("127.0.0.2")
            .send()
            .await
            .echo();
        assert_eq!(echo.header("x-forwarded-proto"), Some("https"), "{gateway}");
        assert_eq!(
            echo.header("x-forwarded-for"),
            Some("192.0.2.9, 127.0.0.2"),
            "{gateway}"
        );
        assert_eq!(
            echo.header("x-forwarded-host"),
            Some("front.test"),
            "{gateway}"
        );
        let office = claiming(gateway.https(&host, "/office"));
        assert_eq!(office.send().await.status, 403, "{gateway}");
        assert_eq!(
            office.source("127.0.0.2").send().await.status,
            200,
            "{gateway}"
        );

        for request in [
            claiming(gateway.http(&host, "/a")),
            gateway.http(&host, "/a").source("127.0.0.2"),
        ] {
            let response = request.send().await;
            assert_eq!(
                (response.status, response.header("location")),
                (308, Some(&*format!("https://{host}/a"))),
                "{gateway}"
            );
        }
        let echo = claiming(gateway.https(&host, "/a")).send().await.echo();
        assert_eq!(
            echo.header("x-forwarded-for"),
            Some("127.0.0.1"),
            "{gateway}"
        );
        assert_eq!(echo.header("x-forwarded-host"), Some(&*host), "{gateway}");
    }
}
