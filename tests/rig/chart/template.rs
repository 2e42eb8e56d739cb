//! What the chart renders, with no cluster.

use super::*;

/// `values` with the value at a dotted path replaced.
fn with(mut values: Value, path: &str, value: Value) -> Value {
    *path.split('.').fold(&mut values, |parent, key| &mut parent[key]) = value;
    values
}

/// The path and default of each value that the schema does not divide further.
fn leaves(schema: &Value, defaults: &Value, prefix: &str) -> Vec<(String, Value)> {
    let of_field = |(name, default): (&String, &Value)| match &schema["properties"][name] {
        Value::Null => panic!("the schema lacks {prefix}{name}"),
        field if field["properties"].is_object() => leaves(field, default, &format!("{prefix}{name}.")),
        _ => vec![(format!("{prefix}{name}"), default.clone())],
    };
    defaults.as_object().unwrap().iter().flat_map(of_field).collect()
}

fn other_value(path: &str, current: &Value) -> Value {
    match (path.rsplit('.').next().unwrap(), current) {
        (_, Value::Bool(on)) => json!(!on),
        ("minReplicas", _) => json!(7),
        (_, Value::Number(_) | Value::Null) => json!(77),
        (_, Value::Object(_)) => json!({"other": "value"}),
        ("engines", _) => json!(["caddy"]),
        ("trustedDomains" | "trustedProxies" | "loadBalancerSourceRanges", _) => json!(["192.0.2.1"]),
        (_, Value::Array(_)) => json!([{"name": "other"}]),
        ("digest", _) => json!(format!("sha256:{}", "0".repeat(64))),
        ("pluginTTL" | "leaseDuration" | "connectTimeout" | "interval" | "referenceGrace", _) => json!("77s"),
        (name, _) => json!(match name {
            "pullPolicy" => "Never",
            "dnsServer" => "127.0.0.2",
            "directory" => "https://localhost/other",
            "email" => "other@b.test",
            "balance" => "service",
            "publish" => "manual",
            "format" => "text",
            "level" => "debug",
            "listenAddress" => "[::]",
            "size" => "7Gi",
            "type" => "NodePort",
            "externalTrafficPolicy" => "Local",
            _ => "other",
        }),
    }
}

#[tokio::test]
async fn the_same_values_give_the_same_bytes() {
    for values in [json!({}), every_option()] {
        assert!(template(&values).run().await == template(&values).run().await);
    }
    helm(["lint", "--strict"]).arg(repository(CHART)).run().await;
}

#[tokio::test]
async fn no_value_is_ignored() {
    let schema = serde_json::from_str(&read_chart_file("values.schema.json")).unwrap();
    let defaults = documents(&read_chart_file("values.yaml")).remove(0);
    let [on_sqlite, on_postgres] = [json!({}), every_option()].map(|values| with(values, "crds.install", false.into()));
    let on_sqlite = (template(&on_sqlite).run().await, on_sqlite);
    let on_postgres = (template(&on_postgres).run().await, on_postgres);
    // The issuer's type cannot change alone; the test of the flags covers it.
    for (path, default) in leaves(&schema, &defaults, "").into_iter().filter(|(path, _)| path != "issuer.type") {
        let needs_defaults = path.starts_with("database.volume") || path == "gateway.replicas";
        let (before, values) = if needs_defaults { &on_sqlite } else { &on_postgres };
        let current = values.pointer(&format!("/{}", path.replace('.', "/"))).unwrap_or(&default);
        let after = template(&with(values.clone(), &path, other_value(&path, current))).run().await;
        assert!(documents(&after) != documents(before), "{path} changes nothing");
    }
}

#[tokio::test]
async fn the_chart_sets_every_flag_of_the_operator_and_the_agent() {
    let rendered = template(&every_option()).run().await;
    assert!(rendered.contains("--issuer=acme"));
    for command in ["operator", "agent"] {
        let help = pointsman().args([command, "-h"]).run().await;
        let flags = help.lines().filter(|line| line.trim_start().starts_with('-'));
        let flags: Vec<_> =
            flags.filter_map(|line| line.split([' ', '[']).find(|word| word.starts_with("--"))).collect();
        assert!(flags.contains(&"--listen"), "{help}");
        // The pod gives the namespace, and the URL is a variable because it comes from a Secret.
        for flag in flags.iter().filter(|flag| !["--help", "--namespace", "--database-url"].contains(flag)) {
            assert!(rendered.contains(flag), "the chart has no value for {command} {flag}");
        }
    }
}

#[tokio::test]
async fn values_that_cannot_work_are_refused_by_name() {
    for (path, value, expected) in [
        ("engine", json!("caddy"), "engine"),
        ("engines", json!(["nginx"]), "/engines/0"),
        ("engines", json!([]), "/engines"),
        ("gateway.replicas", json!("two"), "/gateway/replicas"),
        ("gateway.service.httpPort", json!(70000), "/gateway/service/httpPort"),
        ("trustedProxies", json!(["lb.example"]), "/trustedProxies/0"),
        ("leaseDuration", json!(15), "/leaseDuration"),
        ("operator.replicas", json!(2), "set database.existingSecret"),
        ("database.caSecret", json!("ca"), "no effect on SQLite"),
        ("balance", json!("nodes"), "/balance"),
        ("gateway.autoscaling.minReplicas", json!(11), "above maxReplicas"),
        ("database.volume", json!({"ephemeral": true, "storageClass": "gp3"}), "uses no claim"),
        ("issuer.type", json!("acme"), "needs issuer.acme.directory"),
        ("issuer.acme.email", json!("a@b.test"), "set issuer.type to acme"),
    ] {
        let error = template(&with(json!({}), path, value)).try_run().await.map(drop).expect_err(path);
        assert!(error.contains(expected), "{path}: {error}");
    }
}

#[tokio::test]
async fn only_http_and_https_are_reachable_from_outside() {
    let rendered = documents(&template(&every_option()).run().await);
    let public = rendered.iter().filter(|object| object["spec"]["type"] == "LoadBalancer");
    let ports: Vec<_> =
        public.flat_map(|service| items(&service["spec"]["ports"])).map(|port| &port["targetPort"]).collect();
    assert_eq!(ports, ["http", "https", "http", "https"]);

    // An empty list of peers would mean everyone.
    let closed = documents(&template(&json!({"networkPolicy": {"adminFrom": []}})).run().await);
    let policies = closed.iter().filter(|object| object["kind"] == "NetworkPolicy");
    let rules: Vec<_> = policies.flat_map(|policy| items(&policy["spec"]["ingress"])).collect();
    let egress = json!({"ports": [{"port": 9080}], "from": [{"namespaceSelector": {}}]});
    assert_eq!(json!(rules), json!([{"ports": [{"port": 8080}, {"port": 8443}]}, egress]));
}

#[tokio::test]
async fn the_chart_and_the_kustomize_install_hold_the_binarys_crds() {
    let specs = |yaml: String| {
        // Go writes a bound of 1.0 as 1.
        let crds = documents(&yaml.replace(".0\n", "\n"))
            .into_iter()
            .filter(|object| object["kind"] == "CustomResourceDefinition");
        let mut specs: Vec<_> = crds.map(|crd| crd["spec"].clone()).collect();
        specs.sort_by_key(|spec| spec["names"]["kind"].to_string());
        specs
    };
    let expected = specs(pointsman().arg("crds").run().await);
    assert_eq!(expected.len(), 7);
    assert!(specs(template(&json!({})).run().await) == expected);
    let kustomize = Launch::new("kubectl", part("kubectl")).arg("kustomize").arg(repository("deploy"));
    assert!(specs(kustomize.run().await) == expected);
}

#[tokio::test]
async fn the_kustomize_install_is_current() {
    let rendered = Launch::new("render-deploy", repository("scripts/render-deploy")).run().await;
    let stored = std::fs::read_to_string(repository("deploy/pointsman.yaml")).unwrap();
    assert!(rendered == stored, "run: scripts/render-deploy > deploy/pointsman.yaml");
}

#[tokio::test]
async fn the_chart_names_the_versions_that_are_tested() {
    assert_eq!(documents(&read_chart_file("Chart.yaml"))[0]["appVersion"], env!("CARGO_PKG_VERSION"));
    let images = &documents(&read_chart_file("values.yaml"))[0]["gateway"]["images"];
    for engine in ENGINES {
        let version = images[engine].as_str().unwrap().rsplit([':', 'v']).next().unwrap();
        let tested = Launch::new(engine, part(engine)).arg("version").run().await;
        assert!(tested.contains(version), "{version} is not {tested}");
    }
}
