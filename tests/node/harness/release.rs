//! The chart's release, with its own values but for every engine.

use std::{net::SocketAddr, os::unix::fs::PermissionsExt, sync::Once};

use serde_json::{Value, json};

use super::{Namespace, Pod, check, eventually, get, run, text};

pub const ENGINES: [&str; 3] = ["caddy", "traefik", "native"];
pub const PROXIES: [&str; 2] = ["caddy", "traefik"];
pub const SYSTEM: Namespace = Namespace("pointsman-system");
pub const OPERATOR: &str = "app.kubernetes.io/component=operator";
pub const GATEWAYS: &str = "app.kubernetes.io/component=gateway";
pub const GATEWAY_API_PODS: &str = "app.kubernetes.io/component=gateway-api";
pub const CHART: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/charts/pointsman");
const API_KEY: &str = "node-admin-key-0123456789abcdef";

/// The release that the upgrade test starts from has no engine `native`.
pub fn installed_engines() -> &'static [&'static str] {
    match std::env::var_os("NODE_OLD_SOURCE") {
        Some(_) => &PROXIES,
        None => &ENGINES,
    }
}

/// Two of each engine.
pub fn all_gateway_pods() -> Vec<Pod> {
    SYSTEM.ready_pods(GATEWAYS, 2 * installed_engines().len())
}

/// Installs the chart unless another test has, and waits for its pods.
pub fn installed() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        prepare_node();
        helm("install", CHART, json!({}));
    });
    SYSTEM.ready_pods(OPERATOR, 1);
    all_gateway_pods();
    // Their routes go only after their pods, which would reload Caddy in the middle of a later test.
    eventually("deleted namespaces to be gone", || {
        let leaving = run(
            "kubectl",
            &[
                "get",
                "namespaces",
                "--field-selector=status.phase=Terminating",
                "-oname",
            ],
            "",
        );
        check(leaving, String::is_empty)
    });
}

pub fn chart_values() -> Value {
    pointsman::internal::yaml::from_str(
        &std::fs::read_to_string(format!("{CHART}/values.yaml")).unwrap(),
    )
    .unwrap()
}

/// The name under which the chart asks for our image.
pub fn image(tag: &str) -> String {
    format!("{}:{tag}", text(&chart_values()["image"]["repository"]))
}

pub fn import_program(image: &str, program: &str, name: &str) {
    let archive = tempfile::NamedTempFile::new().unwrap();
    let archive = archive.path().to_str().unwrap();
    run("pack-image", &[archive, image, program, name], "");
    run("ctr", &["images", "import", "--local", archive], "");
}

/// What the chart expects of a cluster.
pub fn provide_images_and_volume() {
    if let Ok(archive) = std::env::var("NODE_IMAGE") {
        run("ctr", &["images", "import", "--local", &archive], "");
    } else {
        import_program(
            &image(env!("CARGO_PKG_VERSION")),
            env!("CARGO_BIN_EXE_pointsman"),
            "pointsman",
        );
    }
    for engine in PROXIES {
        import_program(
            text(&chart_values()["gateway"]["images"][engine]),
            &format!("/run/node/bin/{engine}"),
            engine,
        );
    }

    // Only root may write it, until the kubelet applies the chart's fsGroup.
    let folder = tempfile::Builder::new()
        .permissions(PermissionsExt::from_mode(0o755))
        .tempdir()
        .unwrap()
        .keep();
    let here =
        json!({"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "Exists"}]});
    let volume = json!({
        "capacity": {"storage": "1Gi"},
        "accessModes": ["ReadWriteOnce"],
        "local": {"path": folder},
        "nodeAffinity": {"required": {"nodeSelectorTerms": [here]}},
    });
    SYSTEM.put("v1", "PersistentVolume", "data", volume);
}

/// With the namespace and an API key too.
pub fn prepare_node() {
    provide_images_and_volume();
    SYSTEM.create();
    let keys = json!({"admin": json!({"key": API_KEY, "role": "admin"}).to_string()});
    let name = json!({"name": "pointsman-api-keys"});
    SYSTEM.apply(
        &json!({"apiVersion": "v1", "kind": "Secret", "metadata": name, "stringData": keys}),
    );
}

/// Where scripts/install-rig has put it.
pub fn part(name: &str) -> String {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/install-rig");
    run(script, &["--which", name], "").trim().to_owned()
}

/// Gives the argument with which kubectl finds its CRDs.
pub fn install_gateway_api() -> String {
    let crds = format!("--filename={}/standard", part("gateway-api"));
    SYSTEM.kubectl(&["create", &crds]);
    SYSTEM.kubectl(&["wait", "crd", "--all", "--for", "condition=Established"]);
    crds
}

/// Gives the notes. It does not wait.
pub fn helm(command: &str, chart: &str, mut values: Value) -> String {
    if values["engines"].is_null() {
        values["engines"] = json!(installed_engines());
    }
    run(
        "helm",
        &[
            command,
            "pointsman",
            chart,
            "--namespace",
            SYSTEM.0,
            "--values",
            "-",
        ],
        &values.to_string(),
    )
}

pub fn gateway_service(engine: &str) -> SocketAddr {
    (SYSTEM.cluster_ip(&format!("pointsman-{engine}")), 80).into()
}

pub fn gateway_pods(engine: &str) -> Vec<Pod> {
    SYSTEM.ready_pods(&format!("pointsman.dev/engine={engine}"), 2)
}

/// The HTTP port of every gateway pod, with the pod's name.
pub fn gateway_addresses() -> Vec<(String, SocketAddr)> {
    all_gateway_pods()
        .iter()
        .map(|pod| (pod.name().into(), (pod.ip(), 8080).into()))
        .collect()
}

/// How many configs the pod's agent has handed to its proxy.
pub fn loads(pod: &Pod) -> u64 {
    let metrics = get((pod.ip(), 9021), "/metrics", &[]).unwrap();
    let series = metrics
        .lines()
        .filter(|line| line.starts_with("pointsman_agent_loads_total"));
    let count = series
        .map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
        .sum();
    assert!(count > 0, "{metrics}");
    count
}

/// The `data` of a GET of the operator's API.
pub fn api(path: &str) -> Value {
    let address = (SYSTEM.cluster_ip("pointsman-operator"), 9020);
    let path = format!("/api/v1{path}");
    let body = eventually(&path, || get(address, &path, &[("x-api-key", API_KEY)]));
    serde_json::from_str::<Value>(&body).unwrap()["data"].take()
}

/// Runs a command that goes through the operator's API.
pub fn command(args: &[&str]) -> String {
    let address = format!(
        "POINTSMAN_API=http://{}:9020",
        SYSTEM.cluster_ip("pointsman-operator")
    );
    let key = format!("POINTSMAN_API_KEY={API_KEY}");
    run(
        "env",
        &[&[&address, &key, env!("CARGO_BIN_EXE_pointsman")], args].concat(),
        "",
    )
}

/// Until the objects, the store, the ConfigMaps and the agents agree.
pub fn wait_for_a_clean_audit() {
    eventually("a clean audit", || {
        check(api("/admin/audit"), |audit| audit["healthy"] == true)
    });
}
