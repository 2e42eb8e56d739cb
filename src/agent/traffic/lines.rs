//! One line of either proxy's log of requests. `render` chooses their fields.

use std::{borrow::Cow, time::Duration};

use chrono::{DateTime, Utc};
use serde::Deserialize;

use super::{CLIENT_LEFT, Finished, SpanIds};
use crate::model::{ObjectKey, ProxyKind};
use crate::render::wire;

pub struct Logged<'a> {
    /// With no client and no series yet.
    pub request: Finished,
    /// Whole, where that of `request` may be cut.
    pub path: Cow<'a, str>,
    /// The X-Forwarded-For that came, and the proxy's peer.
    pub hops: [Cow<'a, str>; 2],
    pub tag: Option<ObjectKey>,
    pub is_egress: bool,
    pub is_relayed: bool,
    /// Set on a line that only says why a request has failed. The request has a line of its own.
    pub failure: Option<Cow<'a, str>>,
}

#[derive(Deserialize)]
struct Caddy<'a> {
    ts: f64,
    duration: f64,
    logger: &'a str,
    #[serde(borrow)]
    request: CaddyRequest<'a>,
    #[serde(borrow, default)]
    msg: Cow<'a, str>,
    status: u16,
    #[serde(default)]
    size: u64,
    tag: Option<&'a str>,
    relayed: Option<&'a str>,
    forwarded_for: Option<String>,
    endpoint: Option<&'a str>,
    grpc_header: Option<String>,
    grpc_trailer: Option<String>,
    #[serde(rename = "traceID")]
    trace_id: Option<&'a str>,
    #[serde(rename = "spanID")]
    span_id: Option<&'a str>,
}

#[derive(Deserialize)]
struct CaddyRequest<'a> {
    remote_ip: &'a str,
    #[serde(borrow)]
    method: Cow<'a, str>,
    #[serde(borrow)]
    host: Cow<'a, str>,
    #[serde(borrow)]
    uri: Cow<'a, str>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Traefik<'a> {
    #[serde(rename = "StartUTC")]
    start: DateTime<Utc>,
    duration: u64,
    /// Every router that the request passed, from the entry point's on.
    #[serde(default)]
    router_name: String,
    #[serde(borrow, default)]
    request_host: Cow<'a, str>,
    #[serde(borrow)]
    request_method: Cow<'a, str>,
    #[serde(borrow)]
    request_path: Cow<'a, str>,
    downstream_status: u16,
    #[serde(default)]
    downstream_content_size: u64,
    #[serde(borrow, default)]
    client_host: Cow<'a, str>,
    #[serde(borrow, default)]
    client_addr: Cow<'a, str>,
    service_addr: Option<&'a str>,
    #[serde(rename = "downstream_Grpc-Status")]
    grpc_header: Option<String>,
    #[serde(rename = "downstream_Trailer:Grpc-Status")]
    grpc_trailer: Option<String>,
    trace_id: Option<&'a str>,
    span_id: Option<&'a str>,
}

pub fn parse(engine: ProxyKind, line: &[u8]) -> Option<Logged<'_>> {
    match engine {
        ProxyKind::Caddy => caddy(serde_json::from_slice(line).ok()?),
        ProxyKind::Traefik => Some(traefik(serde_json::from_slice(line).ok()?)),
    }
}

fn span(trace: Option<&str>, span: Option<&str>) -> Option<SpanIds> {
    SpanIds::from_hex(trace?, span?)
}

fn grpc_status(sent: [Option<String>; 2]) -> Option<u8> {
    sent.into_iter().find_map(|status| status?.parse().ok())
}

fn caddy(line: Caddy<'_>) -> Option<Logged<'_>> {
    let CaddyRequest {
        remote_ip,
        method,
        host,
        uri,
    } = line.request;
    // A whole URL in the request line may have a password.
    let path = match uri.split_once("://") {
        Some((_, rest)) if !uri.starts_with('/') => rest
            .find('/')
            .map_or("/", |start| &rest[start..])
            .to_owned()
            .into(),
        _ => uri,
    };
    let request = Finished {
        started: DateTime::from_timestamp_micros(((line.ts - line.duration) * 1e6) as i64)?,
        duration: Duration::try_from_secs_f64(line.duration).ok()?,
        status: if line.status == 0 {
            CLIENT_LEFT
        } else {
            line.status
        },
        bytes: if line.status == 101 { 0 } else { line.size },
        endpoint: line.endpoint.map(Into::into),
        grpc_status: grpc_status([line.grpc_trailer, line.grpc_header]),
        span: span(line.trace_id, line.span_id),
        ..Finished::begin(&method, &host, &path)
    };
    Some(Logged {
        request,
        path,
        hops: [
            line.forwarded_for.unwrap_or_default().into(),
            remote_ip.into(),
        ],
        tag: line.tag.and_then(wire::tagged),
        is_egress: line.logger.ends_with(wire::EGRESS),
        is_relayed: line.relayed.is_some(),
        failure: line
            .logger
            .starts_with(wire::CADDY_FAILURES)
            .then_some(line.msg),
    })
}

fn traefik(line: Traefik<'_>) -> Logged<'_> {
    let routers = || {
        line.router_name
            .split(" -> ")
            .filter_map(|router| router.split('@').next())
    };
    let is_address = line.request_host.contains(':') && !line.request_host.starts_with('[');
    let host = if is_address {
        format!("[{}]", line.request_host).into()
    } else {
        line.request_host
    };
    let request = Finished {
        started: line.start,
        duration: Duration::from_nanos(line.duration),
        // Traefik does not see the response that takes over a connection.
        status: if line.downstream_status == 0 {
            101
        } else {
            line.downstream_status
        },
        bytes: line.downstream_content_size,
        endpoint: line.service_addr.map(Into::into),
        grpc_status: grpc_status([line.grpc_trailer, line.grpc_header]),
        span: span(line.trace_id, line.span_id),
        ..Finished::begin(&line.request_method, &host, &line.request_path)
    };
    Logged {
        request,
        path: line.request_path,
        hops: [line.client_host, line.client_addr],
        tag: routers().find_map(wire::tagged),
        is_egress: line
            .router_name
            .strip_prefix("on-")
            .is_some_and(|rest| rest.starts_with(wire::EGRESS)),
        is_relayed: routers().any(|router| router.starts_with(wire::RELAY_ROUTER)),
        failure: None,
    }
}
