//! Reads from a status that an earlier operator has accepted one of Gateway API's objects.

use serde_json::Value;

use super::validate::gateway_api::CONTROLLER;
use crate::model::Kind;

/// Whether `status` says that this `generation` of a route, policy or ListenerSet is accepted.
pub fn status_says_accepted(kind: Kind, status: &Value, generation: i64) -> bool {
    let is_accepted = |holder: &Value| {
        let mut conditions = holder["conditions"].as_array().into_iter().flatten();
        conditions.any(|it| {
            it["type"] == "Accepted"
                && it["status"] == "True"
                && it["observedGeneration"] == generation
        })
    };
    let by_us = |field: &str| {
        let mut entries = status[field].as_array().into_iter().flatten();
        entries.any(|entry| entry["controllerName"] == CONTROLLER && is_accepted(entry))
    };
    match kind {
        kind if kind.is_gateway_route() => by_us("parents"),
        Kind::BackendTLSPolicy => by_us("ancestors"),
        Kind::ListenerSet => is_accepted(status),
        _ => false,
    }
}
