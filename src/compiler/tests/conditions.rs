//! Routes that differ only in their headers.

use serde_json::{Value, json};

use super::{Cluster, merged};
use crate::compiler::Reason;
use crate::model::{Kind, Outcome, Request};

/// On `a.test`, with each of `names` matched to `1`.
fn route(names: &[&str]) -> Value {
    let headers: Vec<_> = names
        .iter()
        .map(|name| json!({"name": name, "value": "1"}))
        .collect();
    json!({"upstream": "up", "hosts": ["a.test"], "match": {"http": {"headers": headers}}})
}

fn request(names: &[&str]) -> Request {
    let headers = names
        .iter()
        .map(|name| (name.parse().unwrap(), "1".parse().unwrap()))
        .collect();
    let method = "GET".into();
    let host = "a.test".into();
    let target = "/".into();
    Request {
        method,
        host,
        target,
        secure: true,
        headers,
        ..Request::default()
    }
}

fn taker(cluster: &Cluster, names: &[&str]) -> String {
    cluster
        .compiled
        .table
        .lookup(&request(names))
        .object
        .unwrap()
        .name
        .to_string()
}

#[test]
fn in_one_namespace_priority_goes_first_then_more_headers_then_the_name() {
    let mut cluster = Cluster::trusting();
    for (name, headers) in [
        ("plain", &[][..]),
        ("z", &["x-a"]),
        ("y", &["x-b"]),
        ("both", &["x-c", "x-a"]),
    ] {
        let key = cluster.apply(Kind::Route, &format!("ns/{name}"), route(headers));
        assert!(cluster.verdict(&key).refused.is_empty());
    }
    let sent = [&[][..], &["x-a"], &["x-a", "x-b"], &["x-a", "x-b", "x-c"]];
    assert_eq!(
        sent.map(|names| taker(&cluster, names)),
        ["plain", "z", "y", "both"]
    );
    let same = cluster.apply(Kind::Route, "ns/same", route(&["X-A", "X-C"]));
    assert_eq!(cluster.reason(&same), Some(Reason::Conflict));

    // An older route's edit takes nothing from a newer one, and two can swap.
    let older = cluster.apply(Kind::Route, "ns/plain", route(&["x-a"]));
    assert_eq!(
        (cluster.reason(&older), taker(&cluster, &["x-a"])),
        (Some(Reason::Conflict), "z".into())
    );
    cluster.apply(Kind::Route, "ns/z", route(&[]));
    assert_eq!(
        [taker(&cluster, &[]), taker(&cluster, &["x-a"])],
        ["z", "plain"]
    );
    cluster.apply(
        Kind::Route,
        "ns/first",
        merged(route(&[]), json!({"priority": 1})),
    );
    assert_eq!(taker(&cluster, &["x-a", "x-c"]), "first");
}

#[test]
fn a_header_takes_no_neighbours_path_not_even_while_the_holder_edits_its_own() {
    let mut cluster = Cluster::trusting();
    cluster.own(
        "owner/domain",
        "a.test",
        json!({"projects": ["guest"], "shareHosts": true}),
    );
    cluster.apply(
        Kind::Route,
        "guest/canary",
        merged(route(&[]), json!({"enabled": false})),
    );
    cluster.apply(Kind::Route, "owner/main", route(&[]));
    let guest = cluster.apply(Kind::Route, "guest/canary", route(&["x-a"]));
    assert_eq!(cluster.reason(&guest), Some(Reason::Conflict));
    cluster.apply(Kind::Route, "owner/main", route(&["x-b"]));
    assert_eq!(
        (cluster.reason(&guest), taker(&cluster, &["x-a", "x-b"])),
        (Some(Reason::Conflict), "main".into())
    );
}

#[test]
fn a_header_escapes_nothing_that_an_ancestor_enforces() {
    let mut cluster = Cluster::trusting();
    cluster.apply(Kind::Tenant, "child", json!({"parent": "parent"}));
    cluster.apply(
        Kind::Upstream,
        "parent/up",
        json!({"endpoints": [{"url": "http://up.example"}]}),
    );
    let plugins = json!({"sharing": "enforce", "items": [{"ref": "required-headers", "config": {"names": ["X-Key"]}}]});
    cluster.apply(
        Kind::Route,
        "parent/all",
        merged(
            route(&["x-b"]),
            json!({"hosts": ["p.test"], "plugins": plugins}),
        ),
    );
    cluster.apply(Kind::Route, "child/canary", route(&["x-a"]));
    let Outcome::Forward { forward, .. } =
        cluster.compiled.table.lookup(&request(&["x-a"])).outcome
    else {
        panic!()
    };
    assert_eq!(
        &*forward.chain.plugins[0].binding.reference,
        "required-headers"
    );
}
