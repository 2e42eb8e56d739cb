//! The scenarios of Kubernetes' Ingress conformance suite.

use std::collections::BTreeSet;

use futures::future::join_all;

use super::*;
use crate::operator::relay::Relay;

#[tokio::test]
async fn paths_match_exactly_or_by_whole_segments() {
    let stack = Stack::shared().await;
    let ns = team(stack).await;
    let _apps = join_all(["exact", "foo", "short", "long"].map(|name| app(&ns, name))).await;
    let rules = [
        rule(&ns.host("exact"), &[("Exact", "/foo", "exact")]),
        rule(
            &ns.host("prefix"),
            &[
                ("Prefix", "/foo", "foo"),
                ("Prefix", "/aaa/bbb", "long"),
                ("Prefix", "/aaa", "short"),
            ],
        ),
        rule(
            &ns.host("mixed"),
            &[("Prefix", "/foo", "foo"), ("Exact", "/foo", "exact")],
        ),
        rule(
            &ns.host("slash"),
            &[("Prefix", "/aaa/bbb/", "long"), ("Exact", "/foo/", "exact")],
        ),
        rule(
            &ns.host("specific"),
            &[("ImplementationSpecific", "/foo", "foo")],
        ),
    ];
    ns.put_object(ingress("paths", "pointsman", &[], &rules))
        .await;
    let cases = [
        ("exact", "/foo", "exact"),
        ("exact", "/foo/", "404"),
        ("exact", "/FOO", "404"),
        ("exact", "/bar", "404"),
        ("prefix", "/foo", "foo"),
        ("prefix", "/foo/", "foo"),
        ("prefix", "/FOO", "404"),
        ("prefix", "/aaa/bbb", "long"),
        ("prefix", "/aaa/bbb/ccc", "long"),
        ("prefix", "/aaa/ccc", "short"),
        ("prefix", "/aaaccc", "404"),
        ("mixed", "/foo", "exact"),
        ("mixed", "/foo/", "foo"),
        ("slash", "/aaa/bbb", "long"),
        ("slash", "/aaa/bbb/", "long"),
        ("slash", "/foo", "404"),
        ("slash", "/foo/", "exact"),
        ("specific", "/foo/bar", "foo"),
        ("specific", "/foobar", "404"),
    ];
    expect(
        &stack.gateways,
        &cases.map(|(host, path, expected)| (ns.host(host) + path, expected)),
    )
    .await;
}

#[tokio::test]
async fn hosts_match_by_name_or_one_label_and_show_their_certificate() {
    let stack = Stack::builder().start().await;
    let ns = team(&stack).await;
    let named = app(&ns, "named").await;
    let _wild = app(&ns, "wild").await;
    let host = ns.host("foo.bar");
    let certificate = Authority::trusted().issue(&[&host]);
    ns.secret(
        "tls",
        &[
            ("tls.crt", &certificate.pem),
            ("tls.key", &certificate.key_pem),
        ],
    )
    .await;
    let rules = [
        rule(&host, &[("Prefix", "/", "named")]),
        rule(&ns.host("*.foo"), &[("Prefix", "/", "wild")]),
    ];
    let mut object = ingress("hosts", "pointsman", &[], &rules);
    object["spec"]["tls"] = json!([{"hosts": [host], "secretName": "tls"}]);
    object["spec"]["rules"][0]["http"]["paths"][0]["backend"]["service"]["port"] =
        json!({"number": named.port});
    ns.put_object(object).await;
    let cases = [
        ("foo.bar", "named"),
        ("sub.bar", "404"),
        ("bar.foo", "wild"),
        ("baz.bar.foo", "404"),
        ("foo", "404"),
    ];
    expect(
        &stack.gateways,
        &cases.map(|(host, expected)| (ns.host(host) + "/", expected)),
    )
    .await;
    for gateway in &stack.gateways {
        let is_its_own =
            |response: &Response| response.certificate.as_ref() == Some(&certificate.der);
        let secure = async || {
            gateway
                .https(&host, "/")
                .try_send()
                .await
                .ok()
                .filter(is_its_own)
        };
        let echo = eventually("the Secret's certificate", secure).await.echo();
        assert_eq!((&*echo.name, &echo.host), ("named", &host), "{gateway}");
        assert_eq!(
            gateway
                .http(&ns.host("bar.foo"), "/")
                .send()
                .await
                .echo()
                .host,
            ns.host("bar.foo")
        );
    }
}

#[tokio::test]
async fn only_our_classes_are_served_and_show_the_address() {
    let stack = Stack::builder().start().await;
    let ns = team(&stack).await;
    let _web = app(&ns, "web").await;
    give_the_gateway_an_address(&stack).await;
    put_class(&ns, "theirs", "example.com/other").await;
    let annotated = [("kubernetes.io/ingress.class", "pointsman")];
    let all = [
        ("none", ""),
        ("absent", "absent"),
        ("theirs", "theirs"),
        ("annotated", ""),
        ("ours", "pointsman"),
    ];
    for (name, class) in all {
        ns.put_object(simple(
            name,
            class,
            if name == "annotated" { &annotated } else { &[] },
            &format!("{name}.test/"),
        ))
        .await;
    }
    let mut cases = [
        ("none.test/", "404"),
        ("absent.test/", "404"),
        ("theirs.test/", "404"),
        ("annotated.test/", "web"),
        ("ours.test/", "web"),
    ];
    expect(&stack.gateways, &cases).await;
    until_address(&ns, "annotated", ADDRESS).await;
    until_address(&ns, "ours", ADDRESS).await;
    for name in ["none", "absent", "theirs"] {
        assert_eq!(address_of(&ns, name).await, "", "{name}");
    }

    let default = json!({"metadata": {"annotations": {"ingressclass.kubernetes.io/is-default-class": "true"}}});
    ns.patch("ingressclass/pointsman", default).await;
    ns.patch("ing/ours", json!({"spec": {"ingressClassName": "theirs"}}))
        .await;
    cases[0].1 = "web";
    cases[4].1 = "404";
    expect(&stack.gateways, &cases).await;
    until_address(&ns, "none", ADDRESS).await;
}

#[tokio::test]
async fn a_default_backend_takes_what_no_rule_does_and_spreads_it_over_the_pods() {
    const POD: &str = "192.0.2.77";
    let stack = Stack::builder()
        .gateways(&[])
        .operator_args(["--catch-all-namespaces=edge"])
        .start()
        .await;
    let relay = Relay::start(&stack.cluster).await;
    relay.local_pod.set(POD).unwrap();
    let agent = Gateway::command(&stack.cluster).env("KUBECONFIG", &relay.kubeconfig);
    let gateways = join_all(ENGINES.map(|engine| Gateway::start(engine, agent.clone()))).await;
    give_the_gateway_an_address(&stack).await;

    let other = team(&stack).await;
    let edge = stack.cluster.namespace_named("edge").await;
    let _web = app(&other, "web").await;
    edge.put(
        "Service",
        "pods",
        json!({"ports": [{"name": "http", "port": 80}]}),
    )
    .await;
    let pods = Vec::from_iter((0..10).map(|number| Backend::start(&format!("pod-{number}"))));
    for pod in &pods {
        edge.put_object(json!({
            "kind": "EndpointSlice",
            "metadata": {"name": unique("pods-"), "labels": {"kubernetes.io/service-name": "pods"}},
            "addressType": "IPv4",
            "ports": [{"name": "http", "port": pod.port}],
            "endpoints": [{"addresses": [POD], "conditions": {"ready": true}}],
        }))
        .await;
    }
    other
        .put_object(simple("named", "pointsman", &[], "named.test/"))
        .await;
    for (ns, service) in [(&other, "web"), (&edge, "pods")] {
        ns.put(
            "Ingress",
            "default",
            json!({"ingressClassName": "pointsman", "defaultBackend": to(service)}),
        )
        .await;
    }
    event(&other, "default", "LeftOut", "--catch-all-namespaces").await;
    until_address(&edge, "default", ADDRESS).await;
    expect(&gateways, &[("named.test/", "web")]).await;

    for gateway in &gateways {
        eventually(
            &format!("100 requests to reach all ten pods on {gateway}"),
            async || {
                let mut reached = BTreeSet::new();
                for _ in 0..100 {
                    reached.insert(
                        gateway
                            .http("load-balancing", "/")
                            .send()
                            .await
                            .try_echo()
                            .map(|echo| echo.name),
                    );
                }
                if reached.len() == 10 && !reached.contains(&None) {
                    Ok(())
                } else {
                    Err(reached)
                }
            },
        )
        .await;
        for (method, host, path) in [
            ("GET", "my-host", "/"),
            ("GET", "my-host", "/sub-path"),
            ("POST", "some-host", "/"),
            ("PUT", "127.0.0.1", "/resource"),
            ("DELETE", "some-host", "/resource"),
            ("PATCH", "my-host", "/resource"),
        ] {
            let echo = gateway
                .http(host, path)
                .method(method)
                .header("User-Agent", "rig")
                .body("")
                .send()
                .await
                .echo();
            assert!(echo.name.starts_with("pod-"), "{gateway}: {echo:?}");
            let seen = [
                &*echo.method,
                &echo.host,
                &echo.target,
                &echo.version,
                echo.header("user-agent").unwrap(),
            ];
            assert_eq!(seen, [method, host, path, "HTTP/1.1", "rig"], "{gateway}");
        }
    }
}
