//! A guard that is refused closes its matches, and takes nothing else.

use serde_json::{Value, json};

use super::gateways::{self, ingress};
use super::reached::{Reached, reached, request};
use super::{Cluster, key, merged};
use crate::compiler::{Reason, Serving};
use crate::model::{Kind, ObjectKey, Request, to_json};

const CLOSED: Reached = Reached::Status(503);

pub fn guard() -> Value {
    json!({"plugins": {"items": [{"ref": "ip-allowlist", "config": {"cidrs": ["192.0.2.0/24"]}}]}})
}

/// A guard on a spec that is invalid for another reason.
fn refused_guard() -> Value {
    merged(guard(), json!({"retry": {"attempts": 1, "backoff": "11s"}}))
}

/// A Route to the alias `up`, over plain HTTP too.
pub fn route(host: &str, http: Value, more: Value) -> Value {
    let protocols = json!({"autoRedirectToHttps": false});
    merged(
        json!({"upstream": "up", "hosts": [host], "match": {"http": http}, "protocolConfig": protocols}),
        more,
    )
}

pub fn prefix(path: &str) -> Value {
    json!({"pathPrefix": path})
}

/// With the Gateway `edge/main`, and an Upstream `up` in the namespaces `a` and `b`.
pub fn cluster() -> Cluster {
    let mut cluster = gateways::cluster();
    for name in ["a/up", "b/up"] {
        cluster.apply(
            Kind::Upstream,
            name,
            json!({"endpoints": [{"service": "web", "port": 80}]}),
        );
    }
    cluster.apply(
        Kind::IngressClass,
        "pointsman",
        json!({"controller": crate::compiler::translate::CONTROLLER}),
    );
    cluster.apply(
        Kind::Plugin,
        "a/deny",
        json!({"type": "guard", "source": "fn on_request(request, config) {}"}),
    );
    cluster
}

fn with_open_root() -> (Cluster, ObjectKey) {
    let mut cluster = cluster();
    let open = cluster.apply(
        Kind::Route,
        "a/open",
        route("a.test", prefix("/"), json!({})),
    );
    (cluster, open)
}

impl Cluster {
    pub fn send(&self, line: &str) -> Reached {
        reached(&self.compiled.table, &request(line))
    }

    pub fn send_to_gateway(&self, line: &str) -> Reached {
        reached(
            &self
                .compiled
                .table
                .in_scope(Some(&key(Kind::Gateway, "edge/main"))),
            &request(line),
        )
    }

    pub fn call(&self, caller: &str, target: &str) -> Reached {
        reached(
            &self.compiled.table,
            &Request {
                caller: Some(caller.into()),
                ..request(&format!("GET egress{target}"))
            },
        )
    }
}

#[test]
fn a_new_guard_that_is_invalid_or_over_quota_answers_503_on_its_matches_alone() {
    for (more, limit, reason) in [
        (refused_guard(), 10, Reason::Invalid),
        (guard(), 2, Reason::QuotaExceeded),
    ] {
        let (mut cluster, open) = with_open_root();
        let public = cluster.apply(
            Kind::Route,
            "a/public",
            route("a.test", prefix("/admin/public"), json!({})),
        );
        cluster.apply(
            Kind::Tenant,
            "a",
            json!({"limits": {"maxRoutesPerProject": limit}}),
        );
        let admin = cluster.apply(
            Kind::Route,
            "a/admin",
            route("a.test", prefix("/admin"), more),
        );
        assert_eq!(
            (cluster.reason(&admin), cluster.verdict(&admin).serving),
            (Some(reason), Serving::Closed)
        );
        assert_eq!(cluster.send("GET a.test/admin/users"), CLOSED);
        assert_eq!(cluster.send("GET a.test/administer"), Reached::Open(open));
        assert_eq!(
            cluster.send("GET a.test/admin/public"),
            Reached::Open(public)
        );
    }
}

#[test]
fn a_refused_route_with_no_guard_closes_nothing() {
    let (mut cluster, open) = with_open_root();
    let more = json!({"retry": {"attempts": 1, "backoff": "11s"}, "plugins": {"items": [{"ref": "request-id"}]}});
    let plain = cluster.apply(
        Kind::Route,
        "a/plain",
        route("a.test", prefix("/plain"), more),
    );
    assert_eq!(cluster.verdict(&plain).serving, Serving::Nothing);
    assert_eq!(cluster.send("GET a.test/plain"), Reached::Open(open));
}

#[test]
fn a_guard_that_loses_a_conflict_leaves_the_winner_only_what_it_won() {
    let (mut cluster, _) = with_open_root();
    let only_options = json!({"pathPrefix": "/admin", "methods": ["OPTIONS"]});
    let options = cluster.apply(
        Kind::Route,
        "a/options",
        route("a.test", only_options, json!({})),
    );
    let admin = cluster.apply(
        Kind::Route,
        "a/admin",
        route("a.test", prefix("/admin"), guard()),
    );
    assert_eq!(cluster.reason(&admin), Some(Reason::Conflict));
    assert_eq!(cluster.send("GET a.test/admin"), CLOSED);
    assert_eq!(cluster.send("OPTIONS a.test/admin"), Reached::Open(options));

    let posts = cluster.apply(
        Kind::Route,
        "a/posts",
        route("a.test", json!({"methods": ["POST"]}), guard()),
    );
    assert_eq!(cluster.reason(&posts), Some(Reason::Conflict));
    assert_eq!(cluster.send("POST a.test/"), CLOSED);
    assert!(matches!(cluster.send("GET a.test/"), Reached::Open(_)));
}

#[test]
fn where_a_match_cannot_be_read_its_prefix_closes() {
    for (http, closed, open) in [
        (prefix("/admin/*"), "/admin/x", "/other"),
        (prefix("admin"), "/admin", "/other"),
        (prefix("/caf%C3%A9/a b"), "/caf%C3%A9/a%20b", "/other"),
        (
            json!({"pathPrefix": "/admin", "pathRegex": "(?=x)"}),
            "/admin/x",
            "/other",
        ),
        (
            json!({"pathPrefix": "/admin", "methods": ["get"]}),
            "/admin",
            "/other",
        ),
    ] {
        let (mut cluster, root) = with_open_root();
        cluster.apply(
            Kind::Route,
            "a/admin",
            route("https://a.test/", http.clone(), guard()),
        );
        assert_eq!(
            cluster.send(&format!("GET a.test{closed}")),
            CLOSED,
            "{http}"
        );
        assert_eq!(
            cluster.send(&format!("GET a.test{open}")),
            Reached::Open(root),
            "{http}"
        );
    }
}

#[test]
fn a_closure_takes_no_request_of_another_namespace() {
    let mut cluster = cluster();
    cluster.settings.trusted_domains.clear();
    cluster.own(
        "a/shared",
        "shared.test",
        json!({"projects": ["b"], "shareHosts": true}),
    );
    cluster.own("b/own", "b.test", json!({"projects": ["a"]}));
    cluster.apply(
        Kind::Route,
        "a/open",
        route("shared.test", prefix("/"), json!({})),
    );
    let gets = json!({"pathPrefix": "/api", "methods": ["GET"]});
    let shared = cluster.apply(Kind::Route, "b/api", route("shared.test", gets, json!({})));
    let own = cluster.apply(
        Kind::Route,
        "b/own",
        route("b.test", prefix("/api"), json!({})),
    );
    let wildcard = cluster.apply(
        Kind::Route,
        "b/all",
        route("*.b.test", prefix("/"), json!({})),
    );
    let hosts = json!({"hosts": ["shared.test", "b.test", "x.b.test", "nobodys.test"]});
    cluster.apply(
        Kind::Route,
        "a/admin",
        route(
            "",
            prefix("/api/admin"),
            merged(refused_guard(), hosts.clone()),
        ),
    );
    cluster.apply(
        Kind::Route,
        "a/other",
        route("", prefix("/other"), merged(refused_guard(), hosts)),
    );

    assert_eq!(cluster.send("POST shared.test/api/admin"), CLOSED);
    assert_eq!(
        cluster.send("GET shared.test/api/admin"),
        Reached::Open(shared)
    );
    assert_eq!(cluster.send("GET b.test/api/admin"), Reached::Open(own));
    assert_eq!(
        cluster.send("GET x.b.test/api/admin"),
        Reached::Open(wildcard)
    );
    assert_eq!(cluster.send("GET b.test/other"), Reached::Status(404));
    assert_eq!(cluster.send("GET nobodys.test/other"), Reached::Status(404));
}

#[test]
fn a_closure_holds_no_host_and_leaves_the_rest_of_its_own_wildcard_served() {
    let mut cluster = cluster();
    let wildcard = cluster.apply(
        Kind::Route,
        "a/all",
        route("*.a.test", prefix("/"), json!({})),
    );
    cluster.apply(
        Kind::Route,
        "a/admin",
        route("x.a.test", prefix("/admin"), refused_guard()),
    );
    assert_eq!(cluster.send("GET x.a.test/admin"), CLOSED);
    assert_eq!(
        cluster.send("GET x.a.test/"),
        Reached::Open(wildcard.clone())
    );
    assert_eq!(cluster.send("GET y.a.test/admin"), Reached::Open(wildcard));
    assert!(!cluster.compiled.table.virtual_hosts()["x.a.test"].wants_certificate);

    cluster.apply(
        Kind::Route,
        "a/alone",
        route("free.test", prefix("/"), refused_guard()),
    );
    assert_eq!(cluster.send("GET free.test/"), CLOSED);
    let taker = cluster.apply(
        Kind::Route,
        "b/taker",
        route("free.test", prefix("/"), json!({})),
    );
    assert_eq!(cluster.send("GET free.test/"), Reached::Open(taker));
}

#[test]
fn a_refused_edit_leaves_the_last_spec_serving_and_says_that_its_guard_is_not_in_force() {
    let (mut cluster, open) = with_open_root();
    cluster.apply(
        Kind::Route,
        "a/open",
        route("a.test", prefix("/"), json!({"timeout": "never"})),
    );
    assert!(
        !cluster.message(&open).contains("not in force"),
        "{}",
        cluster.message(&open)
    );
    cluster.apply(
        Kind::Route,
        "a/open",
        route("a.test", prefix("/"), refused_guard()),
    );
    assert_eq!(cluster.send("GET a.test/"), Reached::Open(open.clone()));
    assert!(
        cluster
            .message(&open)
            .contains("guard that this edit adds or changes is not in force")
    );
}

#[test]
fn a_guarded_rule_that_is_cut_off_a_vast_http_route_is_closed() {
    let mut cluster = cluster();
    let open = cluster.apply(
        Kind::HTTPRoute,
        "a/open",
        gateways::route(&["a.test"], json!({})),
    );
    let vast = |number: usize| {
        let headers: Vec<_> = (0..4)
            .map(|it| json!({"name": format!("x-{it}"), "value": "v".repeat(4000)}))
            .collect();
        json!({"matches": [{"path": {"value": format!("/{number}")}, "headers": headers}]})
    };
    let filter = json!({"type": "ExtensionRef", "extensionRef": {"group": "pointsman.dev", "kind": "Plugin", "name": "deny"}});
    let guarded = json!({"matches": [{"path": {"value": "/admin"}}], "filters": [filter]});
    let rules: Vec<_> = (0..52).map(vast).chain([guarded]).collect();
    let spec = merged(
        gateways::route(&["a.test"], json!({})),
        json!({"rules": rules}),
    );
    cluster.apply(Kind::HTTPRoute, "a/vast", spec);
    assert_eq!(cluster.send_to_gateway("GET a.test/admin"), CLOSED);
    assert_eq!(
        cluster.send_to_gateway("GET a.test/other"),
        Reached::Open(open)
    );
}

#[test]
fn past_the_bound_more_of_the_namespaces_own_routes_close_and_the_table_stays_small() {
    let (mut cluster, open) = with_open_root();
    let theirs = cluster.apply(
        Kind::Route,
        "b/open",
        route("b.test", prefix("/"), json!({})),
    );
    let elsewhere = cluster.apply(
        Kind::Route,
        "a/elsewhere",
        route("c.test", prefix("/"), json!({})),
    );
    cluster.apply(
        Kind::Tenant,
        "a",
        json!({"limits": {"maxRoutesPerProject": 2}}),
    );
    for number in 0..1000 {
        let hosts = json!({"hosts": ["a.test", "b.test", format!("{number}.test")]});
        let spec = route(
            "",
            prefix(&format!("/team/{number}")),
            merged(guard(), hosts),
        );
        cluster.stage(Kind::Route, &format!("a/guarded-{number}"), spec);
    }
    cluster.compile();
    for number in 0..1000 {
        assert_eq!(cluster.send(&format!("GET a.test/team/{number}")), CLOSED);
    }
    assert_eq!(
        cluster.send("GET a.test/other"),
        Reached::Open(open.clone())
    );
    assert_eq!(cluster.send("GET b.test/team/999"), Reached::Open(theirs));
    assert_eq!(
        cluster.send("GET c.test/team/999"),
        Reached::Open(elsewhere.clone())
    );
    assert_eq!(
        (cluster.reason(&open), cluster.reason(&elsewhere)),
        (Some(Reason::QuotaExceeded), None)
    );
    let bytes: usize = cluster
        .compiled
        .table
        .entries()
        .values()
        .map(|entry| to_json(entry).len())
        .sum();
    assert!(bytes < 100_000, "{bytes}");
}

#[test]
fn a_refused_guard_on_an_upstream_or_an_ancestors_route_closes_what_would_have_inherited_it() {
    let egress = |path: &str, more| {
        merged(
            json!({"upstream": "up", "match": {"http": prefix(path)}}),
            more,
        )
    };
    let mut enforced = refused_guard();
    enforced["plugins"]["sharing"] = "enforce".into();

    let mut cluster = cluster();
    cluster.apply(Kind::Tenant, "b", json!({"parent": "a"}));
    let open = cluster.apply(Kind::Route, "a/open", egress("/", json!({})));
    cluster.apply(Kind::Route, "b/longer", egress("/refunds/all", json!({})));
    cluster.apply(
        Kind::Route,
        "a/refunds",
        egress("/refunds", enforced.clone()),
    );
    assert_eq!(cluster.call("a", "/proxy/up/refunds"), CLOSED);
    assert_eq!(cluster.call("b", "/proxy/up/refunds/all"), CLOSED);
    assert_eq!(cluster.call("b", "/proxy/up/invoices"), Reached::Open(open));

    cluster.delete(&key(Kind::Upstream, "a/up"));
    cluster.apply(
        Kind::Upstream,
        "a/up",
        merged(
            json!({"endpoints": [{"service": "web", "port": 80}]}),
            enforced,
        ),
    );
    assert_eq!(cluster.call("b", "/proxy/up/invoices"), CLOSED);
}

#[test]
fn an_environment_backend_does_not_open_what_a_closed_guard_was_for() {
    let mut cluster = cluster();
    let plain = json!({"protocolConfig": {"autoRedirectToHttps": false}});
    cluster.map("a/site", "a.test", plain);
    for name in ["route", "ingress"] {
        let spec = json!({"environment": "default", "pathPrefix": format!("/{name}/api/*"), "upstream": "http://up.example"});
        cluster.apply(Kind::EnvironmentBackend, &format!("a/{name}"), spec);
    }
    assert!(
        matches!(cluster.send("GET a.test/route/api"), Reached::Open(key) if key.kind == Kind::EnvironmentBackend)
    );
    cluster.apply(
        Kind::Route,
        "a/admin",
        route("a.test", prefix("/route"), refused_guard()),
    );
    let annotations = json!({"nginx.ingress.kubernetes.io/whitelist-source-range": "nonsense"});
    let spec = merged(
        ingress("pointsman", "a.test", "/ingress"),
        json!({"annotations": annotations}),
    );
    cluster.apply(Kind::Ingress, "a/admin", spec);
    assert_eq!(
        [
            cluster.send("GET a.test/route/api"),
            cluster.send("GET a.test/ingress/api")
        ],
        [CLOSED, CLOSED]
    );
}
