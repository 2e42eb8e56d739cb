//! What a descendant may do with an ancestor's credential, and under its enforced guards.

use serde_json::{Value, json};

use super::closures::{self, guard, prefix, route};
use super::reached::Reached;
use super::{Cluster, key, merged};
use crate::compiler::Reason;
use crate::model::Kind;

/// `b` is a child of `a`, and inherits the alias `up`, whose Upstream has the fields of `more`.
fn sharing(more: Value) -> Cluster {
    let mut cluster = closures::cluster();
    cluster.snapshot.offline = true;
    cluster.delete(&key(Kind::Upstream, "b/up"));
    cluster.apply(Kind::Tenant, "b", json!({"parent": "a"}));
    share(&mut cluster, more);
    cluster
}

fn share(cluster: &mut Cluster, more: Value) {
    cluster.apply(
        Kind::Upstream,
        "a/up",
        merged(
            json!({"endpoints": [{"url": "https://vendor.example"}]}),
            more,
        ),
    );
}

fn egress(path: &str, more: Value) -> Value {
    merged(
        json!({"upstream": "up", "match": {"http": prefix(path)}}),
        more,
    )
}

#[test]
fn a_shared_credential_is_for_egress_unless_its_owner_allows_hosts() {
    let token = json!({"sharing": "inherit", "ref": "bearer", "config": {"secretRef": {"name": "vendor", "key": "token"}}});
    let certificate =
        json!({"auth": {"sharing": "inherit", "ref": "noop"}, "tls": {"clientSecret": "vendor"}});
    for mut credential in [json!({"auth": token}), certificate] {
        let mut cluster = sharing(credential.clone());
        cluster.apply(
            Kind::Upstream,
            "b/own",
            json!({"endpoints": [{"url": "https://own.example"}]}),
        );
        let calls = cluster.apply(Kind::Route, "b/calls", egress("/", json!({})));
        let parents = cluster.apply(
            Kind::Route,
            "a/public",
            route("a.test", prefix("/"), json!({})),
        );
        let public = cluster.apply(
            Kind::Route,
            "b/public",
            route("b.test", prefix("/"), json!({})),
        );
        let mirror = json!({"upstream": "own", "mirror": [{"upstream": "up"}]});
        let mirror = cluster.apply(
            Kind::Route,
            "b/mirror",
            route("c.test", prefix("/"), mirror),
        );
        assert_eq!(
            [&public, &mirror].map(|key| cluster.reason(key)),
            [Some(Reason::CredentialScope); 2]
        );
        assert_eq!(cluster.send("GET b.test/"), Reached::Status(404));
        assert_eq!(cluster.send("GET a.test/"), Reached::Open(parents));
        assert_eq!(cluster.call("b", "/proxy/up/v1"), Reached::Open(calls));

        credential["auth"]["use"] = json!({"hosts": true});
        share(&mut cluster, credential.clone());
        assert_eq!(cluster.send("GET b.test/"), Reached::Open(public));

        let allowed = cluster.compiled.table.clone();
        credential["auth"]["use"] = json!({"hosts": false});
        share(&mut cluster, credential);
        assert_eq!(cluster.send("GET b.test/"), Reached::Status(503));
        cluster.compiled.table = cluster
            .compiled
            .restrict(&allowed, &cluster.snapshot, &cluster.settings)
            .into();
        assert_eq!(
            cluster.send("GET b.test/"),
            Reached::Status(503),
            "a rollback brings back no permission"
        );
    }
}

#[test]
fn no_rewrite_passes_an_enforced_guard_that_can_read_the_path() {
    let mut cluster =
        sharing(json!({"plugins": {"sharing": "enforce", "items": [{"ref": "deny"}]}}));
    let own = cluster.apply(
        Kind::Route,
        "a/own",
        egress("/v1", json!({"replacePrefix": "/v2"})),
    );
    for rewrite in [
        json!({"replacePrefix": "/v1/refunds"}),
        json!({"replacePath": "/v1/refunds"}),
    ] {
        let child = cluster.apply(Kind::Route, "b/refunds", egress("/v1/invoices", rewrite));
        assert_eq!(cluster.reason(&child), Some(Reason::Enforced));
        assert_eq!(
            cluster.call("b", "/proxy/up/v1/invoices"),
            Reached::Status(503)
        );
        assert_eq!(
            cluster.call("b", "/proxy/up/v1/orders"),
            Reached::Guarded(own.clone())
        );
    }

    let mut by_address = guard();
    by_address["plugins"]["sharing"] = "enforce".into();
    share(&mut cluster, by_address);
    assert_eq!(
        cluster.call("b", "/proxy/up/v1/invoices"),
        Reached::Guarded(key(Kind::Route, "b/refunds"))
    );
}

#[test]
fn no_rewrite_reaches_the_paths_of_an_ancestors_guarded_route() {
    let mut cluster = sharing(json!({}));
    let child = cluster.apply(
        Kind::Route,
        "b/other",
        egress("/other", json!({"replacePrefix": "/v1/refunds"})),
    );
    assert_eq!(
        cluster.call("b", "/proxy/up/other"),
        Reached::Open(child.clone())
    );
    let mut enforced = guard();
    enforced["plugins"]["sharing"] = "enforce".into();
    cluster.apply(Kind::Route, "a/refunds", egress("/v1/refunds", enforced));
    assert_eq!(cluster.reason(&child), Some(Reason::Enforced));
    assert_eq!(cluster.call("b", "/proxy/up/other"), Reached::Status(503));
}
