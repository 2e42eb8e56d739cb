//! Request and response handling that the agent does, so that it is the same on both engines.

use serde::{Deserialize, Serialize};

use super::is_default;

/// A Route's settings win over its Upstream's, and a descendant's over an ancestor's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Handling {
    #[serde(skip_serializing_if = "is_default")]
    pub retry: Option<Retry>,
    /// In bytes.
    #[serde(skip_serializing_if = "is_default")]
    pub max_request_body: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub compress: Option<bool>,
    #[serde(skip_serializing_if = "is_default")]
    pub affinity: Option<Affinity>,
    #[serde(skip_serializing_if = "is_default")]
    pub rewrite_responses: Option<bool>,
    /// Header lines that are added to those that the request has.
    #[serde(skip_serializing_if = "is_default")]
    pub request_lines: Vec<HeaderLine>,
    #[serde(skip_serializing_if = "is_default")]
    pub response_lines: Vec<HeaderLine>,
    /// How long to wait for the response headers, over all retries.
    #[serde(skip_serializing_if = "is_default")]
    pub deadline_ms: Option<u64>,
}

/// A name and a value.
pub type HeaderLine = (String, String);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Retry {
    /// After the first try.
    pub attempts: u8,
    pub on_status: Vec<u16>,
    pub backoff_ms: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Affinity {
    pub cookie: String,
    pub max_age_ms: Option<u64>,
    /// The same in every gateway pod and unknown to clients, so that a cookie cannot be tried against addresses.
    pub salt: String,
}

impl Handling {
    pub fn or(&self, other: Self) -> Self {
        Self {
            retry: self.retry.clone().or(other.retry),
            max_request_body: self.max_request_body.or(other.max_request_body),
            compress: self.compress.or(other.compress),
            affinity: self.affinity.clone().or(other.affinity),
            rewrite_responses: self.rewrite_responses.or(other.rewrite_responses),
            request_lines: [other.request_lines, self.request_lines.clone()].concat(),
            response_lines: [other.response_lines, self.response_lines.clone()].concat(),
            deadline_ms: self.deadline_ms.or(other.deadline_ms),
        }
    }

    pub fn does_nothing(&self) -> bool {
        let Self {
            retry,
            max_request_body,
            compress,
            affinity,
            rewrite_responses,
            request_lines,
            response_lines,
            deadline_ms,
        } = self;
        retry.as_ref().is_none_or(|retry| retry.attempts == 0)
            && (max_request_body, affinity, deadline_ms) == (&None, &None, &None)
            && (request_lines.is_empty() && response_lines.is_empty())
            && ![compress, rewrite_responses].contains(&&Some(true))
    }
}
