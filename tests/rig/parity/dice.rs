//! Seeded random manifests and requests, drawn from few enough words that they often meet.

use std::collections::HashSet;

use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::harness::{Backend, Namespace, Value, json};

pub const SEGMENTS: [&str; 12] = [
    "a",
    "a",
    "b",
    "api",
    "API",
    "v1.0",
    "a-b",
    "café",
    "éa",
    "~x_",
    "@a:b",
    "(c+,'$&!=)",
];
const ADDED: [&str; 8] = [
    "/",
    "/",
    "/in",
    "/in/deep/",
    "/é",
    "/a%20b",
    "/$1:x@y",
    "/{env.HOME}",
];
pub const METHODS: [&str; 7] = ["GET", "GET", "GET", "POST", "PUT", "OPTIONS", "PROPFIND"];
const HEADERS: [(&str, &str); 6] = [
    ("X-A", "1"),
    ("x-a", "12"),
    ("X-A", ""),
    ("X-B", "one, two"),
    ("X-B", "One"),
    ("X-B", "é"),
];
const ODD_SEGMENTS: [&str; 42] = [
    "",
    "/a",
    "%2Fa",
    ".",
    "..",
    "%2e",
    "%2E%2e",
    ".%2e",
    "...",
    "..a",
    "a.",
    "..;x",
    "..%3B",
    r"..\a",
    r"a\b",
    "%5C..",
    "a%2Fb",
    "a%2fb",
    "%2F",
    "..%2F",
    "a;v=1",
    "a%3Bb",
    "a%20b",
    "a+b",
    "%25",
    "%252F",
    "%252e",
    "%00",
    "%0A",
    "%3F",
    "%23",
    "a|b",
    "é",
    "%ff",
    "%zz",
    "%",
    "a:b@c",
    "[x]",
    "(!*')",
    "{env.HOME}",
    "$1",
    "apiary",
];
/// What may end a segment for some backends.
const PARAMETERS: [&str; 7] = [";", ";x", ";x=1;y", "%3Bx", ";a%2Fb", r"\", "%5ca"];
const PATTERNS: [&str; 6] = [
    ".*",
    "(.*)/([^/]+)",
    "(.*)a(.?)",
    r"(/\w+)+/?",
    "(?i).*(api|é|@).*",
    "(.*)(%2F|;| ).*",
];
const QUERIES: [&str; 20] = [
    "page=1",
    "page=%31&other=a+b",
    "other=a%20b&page=1&x=%",
    "page=1%",
    "other=%2a&x;y",
    "Page=1&other=*",
    "",
    "page=1",
    "page=1&page=2",
    "other=1",
    "page=1&other",
    "p%61ge=1",
    "page=a%2Fb+c",
    "page=/../x//y",
    "page=1;other=2",
    "page=%zz",
    "&page=&",
    "page={env.HOME}",
    "page=a?b",
    "=1",
];

pub struct Dice(TestRunner);

/// A request, before it is given to an engine.
#[derive(Clone, Debug)]
pub struct Probe {
    pub method: &'static str,
    pub host: String,
    pub target: String,
    pub secure: bool,
    pub has_certificate: bool,
    pub egress: bool,
    pub preflight_for: Option<&'static str>,
    pub more_headers: Vec<(&'static str, &'static str)>,
}

pub struct World {
    pub objects: Vec<Value>,
    pub hosts: Vec<String>,
    /// The host or alias, and the prefix, of each route.
    pub aims: Vec<(String, String)>,
}

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(TestRunner::new(Config {
            rng_seed: RngSeed::Fixed(seed),
            ..Config::default()
        }))
    }

    pub fn below(&mut self, bound: usize) -> usize {
        (0..bound).new_tree(&mut self.0).unwrap().current()
    }

    pub fn one_in(&mut self, chances: usize) -> bool {
        self.below(chances) == 0
    }

    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())].clone()
    }

    fn protocols(&mut self) -> Value {
        let both = json!({"autoRedirectToHttps": false});
        self.pick(&[
            both.clone(),
            both.clone(),
            both,
            json!({}),
            json!({"httpEnabled": false}),
            json!({"httpsEnabled": false}),
        ])
    }

    /// No two objects claim the same thing, so the order in which they arrive does not matter.
    pub fn world(&mut self, ns: &Namespace, backends: &[Backend]) -> World {
        let hosts: Vec<_> = ["a", "b.a", "*", "*.a", "*.w", "xn--bcher-kva"]
            .iter()
            .map(|label| ns.host(label))
            .collect();
        let object = |kind: &str, name: String, spec: Value| json!({"apiVersion": "pointsman.dev/v1alpha1", "kind": kind, "metadata": {"name": name, "namespace": ns.name}, "spec": spec});
        let mut objects = Vec::new();
        for (n, backend) in backends.iter().enumerate() {
            let mut spec =
                json!({"endpoints": [{"url": format!("{}{}", backend.url, self.pick(&ADDED))}]});
            if n == 2 && self.one_in(2) {
                spec["host"] = "up.internal".into();
                spec["tls"] = json!({"serverName": "localhost"});
            }
            objects.push(object("Upstream", format!("up{n}"), spec));
        }
        let mut claimed = HashSet::new();
        let mut aims = Vec::new();
        // Enough hosts, and enough egress targets, that dispatch is nested.
        // The last crowd's names all begin as the first host does when it is asked for with a trailing dot.
        for (n, pattern) in ["h{}", "*.h{}", &format!("{}.h{{}}", hosts[0])]
            .iter()
            .enumerate()
        {
            let crowd: Vec<_> = (0..60)
                .map(|at| ns.host(&pattern.replace("{}", &at.to_string())))
                .collect();
            aims.extend((0..4).map(|_| (self.pick(&crowd).replace('*', "any"), "/a".into())));
            let spec = json!({"upstream": format!("up{n}"), "hosts": crowd, "match": {"http": {"pathPrefix": "/a"}}});
            objects.push(object("Route", format!("crowd{n}"), spec));
        }
        for n in 0..50 {
            let http = json!({"pathPrefix": format!("/out{n}")});
            let spec = json!({"upstream": "up0", "match": {"http": http}, "replacePrefix": format!("/in{n}")});
            objects.push(object("Route", format!("out{n}"), spec));
            aims.extend(
                self.one_in(6)
                    .then(|| ("/proxy/up0".into(), format!("/out{n}"))),
            );
        }

        for n in 0..150 {
            // The first host gets enough routes that its paths are nested too.
            let (host, segments) = if n < 60 {
                (self.pick(&hosts), self.below(4))
            } else {
                (hosts[0].clone(), 2 + self.below(3))
            };
            let prefix: String = (0..segments)
                .map(|_| format!("/{}", self.pick(&SEGMENTS)))
                .collect();
            let backend = self.below(backends.len());
            let written = if prefix.is_empty() || self.one_in(4) {
                format!("{prefix}/")
            } else {
                prefix.clone()
            };
            let (kind, mut spec) = match self.below(8) {
                0 | 1 => {
                    let (subdomain, domain) = host.split_once('.').unwrap();
                    let spec = json!({
                        "domain": domain, "subdomain": subdomain, "basePath": written, "service": "web", "internalPort": backends[backend % 2].port,
                        "internalPath": self.pick(&ADDED), "stripPathEnabled": !self.one_in(3), "protocolConfig": self.protocols(),
                    });
                    ("ServiceDomainMapping", spec)
                }
                2 => {
                    let url = format!("{}{}", backends[backend].url, self.pick(&ADDED));
                    (
                        "EnvironmentBackend",
                        json!({"pathPrefix": format!("{prefix}/env{n}/*"), "upstream": url}),
                    )
                }
                _ => ("Route", self.route(&host, &written, backend)),
            };
            let is_egress = kind == "Route" && spec.get("hosts").is_none();
            let place = if is_egress {
                format!("/proxy/{}", spec["upstream"].as_str().unwrap())
            } else {
                host
            };
            if kind == "EnvironmentBackend" {
                aims.push((ns.host("a"), format!("{prefix}/env{n}")));
            } else if claimed.insert((place.clone(), prefix.clone(), rank(&spec))) {
                aims.push((place.replace('*', "any"), prefix));
            } else {
                continue;
            }
            if kind != "EnvironmentBackend"
                && spec.get("protocolConfig").is_some()
                && self.one_in(4)
            {
                spec["cors"] =
                    json!({"allowedOrigins": ["https://*.site.test"], "allowedMethods": ["PUT"]});
            }
            objects.push(object(kind, format!("o{n}"), spec));
        }
        // Routes that are treated alike share a router on Traefik, unless one's prefix starts another's or lies between.
        let alike = ns.host("alike");
        let protocols = self.protocols();
        for n in 0..40 {
            let prefix: String = (0..=self.below(2))
                .map(|_| format!("/{}", self.pick(&SEGMENTS)))
                .collect();
            let methods = self.pick(&[json!([]), json!([]), json!(["GET"])]);
            let mut spec = json!({
                "upstream": format!("up{}", usize::from(self.one_in(4))), "hosts": [alike], "protocolConfig": protocols,
                "match": {"http": {"pathPrefix": prefix, "methods": methods}},
            });
            if !self.one_in(3) {
                spec["replacePrefix"] = "/in".into();
            }
            if claimed.insert((alike.clone(), prefix.clone(), rank(&spec))) {
                aims.push((alike.clone(), prefix));
                objects.push(object("Route", format!("alike{n}"), spec));
            }
        }
        // Open and guarded routes lie within each other, so a path's parameters may lead from one to the other.
        let guarded = ns.host("guarded");
        for (n, prefix) in ["/", "/a", "/a/b", "/api", "/api/a", "/café", "/@a:b"]
            .into_iter()
            .enumerate()
        {
            let mut spec = self.route(&guarded, prefix, n % 2);
            spec["hosts"] = json!([guarded]);
            spec["protocolConfig"] = self.protocols();
            if self.one_in(2) {
                spec["plugins"] = json!({"items": [{"ref": "ip-allowlist", "config": {"cidrs": ["127.0.0.0/8"]}}]});
            }
            objects.push(object("Route", format!("guarded{n}"), spec));
            aims.extend(std::iter::repeat_n(
                (guarded.clone(), prefix.trim_end_matches('/').into()),
                3,
            ));
        }
        for (n, prefix) in ["", "/a", "/api"].into_iter().enumerate() {
            let certified = ns.host("certified");
            let moved = ns.host("moved");
            let mut spec = self.route(&certified, &format!("{prefix}/"), n);
            spec["hosts"] = json!([certified]);
            spec["tls"] = json!({"clientCA": {"secretName": "ca"}});
            spec["protocolConfig"] = json!({"autoRedirectToHttps": n == 0});
            objects.push(object("Route", format!("certified{n}"), spec));
            let spec = json!({
                "domain": ns.host("home"), "redirectFrom": [moved], "basePath": format!("{prefix}/b"), "service": "web",
                "internalPort": backends[0].port, "protocolConfig": self.protocols(),
            });
            objects.push(object("ServiceDomainMapping", format!("moved{n}"), spec));
            aims.extend([(certified, prefix.into()), (moved, format!("{prefix}/b"))]);
        }
        // So that backends always have a host.
        let spec = json!({"domain": ns.host("a"), "basePath": "/anchor", "service": "web", "internalPort": backends[0].port});
        objects.push(object("ServiceDomainMapping", "anchor".into(), spec));
        objects.push(json!({
            "apiVersion": "v1", "kind": "Service", "metadata": {"name": "web", "namespace": ns.name},
            "spec": {"type": "ExternalName", "externalName": "localhost"},
        }));
        let asked = [
            "a",
            "a",
            "a",
            "b.a",
            "c.a",
            "c.c.a",
            "x",
            "x.w",
            "w",
            "xn--bcher-kva",
            "h1",
            "h17",
            "h99",
            "x.h5",
            "x.h77",
            "x_y",
        ];
        World {
            objects,
            hosts: asked.iter().map(|label| ns.host(label)).collect(),
            aims,
        }
    }

    fn route(&mut self, host: &str, path: &str, backend: usize) -> Value {
        let mut http = json!({"pathPrefix": path});
        if self.one_in(3) {
            http["methods"] = json!([self.pick(&METHODS), self.pick(&METHODS)]);
        }
        if self.one_in(4) {
            http["pathSuffixMode"] = "disabled".into();
        }
        if self.one_in(3) {
            let a = self.pick(&[
                json!({"name": "X-A", "value": "1"}),
                json!({"name": "X-A", "regex": r"\d*"}),
            ]);
            let b = self.pick(&[
                json!({"name": "X-B", "value": "one, two"}),
                json!({"name": "X-B", "regex": r"(?i)\w+"}),
            ]);
            http["headers"] = self.pick(&[json!([a]), json!([b]), json!([a, b])]);
        }
        if self.one_in(6) {
            http["queryAllowlist"] = json!(["page"]);
        } else if self.one_in(5) {
            let page = json!({"name": "page", "value": "1"});
            let other = json!({"name": "other", "value": self.pick(&["a b", "*"])});
            http["query"] = self.pick(&[json!([page]), json!([other]), json!([page, other])]);
        }
        let pattern = self.one_in(6).then(|| self.pick(&PATTERNS));
        if let Some(pattern) = pattern {
            http["pathRegex"] = pattern.into();
        }
        let upstream = if self.one_in(12) {
            "missing".into()
        } else {
            format!("up{backend}")
        };
        let mut spec = json!({"upstream": upstream, "priority": self.pick(&[-1, 0, 1]), "match": {"http": http}});
        if !self.one_in(5) {
            spec["hosts"] = json!([host]);
            spec["protocolConfig"] = self.protocols();
        }
        let may_differ = spec.get("hosts").is_some() && spec["upstream"] != "missing";
        let own_answer = match self.below(if may_differ { 16 } else { 1 }) {
            1 => Some((
                "redirect",
                json!({"host": "new.example", "replacePrefix": self.pick(&ADDED), "status": 301}),
            )),
            2 => Some((
                "redirect",
                json!({"scheme": self.pick(&["http", "https"]), "port": 81, "path": self.pick(&ADDED)}),
            )),
            3 => Some(("respond", json!({"status": 418, "body": "{env.HOME} é"}))),
            4 | 5 => Some((
                "split",
                json!([{"upstream": "up0", "weight": 2}, {"upstream": "up2"}]),
            )),
            _ => None,
        };
        if let Some((field, value)) = own_answer {
            spec.as_object_mut().unwrap().remove("upstream");
            spec[field] = value;
            if field != "split" {
                return spec;
            }
        }
        if pattern.is_some_and(|pattern| pattern.contains('(')) && self.one_in(2) {
            spec["replacePath"] = self.pick(&["/$1", "/é/${1}x/"]).into();
        } else if self.one_in(2) {
            spec["replacePrefix"] = self.pick(&ADDED).into();
        }
        let handling = [
            ("retry", json!({"attempts": 1})),
            ("maxRequestBody", json!("1Ki")),
            ("compress", json!(true)),
            ("affinity", json!({"cookie": "route"})),
            ("rewriteResponses", json!(true)),
            ("concurrency", json!({"max": 100})),
            (
                "loadBalancer",
                json!({"method": "hash", "hashOn": {"uri": true}}),
            ),
            ("mirror", json!([{"upstream": "up1", "percent": 50}])),
        ];
        for (field, value) in handling {
            if self.one_in(20) && (may_differ || field != "mirror") {
                spec[field] = value;
            }
        }
        spec
    }

    pub fn probe(&mut self, world: &World) -> Probe {
        let (mut place, prefix) = self.pick(&world.aims);
        let egress = place.starts_with('/');
        if self.one_in(4) {
            place = if egress {
                self.pick(&["/proxy/up0", "/proxy/UP0", "/proxy", ""])
                    .into()
            } else {
                self.pick(&world.hosts)
            };
        }
        let mut path = if egress {
            format!("{place}{prefix}")
        } else {
            prefix
        };
        for _ in 0..self.below(3) {
            path = format!(
                "{path}/{}",
                if self.one_in(2) {
                    self.pick(&SEGMENTS)
                } else {
                    self.pick(&ODD_SEGMENTS)
                }
            );
        }
        if path.is_empty() || self.one_in(6) {
            path.push('/');
        }
        if self.one_in(8) {
            let ends: Vec<_> = path
                .match_indices('/')
                .map(|(at, _)| at.max(1))
                .chain([path.len()])
                .collect();
            path.insert_str(self.pick(&ends), self.pick(&PARAMETERS));
        }
        let mut target = self.respell(&path);
        if self.one_in(3) {
            target = format!("{target}?{}", self.pick(&QUERIES));
        }
        let mut host = place;
        if self.one_in(6) {
            host = host.to_uppercase();
        }
        host.push_str(self.pick(&["", "", "", "", ".", ":8080", ".:443"]));
        let method = self.pick(&METHODS);
        let preflight_for = (method == "OPTIONS" && !self.one_in(3)).then(|| self.pick(&METHODS));
        let more_headers = (0..self.below(4)).map(|_| self.pick(&HEADERS)).collect();
        Probe {
            method,
            host,
            target,
            secure: !egress && self.one_in(2),
            has_certificate: !self.one_in(3),
            egress,
            preflight_for,
            more_headers,
        }
    }

    /// Escapes some characters that need no escape, slashes among them, and most that do.
    fn respell(&mut self, path: &str) -> String {
        let chances = self.pick(&[1000, 1000, 12]);
        let mut spelled = String::from("/");
        for c in path.chars().skip(1) {
            if c == '/' && self.one_in(chances) {
                spelled.push(c);
            }
            let escaped = if c.is_ascii() {
                self.one_in(chances)
            } else {
                !self.one_in(5)
            };
            if !escaped {
                spelled.push(c);
                continue;
            }
            let hex: String = c
                .to_string()
                .bytes()
                .map(|byte| format!("%{byte:02X}"))
                .collect();
            spelled.push_str(&if self.one_in(2) {
                hex.to_lowercase()
            } else {
                hex
            });
        }
        spelled
    }
}

/// What tells apart routes on one path.
fn rank(spec: &Value) -> (i64, String) {
    let conditions = ["headers", "query", "pathRegex"].map(|field| &spec["match"]["http"][field]);
    (
        spec["priority"].as_i64().unwrap_or_default(),
        json!(conditions).to_string(),
    )
}

impl Probe {
    pub fn headers(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        let asks = self
            .preflight_for
            .map(|method| ("Access-Control-Request-Method", method));
        [("Origin", "https://app.site.test")]
            .into_iter()
            .chain(asks)
            .chain(self.more_headers.clone())
    }
}
