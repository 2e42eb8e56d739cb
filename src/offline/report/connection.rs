//! What happens to one TCP connection, TLS connection or UDP flow, and why.

use super::explain::{Candidate, Endpoint, Share, checked};
use super::hidden::Reader;
use super::{Explanation, ObjectName, Visible, describe};
use crate::model::{
    Action, Host, ObjectKey, PortId, Refusal, StreamDecision, StreamMode, StreamPlace, StreamRule,
    Streams, Table, Transport,
};

pub struct Connection {
    scheme: String,
    port: PortId,
    /// The name in the TLS handshake, or else empty.
    name: String,
}

/// `None` unless the URL starts with `tcp://`, `tls://` or `udp://`.
pub fn connection(url: &str) -> Option<Result<Connection, String>> {
    let (scheme, rest) = url.trim().split_once("://")?;
    let scheme = scheme.to_ascii_lowercase();
    let transport = match scheme.as_str() {
        "tcp" | "tls" => Transport::Tcp,
        "udp" => Transport::Udp,
        _ => return None,
    };
    let authority = rest.trim_end_matches('/');
    let usual = if scheme == "tls" { "443" } else { "" };
    let (host, port) = authority.rsplit_once(':').unwrap_or((authority, usual));
    let Ok(number) = port.parse() else {
        let why = format!(
            "{authority:?} is not a host with a port; write one such as {scheme}://db.example.com:5432"
        );
        return Some(Err(why));
    };
    let name = Host::parse(host).ok().filter(|_| scheme == "tls");
    Some(Ok(Connection {
        scheme,
        port: PortId { number, transport },
        name: name.map(|host| host.to_string()).unwrap_or_default(),
    }))
}

/// On `gateway`, or else on the first where a route that the reader may see takes it. Another
/// tenant's route looks like none.
pub fn explain_connection(
    table: &Table,
    connection: &Connection,
    gateway: Option<&ObjectKey>,
    visible: Visible<'_>,
) -> Explanation {
    let Connection { scheme, port, name } = connection;
    let scopes = std::iter::once(None).chain(table.gateways().into_iter().map(Some));
    for scope in scopes.filter(|it| gateway.is_none() || gateway == *it) {
        let streams = match scope {
            Some(gateway) => Streams::of(table, gateway),
            None => Streams::of_ingresses(table),
        };
        if let StreamDecision::Route(rule) = streams.decide(table, *port, name)
            && rule.mode.scheme() == scheme
            && visible(&rule.owner.namespace)
        {
            return Explanation {
                object: ObjectName::of(&rule.owner, visible),
                gateway: scope.and_then(|it| ObjectName::of(it, &|_| true)),
                candidates: losers(table, connection, rule, visible),
                ..outcome(rule, &rule.action, Reader { table, visible })
            };
        }
    }
    Explanation {
        action: "reject",
        code: Some(Refusal::RouteNotFound.code()),
        message: format!("No {}Route takes it.", scheme.to_ascii_uppercase()),
        ..Explanation::default()
    }
}

fn losers(
    table: &Table,
    connection: &Connection,
    winner: &StreamRule,
    visible: Visible<'_>,
) -> Vec<Candidate> {
    let name = Host::parse(&connection.name).unwrap_or_else(|_| Host::any());
    let covers = |it: StreamPlace| it.port == connection.port && it.name.covers_at_any_depth(&name);
    let others = table.routes().filter(|(key, route)| {
        key.kind == winner.owner.kind
            && **key != winner.owner
            && route.gateway() == winner.route.gateway()
            && StreamPlace::of(route).any(covers)
    });
    let candidate = |key| {
        Some(Candidate {
            object: ObjectName::of(key, visible)?,
            reason: "it is newer, or its hostname is less specific".into(),
        })
    };
    others.filter_map(|(key, _)| candidate(key)).collect()
}

fn outcome(rule: &StreamRule, action: &Action, reader: Reader<'_>) -> Explanation {
    let forward = match action {
        Action::Forward(forward) => forward,
        Action::Split(legs) => {
            let mut legs = Vec::from_iter(legs.iter());
            legs.sort_by_key(|leg| std::cmp::Reverse(leg.weight));
            let split = legs.iter().map(|leg| Share {
                weight: leg.weight,
                outcome: outcome(rule, &leg.value, reader),
            });
            let first = legs.first().map(|leg| outcome(rule, &leg.value, reader));
            return Explanation {
                split: split.collect(),
                ..first.unwrap_or_default()
            };
        }
        Action::Refuse(refusal) => return closed(*refusal),
        Action::Reply(_) | Action::RedirectToHttps => return closed(Refusal::Unavailable),
    };
    let scheme = |has_tls: bool| match rule.mode {
        StreamMode::Udp => "udp",
        StreamMode::Passthrough => "tls",
        _ if has_tls => "tls",
        _ => "tcp",
    };
    let endpoints = forward.backend.endpoints.iter().map(|endpoint| Endpoint {
        url: format!("{}://{}", scheme(endpoint.tls), endpoint.address()),
        host: String::new(),
        weight: endpoint.weight,
        protocol: scheme(endpoint.tls),
    });
    let endpoints = Vec::from_iter(endpoints);
    let mut checks = checked(Some(&forward.chain), reader);
    let settings = reader.settings(forward).into_iter();
    checks
        .settings
        .extend(settings.map(|it| (it.label, it.text)));
    let message = match rule.mode {
        StreamMode::Passthrough => "The connection is passed on, and TLS ends at the backend.",
        StreamMode::Terminate => "TLS ends at the gateway, and what it carries is passed on.",
        StreamMode::Tcp => "The connection is passed on.",
        StreamMode::Udp => "The datagrams are passed on.",
    };
    let idle_timeout = rule.idle_timeout(forward).as_millis();
    Explanation {
        action: "forward",
        message: message.into(),
        target: endpoints.first().map(|endpoint| endpoint.url.clone()),
        idle_timeout: Some(describe::duration(idle_timeout as u64)),
        endpoints,
        ..checks
    }
}

fn closed(refusal: Refusal) -> Explanation {
    Explanation {
        action: "reject",
        code: Some(refusal.code()),
        message: format!("The connection is closed. {}", refusal.detail()),
        ..Explanation::default()
    }
}
