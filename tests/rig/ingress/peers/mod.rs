//! The same objects, given to another controller and to us.
//!
//! For random objects our side is the compiled table, to which `parity` holds both proxies. `RIG_SEED` draws others.

mod nginx;
mod traefik;

use std::{collections::HashSet, net::SocketAddr};

use pointsman::internal::{Compiled, Outcome, Request as Asked, Settings, compile_yaml};

use super::*;

/// In each case, the object of a number sends to the Service `bNUMBER`.
const OBJECTS: usize = 4;
const PATHS: [&str; 16] = [
    "/",
    "/x",
    "/a",
    "/a/",
    "/A",
    "/ab",
    "/a.b",
    "/a/b",
    "/a/b/",
    "/A/B/c",
    "/a/bc",
    "/a/b/c?q=1",
    "/a/1",
    "/b",
    "/b/a",
    "/ab/c",
];

fn dice() -> fastrand::Rng {
    let seed = std::env::var("RIG_SEED").map_or(18, |seed| seed.parse().unwrap());
    println!("RIG_SEED={seed}");
    fastrand::Rng::with_seed(seed)
}

fn pick<'a>(dice: &mut fastrand::Rng, options: &[&'a str]) -> &'a str {
    options[dice.usize(..options.len())]
}

/// Real Traefik, which reads the objects of `ns` with the providers that `flags` turn on. Gives its two addresses.
pub fn start_traefik(ns: &Namespace, flags: &[String]) -> (Process, [SocketAddr; 2]) {
    let [web, websecure] = [free_address(), free_address()];
    let traefik = Gateway::proxy_command("traefik")
        .named("peer")
        .env("KUBECONFIG", ns.cluster.kubeconfig());
    let traefik = traefik
        .args([
            "--global.checkNewVersion=false",
            "--global.sendAnonymousUsage=false",
        ])
        .args([
            format!("--entryPoints.web.address={web}"),
            format!("--entryPoints.websecure.address={websecure}"),
        ]);
    (traefik.args(flags).start(), [web, websecure])
}

#[derive(Clone, Debug, PartialEq)]
enum Fate {
    /// To a Service, with a path and query.
    Sent(String, String),
    Guarded,
    /// The status of a redirect or a refusal.
    Answered(u16),
}

/// A request, and what the other controller did with it.
struct Trial {
    case: usize,
    request: Asked,
    theirs: Fate,
}

async fn try_paths(case: usize, address: SocketAddr, host: &str, secure: bool) -> Vec<Trial> {
    let request = |path| {
        if secure {
            Request::new(address, host, path).tls(host)
        } else {
            Request::new(address, host, path)
        }
    };
    let mut connection = Connection::open(&request("/")).await.unwrap();
    let mut trials = Vec::new();
    for path in PATHS {
        let response = connection.send(&request(path)).await.unwrap();
        let theirs = match (response.try_echo(), response.status) {
            (Some(echo), _) => Fate::Sent(echo.name, echo.target),
            (None, 403) => Fate::Guarded,
            (None, status) => Fate::Answered(status),
        };
        if response.header("connection") == Some("close") {
            connection = Connection::open(&request("/")).await.unwrap();
        }
        let request = Asked {
            method: "GET".into(),
            host: host.into(),
            target: path.into(),
            secure,
            ..Asked::default()
        };
        trials.push(Trial {
            case,
            request,
            theirs,
        });
    }
    trials
}

/// What we make of the objects, and the names of those for which we say that something is not kept.
struct Ours {
    compiled: Compiled,
    announced: HashSet<String>,
}

fn as_yaml<'a>(objects: impl IntoIterator<Item = &'a Value>) -> String {
    objects
        .into_iter()
        .map(|object| format!("---\n{object}\n"))
        .collect()
}

impl Ours {
    fn served(objects: &[Value], class: &str) -> Self {
        let mut settings = Settings::default();
        settings.ingress.classes = vec![class.into()];
        let compiled = compile_yaml(&as_yaml(objects), &settings).unwrap();
        // Every object has other warnings, as its Domain and its Service are not in the input.
        let told = compiled.verdicts.iter().filter(|(_, verdict)| {
            verdict.problems().next().is_some()
                || verdict
                    .warnings
                    .iter()
                    .any(|it| it.reason.to_string() == "Differs")
        });
        Self {
            announced: told.map(|(key, _)| key.name.to_string()).collect(),
            compiled,
        }
    }

    async fn imported(objects: &[Value]) -> Self {
        let (_, list) = json_of(
            pointsman()
                .args(["import", "-f", "-"])
                .input(as_yaml(objects)),
        )
        .await;
        let compiled = compile_yaml(
            &as_yaml(list["items"].as_array().unwrap()),
            &Settings::default(),
        )
        .unwrap();
        let told = list["findings"]
            .as_array()
            .unwrap()
            .iter()
            .map(|finding| finding["name"].as_str().unwrap().into());
        Self {
            compiled,
            announced: told.collect(),
        }
    }

    fn fate(&self, request: &Asked) -> Fate {
        match self.compiled.table.decide(request).outcome {
            Outcome::Forward { forward, .. } if !forward.chain.plugins.is_empty() => Fate::Guarded,
            Outcome::Forward { forward, target } => Fate::Sent(
                forward.backend.endpoints[0]
                    .host
                    .split('.')
                    .next()
                    .unwrap()
                    .into(),
                target,
            ),
            Outcome::Refuse(refusal) => Fate::Answered(refusal.status()),
            Outcome::RedirectToHttps { .. } => Fate::Answered(308),
            Outcome::Redirect { status, .. } => Fate::Answered(status),
            other => panic!("no object asks for {other:?}"),
        }
    }

    /// The share of the requests that the other controller forwarded, which reach the same backend and path.
    fn share_alike(&self, trials: &[Trial]) -> f64 {
        let forwarded = Vec::from_iter(
            trials
                .iter()
                .filter(|trial| matches!(trial.theirs, Fate::Sent(..))),
        );
        forwarded
            .iter()
            .filter(|trial| self.fate(&trial.request) == trial.theirs)
            .count() as f64
            / forwarded.len() as f64
    }

    /// `cases` are the objects of each case, for the message.
    fn hold_to(&self, what: &str, trials: &[Trial], cases: &[Vec<Value>]) {
        let mut guarded = 0;
        let mut forwarded = 0;
        let mut faults = Vec::new();
        for Trial {
            case,
            request,
            theirs,
        } in trials
        {
            let ours = self.fate(request);
            guarded += usize::from(*theirs == Fate::Guarded);
            forwarded += usize::from(matches!(theirs, Fate::Sent(..)));
            let is_announced = |fate: &Fate| matches!(fate, Fate::Sent(to, _) if self.announced.contains(&format!("c{case}-{to}")));
            let is_fault = match (theirs, &ours) {
                (Fate::Guarded, Fate::Sent(..)) => true,
                (Fate::Sent(..) | Fate::Answered(404), Fate::Sent(..)) => {
                    ours != *theirs && !is_announced(theirs) && !is_announced(&ours)
                }
                (Fate::Sent(..), Fate::Answered(301 | 308)) => !is_announced(theirs),
                _ => false,
            };
            faults.extend(is_fault.then(|| {
                (
                    *case,
                    format!("{request:?}: {theirs:?} there, {ours:?} here"),
                )
            }));
        }
        let alike = self.share_alike(trials) * 100.0;
        println!(
            "{what}: {} requests, {guarded} guarded, {forwarded} forwarded, {alike:.1}% of those alike",
            trials.len()
        );
        let count = faults.len();
        faults.dedup_by_key(|(case, _)| *case);
        let shown: String = faults
            .iter()
            .take(6)
            .map(|(case, text)| format!("{text}\n{}", as_yaml(&cases[*case])))
            .collect();
        assert!(
            faults.is_empty(),
            "{what}: {count} requests in {} cases differ, such as\n{shown}",
            faults.len()
        );
        assert!(
            guarded > 100 && forwarded > 300,
            "{what}: the objects are too dull"
        );
        assert!(
            self.announced.len() * 2 < cases.len() * OBJECTS,
            "{what}: so much is announced that anything passes"
        );
    }
}
