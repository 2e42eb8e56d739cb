//! Translates Ingresses and Traefik's IngressRoutes into the specs of Routes and Upstreams. The
//! operator serves those, and `import` writes them.
//!
//! It is an allowlist. Each annotation, middleware and option is carried over, known to be
//! harmless, or closes its path. Each rule becomes a [`plan::Plan`] that says which requests the
//! source controller gave it. `check` takes from a plan what a Route cannot have, and `layout` then
//! places the plans of a host so that every request goes where it went.

mod annotation_fields;
mod annotations;
mod backend;
mod budget;
mod certificates;
mod check;
mod closing;
mod conditions;
mod context;
mod coverage;
mod directives;
mod draft;
mod fidelity;
mod guard;
mod guard_headers;
mod headers;
mod host_tls;
mod hosts;
mod ingress;
mod ingress_path;
mod known;
mod layout;
mod lowering;
mod neighbour;
mod neighbours;
mod nginx;
mod note;
mod options;
mod placement;
mod plan;
mod rewrite;
mod route_spec;
mod sample;
mod served;
mod start_index;
mod traefik;
mod treatments;
mod unread;
mod virtual_host;

pub use backend::Backend;
pub use certificates::cert_manager_objects;

pub use context::{Context, Lookups, SecretView};
pub use draft::{Draft, DraftRoute};
#[cfg(test)]
pub use known::annotations as known_annotations;
pub use neighbour::Neighbour;
pub use neighbours::Neighbours;
pub use nginx::NginxConfig;
pub use note::{Loss, Note, Source};
pub use plan::CheckedBackend;
pub use served::{CONTROLLER, Dialect, Served, ServedIngressRoute, hosts_of};
pub use traefik::{TraefikObject, TraefikObjects};

pub use unread::Unread;

use std::{collections::HashSet, sync::Arc};

use crate::model::Cost;
use budget::Budget;

/// Added to a limit, so that under a very low one it is the routes' own cost that decides.
const FIXED_WORK: Cost = Cost::of_rules(100);

pub struct Translation {
    pub drafts: Vec<Draft>,
    /// The notes that belong to no draft.
    pub notes: Vec<(Arc<Source>, Note)>,
    /// The objects that the budget did not reach. They have no drafts.
    pub unread: Vec<Unread>,
    /// The budget sufficed, so a larger one would give the same.
    pub is_whole: bool,
}

/// The objects are oldest first.
pub fn translate(
    ingresses: &[Served<'_>],
    routes: &[ServedIngressRoute],
    context: &Context<'_>,
) -> Translation {
    let limit = context.max_cost + FIXED_WORK;
    let budget = Budget::new(limit);
    let mut work = hosts::Work::default();
    let mut unread = ingress::plan_all(ingresses, context, &budget, &mut work);
    for route in routes {
        traefik::plan_ingress_route(route, context, &budget, &mut work);
        if budget.is_spent() {
            unread.push(Unread::new(&route.source));
        }
    }

    // The objects that were read must be laid out even if a later one has spent the budget.
    budget.raise_to(Cost::of_thousandths(limit.thousandths() / 4));
    let taken_over: HashSet<_> = ingresses
        .iter()
        .filter(|served| !served.is_own)
        .map(|served| served.source.seniority)
        .collect();
    let config = ingresses.iter().find_map(|served| served.config);
    let configured: HashSet<_> = ingresses
        .iter()
        .filter(|served| served.config.is_some())
        .map(|served| served.source.seniority)
        .collect();
    let (plans, mut notes) = work.finish(context.max_bytes, &budget, |plan| {
        if let Some(config) = config.filter(|_| configured.contains(&plan.source.seniority)) {
            nginx::note_addresses(config, context.trusts_proxies, plan);
        }
        lowering::apply(plan);
        if taken_over.contains(&plan.source.seniority) {
            neighbours::apply(plan, context);
        }
    });
    let drafts = layout::lay_out(plans, context, &budget, &mut notes);
    Translation {
        drafts,
        notes,
        unread,
        is_whole: budget.has_sufficed(),
    }
}

#[cfg(test)]
mod tests;
