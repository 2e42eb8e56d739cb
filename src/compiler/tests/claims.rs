//! Conflicts, and what is served while an edit is not accepted.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use super::Cluster;
use crate::compiler::{Reason, Serving};
use crate::model::Kind;

fn at(path: &str) -> Value {
    json!({"pathPrefix": path})
}

fn spec(host: &str, http: Value) -> Value {
    json!({"upstream": "up", "hosts": [host], "match": {"http": http}})
}

#[test]
fn the_one_being_served_keeps_its_path_and_the_loser_takes_over_when_it_goes() {
    let mut cluster = Cluster::trusting();
    let older = cluster.route("ns/older", at("/old"), json!({}));
    let served = cluster.route("ns/served", at("/a"), json!({}));
    cluster.route("ns/older", at("/a"), json!({}));
    assert_eq!(cluster.reason(&older), Some(Reason::Conflict));
    assert!(cluster.message(&older).contains("Route \"served\""));
    assert_eq!(cluster.verdict(&older).serving, Serving::Previous(1));
    assert_eq!(
        [
            cluster.forwarder("a.test/a"),
            cluster.forwarder("a.test/old")
        ],
        [Some(served.clone()), Some(older.clone())]
    );
    cluster.delete(&served);
    assert_eq!(
        [
            cluster.forwarder("a.test/a"),
            cluster.forwarder("a.test/old")
        ],
        [Some(older), None]
    );
}

#[test]
fn routes_conflict_only_on_a_shared_method_at_the_same_priority() {
    let mut cluster = Cluster::trusting();
    let with = |methods: &[&str]| json!({"pathPrefix": "/a", "methods": methods});
    cluster.route("ns/read", with(&["GET", "HEAD"]), json!({}));
    for (name, http, priority, conflicts) in [
        ("write", with(&["POST"]), 0, false),
        ("head", with(&["HEAD"]), 0, true),
        ("all", with(&[]), 0, true),
        (
            "exact",
            json!({"pathPrefix": "/a", "pathSuffixMode": "disabled"}),
            0,
            true,
        ),
        ("higher", with(&[]), 1, false),
    ] {
        let route = cluster.route(&format!("ns/{name}"), http, json!({"priority": priority}));
        assert_eq!(
            cluster.reason(&route),
            conflicts.then_some(Reason::Conflict),
            "{name}"
        );
    }
}

#[test]
fn two_routes_can_swap_paths_in_one_apply() {
    let mut cluster = Cluster::trusting();
    let first = cluster.route("ns/first", at("/a"), json!({}));
    let second = cluster.route("ns/second", at("/b"), json!({}));
    cluster.stage(Kind::Route, "ns/first", spec("a.test", at("/b")));
    cluster.apply(Kind::Route, "ns/second", spec("a.test", at("/a")));
    assert_eq!(
        [cluster.forwarder("a.test/a"), cluster.forwarder("a.test/b")],
        [Some(second), Some(first)]
    );
}

#[test]
fn an_edit_that_fails_gives_nothing_to_those_who_wait_for_it() {
    let mut cluster = Cluster::trusting();
    let waiting = cluster.route("rival/waiting", at("/"), json!({"hosts": ["rival.test"]}));
    cluster.route("ns/blocker", at("/"), json!({"hosts": ["b.test"]}));
    let owner = cluster.route("ns/owner", at("/a"), json!({}));
    cluster.route("rival/waiting", at("/z"), json!({}));
    for edit in [
        spec("b.test", at("/")),
        spec("a.test", at("not a path")),
        spec("a.test", at("/moved")),
    ] {
        cluster.apply(Kind::Route, "ns/owner", edit.clone());
        assert_eq!(cluster.reason(&waiting), Some(Reason::HostOwned), "{edit}");
        assert!(!cluster.message(&waiting).contains("owner"));
    }
    assert_eq!(cluster.forwarder("a.test/moved"), Some(owner));
}

#[test]
fn a_long_chain_of_edits_that_all_wait_on_each_other_keeps_every_old_path() {
    let mut cluster = Cluster::trusting();
    let routes: Vec<_> = (0..12)
        .map(|n| cluster.route(&format!("ns/r{n}"), at(&format!("/{n}")), json!({})))
        .collect();
    for n in 0..11 {
        cluster.stage(
            Kind::Route,
            &format!("ns/r{n}"),
            spec("a.test", at(&format!("/{}", n + 1))),
        );
    }
    cluster.compile();
    for (n, route) in routes.into_iter().enumerate() {
        assert_eq!(cluster.forwarder(&format!("a.test/{n}")), Some(route));
    }
}

#[test]
fn a_new_object_with_an_old_name_has_no_last_accepted_spec() {
    let mut cluster = Cluster::trusting();
    let route = cluster.route("ns/route", at("/a"), json!({}));
    cluster.snapshot.objects.remove(&route);
    cluster.route("ns/route", at("bad"), json!({}));
    assert_eq!(
        (cluster.verdict(&route).serving, cluster.ask("a.test/a")),
        (Serving::Nothing, "404".into())
    );
}

#[test]
fn an_edit_with_a_bad_plugin_config_leaves_the_old_guard_running() {
    let mut cluster = Cluster::trusting();
    let guard = |config: Value| json!({"plugins": {"items": [{"ref": "required-headers", "config": config}]}});
    let route = cluster.route("ns/route", at("/"), guard(json!({"names": ["X-Key"]})));
    let before = cluster.compiled.table.clone();
    cluster.route("ns/route", at("/"), guard(json!({"names": 1})));
    assert_eq!(
        (cluster.reason(&route), cluster.verdict(&route).serving),
        (Some(Reason::Invalid), Serving::Previous(1))
    );
    assert_eq!(cluster.compiled.table, before);
}

/// Few hosts, paths and namespaces, so that most objects collide.
pub fn colliding_object() -> impl Strategy<Value = (Kind, String, Value)> {
    (0..4usize, 0..2usize, 0..3usize, 0..3usize, 0..3usize, 0..3usize).prop_map(
        |(kind, namespace, name, host, path, variant)| {
            let host = ["a.test", "b.test", "*.test"][host];
            let path = ["/a", "/b", "/a/b"][path];
            let methods = [json!([]), json!(["GET"]), json!(["PUT"])][variant].clone();
            let (kind, spec) = match kind {
                0 => (
                    Kind::Route,
                    json!({"upstream": "up", "hosts": [host, "c.test"], "match": {"http": {"pathPrefix": path}}}),
                ),
                1 => (Kind::Route, spec(host, json!({"pathPrefix": path, "methods": methods}))),
                2 => (
                    Kind::EnvironmentBackend,
                    json!({"pathPrefix": format!("{path}/*"), "upstream": "http://b.example"}),
                ),
                _ => (
                    Kind::ServiceDomainMapping,
                    json!({"domain": host, "basePath": path, "service": "web", "internalPort": 80}),
                ),
            };
            (kind, format!("ns{namespace}/o{name}"), spec)
        },
    )
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn no_run_of_edits_puts_two_namespaces_on_a_host_or_two_routes_on_a_match(
        batches in prop::collection::vec(prop::collection::vec(colliding_object(), 1..4), 1..10),
    ) {
        let mut cluster = Cluster::trusting();
        for batch in batches {
            let before = cluster.compiled.table.clone();
            let edited: Vec<_> = batch.into_iter().map(|(kind, path, spec)| cluster.stage(kind, &path, spec)).collect();
            cluster.compile();
            let virtual_hosts = cluster.compiled.table.virtual_hosts();
            for virtual_host in virtual_hosts.values() {
                for (at, rule) in virtual_host.rules.iter().enumerate() {
                    for other in &virtual_host.rules[..at] {
                        let a = &rule.route.matcher;
                        let b = &other.route.matcher;
                        prop_assert_eq!(&rule.owner.namespace, &other.owner.namespace);
                        prop_assert!(a.path != b.path || !a.shares_a_method_with(b));
                    }
                }
            }
            // What was served as written, and was not touched, is served still.
            for (key, route) in before.routes().filter(|(key, _)| key.kind != Kind::EnvironmentBackend && !edited.contains(key)) {
                let in_force = &cluster.compiled.memory[key].object;
                let kept = route.hosts.iter().all(|host| virtual_hosts.get(host).is_some_and(|virtual_host| virtual_host.rules.iter().any(|rule| rule.owner == *key)));
                prop_assert!(kept || in_force.generation > 1, "{key} lost a host");
            }
        }
    }
}
