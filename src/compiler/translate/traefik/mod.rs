//! Traefik's IngressRoutes, and its annotations on Ingresses.

mod entry_points;
mod headers;
mod matchers;
mod middleware;
mod objects;
mod paths;
pub mod rule;
mod services;
mod tls;

pub use entry_points::{join_protocols, note_redirected};
pub use objects::{TraefikObject, TraefikObjects};

use std::sync::Arc;

use serde_json::{Value, json};

use super::Context;
use super::annotations::{field, items};
use super::coverage::Coverage;
use super::hosts::Work;
use super::ingress::VirtualHost;
use super::plan::{Loss, Plan, Source};
use crate::compiler::validate::{IngressPath, PathType, list, strings};
use crate::model::Protocols;

pub const PREFIX: &str = "traefik.ingress.kubernetes.io/";
/// The headers that the gateway does not set or drop by itself.
const OVERWRITTEN_HEADERS: [&str; 2] = ["X-Forwarded-Scheme", "X-Scheme"];

/// Without a priority, Traefik tries longer rules first.
pub fn rank(rule: &str) -> i64 {
    rule.len().try_into().unwrap_or(i64::MAX)
}

/// The names of the fields of `options` that are set, and not among `known`.
fn unknown<'a>(options: &'a Value, known: &[&str]) -> Option<&'a str> {
    let set = options
        .as_object()?
        .iter()
        .filter(|(_, value)| !value.is_null());
    set.map(|(name, _)| name.as_str())
        .find(|name| !known.contains(name))
}

pub fn plan(source: &Arc<Source>, spec: &Value, context: &Context<'_>, work: &mut Work) {
    for (at, route) in list(&spec["routes"]).iter().enumerate() {
        let field = format!("spec.routes[{at}]");
        let rule = route["match"].as_str().unwrap_or_default();
        for mut plan in matchers::plans(source, &field, rule, work) {
            plan.is_traefiks = true;
            plan.overwritten_headers = &OVERWRITTEN_HEADERS;
            plan.rank.priority = route["priority"]
                .as_i64()
                .filter(|priority| *priority != 0)
                .unwrap_or(rank(rule));
            let entry_points: Vec<_> = strings(&spec["entryPoints"]).collect();
            let has_tls = !spec["tls"].is_null();
            entry_points::enter(&mut plan, &entry_points, has_tls, "spec.entryPoints");
            plan.certificate = spec["tls"]["secretName"]
                .as_str()
                .filter(|name| !name.is_empty())
                .map(Into::into);
            if plan.protocols != Protocols::HttpOnly {
                tls::apply(
                    &plan.host,
                    source,
                    &spec["tls"]["options"],
                    "spec.tls.options",
                    context,
                    work,
                );
            }
            let known = [
                (
                    spec,
                    "spec",
                    &[
                        "routes",
                        "entryPoints",
                        "tls",
                        "ingressClassName",
                        "objection",
                    ][..],
                ),
                (
                    route,
                    &field,
                    &[
                        "match",
                        "kind",
                        "priority",
                        "services",
                        "middlewares",
                        "syntax",
                        "observability",
                    ],
                ),
            ];
            for (options, field, known) in known {
                if let Some(name) = unknown(options, known) {
                    plan.lose(
                        Loss::Guard,
                        &format!("{field}.{name}"),
                        middleware::UNKNOWN_GUARD,
                    );
                }
            }
            if let Some(why) = spec["objection"].as_str() {
                plan.lose(Loss::Guard, "spec.ingressClassName", why);
            }
            let own = list(&route["middlewares"]).iter().enumerate();
            let mut references: Vec<_> = own
                .map(|(at, it)| (it.clone(), format!("{field}.middlewares[{at}]")))
                .collect();
            references.extend(services::apply(
                &mut plan,
                list(&route["services"]),
                context,
            ));
            work.plans
                .extend(middleware::apply_all(plan, &references, context));
        }
    }
}

fn by_name(names: Option<&str>, field: &str) -> Vec<(Value, String)> {
    // Without a provider, the name is looked for among the Ingress provider's own, which has none.
    let reference = |name: &str| json!({"name": if name.contains('@') { name.into() } else { format!("{name}@kubernetes") }});
    names
        .into_iter()
        .flat_map(items)
        .map(|name| (reference(name), field.to_owned()))
        .collect()
}

pub fn plan_ingress_path(
    virtual_host: &VirtualHost<'_>,
    mut plan: Plan,
    written: &IngressPath,
) -> Vec<Plan> {
    let get = |name: &str| virtual_host.annotations().get(PREFIX, name);
    let path = &written.path;
    plan.overwritten_headers = &OVERWRITTEN_HEADERS;
    let matcher = match written.path_type {
        _ if written.is_blank => "PathPrefix",
        PathType::Exact => "Path",
        PathType::Prefix => "PathPrefix",
        PathType::ImplementationSpecific => get("router.pathmatcher").unwrap_or("PathPrefix"),
    };
    if virtual_host.served.is_own && written.path_type == PathType::Prefix {
        plan.cover(Coverage::segments(path), path);
    } else if !paths::cover(&mut plan, matcher, path) {
        plan.lose(
            Loss::Behaviour,
            &field(PREFIX, "router.pathmatcher"),
            "is not Path, PathPrefix or PathRegexp; use one",
        );
    }
    let of_host = (!virtual_host.host.is_any()).then(|| format!("Host(`{}`)", virtual_host.host));
    let of_path = (!written.is_blank).then(|| format!("{matcher}(`{path}`)"));
    let priority = get("router.priority").map(str::parse::<i64>);
    if matches!(priority, Some(Err(_))) {
        plan.lose(
            Loss::Guard,
            &field(PREFIX, "router.priority"),
            "is no whole number; correct it",
        );
    }
    let priority = priority
        .and_then(Result::ok)
        .filter(|priority| *priority != 0);
    plan.rank.priority = priority
        .unwrap_or_else(|| rank(&Vec::from_iter(of_host.into_iter().chain(of_path)).join(" && ")));
    let entry_points: Vec<_> = get("router.entrypoints")
        .into_iter()
        .flat_map(items)
        .collect();
    let has_tls =
        virtual_host.annotations().0.iter().any(|(name, value)| {
            name.starts_with(&format!("{PREFIX}router.tls")) && value != "false"
        });
    entry_points::enter(
        &mut plan,
        &entry_points,
        has_tls,
        &field(PREFIX, "router.entrypoints"),
    );
    plan.wants_issuer |= plan.certificate.is_none() && get("router.tls.certresolver").is_some();
    let references = by_name(
        get("router.middlewares"),
        &field(PREFIX, "router.middlewares"),
    );
    let plans = middleware::apply_all(plan, &references, virtual_host.context);
    plans
        .into_iter()
        .flat_map(|plan| apply_service(virtual_host, plan, written))
        .collect()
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
    let references = services::apply_annotated(&mut plan, name, port, virtual_host.context);
    middleware::apply_all(plan, &references, virtual_host.context)
}

pub fn settle_ingress_host(virtual_host: &VirtualHost<'_>, work: &mut Work) {
    let field = field(PREFIX, "router.tls.options");
    let named = by_name(
        virtual_host.annotations().get(PREFIX, "router.tls.options"),
        &field,
    );
    let reference = named
        .first()
        .map_or(&Value::Null, |(reference, _)| reference);
    // The default TLSOption is for Traefik's classes.
    if reference.is_null() && virtual_host.served.is_own {
        return;
    }
    tls::apply(
        &virtual_host.host,
        &virtual_host.served.source,
        reference,
        &field,
        virtual_host.context,
        work,
    );
}
