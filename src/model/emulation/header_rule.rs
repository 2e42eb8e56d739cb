//! Changes to headers that depend on the request, or on the response's status.

use serde::{Deserialize, Serialize};

use super::{Stage, Template, Test};
use crate::model::is_default;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct HeaderRule {
    /// All must hold.
    #[serde(skip_serializing_if = "is_default")]
    pub when: Vec<Test>,
    /// How far a request must have come for its response to be changed.
    #[serde(skip_serializing_if = "is_default")]
    pub from: Stage,
    #[serde(skip_serializing_if = "is_default")]
    pub statuses: Statuses,
    pub edits: Vec<HeaderEdit>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Statuses {
    #[default]
    All,
    /// Those to which nginx's `add_header` applies without `always`.
    Successful,
    OneOf(Vec<u16>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HeaderEdit {
    pub edit: Edit,
    pub name: String,
    pub value: Template,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Edit {
    /// An empty value removes the header.
    Set,
    /// Adds a line, unless the value is empty.
    Append,
}

impl HeaderRule {
    /// It holds for every request.
    pub fn always(edits: impl IntoIterator<Item = HeaderEdit>) -> Self {
        Self {
            edits: edits.into_iter().collect(),
            ..Self::default()
        }
    }
}

impl HeaderEdit {
    pub fn set(name: &str, value: Template) -> Self {
        Self {
            edit: Edit::Set,
            name: name.into(),
            value,
        }
    }

    pub fn set_text(name: &str, text: &str) -> Self {
        Self::set(name, Template::literal(text))
    }

    pub fn append(name: &str, value: Template) -> Self {
        Self {
            edit: Edit::Append,
            name: name.into(),
            value,
        }
    }
}

impl Statuses {
    pub fn contain(&self, status: u16) -> bool {
        match self {
            Self::All => true,
            Self::Successful => matches!(status, 200 | 201 | 204 | 206 | 301..=304 | 307 | 308),
            Self::OneOf(statuses) => statuses.contains(&status),
        }
    }
}
