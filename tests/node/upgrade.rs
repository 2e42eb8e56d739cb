//! `scripts/test --node-upgrade`: the steps of docs/operations/upgrade.md, from a release that the script takes from Git.

use std::{net::SocketAddr, process::Command};

use sea_orm::sqlx::{self, ConnectOptions, sqlite::SqliteConnectOptions};

use crate::harness::*;

const API_VERSION: &str = "pointsman.dev/v1alpha1";
const PARENT: Namespace = Namespace("upgrade-parent");
const SIGNED: &str = "signed.upgrade.localhost";
const RESOLD: &str = "resold.upgrade.localhost";
const LATE: &str = "late.upgrade.localhost";

/// Each revision, with what it changed.
fn history() -> Vec<(i64, Value)> {
    let of_revision = |revision: &Value| {
        let number = revision["number"].as_i64().unwrap();
        let changes = api(&format!("/revisions/{number}/changes"));
        // The last release has no other fields.
        let released = |change: &Value| {
            Value::from_iter(["kind", "namespace", "name", "change"].map(|it| change[it].clone()))
        };
        let changes = Value::from_iter(items(&changes).map(released));
        (number, json!([revision["created_at"], changes]))
    };
    items(&api("/revisions")).map(of_revision).collect()
}

/// Rows of the SQLite file itself. A store that was filled again would have other times and other revisions.
fn rows() -> Vec<String> {
    const QUERY: &str = "SELECT 'route ' || id || ' ' || created_at FROM oagw_route \
        UNION SELECT 'upstream ' || id || ' ' || created_at FROM oagw_upstream \
        UNION SELECT 'mapping ' || id FROM service_domain_mappings \
        UNION SELECT 'entry ' || object || ' ' || first_revision || ' ' || entry FROM revision_entries";
    let file = format!(
        "{}/pointsman.db",
        text(&SYSTEM.get("pv/data")["spec"]["local"]["path"])
    );
    block_on(async {
        let mut connection = SqliteConnectOptions::new()
            .filename(file)
            .read_only(true)
            .connect()
            .await?;
        Ok(sqlx::query_scalar(QUERY).fetch_all(&mut connection).await?)
    })
    .unwrap()
}

fn plain_http() -> Value {
    json!({"httpEnabled": true, "httpsEnabled": false, "autoRedirectToHttps": false})
}

fn mapping(host: &str, plugins: Value) -> Value {
    json!({"domain": host, "service": "web", "internalPort": 80, "protocolConfig": plain_http(), "plugins": {"items": plugins}})
}

/// The two objects that need a new field: a `jwt` with no audience, and a host that leads to a parent's credential.
fn add_affected_objects(ns: Namespace, outside: &OutsideService) {
    let jwt = json!({"ref": "jwt", "config": {"jwksUrl": format!("{}/keys", outside.url)}});
    ns.put(
        API_VERSION,
        "ServiceDomainMapping",
        "signed",
        mapping(SIGNED, json!([jwt])),
    );

    PARENT
        .create()
        .put(API_VERSION, "Tenant", PARENT.0, json!({}));
    ns.put(API_VERSION, "Tenant", ns.0, json!({"parent": PARENT.0}));
    let data = json!({"token": OutsideService::CREDENTIAL});
    PARENT.apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "vendor"}, "stringData": data}));
    let auth = json!({"sharing": "inherit", "ref": "bearer", "config": {"secretRef": {"name": "vendor", "key": "token"}}});
    PARENT.put(
        API_VERSION,
        "Upstream",
        "vendor",
        json!({"endpoints": [{"url": outside.url}], "auth": auth}),
    );
    let route = json!({"upstream": "vendor", "hosts": [RESOLD], "match": {"http": {"pathPrefix": "/"}}, "protocolConfig": plain_http()});
    ns.put(API_VERSION, "Route", "resold", route);
    for object in ["pmsdm/signed", "pmroute/resold"] {
        ns.wait(object, "Ready");
    }
}

/// A Gateway with one pod, whose route needs a Secret. Gives its address.
fn add_gateway(ns: Namespace) -> SocketAddr {
    let listener = json!({"name": "web", "port": 80, "protocol": "HTTP"});
    let gateway = json!({"gatewayClassName": "pointsman-traefik", "listeners": [listener]});
    ns.put("gateway.networking.k8s.io/v1", "Gateway", "edge", gateway);
    let mut route = ns.get("pmroute/resold")["spec"].take();
    route["gateway"] = json!({"name": "edge"});
    ns.put(API_VERSION, "Route", "placed", route);
    let pod = SYSTEM.ready_pods(GATEWAY_API_PODS, 1).remove(0);
    (
        SYSTEM.cluster_ip(text(&pod.0["metadata"]["labels"]["pointsman.dev/gateway"])),
        80,
    )
        .into()
}

fn status_of(engine: &str, host: &str) -> anyhow::Result<u16> {
    Ok(Connection::open(gateway_service(engine), Protocol::Http1)?
        .post(host, "/")?
        .status)
}

fn wait_for_status(host: &str, expected: u16) {
    for engine in PROXIES {
        eventually(&format!("{expected} for {host}"), || {
            check(status_of(engine, host).ok(), |it| *it == Some(expected))
        });
    }
}

fn run_documented(words: &str) {
    run_script(ROOT, &documented("operations/upgrade.md", words));
}

fn check_cluster() -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_pointsman"))
        .args(["check", "--cluster"])
        .output()
        .unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

fn prepare(ns: Namespace) {
    let findings = check_cluster();
    println!("{findings}");
    for words in ["signed", "anyAudience", "resold", "auth.use.hosts"] {
        assert!(
            findings.contains(words),
            "check --cluster does not name {words}"
        );
    }
    run_documented("templates/crds.yaml");
    let any_audience = r#"--patch=[{"op": "add", "path": "/spec/plugins/items/0/config/anyAudience", "value": true}]"#;
    ns.kubectl(&["patch", "pmsdm/signed", "--type=json", any_audience]);
    eventually("the new schema", || {
        PARENT.patch(
            "upstream/vendor",
            json!({"spec": {"auth": {"use": {"hosts": true}}}}),
        );
        check(PARENT.get("upstream/vendor"), |upstream| {
            upstream["spec"]["auth"]["use"]["hosts"] == true
        })
    });
    let findings = check_cluster();
    assert!(
        !findings.contains("anyAudience") && !findings.contains("auth.use.hosts"),
        "{findings}"
    );
}

#[test]
fn the_documented_upgrade_fails_no_request_and_keeps_the_store_and_its_revisions() {
    let old = |name| std::env::var(name).expect("run: scripts/test --node-upgrade");
    let old_chart = format!("{}/charts/pointsman", old("NODE_OLD_SOURCE"));
    let old_version = run(&old("NODE_OLD_BIN"), &["--version"], "")
        .split_whitespace()
        .nth(1)
        .unwrap()
        .to_owned();
    assert_ne!(old_version, env!("CARGO_PKG_VERSION"));
    prepare_node();
    import_program(&image(&old_version), &old("NODE_OLD_BIN"), "pointsman");
    let has_gateway_api =
        std::fs::exists(format!("{old_chart}/templates/gateway-api.yaml")).unwrap();
    if has_gateway_api {
        install_gateway_api();
    }
    helm(
        "install",
        &old_chart,
        if has_gateway_api {
            json!({"gatewayAPI": {"replicas": 1}})
        } else {
            json!({})
        },
    );
    let operator = SYSTEM.ready_pods(OPERATOR, 1);
    let gateways = all_gateway_pods();
    assert!(
        text(&operator[0].0["spec"]["containers"][0]["image"])
            .ends_with(&format!("pointsman:{old_version}"))
    );

    let workload = Workload::with("upgrade", &json!({}), &json!({}));
    let ns = workload.ns;
    let outside = OutsideService::start();
    add_affected_objects(ns, &outside);
    let own_gateway = has_gateway_api.then(|| add_gateway(ns));
    let own_pods = SYSTEM.pods(GATEWAY_API_PODS);
    wait_for_a_clean_audit();
    let before_late = history()[0].0;
    ns.put(
        API_VERSION,
        "ServiceDomainMapping",
        "late",
        mapping(LATE, json!([])),
    );
    ns.wait("pmsdm/late", "Programmed");
    wait_for_status(SIGNED, 401);
    wait_for_a_clean_audit();
    let history_before = history();
    let rows_before = rows();
    assert!(
        history_before.len() >= 3 && rows_before.len() >= 12,
        "{history_before:?} {rows_before:?}"
    );

    let bearer = format!("Bearer {}", outside.token);
    let mut load = Load::start(&workload, Connections::Renewed);
    for engine in PROXIES {
        let address = gateway_service(engine);
        load.add(
            &format!("{engine} jwt"),
            address,
            "/",
            &[("host", SIGNED), ("authorization", &bearer)],
        );
        load.add(
            &format!("{engine} credential"),
            address,
            "/invoices",
            &[("host", RESOLD)],
        );
    }
    if let Some(address) = own_gateway {
        load.add(
            "Gateway credential",
            address,
            "/invoices",
            &[("host", RESOLD)],
        );
    }
    prepare(ns);
    run_documented("helm upgrade");
    let operator = SYSTEM.replaced_pods(OPERATOR, &operator);
    SYSTEM.replaced_pods(GATEWAYS, &gateways);
    SYSTEM.replaced_pods(GATEWAY_API_PODS, &own_pods);
    load.assert_none_failed("an upgrade");
    assert_eq!(
        operator[0].0["spec"]["containers"][0]["image"],
        image(env!("CARGO_PKG_VERSION"))
    );
    wait_for_status(SIGNED, 401);

    wait_for_a_clean_audit();
    let history_after = history();
    let rows_after = rows();
    println!(
        "  revisions: {} before, {} after",
        history_before.len(),
        history_after.len()
    );
    println!(
        "  rows: {} before, {} after",
        rows_before.len(),
        rows_after.len()
    );
    assert!(
        history_after.ends_with(&history_before),
        "{history_before:?} became {history_after:?}"
    );
    for row in &rows_before {
        assert!(rows_after.contains(row), "{row} is lost");
    }
    // A diff reads both of its revisions in full.
    for (number, _) in &history_before[..history_before.len() - 1] {
        assert!(api(&format!("/revisions/{number}/diff")).is_object());
    }
    workload.wait_until_reached(&workload.pods("web", 3));

    // The jwt's config was another then, which counts as dropping a guard.
    command(&["rollback", &before_late.to_string(), "--force"]);
    wait_for_status(LATE, 404);
    workload.wait_until_served();
    for address in PROXIES.map(gateway_service) {
        eventually("the old jwt", || {
            get(
                address,
                "/",
                &[("host", SIGNED), ("authorization", &bearer)],
            )
        });
        eventually("the old credential", || {
            get(address, "/invoices", &[("host", RESOLD)])
        });
    }
    command(&["resume"]);
    wait_for_status(LATE, 200);
}
