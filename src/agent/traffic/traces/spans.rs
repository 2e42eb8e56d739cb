//! What a span says.

use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue, any_value::Value};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{Span, Status, span::SpanKind, status::StatusCode};

use crate::agent::traffic::{
    Finished, attribution::is_probe_host, counters::Owner, exposition::labels,
};
use crate::model::Engine;

const STATUS: &str = "http.response.status_code";
/// The attributes of a proxy's span that are passed on. Others hold the query, or headers.
const HARMLESS: [&str; 9] = [
    "client.address",
    "http.request.method",
    STATUS,
    "network.peer.address",
    "network.protocol.version",
    "server.address",
    "server.port",
    "url.path",
    "url.scheme",
];

#[derive(Clone)]
pub struct Outcome {
    owner: Owner,
    status: u16,
}

impl Outcome {
    pub fn of(request: &Finished) -> Self {
        Self {
            owner: Owner::of(&request.series),
            status: request.status,
        }
    }
}

fn attribute(key: &str, value: Value) -> KeyValue {
    KeyValue {
        key: key.into(),
        value: Some(AnyValue { value: Some(value) }),
        ..KeyValue::default()
    }
}

fn text(key: &str, value: &str) -> KeyValue {
    attribute(key, Value::StringValue(value.into()))
}

pub fn resource(engine: Engine, identity: &str) -> Resource {
    let attributes = vec![
        text("service.name", "pointsman"),
        text("service.version", env!("CARGO_PKG_VERSION")),
        text("service.instance.id", identity),
        text("pointsman.engine", &engine.to_string()),
    ];
    Resource {
        attributes,
        ..Resource::default()
    }
}

pub fn is_probe(span: &Span) -> bool {
    let host = span
        .attributes
        .iter()
        .find(|attribute| attribute.key == "server.address");
    let host = host.and_then(|attribute| attribute.value.as_ref()?.value.as_ref());
    matches!(host, Some(Value::StringValue(host)) if is_probe_host(host))
}

pub fn of_proxy(mut span: Span, outcome: Option<&Outcome>) -> Span {
    span.attributes
        .retain(|attribute| HARMLESS.contains(&&*attribute.key));
    (span.events, span.links) = Default::default();
    span.status
        .iter_mut()
        .for_each(|status| status.message.clear());
    named(span, "proxy", outcome)
}

pub fn of_relay(request: &Finished) -> Option<Span> {
    let ids = request.span?;
    let start = u64::try_from(request.started.timestamp_nanos_opt()?).ok()?;
    let mut attributes = vec![
        text("http.request.method", &request.method),
        text("server.address", &request.host),
        text("url.path", &request.path),
    ];
    attributes.extend(
        request
            .endpoint
            .as_deref()
            .map(|endpoint| text("pointsman.endpoint", endpoint)),
    );
    let client = request.client.map(|client| client.to_string());
    attributes.extend(client.map(|client| text("client.address", &client)));
    let span = Span {
        trace_id: ids.trace.into(),
        span_id: ids.relay?.into(),
        parent_span_id: ids.parent.map(Vec::from).unwrap_or_default(),
        kind: SpanKind::Server.into(),
        start_time_unix_nano: start,
        end_time_unix_nano: start + request.duration.as_nanos() as u64,
        attributes,
        ..Span::default()
    };
    Some(named(span, "agent", Some(&Outcome::of(request))))
}

fn named(mut span: Span, component: &str, outcome: Option<&Outcome>) -> Span {
    span.attributes.push(text("pointsman.component", component));
    let Some(Outcome { owner, status }) = outcome else {
        return Span {
            name: "request".into(),
            ..span
        };
    };
    span.name = match &owner {
        Owner::Object(key) => key.to_string(),
        Owner::Unmatched(_) => "unmatched".into(),
    };
    span.attributes
        .extend(labels(owner).map(|(label, value)| text(&format!("pointsman.{label}"), value)));
    // Caddy's span ends before Caddy turns an error into its response.
    if span.kind() == SpanKind::Server {
        span.attributes.retain(|attribute| attribute.key != STATUS);
        span.attributes
            .push(attribute(STATUS, Value::IntValue((*status).into())));
        span.status = (*status >= 500).then(|| Status {
            code: StatusCode::Error.into(),
            message: String::new(),
        });
    }
    span
}
