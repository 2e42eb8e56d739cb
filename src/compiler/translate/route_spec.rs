//! A plan at one place as the spec of a Route, written one part at a time.

use std::collections::BTreeMap;

use super::backend::{Backend, spec_number};
use super::guard::Guard;
use super::options::{Cors, Response};
use super::plan::Plan;
use super::rewrite::{Replacement, Rewrite};
use crate::api::{self, RouteSpec};
use crate::model::{Host, PathMatch, Pattern, Protocols};

/// Stands in a spec for every host, which no Route can have.
const ANY_HOST: &str = "any.invalid";
const FORWARDED_PREFIX: &str = "X-Forwarded-Prefix";

/// What can be checked by itself, and lost by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    MaxRequestBody,
    Affinity,
    Balancing,
    ErrorPages,
    Compress,
    Timeout,
    RequestHeaders,
    ResponseHeaders,
    Cors,
    RateLimit,
    Guards,
    ReplacePrefix,
    Conditions,
    ClientCa,
    Certificate,
    Response,
    ReplacePath,
}

impl Part {
    /// Those that are the same at every place.
    pub const FILTERS: [Self; 11] = [
        Self::Balancing,
        Self::ErrorPages,
        Self::MaxRequestBody,
        Self::Affinity,
        Self::Compress,
        Self::Timeout,
        Self::RequestHeaders,
        Self::ResponseHeaders,
        Self::Cors,
        Self::RateLimit,
        Self::Guards,
    ];

    /// Those whose meaning depends on the route's host and path.
    pub const PLACED: [Self; 6] = [
        Self::ReplacePrefix,
        Self::Conditions,
        Self::ClientCa,
        Self::Certificate,
        Self::Response,
        Self::ReplacePath,
    ];

    /// Those that say which requests a route takes.
    pub const MATCH: [Self; 3] = [Self::Conditions, Self::ClientCa, Self::Certificate];

    /// A Route that sends its own response must not have such a part.
    pub fn needs_a_backend(self) -> bool {
        matches!(
            self,
            Self::MaxRequestBody
                | Self::Affinity
                | Self::Balancing
                | Self::ErrorPages
                | Self::Compress
                | Self::Timeout
                | Self::RequestHeaders
                | Self::ReplacePrefix
                | Self::ReplacePath
        )
    }
}

pub struct SpecWriter<'a> {
    pub plan: &'a Plan,
    pub place: &'a PathMatch,
    /// `None` if the plan's rewrite cannot be expressed at this place.
    pub replacement: Option<&'a Replacement>,
}

/// How a Route at `place` rewrites the path as `plan` does, if it can.
pub fn replacement(plan: &Plan, place: &PathMatch) -> Option<Replacement> {
    let replacement = plan.rewrite.at(place, &plan.coverage)?;
    let redirects = matches!(plan.options.response, Some(Response::Redirect(_)));
    if redirects && replacement.path.is_some() {
        return None;
    }
    Some(replacement)
}

/// A Route for all paths of `host`. Its Upstream is only a placeholder.
pub fn plain_spec(host: &Host) -> RouteSpec {
    let host = if host.is_any() {
        ANY_HOST
    } else {
        host.as_str()
    };
    let http = api::HttpMatch {
        path_prefix: "/".into(),
        path_regex: None,
        query: Vec::new(),
        methods: Vec::new(),
        headers: Vec::new(),
        query_allowlist: None,
        path_suffix_mode: api::SuffixMode::Append,
    };
    RouteSpec {
        upstream: Some("closed".into()),
        split: None,
        redirect: None,
        respond: None,
        mirror: None,
        hosts: Some(vec![host.into()]),
        enabled: true,
        priority: 0,
        match_: api::Match {
            http: Some(http),
            grpc: None,
        },
        replace_prefix: None,
        replace_path: None,
        protocol_config: None,
        tls: None,
        gateway: None,
        headers: None,
        cors: None,
        rate_limit: None,
        plugins: None,
        timeout: None,
        idle_timeout: None,
        balance: None,
        filters: api::CommonFilters::default(),
        tags: Vec::new(),
    }
}

impl SpecWriter<'_> {
    /// Only the host, the path and the protocols.
    pub fn bare(&self) -> RouteSpec {
        let mut spec = plain_spec(&self.plan.host);
        spec.protocol_config = protocol_config(self.plan.protocols);
        if let Some(http) = &mut spec.match_.http {
            http.path_prefix = self.place.to_string();
            // No Route has a look-ahead, so the draft puts that back.
            http.path_regex = self
                .path_regex()
                .map(|regex| Pattern::without_look_ahead(&regex).unwrap_or(regex));
            if self.place.exact {
                http.path_suffix_mode = api::SuffixMode::Disabled;
            }
        }
        spec
    }

    fn path_regex(&self) -> Option<String> {
        match self.replacement {
            Some(replacement) => replacement.pattern.clone(),
            None => Rewrite::Keep.at(self.place, &self.plan.coverage)?.pattern,
        }
    }

    pub fn with(&self, parts: impl IntoIterator<Item = Part>) -> RouteSpec {
        let mut spec = self.bare();
        for part in parts {
            self.write(part, &mut spec);
        }
        spec
    }

    /// Leaves `spec` as it is if the plan has no such part.
    pub fn write(&self, part: Part, spec: &mut RouteSpec) {
        let plan = self.plan;
        let options = &plan.options;
        let has_tls = plan.protocols != Protocols::HttpOnly;
        if part.needs_a_backend() && plan.responds_itself() {
            return;
        }
        match part {
            Part::MaxRequestBody => {
                let bytes = options.max_request_body.map(spec_number);
                spec.filters.max_request_body = bytes.map(api::Size::Bytes);
                spec.filters.buffer_request = options.buffers_request.then_some(true);
            }
            Part::Balancing => {
                spec.filters
                    .load_balancer
                    .clone_from(&options.load_balancer);
                spec.filters
                    .circuit_breaker
                    .clone_from(&options.circuit_breaker);
            }
            Part::ErrorPages => {
                spec.filters.error_pages =
                    Some(options.error_pages.clone()).filter(|pages| !pages.is_empty())
            }
            Part::Affinity => spec.filters.affinity = options.affinity.clone(),
            Part::Compress if options.compress => spec.filters.compress = Some(true),
            Part::Timeout => spec.timeout = options.timeout.clone(),
            Part::RequestHeaders if plan.headers.request != api::HeaderChanges::default() => {
                spec.headers.get_or_insert_default().request = Some(plan.headers.request.clone());
            }
            Part::ResponseHeaders if plan.headers.response != api::HeaderChanges::default() => {
                spec.headers.get_or_insert_default().response = Some(plan.headers.response.clone());
            }
            Part::Cors => spec.cors = options.cors.as_ref().map(Cors::spec),
            Part::RateLimit => spec.rate_limit = options.rate_limit.clone(),
            Part::Guards if !plan.guards.is_empty() => {
                spec.plugins = Some(api::Plugins {
                    sharing: api::Sharing::Private,
                    items: plan.guards.iter().map(Guard::binding).collect(),
                });
            }
            Part::ReplacePrefix => self.write_prefix(spec),
            Part::Conditions => {
                if let Some(http) = &mut spec.match_.http {
                    plan.conditions.write(http);
                }
            }
            Part::ClientCa if has_tls && plan.client_ca.is_some() => {
                tls(spec).client_ca = plan.client_ca.as_ref().map(|it| it.spec.clone())
            }
            Part::Certificate if has_tls && plan.certificate.is_some() => {
                tls(spec).secret_name = plan.certificate.clone()
            }
            Part::Response => self.write_response(spec),
            Part::ReplacePath => {
                spec.replace_path = self.replacement.and_then(|it| it.path.clone())
            }
            Part::Compress
            | Part::RequestHeaders
            | Part::ResponseHeaders
            | Part::Guards
            | Part::ClientCa
            | Part::Certificate => {}
        }
    }

    fn prefix(&self) -> Option<String> {
        self.replacement?.prefix.clone()
    }

    fn write_prefix(&self, spec: &mut RouteSpec) {
        spec.replace_prefix = self.prefix();
        // The gateway tells the backend of a replaced prefix. The source controller did so only
        // where the plan says.
        if spec.replace_prefix.is_some()
            && !self.place.prefix.is_root()
            && !self.plan.headers.changes_in_request(FORWARDED_PREFIX)
        {
            let request = spec
                .headers
                .get_or_insert_default()
                .request
                .get_or_insert_default();
            request.remove.push(FORWARDED_PREFIX.into());
        }
    }

    fn write_response(&self, spec: &mut RouteSpec) {
        match &self.plan.options.response {
            None => return,
            Some(Response::Redirect(redirect)) => {
                spec.redirect = Some(api::Redirect {
                    replace_prefix: self.prefix(),
                    ..redirect.clone()
                });
            }
            Some(Response::Status(status)) => {
                spec.respond = Some(api::Respond {
                    status: *status,
                    content_type: None,
                    body: None,
                });
            }
        }
        spec.upstream = None;
    }
}

/// `alias_of` names the Upstream of each backend. Backends with one alias become one.
pub fn write_backends(
    plan: &Plan,
    spec: &mut RouteSpec,
    mut alias_of: impl FnMut(&Backend) -> String,
) {
    if plan.responds_itself() {
        return;
    }
    let mut shares = |backends: &[Backend]| {
        let mut shares = BTreeMap::<String, i64>::new();
        for backend in backends {
            let total = shares.entry(alias_of(backend)).or_default();
            *total = total.saturating_add(spec_number(backend.share));
        }
        shares
    };
    let weights = shares(&plan.backends);
    if weights.len() > 1 {
        let split = weights.into_iter().map(|(upstream, weight)| api::Share {
            upstream,
            weight: Some(weight),
        });
        spec.split = Some(split.collect());
        spec.upstream = None;
    } else if let Some(only) = weights.into_keys().next() {
        spec.upstream = Some(only);
    }
    if !plan.mirrors.is_empty() {
        let mirrors = shares(&plan.mirrors)
            .into_iter()
            .map(|(upstream, percent)| api::Mirror {
                upstream,
                percent: Some(percent),
            });
        spec.mirror = Some(mirrors.collect());
    }
}

fn tls(spec: &mut RouteSpec) -> &mut api::Tls {
    spec.tls.get_or_insert(api::Tls {
        secret_name: None,
        client_ca: None,
    })
}

fn protocol_config(protocols: Protocols) -> Option<api::ProtocolConfig> {
    let mut config = api::ProtocolConfig::default();
    match protocols {
        Protocols::Redirect => return None,
        Protocols::Both => config.auto_redirect_to_https = false,
        Protocols::HttpOnly => config.https_enabled = false,
        Protocols::HttpsOnly => config.http_enabled = false,
    }
    Some(config)
}
