//! The differences that docs/concepts/requests.md lists under "What the gateway changes".

use std::collections::BTreeSet;

use super::Facts;
use super::script::{Order, Script};
use crate::parity::respelled;

/// How an exchange went through a gateway.
pub struct Way<'a> {
    pub traefik: bool,
    pub guarded: bool,
    pub script: &'a Script,
}

/// One fact, as it was seen without the gateway and with it. Its lines are joined, and it is `None` where absent.
struct Change<'a> {
    name: &'a str,
    direct: Option<&'a str>,
    through: Option<&'a str>,
}

type Excuse = fn(&Way<'_>, &Change<'_>) -> bool;

const ALLOWED: [(&str, Excuse); 8] = [
    ("Forwarding headers", |way, change| match change.name {
        "request x-forwarded-for" => change.through == Some("127.0.0.1"),
        "request x-forwarded-host" => change.through == way.script.request.header("host"),
        "request x-pointsman-hops" => change.through == Some("1"),
        "request x-forwarded-proto" => {
            change.through == Some(if way.script.tls { "https" } else { "http" })
        }
        _ => false,
    }),
    ("Hop-by-hop headers", |way, change| {
        match change.name.split_once(' ').unwrap().1 {
            "connection" | "transfer-encoding" | "trailer" => true,
            "content-length" => change.direct.is_none() && change.through == Some("0"),
            "expect" => way.script.http2 && change.through.is_none(),
            "alt-svc" => !way.traefik && change.through.is_none(),
            _ => false,
        }
    }),
    ("Escapes", |way, change| {
        let (Some(direct), Some(through), "request line") =
            (change.direct, change.through, change.name)
        else {
            return false;
        };
        let relayed = direct
            .replace('"', "%22")
            .replace('<', "%3C")
            .replace('>', "%3E");
        let expected = if way.guarded { &relayed } else { direct };
        expected == through || (way.traefik && respelled(expected) == respelled(through))
    }),
    ("Pragma", |way, change| {
        let (side, name) = change.name.split_once(' ').unwrap();
        let message = if side == "request" {
            &way.script.request
        } else {
            &way.script.response
        };
        (name, change.direct, change.through) == ("cache-control", None, Some("no-cache"))
            && message.header("pragma").is_some()
    }),
    ("Content-Type", |way, change| {
        let is_dropped = way.script.response.start == "304" && change.through.is_none();
        let follows_1xx = way.script.early_hints || way.script.request.header("expect").is_some();
        let is_guessed = way.traefik && follows_1xx && change.direct.is_none();
        change.name == "response content-type" && (is_dropped || is_guessed)
    }),
    ("Trailers of a request", |_, change| {
        change.name == "request trailers" && change.through.is_none()
    }),
    ("Accept-Encoding, on Traefik", |way, change| {
        let said = if way.script.order == Order::Upgraded {
            ["identity", "gzip"]
        } else {
            ["identity"; 2]
        };
        way.traefik
            && (change.name, change.direct) == ("request accept-encoding", None)
            && change.through.is_some_and(|value| said.contains(&value))
    }),
    // See `is_possible`.
    (
        "Responding before the request has ended, on Traefik",
        |_, _| false,
    ),
];

pub const AFFINITY_COOKIE: &str = "member";

/// Takes off the last line that `affinity` adds, and that which `compress` may.
pub fn without_what_was_asked_for(direct: &Facts, mut through: Facts) -> Facts {
    for (name, start) in [
        ("response set-cookie", AFFINITY_COOKIE),
        ("response vary", "Accept-Encoding"),
    ] {
        let Some(lines) = through
            .get_mut(name)
            .filter(|lines| lines.len() > direct.get(name).map_or(0, Vec::len))
        else {
            continue;
        };
        lines.pop_if(|line| line.starts_with(start));
    }
    through.retain(|_, lines| !lines.is_empty());
    through
}

pub fn is_possible(way: &Way<'_>) -> bool {
    !way.traefik || way.script.http2 || way.script.order != Order::Duplex
}

pub fn differences(way: &Way<'_>, direct: &Facts, through: &Facts) -> Vec<String> {
    let names: BTreeSet<_> = direct.keys().chain(through.keys()).collect();
    let unexcused = names.into_iter().filter_map(|name| {
        let [direct, through] =
            [direct, through].map(|facts| facts.get(name).map(|lines| lines.join("\n")));
        let change = Change {
            name,
            direct: direct.as_deref(),
            through: through.as_deref(),
        };
        let is_fine = direct == through || ALLOWED.iter().any(|(_, excuse)| excuse(way, &change));
        (!is_fine).then(|| format!("{name} is {through:.80?}, not {direct:.80?}"))
    });
    unexcused.collect()
}

#[test]
fn the_docs_list_the_same_differences() {
    let docs = std::fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/docs/concepts/requests.md"
    ))
    .unwrap();
    let section = docs
        .split("\n## ")
        .find(|section| section.starts_with("What the gateway changes"))
        .unwrap();
    let listed: Vec<_> = section
        .lines()
        .filter_map(|line| line.strip_prefix("- **")?.split(".**").next())
        .collect();
    assert_eq!(listed, ALLOWED.map(|(name, _)| name));
}
