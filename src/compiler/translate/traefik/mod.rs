//! Traefik's IngressRoutes, and its annotations on Ingresses.

mod cors;
mod entry_points;
mod headers;
mod limits;
mod lookup;
mod matchers;
mod middleware;
mod objects;
mod order;
mod paths;
mod redirect;
mod references;
mod rule;
mod services;
mod tls;

pub use entry_points::{join_protocols, note_redirected};
pub use objects::{TraefikObject, TraefikObjects};

use super::annotations::{items, traefik_field as field};
use super::budget::{self, Budget};
use super::context::Context;
use super::coverage::Coverage;
use super::guard::Guard;
use super::hosts::Work;
use super::note::{Loss, Note};
use super::plan::Plan;
use super::served::ServedIngressRoute;
use super::virtual_host::VirtualHost;
use crate::api::foreign::lenient::{Part, UnknownFields};
use crate::api::foreign::traefik::{IngressRoute, RouterTls, Rule};
use crate::compiler::validate::{IngressPath, PathType};
use crate::model::{Controller, PodLimit, Protocols, Template};
use references::{MiddlewareRef, UNKNOWN_GUARD, by_name};

/// The headers that the gateway does not set or drop by itself.
const OVERWRITTEN_HEADERS: [&str; 2] = ["X-Forwarded-Scheme", "X-Scheme"];

/// Without a priority, Traefik tries longer rules first.
pub fn rank(rule: &str) -> i64 {
    rule.len().try_into().unwrap_or(i64::MAX)
}

pub fn plan_ingress_route(
    route: &ServedIngressRoute,
    context: &Context<'_>,
    budget: &Budget,
    work: &mut Work,
) {
    let ServedIngressRoute {
        source,
        spec,
        objection,
    } = route;
    let IngressRoute {
        routes,
        entry_points,
        tls,
        ingress_class_name: _,
        unknown,
    } = spec;
    let mut of_spec = Vec::from_iter(unknown_field("spec", unknown));
    let entry_points = readable(entry_points, "spec.entryPoints", &mut of_spec);
    let entry_points: Vec<_> = entry_points
        .into_iter()
        .flatten()
        .map(String::as_str)
        .collect();
    let has_tls = tls.is_some();
    let no_tls = RouterTls::default();
    let RouterTls {
        secret_name,
        options,
    } = readable(tls, "spec.tls", &mut of_spec).unwrap_or(&no_tls);

    for (at, rule) in routes.iter().enumerate() {
        let Rule {
            match_,
            priority,
            services,
            middlewares,
            kind: _,
            syntax: _,
            observability: _,
            unknown,
        } = rule;
        let field = format!("spec.routes[{at}]");
        let mut notes = of_spec.clone();
        notes.extend(unknown_field(&field, unknown));
        notes.extend(objection.clone());
        let services = readable(services, &format!("{field}.services"), &mut notes);
        let services = services.map_or(&[][..], Vec::as_slice);
        let middlewares = readable(middlewares, &format!("{field}.middlewares"), &mut notes);
        let middlewares = middlewares
            .into_iter()
            .flatten()
            .enumerate()
            .map(|(at, reference)| MiddlewareRef {
                reference: reference.clone(),
                field: format!("{field}.middlewares[{at}]"),
            });
        let middlewares: Vec<_> = middlewares.collect();

        if budget.charge(budget::PATTERN_BYTE * match_.len()).is_err() {
            return;
        }
        for mut plan in matchers::plans(source, &field, match_, work) {
            if budget
                .charge(budget::STEP * (entry_points.len() + middlewares.len()))
                .is_err()
            {
                return;
            }
            plan.is_traefiks = true;
            plan.overwritten_headers = &OVERWRITTEN_HEADERS;
            plan.rank.priority = if *priority == 0 {
                rank(match_)
            } else {
                *priority
            };
            entry_points::enter(&mut plan, &entry_points, has_tls, "spec.entryPoints");
            plan.certificate = secret_name.clone();
            if plan.protocols != Protocols::HttpOnly {
                tls::apply(
                    &plan.host,
                    source,
                    options.as_ref(),
                    "spec.tls.options",
                    context,
                    budget,
                    work,
                );
            }
            plan.notes.extend_from_slice(&notes);
            let mut references = middlewares.clone();
            references.extend(services::apply(&mut plan, services, context, budget));
            for part in middleware::apply_all(plan, references, context, budget) {
                budget.record(part.cost());
                work.plans.push(part);
            }
        }
    }
}

fn unknown_field(parent: &str, unknown: &UnknownFields) -> Option<Note> {
    let name = unknown.first_set()?;
    Some(Note::new(
        Loss::Guard,
        format!("{parent}.{name}"),
        UNKNOWN_GUARD,
    ))
}

/// A part that cannot be read may have held a guard, which is added to `notes`.
fn readable<'a, T>(part: &'a Option<Part<T>>, field: &str, notes: &mut Vec<Note>) -> Option<&'a T> {
    let value = part.as_ref()?.0.as_ref().ok();
    if value.is_none() {
        notes.push(Note::new(
            Loss::Guard,
            field,
            "has a value of the wrong type, and may keep callers out; correct it",
        ));
    }
    value
}

pub fn plan_ingress_path(
    virtual_host: &VirtualHost<'_>,
    mut plan: Plan,
    written: &IngressPath,
) -> Vec<Plan> {
    let served = virtual_host.served;
    let get = |name: &str| served.traefik_annotation(name);
    let path = &written.path;
    if plan.fidelity.is_exact() {
        plan.emulation.controller = Some(Controller::Traefik);
    } else {
        plan.overwritten_headers = &OVERWRITTEN_HEADERS;
    }
    let matcher = match written.path_type {
        _ if written.is_blank => "PathPrefix",
        PathType::Exact => "Path",
        PathType::Prefix => "PathPrefix",
        PathType::ImplementationSpecific => get("router.pathmatcher").unwrap_or("PathPrefix"),
    };
    if served.is_own && written.path_type == PathType::Prefix {
        plan.cover(Coverage::segments(path), path);
    } else if !paths::cover(&mut plan, matcher, path) {
        plan.lose(
            Loss::Behaviour,
            &field("router.pathmatcher"),
            "is not Path, PathPrefix or PathRegexp; use one",
        );
    }

    let mut rule = Vec::new();
    if !virtual_host.host.is_any() {
        rule.push(format!("Host(`{}`)", virtual_host.host));
    }
    if !written.is_blank {
        rule.push(format!("{matcher}(`{path}`)"));
    }
    plan.rank.priority = rank(&rule.join(" && "));
    match get("router.priority").map(str::parse::<i64>) {
        None | Some(Ok(0)) => {}
        Some(Ok(priority)) => {
            plan.rank.priority = priority;
            note_tie(virtual_host, &mut plan, written);
        }
        Some(Err(_)) => plan.lose(
            Loss::Guard,
            &field("router.priority"),
            "is no whole number; correct it",
        ),
    }

    let entry_points: Vec<_> = get("router.entrypoints")
        .into_iter()
        .flat_map(items)
        .collect();
    let has_tls = served.has_router_tls();
    entry_points::enter(
        &mut plan,
        &entry_points,
        has_tls,
        &field("router.entrypoints"),
    );
    // A load balancer that ends TLS sent its requests to that entry point, and here they count as HTTPS.
    let is_behind_a_balancer =
        virtual_host.context.trusts_proxies == Some(true) && !virtual_host.facts.has_secure_router;
    if plan.protocols == Protocols::HttpOnly && is_behind_a_balancer {
        plan.protocols = Protocols::Both;
    }
    if plan.certificate.is_none() && get("router.tls.certresolver").is_some() {
        plan.wants_issuer = true;
        plan.notes.retain(|note| note.field != "spec.tls");
    }

    let references = MiddlewareRef::list(
        get("router.middlewares").unwrap_or_default(),
        &field("router.middlewares"),
    );
    let parts = middleware::apply_all(plan, references, virtual_host.context, virtual_host.budget);
    let mut plans = Vec::from_iter(
        parts
            .into_iter()
            .flat_map(|plan| apply_service(virtual_host, plan, written)),
    );
    for plan in &mut plans {
        note_addresses(virtual_host.context, plan);
    }
    plans
}

/// All paths of an Ingress get its priority.
fn note_tie(virtual_host: &VirtualHost<'_>, plan: &mut Plan, written: &IngressPath) {
    let rules = virtual_host.served.ingress.rules.iter();
    let on_host = rules.filter(|rule| {
        virtual_host.budget.record(budget::STEP);
        rule.host.is_empty() || virtual_host.host.is_covered_by(&rule.host)
    });
    let is_tied = on_host.flat_map(|rule| &rule.paths).any(|other| {
        virtual_host.budget.record(budget::STEP);
        other.path != written.path
            && other.path_type != PathType::Exact
            && written.path.starts_with(&other.path)
    });
    if is_tied && plan.fidelity.is_exact() {
        plan.lose(Loss::Detail, &field("router.priority"), "ties paths that overlap, between which Traefik's choice is not defined; put them in two Ingresses");
    }
}

fn note_addresses(context: &Context<'_>, plan: &mut Plan) {
    let is_by_address = |limit: &PodLimit| limit.key == Template::of("$remote_addr");
    let reads_address = plan.guards.iter().any(Guard::reads_address)
        || plan.emulation.limits.iter().any(is_by_address);
    if reads_address && plan.fidelity.is_exact() && context.trusts_proxies == Some(true) {
        plan.lose_here(Loss::Detail, "its allowlist or limit goes by the client that a trusted proxy names, where Traefik went by that proxy's own address unless it sent a PROXY header");
    }
}

pub fn annotates_service(virtual_host: &VirtualHost<'_>, path: &IngressPath) -> bool {
    let namespace = &virtual_host.served.source.namespace;
    let lookups = virtual_host.context.lookups;
    let service = path
        .service
        .as_ref()
        .and_then(|(name, _)| lookups.service(namespace, name));
    service.is_some_and(|service| !service.traefik_options.is_empty())
}

/// Traefik reads how to reach a Service from that Service's annotations.
pub fn apply_service(
    virtual_host: &VirtualHost<'_>,
    mut plan: Plan,
    path: &IngressPath,
) -> Vec<Plan> {
    let Some((name, port)) = &path.service else {
        return vec![plan];
    };
    let references = services::apply_annotated(
        &mut plan,
        name,
        port,
        virtual_host.context,
        virtual_host.budget,
    );
    virtual_host.dial_pods(&mut plan);
    middleware::apply_all(plan, references, virtual_host.context, virtual_host.budget)
}

pub fn settle_ingress_host(virtual_host: &VirtualHost<'_>, work: &mut Work) {
    let VirtualHost {
        served,
        context,
        budget,
        host,
        ..
    } = virtual_host;
    let written = served.traefik_annotation("router.tls.options");
    let reference = written.and_then(|names| items(names).next()).map(by_name);
    // The default TLSOption is for Traefik's classes.
    if reference.is_none() && served.is_own {
        return;
    }
    tls::apply(
        host,
        &served.source,
        reference.as_ref(),
        &field("router.tls.options"),
        context,
        budget,
        work,
    );
}
