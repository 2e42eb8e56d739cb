//! The optional fields of the Route that a plan becomes.

use super::backend::json_bytes;
use crate::api;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Options {
    pub cors: Option<Cors>,
    pub rate_limit: Option<api::RateLimit>,
    pub timeout: Option<String>,
    pub max_request_body: Option<u64>,
    pub buffers_request: bool,
    pub compress: bool,
    pub load_balancer: Option<api::LoadBalancer>,
    pub circuit_breaker: Option<api::CircuitBreaker>,
    pub error_pages: Vec<api::ErrorPage>,
    pub affinity: Option<api::Affinity>,
    /// The gateway's own, in place of a backend's.
    pub response: Option<Response>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Response {
    /// The request's path and query are kept.
    Redirect(api::Redirect),
    /// Its headers say the rest.
    Status(i64),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Cors {
    pub origins: Vec<String>,
    pub methods: Vec<String>,
    pub headers: Vec<String>,
    pub exposed: Vec<String>,
    pub allows_credentials: bool,
    /// In seconds.
    pub max_age: Option<i64>,
}

impl Cors {
    /// What a Route has if it gives none.
    const DEFAULT_MAX_AGE: i64 = 600;

    /// Browsers never honoured credentials with `*`, nor cached a preflight response for more than
    /// a day.
    pub fn spec(&self) -> api::Cors {
        let Self {
            origins,
            methods,
            headers,
            exposed,
            allows_credentials,
            max_age,
        } = self.clone();
        api::Cors {
            allow_credentials: allows_credentials && origins.iter().all(|origin| origin != "*"),
            allowed_origins: origins,
            allowed_methods: methods,
            allowed_headers: headers,
            expose_headers: exposed,
            max_age: max_age.unwrap_or(Self::DEFAULT_MAX_AGE).clamp(0, 86_400),
        }
    }
}

impl Options {
    /// Both controllers count each client's address apart.
    pub fn limit_rate(&mut self, rate: i64, window: api::Window, burst: i64) {
        self.rate_limit = Some(api::RateLimit {
            sharing: api::Sharing::Private,
            rate,
            window,
            burst: Some(burst),
            scope: api::Scope::Ip,
            header: None,
        });
    }

    /// With no `max_age`, which is in seconds, the cookie lasts until the browser closes.
    pub fn stick(&mut self, cookie: &str, max_age: Option<u64>) -> &mut api::Affinity {
        self.affinity.insert(api::Affinity {
            cookie: cookie.into(),
            max_age: max_age.map(|seconds| format!("{}m{}s", seconds / 60, seconds % 60)),
            ..api::Affinity::default()
        })
    }

    /// How many items their lists have.
    pub fn items(&self) -> usize {
        self.cors.as_ref().map_or(0, |cors| {
            cors.origins.len() + cors.methods.len() + cors.headers.len() + cors.exposed.len()
        })
    }

    /// Roughly their size in a spec.
    pub fn bytes(&self) -> usize {
        let cors = self
            .cors
            .iter()
            .map(|cors| json_bytes(&[&cors.origins, &cors.methods, &cors.headers, &cors.exposed]));
        let pages = self.error_pages.iter().map(json_bytes);
        let others: usize = pages
            .chain(self.affinity.iter().map(json_bytes))
            .chain(self.load_balancer.iter().map(json_bytes))
            .sum();
        let host = match &self.response {
            Some(Response::Redirect(redirect)) => redirect.host.as_ref().map_or(0, String::len),
            _ => 0,
        };
        cors.sum::<usize>() + others + host
    }
}

/// In any case.
pub fn same_site(text: &str) -> Option<api::SameSite> {
    match text.to_ascii_lowercase().as_str() {
        "lax" => Some(api::SameSite::Lax),
        "strict" => Some(api::SameSite::Strict),
        "none" => Some(api::SameSite::None),
        _ => None,
    }
}

/// A permanent redirect that changes nothing yet.
pub fn plain_redirect() -> api::Redirect {
    api::Redirect {
        scheme: None,
        host: None,
        port: None,
        path: None,
        replace_prefix: None,
        status: 308,
    }
}
