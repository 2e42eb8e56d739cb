//! Pages that stand in for error responses.

use serde::{Deserialize, Serialize};

use super::{Name, is_default};

/// Stands for the status in the path of a page that a Service has.
pub const STATUS_PLACEHOLDER: &str = "{status}";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ErrorPage {
    pub statuses: Vec<u16>,
    /// What the client must accept. A page with a body always has one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub content_type: Option<String>,
    pub source: PageSource,
    #[serde(default, skip_serializing_if = "is_default")]
    pub from_backend: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum PageSource {
    Body(String),
    Service {
        /// `None` until the compiler has found the Service.
        found: Option<PageService>,
        path: String,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageService {
    /// Whose destination rules hold.
    pub namespace: Name,
    /// `HOST:PORT`.
    pub address: Name,
}
