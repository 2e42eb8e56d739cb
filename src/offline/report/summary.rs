//! An explanation as lines of text.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::explain::{Explanation, Source};
use crate::model::Sharing;

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ExplanationSummary")]
pub struct Summary {
    pub action: String,
    /// The status, the code and the target, as far as there are any.
    pub result: String,
    pub message: String,
    pub rows: Vec<Row>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct Row {
    pub label: String,
    pub text: String,
}

impl Summary {
    pub fn of(explanation: &Explanation) -> Self {
        let mut result = Vec::from_iter(explanation.status.map(|status| status.to_string()));
        result.extend(explanation.code.clone());
        result.extend(explanation.target.clone());
        Self {
            action: explanation.action.into(),
            result: result.join(" "),
            message: explanation.message.clone(),
            rows: rows(explanation),
        }
    }
}

fn rows(explanation: &Explanation) -> Vec<Row> {
    let mut rows = Vec::new();
    let mut add = |label: &str, text: String| {
        rows.push(Row {
            label: label.into(),
            text,
        });
    };
    for (label, object) in [
        ("gateway", &explanation.gateway),
        ("object", &explanation.object),
        ("upstream", &explanation.upstream),
    ] {
        if let Some(object) = object {
            add(label, object.to_string());
        }
    }
    for endpoint in &explanation.endpoints {
        let mut text = match endpoint.host.as_str() {
            _ if !endpoint.protocol.starts_with("HTTP") => endpoint.url.clone(),
            "" => format!("{} with the caller's Host", endpoint.url),
            host => format!("{} with Host {host}", endpoint.url),
        };
        if explanation.endpoints.len() > 1 {
            text += &format!(", weight {}", endpoint.weight);
        }
        add("endpoint", text);
    }
    if let Some(timeout) = explanation.timeout_with_source() {
        add("timeout", timeout);
    }
    for (label, text) in explanation.backend_settings() {
        add(label, text);
    }
    for limit in &explanation.rate_limits {
        add(
            "rate limit",
            format!("{}, {}", limit.description, from(&limit.source)),
        );
    }
    for plugin in &explanation.plugins {
        let phase = format!("{:?}", plugin.phase).to_lowercase();
        add(
            "plugin",
            format!("{} ({phase}), {}", plugin.name, from(&plugin.source)),
        );
    }
    for (side, headers) in [
        ("request", &explanation.request_headers),
        ("response", &explanation.response_headers),
    ] {
        for (verb, names) in [("sets", &headers.set), ("removes", &headers.remove)] {
            if !names.is_empty() {
                add(
                    side,
                    format!("{verb} {}{}", names.join(", "), explanation.source_of(side)),
                );
            }
        }
    }
    for lost in &explanation.candidates {
        add("passed over", format!("{}: {}", lost.object, lost.reason));
    }
    if explanation.candidates_omitted > 0 {
        add(
            "passed over",
            format!("{} more", explanation.candidates_omitted),
        );
    }
    rows
}

fn from(source: &Source) -> String {
    let verb = match (source.inherited, source.sharing) {
        (false, _) => "from",
        (true, Sharing::Enforce) => "enforced by",
        (true, _) => "inherited from",
    };
    match &source.declared_by {
        Some(object) => format!("{verb} {object}"),
        None => format!("{verb} another namespace"),
    }
}
