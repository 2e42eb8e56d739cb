//! Holds every engine to `Table::lookup`.
//!
//! PARITY_REQUESTS=100000 is the long mode. PARITY_SEED chooses other manifests and requests.

pub mod dice;
mod mixed;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use futures::future::join_all;
use pointsman::internal::{
    DestinationRules, Kind, ObjectKey, Outcome, Settings, Table, compile_yaml,
};

use crate::harness::*;
use dice::{Dice, Probe};

const REQUESTS_PER_WORLD: u64 = 2000;

/// What must be alike everywhere.
#[derive(Debug, Default, PartialEq)]
struct Observed {
    status: u16,
    backend: Option<u16>,
    /// What the backend got, or where the client was sent.
    target: Option<String>,
}

/// The same spelling for what means the same: unreserved characters bare, and other escapes in capitals.
pub fn respelled(target: &str) -> String {
    let (path, query) = target
        .split_once('?')
        .map_or((target, None), |(path, query)| (path, Some(query)));
    let mut parts = path.split('%');
    let mut spelled = parts.next().unwrap().to_owned();
    for part in parts {
        let (hex, rest) = part.split_at(2);
        match u8::from_str_radix(hex, 16).unwrap() {
            byte if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => {
                spelled.push(byte.into())
            }
            byte => spelled.push_str(&format!("%{byte:02X}")),
        }
        spelled.push_str(rest);
    }
    // See docs/concepts/requests.md.
    let query = query
        .filter(|query| !query.is_empty())
        .map(|query| query.replace(';', "%3B"));
    query.map_or(spelled.clone(), |query| format!("{spelled}?{query}"))
}

/// Each outcome that is right, and the kind of answer.
fn specified(table: &Table, ns: &Namespace, probe: &Probe) -> (Vec<Observed>, &'static str) {
    let request = pointsman::internal::Request {
        peer: Default::default(),
        method: probe.method.into(),
        host: probe.host.clone(),
        target: probe.target.clone(),
        secure: probe.secure,
        has_certificate: probe.secure && probe.has_certificate,
        headers: probe
            .headers()
            .map(|(name, value)| (name.parse().unwrap(), value.as_bytes().try_into().unwrap()))
            .collect(),
        caller: probe.egress.then(|| ns.name.as_str().into()),
    };
    match table.lookup(&request).outcome {
        Outcome::Split(shares) => (
            shares
                .into_iter()
                .map(|share| outcome(share.value, probe).0)
                .collect(),
            "split",
        ),
        answer => {
            let (outcome, kind) = outcome(answer, probe);
            (vec![outcome], kind)
        }
    }
}

fn outcome(answer: Outcome, probe: &Probe) -> (Observed, &'static str) {
    let own = |status| Observed {
        status,
        ..Observed::default()
    };
    match answer {
        Outcome::Redirect {
            status, location, ..
        } => (
            Observed {
                target: Some(respelled(&location.url(443))),
                ..own(status)
            },
            "relocate",
        ),
        Outcome::Respond { response, .. } => (own(response.status), "respond"),
        Outcome::Split(_) => unreachable!("a share is no split"),
        Outcome::Forward { forward, target } => {
            let backend = Some(forward.backend.endpoints[0].port);
            (
                Observed {
                    status: 200,
                    backend,
                    target: Some(respelled(&target)),
                },
                if probe.egress { "egress" } else { "forward" },
            )
        }
        Outcome::RedirectToHttps { target } => {
            let host = probe.host.split(':').next().unwrap();
            (
                Observed {
                    target: Some(respelled(&format!("https://{host}{target}"))),
                    ..own(308)
                },
                "redirect",
            )
        }
        Outcome::Preflight => (own(200), "preflight"),
        Outcome::Refuse(refusal) => (
            own(refusal.status()),
            ["400", "403", "404", "503"][[400, 403, 404, 503]
                .iter()
                .position(|status| *status == refusal.status())
                .unwrap()],
        ),
        Outcome::SignIn { .. } => unreachable!("no guard signs browsers in"),
        Outcome::Challenge => unreachable!("there is no ACME issuer"),
        Outcome::Healthy => unreachable!("no host is an address"),
    }
}

/// A kept-alive connection to each port of one gateway.
struct Client<'a> {
    gateway: &'a Gateway,
    token: &'a str,
    /// The one host that asks for certificates, and a client's.
    certified: (&'a str, &'a Certificate),
    open: HashMap<(bool, bool, Option<bool>), Connection>,
}

impl Client<'_> {
    async fn send(&mut self, probe: &Probe) -> Response {
        let mut request = match probe {
            Probe { egress: true, .. } => self.gateway.egress(&probe.target).bearer(self.token),
            Probe { secure: true, .. } => self
                .gateway
                .https(&probe.host, &probe.target)
                .tls("localhost"),
            _ => self.gateway.http(&probe.host, &probe.target),
        };
        request = probe
            .headers()
            .fold(request.method(probe.method), |request, (name, value)| {
                request.header(name, value)
            });
        let (host, certificate) = self.certified;
        let is_asked = probe.secure && probe.host.to_lowercase().starts_with(host);
        if is_asked {
            request = if probe.has_certificate {
                request.identity(certificate)
            } else {
                request
            }
            .tls(host);
        }
        let port = (
            probe.egress,
            probe.secure,
            is_asked.then_some(probe.has_certificate),
        );
        let mut connection = match self.open.remove(&port) {
            Some(connection) => connection,
            None => Connection::open(&request).await.unwrap(),
        };
        let response = connection
            .send(&request)
            .await
            .unwrap_or_else(|error| panic!("{} {probe:?}: {error}", self.gateway));
        if response.header("connection") != Some("close") {
            self.open.insert(port, connection);
        }
        response
    }
}

fn observed(response: &Response, backends: &[Backend]) -> Observed {
    let echo = response.try_echo();
    let backend = echo
        .as_ref()
        .map(|echo| backends[echo.name.parse::<usize>().unwrap()].port);
    let target = echo
        .map(|echo| echo.target)
        .or(response.header("location").map(Into::into));
    Observed {
        status: response.status,
        backend,
        target: target.as_deref().map(respelled),
    }
}

/// A proxy refuses a malformed escape with a body of its own, and Traefik an escaped slash that it would lose.
fn is_refused_by_a_proxy(target: &str) -> bool {
    let path = target.split('?').next().unwrap();
    let needs_an_escape = |it: char| !it.is_ascii_graphic() || "#\"<>\\^`{|}".contains(it);
    let is_escape = |rest: &str| {
        rest.get(..2)
            .is_some_and(|it| it.bytes().all(|digit| digit.is_ascii_hexdigit()))
    };
    let loses_a_slash = path.to_lowercase().contains("%2f") && path.contains(needs_an_escape);
    loses_a_slash || !path.split('%').skip(1).all(is_escape)
}

/// What the specification does not speak of, and the engines must still agree on.
fn details(response: &Response, probe: &Probe) -> BTreeMap<String, Vec<String>> {
    let cors = response.headers.iter().filter(|(name, _)| {
        name.starts_with("access-control-")
            || ["set-cookie", "content-encoding"].contains(&&**name)
            || name == "content-type" && response.status != 308
    });
    let mut details: BTreeMap<_, _> = cors
        .map(|(name, value)| (format!("response {name}"), vec![value.clone()]))
        .collect();
    match response.try_echo() {
        // Each gateway's egress port is its own, and Traefik fills in a missing Accept-Encoding.
        Some(mut echo) => {
            // A backend with TLS may be spoken to in HTTP/2, where the host is no header.
            echo.headers.insert("host".into(), vec![echo.host]);
            let differs = |name: &str| {
                name == "accept-encoding" || (probe.egress && name == "x-forwarded-host")
            };
            details.extend(echo.headers.into_iter().filter(|(name, _)| !differs(name)));
        }
        None if response.status >= 400 => details.extend([("body".into(), vec![response.text()])]),
        None => {}
    }
    details
}

pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| {
        value
            .parse()
            .unwrap_or_else(|_| panic!("{name} must be a number"))
    })
}

/// One for each world.
fn seeds() -> impl Iterator<Item = u64> {
    (setting("PARITY_SEED", 1)..)
        .take(setting("PARITY_REQUESTS", 4000).div_ceil(REQUESTS_PER_WORLD) as usize)
}

fn compiled(objects: &[Value]) -> Arc<Table> {
    let destinations = DestinationRules {
        allow_loopback: true,
        ..DestinationRules::default()
    };
    let settings = Settings {
        trusted_domains: vec!["test".into()],
        destinations,
        ..Settings::default()
    };
    compile_yaml(
        &json!({"apiVersion": "v1", "kind": "List", "items": objects}).to_string(),
        &settings,
    )
    .unwrap()
    .table
}

/// One world, as it is served.
struct Trial<'a> {
    seed: u64,
    table: &'a Table,
    ns: &'a Namespace,
    backends: &'a [Backend],
}

#[derive(Default)]
struct Tally {
    differences: Vec<String>,
    /// How often each kind of answer came up.
    kinds: BTreeMap<&'static str, u64>,
}

impl Tally {
    async fn compare(&mut self, trial: &Trial<'_>, clients: &mut [Client<'_>], probe: &Probe) {
        let seed = trial.seed;
        let (expected, kind) = specified(trial.table, trial.ns, probe);
        *self.kinds.entry(kind).or_default() += 1;
        let responses = join_all(clients.iter_mut().map(|client| client.send(probe))).await;
        let outcomes = Vec::from_iter(responses.iter().map(|it| observed(it, trial.backends)));
        let details = Vec::from_iter(responses.iter().map(|it| details(it, probe)));
        for (index, client) in clients.iter().enumerate() {
            let gateway = client.gateway;
            let outcome = &outcomes[index];
            // A split may send each engine's request to another backend.
            let alike = outcomes.iter().position(|other| other == outcome).unwrap();
            if !expected.contains(outcome) {
                self.differences.push(format!(
                    "seed {seed}: {probe:?}\n  table {expected:?}\n  {gateway} {outcome:?}"
                ));
            } else if details[index] != details[alike] && !is_refused_by_a_proxy(&probe.target) {
                self.differences.push(format!(
                    "seed {seed}: {probe:?}\n  {} {:?}\n  {gateway} {:?}",
                    clients[alike].gateway, details[alike], details[index]
                ));
            }
        }
    }

    fn assert_no_difference(&self) {
        let Self { differences, kinds } = self;
        println!(
            "{} requests to each engine: {kinds:?}",
            kinds.values().sum::<u64>()
        );
        let first = &differences[..differences.len().min(20)];
        assert!(
            differences.is_empty(),
            "{} differences:\n{}",
            differences.len(),
            first.join("\n")
        );
    }
}

#[tokio::test]
async fn all_engines_do_what_the_table_says() {
    let stack = Stack::builder().start().await;
    let backends = [
        Backend::start("0"),
        Backend::start("1"),
        Backend::start_tls("2"),
    ];
    let authority = Authority::generate();
    let certificate = authority.issue_to_client("caller");
    let mut tally = Tally::default();
    for seed in seeds() {
        let mut dice = Dice::new(seed);
        let ns = stack.namespace().await;
        let world = dice.world(&ns, &backends);
        ns.secret("ca", &[("ca.crt", &authority.pem())]).await;
        let certified = (&*ns.host("certified"), &certificate);
        let table = compiled(&world.objects);
        for object in world.objects.iter().rev() {
            ns.put_object(object.clone()).await;
        }
        let names: Vec<_> = world
            .objects
            .iter()
            .filter(|object| object["kind"] != "Service")
            .map(|object| {
                format!(
                    "{}/{}",
                    object["kind"].as_str().unwrap(),
                    object["metadata"]["name"].as_str().unwrap()
                )
            })
            .collect();
        for (name, object) in names.iter().zip(&world.objects) {
            let condition = match object["spec"]["upstream"].as_str() {
                Some("missing") => "ResolvedRefs=False",
                // It may displace such a route.
                _ if object["kind"] == "EnvironmentBackend" => "Accepted=True",
                _ => "Ready=True",
            };
            ns.wait(name, condition).await;
            ns.wait(name, "Programmed=True").await;
        }

        let token = ns.token("caller", &["pointsman"]).await;
        let mut clients = ENGINES.map(|engine| Client {
            gateway: stack.gateway(engine),
            token: &token,
            certified,
            open: HashMap::new(),
        });
        for _ in 0..REQUESTS_PER_WORLD {
            let probe = dice.probe(&world);
            tally
                .compare(
                    &Trial {
                        seed,
                        table: &table,
                        ns: &ns,
                        backends: &backends,
                    },
                    &mut clients,
                    &probe,
                )
                .await;
        }
        for name in &names {
            ns.delete(name).await;
        }
    }
    tally.assert_no_difference();
    assert_eq!(
        tally.kinds.len(),
        11,
        "some kind of answer never came up: {:?}",
        tally.kinds
    );
}
