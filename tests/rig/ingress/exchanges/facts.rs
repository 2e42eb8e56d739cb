//! All that the client and the servers see of one exchange, by name.

use std::{collections::BTreeMap, io::Read, sync::LazyLock};

use regex::Regex;

use super::script::Script;
use super::servers::{EXCHANGE, Hit};
use crate::harness::*;

/// Such as `status`, `response vary`, `auth request` and `web x-real-ip`. A server's second request is `web#2`.
pub type Facts = BTreeMap<String, String>;

/// Lines of one name are joined. That is the same to a reader of HTTP, but for `Set-Cookie`.
fn add(facts: &mut Facts, name: String, value: &str) {
    static REQUEST_ID: LazyLock<Regex> = LazyLock::new(|| Regex::new("^[0-9a-f]{32}$").unwrap());
    let value = REQUEST_ID.replace(value, "<random>");
    let between = match name.rsplit(' ').next() {
        Some("set-cookie") => "\n",
        Some("cookie") => "; ",
        _ => ", ",
    };
    facts
        .entry(name)
        .and_modify(|lines| *lines = format!("{lines}{between}{value}"))
        .or_insert_with(|| value.to_string());
}

fn describe(body: &[u8]) -> String {
    format!(
        "{} bytes, {:x}",
        body.len(),
        xxhash_rust::xxh3::xxh3_64(body)
    )
}

pub fn of_response(response: &Response, script: &Script, certificate: Option<&str>) -> Facts {
    let mut facts = Facts::from([("status".into(), response.status.to_string())]);
    facts.extend(certificate.map(|name| ("certificate".into(), name.into())));
    let mut cookies = Vec::new();
    for (name, value) in &response.headers {
        match name.as_str() {
            "set-cookie" => cookies.push(value),
            _ => add(&mut facts, format!("response {name}"), value),
        }
    }
    // Their order means nothing, as no script sets one cookie twice.
    cookies.sort();
    for cookie in cookies {
        add(&mut facts, "response set-cookie".into(), cookie);
    }
    let mut body = response.body.clone();
    if response.header("content-encoding") == Some("gzip") && script.method() != "HEAD" {
        body.clear();
        let unpacked = flate2::read::GzDecoder::new(&response.body[..]).read_to_end(&mut body);
        facts.extend(
            unpacked
                .err()
                .map(|error| ("gzip".into(), error.to_string())),
        );
    }
    facts.insert("response body".into(), describe(&body));
    facts
}

pub fn of_hits(hits: &[Hit]) -> Facts {
    let mut facts = Facts::new();
    let mut counts = BTreeMap::new();
    for Hit {
        server,
        sni,
        head,
        body,
    } in hits
    {
        let count = counts.entry(server).or_insert(0);
        *count += 1;
        let server = match *count {
            1 => server.to_string(),
            _ => format!("{server}#{count}"),
        };
        let target = head.uri.path_and_query().unwrap();
        facts.insert(
            format!("{server} request"),
            format!("{} {target}", head.method),
        );
        facts.insert(format!("{server} version"), format!("{:?}", head.version));
        facts.insert(format!("{server} body"), describe(body));
        facts.extend(sni.clone().map(|name| (format!("{server} sni"), name)));
        if let Some(authority) = head.uri.authority() {
            facts.insert(format!("{server} host"), authority.to_string());
        }
        for (name, value) in head.headers.iter().filter(|(name, _)| *name != EXCHANGE) {
            let value = String::from_utf8_lossy(value.as_bytes());
            add(&mut facts, format!("{server} {name}"), &value);
        }
    }
    facts
}

/// Whether the fact that `wanted` names holds its text, as in `status: 302`. `!name` says that there is none.
pub fn show(facts: &Facts, wanted: &str) -> bool {
    if let Some(name) = wanted.strip_prefix('!') {
        return facts.contains_key("web request") && !facts.contains_key(name);
    }
    let (name, text) = wanted.split_once(": ").unwrap_or((wanted, ""));
    facts.get(name).is_some_and(|value| value.contains(text))
}
