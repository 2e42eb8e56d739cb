//! The one form of every error response.

use axum::response::{IntoResponse, Response};
use axum::{Extension, Json, http::StatusCode};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::throttle::WrongKey;
use crate::operator::lifecycle::Refusal;
use crate::operator::store;

pub const INVALID_KEY: &str = "Invalid API key";

#[derive(Debug)]
pub struct Failure {
    pub status: StatusCode,
    code: String,
    pub message: String,
    facts: Map<String, Value>,
    wrong_key: Option<WrongKey>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Error")]
pub struct Envelope {
    status: u16,
    /// A stable word for programs.
    code: String,
    /// The cause and the fix, for people.
    message: String,
    /// For 401 and 403, the message. Otherwise an object with the code, the message and any further facts.
    detail: Value,
}

impl Failure {
    pub fn new(status: StatusCode, code: impl Into<String>, message: impl ToString) -> Self {
        Self {
            status,
            code: code.into(),
            message: message.to_string(),
            facts: Map::new(),
            wrong_key: None,
        }
    }

    pub fn with(mut self, name: &str, fact: impl Serialize) -> Self {
        self.facts.insert(name.into(), json!(fact));
        self
    }

    pub fn bad_request(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }

    pub fn invalid(message: impl ToString) -> Self {
        Self::new(
            StatusCode::UNPROCESSABLE_ENTITY,
            "validation_failed",
            message,
        )
    }

    pub fn forbidden(code: &str, message: &str) -> Self {
        Self::new(StatusCode::FORBIDDEN, code, message)
    }

    pub fn invalid_key(presented: &[u8]) -> Self {
        Self {
            wrong_key: Some(WrongKey::of(presented)),
            ..Self::forbidden("invalid_api_key", INVALID_KEY)
        }
    }

    /// Also for what the caller may not see.
    pub fn not_found(noun: &str) -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            format!("{noun}_not_found"),
            format!("{noun} not found"),
        )
    }

    pub fn conflict(code: impl Into<String>, message: impl ToString) -> Self {
        Self::new(StatusCode::CONFLICT, code, message)
    }

    pub fn unavailable(code: &str, message: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, code, message)
    }

    /// The cause may name any tenant's things, so it goes to the log alone.
    pub fn internal(cause: impl std::fmt::Display) -> Self {
        tracing::error!("a request failed: {cause}");
        Self::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            "internal_error",
            "the request failed; see the operator's log",
        )
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let Self {
            status,
            code,
            message,
            mut facts,
            wrong_key,
        } = self;
        facts.extend([
            ("code".into(), json!(code)),
            ("message".into(), json!(message)),
        ]);
        let is_about_access = matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
        let detail = if is_about_access {
            json!(message)
        } else {
            facts.into()
        };
        (
            status,
            wrong_key.map(Extension),
            Json(Envelope {
                status: status.as_u16(),
                code,
                message,
                detail,
            }),
        )
            .into_response()
    }
}

impl From<store::Error> for Failure {
    fn from(error: store::Error) -> Self {
        if !error.is_unavailable() {
            return Self::internal(error);
        }
        tracing::debug!(%error, "a request needs the store");
        Self::unavailable(
            "store_unavailable",
            "the database is unavailable; routing goes on, so try again later",
        )
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        let message = refusal.to_string();
        match refusal {
            Refusal::StaleRevision { expected, live } => {
                Self::conflict("stale_current_version", message)
                    .with("expected", expected)
                    .with("live", live)
            }
            Refusal::StaleState => Self::conflict("stale_current_version", message),
            Refusal::StaleDraft => Self::conflict("stale_draft_version", message),
            Refusal::NotReady(objections) => {
                Self::conflict("publish_not_ready", message).with("blockers", objections.blockers)
            }
            Refusal::DropsGuards(objections) => Self::conflict("would_drop_guard", message)
                .with("dropped_guards", objections.dropped_guards)
                .with("blockers", objections.blockers),
            Refusal::NothingToPublish => Self::conflict("nothing_to_publish", message),
            Refusal::Unpublished => Self::conflict("unpublished", message),
            Refusal::Inconsistent => Self::conflict("current_version_inconsistent", message),
            Refusal::NoSuchRevision(_) => Self {
                message,
                ..Self::not_found("revision")
            },
            Refusal::VersionNotKept { oldest, .. } => {
                Self::conflict("version_not_kept", message).with("oldest", oldest)
            }
            Refusal::NothingToUndo(_) => Self::conflict("nothing_to_undo", message),
            Refusal::RefusedToday(warnings) => {
                Self::conflict("refused_today", message).with("warnings", warnings)
            }
            Refusal::TooLarge => Self::conflict("rollback_too_large", message),
            Refusal::Contended => Self::unavailable("not_ready", message),
            Refusal::Store(error) => error.into(),
            Refusal::Other(_) => Self::internal(message),
        }
    }
}
