//! One rule of a route. One that cannot be served does not affect the others.

use std::{sync::Arc, time::Duration};

use super::filters::{PathChange, Redirection, RuleFilters, may_guard};
use super::matches;
use crate::api::foreign::gateway::{
    self as written, BackendRef, Match, Reference, Rule, SessionPersistence, Timeouts,
};
use crate::api::foreign::lenient::Part;
use crate::compiler::validate::PluginUse;
use crate::compiler::validate::faults::milliseconds;
use crate::model::{
    Affinity, Connection, Destination, Fault, Filter, FilterKind, Filters, Host, Matcher, Name,
    ObjectKey, Plugins, PolicyLinks, Protocols, Redirect, RedirectPath, Refusal, Retry, Rewrite,
    Route, Sharing, find_filter,
};

const MAX_RETRIES: u64 = 10;
const MAX_WEIGHT: u64 = 1_000_000;
const DEFAULT_BACKOFF_MS: u64 = 25;

#[derive(Debug, Default)]
pub struct RouteRule {
    pub name: Option<Name>,
    /// One for each match. The compiler gives them their hosts, and a destination unless they
    /// redirect.
    pub routes: Vec<Route>,
    /// Its requests are refused.
    pub is_invalid: bool,
    /// It has a filter that may be a guard.
    pub may_guard: bool,
    /// The matches that cannot be served, each without the part at fault.
    pub widened: Vec<Matcher>,
    pub backends: Vec<BackendRule>,
    /// Each mirror, with how many of a million requests it gets.
    pub mirrors: Vec<(Reference, u32)>,
    pub plugins: PluginUse,
    /// The Services that its ExternalAuth filters ask.
    pub auth_services: Vec<Reference>,
    /// The kind of an ExtensionRef that is not ours.
    pub foreign_filter: Option<String>,
}

#[derive(Debug)]
pub struct BackendRule {
    pub reference: Reference,
    pub weight: u32,
    /// The Host that it gets.
    pub host: Option<Host>,
    pub filters: Filters,
}

pub fn read(key: &ObjectKey, mut rule: Rule, field: &str, faults: &mut Vec<Fault>) -> RouteRule {
    let backends = rule.backend_refs.iter().flat_map(|backend| &backend.0);
    let of_backends = backends.flat_map(|backend| &backend.filters);
    let may_guard = rule.filters.iter().chain(of_backends).any(may_guard);

    let name = rule.name.as_deref().map(Name::from);
    let mut written = std::mem::take(&mut rule.matches);
    if written.is_empty() {
        written.push(Part(Ok(Match::default())));
    }
    let mut matchers = Vec::new();
    let mut widened = Vec::new();
    for (at, written) in written.into_iter().enumerate() {
        match matches::read(key.kind, written.0) {
            Ok(matcher) => matchers.push(matcher),
            Err(refused) => {
                faults.push(Fault::new(format!("{field}.matches[{at}]"), refused.why));
                widened.push(refused.widened);
            }
        }
    }

    let rule = action(&key.namespace, rule, &matchers).unwrap_or_else(|fault| {
        faults.push(fault.under(field));
        let filters = if may_guard {
            Filters::failing(Sharing::Private)
        } else {
            Filters::default()
        };
        let routes = matchers
            .into_iter()
            .map(|matcher| refusing(matcher, &filters));
        RouteRule {
            routes: routes.collect(),
            is_invalid: true,
            ..RouteRule::default()
        }
    });
    RouteRule {
        name,
        may_guard,
        widened,
        ..rule
    }
}

fn refusing(matcher: Matcher, filters: &Filters) -> Route {
    let route = Route::new(
        matcher,
        Destination::Broken(Refusal::InvalidRule),
        filters.clone(),
    );
    Route {
        protocols: Protocols::Both,
        orders_no_certificate: true,
        ..route
    }
}

/// What the rule does with the requests that `matchers` take.
fn action(namespace: &Name, rule: Rule, matchers: &[Matcher]) -> Result<RouteRule, Fault> {
    let Rule {
        name,
        matches: _,
        filters,
        backend_refs,
        timeouts,
        retry,
        session_persistence,
        unknown,
    } = rule;
    if let Some(name) = unknown.0.keys().next() {
        return Err(Fault::new(name, "is not supported; remove it"));
    }
    let RuleFilters {
        mut filters,
        bindings,
        policies,
        plugins,
        host,
        path,
        redirect,
        mirrors,
        foreign,
        auth_services,
    } = RuleFilters::read(namespace, filters)?;
    filters.push(Filter::Plugins(Plugins {
        items: bindings,
        sharing: Sharing::Private,
    }));
    filters.extend(timeouts_and_retry(timeouts, retry.map(|retry| retry.0))?);
    if let Some(session) = session_persistence {
        filters.push(Filter::Affinity(Arc::new(affinity(session.0)?)));
    }
    let mut backends = Vec::new();
    for (at, written) in backend_refs.into_iter().enumerate() {
        let backend = backend(namespace, written, host.as_ref());
        backends.push(backend.map_err(|fault| fault.under(&format!("backendRefs[{at}]")))?);
    }

    let has_pattern = |matcher: &Matcher| matcher.conditions.path_regex.is_some();
    if matches!(path, Some(PathChange::Prefix(_))) && matchers.iter().any(has_pattern) {
        return Err(Fault::new(
            "filters",
            "can replace only a prefix of letters, digits and - . _ ~; correct the match",
        ));
    }
    let filters = Filters::from_iter(filters);
    let filters = match &path {
        _ if redirect.is_some() => without_added_lines(&filters),
        Some(PathChange::Whole(_, template)) => {
            filters.with(Filter::Rewrite(Rewrite::ReplacePath(template.clone())))
        }
        Some(PathChange::Prefix(prefix)) => {
            filters.with(Filter::Rewrite(Rewrite::ReplacePrefix(prefix.clone())))
        }
        None => filters,
    };
    let links = PolicyLinks {
        section: name.map(Name::from),
        named: policies,
    };
    let links = (links != PolicyLinks::default()).then(|| Arc::new(links));
    let routes = matchers.iter().map(|matcher| {
        let mut route = refusing(matcher.clone(), &filters);
        route.policy_links.clone_from(&links);
        if let Some(Redirection {
            status,
            secure,
            port,
        }) = redirect
        {
            let path = redirect_path(path.as_ref(), matcher);
            let redirect = Redirect {
                status,
                secure,
                host: host.clone(),
                is_local: false,
                port,
                path,
            };
            route.destination = Destination::Redirect(Arc::new(redirect));
        }
        route
    });
    Ok(RouteRule {
        routes: routes.collect(),
        backends,
        mirrors,
        plugins,
        foreign_filter: foreign,
        auth_services,
        ..RouteRule::default()
    })
}

/// A redirect has no headers of its own to add to, so the lines that are added are set.
fn without_added_lines(filters: &Filters) -> Filters {
    let lines = find_filter!(filters, AppendResponseHeaders)
        .into_iter()
        .flatten();
    let changes = lines
        .map(|(name, value)| (name.clone(), Some(value.clone())))
        .collect();
    filters
        .without(&[FilterKind::AppendResponseHeaders])
        .with(Filter::ResponseHeaders(Arc::new(changes)))
}

fn redirect_path(path: Option<&PathChange>, matcher: &Matcher) -> RedirectPath {
    match path {
        None => RedirectPath::Kept,
        Some(PathChange::Whole(whole, _)) => RedirectPath::Whole(whole.clone()),
        Some(PathChange::Prefix(add)) => RedirectPath::Prefix {
            strip: matcher.path.prefix.clone(),
            add: add.clone(),
        },
    }
}

/// `host` is the one that the rule's own filters give.
fn backend(
    namespace: &Name,
    written: Part<BackendRef>,
    host: Option<&Host>,
) -> Result<BackendRule, Fault> {
    let BackendRef {
        reference,
        weight,
        filters,
    } = written.0.map_err(|why| Fault::new("", why))?;
    let own = RuleFilters::read(namespace, filters)?;
    if !own.change_only_headers() {
        return Err(Fault::new(
            "filters",
            "may change only headers and the hostname; move the others to the rule",
        ));
    }
    Ok(BackendRule {
        reference: reference.0.map_err(|why| Fault::new("", why))?,
        weight: weight
            .unwrap_or(1)
            .min(MAX_WEIGHT)
            .try_into()
            .unwrap_or_default(),
        host: own.host.or_else(|| host.cloned()),
        filters: own.filters.into_iter().collect(),
    })
}

/// In milliseconds. Zero is no limit.
fn duration(field: &str, written: Option<String>) -> Result<Option<u64>, Fault> {
    match written.as_deref().map(milliseconds) {
        None | Some(Some(0)) => Ok(None),
        Some(Some(total)) => Ok(Some(total)),
        Some(None) => Err(Fault::new(field, "is no duration; write one such as 30s")),
    }
}

fn timeouts_and_retry(
    timeouts: Timeouts,
    retry: Option<written::Retry>,
) -> Result<Vec<Filter>, Fault> {
    let Timeouts {
        request,
        backend_request,
    } = timeouts;
    let whole = duration("timeouts.request", request)?;
    let each = duration("timeouts.backendRequest", backend_request)?;
    let mut filters = vec![Filter::Connection(Connection {
        timeout_ms: each.or(whole),
        ..Connection::default()
    })];
    filters.extend(whole.map(Duration::from_millis).map(Filter::Deadline));
    filters.extend(each.map(Duration::from_millis).map(Filter::TryDeadline));
    if let Some(written::Retry {
        attempts,
        codes,
        backoff,
    }) = retry
    {
        let backoff_ms = duration("retry.backoff", backoff)?.unwrap_or(DEFAULT_BACKOFF_MS);
        filters.push(Filter::Retry(Retry {
            attempts: attempts
                .unwrap_or(1)
                .min(MAX_RETRIES)
                .try_into()
                .unwrap_or_default(),
            on_status: codes,
            on_no_response: true,
            backoff: Duration::from_millis(backoff_ms),
        }));
    }
    Ok(filters)
}

fn affinity(session: SessionPersistence) -> Result<Affinity, Fault> {
    let SessionPersistence {
        session_name,
        type_,
        absolute_timeout,
        idle_timeout,
        cookie_config,
    } = session;
    let cookie = session_name.unwrap_or_else(|| "route".into());
    let is_plain = cookie
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte));
    let max_age_ms = duration("sessionPersistence.absoluteTimeout", absolute_timeout)?;
    let is_lasting = cookie_config.lifetime_type == "Permanent";
    if !is_plain
        || type_ == "Header"
        || idle_timeout.is_some()
        || max_age_ms.is_some() != is_lasting
    {
        return Err(Fault::new(
            "sessionPersistence",
            "is supported only as a cookie, whose absoluteTimeout is its permanent lifetime",
        ));
    }
    Ok(Affinity {
        cookie,
        max_age_ms,
        ..Affinity::default()
    })
}
