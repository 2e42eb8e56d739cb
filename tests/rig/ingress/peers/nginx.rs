//! Random Ingresses, held to the location that a real nginx chooses. Its config is written here, by the rules that
//! ingress-nginx's source has.

use std::collections::BTreeMap;

use super::*;

const CASES: usize = 60;
const PLAIN_PATHS: [&str; 9] = ["/", "/", "/a", "/a/", "/A", "/ab", "/a.b", "/a/b", "/b"];
/// Each with a rewrite that suits it.
const EXPRESSIONS: [(&str, &str); 9] = [
    ("/a(/|$)(.*)", "/$2"),
    ("/a/?(.*)", "/$1"),
    ("/a/(.*)", "/v1/$1"),
    ("/a(/.*)?", "/"),
    ("/(.*)", "/$1"),
    ("/(a|b)/(.*)", "/$2/$1"),
    ("/a/[0-9]+$", "/number"),
    ("/a.*", "/fixed"),
    ("/.*c$", "/c"),
];

struct Drawn {
    number: usize,
    host: String,
    type_: &'static str,
    path: &'static str,
    uses_regex: bool,
    rewrite: Option<&'static str>,
    is_guarded: bool,
}

impl Drawn {
    fn draw(dice: &mut fastrand::Rng, case: usize, number: usize) -> Self {
        let host = format!("{}.c{case}.test", pick(dice, &["a", "a", "a", "a", "*"]));
        let type_ = pick(
            dice,
            &["Prefix", "Prefix", "ImplementationSpecific", "Exact"],
        );
        let path = pick(dice, &PLAIN_PATHS);
        let plain = Self {
            number,
            host,
            type_,
            path,
            uses_regex: false,
            rewrite: None,
            is_guarded: dice.usize(..3) == 0,
        };
        let (path, target) = EXPRESSIONS[dice.usize(..EXPRESSIONS.len())];
        let type_ = "ImplementationSpecific";
        match dice.usize(..if case.is_multiple_of(2) { 6 } else { 40 }) {
            0 => Self {
                path,
                type_,
                uses_regex: true,
                ..plain
            },
            1 => Self {
                path,
                type_,
                rewrite: Some(target),
                uses_regex: dice.bool(),
                ..plain
            },
            2 => Self {
                rewrite: Some("/"),
                ..plain
            },
            _ => plain,
        }
    }

    fn is_exact(&self) -> bool {
        self.type_ == "Exact"
    }

    fn rewrite(&self) -> Option<&str> {
        self.rewrite.filter(|target| *target != self.path)
    }

    fn is_regex(&self) -> bool {
        self.uses_regex || self.rewrite().is_some()
    }

    /// nginx would refuse the two as one location twice, or ingress-nginx would drop the younger.
    fn clashes_with(&self, other: &Self) -> bool {
        let identity = |it: &Self| {
            (
                it.host.clone(),
                it.path.trim_end_matches('/'),
                it.is_exact(),
            )
        };
        identity(self) == identity(other)
    }

    fn ingress(&self, case: usize) -> Value {
        let annotations = [
            self.uses_regex.then_some(("use-regex", "true")),
            self.rewrite.map(|target| ("rewrite-target", target)),
            self.is_guarded.then_some(OFFICE),
        ];
        let service = format!("b{}", self.number);
        let annotations = Vec::from_iter(annotations.into_iter().flatten());
        let rules = [rule(&self.host, &[(self.type_, self.path, &service)])];
        let mut object = ingress(&format!("c{case}-{service}"), "nginx", &annotations, &rules);
        object["spec"]["rules"][0]["http"]["paths"][0]["backend"]["service"]["port"] =
            json!({"number": 80});
        object
    }

    fn body(&self, backends: &[Backend]) -> String {
        let guard = if self.is_guarded {
            format!("allow {}; deny all;", OFFICE.1)
        } else {
            String::new()
        };
        let rewrite = self
            .rewrite()
            .map(|target| format!("rewrite \"(?i){}\" {target} break;", self.path));
        format!(
            "{guard} {} proxy_pass http://{};",
            rewrite.unwrap_or_default(),
            backends[self.number].address
        )
    }
}

/// `rules` are those of one host, oldest first. `ImplementationSpecific` is read as `Prefix`.
fn locations(rules: &[&Drawn], backends: &[Backend]) -> String {
    // Every host starts with a `/` of the default backend, whose place a prefix `/` takes.
    let is_root = |rule: &Drawn| rule.path == "/" && !rule.is_exact();
    let mut ordered = vec![rules.iter().copied().find(|rule| is_root(rule))];
    ordered.extend(
        rules
            .iter()
            .copied()
            .filter(|rule| !is_root(rule))
            .map(Some),
    );
    ordered.sort_by_key(|rule| {
        std::cmp::Reverse(rule.map_or((1, "/"), |rule| (rule.path.len(), rule.path)))
    });
    let has_regex = rules.iter().any(|rule| rule.is_regex());
    let location = |path: &str, is_exact: bool, body: &str| match (has_regex, is_exact) {
        (true, _) => format!("location ~* \"^{path}\" {{ {body} }}\n"),
        (_, true) => format!("location = \"{path}\" {{ {body} }}\n"),
        _ => format!("location \"{path}\" {{ {body} }}\n"),
    };
    let written = ordered.into_iter().map(|rule| {
        let Some(rule) = rule else {
            return location("/", false, "return 404;");
        };
        let body = rule.body(backends);
        if rule.path == "/" || rule.is_exact() || rule.is_regex() {
            return location(rule.path, rule.is_exact(), &body);
        }
        let below = location(
            &format!("{}/", rule.path.trim_end_matches('/')),
            false,
            &body,
        );
        let has_exact = rules
            .iter()
            .any(|other| other.is_exact() && other.path == rule.path);
        if has_exact {
            below
        } else {
            [below, location(rule.path, true, &body)].concat()
        }
    });
    written.collect()
}

fn start_nginx(address: SocketAddr, cases: &[Vec<Drawn>], backends: &[Backend]) -> Process {
    let mut hosts: BTreeMap<&str, Vec<&Drawn>> = BTreeMap::new();
    cases
        .iter()
        .flatten()
        .for_each(|rule| hosts.entry(&rule.host).or_default().push(rule));
    let mut config = String::from(
        "daemon off; master_process off; pid nginx.pid; events {}\nhttp { access_log off;\n",
    );
    config.extend(
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|name| format!("{name}_temp_path {name};\n")),
    );
    config += &format!("server {{ listen {address} default_server; return 404; }}\n");
    for (host, rules) in hosts {
        let name = host.strip_prefix('*').map_or(host.into(), |rest| {
            format!(r"~^[\w-]+{}$", rest.replace('.', r"\."))
        });
        config += &format!(
            "server {{ listen {address}; server_name {name};\n{}}}\n",
            locations(&rules, backends)
        );
    }
    let dir = scratch_dir("nginx");
    std::fs::write(dir.join("nginx.conf"), config + "}").unwrap();
    Launch::new("nginx", part("nginx"))
        .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
        .arg(dir)
        .start()
}

#[tokio::test]
async fn each_request_gets_the_location_that_nginx_chooses() {
    let mut dice = dice();
    let address = free_address();
    let backends = Vec::from_iter((0..OBJECTS).map(|number| Backend::start(&format!("b{number}"))));
    let draw_case = |case| {
        let mut rules: Vec<Drawn> = Vec::new();
        while rules.len() < OBJECTS {
            let rule = Drawn::draw(&mut dice, case, rules.len());
            rules.extend(
                Some(rule).filter(|rule| !rules.iter().any(|other| rule.clashes_with(other))),
            );
        }
        rules
    };
    let drawn = Vec::from_iter((0..CASES).map(draw_case));
    let nginx = start_nginx(address, &drawn, &backends);
    eventually("nginx to listen", async || {
        nginx.assert_running();
        Request::new(address, "localhost", "/").try_send().await
    })
    .await;
    let mut trials = Vec::new();
    let mut cases = Vec::new();
    for (case, rules) in drawn.iter().enumerate() {
        cases.push(Vec::from_iter(rules.iter().map(|rule| rule.ingress(case))));
        for label in ["a", "b"] {
            trials.extend(try_paths(case, address, &format!("{label}.c{case}.test"), false).await);
        }
    }
    let objects = cases.concat();
    for (what, ours) in [
        ("served", Ours::served(&objects, "nginx")),
        ("imported", Ours::imported(&objects).await),
    ] {
        ours.hold_to(&format!("nginx, {what}"), &trials, &cases);
        assert!(ours.share_alike(&trials) >= 0.9, "{what}");
    }
}
