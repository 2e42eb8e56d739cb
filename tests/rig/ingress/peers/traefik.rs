//! Random Ingresses and IngressRoutes, held to Traefik's own providers.

use futures::future::join_all;

use super::*;

const CASES: usize = 90;
const PLAIN_PATHS: [&str; 8] = ["/", "/", "/a", "/a/", "/ab", "/a/b", "/a/b/", "/b"];
const EXPRESSIONS: [&str; 6] = [
    "^/a/[0-9]+$",
    "^/(a|b)/",
    "/b",
    "(?i)^/a",
    "^/a.*c$",
    "^/a(/|$)",
];

fn plural(kind: &str) -> String {
    kind.to_lowercase() + if kind == "Ingress" { "es" } else { "s" }
}

fn own_kind(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "traefik.io/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec})
}

fn middlewares() -> Vec<Value> {
    let all = [
        (
            "office",
            json!({"ipAllowList": {"sourceRange": [OFFICE.1]}}),
        ),
        (
            "strip",
            json!({"stripPrefix": {"prefixes": ["/a/b", "/a"]}}),
        ),
        ("add", json!({"addPrefix": {"prefix": "/v1"}})),
        ("replace", json!({"replacePath": {"path": "/fixed"}})),
        (
            "move",
            json!({"replacePathRegex": {"regex": "^/a/(.*)", "replacement": "/moved/$1"}}),
        ),
        (
            "chain",
            json!({"chain": {"middlewares": [{"name": "strip"}, {"name": "office"}]}}),
        ),
    ];
    all.map(|(name, spec)| own_kind("Middleware", name, spec))
        .into()
}

/// What both kinds of object can say.
struct Options<'a> {
    name: String,
    service: String,
    port: u16,
    hosts: [String; 3],
    entry_points: &'a str,
    middleware: &'a str,
    priority: Option<usize>,
}

/// With the length of its rule.
fn draw_ingress(dice: &mut fastrand::Rng, ns: &Namespace, options: &Options<'_>) -> (Value, usize) {
    let host = &options.hosts[[0, 0, 0, 0, 1, 2][dice.usize(..6)]];
    let (type_, matcher, path) = match dice.usize(..6) {
        0 => ("Exact", "Path", pick(dice, &PLAIN_PATHS)),
        1 => (
            "ImplementationSpecific",
            "PathRegexp",
            pick(dice, &["/b", "/a/[0-9]+$", "/(a|b)/"]),
        ),
        _ => (
            pick(dice, &["Prefix", "ImplementationSpecific"]),
            "PathPrefix",
            pick(dice, &PLAIN_PATHS),
        ),
    };
    let mut object = ingress(
        &options.name,
        "traefik",
        &[],
        &[rule(host, &[(type_, path, &options.service)])],
    );
    object["spec"]["rules"][0]["http"]["paths"][0]["backend"]["service"]["port"] =
        json!({"number": options.port});
    let middleware = Some(options.middleware).filter(|name| !name.is_empty());
    for (name, value) in [
        (
            "pathmatcher",
            (matcher == "PathRegexp").then(|| matcher.into()),
        ),
        (
            "entrypoints",
            Some(options.entry_points.to_owned()).filter(|names| !names.is_empty()),
        ),
        (
            "middlewares",
            middleware.map(|name| format!("{ns}-{name}@kubernetescrd")),
        ),
        (
            "priority",
            options.priority.map(|priority| priority.to_string()),
        ),
    ] {
        if let Some(value) = value {
            object["metadata"]["annotations"]
                [format!("traefik.ingress.kubernetes.io/router.{name}")] = value.into();
        }
    }
    (
        object,
        format!("Host(`{host}`) && {matcher}(`{path}`)").len(),
    )
}

fn draw_route(dice: &mut fastrand::Rng, options: &Options<'_>) -> (Value, usize) {
    let [a, b, any] = &options.hosts;
    let hosts = match dice.usize(..8) {
        0 => format!("(Host(`{a}`) || Host(`{b}`))"),
        1 => format!("HostRegexp(`^[a-z0-9-]+{}$`)", any[1..].replace('.', r"\.")),
        2 => format!("Host(`{b}`)"),
        _ => format!("Host(`{a}`)"),
    };
    let [path, other] = [(); 2].map(|()| pick(dice, &PLAIN_PATHS));
    let matched = match dice.usize(..10) {
        0 => hosts,
        1 => format!("{hosts} && Path(`{path}`)"),
        2 => format!("{hosts} && PathRegexp(`{}`)", pick(dice, &EXPRESSIONS)),
        3 => format!("{hosts} && (Path(`{path}`) || PathPrefix(`{other}`))"),
        4 => format!(
            "{hosts} && PathPrefix(`{path}`) && !{}(`{other}`)",
            pick(dice, &["Path", "PathPrefix"])
        ),
        5 => format!(
            "{hosts} && PathPrefix(`{path}`) && Method(`{}`)",
            pick(dice, &["GET", "POST"])
        ),
        _ => format!("{hosts} && PathPrefix(`{path}`)"),
    };
    let names = |text: &str| Vec::from_iter(text.split_terminator(',').map(String::from));
    let route = json!({
        "kind": "Rule", "match": matched, "priority": options.priority.unwrap_or(0),
        "middlewares": Value::from_iter(names(options.middleware).iter().map(|name| json!({"name": name}))),
        "services": [{"name": options.service, "port": options.port}],
    });
    let spec = json!({"entryPoints": names(options.entry_points), "routes": [route]});
    (own_kind("IngressRoute", &options.name, spec), matched.len())
}

/// Every third case has only what the operator serves by itself: Ingresses.
fn draw_case(
    dice: &mut fastrand::Rng,
    ns: &Namespace,
    case: usize,
    backends: &[Backend],
) -> Vec<Value> {
    let mut objects = Vec::new();
    let mut ranks = HashSet::new();
    let is_plain = case.is_multiple_of(3);
    while let Some(backend) = backends.get(objects.len()) {
        let middlewares = [
            "", "", "", "office", "", "", "office", "office", "strip", "add", "replace", "move",
            "chain",
        ];
        let options = Options {
            name: format!("c{case}-b{}", objects.len()),
            service: format!("b{}", objects.len()),
            port: backend.port,
            hosts: ["a", "b", "*"].map(|label| format!("{label}.c{case}.test")),
            entry_points: pick(
                dice,
                &[
                    "",
                    "",
                    "",
                    "",
                    "",
                    "",
                    "web,websecure",
                    "web,websecure",
                    "websecure",
                    "web",
                ],
            ),
            middleware: pick(dice, &middlewares),
            priority: (dice.usize(..5) == 0).then(|| dice.usize(1..100)),
        };
        let (object, length) = if is_plain || dice.usize(..3) == 0 {
            draw_ingress(dice, ns, &options)
        } else {
            draw_route(dice, &options)
        };
        // Traefik's choice between rules of one rank is not defined.
        objects.extend(
            ranks
                .insert(options.priority.unwrap_or(length))
                .then_some(object),
        );
    }
    objects
}

#[tokio::test]
async fn no_request_is_opened_or_sent_elsewhere_unannounced() {
    let ns = Cluster::shared().await.namespace().await;
    let mut dice = dice();
    ns.cluster.install_traefik_crds("traefik.io").await;
    put_class(&ns, "traefik", "traefik.io/ingress-controller").await;
    let backends =
        join_all((0..OBJECTS).map(async |number| app(&ns, &format!("b{number}")).await)).await;
    let cases = Vec::from_iter((0..CASES).map(|case| draw_case(&mut dice, &ns, case, &backends)));
    let guard = format!("{ns}-office@kubernetescrd");
    let sentinel = [("traefik.ingress.kubernetes.io/router.middlewares", &*guard)];
    let sentinel = ingress(
        "ready",
        "traefik",
        &sentinel,
        &[rule("ready.test", &[("Prefix", "/", "b0")])],
    );
    let mut objects = [cases.concat(), middlewares()].concat();
    objects
        .iter_mut()
        .for_each(|object| object["metadata"]["namespace"] = ns.name.as_str().into());
    for some in objects.chunks(16) {
        join_all(some.iter().map(async |object| {
            let [version, kind] =
                ["apiVersion", "kind"].map(|field| object[field].as_str().unwrap());
            ns.cluster
                .send(
                    "POST",
                    &format!("/apis/{version}/namespaces/{ns}/{}", plural(kind)),
                    object,
                )
                .await
        }))
        .await;
    }
    ns.put_object(sentinel).await;

    // As its chart sets the entry points up.
    let mut flags = vec!["--entryPoints.websecure.http.tls=true".into()];
    for provider in ["kubernetescrd", "kubernetesingress"] {
        flags.push(format!("--providers.{provider}.namespaces={ns}"));
        flags.push(format!(
            "--providers.{provider}.allowExternalNameServices=true"
        ));
    }
    let (_traefik, [web, websecure]) = start_traefik(&ns, &flags);
    // It needs both providers, and each gives all that it has at once.
    Request::new(web, "ready.test", "/").until(403).await;
    let mut trials = Vec::new();
    for case in 0..CASES {
        let [a, b] = ["a", "b"].map(|label| format!("{label}.c{case}.test"));
        let places = [
            (web, &a, false),
            (websecure, &a, true),
            (websecure, &b, true),
        ];
        trials.extend(
            join_all(places.map(|(to, host, secure)| try_paths(case, to, host, secure)))
                .await
                .into_iter()
                .flatten(),
        );
    }

    let imported = Ours::imported(&objects).await;
    imported.hold_to("Traefik, imported", &trials, &cases);
    assert!(imported.share_alike(&trials) >= 0.9);
    trials.retain(|trial| trial.case.is_multiple_of(3));
    let mut plain = Vec::from_iter(
        cases
            .iter()
            .step_by(3)
            .flatten()
            .cloned()
            .chain(middlewares()),
    );
    plain
        .iter_mut()
        .for_each(|object| object["metadata"]["namespace"] = ns.name.as_str().into());
    let served = Ours::served(&plain, "traefik");
    served.hold_to("Traefik, served", &trials, &cases);
    assert!(served.share_alike(&trials) >= imported.share_alike(&trials));
}
