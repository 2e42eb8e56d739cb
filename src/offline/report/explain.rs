//! What happens to one request, and why.

use std::collections::BTreeMap;

use serde::Serialize;

use super::hidden::{BackendSettings, HIDDEN, Reader};
use super::{ObjectName, Visible, describe};
use crate::model::{Details, Mismatch, Refusal, RequestHead, RequestTarget};
use crate::model::{
    FilterChain, FilterKind, Forward, HeaderChanges, Host, LimitScope, Name, ObjectKey, Outcome,
    Phase, Request, Sharing, SignInStep, Table,
};

/// A host can have a great many routes.
const MAX_CANDIDATES: usize = 50;

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Explanation {
    /// `forward`, `redirect` or `reject`; `respond` for a fixed answer, a CORS preflight, an ACME challenge or a health check.
    pub action: &'static str,
    /// Unless the backend or a guard decides it.
    pub status: Option<u16>,
    /// The `code` in a rejection's body.
    pub code: Option<String>,
    pub message: String,
    pub object: Option<ObjectName>,
    /// Unless the chart's own pods take the request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gateway: Option<ObjectName>,
    /// The URL that the backend with the most weight gets, or the redirect's.
    pub target: Option<String>,
    pub upstream: Option<ObjectName>,
    pub endpoints: Vec<Endpoint>,
    pub timeout: Option<String>,
    /// Unless it is the default.
    pub idle_timeout: Option<String>,
    /// `pods` or `service`, if the route or the operator says.
    pub balance: Option<String>,
    pub health_check: Option<String>,
    /// Retries, the body limit and the like, in words. Only those that are set.
    pub settings: BTreeMap<&'static str, String>,
    /// For each filter that is not the route's alone: the objects that it comes from, of which the last wins.
    pub sources: BTreeMap<&'static str, Vec<String>>,
    /// Every share of a split. The other fields describe the first, which has the most weight.
    pub split: Vec<Share>,
    pub mirrors: Vec<Mirror>,
    pub rate_limits: Vec<RateLimit>,
    /// In the order in which they run.
    pub plugins: Vec<Plugin>,
    pub request_headers: Headers,
    pub response_headers: Headers,
    /// The routes that lost. Those that match the request come first.
    pub candidates: Vec<Candidate>,
    pub candidates_omitted: usize,
}

impl Explanation {
    /// Such as ", from TrafficPolicy shop/defaults". Empty for what only the route has set.
    pub fn source_of(&self, label: &str) -> String {
        self.sources
            .get(label)
            .map(|objects| format!(", from {}", objects.join(" and ")))
            .unwrap_or_default()
    }

    pub fn timeout_with_source(&self) -> Option<String> {
        let timeout = self.timeout.as_deref()?;
        Some(match timeout {
            HIDDEN => timeout.into(),
            _ => format!("{timeout}{}", self.source_of("timeout")),
        })
    }

    /// Those that are set, each with its label.
    pub fn backend_settings(&self) -> Vec<(&'static str, String)> {
        let all = [
            ("idle limit", &self.idle_timeout),
            ("balance", &self.balance),
            ("health", &self.health_check),
        ];
        let mut rows = Vec::from_iter(
            all.into_iter()
                .filter_map(|(label, value)| Some((label, value.clone()?))),
        );
        rows.extend(self.settings.clone());
        for (label, text) in &mut rows {
            if text != HIDDEN {
                *text += &self.source_of(label);
            }
        }
        rows.extend(self.split.iter().map(|Share { weight, outcome }| {
            let plugins: Vec<_> = outcome
                .plugins
                .iter()
                .map(|plugin| plugin.name.to_string())
                .collect();
            let target = outcome.target.as_ref().unwrap_or(&outcome.message);
            (
                "split",
                format!(
                    "weight {weight}: {target} (plugins: {})",
                    describe::list(&plugins)
                ),
            )
        }));
        rows.extend(self.mirrors.iter().map(|mirror| {
            (
                "mirror",
                format!("{}% to {}", mirror.percent, mirror.endpoints),
            )
        }));
        rows
    }
}

#[derive(Debug, Serialize)]
pub struct Share {
    pub weight: u32,
    #[serde(flatten)]
    pub outcome: Explanation,
}

#[derive(Debug, Serialize)]
pub struct Mirror {
    pub percent: u32,
    pub upstream: Option<ObjectName>,
    pub endpoints: String,
}

#[derive(Debug, Serialize)]
pub struct Endpoint {
    pub url: String,
    /// The Host header that it gets.
    pub host: String,
    pub weight: u32,
    /// `HTTP/2` or `HTTP/1.1`. Over TLS, the latter becomes HTTP/2 if the endpoint offers it. For a connection, `tcp`, `tls` or `udp`.
    pub protocol: &'static str,
}

/// Where a plugin or limit comes from.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Source {
    /// `None` if the reader may not see it.
    pub declared_by: Option<ObjectName>,
    /// It comes from an ancestor's namespace.
    pub inherited: bool,
    pub sharing: Sharing,
}

#[derive(Debug, Serialize)]
pub struct Plugin {
    pub name: Name,
    #[serde(rename = "type")]
    pub phase: Phase,
    #[serde(flatten)]
    pub source: Source,
}

#[derive(Debug, Serialize)]
pub struct RateLimit {
    pub rate: u32,
    pub window: &'static str,
    pub burst: u32,
    pub scope: LimitScope,
    pub description: String,
    #[serde(flatten)]
    pub source: Source,
}

/// Names only.
#[derive(Debug, Default, Serialize)]
pub struct Headers {
    pub set: Vec<String>,
    pub remove: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Candidate {
    pub object: ObjectName,
    pub reason: String,
}

/// The request for `url`, whose path stays exactly as written. With a `caller` it is for egress, and a path will do.
pub fn request(method: &str, url: &str, caller: Option<&str>) -> Result<Request, String> {
    let method = method.trim().to_ascii_uppercase();
    http::Method::from_bytes(method.as_bytes())
        .map_err(|_| format!("{method:?} is not a method; use one such as GET"))?;
    let url = url.trim().split('#').next().unwrap_or_default();
    let absolute = if url.starts_with('/') {
        None
    } else {
        url.split_once("://")
    };
    let (secure, rest) = match absolute {
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (true, rest),
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (false, rest),
        None if caller.is_some() && url.starts_with('/') => (false, url),
        _ => {
            return Err(
                "the URL does not start with https:// or http://; write one such as https://example.com/path".into()
            );
        }
    };
    let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    if authority.contains('@') || url.contains(|c: char| c.is_whitespace() || c.is_control()) {
        return Err(
            "the URL has credentials or a space; remove credentials, and write a space as %20"
                .into(),
        );
    }
    let (name, port) = if authority.ends_with(']') {
        (None, None)
    } else {
        authority.rsplit_once(':').unzip()
    };
    if (authority.is_empty() && caller.is_none())
        || port.is_some_and(|port| port.parse::<u16>().is_err())
    {
        return Err(format!(
            "{authority:?} is not a host with an optional port; write one such as example.com:8443"
        ));
    }
    // Clients send an international name as punycode.
    let ascii = if authority.is_ascii() {
        None
    } else {
        Host::parse(name.unwrap_or(authority)).ok()
    };
    let host = ascii.map_or(authority.into(), |host| {
        port.map_or(host.to_string(), |port| format!("{host}:{port}"))
    });
    let target = if target.starts_with('/') {
        target.into()
    } else {
        format!("/{target}")
    };
    // A client of a host that asks for a certificate is taken to have one.
    let headers = Default::default();
    let caller = caller.map(Into::into);
    Ok(Request {
        peer: Default::default(),
        method,
        host,
        target,
        secure,
        has_certificate: secure,
        headers,
        caller,
    })
}

/// Each line is `Name: value`. A message repeats no value, which may be a key.
pub fn headers(
    lines: impl IntoIterator<Item = impl AsRef<str>>,
) -> Result<http::HeaderMap, String> {
    let mut headers = http::HeaderMap::new();
    for (at, line) in lines
        .into_iter()
        .enumerate()
        .filter(|(_, line)| !line.as_ref().trim().is_empty())
    {
        let parsed = line.as_ref().split_once(':').and_then(|(name, value)| {
            let value = http::HeaderValue::from_bytes(value.trim().as_bytes()).ok()?;
            headers
                .try_append(name.trim().parse::<http::HeaderName>().ok()?, value)
                .ok()
        });
        parsed
            .ok_or_else(|| format!("header {} is malformed; write it as 'Name: value'", at + 1))?;
    }
    Ok(headers)
}

/// `None` if the reader may see neither the egress caller nor, for any other request, the object that decides.
pub fn explain(
    table: &Table,
    request: &Request,
    public_https_port: u16,
    visible: Visible<'_>,
) -> Option<Explanation> {
    let lookup = table.lookup(request);
    let listening = table
        .scope()
        .into_iter()
        .flat_map(|gateway| table.listeners(gateway));
    let public_https_port = listening
        .filter(|it| it.secure)
        .map(|it| it.id.port)
        .min()
        .unwrap_or(public_https_port);
    let tenant = request
        .caller
        .as_ref()
        .or(lookup.object.as_ref().map(|key| &key.namespace));
    if tenant.is_some_and(|tenant| !visible(tenant)) {
        return None;
    }
    let mut explanation = outcome(table, &lookup.outcome, request, public_https_port, visible);
    if request.caller.is_none()
        && let Some(authority) = table.client_ca(&request.host)
    {
        let is_own = visible(&authority.namespace);
        let text = if is_own {
            describe::client_ca(authority)
        } else {
            "as the host's Domain asks".into()
        };
        explanation.settings.insert("client cert", text);
    }
    if let Some(settings) = lookup
        .object
        .as_ref()
        .and_then(|key| Reader { table, visible }.auto_rollback(key))
    {
        explanation.settings.insert("rolls back", settings);
    }
    if lookup.outcome == Outcome::Refuse(Refusal::RouteNotFound) && lookup.object.is_some() {
        explanation.message = format!(
            "The route that matches has {} off.",
            if request.secure {
                "HTTPS"
            } else {
                "plain HTTP"
            }
        );
    }
    explanation.object = lookup.object.and_then(|key| ObjectName::of(&key, visible));
    // A route's owner has named its Gateway, so may know of it.
    explanation.gateway = table.scope().and_then(|key| ObjectName::of(key, &|_| true));
    let lost = lookup.lost.into_iter();
    let mut lost: Vec<_> = lost
        .filter_map(|(key, reason)| {
            Some(Candidate {
                object: ObjectName::of(&key, visible)?,
                reason,
            })
        })
        .collect();
    lost.sort_by_key(|candidate| candidate.reason.starts_with("the path is not"));
    explanation.candidates_omitted = lost.len().saturating_sub(MAX_CANDIDATES);
    lost.truncate(MAX_CANDIDATES);
    explanation.candidates = lost;
    Some(explanation)
}

/// For a request that no visible route takes: those that have its host and path, and what else they
/// want. It is the same whether a hidden route takes the request or none does.
pub fn near_miss(table: &Table, request: &Request, visible: Visible<'_>) -> Option<Explanation> {
    let target = RequestTarget::parse(&request.target).ok()?;
    let head = RequestHead {
        method: &request.method,
        target: &target,
        details: Details::Sent(&request.headers),
    };
    let rules = &table
        .virtual_host_for(&request.host)
        .filter(|_| request.caller.is_none())?
        .rules;
    let near = rules.iter().filter_map(|rule| {
        let reason = match rule.route.matcher.mismatch(head)? {
            Mismatch::Path(_) => return None,
            other => other.to_string(),
        };
        Some(Candidate {
            object: ObjectName::of(&rule.owner, visible)?,
            reason,
        })
    });
    let candidates: Vec<_> = near.take(MAX_CANDIDATES).collect();
    (!candidates.is_empty()).then(|| Explanation {
        action: "reject",
        code: Some(Refusal::RouteNotFound.code()),
        message: "No route of your namespaces takes the request.".into(),
        candidates,
        ..Explanation::default()
    })
}

fn outcome(
    table: &Table,
    answer: &Outcome,
    request: &Request,
    public_https_port: u16,
    visible: Visible<'_>,
) -> Explanation {
    let answered = |action, status, message: &str, chain: Option<&FilterChain>| Explanation {
        action,
        status: Some(status),
        message: message.into(),
        ..checked(chain, Reader { table, visible })
    };
    match answer {
        Outcome::Forward { forward, target } => forwarded(table, forward, target, request, visible),
        Outcome::Split(shares) => {
            let of = |answer| outcome(table, answer, request, public_https_port, visible);
            let mut shares = Vec::from_iter(shares);
            shares.sort_by_key(|share| std::cmp::Reverse(share.weight));
            let split = shares
                .iter()
                .map(|share| Share {
                    weight: share.weight,
                    outcome: of(&share.value),
                })
                .collect();
            Explanation {
                split,
                ..shares
                    .first()
                    .map(|share| of(&share.value))
                    .unwrap_or_default()
            }
        }
        Outcome::Redirect {
            chain,
            status,
            location,
        } => {
            let target = Some(location.url(public_https_port));
            Explanation {
                target,
                ..answered(
                    "redirect",
                    *status,
                    "The route redirects the request.",
                    Some(chain),
                )
            }
        }
        Outcome::Respond { chain, response } => {
            let author = chain
                .responder
                .as_ref()
                .map_or("The route".into(), |policy| {
                    format!(
                        "In place of the route, {}",
                        describe::object(policy, visible)
                    )
                });
            let message = format!("{author} answers {}.", describe::response(response));
            answered("respond", response.status, &message, Some(chain))
        }
        Outcome::SignIn { chain, step } => {
            let message = match step {
                SignInStep::Callback => "The guard oidc finishes a sign-in here.",
                SignInStep::SignOut => "The guard oidc signs the browser out here.",
            };
            Explanation {
                action: "respond",
                message: message.into(),
                ..checked(Some(chain), Reader { table, visible })
            }
        }
        Outcome::RedirectToHttps { target } => {
            let host = request
                .host
                .rsplit_once(':')
                .map_or(&*request.host, |(name, _)| name);
            let port = if public_https_port == 443 {
                String::new()
            } else {
                format!(":{public_https_port}")
            };
            let target = Some(format!("https://{host}{port}{target}"));
            Explanation {
                target,
                ..answered("redirect", 308, "Plain HTTP is redirected to HTTPS.", None)
            }
        }
        Outcome::Preflight => answered(
            "respond",
            200,
            "The gateway answers this CORS preflight itself.",
            None,
        ),
        Outcome::Challenge => answered(
            "respond",
            200,
            "The gateway answers ACME challenges itself.",
            None,
        ),
        Outcome::Healthy => answered(
            "respond",
            200,
            "The gateway answers load balancers' health checks itself.",
            None,
        ),
        Outcome::Refuse(refusal) => Explanation {
            code: Some(refusal.code()),
            ..answered("reject", refusal.status(), refusal.detail(), None)
        },
    }
}

/// With only the limits and the plugins.
pub(super) fn checked(chain: Option<&FilterChain>, reader: Reader<'_>) -> Explanation {
    let Some(chain) = chain else {
        return Explanation::default();
    };
    let source = |key: &ObjectKey, sharing| Source {
        declared_by: ObjectName::of(key, reader.visible),
        inherited: chain.tenant.namespace != key.namespace,
        sharing,
    };
    let plugins = chain.plugins.iter().map(|step| Plugin {
        name: step.binding.reference.clone(),
        phase: step.binding.phase,
        source: source(&step.declared_by, step.sharing),
    });
    let limits = chain.limits.iter();
    let (hidden, shown): (Vec<_>, Vec<_>) =
        limits.partition(|held| reader.is_hidden(&held.declared_by));
    let rate_limits = shown.into_iter().map(|held| RateLimit {
        rate: held.limit.rate,
        window: describe::window(&held.limit),
        burst: held.limit.burst,
        scope: held.limit.scope,
        description: describe::limit(&held.limit),
        source: source(&held.declared_by, held.limit.sharing),
    });
    Explanation {
        rate_limits: rate_limits.collect(),
        plugins: plugins.collect(),
        settings: BTreeMap::from_iter(hidden.first().map(|_| ("rate limit", HIDDEN.into()))),
        ..Explanation::default()
    }
}

fn forwarded(
    table: &Table,
    forward: &Forward,
    path: &str,
    request: &Request,
    visible: Visible<'_>,
) -> Explanation {
    let backend = &forward.backend;
    let chain = Some(&*forward.chain);
    let mut endpoints: Vec<_> = (backend.endpoints.iter())
        .map(|endpoint| Endpoint {
            url: format!("{}{path}", endpoint.origin()),
            host: backend.host_for(endpoint, &request.host),
            weight: endpoint.weight,
            protocol: if backend.speaks_http2(endpoint) {
                "HTTP/2"
            } else {
                "HTTP/1.1"
            },
        })
        .collect();
    endpoints.sort_by_key(|endpoint| std::cmp::Reverse(endpoint.weight));
    let mirrors = forward.mirrors.iter().map(|mirror| Mirror {
        percent: mirror.percent,
        upstream: mirror
            .forward
            .upstream
            .as_ref()
            .and_then(|key| ObjectName::of(key, visible)),
        endpoints: describe::endpoints(&mirror.forward.backend),
    });
    let is_checked = !forward.chain.plugins.is_empty() || !forward.chain.limits.is_empty();
    let reader = Reader { table, visible };
    let BackendSettings {
        timeout,
        idle_timeout,
        balance,
        health_check,
    } = reader.backend(forward);
    let mut checks = checked(chain, reader);
    let mut settings = std::mem::take(&mut checks.settings);
    settings.extend(
        reader
            .settings(forward)
            .into_iter()
            .map(|it| (it.label, it.text)),
    );
    if let Some(cors) = forward.filters().cors() {
        settings.insert(
            "CORS",
            reader.filter(&forward.chain, FilterKind::Cors, describe::cors(cors)),
        );
    }
    Explanation {
        action: "forward",
        message: format!(
            "The request is sent on{}.",
            if is_checked {
                ", if its limits and plugins let it"
            } else {
                ""
            }
        ),
        target: endpoints.first().map(|endpoint| endpoint.url.clone()),
        upstream: forward
            .upstream
            .as_ref()
            .filter(|key| key.kind.is_own())
            .and_then(|key| ObjectName::of(key, visible)),
        endpoints,
        timeout,
        idle_timeout,
        balance: balance.or_else(|| table.gateway.balance.map(describe::balance)),
        health_check,
        settings,
        sources: sources(forward, visible),
        mirrors: mirrors.collect(),
        request_headers: names(forward.filters().request_headers()),
        response_headers: names(forward.filters().response_headers()),
        ..checks
    }
}

fn sources(forward: &Forward, visible: Visible<'_>) -> BTreeMap<&'static str, Vec<String>> {
    let connection = forward.backend.connection;
    let mut kinds = vec![
        ("health", FilterKind::HealthCheck),
        ("request", FilterKind::RequestHeaders),
        ("response", FilterKind::ResponseHeaders),
        ("CORS", FilterKind::Cors),
    ];
    kinds.extend(
        connection
            .timeout_ms
            .map(|_| ("timeout", FilterKind::Connection)),
    );
    kinds.extend(
        connection
            .idle_timeout_ms
            .map(|_| ("idle limit", FilterKind::Connection)),
    );
    kinds.extend(
        connection
            .balance
            .map(|_| ("balance", FilterKind::Connection)),
    );
    kinds.extend(
        describe::settings(forward)
            .into_iter()
            .filter_map(|setting| Some((setting.label, setting.kind?))),
    );
    let sources = kinds.into_iter().map(|(label, kind)| {
        (
            label,
            Vec::from_iter(
                forward
                    .chain
                    .origins
                    .of(kind)
                    .map(|key| describe::object(key, visible)),
            ),
        )
    });
    sources.filter(|(_, objects)| !objects.is_empty()).collect()
}

fn names(changes: &HeaderChanges) -> Headers {
    let those = |set: bool| {
        changes
            .iter()
            .filter(|(_, value)| value.is_some() == set)
            .map(|(name, _)| name.clone())
            .collect()
    };
    Headers {
        set: those(true),
        remove: those(false),
    }
}
