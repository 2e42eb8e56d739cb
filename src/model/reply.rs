//! The responses that a route gives by itself.

use serde::{Deserialize, Serialize};

use super::{BasePath, Host, PORT_HEADER, PathPrefix, Request, RequestTarget};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FixedResponse {
    pub status: u16,
    pub content_type: String,
    pub body: String,
}

/// The parts of the URL that a redirect does not set stay as in the request, and so does the query.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Redirect {
    pub status: u16,
    pub secure: Option<bool>,
    pub host: Option<Host>,
    /// Whether this gateway serves the host, and so on the port that the request came to.
    pub is_local: bool,
    pub port: Option<u16>,
    pub path: RedirectPath,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum RedirectPath {
    Kept,
    /// Percent-encoded.
    Whole(String),
    Prefix {
        strip: PathPrefix,
        add: BasePath,
    },
}

/// Where one request is sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Made {
        secure: bool,
        host: String,
        /// `None` for the gateway's own HTTPS port.
        port: Option<u16>,
        target: String,
    },
    AsWritten(String),
}

fn default_port(secure: bool) -> u16 {
    if secure { 443 } else { 80 }
}

impl Redirect {
    pub(super) fn location(&self, request: &Request, target: &RequestTarget) -> Location {
        let (name, asked_port) = request.host.rsplit_once(':').unwrap_or((&request.host, ""));
        let secure = self.secure.unwrap_or(request.secure);
        let listener_port = request
            .headers
            .get(PORT_HEADER)
            .and_then(|port| port.to_str().ok()?.parse().ok());
        let port = match self.port {
            Some(port) => Some(port),
            None if self.secure.is_none() && listener_port.is_some() => listener_port,
            None if self.is_local && secure == request.secure => {
                asked_port.parse().ok().or(Some(default_port(secure)))
            }
            None if self.is_local && secure => None,
            None => Some(default_port(secure)),
        };
        let target = match &self.path {
            RedirectPath::Kept => target.to_string(),
            RedirectPath::Whole(path) => RequestTarget {
                path: path.clone(),
                query: target.query.clone(),
            }
            .to_string(),
            RedirectPath::Prefix { strip, add } => target.rewritten(strip, add),
        };
        Location::Made {
            secure,
            host: self.host.as_ref().map_or(name, Host::as_str).into(),
            port,
            target,
        }
    }
}

impl Location {
    pub(super) fn over_https(host: &str, target: String) -> Self {
        Self::Made {
            secure: true,
            host: host.into(),
            port: None,
            target,
        }
    }

    pub fn url(&self, public_https_port: u16) -> String {
        let (secure, host, port, target) = match self {
            Self::Made {
                secure,
                host,
                port,
                target,
            } => (secure, host, port, target),
            Self::AsWritten(url) => return url.clone(),
        };
        let port = port.unwrap_or(public_https_port);
        let scheme = if *secure { "https" } else { "http" };
        if port == default_port(*secure) {
            format!("{scheme}://{host}{target}")
        } else {
            format!("{scheme}://{host}:{port}{target}")
        }
    }
}
