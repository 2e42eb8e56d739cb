//! Caddy's own log, and its log of requests.

use std::{collections::BTreeMap, path::PathBuf};

use serde::Serialize;

use crate::render::{Sidecar, wire};

/// Caddy samples its log by message, and a failure's has addresses and ports in it. So failures go
/// to the agent with the requests, and it logs a few of each tenant's.
const REQUESTS: [&str; 2] = ["http.log.access", wire::CADDY_FAILURES];

#[derive(Hash, Serialize)]
pub struct Logging {
    logs: BTreeMap<&'static str, Log>,
}

#[derive(Hash, Serialize)]
struct Log {
    level: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    sampling: Option<Sampling>,
    encoder: Encoder,
    #[serde(skip_serializing_if = "Option::is_none")]
    writer: Option<Writer>,
    #[serde(skip_serializing_if = "Option::is_none")]
    include: Option<[&'static str; 2]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    exclude: Option<[&'static str; 2]>,
}

#[derive(Hash, Serialize)]
#[serde(tag = "output", rename_all = "snake_case")]
enum Writer {
    File { filename: PathBuf, roll: bool },
}

#[derive(Hash, Serialize)]
#[serde(tag = "format", rename_all = "snake_case")]
enum Encoder {
    Json,
    Filter {
        wrap: Box<Encoder>,
        fields: BTreeMap<&'static str, FieldFilter>,
    },
}

#[derive(Hash, Serialize)]
#[serde(tag = "filter", rename_all = "snake_case")]
enum FieldFilter {
    Delete,
    /// Takes out what matches.
    Regexp {
        regexp: &'static str,
    },
}

/// Of the lines with one message, the first in each second, and then one in so many.
#[derive(Hash, Serialize)]
struct Sampling {
    first: u32,
    thereafter: u32,
}

/// A server that has this logs its requests.
#[derive(Hash, Serialize)]
pub struct ServerLogs {
    pub default_logger_name: &'static str,
}

/// A credential can be in any header and in the query, so no log has them.
fn without(more: &[&'static str]) -> Encoder {
    let deleted = more
        .iter()
        .chain(&["request>headers"])
        .map(|field| (*field, FieldFilter::Delete));
    let fields = deleted
        .chain([("request>uri", FieldFilter::Regexp { regexp: r"\?.*" })])
        .collect();
    Encoder::Filter {
        wrap: Encoder::Json.into(),
        fields,
    }
}

impl Logging {
    pub fn new(sidecar: Option<&Sidecar>) -> Self {
        let requests = sidecar
            .filter(|sidecar| sidecar.telemetry.needs_requests())
            .map(|sidecar| Log {
                level: "INFO",
                sampling: None,
                encoder: without(&["request>tls", "resp_headers"]),
                writer: Some(Writer::File {
                    filename: sidecar.request_log(),
                    roll: false,
                }),
                include: Some(REQUESTS),
                exclude: None,
            });
        let exclude = requests.as_ref().map(|_| REQUESTS);
        let own = Log {
            level: "WARN",
            // Caddy logs each response that is cut short.
            sampling: Some(Sampling {
                first: 5,
                thereafter: 1000,
            }),
            encoder: without(&[]),
            writer: None,
            include: None,
            exclude,
        };
        Self {
            logs: [("default", own)]
                .into_iter()
                .chain(requests.map(|log| ("requests", log)))
                .collect(),
        }
    }
}
