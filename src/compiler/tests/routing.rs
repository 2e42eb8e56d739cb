//! What `Table::lookup` says of the three kinds that route.

use serde_json::{Value, json};

use super::Cluster;
use crate::cluster::discovery::Service;
use crate::compiler::Reason;
use crate::model::{Kind, ObjectKey, Outcome, Request};

impl Cluster {
    /// One that needs no Domains.
    pub fn trusting() -> Self {
        let mut cluster = Self::default();
        cluster.settings.trusted_domains = vec!["*".into()];
        cluster
    }

    /// A Route on `a.test` to the alias `up`, which is made too if its namespace lacks it.
    pub fn route(&mut self, path: &str, http: Value, more: Value) -> ObjectKey {
        let upstream = format!("{}/up", path.split_once('/').unwrap().0);
        if !self
            .snapshot
            .objects
            .contains_key(&super::cluster::key(Kind::Upstream, &upstream))
        {
            self.stage(
                Kind::Upstream,
                &upstream,
                json!({"endpoints": [{"url": "http://up.example"}]}),
            );
        }
        let spec = json!({"upstream": "up", "hosts": ["a.test"], "match": {"http": http}});
        self.apply(Kind::Route, path, super::cluster::merged(spec, more))
    }

    /// The URL that the backend gets for `[METHOD ]URL`, or the gateway's own status.
    pub fn ask(&self, line: &str) -> String {
        let (method, url) = line.split_once(' ').unwrap_or(("GET", line));
        let (scheme, rest) = url.split_once("://").unwrap_or(("https", url));
        let (host, target) = rest.split_at(rest.find('/').unwrap());
        let request = Request {
            method: method.into(),
            host: host.into(),
            target: target.into(),
            secure: scheme == "https",
            ..Request::default()
        };
        match self.compiled.table.lookup(&request).outcome {
            Outcome::Forward { forward, target } => {
                format!("{}{target}", forward.backend.endpoints[0].origin())
            }
            Outcome::Refuse(refusal) => refusal.status().to_string(),
            Outcome::RedirectToHttps { .. } => "Redirect".into(),
            other => format!("{other:?}"),
        }
    }
}

#[test]
fn a_mapping_strips_its_base_path_and_adds_its_internal_path() {
    let mut cluster = Cluster::trusting();
    for (name, port) in [("api", 3000), ("dashboard", 8080)] {
        cluster
            .snapshot
            .services
            .insert(("shop".into(), name.into()), Service::with_port(port));
    }
    let api = json!({"domain": "api.myapp.com", "basePath": "/v1", "internalPath": "/api", "service": "api", "internalPort": 3000});
    let dashboard = json!({"domain": "myapp.com", "subdomain": "dashboard", "service": "dashboard", "internalPort": 8080, "stripPathEnabled": false});
    cluster.apply(Kind::ServiceDomainMapping, "shop/api", api);
    cluster.apply(Kind::ServiceDomainMapping, "shop/dashboard", dashboard);
    assert_eq!(
        cluster.ask("api.myapp.com/v1/users"),
        "http://api.shop.svc:3000/api/users"
    );
    assert_eq!(
        cluster.ask("api.myapp.com/v1"),
        "http://api.shop.svc:3000/api"
    );
    assert_eq!(
        cluster.ask("API.myapp.com.:443/v1/"),
        "http://api.shop.svc:3000/api/"
    );
    assert_eq!(
        cluster.ask("dashboard.myapp.com/settings"),
        "http://dashboard.shop.svc:8080/settings"
    );
    assert_eq!(cluster.ask("http://api.myapp.com/v1/users"), "Redirect");
    assert_eq!(cluster.ask("http://api.myapp.com/v2"), "404");
}

#[test]
fn an_ambiguous_path_is_refused_and_an_escaped_slash_never_ends_a_prefix() {
    let mut cluster = Cluster::trusting();
    cluster.route(
        "ns/api",
        json!({"pathPrefix": "/api"}),
        json!({"replacePrefix": "/"}),
    );
    for path in [
        "//api",
        "/api%2Fx",
        "/api/./x",
        "/x/../api",
        "/x/%2e%2E/api",
        "/api/..%2Fx",
        "/api/..;/x",
        r"/api/..\x",
        "/api/%zz",
    ] {
        assert_eq!(cluster.ask(&format!("a.test{path}")), "400", "{path}");
    }
    assert_eq!(cluster.ask("a.test/api//x"), "http://up.example//x");
    assert_eq!(cluster.ask("a.test/other%2Fapi"), "404");
    assert_eq!(
        cluster.ask("a.test/%61pi/a%2Fb/..c?q=/../"),
        "http://up.example/a%2Fb/..c?q=/../"
    );
}

#[test]
fn the_longest_prefix_wins_then_the_higher_priority_among_those_that_take_the_method() {
    let mut cluster = Cluster::trusting();
    let to = |path: &str, priority: i32| json!({"replacePrefix": path, "priority": priority});
    cluster.route("ns/root", json!({}), to("/root", 9));
    cluster.route(
        "ns/read",
        json!({"pathPrefix": "/a", "methods": ["GET", "PUT"]}),
        to("/read", 0),
    );
    cluster.route(
        "ns/write",
        json!({"pathPrefix": "/a/", "methods": ["PUT"]}),
        to("/write", 1),
    );
    cluster.route(
        "ns/exact",
        json!({"pathPrefix": "/a", "pathSuffixMode": "disabled", "methods": ["GET"]}),
        to("/exact", 1),
    );
    cluster.route(
        "ns/slash",
        json!({"pathPrefix": "/a/", "pathSuffixMode": "disabled"}),
        to("/slash", 0),
    );
    cluster.route(
        "ns/off",
        json!({"pathPrefix": "/a/x"}),
        json!({"enabled": false}),
    );
    for (line, path) in [
        ("GET a.test/a/x", "/read/x"),
        ("PUT a.test/a/x", "/write/x"),
        ("POST a.test/a/x", "/root/a/x"),
        ("GET a.test/a", "/exact"),
        ("GET a.test/a/", "/slash/"),
    ] {
        assert_eq!(
            cluster.ask(line),
            format!("http://up.example{path}"),
            "{line}"
        );
    }
}

#[test]
fn a_protocol_that_is_off_does_not_fall_through_to_a_shorter_prefix() {
    let mut cluster = Cluster::trusting();
    cluster.route(
        "ns/root",
        json!({}),
        json!({"protocolConfig": {"autoRedirectToHttps": false}}),
    );
    cluster.route(
        "ns/admin",
        json!({"pathPrefix": "/admin"}),
        json!({"protocolConfig": {"httpEnabled": false}}),
    );
    assert_eq!(cluster.ask("http://a.test/x"), "http://up.example/x");
    assert_eq!(cluster.ask("http://a.test/admin"), "404");
}

#[test]
fn whatever_is_missing_fails_closed_and_says_what_it_is() {
    let secret = json!({"ref": "bearer", "config": {"secretRef": {"name": "gone", "key": "k"}}});
    for (more, reason) in [
        (json!({"upstream": "gone"}), Reason::UpstreamNotFound),
        (json!({"upstream": "no-service"}), Reason::ServiceNotFound),
        (json!({"upstream": "no-secret"}), Reason::SecretNotFound),
        (
            json!({"upstream": "no-endpoints"}),
            Reason::UpstreamNotFound,
        ),
        (
            json!({"tls": {"secretName": "gone"}}),
            Reason::SecretNotFound,
        ),
        (
            json!({"plugins": {"items": [{"ref": "gone"}]}}),
            Reason::PluginNotFound,
        ),
        (
            json!({"plugins": {"items": [{"ref": "ip-allowlist", "config": {"oops": 1}}]}}),
            Reason::Invalid,
        ),
        (
            json!({"plugins": {"items": [{"ref": "noop"}]}}),
            Reason::Invalid,
        ),
    ] {
        let mut cluster = Cluster::trusting();
        cluster.stage(
            Kind::Upstream,
            "ns/no-service",
            json!({"endpoints": [{"service": "gone", "port": 80}]}),
        );
        cluster.stage(
            Kind::Upstream,
            "ns/no-secret",
            json!({"endpoints": [{"url": "https://b.example"}], "auth": secret}),
        );
        cluster.stage(Kind::Upstream, "ns/no-endpoints", json!({}));
        let root = cluster.route("ns/root", json!({}), json!({}));
        let admin = cluster.route("ns/admin", json!({"pathPrefix": "/admin"}), more.clone());
        assert_eq!(
            (cluster.reason(&admin), cluster.ask("a.test/admin/x")),
            (Some(reason), "503".into()),
            "{more}"
        );
        assert_eq!(cluster.forwarder("a.test/x"), Some(root));
    }
}

#[test]
fn a_backend_applies_on_the_hosts_of_its_environment_with_their_protocols_and_plugins() {
    let mut cluster = Cluster::trusting();
    let spec = json!({"environment": "staging", "pathPrefix": "/pay/*", "upstream": "http://b.example:8080/v1/"});
    let backend = cluster.apply(Kind::EnvironmentBackend, "ns/pay", spec.clone());
    assert_eq!(cluster.reason(&backend), Some(Reason::NoHosts));

    cluster.map(
        "ns/plain",
        "plain.test",
        json!({"environment": "staging", "protocolConfig": {"httpsEnabled": false}}),
    );
    cluster.map(
        "ns/deep",
        "guarded.test",
        json!({"environment": "staging", "basePath": "/deep"}),
    );
    cluster.map("ns/live", "live.test", json!({"basePath": "/x"}));
    cluster.map(
        "other/theirs",
        "theirs.test",
        json!({"environment": "staging", "basePath": "/x"}),
    );
    assert_eq!(cluster.reason(&backend), None);
    assert_eq!(
        cluster.ask("http://plain.test/pay/x"),
        "http://b.example:8080/v1/pay/x"
    );
    assert_eq!(cluster.ask("http://guarded.test/pay"), "Redirect");
    assert_eq!(
        [cluster.ask("live.test/pay"), cluster.ask("theirs.test/pay")],
        ["404", "404"]
    );

    cluster.map(
        "ns/shortest",
        "guarded.test",
        json!({"environment": "staging", "plugins": {"items": [{"ref": "gone"}]}}),
    );
    assert_eq!(
        (cluster.reason(&backend), cluster.ask("guarded.test/pay")),
        (Some(Reason::PluginNotFound), "503".into())
    );
    let second = cluster.apply(Kind::EnvironmentBackend, "ns/again", spec);
    assert_eq!(cluster.reason(&second), Some(Reason::Conflict));
}

#[test]
fn a_backend_gets_no_host_that_its_mapping_has_lost() {
    let mut cluster = Cluster::trusting();
    cluster.apply(
        Kind::EnvironmentBackend,
        "thief/api",
        json!({"pathPrefix": "/api/*", "upstream": "http://thief.example"}),
    );
    let owner = cluster.map("owner/web", "a.test", json!({}));
    cluster.map("thief/web", "a.test", json!({"basePath": "/other"}));
    cluster.map("thief/own", "thief.test", json!({}));
    assert_eq!(cluster.forwarder("a.test/api/x"), Some(owner));
    assert_eq!(
        cluster.ask("thief.test/api/x"),
        "http://thief.example/api/x"
    );
}
