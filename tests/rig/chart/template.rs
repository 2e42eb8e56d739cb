//! What the chart renders, with no cluster.

use std::collections::BTreeMap;

use super::*;

/// `values` with the value at a dotted path replaced.
fn with(mut values: Value, path: &str, value: Value) -> Value {
    *path
        .split('.')
        .fold(&mut values, |parent, key| &mut parent[key]) = value;
    values
}

/// The path and default of each value that the schema does not divide further.
fn leaves(schema: &Value, defaults: &Value, prefix: &str) -> Vec<(String, Value)> {
    let of_field = |(name, default): (&String, &Value)| match &schema["properties"][name] {
        Value::Null => panic!("the schema lacks {prefix}{name}"),
        field if field["properties"].is_object() => {
            leaves(field, default, &format!("{prefix}{name}."))
        }
        _ => vec![(format!("{prefix}{name}"), default.clone())],
    };
    defaults
        .as_object()
        .unwrap()
        .iter()
        .flat_map(of_field)
        .collect()
}

fn other_value(path: &str, current: &Value) -> Value {
    match (path.rsplit('.').next().unwrap(), current) {
        (_, Value::Bool(on)) => json!(!on),
        ("minReplicas", _) => json!(7),
        ("traceRatio", _) => json!(0),
        (_, Value::Number(_) | Value::Null) => json!(77),
        ("defaultLimits", _) => json!({"maxConfigCost": 2_000_000}),
        (_, Value::Object(_)) => json!({"other": "value"}),
        ("engines", _) => json!(["caddy"]),
        ("classes" | "traefikNamespaces" | "catchAllNamespaces" | "infrastructureKeys", _) => {
            json!(["other"])
        }
        ("keepUnderscoreHeaders", _) => json!(["other_key"]),
        (
            "trustedDomains" | "trustedProxies" | "loadBalancerSourceRanges" | "gatewayAddresses",
            _,
        ) => {
            json!(["192.0.2.1"])
        }
        (_, Value::Array(_)) => json!([{"name": "other"}]),
        ("digest", _) => json!(format!("sha256:{}", "0".repeat(64))),
        (
            "pluginTTL" | "leaseDuration" | "connectTimeout" | "interval" | "referenceGrace"
            | "hostGrace" | "reloadWhenQuiet",
            _,
        ) => {
            json!("77s")
        }
        (name, _) => json!(match name {
            "pullPolicy" => "Never",
            "nginxConfig" => "none",
            "defaultCertificate" => "edge/other",
            "dnsServer" => "127.0.0.2",
            "directory" | "otlpEndpoint" => "https://localhost/other",
            "email" => "other@b.test",
            "rateLimitUrl" => "redis://other",
            "balance" => "service",
            "tlsMinVersion" => "1.3",
            "publish" => "manual",
            "format" => "text",
            "level" => "debug",
            "listenAddress" => "[::]",
            "size" => "7Gi",
            "type" => "ClusterIP",
            "externalTrafficPolicy" => "Cluster",
            "ipFamilyPolicy" => "SingleStack",
            _ => "other",
        }),
    }
}

#[tokio::test]
async fn the_same_values_give_the_same_bytes() {
    for values in [json!({}), every_option()] {
        assert!(template(&values).run().await == template(&values).run().await);
    }
    helm(["lint", "--strict"])
        .arg(repository(CHART))
        .run()
        .await;
}

#[tokio::test]
async fn no_value_is_ignored() {
    let schema = serde_json::from_str(&read_chart_file("values.schema.json")).unwrap();
    let defaults = documents(&read_chart_file("values.yaml")).remove(0);
    let [on_sqlite, on_postgres] =
        [json!({}), every_option()].map(|values| with(values, "crds.install", false.into()));
    let on_sqlite = (template(&on_sqlite).run().await, on_sqlite);
    let on_postgres = (template(&on_postgres).run().await, on_postgres);
    // The issuer's type cannot change alone; the test of the flags covers it.
    for (path, default) in leaves(&schema, &defaults, "")
        .into_iter()
        .filter(|(path, _)| path != "issuer.type")
    {
        let needs_defaults = path.starts_with("database.volume") || path == "gateway.replicas";
        let (before, values) = if needs_defaults {
            &on_sqlite
        } else {
            &on_postgres
        };
        let current = values
            .pointer(&format!("/{}", path.replace('.', "/")))
            .unwrap_or(&default);
        let after = template(&with(values.clone(), &path, other_value(&path, current)))
            .run()
            .await;
        assert!(
            documents(&after) != documents(before),
            "{path} changes nothing"
        );
    }
}

#[tokio::test]
async fn the_chart_sets_every_flag_of_the_operator_and_the_agent() {
    let limits = json!({"maxConfigCost": 2_000_000, "maxGateways": 0});
    let rendered = template(&with(every_option(), "defaultLimits", limits))
        .run()
        .await;
    assert!(rendered.contains("--default-limits=maxConfigCost=2000000,maxGateways=0"));
    assert!(rendered.contains("--issuer=acme") && rendered.contains("POINTSMAN_ACME_EAB_HMAC_KEY"));
    for command in ["operator", "agent"] {
        let help = pointsman().args([command, "-h"]).run().await;
        let flags = help
            .lines()
            .filter(|line| line.trim_start().starts_with('-'));
        let flags: Vec<_> = flags
            .filter_map(|line| line.split([' ', '[']).find(|word| word.starts_with("--")))
            .collect();
        assert!(flags.contains(&"--listen"), "{help}");
        let rendered = rendered
            .replace("POINTSMAN_RATE_LIMIT_URL", "--rate-limit-url")
            .replace("POINTSMAN_MEMORY_LIMIT", "--memory-limit");
        // The pod gives the namespace, and the URL and the key are variables because they come from Secrets.
        let elsewhere = [
            "--help",
            "--namespace",
            "--database-url",
            "--database-url-file",
            "--acme-eab-hmac-key",
        ];
        // The operator gives these to a Gateway's agents, and the default is what the chart wants.
        let elsewhere = [
            &elsewhere[..],
            &[
                "--gateway",
                "--listeners",
                "--bundle-engine",
                "--gateway-api",
            ],
        ]
        .concat();
        for flag in flags.iter().filter(|flag| !elsewhere.contains(flag)) {
            assert!(
                rendered.contains(flag),
                "the chart has no value for {command} {flag}"
            );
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
        (
            "gateway.service.httpPort",
            json!(70000),
            "/gateway/service/httpPort",
        ),
        ("trustedProxies", json!(["lb.example"]), "/trustedProxies/0"),
        ("leaseDuration", json!(15), "/leaseDuration"),
        ("operator.replicas", json!(2), "set database.existingSecret"),
        ("database.caSecret", json!("ca"), "no effect on SQLite"),
        ("balance", json!("nodes"), "/balance"),
        (
            "ingress.classes",
            json!(["nginx"]),
            "needs ingress.nginxConfig",
        ),
        (
            "ingress",
            json!({"classes": ["traefik"], "nginxConfig": "none"}),
            "needs ingress.traefikNamespaces",
        ),
        (
            "ingress.traefikNamespaces",
            json!(["none", "edge"]),
            "none beside namespaces",
        ),
        (
            "gateway.service.type",
            json!("NodePort"),
            "needs gateway.service.externalTrafficPolicy",
        ),
        (
            "operator.extraEnv",
            json!([{"name": "PGPASSWORD", "value": "plain"}]),
            "use valueFrom",
        ),
        ("ingress.writeStatus", json!(true), "set ingress.classes"),
        ("traceRatio", json!(0), "no effect without otlpEndpoint"),
        (
            "gateway.autoscaling.minReplicas",
            json!(11),
            "above maxReplicas",
        ),
        (
            "database.volume",
            json!({"ephemeral": true, "storageClass": "gp3"}),
            "uses no claim",
        ),
        ("issuer.type", json!("acme"), "needs issuer.acme.directory"),
        (
            "issuer",
            json!({"type": "acme", "acme": {"directory": "https://localhost", "eabKeyId": "a"}}),
            "needs both",
        ),
        (
            "issuer.acme.httpPort",
            json!(8080),
            "set issuer.type to acme",
        ),
        (
            "issuer.acme.email",
            json!("a@b.test"),
            "set issuer.type to acme",
        ),
    ] {
        let error = template(&with(json!({}), path, value))
            .try_run()
            .await
            .map(drop)
            .expect_err(path);
        // Older Helms write a value's path with dots.
        let dotted = expected
            .strip_prefix('/')
            .map(|pointer| format!("- {}:", pointer.replace('/', ".")));
        assert!(
            error.contains(expected) || dotted.is_some_and(|it| error.contains(&it)),
            "{path}: {error}"
        );
    }
}

#[tokio::test]
async fn only_http_and_https_are_reachable_from_outside() {
    let rendered = documents(&template(&every_option()).run().await);
    let public = rendered
        .iter()
        .filter(|object| object["spec"]["type"] == "LoadBalancer");
    let ports: Vec<_> = public
        .flat_map(|service| items(&service["spec"]["ports"]))
        .map(|port| &port["targetPort"])
        .collect();
    assert_eq!(ports, ["http", "https"].repeat(ENGINES.len()));

    // An empty list of peers would mean everyone.
    let closed = documents(
        &template(&json!({"networkPolicy": {"adminFrom": []}}))
            .run()
            .await,
    );
    let policies = closed
        .iter()
        .filter(|object| object["kind"] == "NetworkPolicy");
    let rules: Vec<_> = policies
        .flat_map(|policy| items(&policy["spec"]["ingress"]))
        .collect();
    let egress = json!({"ports": [{"port": 9080}], "from": [{"namespaceSelector": {}}]});
    let operator =
        json!({"app.kubernetes.io/name": "pointsman", "app.kubernetes.io/component": "operator"});
    let series =
        json!({"ports": [{"port": 9022}], "from": [{"podSelector": {"matchLabels": operator}}]});
    let usual = json!({"ports": [{"port": 8080}, {"port": 8443}]});
    let further = json!({"ports": [{"port": 10000, "endPort": 30063}, {"port": 10000, "endPort": 30063, "protocol": "UDP"}]});
    let teams = json!({"ports": [{"port": 9023}]});
    assert_eq!(
        json!(rules),
        json!([teams, usual, egress, series, usual, further, series])
    );
}

#[tokio::test]
async fn no_service_of_the_chart_selects_a_gateways_pods() {
    let all = documents(&template(&every_option()).run().await);
    let templates = all
        .iter()
        .find(|object| object["metadata"]["name"] == "pointsman-gateway-template")
        .unwrap();
    for engine in ENGINES {
        let objects: Value =
            serde_json::from_str(templates["data"][engine].as_str().unwrap()).unwrap();
        let of_kind = |kind: &str| {
            items(&objects)
                .find(|object| object["kind"] == kind)
                .unwrap()
        };
        let labels = &of_kind("Deployment")["spec"]["template"]["metadata"]["labels"];
        let selects = |selector: &Value| {
            selector
                .as_object()
                .is_some_and(|it| it.iter().all(|(key, value)| labels[key] == *value))
        };
        let names = |kind: &str, pointer: &str| {
            let those = all.iter().filter(|object| {
                object["kind"] == kind && selects(object.pointer(pointer).unwrap())
            });
            Value::from_iter(those.map(|object| object["metadata"]["name"].clone()))
        };
        assert!(selects(&of_kind("Service")["spec"]["selector"]));
        assert_eq!(names("Service", "/spec/selector"), json!([]));
        assert_eq!(
            names("PodDisruptionBudget", "/spec/selector/matchLabels"),
            json!([])
        );
        assert_eq!(
            names("NetworkPolicy", "/spec/podSelector/matchLabels"),
            json!(["pointsman-gateway-api"])
        );
    }
}

#[tokio::test]
async fn without_gateway_api_the_operator_may_make_no_pods() {
    let on = template(&json!({})).args([
        "--api-versions",
        "gateway.networking.k8s.io/v1/GatewayClass",
    ]);
    let classes = documents(&on.run().await)
        .into_iter()
        .filter(|object| object["kind"] == "GatewayClass");
    assert_eq!(
        Value::from_iter(classes.map(|class| class["metadata"]["name"].clone())),
        json!(ENGINES.map(|engine| format!("pointsman-{engine}")))
    );
    assert!(
        !json!(rendered(json!({}), "ClusterRole").await)
            .to_string()
            .contains("deployments")
    );

    let off = template(&json!({"gatewayAPI": {"enabled": false}, "crds": {"install": false}}))
        .run()
        .await;
    assert!(
        off.contains("--gateway-api=false")
            && !off.contains("deployments")
            && !off.contains("gateway.networking")
    );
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
    assert_eq!(expected.len(), 9);
    assert!(specs(template(&json!({})).run().await) == expected);
    let kustomize = Launch::new("kubectl", part("kubectl"))
        .arg("kustomize")
        .arg(repository("crds"));
    assert!(specs(kustomize.run().await) == expected);
}

/// Flux drops symbolic links when it takes a chart from Git.
#[test]
fn the_chart_has_no_links_and_its_definitions_equal_the_crds() {
    for entry in walkdir::WalkDir::new(repository(CHART))
        .into_iter()
        .map(Result::unwrap)
    {
        assert!(!entry.path_is_symlink(), "{entry:?}");
    }
    let files = |folder: &Path| -> BTreeMap<_, _> {
        let paths = std::fs::read_dir(folder)
            .unwrap()
            .map(|entry| entry.unwrap().path());
        let paths = paths.filter(|path| {
            path.extension()
                .is_some_and(|extension| extension == "yaml")
        });
        paths
            .map(|path| {
                (
                    path.file_name().unwrap().to_owned(),
                    std::fs::read(&path).unwrap(),
                )
            })
            .collect()
    };
    let crds = files(&repository("crds"));
    assert_eq!(crds.len(), 9);
    assert!(
        files(&repository(CHART).join("definitions")) == crds,
        "run: UPDATE_CRDS=1 cargo test --lib crds"
    );
}

async fn rendered(values: Value, kind: &str) -> Vec<Value> {
    documents(&template(&values).run().await)
        .into_iter()
        .filter(|object| object["kind"] == kind)
        .collect()
}

/// CRI-O refuses a name with no registry.
#[tokio::test]
async fn a_named_service_is_the_only_public_one_and_leads_to_every_engine() {
    let values =
        json!({"engines": ["traefik", "native"], "gateway": {"service": {"name": "edge"}}});
    let mut public = rendered(values.clone(), "Service").await;
    public.retain(|service| service["spec"]["type"] == "LoadBalancer");
    let [service] = &public[..] else {
        panic!("{public:?}")
    };
    assert_eq!(service["metadata"]["name"], "edge");
    let all_gateways =
        json!({"app.kubernetes.io/name": "pointsman", "app.kubernetes.io/component": "gateway"});
    assert_eq!(service["spec"]["selector"], all_gateways);
    assert!(
        template(&values)
            .run()
            .await
            .contains("--gateway-service=edge")
    );
}

#[tokio::test]
async fn every_image_names_its_registry() {
    let rendered = template(&every_option()).run().await;
    let images: Vec<_> = rendered
        .lines()
        .filter_map(|line| line.trim().strip_prefix("image: "))
        .collect();
    assert_eq!(images.len(), 11);
    for image in images {
        assert!(
            image
                .split_once('/')
                .is_some_and(|(registry, _)| registry.contains('.')),
            "{image}"
        );
    }
}

#[tokio::test]
async fn with_autoscaling_the_chart_leaves_the_gateways_replicas_to_the_autoscaler() {
    let values =
        json!({"engines": ENGINES, "gateway": {"replicas": 1, "autoscaling": {"enabled": true}}});
    let deployments = rendered(values.clone(), "Deployment").await;
    let scaled = deployments
        .iter()
        .filter(|deployment| deployment["spec"]["replicas"].is_null());
    let autoscalers = rendered(values.clone(), "HorizontalPodAutoscaler").await;
    let targets: Vec<_> = autoscalers
        .iter()
        .map(|autoscaler| &autoscaler["spec"]["scaleTargetRef"]["name"])
        .collect();
    assert_eq!(
        targets,
        ["pointsman-caddy", "pointsman-traefik", "pointsman-native"]
    );
    assert_eq!(
        scaled
            .map(|deployment| &deployment["metadata"]["name"])
            .collect::<Vec<_>>(),
        targets
    );
    assert_eq!(rendered(values, "PodDisruptionBudget").await.len(), 3);
}

#[tokio::test]
async fn traefiks_heap_is_kept_under_its_memory_limit_however_that_is_written() {
    for (limit, heap) in [
        (json!("2Gi"), json!("1536MiB")),
        (json!("1.5Gi"), json!("1152MiB")),
        (json!("512Mi"), json!("384MiB")),
        (json!("2G"), json!("1430MiB")),
        (json!("2e9"), json!("1430MiB")),
        (json!(1u64 << 32), json!("3072MiB")),
        (Value::Null, Value::Null),
    ] {
        let values = with(
            json!({}),
            "gateway.proxyResources.limits.memory",
            limit.clone(),
        );
        let deployments = rendered(values, "Deployment").await;
        let pod = &deployments
            .iter()
            .find(|it| it["metadata"]["name"] == "pointsman-traefik")
            .unwrap()["spec"];
        let containers = pod["template"]["spec"]["containers"].as_array().unwrap();
        let variables = containers.iter().find(|it| it["name"] == "proxy").unwrap()["env"]
            .as_array()
            .unwrap();
        let set = variables
            .iter()
            .find(|it| it["name"] == "GOMEMLIMIT")
            .unwrap_or(&Value::Null);
        assert_eq!(set["value"], heap, "{limit}");
    }
}

#[tokio::test]
async fn an_ephemeral_store_makes_no_claim() {
    assert_eq!(rendered(json!({}), "PersistentVolumeClaim").await.len(), 1);
    assert!(
        rendered(
            json!({"database": {"volume": {"ephemeral": true}}}),
            "PersistentVolumeClaim"
        )
        .await
        .is_empty()
    );
}

/// EKS's policy agent goes by the longest prefix, so the link-local `except` needs a longer one beside it.
#[tokio::test]
async fn node_local_dns_has_an_egress_rule_of_its_own() {
    let policies = rendered(json!({}), "NetworkPolicy").await;
    let ports = json!([{"port": 53, "protocol": "UDP"}, {"port": 53}]);
    let rule = json!({"to": [{"ipBlock": {"cidr": "169.254.20.10/32"}}], "ports": ports});
    assert!(
        policies
            .iter()
            .flat_map(|policy| items(&policy["spec"]["egress"]))
            .any(|found| *found == rule)
    );
}

/// `helm upgrade --reuse-values` brings no defaults for values that are newer than the release.
#[tokio::test]
async fn the_chart_renders_without_its_newer_values() {
    let newer = "balance referenceGrace hostGrace installationLeaseNamespace keepUnderscoreHeaders gateway.autoscaling \
        gateway.minReadySeconds database.volume.ephemeral issuer.acme.httpPort issuer.acme.eabKeyId issuer.acme.eabSecret \
        proxyProtocol rateLimitUrl rateLimitSecret requestMetrics accessLog otlpEndpoint dnsRecords gatewayAddresses \
        networkPolicy.metricsFrom agentless ingress gatewayAPI";
    let values = newer
        .split(' ')
        .fold(json!({}), |values, path| with(values, path, Value::Null));
    assert!(
        template(&values)
            .run()
            .await
            .contains("--request-metrics=true")
    );
    assert_eq!(rendered(values, "Deployment").await.len(), 2);
}

#[tokio::test]
async fn the_kustomize_install_is_current() {
    let rendered = Launch::new("render-deploy", repository("scripts/render-deploy"))
        .run()
        .await;
    let stored = std::fs::read_to_string(repository("deploy/pointsman.yaml")).unwrap();
    assert!(
        rendered == stored,
        "run: scripts/render-deploy > deploy/pointsman.yaml"
    );
}

#[tokio::test]
async fn the_chart_names_the_versions_that_are_tested() {
    assert_eq!(
        documents(&read_chart_file("Chart.yaml"))[0]["appVersion"],
        env!("CARGO_PKG_VERSION")
    );
    let values = read_chart_file("values.yaml");
    let is_oldest = std::env::var("POINTSMAN_RIG_VERSIONS") == Ok("oldest".into());
    for (engine, command) in [("caddy", "build-info"), ("traefik", "version")] {
        let line = values
            .lines()
            .find(|line| line.contains(&format!("/library/{engine}:")))
            .unwrap();
        let least = values
            .split(&format!("{}'s image, of version ", &engine[1..]))
            .nth(1)
            .unwrap()
            .split(' ')
            .next();
        let version = if is_oldest {
            least
        } else {
            line.rsplit([':', 'v']).next()
        }
        .unwrap();
        let tested = Launch::new(engine, part(engine)).arg(command).run().await;
        assert!(
            tested.lines().take(3).any(|line| line.contains(version)),
            "{version} is not {tested}"
        );
    }
}
