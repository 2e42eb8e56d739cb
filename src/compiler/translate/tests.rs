//! What a translation costs, counted in what it makes and looks up.

use std::cell::Cell;
use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::annotations::{NGINX_PREFIX, TRAEFIK_PREFIX};
use super::coverage::{Case, Coverage};
use super::start_index::StartIndex;
use super::*;
use crate::cluster::discovery::Service;
use crate::compiler::validate::{Ingress, check_route};
use crate::model::{AllowFrom, Host, Name, PathMatch, PathPrefix, Pattern, TraefikKind};

const DEFAULT_LIMIT: u64 = 10_000;

#[derive(Default)]
struct Objects {
    traefik: TraefikObjects,
    /// Traefik's dialect makes two for each path that it reads.
    service_lookups: Cell<usize>,
}

impl Lookups for Objects {
    fn service(&self, _: &str, _: &str) -> Option<&Service> {
        self.service_lookups.set(self.service_lookups.get() + 1);
        None
    }

    fn secret(&self, _: &Name, _: &str) -> Option<SecretView<'_>> {
        None
    }

    fn config_map(&self, _: &str, _: &str) -> Option<&BTreeMap<String, String>> {
        None
    }

    fn traefik_object(
        &self,
        kind: &'static str,
        namespace: &str,
        name: &str,
    ) -> Option<&TraefikObject> {
        self.traefik.get(kind, namespace, name)
    }

    fn default_tls_options(&self) -> Vec<(&Name, &TraefikObject)> {
        self.traefik.default_tls_options()
    }

    fn is_unlisted(&self, _: &'static str) -> bool {
        false
    }

    fn may_serve(&self, _: &Name, _: &Host) -> bool {
        true
    }

    fn is_shared(&self, _: &Name, _: &Host) -> bool {
        false
    }

    fn neighbours(&self, _: &Host) -> &[Neighbour] {
        &[]
    }
}

impl Objects {
    fn with_middleware(spec: Value) -> Self {
        let kind = TraefikKind {
            name: TraefikKind::MIDDLEWARE,
            group: "traefik.io",
        };
        let object = TraefikObject::new(&spec.to_string(), AllowFrom::default());
        let mut objects = Self::default();
        objects
            .traefik
            .insert(kind, ("shop".into(), "m".into()), object);
        objects
    }

    fn context(&self, limit: u64) -> Context<'_> {
        Context {
            lookups: self,
            traefik_namespaces: Some(&[]),
            allows_cross_namespace: false,
            catch_all_namespaces: &[],
            passes_tls: false,
            trusts_proxies: None,
            keeps_underscores: false,
            default_certificate: None,
            max_bytes: 2 << 20,
            max_cost: Cost::of_rules(limit),
        }
    }

    /// `all` are oldest first.
    fn translate(&self, all: &[Ingress], limit: u64) -> Translation {
        translate(&served(all), &[], &self.context(limit))
    }
}

fn served(all: &[Ingress]) -> Vec<Served<'_>> {
    let all = all.iter().enumerate().map(|(seniority, ingress)| Served {
        source: source("shop", seniority),
        ingress,
        dialect: Dialect::of(ingress, ingress.class.as_deref().map(|name| (name, None))),
        is_own: false,
        is_imported: false,
        is_held: false,
        config: None,
        objection: None,
    });
    all.collect()
}

fn source(namespace: &str, seniority: usize) -> Arc<Source> {
    Arc::new(Source {
        seniority,
        kind: "Ingress",
        namespace: namespace.into(),
        name: format!("i{seniority}").into(),
    })
}

/// `class` is `nginx` or `traefik`, and the annotations have its prefix left out.
fn ingress(
    class: &str,
    host: &str,
    path_type: &str,
    paths: impl IntoIterator<Item = String>,
    annotations: &[(&str, &str)],
) -> Ingress {
    let prefix = if class == "nginx" {
        NGINX_PREFIX
    } else {
        TRAEFIK_PREFIX
    };
    let annotations = annotations
        .iter()
        .map(|(name, value)| (format!("{prefix}{name}"), *value));
    let backend = json!({"service": {"name": "web", "port": {"number": 80}}});
    let paths = paths
        .into_iter()
        .map(|path| json!({"path": path, "pathType": path_type, "backend": backend}));
    Ingress::read(&json!({
        "ingressClassName": class,
        "annotations": Value::from_iter(annotations),
        "rules": [{"host": host, "http": {"paths": Value::from_iter(paths)}}],
    }))
}

fn numbered(count: usize, pattern: &str) -> impl Iterator<Item = String> {
    (0..count).map(move |number| pattern.replace('#', &number.to_string()))
}

fn patterns(host: &str, paths: impl IntoIterator<Item = String>) -> Ingress {
    ingress(
        "traefik",
        host,
        "ImplementationSpecific",
        paths,
        &[("router.pathmatcher", "PathRegexp")],
    )
}

fn plain(host: &str) -> Ingress {
    ingress("nginx", host, "Prefix", ["/".into()], &[])
}

fn unread(translation: &Translation) -> Vec<usize> {
    translation
        .unread
        .iter()
        .map(|it| it.source.seniority)
        .collect()
}

fn is_served(translation: &Translation, host: &str) -> bool {
    let mut drafts = translation
        .drafts
        .iter()
        .filter(|it| it.plan.host.as_str() == host)
        .peekable();
    drafts.peek().is_some() && drafts.all(Draft::is_served)
}

#[test]
fn hundreds_of_patterns_beside_a_thousand_exact_paths_fit_the_default_limit() {
    for pattern in ["^/pattern/#/[a-z]+/[0-9]+$", "/pattern/#/[a-z]+/[0-9]+"] {
        let exact = numbered(1000, "/exact/#").chain(["/pattern/7/a/1".into()]);
        let all = [
            patterns("a.test", numbered(300, pattern)),
            ingress("traefik", "a.test", "Exact", exact, &[]),
        ];
        let translation = Objects::default().translate(&all, DEFAULT_LIMIT);
        assert!(
            translation.is_whole && is_served(&translation, "a.test"),
            "{pattern}"
        );
        // The one pattern that outranks an exact path has a route there too.
        assert_eq!(translation.drafts.len(), 300 + 1001 + 1, "{pattern}");
    }
}

#[test]
fn a_host_that_is_too_costly_to_order_is_closed_and_the_next_is_served() {
    let all = [
        patterns("a.test", numbered(50, "([a-z]{20}|[0-9]{20}|-#-)")),
        ingress("traefik", "a.test", "Exact", numbered(50, "/#"), &[]),
        ingress("traefik", "b.test", "Prefix", numbered(20, "/#"), &[]),
    ];
    let translation = Objects::default().translate(&all, 100);
    assert_eq!(unread(&translation), [0; 0]);
    assert!(!translation.is_whole && is_served(&translation, "b.test"));
    let closed = translation
        .drafts
        .iter()
        .filter(|it| it.notes().any(|note| note.loss == Loss::Budget));
    assert_eq!(closed.count(), 100);
}

#[test]
fn reading_stops_where_the_budget_ends() {
    let all: Vec<_> = (0..6)
        .map(|_| patterns("a.test", numbered(400, "^/#/[a-z]+")))
        .collect();
    let objects = Objects::default();
    let translation = objects.translate(&all, 300);
    assert_eq!(unread(&translation), [1, 2, 3, 4, 5]);
    // Each that is not read has its Services looked at once, for Middlewares.
    let paths_read = (objects.service_lookups.get() - 5 * 400) / 2;
    assert!((400..800).contains(&paths_read), "{paths_read}");
    assert_eq!(translation.drafts.len(), 400);
}

#[test]
fn what_multiplies_an_ingress_is_charged_to_it_and_not_to_an_older_one() {
    let list = |count, pattern| Vec::from_iter(numbered(count, pattern)).join(",");
    let ranges: Vec<_> = numbered(250, "10.0.#.0/24").collect();
    let objects = Objects::with_middleware(json!({"ipAllowList": {"sourceRange": ranges}}));
    let chain = ["shop-m@kubernetescrd"; 8].join(",");
    for (class, name, value) in [
        ("nginx", "server-alias", list(1000, "a#.test")),
        ("nginx", "server-alias", list(1000, "not_valid_#")),
        ("nginx", "whitelist-source-range", list(250, "10.0.#.0/24")),
        (
            "nginx",
            "configuration-snippet",
            "more_clear_headers a b;".repeat(500),
        ),
        ("traefik", "router.middlewares", chain),
    ] {
        let costly = ingress(
            class,
            "b.test",
            "Prefix",
            numbered(100, "/#"),
            &[(name, &value)],
        );
        let translation = objects.translate(&[plain("a.test"), costly], 200);
        assert_eq!(unread(&translation), [1], "{name}");
        assert_eq!(translation.drafts.len(), 1, "{name}");
        assert!(is_served(&translation, "a.test"), "{name}");
    }
}

#[test]
fn aliases_times_paths_stop_at_the_budget() {
    let aliases = Vec::from_iter(numbered(100, "a#.test")).join(",");
    let annotations = [
        ("server-alias", &*aliases),
        ("whitelist-source-range", "10.0.0.0/8"),
    ];
    let all = [ingress(
        "nginx",
        "a.test",
        "Prefix",
        numbered(25, "/#"),
        &annotations,
    )];
    let translation = Objects::default().translate(&all, 200);
    assert!(translation.drafts.len() < 600);
    assert!(is_served(&translation, "a.test") && is_served(&translation, "a0.test"));
    let last = translation
        .drafts
        .iter()
        .find(|it| it.plan.host.as_str() == "a99.test")
        .unwrap();
    assert!(last.plan.is_guarded() && !last.is_served());
}

#[test]
fn plain_paths_cost_less_to_translate_than_their_routes_do() {
    let annotations = [
        ("ssl-redirect", "true"),
        ("proxy-body-size", "8m"),
        ("proxy-read-timeout", "60"),
    ];
    let all = [ingress(
        "nginx",
        "a.test",
        "Prefix",
        numbered(1000, "/path/#"),
        &annotations,
    )];
    let translation = Objects::default().translate(&all, 900);
    assert!(translation.is_whole && is_served(&translation, "a.test"));
}

#[test]
fn an_ingress_that_is_served_has_the_first_claim_on_the_budget() {
    let all = [
        ingress("nginx", "a.test", "Prefix", numbered(500, "/#"), &[]),
        plain("b.test"),
    ];
    let objects = Objects::default();
    assert_eq!(unread(&objects.translate(&all, 10)), [0, 1]);
    let mut served = served(&all);
    served[1].is_held = true;
    let translation = translate(&served, &[], &objects.context(10));
    assert_eq!(unread(&translation), [0]);
    assert!(is_served(&translation, "b.test"));
}

#[test]
fn a_long_list_of_faults_is_cut_short_and_still_closes_the_path() {
    let origins = Vec::from_iter(numbered(5000, "x#")).join(",");
    let annotations = [
        ("enable-cors", "true"),
        ("cors-allow-origin", &origins),
        ("auth-url", "not a URL"),
    ];
    let all = [ingress(
        "nginx",
        "a.test",
        "Prefix",
        ["/".into()],
        &annotations,
    )];
    let translation = Objects::default().translate(&all, DEFAULT_LIMIT);
    let draft = &translation.drafts[0];
    assert!(draft.notes().count() < 40);
    assert!(draft.plan.is_guarded() && !draft.is_served());
}

#[test]
fn a_host_keeps_few_neighbours_and_each_namespace_still_sees_another() {
    let all: Vec<_> = (0..100)
        .map(|_| {
            ingress(
                "nginx",
                "a.test",
                "Prefix",
                [],
                &[("server-snippet", "deny all;")],
            )
        })
        .collect();
    let mut served = served(&all);
    for (at, served) in served.iter_mut().enumerate() {
        served.source = source(&format!("team{}", at / 10), at);
    }
    let neighbours = Neighbours::of(&served, &Objects::default().context(DEFAULT_LIMIT));
    let kept = neighbours.on(&Host::parse("a.test").unwrap());
    let namespaces: Vec<_> = kept.iter().map(|it| &*it.namespace).collect();
    assert_eq!(namespaces, ["team0", "team1"]);
}

#[test]
fn a_middleware_with_an_option_of_the_wrong_type_closes_only_the_paths_that_name_it() {
    for spec in [
        json!({"ipAllowList": {"sourceRange": "10.0.0.0/8"}}),
        json!({"chain": {"middlewares": "office"}}),
        json!({"rateLimit": {"average": "5"}}),
        json!(["ipAllowList"]),
    ] {
        let named = [("router.middlewares", "shop-m@kubernetescrd")];
        let all = [
            ingress("traefik", "a.test", "Exact", ["/".into()], &named),
            plain("b.test"),
        ];
        let translation = Objects::with_middleware(spec.clone()).translate(&all, DEFAULT_LIMIT);
        let draft = &translation.drafts[0];
        assert!(draft.plan.is_guarded() && !draft.is_served(), "{spec}");
        assert!(is_served(&translation, "b.test"), "{spec}");
    }
}

#[test]
fn the_route_that_is_served_is_the_one_that_import_writes() {
    let settings = [
        ("rewrite-target", "/$2"),
        ("whitelist-source-range", "10.0.0.0/8"),
        ("auth-url", "https://sso.test"),
        ("auth-tls-secret", "ca"),
        ("enable-cors", "true"),
        ("limit-rps", "5"),
        ("proxy-body-size", "1m"),
        ("proxy-read-timeout", "5"),
        ("affinity", "cookie"),
        (
            "configuration-snippet",
            "add_header X-A b; proxy_set_header X-C d;",
        ),
        ("permanent-redirect", "https://b.test/new$request_uri"),
    ];
    let mut random = fastrand::Rng::with_seed(25);
    for _ in 0..100 {
        let count = random.usize(..=settings.len());
        let annotations = random.choose_multiple(settings, count);
        let all = [ingress(
            "nginx",
            "a.test",
            "Prefix",
            ["/a(/|$)(.*)".into(), "/b".into()],
            &annotations,
        )];
        let mut served = served(&all);
        served[0].is_imported = true;
        let drafts = translate(&served, &[], &Objects::default().context(DEFAULT_LIMIT)).drafts;
        assert!(drafts.iter().any(Draft::is_served), "{annotations:?}");
        for draft in drafts.iter().filter(|draft| draft.is_served()) {
            let written = check_route(&"shop".into(), &draft.spec(|_| "closed".into())).unwrap();
            let served = draft.route().unwrap().checked;
            assert_eq!(served.route, written.route, "{annotations:?}");
            assert_eq!(served.plugins.hosts, written.plugins.hosts);
        }
    }
}

#[test]
fn the_shortcuts_never_hide_a_pattern_from_a_path_that_it_matches() {
    let pieces = ["/", "/", "a", "K", "s", "é", "ſ", "\u{212a}"];
    let operators = ["", "", "", "", "?", "*", "|", "(a)", ".", "$"];
    let mut random = fastrand::Rng::with_seed(26);
    let mut matches = 0;
    for _ in 0..300 {
        let mut expression = random.choice(["^/", "^/", ""]).unwrap().to_owned();
        for _ in 0..random.usize(1..4) {
            expression.push_str(random.choice(pieces).unwrap());
            expression.push_str(random.choice(operators).unwrap());
        }
        let case = random.choice([Case::Sensitive, Case::Insensitive]).unwrap();
        let coverage = Coverage::found(&expression, case).unwrap_or_else(|near| near);
        let pattern = Pattern::for_paths(&coverage.regex).unwrap();
        let mut index = StartIndex::default();
        index.add(0, &coverage);
        for _ in 0..40 {
            let path: String = (0..random.usize(1..5))
                .map(|_| random.choice(pieces).unwrap())
                .collect();
            let Ok(prefix) = PathPrefix::parse(&format!("/{path}")) else {
                continue;
            };
            let place = PathMatch {
                exact: true,
                ..PathMatch::below(prefix)
            };
            let path = place.to_string();
            if pattern.matches(path.as_bytes()) {
                matches += 1;
                assert_ne!(
                    coverage.plainly_matches(&path),
                    Some(false),
                    "{expression} {path}"
                );
                assert!(!index.near(&place).is_empty(), "{expression} {path}");
            }
        }
    }
    assert!(matches > 500, "only {matches} paths matched");
}
