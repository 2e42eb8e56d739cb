use serde_json::{Value, json};

use super::tree::{Node, Shape, Start, nest};
use super::*;
use crate::compiler::{Settings, tests::Cluster};
use crate::model::{Assignments, KeptHeaders};
use crate::model::{Kind, RequestTarget, Rule, fingerprint};
use crate::offline::manifests::compile_yaml;
use std::sync::Arc;

pub fn frontend() -> Frontend {
    Frontend {
        listeners: None,
        http: "127.0.0.1:8080".parse().unwrap(),
        https: "127.0.0.1:8443".parse().unwrap(),
        public_https_port: 443,
        tls_min_version: Default::default(),
        proxy_protocol: false,
        trusted_proxies: vec!["192.0.2.0/24".parse().unwrap()],
    }
}

fn sample_with(edit: impl Fn(&str) -> String) -> Arc<Table> {
    let manifests = std::fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/formats/sample.yaml"
    ))
    .unwrap();
    compile_yaml(&edit(&manifests), &Settings::default())
        .unwrap()
        .table
}

pub fn sample() -> Arc<Table> {
    sample_with(str::to_owned)
}

fn proof(engine: ProxyKind, table: &Table) -> String {
    let address = "127.0.0.1:1".parse().unwrap();
    let default_certificate = KeyPair {
        certificate: "certificate".into(),
        key: "key".into(),
    };
    let sidecar = Sidecar {
        secret: "secret".into(),
        egress: address,
        check: address,
        control: address,
        run_dir: "/run".into(),
        default_certificate,
        kept_headers: KeptHeaders::default(),
        relays_all: false,
        telemetry: Telemetry {
            metrics: true,
            ..Telemetry::default()
        },
    };
    let frontend = &frontend();
    let assignments = &Assignments::default();
    live(
        engine,
        &Live {
            table,
            frontend,
            sidecar: &sidecar,
            certificates: Vec::new(),
            default_certificate: None,
            authorities: &BTreeMap::new(),
            assignments,
            relayed_hosts: &BTreeSet::new(),
        },
    )
    .proof
}

#[test]
fn the_agentless_configs_are_as_reviewed() {
    for engine in [ProxyKind::Caddy, ProxyKind::Traefik] {
        for (name, text) in agentless(engine, &sample(), &frontend()) {
            insta::assert_snapshot!(format!("{engine}-{name}"), text);
        }
    }
}

#[test]
fn only_what_the_proxy_itself_does_changes_the_proof() {
    for engine in [ProxyKind::Caddy, ProxyKind::Traefik] {
        let before = proof(engine, &sample());
        for (old, new, reloads) in [
            ("rate: 5,", "rate: 6,", false),
            ("x-stamp", "x-other", false),
            ("name: vendor, key", "name: other, key", false),
            ("timeout: 30s", "timeout: 31s", true),
            ("api.vendor.example", "other.example", false),
        ] {
            let edited = sample_with(|text| text.replace(old, new));
            assert_ne!(edited, sample());
            assert_eq!(proof(engine, &edited) != before, reloads, "{engine} {new}");
        }
    }
}

#[test]
fn nesting_leads_each_name_to_its_own_leaf_in_few_steps() {
    /// How many nodes a proxy tries before it is at `name`.
    fn steps(nodes: &[Node<'_, &str>], name: &str) -> usize {
        let taken = nodes
            .iter()
            .enumerate()
            .find_map(|(before, node)| match node {
                Node::Leaf(leaf) => (*leaf == name).then_some(before + 1),
                Node::Group { start, children } => name
                    .strip_prefix(start.shared)
                    .filter(|rest| rest.starts_with(|next| start.next.contains(next)))
                    .map(|_| before + 1 + steps(children, name)),
            });
        taken.unwrap_or_else(|| panic!("nothing leads to {name}"))
    }
    let crowd = (0..3000).flat_map(|n| [format!("api.{n}"), format!("{}.test", fingerprint(&n))]);
    let mut names: Vec<_> = crowd
        .chain(["api", "api.", "api-", "z"].map(String::from))
        .collect();
    names.sort();
    let items: Vec<_> = names
        .iter()
        .map(|name| (name.as_str(), name.as_str()))
        .collect();
    for (scan_up_to, most_groups, most_steps) in [(48, usize::MAX, 80), (12, 5, 48)] {
        let tree = nest(
            &items,
            Shape {
                scan_up_to,
                most_groups,
            },
        );
        let worst = names.iter().map(|name| steps(&tree, name)).max().unwrap();
        assert!(
            worst <= most_steps,
            "{worst} steps with {most_groups} groups"
        );
    }
}

#[test]
fn a_group_of_hosts_matches_only_its_own_characters() {
    let pattern = |shared, next: &str| {
        Start {
            shared,
            next: next.into(),
        }
        .pattern()
    };
    assert_eq!(pattern("a", "."), r"^a\.");
    assert_eq!(pattern("a.b", "-.0z"), r"^a\.b[-.0z]");
    assert_eq!(pattern("*.", "ab"), r"^[^.]*\.[ab]");
}

/// The time of a reload grows with the depth, for all tenants.
#[test]
fn no_choice_of_hosts_or_paths_makes_caddys_config_deep() {
    fn depth(value: &Value) -> usize {
        match value {
            Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
            Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
            _ => 0,
        }
    }
    let depth_with = |routes: usize| {
        let mut cluster = Cluster::trusting();
        for n in 1..=routes {
            let host = format!("{}.test", "a".repeat(n.min(60)));
            let spec = json!({"upstream": "up", "hosts": [host], "match": {"http": {"pathPrefix": format!("/{}", "a".repeat(n))}}});
            cluster.stage(Kind::Route, &format!("ns/r{n}"), spec);
        }
        cluster.compile();
        assert_eq!(cluster.compiled.table.routes().count(), routes);
        depth(
            &serde_json::from_str(&caddy::agentless(&cluster.compiled.table, &frontend())).unwrap(),
        )
    };
    assert!(depth_with(150) <= depth_with(1) + 2);
}

#[test]
fn nesting_paths_changes_no_match_and_no_scan_is_long() {
    let mut cluster = Cluster::trusting();
    let crowd = (0..600).map(|n| format!("/api/{}{n}", ["", "é", "è/"][n % 3]));
    let prefixes: Vec<_> = crowd
        .chain(["/", "/api", "/api/è", "/ap", "/b"].map(String::from))
        .collect();
    for (n, prefix) in prefixes.iter().enumerate() {
        let http = json!({"pathPrefix": prefix, "pathSuffixMode": if n % 7 == 3 { "disabled" } else { "append" }});
        cluster.stage(
            Kind::Route,
            &format!("ns/r{n}"),
            json!({"upstream": "up", "hosts": ["a.test"], "match": {"http": http}}),
        );
    }
    cluster.compile();
    let rules = &cluster.compiled.table.virtual_hosts()["a.test"].rules;
    let top = paths::nest(rules);
    for path in prefixes
        .iter()
        .flat_map(|prefix| [prefix.clone(), format!("{prefix}9"), format!("{prefix}9/x")])
    {
        let mut level = &top;
        while let Some((_, group)) = level
            .groups
            .iter()
            .find(|(start, _)| path.starts_with(start))
        {
            level = group;
        }
        let target = RequestTarget::parse(&path).unwrap();
        let taker = |rule: &Rule| {
            target
                .matches(&rule.route.matcher.path)
                .then(|| rule.owner.clone())
        };
        assert_eq!(
            level.rules.iter().copied().find_map(taker),
            rules.iter().find_map(taker),
            "{path}"
        );
        assert!(level.rules.len() <= 64, "{path}");
    }
}

#[test]
fn no_agentless_proxy_serves_a_route_without_one_of_its_fields() {
    use crate::compiler::tests::merged;
    use crate::compiler::tests::vocabulary::{asking, route, with_upstream};

    let to_up = |field: &str, value| json!({"upstream": "up", field: value});
    for more in [
        json!({"split": [{"upstream": "up"}]}),
        json!({"redirect": {"host": "up.example"}}),
        json!({"respond": {"body": "up.example"}}),
        asking("ca"),
        to_up("mirror", json!([{"upstream": "up"}])),
        to_up("replacePath", json!("/a")),
        to_up("retry", json!({"attempts": 1})),
        to_up("maxRequestBody", json!(1)),
        to_up("compress", json!(true)),
        to_up("affinity", json!({"cookie": "a"})),
        to_up("rewriteResponses", json!(true)),
        to_up(
            "plugins",
            json!({"items": [{"ref": "ip-allowlist", "config": {"deny": ["192.0.2.1"]}}]}),
        ),
    ] {
        let mut cluster = with_upstream();
        let key = cluster.apply(Kind::Route, "ns/r", route("a.test", "/", more.clone()));
        let table = &cluster.compiled.table;
        assert!(needing_an_agent(table).contains(&key), "{more}");
        for engine in [ProxyKind::Caddy, ProxyKind::Traefik] {
            assert!(
                agentless(engine, table, &frontend())
                    .values()
                    .all(|text| !text.contains("up.example")),
                "{more}"
            );
        }
    }
    for more in [
        json!({"host": "api.internal"}),
        json!({"tls": {}}),
        json!({"maxRequestBody": "1Mi"}),
    ] {
        let mut cluster = with_upstream();
        cluster.apply(
            Kind::Upstream,
            "ns/up",
            merged(json!({"endpoints": [{"url": "https://up.example"}]}), more),
        );
        let key = cluster.apply(
            Kind::Route,
            "ns/r",
            route("a.test", "/", json!({"upstream": "up"})),
        );
        let table = &cluster.compiled.table;
        assert!(needing_an_agent(table).contains(&key));
    }
}

#[test]
fn no_agentless_config_is_smaller_than_its_estimate() {
    let mut cluster = Cluster::trusting();
    for n in 0..40 {
        cluster.stage(
            Kind::Upstream,
            &format!("ns/u{n}"),
            json!({"endpoints": [{"url": format!("http://u{n}.a")}]}),
        );
    }
    for n in 0..400 {
        let spec = json!({"upstream": format!("u{}", n % 40), "hosts": [format!("h{}.a", n / 80)], "match": {"http": {"pathPrefix": format!("/{n}")}}});
        cluster.stage(Kind::Route, &format!("ns/r{n}"), spec);
    }
    cluster.compile();
    for table in [&cluster.compiled.table, &sample()] {
        for engine in [ProxyKind::Caddy, ProxyKind::Traefik] {
            let bytes: usize = agentless(engine, table, &frontend())
                .values()
                .map(String::len)
                .sum();
            assert!(
                (1..=bytes).contains(&least_agentless_bytes(table)),
                "{engine} has {bytes}"
            );
        }
    }
}
