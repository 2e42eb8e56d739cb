//! The differences that docs/tasks/migrating.md lists under "What differs for every Ingress".

use std::collections::BTreeSet;

use super::cases::{Case, Round};
use super::facts::Facts;
use super::script::{Identity, Script};
use super::servers::SERVED_BY;
use super::source::Source;

/// One script, as it went through the source controller and through one of our gateways.
pub struct Exchange<'a> {
    pub source: Source,
    pub engine: &'a str,
    pub case: &'a Case,
    pub round: &'a Round,
    pub script: &'a Script,
    pub theirs: &'a Facts,
    pub ours: &'a Facts,
}

#[derive(Default)]
pub struct Judgement {
    pub allowed: BTreeSet<&'static str>,
    /// The names of the facts that differ in any other way.
    pub faults: Vec<String>,
}

/// One fact that differs. It is `None` where it is absent.
struct Change<'a> {
    /// `response`, or a server's name.
    place: &'a str,
    name: &'a str,
    theirs: Option<&'a str>,
    ours: Option<&'a str>,
}

type Excuse = fn(&Exchange<'_>, &Change<'_>) -> bool;

const ALLOWED: [(&str, Excuse); 14] = [
    ("the gateway's own responses", own_responses),
    ("paths of no Ingress", paths_of_no_ingress),
    ("paths with no pods", paths_with_no_pods),
    ("connections", connections),
    ("spelling", spelling),
    ("a client's headers", clients_headers),
    ("behind a trusted proxy", behind_a_proxy),
    ("added headers", added_headers),
    ("odd paths", odd_paths),
    ("large bodies", large_bodies),
    // No script waits that long.
    ("time", |_, _| false),
    ("affinity cookies", affinity_cookies),
    ("client certificates", client_certificates),
    ("Traefik's entry points", entry_points),
];

impl Exchange<'_> {
    pub fn judge(&self) -> Judgement {
        let mut judgement = Judgement::default();
        for fact in BTreeSet::from_iter(self.theirs.keys().chain(self.ours.keys())) {
            let (place, name) = fact.split_once(' ').unwrap_or(("", fact));
            let change = Change {
                place,
                name,
                theirs: self.theirs.get(fact).map(String::as_str),
                ours: self.ours.get(fact).map(String::as_str),
            };
            if change.theirs == change.ours {
                continue;
            }
            match ALLOWED.iter().find(|(_, excuse)| excuse(self, &change)) {
                Some((name, _)) => drop(judgement.allowed.insert(name)),
                None => judgement.faults.push(fact.clone()),
            }
        }
        // All else follows from these.
        let is_cause = |fact: &String| fact == "status" || fact.ends_with(" request");
        if judgement.faults.iter().any(is_cause) {
            judgement.faults.retain(is_cause);
        }
        judgement
    }

    fn statuses(&self) -> (&str, &str) {
        (&self.theirs["status"], &self.ours["status"])
    }

    fn reached_no_server(&self) -> bool {
        !self.ours.keys().any(|fact| fact.ends_with(" request"))
    }

    /// That of the first Ingress, or else the ConfigMap's.
    fn setting(&self, name: &str) -> Option<&str> {
        let own = self.case.annotations.get(name);
        own.or(self.round.config.get(name)).map(String::as_str)
    }

    /// Gives each spelling of the script's URL in `text` one form.
    fn respell(&self, text: &str) -> String {
        let target = self.script.target();
        let involves_traefik = self.engine == "traefik" || self.source == Source::Traefik;
        let mut text = text
            .replace(".test:443", ".test")
            .replace(".test:80/", ".test/");
        if involves_traefik && target.contains("?a=1;b") {
            text = text
                .replace("%253B", ";")
                .replace("%3B", ";")
                .replace("1&b", "1;b");
        }
        if target.contains('@') {
            text = text.replace("%2C", ",").replace("%40", "@");
        }
        if target.ends_with('?') {
            text = text.trim_end_matches("%3F").replace('?', "");
        }
        text
    }

    fn path(&self) -> &str {
        self.script.target().split('?').next().unwrap()
    }
}

impl Change<'_> {
    fn is_of_auth(&self) -> bool {
        self.place.contains("auth")
    }

    fn is_same_after(&self, respell: impl Fn(&str) -> String) -> bool {
        self.theirs.map(&respell) == self.ours.map(&respell)
    }
}

fn is_own_response(facts: &Facts) -> bool {
    !facts.contains_key(&format!("response {SERVED_BY}"))
}

fn own_responses(exchange: &Exchange<'_>, change: &Change<'_>) -> bool {
    const OF_THE_PAGE: [&str; 5] = [
        "body",
        "content-type",
        "x-content-type-options",
        "retry-after",
        "x-retry-in",
    ];
    let is_own = is_own_response(exchange.theirs) && is_own_response(exchange.ours);
    // A `return 200` has a text that its author chose.
    let is_page = !exchange.statuses().0.starts_with('2');
    let status = exchange.statuses().0;
    let is_added = (status.starts_with('3') || status == "413") && change.name != "location";
    let is_among_middlewares = exchange.case.middlewares.len() > 1 && change.name == "vary";
    let is_excused = OF_THE_PAGE.contains(&change.name) || is_added || is_among_middlewares;
    let goes_by_extension = change.name == "content-type" && change.theirs == Some("text/css");
    is_own && change.place == "response" && ((is_page && is_excused) || goes_by_extension)
}

/// ingress-nginx gives them a location `/` with the annotations of the host's first Ingress.
fn paths_of_no_ingress(exchange: &Exchange<'_>, _: &Change<'_>) -> bool {
    let paths = &exchange.case.paths;
    let has_root = paths.is_empty() || paths.iter().any(|it| it.starts_with("Prefix / "));
    let is_app_root = exchange.path() == "/" && exchange.setting("app-root").is_some();
    let is_unserved = is_own_response(exchange.theirs)
        && exchange.statuses().1 == "404"
        && exchange.reached_no_server();
    exchange.source == Source::Nginx && !has_root && !is_app_root && is_unserved
}

fn paths_with_no_pods(exchange: &Exchange<'_>, _: &Change<'_>) -> bool {
    let is_own = is_own_response(exchange.theirs) && is_own_response(exchange.ours);
    let has_a_guard = [
        "auth-type",
        "auth-url",
        "global-auth-url",
        "whitelist-source-range",
        "denylist-source-range",
    ]
    .iter()
    .any(|name| exchange.setting(name).is_some());
    let has_no_pods = exchange.case.paths.iter().any(|it| it.ends_with(" empty"));
    exchange.source == Source::Nginx
        && has_no_pods
        && has_a_guard
        && is_own
        && exchange.statuses().0 == "503"
}

fn connections(exchange: &Exchange<'_>, change: &Change<'_>) -> bool {
    // nginx then sends a length if it happens to have read the whole body.
    let is_streamed =
        exchange.script.chunked && exchange.setting("proxy-request-buffering") == Some("off");
    match (change.place, change.name) {
        ("response", "content-length" | "transfer-encoding") | (_, "connection" | "keep-alive") => {
            true
        }
        ("mirror", "content-length" | "transfer-encoding") if exchange.script.chunked => true,
        (_, "content-length" | "transfer-encoding") if is_streamed => true,
        (_, "content-length") => {
            change.theirs.or(change.ours) == Some("0") && change.theirs.and(change.ours).is_none()
        }
        (_, "te") => change.theirs.is_none(),
        // nginx gives a kept connection to any Ingress with that address.
        ("secure" | "secure#2" | "secure#3", "sni") => true,
        ("mirror", _) if exchange.script.header("upgrade").is_some() => change.ours.is_none(),
        ("mirror" | "secure-auth" | "secure-auth#2", "version") => true,
        ("response", _) => {
            exchange.source == Source::Traefik
                && exchange.statuses() == ("101", "101")
                && !exchange.case.middlewares.is_empty()
        }
        _ => false,
    }
}

fn spelling(exchange: &Exchange<'_>, change: &Change<'_>) -> bool {
    match (change.place, change.name) {
        ("response", "date") => true,
        ("response", "server") => {
            change.ours.is_none() && change.theirs.is_some_and(|it| it.starts_with("nginx"))
        }
        ("response", "content-type") => {
            exchange.statuses() == ("304", "304") && change.theirs.and(change.ours).is_none()
        }
        ("response", "vary") => change.is_same_after(|list| list.replace(", ", ",")),
        _ => change.is_same_after(|text| exchange.respell(text)),
    }
}

fn clients_headers(exchange: &Exchange<'_>, change: &Change<'_>) -> bool {
    let name = change.name;
    let is_dropped = change.place != "response" && change.ours.is_none();
    let was_sent = change.theirs.is_some() && exchange.script.header(name) == change.theirs;
    let is_forgeable = ["forwarded", "via", "proxy", "x-scheme"].contains(&name)
        || name.starts_with("x-forwarded-")
        || name.contains('_')
        || (name.starts_with("x-original-") && change.is_of_auth());
    let repeats_a_claim = name == "x-original-forwarded-for" && !exchange.round.behind_balancer;
    let claimed = exchange
        .script
        .header("x-forwarded-for")
        .filter(|_| !exchange.round.behind_balancer);
    let lacks_a_claim = claimed
        .is_some_and(|hops| change.is_same_after(|text| text.replace(&format!("{hops}, "), "")));
    let prefix = exchange.script.header("x-forwarded-prefix");
    let lacks_a_prefix = name == "x-forwarded-prefix"
        && prefix.is_some_and(|sent| {
            change.is_same_after(|text| text.replace(&format!("{sent}, "), ""))
        });
    lacks_a_claim
        || lacks_a_prefix
        || (is_dropped && ((was_sent && is_forgeable) || repeats_a_claim))
}

fn behind_a_proxy(exchange: &Exchange<'_>, change: &Change<'_>) -> bool {
    let script = exchange.script;
    let own_scheme = if script.https { "https" } else { "http" };
    let has_other_scheme = script
        .header("x-forwarded-proto")
        .is_some_and(|it| it != own_scheme);
    let is_derived = match change.name {
        "x-forwarded-port" => has_other_scheme || script.header(change.name).is_some(),
        "x-real-ip" => exchange.source == Source::Traefik,
        "strict-transport-security" | "public-key-pins" => has_other_scheme,
        "x-forwarded-for" if change.is_of_auth() => exchange.source == Source::Traefik,
        "x-forwarded-proto" if change.is_of_auth() => change.ours == script.header(change.name),
        _ => has_other_scheme && change.is_same_after(|text| text.replace("https://", "http://")),
    };
    let is_redirected = has_other_scheme
        && script.https
        && exchange.source == Source::Traefik
        && exchange.statuses().1 == "308"
        && exchange.reached_no_server();
    let mut middlewares = exchange.case.middlewares.iter();
    let has_pattern_for_scheme = has_other_scheme
        && middlewares.any(|it| {
            it["redirectRegex"]["regex"]
                .as_str()
                .is_some_and(|it| it.contains("https:"))
        })
        && exchange.statuses().0.starts_with('3') != exchange.statuses().1.starts_with('3');
    exchange.round.behind_balancer && (is_derived || is_redirected || has_pattern_for_scheme)
}

fn added_headers(exchange: &Exchange<'_>, change: &Change<'_>) -> bool {
    let is_auth = change.is_of_auth();
    let is_default = |value: &str| match change.name {
        "accept-encoding" => ["gzip", "identity"].contains(&value),
        "accept" => is_auth && value == "*/*",
        "user-agent" => {
            is_auth && (value.starts_with("Go-http-client/") || value.starts_with("pointsman/"))
        }
        "x-pointsman-hops" => value == "1",
        _ => false,
    };
    // `authRequestHeaders` can keep the client's from an auth service.
    let is_unasked = is_auth || exchange.script.header(change.name).is_none();
    let are_defaults = change.theirs.into_iter().chain(change.ours).all(is_default);
    let of_the_backend = exchange.ours.get(&format!("web {}", change.name));
    let is_mirrored = change.place == "mirror"
        && change.name.starts_with("x-")
        && change.ours == of_the_backend.map(String::as_str);
    (change.place != "response" && is_unasked && are_defaults) || is_mirrored
}

fn large_bodies(exchange: &Exchange<'_>, change: &Change<'_>) -> bool {
    const LIMIT: usize = 64 * 1024;
    let script = exchange.script;
    let is_sent_once = script.body.is_some_and(|bytes| bytes > LIMIT)
        && change.place.contains('#')
        && change.ours.is_none();
    let was_asked = exchange
        .ours
        .keys()
        .any(|fact| fact.ends_with("auth request"));
    let is_refused_later = exchange.statuses().0 == "413"
        && is_own_response(exchange.theirs)
        && exchange
            .ours
            .keys()
            .all(|fact| !fact.ends_with(" request") || fact.ends_with("auth request"));
    let is_denial_without_body = script.auth.body > LIMIT
        && was_asked
        && exchange
            .theirs
            .keys()
            .all(|fact| !fact.ends_with(" request") || fact.ends_with("auth request"))
        && (change.place, change.name) == ("response", "body");
    is_sent_once || is_refused_later || is_denial_without_body
}

fn affinity_cookies(exchange: &Exchange<'_>, change: &Change<'_>) -> bool {
    let (Some(theirs), "set-cookie") = (change.theirs, change.name) else {
        return false;
    };
    let Some(ours) = change.ours else {
        return exchange.setting("affinity").is_some()
            && exchange.statuses() == ("502", "502")
            && is_own_response(exchange.ours);
    };
    let mut settings = exchange
        .case
        .annotations
        .keys()
        .chain(exchange.case.service_annotations.keys());
    let script = exchange.script;
    let without_value = |lines: &str| {
        Vec::from_iter(lines.lines().map(|line| {
            let mut scripted = script.reply.headers.iter().chain(&script.auth.headers);
            if scripted.any(|it| it.ends_with(line)) {
                return BTreeSet::from([line.to_owned()]);
            }
            let mut parts = line.split("; ");
            let name = parts.next().unwrap().split('=').next().unwrap();
            let is_proxied =
                exchange.round.behind_balancer && script.header("x-forwarded-proto").is_some();
            let may_differ =
                |it: &str| it.starts_with("Expires=") || (is_proxied && it == "Secure");
            let attributes = parts.filter(|it| !may_differ(it));
            attributes.chain([name]).map(String::from).collect()
        }))
    };
    settings.any(|name| name == "affinity" || name.contains("sticky"))
        && without_value(theirs) == without_value(ours)
}

fn odd_paths(exchange: &Exchange<'_>, change: &Change<'_>) -> bool {
    let path = exchange.path();
    let case = exchange.case;
    let has_one_route =
        case.paths.is_empty() && case.neighbours.is_empty() && case.middlewares.is_empty();
    let is_odd = ["//", "%2F", ";"].iter().any(|it| path.contains(it));
    let is_refused = exchange.statuses().1 == "400" && exchange.reached_no_server();
    let merged = |text: &str| {
        let text = exchange
            .respell(text)
            .replace("%252F", "/")
            .replace("%2F", "/");
        text.replace("//", "/")
    };
    (is_refused && (path.contains("/../") || (is_odd && !has_one_route)))
        || (is_odd && change.is_same_after(merged))
        || (path.contains("%3F")
            && change.name == "location"
            && change.is_same_after(|url| exchange.respell(&url.replace("%3F", "?"))))
}

fn client_certificates(exchange: &Exchange<'_>, change: &Change<'_>) -> bool {
    let asks = exchange.case.asks_for_certificates();
    let script = exchange.script;
    let is_member = script.https && script.identity == Some(Identity::Member);
    let is_refused = |status| ["400", "403", "no response"].contains(&status);
    let (theirs, ours) = exchange.statuses();
    let to_https = exchange.setting("http-redirect-code").unwrap_or("308");
    let is_sent_away =
        ours == to_https || (ours == "302" && exchange.setting("auth-tls-error-page").is_some());
    let is_refused_here = exchange.reached_no_server() && (is_refused(ours) || is_sent_away);
    // Over plain HTTP, neither source asks for a certificate.
    let is_refused_there =
        !script.https || (is_own_response(exchange.theirs) && (!is_member || is_refused(theirs)));
    let is_subject =
        change.name == "x-forwarded-tls-client-subject" && change.ours == Some("CN=ann");
    asks && (is_subject || (is_refused_there && is_refused_here))
}

fn entry_points(exchange: &Exchange<'_>, change: &Change<'_>) -> bool {
    let script = exchange.script;
    let is_redirected =
        !script.https && exchange.statuses() == ("404", "308") && exchange.reached_no_server();
    let is_proxied_https =
        exchange.round.behind_balancer && script.header("x-forwarded-proto") == Some("https");
    let is_only_secure = exchange.setting("router.entrypoints") == Some("websecure")
        || exchange
            .case
            .annotations
            .keys()
            .any(|name| name.starts_with("router.tls"));
    let counts_as_https =
        is_proxied_https && is_only_secure && !script.https && exchange.statuses().0 == "404";
    let is_only_on_web = exchange.setting("router.entrypoints") == Some("web");
    let is_unknown_there = is_only_on_web && script.https && exchange.statuses().0 == "404";
    let is_served_too =
        is_unknown_there && (exchange.round.behind_balancer || change.name == "certificate");
    let has_port = script.host.as_ref().is_some_and(|host| host.contains(':'));
    let redirects = exchange
        .case
        .middlewares
        .iter()
        .any(|spec| spec.get("redirectScheme").is_some());
    let keeps_its_port = script.https && has_port && redirects && is_own_response(exchange.theirs);
    let rewrites = exchange.case.middlewares.first().is_some_and(|spec| {
        [
            "stripPrefix",
            "addPrefix",
            "replacePath",
            "replacePathRegex",
            "chain",
        ]
        .iter()
        .any(|kind| spec.get(kind).is_some())
    });
    let keeps_its_path =
        rewrites && redirects && change.name == "location" && is_own_response(exchange.ours);
    let names_a_websocket = change.name == "x-forwarded-proto"
        && (change.is_of_auth() || exchange.round.behind_balancer)
        && change.is_same_after(|scheme| scheme.replace("ws", "http"));
    exchange.source == Source::Traefik
        && (is_redirected
            || counts_as_https
            || is_served_too
            || keeps_its_port
            || keeps_its_path
            || names_a_websocket)
}

#[test]
fn the_docs_list_the_same_differences() {
    let docs =
        std::fs::read_to_string(crate::harness::repository("docs/tasks/migrating.md")).unwrap();
    let (_, section) = docs
        .split_once("## What differs for every Ingress")
        .unwrap();
    let rows = section
        .lines()
        .skip_while(|line| !line.starts_with("| ---"))
        .skip(1);
    let subjects = rows.map_while(|line| line.strip_prefix("| ")?.split(" |").next());
    assert_eq!(Vec::from_iter(subjects), ALLOWED.map(|(name, _)| name));
}
