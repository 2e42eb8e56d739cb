//! Splits, mirrors, own answers and client CAs among tenants.

use serde_json::{Value, json};

use super::Cluster;
use super::cluster::merged;
use crate::compiler::{Reason, SecretFacts};
use crate::model::{Action, Kind};

pub fn route(host: &str, prefix: &str, more: Value) -> Value {
    merged(
        json!({"hosts": [host], "match": {"http": {"pathPrefix": prefix}}}),
        more,
    )
}

pub fn with_upstream() -> Cluster {
    let mut cluster = Cluster::trusting();
    cluster.snapshot.offline = true;
    cluster.apply(
        Kind::Upstream,
        "ns/up",
        json!({"endpoints": [{"url": "https://up.example"}]}),
    );
    cluster
}

pub fn asking(secret: &str) -> Value {
    json!({"upstream": "up", "tls": {"clientCA": {"secretName": secret}}})
}

#[test]
fn neither_a_share_nor_a_mirror_gets_round_what_an_ancestor_enforces() {
    let mut cluster = with_upstream();
    let guard = json!({"sharing": "enforce", "items": [{"ref": "required-headers", "config": {"names": ["X-Key"]}}]});
    cluster.apply(Kind::Tenant, "child/child", json!({"parent": "ns"}));
    cluster.apply(
        Kind::Route,
        "ns/guarded",
        route("a.test", "/", json!({"upstream": "up", "plugins": guard})),
    );
    cluster.apply(
        Kind::Upstream,
        "child/own",
        json!({"endpoints": [{"url": "https://own.example"}]}),
    );
    for more in [
        json!({"split": [{"upstream": "own"}, {"upstream": "up"}]}),
        json!({"upstream": "own", "mirror": [{"upstream": "up"}]}),
    ] {
        cluster.apply(Kind::Route, "child/r", route("b.test", "/", more));
        let action: &Action = &cluster.compiled.table.virtual_hosts()["b.test"].rules[0].action;
        let guards = action.forwards().map(|forward| forward.chain.plugins.len());
        assert_eq!(guards.collect::<Vec<_>>(), [0, 1]);
    }
}

#[test]
fn a_host_has_one_client_ca_which_its_routes_can_change_together() {
    let mut cluster = with_upstream();
    let secret = |cluster: &Cluster| {
        cluster
            .compiled
            .table
            .client_ca("a.test")
            .unwrap()
            .secret
            .to_string()
    };
    let first = cluster.apply(
        Kind::Route,
        "ns/first",
        route("a.test", "/a", asking("old")),
    );
    let second = cluster.apply(
        Kind::Route,
        "ns/second",
        route("a.test", "/b", asking("old")),
    );
    cluster.apply(
        Kind::Route,
        "ns/first",
        route("a.test", "/a", asking("new")),
    );
    assert_eq!(
        (cluster.reason(&first), secret(&cluster)),
        (Some(Reason::Conflict), "old".into())
    );
    cluster.apply(
        Kind::Route,
        "ns/second",
        route("a.test", "/b", asking("new")),
    );
    assert_eq!(
        (
            cluster.reason(&first),
            cluster.reason(&second),
            secret(&cluster)
        ),
        (None, None, "new".into())
    );

    let unreadable = SecretFacts::of(
        &[(
            "ca.crt".into(),
            b"-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----".into(),
        )]
        .into(),
    );
    cluster
        .snapshot
        .secrets
        .insert(("ns".into(), "new".into()), unreadable);
    cluster.apply(
        Kind::Route,
        "ns/rest",
        route("a.test", "/", json!({"upstream": "up"})),
    );
    assert!(
        cluster.message(&first).contains("does not parse")
            && cluster.forwarder("a.test/").is_none()
    );
}

#[test]
fn on_a_shared_host_only_the_domains_namespace_sets_a_client_ca() {
    let mut cluster = Cluster::default();
    cluster.snapshot.offline = true;
    cluster.own(
        "acme/main",
        "acme.example",
        json!({"projects": ["shop"], "shareHosts": true}),
    );
    let asks = |path: &str| json!({"basePath": path, "tls": {"clientCA": {"secretName": "ca"}}});
    let guest = cluster.map("shop/web", "www.acme.example", asks("/shop"));
    assert_eq!(
        (
            cluster.reason(&guest),
            cluster.compiled.table.client_ca("www.acme.example")
        ),
        (Some(Reason::Conflict), None)
    );
    let owner = cluster.map("acme/web", "www.acme.example", asks("/"));
    assert_eq!(cluster.reason(&owner), None);
}

#[test]
fn bad_input_names_its_field_and_the_fix() {
    let matching = |http: Value| json!({"upstream": "up", "match": {"http": http}});
    for (more, field, words) in [
        (
            matching(json!({"pathRegex": "(?=a)"})),
            "match.http.pathRegex",
            "not an RE2 expression",
        ),
        (
            matching(json!({"pathRegex": r"\pL{900}"})),
            "match.http.pathRegex",
            "too large",
        ),
        (
            matching(json!({"query": [{"name": "v", "value": "é"}]})),
            "match.http.query[0].value",
            "ASCII",
        ),
        (
            json!({"upstream": "up", "replacePath": "/$1"}),
            "replacePath",
            "pathRegex has 0",
        ),
        (
            json!({"split": [{"upstream": "up", "weight": 0}]}),
            "split",
            "give one Upstream a weight",
        ),
        (
            json!({"split": [{"upstream": "up"}, {"upstream": "up"}]}),
            "split[1].upstream",
            "twice",
        ),
        (
            json!({"upstream": "up", "respond": {}}),
            "upstream",
            "exactly one",
        ),
        (json!({}), "upstream", "exactly one"),
        (
            json!({"redirect": {"scheme": "https"}}),
            "redirect",
            "leads back",
        ),
        (
            json!({"redirect": {"host": "A.test", "replacePrefix": "/"}}),
            "redirect",
            "leads back",
        ),
        (
            json!({"redirect": {"path": "/x", "status": 200}}),
            "redirect.status",
            "use 301",
        ),
        (
            json!({"respond": {}, "compress": true}),
            "compress",
            "no effect",
        ),
        (
            json!({"respond": {"status": 204, "body": "a"}}),
            "respond.body",
            "remove it",
        ),
        (
            json!({"upstream": "up", "retry": {"attempts": 6}}),
            "retry.attempts",
            "0 to 5",
        ),
        (
            json!({"upstream": "up", "retry": {"attempts": 1, "onStatus": [404]}}),
            "retry.onStatus[0]",
            "429 or 5xx",
        ),
        (
            json!({"upstream": "up", "maxRequestBody": "10MB"}),
            "maxRequestBody",
            "10Mi",
        ),
        (
            json!({"upstream": "up", "affinity": {"cookie": "a;b"}}),
            "affinity.cookie",
            "letters",
        ),
        (
            merged(asking("ca"), json!({"hosts": ["*.a.test"]})),
            "tls.clientCA",
            "wildcard",
        ),
    ] {
        let mut cluster = with_upstream();
        let key = cluster.apply(Kind::Route, "ns/r", route("a.test", "/", more));
        let fault = &cluster.problem(&key).expect(field).fault;
        assert!(
            fault.field == format!("spec.{field}") && fault.message.contains(words),
            "{fault}"
        );
    }
}
