//! Translates Ingresses and Traefik's IngressRoutes into the specs of Routes and Upstreams. The
//! operator serves those, and `import` writes them.
//!
//! It is an allowlist. Each annotation, middleware and option is carried over, known to be
//! harmless, or closes its path. Each rule becomes a [`plan::Plan`] that says which requests the
//! source controller gave it. `check` takes from a plan what a Route cannot have, and `layout` then
//! places the plans of a host so that every request goes where it went.

mod annotations;
mod backend;
mod certificates;
mod check;
mod closing;
mod conditions;
mod context;
mod coverage;
mod draft;
mod guard;
mod guard_headers;
mod headers;
mod host_tls;
mod hosts;
mod ingress;
mod ingress_path;
mod layout;
mod neighbour;
mod neighbours;
mod nginx;
mod note;
mod options;
mod plan;
mod rewrite;
mod route_spec;
mod served;
mod traefik;
mod treatments;
mod virtual_host;

pub use backend::Backend;
pub use certificates::cert_manager_objects;

pub use context::{Context, Lookups};
pub use draft::{Draft, DraftRoute};
pub use neighbour::Neighbour;
pub use neighbours::Neighbours;
pub use nginx::NginxConfig;
pub use note::{Loss, Note, Source};
pub use plan::CheckedBackend;
pub use served::{CONTROLLER, Dialect, Served, ServedIngressRoute, hosts_of};
pub use traefik::{TraefikObject, TraefikObjects};
#[cfg(test)]
pub use treatments::known_annotations;

use std::{collections::HashSet, sync::Arc};

#[derive(Default)]
pub struct Translation {
    pub drafts: Vec<Draft>,
    /// The notes that belong to no draft.
    pub notes: Vec<(Arc<Source>, Note)>,
}

/// The objects are oldest first.
pub fn translate(
    ingresses: &[Served<'_>],
    routes: &[ServedIngressRoute],
    context: &Context<'_>,
) -> Translation {
    let mut work = hosts::Work::default();
    ingress::plan_all(ingresses, context, &mut work);
    for route in routes {
        traefik::plan_ingress_route(route, context, &mut work);
    }
    let taken_over: HashSet<_> = ingresses
        .iter()
        .filter(|served| !served.is_own)
        .map(|served| served.source.seniority)
        .collect();
    let (plans, mut notes) = work.finish(context.max_bytes, |plan| {
        if taken_over.contains(&plan.source.seniority) {
            neighbours::apply(plan, context);
        }
    });
    let drafts = layout::lay_out(plans, context, &mut notes);
    Translation { drafts, notes }
}
