//! What Traefik tells its agent of each request.
//!
//! Its own metrics are not enough. Those of services count each attempt to dial and none of the gateway's own responses,
//! and those of routers cost as much as the log and cannot tell apart the routes that share one.

use std::{collections::BTreeMap, path::PathBuf};

use serde::Serialize;

use crate::render::{Sidecar, wire};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct AccessLog {
    file_path: PathBuf,
    format: &'static str,
    fields: Fields,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Fields {
    default_mode: Mode,
    names: BTreeMap<&'static str, Mode>,
    headers: Headers,
    query_parameters: AllOfThem,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Headers {
    default_mode: Mode,
    names: BTreeMap<&'static str, Mode>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct AllOfThem {
    default_mode: Mode,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
enum Mode {
    Keep,
    Drop,
}

impl AccessLog {
    pub fn of(sidecar: &Sidecar) -> Option<Self> {
        let mut names = vec![
            "StartUTC",
            "Duration",
            "RouterName",
            "RequestHost",
            "RequestMethod",
            "RequestPath",
            "DownstreamStatus",
            "ServiceAddr",
        ];
        if sidecar.telemetry.access_log {
            names.extend(["ClientAddr", "ClientHost", "DownstreamContentSize"]);
        }
        if sidecar.telemetry.trace_ratio.is_some() {
            names.extend(["TraceId", "SpanId"]);
        }

        let names = names.into_iter().map(|name| (name, Mode::Keep)).collect();
        let fields = Fields {
            default_mode: Mode::Drop,
            names,
            headers: Headers {
                default_mode: Mode::Drop,
                names: wire::GRPC_STATUS_FIELDS
                    .map(|name| (name, Mode::Keep))
                    .into(),
            },
            query_parameters: AllOfThem {
                default_mode: Mode::Drop,
            },
        };
        sidecar.telemetry.needs_requests().then(|| Self {
            file_path: sidecar.request_log(),
            format: "json",
            fields,
        })
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Tracing {
    sample_rate: f64,
    otlp: Otlp,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
enum Otlp {
    Http {
        endpoint: String,
        headers: BTreeMap<&'static str, String>,
    },
}

impl Tracing {
    pub fn of(sidecar: &Sidecar) -> Option<Self> {
        let headers = [
            (wire::SECRET, sidecar.secret.clone()),
            (wire::PORT, wire::TRACES.into()),
        ]
        .into();
        Some(Self {
            sample_rate: sidecar.telemetry.trace_ratio?,
            otlp: Otlp::Http {
                endpoint: sidecar.traces_url(),
                headers,
            },
        })
    }
}
