//! Another controller's class, served with no edits.

use super::*;

const FLAGS: [&str; 2] = [
    "--ingress-classes=nginx",
    "--ingress-nginx-config=ingress-nginx/controller",
];

async fn configure(cluster: &Cluster, data: Value) {
    let home = cluster.namespace_named("ingress-nginx").await;
    home.put_object(json!({"kind": "ConfigMap", "metadata": {"name": "controller"}, "data": data}))
        .await;
}

#[tokio::test]
async fn the_report_changes_nothing_and_the_address_moves_only_when_asked() {
    let stack = Stack::builder().start().await;
    let ns = team(&stack).await;
    let _web = app(&ns, "web").await;
    put_class(&ns, "nginx", NGINX).await;
    give_the_gateway_an_address(&stack).await;
    configure(&stack.cluster, json!({})).await;
    for (name, annotations) in [
        ("same", &[][..]),
        ("differs", &[("upstream-hash-by", "$host$uri")]),
        ("closed", &[("auth-type", "digest")]),
    ] {
        ns.put_object(simple(name, "nginx", annotations, &format!("{name}.test/")))
            .await;
    }
    let theirs = "192.0.2.200";
    ns.patch(
        "ing/same/status",
        json!({"status": {"loadBalancer": {"ingress": [{"ip": theirs}]}}}),
    )
    .await;

    let before = ns.list("ing").await;
    let check = live(&ns, "check --cluster --trusted-domains test").args(FLAGS);
    let (code, report) = json_of(check.clone()).await;
    let rows = report["ingresses"]
        .as_array()
        .unwrap_or_else(|| panic!("{report}"));
    let verdicts = Value::from_iter(
        rows.iter()
            .map(|row| (row["name"].as_str().unwrap(), row["verdict"].clone())),
    );
    assert_eq!(
        (code, verdicts),
        (
            1,
            json!({"same": "same", "differs": "differs", "closed": "notServed"})
        )
    );
    let text = String::from_utf8(check.output().await.stdout).unwrap();
    for line in [
        "/differs: served with differences",
        "upstream-hash-by",
        "/closed: not served",
        "1 served the same",
    ] {
        assert!(text.contains(line), "{text}");
    }
    assert_eq!(
        (ns.list("ing").await, ns.list("ev").await),
        (before, Vec::new())
    );
    expect(&stack.gateways, &[("same.test/", "404")]).await;

    stack.operator.process.stop().await;
    let serving = Operator::start(stack.operator.launch().args(FLAGS)).await;
    expect(
        &stack.gateways,
        &[
            ("same.test/", "web"),
            ("differs.test/", "web"),
            ("closed.test/", "503"),
        ],
    )
    .await;
    event(&ns, "same", "Served", "").await;
    ns.put_object(simple("own", "pointsman", &[], "own.test/"))
        .await;
    until_address(&ns, "own", ADDRESS).await;
    assert_eq!(address_of(&ns, "same").await, theirs);

    serving.process.stop().await;
    let moving = Operator::start(serving.launch().arg("--ingress-status")).await;
    until_address(&ns, "same", ADDRESS).await;

    // The way back.
    moving.process.stop().await;
    let _as_before = Operator::start(stack.operator.launch()).await;
    expect(
        &stack.gateways,
        &[("same.test/", "404"), ("own.test/", "web")],
    )
    .await;
}

#[tokio::test]
async fn the_guards_of_the_configmap_are_honoured_or_close_the_class() {
    let stack = Stack::builder().operator_args(FLAGS).start().await;
    let ns = team(&stack).await;
    let _web = app(&ns, "web").await;
    let auth = Backend::start("auth");
    put_class(&ns, "nginx", NGINX).await;
    ns.put_object(simple("plain", "nginx", &[], "plain.test/"))
        .await;
    let exempt = [
        ("enable-global-auth", "false"),
        ("whitelist-source-range", "127.0.0.0/8"),
    ];
    ns.put_object(simple("exempt", "nginx", &exempt, "exempt.test/"))
        .await;
    ns.put_object(simple("own", "pointsman", &[], "own.test/"))
        .await;
    let answers = async |plain, exempt| {
        expect(
            &stack.gateways,
            &[
                ("plain.test/", plain),
                ("exempt.test/", exempt),
                ("own.test/", "web"),
            ],
        )
        .await;
    };
    answers("503", "503").await;
    event(
        &ns,
        "plain",
        "NotCarriedOver",
        "ingress-nginx/controller cannot be read",
    )
    .await;

    auth.set_healthy(false);
    for (data, plain, exempt) in [
        (json!({"worker-processes": "2"}), "web", "web"),
        (json!({"whitelist-source-range": OFFICE.1}), "403", "web"),
        (json!({"block-cidrs": "127.0.0.0/8"}), "403", "403"),
        (
            json!({"global-auth-url": format!("{}/healthz", auth.url)}),
            "500",
            "web",
        ),
        (json!({"block-user-agents": "curl"}), "503", "503"),
        (json!({}), "web", "web"),
    ] {
        configure(&stack.cluster, data).await;
        answers(plain, exempt).await;
    }
    assert!(auth.probes() >= stack.gateways.len());
}
