//! An Ingress has the rights of its namespace, and its faults cost no other.

use super::*;

#[tokio::test]
async fn an_ingress_gets_no_host_or_path_that_a_route_would_not() {
    let stack = Stack::shared().await;
    let owner = team(stack).await;
    let rival = team(stack).await;
    let (web, routed, theirs) = (
        app(&owner, "web").await,
        Backend::start("routed"),
        app(&rival, "web").await,
    );
    let host = owner.host("shop");
    let unproven = format!("{owner}.example");
    owner
        .put(
            "Upstream",
            "routed",
            json!({"endpoints": [{"url": routed.url}]}),
        )
        .await;
    let matcher = json!({"http": {"pathPrefix": "/api"}});
    let protocols = json!({"autoRedirectToHttps": false});
    owner
        .put(
            "Route",
            "api",
            json!({"upstream": "routed", "hosts": [host], "match": matcher, "protocolConfig": protocols}),
        )
        .await;
    owner.programmed("route/api").await;

    let rules = [rule(
        &host,
        &[("Prefix", "/", "web"), ("Prefix", "/api", "web")],
    )];
    owner
        .put_object(ingress("shop", "pointsman", &[], &rules))
        .await;
    event(&owner, "shop", "Conflict", "api").await;
    owner
        .put_object(simple(
            "unproven",
            "pointsman",
            &[],
            &format!("{unproven}/"),
        ))
        .await;
    event(&owner, "unproven", "DomainNotVerified", &unproven).await;
    rival
        .put_object(simple("squat", "pointsman", &[], &format!("{host}/login")))
        .await;
    let told = event(&rival, "squat", "HostOwned", &host).await;
    assert_eq!(told["type"], "Warning");
    let cases = [
        (format!("{host}/login"), "web"),
        (format!("{host}/api/x"), "routed"),
        (format!("{unproven}/"), "404"),
    ];
    expect(&stack.gateways, &cases).await;
    assert_eq!((web.hits() > 0, theirs.hits()), (true, 0));

    owner.delete("route/api").await;
    expect(&stack.gateways, &[(format!("{host}/api/x"), "web")]).await;
}

#[tokio::test]
async fn a_malformed_annotation_or_path_costs_only_its_own_ingress() {
    let stack = Stack::shared().await;
    let ns = team(stack).await;
    let _web = app(&ns, "web").await;
    let host = ns.host("shop");
    let faulty = [
        ("range", ("whitelist-source-range", "the office"), "503"),
        ("auth", ("auth-url", "http://[oops"), "503"),
        (
            "snippet",
            ("configuration-snippet", "if ($x) { return 403; "),
            "503",
        ),
        ("size", ("proxy-body-size", "99999999999999999999g"), "503"),
        ("misspelt", ("whitelist-sources", "192.0.2.0/24"), "503"),
        ("vhost", ("upstream-vhost", "a b\n`{x}"), "503"),
        ("alias", ("server-alias", "~^www\\d+`).test"), "web"),
        ("timeout", ("proxy-read-timeout", "soon"), "web"),
    ];
    for (name, annotation, _) in faulty {
        ns.put_object(simple(
            name,
            "pointsman",
            &[annotation],
            &format!("{host}/{name}"),
        ))
        .await;
    }
    // The API server takes this host, whose first label is no punycode.
    ns.put_object(simple(
        "host",
        "pointsman",
        &[],
        &format!("{}/", ns.host("xn--a")),
    ))
    .await;
    let rules = [rule(
        &ns.host("regex"),
        &[("ImplementationSpecific", "/a(?!b", "web")],
    )];
    ns.put_object(ingress(
        "regex",
        "pointsman",
        &[("use-regex", "true")],
        &rules,
    ))
    .await;
    ns.put_object(simple("open", "pointsman", &[], &format!("{host}/")))
        .await;

    let mut cases =
        Vec::from(faulty.map(|(name, _, expected)| (format!("{host}/{name}/x"), expected)));
    cases.extend([
        (format!("{host}/x"), "web"),
        (ns.host("regex") + "/a", "503"),
    ]);
    expect(&stack.gateways, &cases).await;
    for (name, _, expected) in faulty {
        event(
            &ns,
            name,
            if expected == "503" {
                "NotCarriedOver"
            } else {
                "Differs"
            },
            "",
        )
        .await;
    }
    event(&ns, "host", "LeftOut", "xn--a").await;
    event(&ns, "open", "Served", "").await;
}
