//! Conditions in Gateway API's form.

use chrono::{SecondsFormat, Utc};
use serde_json::{Value, json};

use crate::compiler::Problem;
use crate::compiler::validate::list;
use crate::operator::status::conditions::{clipped, list as sentences};

/// Conditions of other types are other controllers', and stay.
const OURS: [&str; 7] = [
    "InsecureFrontendValidationMode",
    "OverlappingTLSConfig",
    "Accepted",
    "Programmed",
    "ResolvedRefs",
    "Conflicted",
    "PartiallyInvalid",
];

#[derive(Clone)]
pub struct Condition {
    pub type_: &'static str,
    pub holds: bool,
    pub reason: String,
    pub message: String,
}

impl Condition {
    pub fn new(
        type_: &'static str,
        holds: bool,
        reason: impl ToString,
        message: impl Into<String>,
    ) -> Self {
        Self {
            type_,
            holds,
            reason: reason.to_string(),
            message: message.into(),
        }
    }

    /// True unless there is a problem.
    pub fn unless(type_: &'static str, problems: &[Problem]) -> Self {
        match problems.first() {
            Some(first) => Self::new(type_, false, first.reason, sentences(problems)),
            None => Self::new(type_, true, type_, ""),
        }
    }
}

pub fn now() -> String {
    Utc::now().to_rfc3339_opts(SecondsFormat::Secs, true)
}

/// The conditions to write in place of those of `earlier`. A time moves only when its status does.
pub fn stamped(
    conditions: impl IntoIterator<Item = Condition>,
    generation: i64,
    earlier: &Value,
    now: &str,
) -> Value {
    let earlier = list(&earlier["conditions"]);
    let ours = conditions.into_iter().map(
        |Condition {
             type_,
             holds,
             reason,
             message,
         }| {
            let status = if holds { "True" } else { "False" };
            let same = earlier
                .iter()
                .find(|known| known["type"] == type_ && known["status"] == status);
            let since = same
                .and_then(|known| known["lastTransitionTime"].as_str())
                .unwrap_or(now);
            json!({
                "type": type_, "status": status, "reason": reason, "message": clipped(&message),
                "observedGeneration": generation, "lastTransitionTime": since,
            })
        },
    );
    ours.chain(
        earlier
            .iter()
            .filter(|known| OURS.iter().all(|type_| known["type"] != *type_))
            .cloned(),
    )
    .collect()
}
