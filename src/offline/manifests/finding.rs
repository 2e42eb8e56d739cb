//! One thing that is wrong with the input.

use serde::{Deserialize, Serialize};

use super::origin::Origin;
use crate::model::{Fault, Kind, ObjectKey};

const MAX_SNIPPET_CHARACTERS: usize = 160;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

/// What does not apply is empty, or 0.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub severity: Severity,
    pub kind: String,
    pub namespace: String,
    pub name: String,
    pub reason: String,
    pub field: String,
    pub message: String,
    pub file: String,
    pub line: u32,
    #[serde(skip)]
    pub snippet: Option<String>,
}

impl Finding {
    pub fn new(severity: Severity, reason: impl ToString, message: impl Into<String>) -> Self {
        let [kind, namespace, name, field, file] = Default::default();
        let reason = reason.to_string();
        let message = message.into();
        Self {
            severity,
            kind,
            namespace,
            name,
            reason,
            field,
            message,
            file,
            line: 0,
            snippet: None,
        }
    }

    pub fn of_fault(severity: Severity, reason: impl ToString, fault: &Fault) -> Self {
        Self {
            field: fault.field.clone(),
            ..Self::new(severity, reason, fault.to_string())
        }
    }

    pub fn named(self, kind: &str, namespace: &str, name: &str) -> Self {
        Self {
            kind: kind.into(),
            namespace: namespace.into(),
            name: name.into(),
            ..self
        }
    }

    pub fn about(self, key: &ObjectKey) -> Self {
        self.named(
            key.kind.as_str(),
            if key.kind == Kind::Tenant {
                ""
            } else {
                &key.namespace
            },
            &key.name,
        )
    }

    pub fn in_file(self, file: &str, line: u32) -> Self {
        Self {
            file: file.into(),
            line,
            ..self
        }
    }

    pub fn at(self, origin: &Origin, field: &str) -> Self {
        let line = origin.line_of(field);
        let snippet = origin
            .source
            .line(line)
            .and_then(|text| snippet(text, field));
        Self {
            snippet,
            ..self.in_file(&origin.source.name, line)
        }
    }

    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }
}

/// Findings end up in build logs, so a line is cut short where a credential could stand on it.
fn snippet(line: &str, field: &str) -> Option<String> {
    if line.len() > 4 * MAX_SNIPPET_CHARACTERS {
        return None;
    }
    let line = line.trim_end();
    let risky_field = [".set.", ".config.", ".auth", "spec.headers"]
        .iter()
        .any(|part| field.contains(part));
    let risky_url = if line.contains(['@', '?', '#']) {
        line.find("://")
    } else {
        None
    };
    let blocks = ["set", "config", "auth", "headers"]
        .iter()
        .flat_map(|key| [format!("{key}: {{"), format!("{key}\":")]);
    let cuts = blocks.filter_map(|block| Some(line.find(&block)? + block.len()));
    let value = risky_field.then(|| line.find(':').map_or(0, |colon| colon + 1));
    let end = line
        .char_indices()
        .nth(MAX_SNIPPET_CHARACTERS)
        .map(|(at, _)| at);
    match cuts
        .chain(value)
        .chain(risky_url)
        .chain(end)
        .min()
        .and_then(|cut| line.split_at_checked(cut))
    {
        Some((shown, hidden)) if !hidden.is_empty() => Some(format!("{shown} ...")),
        _ => Some(line.into()),
    }
}
