//! What one line of a log says of a request. It never holds the client's address.

use std::borrow::Cow;

use crate::model::ObjectKey;

#[derive(Debug, Default, PartialEq)]
pub struct Logged<'a> {
    pub method: Cow<'a, str>,
    pub target: Cow<'a, str>,
    /// Whether `target` has the query, if the request had one.
    pub knows_query: bool,
    pub host: Option<Cow<'a, str>>,
    pub secure: Option<bool>,
    /// Traefik's name for the route, which tells the host if the line does not.
    pub router: Option<Cow<'a, str>>,
    /// The namespace that made the call, if this is one to the egress port.
    pub caller: Option<String>,
    pub choice: Choice<'a>,
    pub status: Option<u16>,
    /// `None` if the line does not say.
    pub reached_backend: Option<bool>,
}

/// What the gateway that wrote the log chose for the request.
#[derive(Debug, Default, PartialEq)]
pub enum Choice<'a> {
    #[default]
    Unknown,
    NoRoute,
    /// Pointsman's.
    Object(ObjectKey),
    /// `NAMESPACE-SERVICE-PORT`, as both ingress-nginx and Traefik name an Ingress's backend.
    Upstream(Cow<'a, str>),
}

impl<'a> Choice<'a> {
    /// The alternative is a canary's, if that took the request.
    pub fn of_nginx(upstream: Option<Cow<'a, str>>, alternative: Option<Cow<'a, str>>) -> Self {
        match alternative.or(upstream) {
            Some(name) if name == "upstream-default-backend" => Self::NoRoute,
            Some(name) if name != "internal" && !name.starts_with("custom-default-backend-") => {
                Self::Upstream(name)
            }
            _ => Self::Unknown,
        }
    }
}

impl<'a> Logged<'a> {
    /// Of a request line such as `GET /path HTTP/1.1`.
    pub fn of_request_line(line: &'a str) -> Option<Self> {
        let (method, rest) = line.split_once(' ')?;
        let (target, _) = rest.rsplit_once(" HTTP/")?;
        let mut logged = Self {
            method: method.into(),
            target: target.into(),
            knows_query: true,
            ..Self::default()
        };
        if !target.starts_with('/') {
            let (_, rest) = target.split_once("://")?;
            let (authority, path) = rest.split_at(rest.find('/')?);
            logged.host = authority.rsplit('@').next().map(Into::into);
            logged.target = path.into();
        }
        Some(logged)
    }

    pub fn is_request(&self) -> bool {
        self.target.starts_with('/') && http::Method::from_bytes(self.method.as_bytes()).is_ok()
    }

    /// Whether it got more than a refusal from the gateway.
    pub fn was_served(&self) -> bool {
        let is_success = self.status.is_some_and(|status| status < 400);
        self.choice != Choice::NoRoute && (is_success || self.reached_backend == Some(true))
    }

    pub fn was_stopped_by_a_guard(&self) -> bool {
        matches!(self.status, Some(401 | 403)) && self.reached_backend == Some(false)
    }
}

/// Logs write a missing value as `-`, or as nothing.
pub fn is_present(value: &str) -> bool {
    !value.is_empty() && value != "-"
}
