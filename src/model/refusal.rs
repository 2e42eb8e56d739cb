//! The gateway's own refusals.

use serde::{Deserialize, Serialize};

pub const PROBLEM_JSON: &str = "application/problem+json";
/// A client that names this type in `Accept` is taken for a browser, and gets errors as pages.
pub const HTML: &str = "text/html";
pub const HTML_UTF8: &str = "text/html; charset=utf-8";

/// Why the gateway answered a request itself. The serialised name is the stable `code` that clients see.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Refusal {
    InvalidPath,
    QueryNotAllowed,
    Unauthenticated,
    Forbidden,
    ClientCertificateRequired,
    RouteNotFound,
    MethodNotAllowed,
    BodyTooLarge,
    RateLimited,
    PluginFailed,
    InvalidRule,
    NotCarriedOver,
    GuardNotInForce,
    ServiceNotFound,
    SecretNotFound,
    UpstreamNotFound,
    PluginNotFound,
    InvalidCertificate,
    DestinationDenied,
    UpstreamDisabled,
    NoReadyEndpoints,
    CredentialUnavailable,
    AgentRequired,
    Unavailable,
    Unpublished,
    Overloaded,
    LoopDetected,
    InvalidRequest,
    MisdirectedRequest,
}

impl Refusal {
    pub fn status(self) -> u16 {
        self.describe().0
    }

    pub fn detail(self) -> &'static str {
        self.describe().1
    }

    pub fn code(self) -> String {
        serde_json::to_value(self)
            .ok()
            .and_then(|code| Some(code.as_str()?.to_owned()))
            .unwrap_or_default()
    }

    pub fn from_code(code: &str) -> Option<Self> {
        serde_json::from_value(code.into()).ok()
    }

    /// The `application/problem+json` body.
    pub fn body(self) -> String {
        let (status, detail) = self.describe();
        Self::problem(status, &self.code(), detail)
    }

    /// The same as a page.
    pub fn page(self) -> String {
        let (status, detail) = self.describe();
        Self::problem_page(status, &self.code(), detail)
    }

    /// A problem, for a browser.
    pub fn problem_page(status: u16, code: &str, detail: &str) -> String {
        let heading = format!("{status} {}", title(status));
        let page = maud::html! {
            (maud::DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width";
                    meta name="color-scheme" content="light dark";
                    title { (heading) }
                }
                body style="font-family: system-ui, sans-serif; max-width: 40em; margin: 4em auto; padding: 0 1em" {
                    h1 { (heading) }
                    p { (detail) }
                    p { small { code { (code) } } }
                }
            }
        };
        page.into_string()
    }

    /// A problem document (RFC 9457) with our `code`.
    pub fn problem(status: u16, code: &str, detail: &str) -> String {
        let title = title(status);
        serde_json::json!({"type": "about:blank", "title": title, "status": status, "code": code, "detail": detail})
            .to_string()
    }

    fn describe(self) -> (u16, &'static str) {
        match self {
            Self::InvalidPath => (
                400,
                "The path has a dot segment, or slashes or parameters that make its route ambiguous.",
            ),
            Self::QueryNotAllowed => (
                400,
                "The query has a parameter that this route does not allow.",
            ),
            Self::Unauthenticated => (401, "The request has no valid credentials."),
            Self::Forbidden => (403, "The request is not allowed."),
            Self::ClientCertificateRequired => (
                403,
                "This host takes only requests with a client certificate.",
            ),
            Self::BodyTooLarge => (413, "The request's body is larger than this route allows."),
            Self::RouteNotFound => (404, "No route matches the request."),
            Self::MethodNotAllowed => (
                405,
                "This method is not allowed on a route that adds a credential.",
            ),
            Self::RateLimited => (429, "The rate limit is used up."),
            Self::PluginFailed => (500, "A plugin of this route failed."),
            Self::InvalidRule => (
                500,
                "This rule has no valid backend, or a filter that cannot be applied.",
            ),
            Self::NotCarriedOver => (
                503,
                "The Ingress of this path asks for something that the gateway cannot do.",
            ),
            Self::GuardNotInForce => (503, "This path has a guard that is not in force."),
            Self::ServiceNotFound => (503, "The Service of this route does not exist."),
            Self::SecretNotFound => (503, "A Secret of this route does not exist."),
            Self::UpstreamNotFound => (503, "The Upstream of this route does not exist."),
            Self::PluginNotFound => (503, "A plugin of this route does not exist or cannot run."),
            Self::InvalidCertificate => (503, "The certificate of this route cannot be used."),
            Self::DestinationDenied => (503, "The destination of this route is not allowed."),
            Self::UpstreamDisabled => (503, "The Upstream of this route is disabled."),
            Self::NoReadyEndpoints => (503, "No pod or endpoint of this route is ready."),
            Self::CredentialUnavailable => (503, "The credential of this route cannot be had."),
            Self::AgentRequired => (
                503,
                "This route needs the Pointsman agent beside the proxy.",
            ),
            Self::Unavailable => (503, "The gateway cannot check this request now."),
            Self::Overloaded => (
                503,
                "This route's tenant or backend has too many requests under way.",
            ),
            Self::LoopDetected => (
                508,
                "The request has passed the gateway too often, so its route leads back to it.",
            ),
            Self::InvalidRequest => (
                400,
                "The request's Host, or the length of its body, is missing or ambiguous.",
            ),
            Self::MisdirectedRequest => (
                421,
                "This host needs a TLS connection of its own, as one of them asks for client certificates.",
            ),
            Self::Unpublished => (503, "The gateway's configuration is unpublished."),
        }
    }
}

fn title(status: u16) -> &'static str {
    let status = http::StatusCode::from_u16(status).ok();
    status
        .and_then(|status| status.canonical_reason())
        .unwrap_or("Refused")
}
