//! The chart and the kustomize install against a real API server.

use super::{kubelet::Pod, *};

/// A cluster with no CRDs, whose namespace for the release admits only restricted pods.
pub async fn bare_cluster() -> Namespace {
    let system = Cluster::start_empty()
        .await
        .namespace_named(SYSTEM_NAMESPACE)
        .await;
    let restricted =
        json!({"metadata": {"labels": {"pod-security.kubernetes.io/enforce": "restricted"}}});
    system.patch(&format!("ns/{system}"), restricted).await;
    system
}

pub async fn release(system: &Namespace, command: &str, chart: &Path, values: &Value) -> String {
    let notes = helm_with(command, chart, values)
        .env("KUBECONFIG", system.cluster.kubeconfig())
        .run()
        .await;
    system.cluster.wait_for_crds().await;
    notes
}

/// What lets the rig's backends and hosts be used.
pub fn rig_values() -> Value {
    json!({"engines": ENGINES, "allowLoopback": true, "trustedDomains": ["test"], "dnsServer": free_address()})
}

async fn admits(system: &Namespace, spec: &Value) -> Result<(), String> {
    let pod = json!({"metadata": {"name": "trial"}, "spec": spec});
    let path = format!("/api/v1/namespaces/{system}/pods?dryRun=All&fieldValidation=Strict");
    let response = system
        .cluster
        .request("POST", &path)
        .json(&pod)
        .send()
        .await;
    if response.status == 201 {
        Ok(())
    } else {
        Err(response.text())
    }
}

async fn refused_requests(cluster: &Cluster) -> f64 {
    let metrics = Metrics(cluster.request("GET", "/metrics").send().await.text());
    let count = |labels| metrics.get("authorization_attempts_total", labels);
    assert!(count(&[]) > 0.0);
    count(&[]) - count(&[("result", "allowed")])
}

/// A guarded Route and an egress Route to an Upstream with a credential, and other objects for the operator to act on.
async fn add_objects(ns: &Namespace) -> Backend {
    let backend = ns.backend("web").await;
    ns.secret("vendor", &[("token", "vendor-key")]).await;
    let auth =
        json!({"ref": "bearer", "config": {"secretRef": {"name": "vendor", "key": "token"}}});
    ns.put(
        "Upstream",
        "web",
        json!({"endpoints": [{"service": "web", "port": backend.port}], "auth": auth}),
    )
    .await;
    let source = r#"fn on_request(request, config) { request.set_header("x-checked", "yes"); }"#;
    ns.put(
        "Plugin",
        "mark",
        json!({"type": "transform", "source": source}),
    )
    .await;
    let route = json!({"upstream": "web", "match": {"http": {"pathPrefix": "/"}}, "plugins": {"items": [{"ref": "mark"}]}});
    ns.put("Route", "out", route).await;
    ns.put(
        "pmsdm",
        "app",
        json!({"domain": ns.host("app"), "service": "web", "internalPort": backend.port}),
    )
    .await;
    ns.put(
        "pmeb",
        "api",
        json!({"pathPrefix": "/api/*", "upstream": format!("{}/base", backend.url)}),
    )
    .await;
    ns.put("Tenant", &ns.name, json!({})).await;
    ns.put("Domain", "own", json!({"domain": "shop.example"}))
        .await;
    ns.put(
        "pmsdm",
        "broken",
        json!({"domain": ns.host("broken"), "service": "missing", "internalPort": 80}),
    )
    .await;
    backend
}

async fn assert_served(ns: &Namespace, gateways: &[Pod]) {
    for object in [
        "pmsdm/app",
        "pmeb/api",
        "upstream/web",
        "route/out",
        "plugin/mark",
    ] {
        ns.programmed(object).await;
    }
    let host = ns.host("app");
    let token = ns.token("workload", &["pointsman"]).await;
    for pod in gateways {
        assert_eq!(
            Request::new(pod.address("https"), &host, "/api/x")
                .tls(&host)
                .until(200)
                .await
                .echo()
                .target,
            "/base/api/x"
        );
        Request::new(pod.address("http"), &host, "/")
            .until(308)
            .await;
        let echo = Request::new(pod.address("egress"), "gateway", "/proxy/web/")
            .bearer(&token)
            .until(200)
            .await
            .echo();
        assert_eq!(
            [echo.header("authorization"), echo.header("x-checked")],
            [Some("Bearer vendor-key"), Some("yes")]
        );
    }
}

/// No pod runs here, so this runs the hook's Job and reports its end.
pub async fn uninstall(system: &Namespace) {
    let helm = helm(["uninstall", "pointsman"]).env("KUBECONFIG", system.cluster.kubeconfig());
    let run_hook = async {
        let job = "job/pointsman-uninstall";
        let created = eventually("the hook's Job", async || system.try_get(job).await).await;
        for container in &Pod::start(system, job).await.processes {
            assert!(container.wait().await.success(), "{}", container.log());
        }
        let time = &created["metadata"]["creationTimestamp"];
        // Kubernetes 1.30 refuses the condition that later ones demand.
        let is_oldest = system
            .cluster
            .request("GET", "/version")
            .send()
            .await
            .json()["minor"]
            == "30";
        let conditions = ["SuccessCriteriaMet", "Complete"]
            .map(|type_| json!({"type": type_, "status": "True"}));
        let conditions = &conditions[usize::from(is_oldest)..];
        let status = json!({"startTime": time, "completionTime": time, "succeeded": 1, "conditions": conditions});
        system
            .patch(&format!("{job}/status"), json!({"status": status}))
            .await;
    };
    tokio::join!(helm.run(), run_hook);
}

#[tokio::test]
async fn the_charts_pods_serve_with_its_own_rights_and_uninstalling_leaves_no_finalizer_and_no_credential()
 {
    let _slot = private_slot().await;
    let system = bare_cluster().await;
    let values = rig_values();
    let notes = release(&system, "install", &repository(CHART), &values).await;
    assert!(notes.contains("get service pointsman-caddy"), "{notes}");
    system
        .secret(
            "pointsman-api-keys",
            &[(
                "admin",
                &json!({"key": ADMIN_KEY, "role": "admin"}).to_string(),
            )],
        )
        .await;
    let refused_before = refused_requests(&system.cluster).await;

    // First, as an agent that runs may ask for a new Secret a moment before its right to it holds.
    let ns = system.cluster.namespace().await;
    let _backend = add_objects(&ns).await;
    let operator = Pod::start(&system, "deployment/pointsman-operator")
        .await
        .ready()
        .await;
    eventually("the list of Secrets", async || {
        system.try_get("cm/pointsman-secrets").await
    })
    .await;
    let mut gateways = Vec::new();
    for engine in ENGINES {
        gateways.push(
            Pod::start(&system, &format!("deployment/pointsman-{engine}"))
                .await
                .ready()
                .await,
        );
    }
    assert_served(&ns, &gateways).await;
    Request::new(operator.address("admin"), "localhost", "/api/v1/revisions")
        .header("X-API-Key", ADMIN_KEY)
        .until(200)
        .await;
    eventually("an Event", async || !ns.list("events").await.is_empty()).await;
    eventually("a check of the Domain", async || {
        ns.get("domain/own").await["status"]["record"].is_object()
    })
    .await;
    eventually("the finalizer", async || {
        ns.get("plugin/mark").await["metadata"]["finalizers"].is_array()
    })
    .await;
    let is_shard = |map: &Value| map["metadata"]["labels"]["pointsman.dev/bundle"] == "shard";
    eventually("old shards to go", async || {
        system.list("cm").await.into_iter().filter(is_shard).count() == 1
    })
    .await;
    for pod in gateways.into_iter().chain([operator]) {
        pod.stop().await;
    }
    assert_eq!(
        refused_requests(&system.cluster).await,
        refused_before,
        "the chart's roles lack a right"
    );

    let secrets = async || {
        system
            .kubectl(["get", "secrets", "--output=name"])
            .run()
            .await
    };
    assert!(secrets().await.contains("pointsman-copy-"));
    uninstall(&system).await;
    assert_eq!(
        secrets().await,
        "secret/pointsman-api-keys\nsecret/pointsman-installation-key\n"
    );
    assert_eq!(
        system
            .kubectl(["get", "roles,rolebindings", "--output=name"])
            .run()
            .await,
        ""
    );
    assert!(system.list("deployments").await.is_empty());
    assert!(
        !system
            .get("clusterroles")
            .await
            .to_string()
            .contains("pointsman")
    );
    assert_eq!(
        ns.get("plugin/mark").await["metadata"]["finalizers"],
        Value::Null
    );
    system.cluster.start_controller_manager();
    ns.delete(&format!("ns/{ns}")).await;
    ns.gone(&format!("ns/{ns}")).await;
    // What was kept is taken over by the next install.
    release(&system, "install", &repository(CHART), &values).await;
}

#[tokio::test]
async fn an_upgrade_updates_the_crds_and_can_move_to_replicas_on_postgres_with_tls() {
    let _slot = private_slot().await;
    let system = bare_cluster().await;
    let older = scratch_dir("chart").join("pointsman");
    Launch::new("cp", "cp")
        .arg("-R")
        .arg(repository(CHART))
        .arg(&older)
        .run()
        .await;
    let routes = read_chart_file("definitions/routes.yaml").replace("pmroute", "pmolder");
    std::fs::write(older.join("definitions/routes.yaml"), routes).unwrap();
    let short_names =
        async || system.get("crd/routes.pointsman.dev").await["spec"]["names"]["shortNames"].take();
    release(&system, "install", &older, &json!({})).await;
    assert_eq!(short_names().await, json!(["pmolder"]));
    let ns = system.cluster.namespace().await;
    let _backend = add_objects(&ns).await;

    let authority = Authority::generate();
    let postgres = Postgres::start_tls(&authority.issue(&["127.0.0.1"])).await;
    let trust = async |authority: &Authority| {
        let pem = std::fs::read_to_string(&authority.file).unwrap();
        system
            .secret(
                "database",
                &[("url", &postgres.database.url), ("ca.crt", &pem)],
            )
            .await;
    };
    let mut values = rig_values();
    values["database"] = json!({"existingSecret": "database", "caSecret": "database"});
    values["operator"] = json!({"replicas": 2});
    release(&system, "upgrade", &repository(CHART), &values).await;
    assert_eq!(short_names().await, json!(["pmroute"]));

    let start = async || Pod::start(&system, "deployment/pointsman-operator").await;
    trust(&Authority::generate()).await;
    let mistrustful = start().await;
    eventually("the certificate to be refused", async || {
        mistrustful.processes[0].log().contains("UnknownIssuer")
    })
    .await;
    drop(mistrustful);

    trust(&authority).await;
    let _replicas = tokio::join!(start().await.ready(), start().await.ready());
    assert_served(
        &ns,
        &[Pod::start(&system, "deployment/pointsman-traefik")
            .await
            .ready()
            .await],
    )
    .await;
    eventually("the rows", async || {
        postgres
            .database
            .query("SELECT id FROM oagw_route")
            .await
            .len()
            == 1
    })
    .await;

    let strategy = async || {
        system.get("deployment/pointsman-operator").await["spec"]["strategy"]["type"].take()
    };
    assert_eq!(strategy().await, "RollingUpdate");
    release(
        &system,
        "upgrade",
        &repository(CHART),
        &json!({"gateway": {"autoscaling": {"enabled": true}}}),
    )
    .await;
    assert_eq!(strategy().await, "Recreate");
    system.kubectl(["get", "hpa/pointsman-traefik"]).run().await;
}

#[tokio::test]
async fn kustomize_installs_restricted_pods_and_roles_that_give_no_more_than_they_should_and_deletes_no_tenants_object()
 {
    let _slot = private_slot().await;
    let cluster = Cluster::start_empty().await;
    for folder in ["crds", "deploy"] {
        cluster
            .kubectl(["apply", "--server-side", "--warnings-as-errors", "-k"])
            .arg(repository(folder))
            .run()
            .await;
    }
    let system = Namespace {
        name: SYSTEM_NAMESPACE.into(),
        cluster: cluster.clone(),
    };

    let root = json!({"containers": [{"name": "a", "image": "a"}]});
    assert!(
        admits(&system, &root)
            .await
            .unwrap_err()
            .contains("violates PodSecurity")
    );
    let mut pods = system.list("deployments").await;
    pods.extend(documents(&template(&every_option()).run().await));
    pods.retain(|object| object["spec"]["template"].is_object());
    assert_eq!(pods.len(), 7);
    for owner in pods {
        assert_eq!(
            admits(&system, &owner["spec"]["template"]["spec"]).await,
            Ok(())
        );
    }

    cluster.start_controller_manager();
    for role in ["view", "edit", "admin"] {
        let binding = [
            "create",
            "clusterrolebinding",
            role,
            "--clusterrole",
            role,
            "--user",
            role,
        ];
        cluster.kubectl(binding).run().await;
    }
    let may = async |user: &str, verb: &str, resource: &str| {
        let group = match resource {
            "secrets" | "configmaps" | "services" | "services/status" | "pods/status" => "",
            "deployments" => "apps",
            "ingresses" | "ingresses/status" | "ingressclasses" => "networking.k8s.io",
            "endpointslices" => "discovery.k8s.io",
            _ => "pointsman.dev",
        };
        let (resource, subresource) = resource.split_once('/').unwrap_or((resource, ""));
        let asked = json!({"namespace": "default", "verb": verb, "group": group, "resource": resource, "subresource": subresource});
        let review = json!({"spec": {"user": user, "resourceAttributes": asked}});
        cluster
            .send(
                "POST",
                "/apis/authorization.k8s.io/v1/subjectaccessreviews",
                &review,
            )
            .await["status"]["allowed"]
            == true
    };
    for (user, verb) in [("view", "list"), ("edit", "create"), ("admin", "delete")] {
        eventually(&format!("{user} to aggregate"), async || {
            may(user, verb, "routes").await
        })
        .await;
    }
    let [operator, gateway] = ["operator", "gateway"]
        .map(|name| format!("system:serviceaccount:{system}:pointsman-{name}"));
    for (user, verb, resource) in [
        ("view", "create", "routes"),
        ("admin", "patch", "tenants"),
        ("admin", "patch", "domains/status"),
        (&operator, "patch", "routes"),
        (&operator, "create", "secrets"),
        (&operator, "create", "configmaps"),
        (&operator, "create", "deployments"),
        (&operator, "patch", "services"),
        (&operator, "patch", "ingresses"),
        (&gateway, "list", "secrets"),
        (&gateway, "list", "routes"),
    ] {
        assert!(
            !may(user, verb, resource).await,
            "{user} may {verb} {resource}"
        );
    }
    let ours = "domains environmentbackends plugins routes servicedomainmappings tenants trafficpolicies upstreams"
        .split(' ');
    let statuses = ours
        .chain(["ingresses", "services", "pods"])
        .map(|kind| format!("{kind}/status"));
    for resource in
        statuses.chain(["tenants", "ingressclasses", "endpointslices"].map(String::from))
    {
        for user in ["edit", "admin"] {
            for verb in ["create", "update", "patch", "delete"] {
                assert!(
                    !may(user, verb, &resource).await,
                    "{user} may {verb} {resource}"
                );
            }
        }
    }

    let ns = cluster.namespace().await;
    ns.put("Domain", "own", json!({"domain": "shop.example"}))
        .await;
    cluster
        .kubectl(["delete", "--wait=false", "-k"])
        .arg(repository("deploy"))
        .run()
        .await;
    for crd in system.list("crd").await {
        assert_eq!(crd["metadata"]["deletionTimestamp"], Value::Null);
    }
    ns.get("domain/own").await;
}

#[tokio::test]
async fn helm_still_owns_crds_that_were_applied_ahead_and_stops_for_a_class_of_traefiks() {
    let _slot = private_slot().await;
    let system = bare_cluster().await;
    let older = scratch_dir("chart").join("pointsman");
    Launch::new("cp", "cp")
        .arg("-R")
        .arg(repository(CHART))
        .arg(&older)
        .run()
        .await;
    let routes = read_chart_file("definitions/routes.yaml")
        .replace("served: true", "served: true\n    deprecated: true");
    std::fs::write(older.join("definitions/routes.yaml"), routes).unwrap();
    let is_older = async || {
        system.get("crd/routes.pointsman.dev").await["spec"]["versions"][0]["deprecated"] == true
    };
    release(&system, "install", &older, &json!({})).await;
    assert!(is_older().await);

    let crds = template(&json!({}))
        .args(["--show-only", "templates/crds.yaml"])
        .run()
        .await;
    let apply = [
        "apply",
        "--server-side",
        "--force-conflicts",
        "--field-manager=helm",
        "-f",
        "-",
    ];
    system.cluster.kubectl(apply).input(crds).run().await;
    assert!(!is_older().await);
    release(&system, "upgrade", &repository(CHART), &json!({})).await;
    // A later upgrade that changes them meets no other owner.
    release(&system, "upgrade", &older, &json!({})).await;
    assert!(is_older().await);

    system
        .put(
            "IngressClass",
            "edge",
            json!({"controller": "traefik.io/ingress-controller"}),
        )
        .await;
    let values = json!({"ingress": {"classes": ["edge"], "nginxConfig": "none"}});
    let upgrade = helm_with("upgrade", &repository(CHART), &values)
        .env("KUBECONFIG", system.cluster.kubeconfig());
    assert!(
        upgrade
            .try_run()
            .await
            .unwrap_err()
            .contains("needs ingress.traefikNamespaces")
    );
}

#[tokio::test]
async fn with_a_ca_secret_mysql_must_show_a_certificate_from_that_ca() {
    let _slot = private_slot().await;
    let system = bare_cluster().await;
    let values = json!({"database": {"existingSecret": "database", "caSecret": "database"}});
    release(&system, "install", &repository(CHART), &values).await;
    let start = async |url: &str, authority: &Authority| {
        let pem = std::fs::read_to_string(&authority.file).unwrap();
        system
            .secret("database", &[("url", url), ("ca.crt", &pem)])
            .await;
        Pod::start(&system, "deployment/pointsman-operator").await
    };
    let authority = Authority::generate();
    let plain = MariaDb::database().await;
    let server = MariaDb::start_tls(&authority.issue(&["127.0.0.1"])).await;
    let secure = server.new_database().await;
    for (url, authority, complaint) in [
        (plain.url.clone(), &authority, "does not support TLS"),
        (
            format!("{}?ssl-mode=disabled", plain.url),
            &authority,
            "does not support TLS",
        ),
        (secure.url.clone(), &Authority::generate(), "UnknownIssuer"),
        (
            secure.url.replace("127.0.0.1", "localhost"),
            &authority,
            "not valid for name",
        ),
    ] {
        let operator = start(&url, authority).await;
        eventually(complaint, async || {
            operator.processes[0].log().contains(complaint)
        })
        .await;
    }
    for database in [&plain, &secure] {
        assert!(database.try_query("SELECT id FROM objects").await.is_err());
    }
    let _operator = start(&secure.url, &authority).await.ready().await;
    assert!(secure.query("SELECT id FROM objects").await.is_empty());
}
