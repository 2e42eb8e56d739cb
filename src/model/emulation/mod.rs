//! What another ingress controller did to a request and its response, and a Route has no field for.

mod header_rule;
mod returns;
mod template;

pub use header_rule::{Edit, HeaderEdit, HeaderRule, Statuses};
pub use returns::{AskedFirst, Check, Return, ReturnTarget, Returned, Stage, Test};
pub use template::{Template, Variables};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::rewrite::DecodedPath;
use super::{Cost, PathTemplate, Pattern, Refusal, RequestTarget, is_default};

/// A request meets its parts in this order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Emulation {
    /// It asks for its host's TLS connections, unread.
    #[serde(skip_serializing_if = "is_default")]
    pub passes_tls: bool,
    /// What a client gets that lacks the certificate which its host requires.
    #[serde(skip_serializing_if = "is_default")]
    pub without_certificate: Option<Return>,
    /// The first whose tests hold responds in place of the backend.
    #[serde(skip_serializing_if = "is_default")]
    pub returns: Vec<Return>,
    #[serde(skip_serializing_if = "is_default")]
    pub limits: Vec<PodLimit>,
    /// Whose forwarding headers the guards and the backend get.
    #[serde(skip_serializing_if = "is_default")]
    pub controller: Option<Controller>,
    #[serde(skip_serializing_if = "is_default")]
    pub client_certificates: Option<CertificateHeaders>,
    /// The first that matches takes the place of the route's own rewrite.
    #[serde(skip_serializing_if = "is_default")]
    pub rewrites: Vec<PatternRewrite>,
    /// Guards do not see these changes.
    #[serde(skip_serializing_if = "is_default")]
    pub request_headers: Vec<HeaderRule>,
    /// The Host that the backend gets.
    #[serde(skip_serializing_if = "is_default")]
    pub host: Option<Template>,
    /// A body that comes without a length is read first, so that the backend gets one.
    #[serde(skip_serializing_if = "is_default")]
    pub measures_body: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub fallback: Option<Fallback>,
    #[serde(skip_serializing_if = "is_default")]
    pub next_upstream: Option<NextUpstream>,
    #[serde(skip_serializing_if = "is_default")]
    pub substitutions: Vec<Substitution>,
    #[serde(skip_serializing_if = "is_default")]
    pub response_headers: Vec<HeaderRule>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Controller {
    Nginx(NginxOptions),
    Traefik,
}

/// Each is off in ingress-nginx by default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct NginxOptions {
    /// `X-Forwarded-For` has the trusted proxies too, and not only the client.
    #[serde(skip_serializing_if = "is_default")]
    pub lists_proxies: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub makes_no_request_id: bool,
    /// The backend's `Server` header reaches the client.
    #[serde(skip_serializing_if = "is_default")]
    pub passes_server: bool,
    /// An auth service's cookies reach the client with an error too.
    #[serde(skip_serializing_if = "is_default")]
    pub always_sets_cookies: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PatternRewrite {
    pub pattern: Pattern,
    pub template: PathTemplate,
}

/// The backend of a split that gets the requests of one with no ready pod.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Fallback {
    /// Among the split's backends.
    pub position: usize,
    /// What it is told besides.
    #[serde(default, skip_serializing_if = "is_default")]
    pub request_headers: Vec<HeaderRule>,
}

/// What the `ssl-client-` headers say of a client's certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum CertificateHeaders {
    Names,
    Whole,
}

/// A limit that each gateway pod counts by itself, as each pod of the other controller did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PodLimit {
    /// The routes of one object whose limits have the same zone share their counts.
    pub zone: String,
    /// Requests are counted apart by its value.
    pub key: Template,
    pub allowance: Allowance,
    #[serde(default, skip_serializing_if = "is_default")]
    pub exempt: Vec<IpNet>,
    pub status: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Allowance {
    Rate {
        requests: u32,
        period_ms: u64,
        burst: u32,
    },
    InFlight(u32),
}

/// When a request that has been sent is sent again, as nginx's `proxy_next_upstream` says.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct NextUpstream {
    /// With the first.
    pub tries: u8,
    #[serde(skip_serializing_if = "is_default")]
    pub on_error: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub on_timeout: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub on_status: Vec<u16>,
    /// POST, PATCH and LOCK too.
    #[serde(skip_serializing_if = "is_default")]
    pub any_method: bool,
    /// No try starts later than this after the first.
    #[serde(skip_serializing_if = "is_default")]
    pub within_ms: Option<u64>,
}

/// Replaces the beginning of a URL or a cookie's path, or a cookie's domain, in a response.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Substitution {
    pub of: Substituted,
    pub from: Template,
    pub to: Template,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Substituted {
    Location,
    CookieDomain,
    CookiePath,
}

impl Emulation {
    /// Whether it refuses some requests by what they are.
    pub fn is_guard(&self) -> bool {
        self.returns.iter().any(|it| it.is_guard)
    }

    /// The path and query for the backend, if one of its rewrites matches.
    pub(super) fn rewrite(&self, target: &RequestTarget) -> Option<Result<String, Refusal>> {
        if self.rewrites.is_empty() {
            return None;
        }
        let path = DecodedPath::of(&target.path).text;
        let found = self
            .rewrites
            .iter()
            .find(|it| it.pattern.matches(path.as_bytes()))?;
        Some(
            found
                .template
                .apply(Some(&found.pattern), target)
                .map(|it| it.to_string()),
        )
    }

    pub fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        let rules = self.request_headers.iter().chain(&self.response_headers);
        let of_returns = self.returns.iter().flat_map(|it| &it.when);
        let tests = of_returns.chain(rules.flat_map(|rule| &rule.when));
        let of_tests = tests.filter_map(|test| match &test.check {
            Check::Matches(pattern) => Some(pattern),
            Check::Equals(_) | Check::IsSet => None,
        });
        of_tests.chain(self.rewrites.iter().map(|it| &it.pattern))
    }

    /// What it takes in the agent besides its text.
    pub fn cost(&self) -> Cost {
        self.patterns().map(Pattern::cost).sum()
    }
}
