//! Where a route's filters come from, and which routes a policy applies to. No value is shown.

use std::collections::BTreeSet;

use maud::{Markup, html};

use super::layout::{badge, object, table};
use crate::model::{Entry, FilterChain, FilterKind, Kind, ObjectKey, Route, Table};
use crate::operator::server::caller::Caller;

const MAX_LISTED: usize = 50;

/// Empty for an object that is no policy and has none.
pub fn card(caller: &Caller, key: &ObjectKey) -> Markup {
    let served = caller.view.served();
    match served.entries().get(key) {
        Some(Entry::Policy(_)) => targets(caller, served, key),
        Some(entry) if key.kind >= Kind::Route => origins(caller, served, key, entry),
        _ => html! {},
    }
}

fn targets(caller: &Caller, served: &Table, policy: &ObjectKey) -> Markup {
    let visible = served
        .routes()
        .filter(|(key, _)| caller.scope.has(&key.namespace));
    let affected = visible.filter(|(key, route)| {
        served
            .policies(key, route)
            .iter()
            .any(|it| it.key == *policy)
    });
    let keys: BTreeSet<_> = affected.map(|(key, _)| key).collect();
    html! {
        section.card #policies {
            h2 { "Applies to" }
            @for key in keys.iter().take(MAX_LISTED) { p { (object(&(*key).into())) } }
            @if keys.is_empty() { p.dim { "No route that is served." } }
            @if keys.len() > MAX_LISTED { p.dim { "And " (keys.len() - MAX_LISTED) " more." } }
        }
    }
}

fn origins(caller: &Caller, served: &Table, key: &ObjectKey, entry: &Entry) -> Markup {
    let routes = entry.routes().iter();
    let routes: Vec<_> = routes
        .filter(|route| served.policies(key, route).iter().len() > 0)
        .collect();
    let rows = html! { @for route in routes.iter().take(MAX_LISTED) { (rows(caller, served, key, route)) } };
    html! {
        @if !routes.is_empty() {
            section.card #policies {
                h2 { "Filters" span.dim { "and where they come from" } }
                (table("", &["Match", "Filter", "From"], rows))
                @if routes.len() > MAX_LISTED { p.dim { "And " (routes.len() - MAX_LISTED) " more matches." } }
            }
        }
    }
}

/// A filter, by its field or its plugin's name.
#[derive(PartialEq)]
struct Origin<'a> {
    filter: String,
    object: &'a ObjectKey,
}

fn rows(caller: &Caller, served: &Table, key: &ObjectKey, route: &Route) -> Markup {
    let action = served.ingress_action(key, route);
    let policies = served.policies(key, route);
    let mut all: Vec<Origin<'_>> = Vec::new();
    for origin in action
        .legs()
        .filter_map(|leg| leg.chain())
        .flat_map(|chain| of_chain(chain))
    {
        if !all.contains(&origin) {
            all.push(origin);
        }
    }
    for applied in policies.iter() {
        if all.iter().all(|origin| *origin.object != applied.key) {
            all.push(Origin {
                filter: "no filter of it is in force".into(),
                object: &applied.key,
            });
        }
    }
    let is_enforced = |key: &ObjectKey| {
        policies
            .iter()
            .any(|it| it.key == *key && it.policy.is_enforced)
    };
    html! {
        @for (place, origin) in all.iter().enumerate() {
            tr {
                td { @if place == 0 { code { (route.matcher) } } }
                td { (origin.filter) }
                td {
                    @if origin.object == key { span.dim { "itself" } }
                    @else if caller.scope.has(&origin.object.namespace) { (object(&origin.object.into())) }
                    @else { span.dim { "another namespace" } }
                    @if is_enforced(origin.object) { " " (badge("warn", "enforced")) }
                }
            }
        }
    }
}

fn of_chain(chain: &FilterChain) -> Vec<Origin<'_>> {
    let mut all = Vec::new();
    let mut add = |filter: &str, object| {
        all.push(Origin {
            filter: filter.into(),
            object,
        })
    };
    for held in &chain.limits {
        add("rateLimit", &held.declared_by);
    }
    for step in &chain.plugins {
        add(&step.binding.reference, &step.declared_by);
    }
    if let Some(policy) = &chain.responder {
        add("respond", policy);
    }
    // These two have become part of the backend.
    let kinds = chain.filters.iter().map(|filter| filter.kind());
    for kind in kinds.chain([FilterKind::HealthCheck, FilterKind::Connection]) {
        let name = match kind {
            FilterKind::Connection => "timeouts and balance",
            other => other.into(),
        };
        let mut objects: Vec<_> = chain.origins.of(kind).collect();
        if objects.is_empty() && chain.filters.has(kind) {
            objects.push(&chain.route);
        }
        objects.into_iter().for_each(|object| add(name, object));
    }
    all
}
