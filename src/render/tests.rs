use serde_json::json;

use super::tree::{Node, nest};
use super::*;
use crate::cli::compile_yaml;
use crate::compile::{Settings, tests::Cluster};
use crate::model::{Kind, RequestTarget, Rule};

pub fn frontend() -> Frontend {
    Frontend {
        http: "127.0.0.1:8080".parse().unwrap(),
        https: "127.0.0.1:8443".parse().unwrap(),
        public_https_port: 443,
        trusted_proxies: vec!["192.0.2.0/24".parse().unwrap()],
    }
}

fn sample_with(edit: impl Fn(&str) -> String) -> Arc<Table> {
    let manifests = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/sample.yaml")).unwrap();
    compile_yaml(&edit(&manifests), &Settings::default()).unwrap().table
}

pub fn sample() -> Arc<Table> {
    sample_with(str::to_owned)
}

fn proof(engine: Engine, table: &Table, serving: Option<&Table>) -> String {
    let address = "127.0.0.1:1".parse().unwrap();
    let default_certificate = KeyPair { certificate: "certificate".into(), key: "key".into() };
    let pod = Pod {
        secret: "secret".into(),
        egress: address,
        check: address,
        control: address,
        run_dir: "/run".into(),
        default_certificate,
    };
    live(engine, &Live { table, frontend: &frontend(), pod: &pod, certificates: Vec::new(), serving }).proof
}

#[test]
fn the_stock_configs_are_as_reviewed() {
    for engine in [Engine::Caddy, Engine::Traefik] {
        for (name, text) in stock(engine, &sample(), &frontend()) {
            insta::assert_snapshot!(format!("{engine}-{name}"), text);
        }
    }
}

#[test]
fn only_what_the_proxy_itself_does_changes_the_proof() {
    for engine in [Engine::Caddy, Engine::Traefik] {
        let before = proof(engine, &sample(), None);
        for (old, new, reloads) in [
            ("rate: 5,", "rate: 6,", false),
            ("x-stamp", "x-other", false),
            ("name: vendor, key", "name: other, key", false),
            ("timeout: 30s", "timeout: 31s", true),
            ("api.vendor.example", "other.example", true),
        ] {
            let edited = sample_with(|text| text.replace(old, new));
            assert_ne!(edited, sample());
            assert_eq!(proof(engine, &edited, Some(&sample())) != before, reloads, "{engine} {new}");
            assert_eq!(proof(engine, &edited, Some(&sample())), proof(engine, &edited, None));
        }
    }
}

#[test]
fn nesting_keeps_every_name_under_its_own_prefix_and_no_scan_is_long() {
    fn walk(nodes: &[Node<'_, &str>], under: &str, found: &mut Vec<String>) {
        assert!(nodes.len() <= 48, "{} under {under:?}", nodes.len());
        for node in nodes {
            match node {
                Node::Group { prefix, children } => walk(children, prefix, found),
                Node::Leaf(name) => found.extend(name.starts_with(under).then(|| (*name).to_owned())),
            }
        }
    }
    let mut names: Vec<_> =
        (0..3000).map(|n| format!("api.{n}")).chain(["api".into(), "api.".into(), "z".into()]).collect();
    names.sort();
    let mut found = Vec::new();
    walk(&nest(&names.iter().map(|name| (name.as_str(), name.as_str())).collect::<Vec<_>>()), "", &mut found);
    assert_eq!(found, names);
}

#[test]
fn nesting_paths_changes_no_match_and_no_scan_is_long() {
    let mut cluster = Cluster::trusting();
    let crowd = (0..600).map(|n| format!("/api/{}{n}", ["", "é", "è/"][n % 3]));
    let prefixes: Vec<_> = crowd.chain(["/", "/api", "/api/è", "/ap", "/b"].map(String::from)).collect();
    for (n, prefix) in prefixes.iter().enumerate() {
        let http = json!({"pathPrefix": prefix, "pathSuffixMode": if n % 7 == 3 { "disabled" } else { "append" }});
        cluster.stage(
            Kind::Route,
            &format!("ns/r{n}"),
            json!({"upstream": "up", "hosts": ["a.test"], "match": {"http": http}}),
        );
    }
    cluster.compile();
    let rules = &cluster.compiled.table.sites()["a.test"].rules;
    let top = paths::nest(rules);
    for path in prefixes.iter().flat_map(|prefix| [prefix.clone(), format!("{prefix}9"), format!("{prefix}9/x")]) {
        let mut level = &top;
        while let Some((_, group)) = level.groups.iter().find(|(start, _)| path.starts_with(start)) {
            level = group;
        }
        let target = RequestTarget::parse(&path).unwrap();
        let taker = |rule: &Rule| target.matches(&rule.route.matcher.path).then(|| rule.owner.clone());
        assert_eq!(level.rules.iter().copied().find_map(taker), rules.iter().find_map(taker), "{path}");
        assert!(level.rules.len() <= 64, "{path}");
    }
}
