//! What is being served: hosts, their routes, and what becomes of a request.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use axum::http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::objects::{self, Health};
use super::operation::{ApiResult, Call, Data, Nothing};
use super::search::{Search, Wanted};
use crate::api::ConditionType;
use crate::model::{Destination, Host, Kind, Name, ObjectKey, Route, StreamPlace, Table};
use crate::offline::report::{self, Explanation};
use crate::operator::server::{caller::Caller, failure::Failure};

/// How many routes come with each host in a list.
const ROUTES_SHOWN: usize = 20;

#[derive(Serialize, JsonSchema)]
pub struct HostRoutes {
    pub host: String,
    /// Of the routes that match the search.
    pub route_count: usize,
    pub not_ready_count: usize,
    /// The first 20, in the order in which they are tried.
    pub routes: Vec<ServedRoute>,
}

#[derive(Serialize, JsonSchema)]
pub struct ServedRoute {
    #[serde(flatten)]
    pub health: Health,
    /// For a TLSRoute, TCPRoute or UDPRoute, its ports, such as `tcp://*:5432`.
    pub path: String,
    /// Only the path itself matches.
    pub exact: bool,
    /// Empty means all.
    pub methods: Vec<String>,
    /// What else a request must have, in words. Null if nothing.
    pub conditions: Option<String>,
    pub priority: i32,
    /// Upstreams' aliases, an endpoint, the route's own answer, or why it answers 503.
    pub destination: String,
    /// The Gateway that serves it, as NAMESPACE/NAME. Null for the chart's own pods.
    pub gateway: Option<String>,
}

type Claim<'a> = (&'a ObjectKey, &'a Route);

/// What answers 503 in place of a guard that is not in force.
struct Closed<'a> {
    key: &'a ObjectKey,
    route: Arc<Route>,
}

/// The visible ones on hosts that their namespace may use.
fn closures(caller: &Caller) -> Vec<Closed<'_>> {
    let visible = caller
        .view
        .served()
        .closures()
        .filter(|(key, _)| caller.scope.has(&key.namespace));
    let usable =
        visible.filter(|(_, closure)| closure.hosts().is_some_and(|closed| closed.takes_unserved));
    usable
        .filter_map(|(key, closure)| {
            Some(Closed {
                key,
                route: closure.route_on_hosts()?,
            })
        })
        .collect()
}

/// Each host with the visible routes that `keep` wants, in the order in which they are tried.
fn by_host<'a>(
    caller: &'a Caller,
    closures: &'a [Closed<'a>],
    keep: impl Fn(&Host, Claim<'_>) -> bool,
) -> BTreeMap<&'a Host, Vec<Claim<'a>>> {
    let mut hosts: BTreeMap<_, Vec<Claim<'_>>> = BTreeMap::new();
    let routes = caller
        .view
        .served()
        .routes()
        .filter(|(key, _)| caller.scope.has(&key.namespace));
    for (key, route) in routes.chain(closures.iter().map(|closed| (closed.key, &closed.route))) {
        let listener_hosts = if route.hosts.is_empty() {
            let listeners = route
                .placement
                .iter()
                .flat_map(|placement| &placement.listeners);
            BTreeSet::from_iter(listeners.map(|listener| &listener.hostname))
        } else {
            BTreeSet::new()
        };
        let kept = route
            .hosts
            .iter()
            .chain(listener_hosts)
            .filter(|host| keep(host, (key, route)));
        kept.for_each(|host| hosts.entry(host).or_default().push((key, route)));
    }
    let precedence = |(_, route): &Claim<'_>| {
        std::cmp::Reverse(crate::model::Precedence::Pointsman.rank(&route.matcher))
    };
    hosts
        .values_mut()
        .for_each(|routes| routes.sort_by_key(precedence));
    hosts
}

fn destination(table: &Table, host: &Host, (key, route): Claim<'_>) -> String {
    // The aliases in other projects' kinds are our own making.
    let name = |alias: &Name| match key.kind.is_own() {
        true if table.resolve(&key.namespace, alias).disabled => {
            format!("{alias}: 503 upstream_disabled")
        }
        true => alias.to_string(),
        false if key.kind.is_stream() => report::describe::for_streams(
            &report::describe::endpoints(&table.resolve(&key.namespace, alias).backend),
        ),
        false => report::describe::endpoints(&table.resolve(&key.namespace, alias).backend),
    };
    if let Some(canonical) = route
        .canonical_host
        .as_ref()
        .filter(|canonical| *canonical != host)
    {
        return format!("308 to {canonical}");
    }
    match &route.destination {
        Destination::Alias(alias) => name(alias),
        Destination::Backend(backend) => backend
            .endpoints
            .first()
            .map(|endpoint| endpoint.origin() + backend.base.as_str())
            .unwrap_or_default(),
        Destination::Split(shares) => Vec::from_iter(
            shares
                .iter()
                .map(|share| format!("{} (weight {})", name(&share.alias), share.weight)),
        )
        .join(", "),
        Destination::Redirect(redirect) => report::describe::redirect(redirect),
        Destination::Respond(response) => report::describe::response(response),
        Destination::Broken(refusal) => format!("{} {}", refusal.status(), refusal.code()),
    }
}

fn place(host: &Host, (key, route): Claim<'_>) -> String {
    if !key.kind.is_stream() {
        return route.matcher.path.to_string();
    }
    let places = StreamPlace::of(route).filter(|it| host.covers_at_any_depth(&it.name));
    Vec::from_iter(places.map(|it| it.url(key.kind))).join(", ")
}

fn served(host: &Host, (key, route): Claim<'_>, caller: &Caller) -> ServedRoute {
    let matcher = &route.matcher;
    ServedRoute {
        health: Health::of(key, caller),
        path: place(host, (key, route)),
        exact: matcher.path.exact,
        methods: matcher.methods.clone(),
        conditions: (!matcher.conditions.is_empty()).then(|| matcher.conditions.to_string()),
        priority: matcher.priority,
        destination: destination(caller.view.served(), host, (key, route)),
        gateway: route
            .gateway()
            .map(|key| format!("{}/{}", key.namespace, key.name)),
    }
}

pub async fn hosts(
    Call {
        caller,
        input,
        window,
        ..
    }: Call<Search>,
) -> ApiResult<Vec<HostRoutes>> {
    let wanted = Wanted::new(input.q.as_deref());
    let closures = closures(&caller);
    let hosts = by_host(&caller, &closures, |host, (key, route)| {
        let prefix = &route.matcher.path.prefix;
        wanted.names(key)
            || wanted.is_under(host.as_str(), prefix)
            || wanted.is_in(prefix.as_str())
            || wanted.is_in(&destination(caller.view.served(), host, (key, route)))
    });
    let is_ready = |key| {
        caller
            .view
            .observed
            .get(key)
            .is_some_and(|observed| objects::is(observed, ConditionType::Ready))
    };
    Ok(Data::cut(hosts.into_iter(), window, |(host, routes)| {
        HostRoutes {
            host: host.to_string(),
            route_count: routes.len(),
            not_ready_count: routes.iter().filter(|(key, _)| !is_ready(*key)).count(),
            routes: routes
                .into_iter()
                .take(ROUTES_SHOWN)
                .map(|claim| served(host, claim, &caller))
                .collect(),
        }
    }))
}

pub async fn routes(call: Call<Nothing>) -> ApiResult<Vec<ServedRoute>> {
    let text = call.subject::<String>("a host")?;
    let wanted = if text == Host::any().as_str() {
        Host::any()
    } else {
        Host::parse(&text).map_err(Failure::bad_request)?
    };
    let closures = closures(&call.caller);
    let routes = by_host(&call.caller, &closures, |host, _| *host == wanted)
        .into_values()
        .next();
    let routes = routes.ok_or_else(|| Failure::not_found("host"))?;
    Ok(Data::cut(routes.into_iter(), call.window, |claim| {
        served(&wanted, claim, &call.caller)
    }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Question {
    /// The request's URL. For egress, a path such as /proxy/ALIAS/PATH will do.
    pub url: String,
    /// The default is GET.
    pub method: Option<String>,
    /// The request's headers, each as "Name: value" on a line of its own.
    pub headers: Option<String>,
    /// The calling namespace, for an egress request.
    #[serde(rename = "as")]
    pub caller: Option<String>,
    /// The Gateway that gets the request, as NAMESPACE/NAME. By default the first pods that have a route for it.
    pub gateway: Option<String>,
    /// Ask about the draft in place of what is being served.
    #[serde(default)]
    pub draft: bool,
}

/// The JSON of pointsman explain: action, status, code, message, object, target, upstream, endpoints, rateLimits,
/// plugins, settings, split, mirrors, requestHeaders, responseHeaders and candidates.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Explanation")]
pub struct Explained(
    #[schemars(with = "serde_json::Map<String, serde_json::Value>")] pub Explanation,
);

pub async fn explain(Call { caller, input, .. }: Call<Question>) -> ApiResult<Explained> {
    let connection = report::connection(&input.url)
        .transpose()
        .map_err(Failure::bad_request)?;
    let named = input.gateway.as_ref().map(|text| {
        text.split_once('/')
            .ok_or_else(|| Failure::bad_request("write the gateway as NAMESPACE/NAME"))
    });
    let gateway = named
        .transpose()?
        .map(|(namespace, name)| ObjectKey::new(Kind::Gateway, namespace, name));
    let foreign = || {
        Failure::new(
            StatusCode::NOT_FOUND,
            "route_not_found",
            "no route of this key's tenants takes it",
        )
    };
    let explaining = async move |caller: Caller| {
        let Caller {
            view,
            scope,
            sources,
            ..
        } = &caller;
        let table = caller.masked(if input.draft {
            &view.compiled.table
        } else {
            view.served()
        });
        if let Some(connection) = &connection {
            let visible = |name: &str| scope.has(name);
            let found = report::explain_connection(&table, connection, gateway.as_ref(), &visible);
            let is_own = scope.is_all() || found.object.is_some();
            return Ok(Explained(is_own.then_some(found).ok_or_else(foreign)?).into());
        }
        let method = input.method.as_deref().unwrap_or("GET");
        let mut request = report::request(method, &input.url, input.caller.as_deref())
            .map_err(Failure::bad_request)?;
        request.headers = report::headers(input.headers.iter().flat_map(|text| text.lines()))
            .map_err(Failure::bad_request)?;
        let (table, request) =
            report::scoped(&table, &request, gateway.as_ref(), &|name| scope.has(name)).map_err(
                |why| {
                    // Others' Gateways are not to be probed.
                    if gateway.iter().all(|key| scope.has(&key.namespace)) {
                        Failure::bad_request(why)
                    } else {
                        foreign()
                    }
                },
            )?;
        let explanation = report::explain(&table, &request, sources.public_https_port, &|name| {
            scope.has(name)
        });
        // Another tenant's route and no route at all must look alike.
        let is_own = |found: &Explanation| {
            scope.is_all() || request.caller.is_some() || found.object.is_some()
        };
        let near_miss = || report::near_miss(&table, &request, &|name| scope.has(name));
        Ok(Explained(
            explanation
                .filter(is_own)
                .or_else(near_miss)
                .ok_or_else(foreign)?,
        )
        .into())
    };
    caller.heavy(explaining).await
}
