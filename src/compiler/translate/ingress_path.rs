//! One path of an Ingress, as its controller read it.

use super::backend::Backend;
use super::coverage::{Case, Coverage};
use super::note::Loss;
use super::plan::{Plan, Rank};
use super::served::Dialect;
use super::virtual_host::VirtualHost;
use super::{nginx, traefik};
use crate::compiler::validate::{IngressPath, PathType};
use crate::model::{ACME_CHALLENGE_PATH, Protocols, Return, ReturnTarget, Template, Test};

/// A Middleware that bears on some of its requests only makes more than one.
pub fn plans(virtual_host: &VirtualHost<'_>, field: String, path: &IngressPath) -> Vec<Plan> {
    let dialect = virtual_host.served.dialect;
    let mut plan = virtual_host.new_plan(field);
    plan.notes.extend_from_slice(virtual_host.unsupported);
    match &path.service {
        Some((name, port)) => plan.backends.push(Backend::service(name, port)),
        None => plan.lose_here(
            Loss::Behaviour,
            "its backend is no Service with a port; name one",
        ),
    }
    if dialect == Dialect::Traefik {
        return traefik::plan_ingress_path(virtual_host, plan, path);
    }
    match_path(virtual_host, &mut plan, path);
    if dialect == Dialect::Unknown && virtual_host.has_tls() {
        plan.protocols = Protocols::Redirect;
    }
    // With no class, only the Service may show which controller served the Ingress.
    let is_traefiks_service =
        dialect == Dialect::Unknown && traefik::annotates_service(virtual_host, path);
    nginx::apply(virtual_host, &mut plan, path);
    if is_traefiks_service {
        traefik::apply_service(virtual_host, plan, path)
    } else {
        vec![plan]
    }
}

fn match_path(virtual_host: &VirtualHost<'_>, plan: &mut Plan, written: &IngressPath) {
    let VirtualHost { served, facts, .. } = virtual_host;
    let IngressPath {
        path, path_type, ..
    } = written;
    let length = virtual_host.rank_of_prefix(path);
    let ranked = |priority| Rank {
        priority,
        ..Rank::default()
    };
    let ranked_by_text = |priority| Rank {
        text: path.clone(),
        ..ranked(priority)
    };
    let is_challenge = path.starts_with(ACME_CHALLENGE_PATH) && !served.is_regex(path);
    let dialect = served.dialect;
    let bare = path.trim_end_matches('/');
    // ingress-nginx reads `ImplementationSpecific` as `Prefix`.
    let is_loose = *path_type == PathType::ImplementationSpecific && !facts.is_nginxs;
    let (coverage, rank) = match path_type {
        // On such a host, nginx's own `/` or a `Prefix` comes first and takes everything.
        PathType::Exact if facts.has_regex_paths && path == "/" => {
            plan.lose_here(
                Loss::Detail,
                "beside expressions, nginx gave an Exact / no requests; use Prefix",
            );
            (Coverage::exact(path), ranked_by_text(0))
        }
        _ if facts.has_regex_paths && !is_challenge => {
            // A `Prefix` is also a location of its own without the last slash, unless an `Exact` is
            // that.
            let is_below =
                *path_type != PathType::Exact && facts.has_exact(path) && !served.is_regex(path);
            let expression = if is_below {
                format!("^{bare}/")
            } else {
                format!("^{}", path.trim_start_matches('^'))
            };
            (
                Coverage::found(&expression, Case::Insensitive),
                ranked_by_text(length),
            )
        }
        PathType::Exact => (Coverage::exact(path), ranked(i64::MAX)),
        _ if dialect != Dialect::Nginx
            && let Some(path) = path.strip_suffix("/*") =>
        {
            (Coverage::segments(path), ranked(length - 1))
        }
        // nginx redirects `/a` to `/a/`, unless another location starts the same way.
        _ if dialect == Dialect::Nginx && path != bare && facts.has_of_any_type(bare) => {
            (Coverage::text(path), ranked(length))
        }
        _ if is_loose && dialect == Dialect::Unknown && path == bare && !is_challenge => {
            (Coverage::text(path), ranked(length))
        }
        _ => {
            if plan.fidelity.is_exact() && path != bare && !bare.is_empty() {
                let url = Template::literal(path).followed_by(Template::of("$is_args$args"));
                plan.emulation.returns.push(Return::new(
                    vec![Test::equals("$uri", bare)],
                    301,
                    ReturnTarget::Url(url),
                ));
            }
            (
                Coverage::segments(path),
                ranked(length + i64::from(path == bare)),
            )
        }
    };
    plan.rank = rank;
    plan.cover(coverage, path);
}
