//! HTTPRoutes and GRPCRoutes. A rule that cannot be served does not affect the other rules.

use std::{sync::Arc, time::Duration};

use serde::Deserialize;
use serde_json::{Value, json};

use super::filters::{PathChange, Redirection, RuleFilters};
use super::{Reference, matches};
use crate::compiler::validate::faults::milliseconds;
use crate::compiler::validate::{PluginUse, list, strings};
use crate::model::{
    Affinity, Connection, Destination, Fault, Filter, FilterKind, Filters, Host, Kind, Matcher,
    Phase, Protocols, Redirect, RedirectPath, Refusal, Retry, Rewrite, Route, Sharing, find_filter,
};
use crate::plugin::builtin_phase;

const SPEC_FIELDS: [&str; 4] = ["parentRefs", "hostnames", "rules", "useDefaultGateways"];
const RULE_FIELDS: [&str; 7] = [
    "name",
    "matches",
    "filters",
    "backendRefs",
    "timeouts",
    "retry",
    "sessionPersistence",
];
const MAX_RETRIES: u64 = 10;

#[derive(Debug)]
pub struct GatewayRoute {
    pub parents: Vec<ParentRef>,
    /// [`Host::any`] alone if it names none.
    pub hostnames: Vec<Host>,
    pub rules: Vec<RouteRule>,
    /// What is not served as written.
    pub faults: Vec<Fault>,
}

#[derive(Debug)]
pub struct ParentRef {
    pub reference: Reference,
    /// As JSON, which the status repeats.
    pub written: Arc<str>,
}

#[derive(Debug, Default)]
pub struct RouteRule {
    /// One for each match. The compiler gives them their hosts, and a destination unless they redirect.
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

pub fn read(kind: Kind, spec: &Value) -> Result<GatewayRoute, Vec<Fault>> {
    let parents = list(&spec["parentRefs"]).iter().map(|written| {
        let reference = Reference::deserialize(written)
            .map_err(|error| vec![Fault::new("spec.parentRefs", error.to_string())])?;
        Ok::<_, Vec<Fault>>(ParentRef {
            reference,
            written: written.to_string().into(),
        })
    });
    let mut faults = Vec::new();
    let parse = |name| {
        Host::parse(name)
            .map_err(|why| faults.push(Fault::new("spec.hostnames", why)))
            .ok()
    };
    let mut hostnames: Vec<_> = strings(&spec["hostnames"]).filter_map(parse).collect();
    if list(&spec["hostnames"]).is_empty() {
        hostnames.push(Host::any());
    }
    hostnames.sort();
    hostnames.dedup();
    let unknown = spec
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(name, _)| !SPEC_FIELDS.contains(&name.as_str()));
    faults.extend(unknown.map(|(name, _)| {
        Fault::new(
            format!("spec.{name}"),
            "is not a known field; correct or remove it",
        )
    }));
    if spec["useDefaultGateways"] == "All" {
        faults.push(Fault::new(
            "spec.useDefaultGateways",
            "is not supported; name each Gateway in parentRefs",
        ));
    }
    let default = [json!({})];
    let written = if spec["rules"].is_null() && kind == Kind::HTTPRoute {
        &default
    } else {
        list(&spec["rules"])
    };
    let rules = written
        .iter()
        .enumerate()
        .map(|(at, written)| rule(kind, written, &format!("spec.rules[{at}]"), &mut faults));
    let rules = rules.collect();
    Ok(GatewayRoute {
        parents: parents.collect::<Result<_, _>>()?,
        hostnames,
        rules,
        faults,
    })
}

fn rule(kind: Kind, written: &Value, field: &str, faults: &mut Vec<Fault>) -> RouteRule {
    let everything = [json!({})];
    let matches = Some(list(&written["matches"]))
        .filter(|all| !all.is_empty())
        .unwrap_or(&everything);
    let of_backends = list(&written["backendRefs"])
        .iter()
        .flat_map(|backend| list(&backend["filters"]));
    let may_guard = list(&written["filters"])
        .iter()
        .chain(of_backends)
        .any(|filter| {
            let is_transform = filter["extensionRef"]["name"]
                .as_str()
                .and_then(builtin_phase)
                == Some(Phase::Transform);
            (filter["type"] == "ExtensionRef" && !is_transform) || filter["type"] == "ExternalAuth"
        });
    let mut matchers = Vec::new();
    let mut widened = Vec::new();
    for (at, (matcher, fault)) in matches
        .iter()
        .map(|written| matches::read(kind, written))
        .enumerate()
    {
        match fault {
            None => matchers.push(matcher),
            Some(why) => {
                faults.push(Fault::new(format!("{field}.matches[{at}]"), why));
                widened.push(matcher);
            }
        }
    }
    let rule = action(written, &matchers).unwrap_or_else(|fault| {
        faults.push(fault.under(field));
        let filters = if may_guard {
            Filters::failing(Sharing::Private)
        } else {
            Filters::default()
        };
        let routes = matchers.into_iter().map(|matcher| Route {
            filters: filters.clone(),
            ..refusing(matcher)
        });
        RouteRule {
            routes: routes.collect(),
            is_invalid: true,
            ..RouteRule::default()
        }
    });
    RouteRule {
        may_guard,
        widened,
        ..rule
    }
}

fn refusing(matcher: Matcher) -> Route {
    let route = Route::new(
        matcher,
        Destination::Broken(Refusal::InvalidRule),
        Filters::default(),
    );
    Route {
        protocols: Protocols::Both,
        orders_no_certificate: true,
        ..route
    }
}

fn action(written: &Value, matchers: &[Matcher]) -> Result<RouteRule, Fault> {
    if let Some(name) = written
        .as_object()
        .into_iter()
        .flatten()
        .map(|(name, _)| name)
        .find(|it| !RULE_FIELDS.contains(&it.as_str()))
    {
        return Err(Fault::new(name, "is not supported; remove it"));
    }
    let read = |of: &Value, field: &str| {
        RuleFilters::read(&of["filters"])
            .map_err(|(at, why)| Fault::new(format!("{field}filters[{at}]"), why))
    };
    let RuleFilters {
        filters,
        bindings: _,
        plugins,
        host,
        path,
        redirect,
        mirrors,
        foreign,
    } = read(written, "")?;
    let mut filters = filters.under(&timeouts_retry_and_affinity(written)?);
    let backends = list(&written["backendRefs"])
        .iter()
        .enumerate()
        .map(|(at, backend)| {
            let field = format!("backendRefs[{at}]");
            let own = read(backend, &format!("{field}."))?;
            if own.path.is_some()
                || own.redirect.is_some()
                || !own.mirrors.is_empty()
                || !own.filters.plugins().is_empty()
                || own.filters.cors().is_some()
            {
                return Err(Fault::new(
                    format!("{field}.filters"),
                    "may change only headers and the hostname; move the others to the rule",
                ));
            }
            let reference = Reference::deserialize(backend)
                .map_err(|error| Fault::new(&field, error.to_string()))?;
            let weight = backend["weight"]
                .as_u64()
                .unwrap_or(1)
                .min(1_000_000)
                .try_into()
                .unwrap_or_default();
            Ok(BackendRule {
                reference,
                weight,
                host: own.host.or(host.clone()),
                filters: own.filters,
            })
        });
    let backends = backends.collect::<Result<_, _>>()?;
    if redirect.is_some() {
        // A redirect has no headers of its own to add to.
        let lines = find_filter!(filters, AppendResponseHeaders)
            .into_iter()
            .flatten();
        let changes = lines
            .map(|(name, value)| (name.clone(), Some(value.clone())))
            .collect();
        filters = filters
            .without(&[FilterKind::AppendResponseHeaders])
            .with(Filter::ResponseHeaders(Arc::new(changes)));
    } else if let Some(path) = &path {
        filters = filters.with(Filter::Rewrite(match path {
            PathChange::Whole(_, template) => Rewrite::ReplacePath(template.clone()),
            PathChange::Prefix(prefix) => Rewrite::ReplacePrefix(prefix.clone()),
        }));
    }
    let routes = matchers.iter().map(|matcher| {
        let mut route = Route {
            filters: filters.clone(),
            ..refusing(matcher.clone())
        };
        if matches!(path, Some(PathChange::Prefix(_))) && matcher.conditions.path_regex.is_some() {
            return Err(Fault::new(
                "filters",
                "can replace only a prefix of letters, digits and - . _ ~; correct the match",
            ));
        }
        if let Some(Redirection {
            status,
            secure,
            port,
        }) = &redirect
        {
            let path = match &path {
                None => RedirectPath::Kept,
                Some(PathChange::Whole(whole, _)) => RedirectPath::Whole(whole.clone()),
                Some(PathChange::Prefix(add)) => RedirectPath::Prefix {
                    strip: matcher.path.prefix.clone(),
                    add: add.clone(),
                },
            };
            let redirect = Redirect {
                status: *status,
                secure: *secure,
                host: host.clone(),
                is_local: false,
                port: *port,
                path,
            };
            route.destination = Destination::Redirect(Arc::new(redirect));
        }

        Ok(route)
    });
    Ok(RouteRule {
        routes: routes.collect::<Result<_, _>>()?,
        backends,
        mirrors,
        plugins,
        foreign_filter: foreign,
        ..RouteRule::default()
    })
}

fn timeouts_retry_and_affinity(written: &Value) -> Result<Filters, Fault> {
    let duration = |block: &str, name: &str| {
        let Some(text) = written[block][name].as_str() else {
            return Ok(None);
        };
        let total = milliseconds(text).ok_or(Fault::new(
            format!("{block}.{name}"),
            "is no duration; write one such as 30s",
        ))?;
        Ok((total > 0).then_some(total))
    };
    let whole = duration("timeouts", "request")?;
    let each = duration("timeouts", "backendRequest")?;
    let mut filters = vec![Filter::Connection(Connection {
        timeout_ms: each.or(whole),
        ..Connection::default()
    })];
    if let Some(retry) = written.get("retry") {
        let attempts = retry["attempts"]
            .as_u64()
            .unwrap_or(1)
            .min(MAX_RETRIES)
            .try_into()
            .unwrap_or_default();
        let codes = list(&retry["codes"])
            .iter()
            .filter_map(|code| code.as_u64()?.try_into().ok());
        let backoff_ms = duration("retry", "backoff")?.unwrap_or(25);
        filters.push(Filter::Retry(Retry {
            attempts,
            on_status: codes.collect(),
            backoff: Duration::from_millis(backoff_ms),
        }));
        filters.extend(whole.map(Duration::from_millis).map(Filter::Deadline));
    }
    if let Some(session) = written.get("sessionPersistence") {
        let cookie = session["sessionName"].as_str().unwrap_or("route");
        let is_plain = cookie
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte));
        let max_age_ms = duration("sessionPersistence", "absoluteTimeout")?;
        let is_lasting = session["cookieConfig"]["lifetimeType"] == "Permanent";
        if !is_plain
            || session["type"] == "Header"
            || !session["idleTimeout"].is_null()
            || max_age_ms.is_some() != is_lasting
        {
            return Err(Fault::new(
                "sessionPersistence",
                "is supported only as a cookie, whose absoluteTimeout is its permanent lifetime",
            ));
        }
        filters.push(Filter::Affinity(Arc::new(Affinity {
            cookie: cookie.into(),
            max_age_ms,
            salt: String::new(),
        })));
    }
    Ok(filters.into_iter().collect())
}
