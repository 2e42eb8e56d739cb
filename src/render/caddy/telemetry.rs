//! What Caddy tells its agent of each request. Its own metrics have no label for a route.

use super::config::{Handler, Route, Test};
use crate::render::{Sidecar, wire};

/// Has the request's line in the log say `value` under `key`.
pub fn note(key: &'static str, value: impl Into<String>) -> Handler {
    Handler::LogAppend {
        key,
        value: value.into(),
        early: true,
    }
}

/// As [`note`], for what is known only once the response has been sent.
fn late_note(key: &'static str, placeholder: &str) -> Handler {
    Handler::LogAppend {
        key,
        value: placeholder.into(),
        early: false,
    }
}

/// What every request passes first.
pub fn routes(sidecar: Option<&Sidecar>) -> Vec<Route> {
    let Some(telemetry) = sidecar
        .map(|it| it.telemetry)
        .filter(|it| it.needs_requests())
    else {
        return Vec::new();
    };
    let mut handle = Vec::from_iter(
        telemetry
            .trace_ratio
            .map(|_| Handler::Tracing { span: "request" }),
    );
    if telemetry.access_log {
        handle.push(note(
            "forwarded_for",
            "{http.request.header.X-Forwarded-For}",
        ));
    }
    handle.push(late_note(
        "endpoint",
        "{http.reverse_proxy.upstream.hostport}",
    ));
    let is_grpc = Test::Headers(vec![("Content-Type", vec![format!("{}*", wire::GRPC)])]);
    let grpc_notes =
        wire::GRPC_STATUS_FIELDS.map(|field| format!("{{http.response.header.{field}}}"));
    vec![
        Route {
            when: Vec::new(),
            handle,
        },
        Route {
            when: vec![is_grpc.into()],
            handle: vec![
                late_note("grpc_header", &grpc_notes[0]),
                late_note("grpc_trailer", &grpc_notes[1]),
            ],
        },
    ]
}

/// For `caddy run --envfile`: Caddy takes the settings of its traces only from variables.
pub fn environment(sidecar: &Sidecar) -> String {
    let Some(ratio) = sidecar.telemetry.trace_ratio else {
        return String::new();
    };
    let headers = format!(
        "{}={},{}={}",
        wire::SECRET,
        sidecar.secret,
        wire::PORT,
        wire::TRACES
    );
    let variables = [
        ("TRACES_EXPORTER", "otlp".into()),
        ("EXPORTER_OTLP_TRACES_PROTOCOL", "http/protobuf".into()),
        ("EXPORTER_OTLP_TRACES_ENDPOINT", sidecar.traces_url()),
        ("EXPORTER_OTLP_TRACES_HEADERS", headers),
        ("TRACES_SAMPLER", "parentbased_traceidratio".into()),
        ("TRACES_SAMPLER_ARG", ratio.to_string()),
    ];
    variables
        .map(|(name, value)| format!("OTEL_{name}={value}\n"))
        .concat()
}
