//! Translates Ingresses and Traefik's IngressRoutes into the specs of Routes and Upstreams. The operator serves those,
//! and `import` writes them.
//!
//! It is an allowlist. Each annotation, middleware and option is carried over, known to be harmless, or closes its path.
//! Each rule becomes a [`Plan`] that says which requests the source controller gave it, and `layout` then places the
//! plans of a host so that every request goes where it went.

mod annotations;
mod certificates;
mod closing;
mod context;
mod coverage;
mod draft;
mod guard_headers;
mod hosts;
mod ingress;
mod layout;
mod neighbours;
mod nginx;
mod plan;
mod rewrite;
mod traefik;

#[cfg(test)]
pub use annotations::known_annotations;
pub use certificates::cert_manager_objects;
pub use context::{Context, Lookups};
pub use draft::Draft;
pub use neighbours::{Neighbour, Neighbours};
pub use nginx::NginxConfig;
pub use plan::{Loss, Note, Source};
pub use traefik::{TraefikObject, TraefikObjects};

use std::{collections::HashSet, sync::Arc};

use serde_json::Value;

use crate::compiler::validate::{Ingress, IngressClass};
use crate::model::Host;

pub const CONTROLLER: &str = "pointsman.dev/ingress";

/// The controller whose semantics apply to an Ingress.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// Kubernetes' own, for our classes.
    Standard,
    Nginx,
    Traefik,
    /// Another controller's, to which any annotation may be a guard.
    Unknown,
}

impl Dialect {
    /// `class` is the Ingress's class by name, with its object if that is known.
    pub fn of(ingress: &Ingress, class: Option<(&str, Option<&IngressClass>)>) -> Self {
        let has = |prefix: &str| {
            ingress
                .annotations
                .keys()
                .any(|name| name.starts_with(prefix))
        };
        let by_annotations = |otherwise| match (has(nginx::PREFIX), has(traefik::PREFIX)) {
            (true, false) => Self::Nginx,
            (false, true) => Self::Traefik,
            (true, true) => Self::Unknown,
            (false, false) => otherwise,
        };
        match class.map(|(name, class)| (name, class.map(|class| class.controller.as_str()))) {
            Some((_, Some(CONTROLLER))) => by_annotations(Self::Standard),
            Some((_, Some(controller))) if controller.contains("ingress-nginx") => Self::Nginx,
            Some((_, Some(controller))) if controller.contains("traefik") => Self::Traefik,
            Some((name, None | Some(""))) if name.contains("nginx") => Self::Nginx,
            Some((name, None | Some(""))) if name.contains("traefik") => Self::Traefik,
            Some((_, Some(_))) => Self::Unknown,
            Some((_, None)) | None => by_annotations(Self::Unknown),
        }
    }
}

/// An Ingress to translate.
pub struct Served<'a> {
    pub source: Arc<Source>,
    pub ingress: &'a Ingress,
    pub dialect: Dialect,
    /// Its class is one of ours.
    pub is_own: bool,
    /// The last pass served it, so it has the first claim on its namespace's budget.
    pub is_held: bool,
    /// The cluster-wide settings of the controller whose class it has.
    pub config: Option<&'a NginxConfig>,
    /// Why all of it must be closed.
    pub objection: Option<Note>,
}

#[derive(Default)]
pub struct Translation {
    pub drafts: Vec<Draft>,
    /// The notes that belong to no draft.
    pub notes: Vec<(Arc<Source>, Note)>,
}

/// The objects are oldest first. `routes` are IngressRoutes, by their specs.
pub fn translate(
    ingresses: &[Served<'_>],
    routes: &[(Arc<Source>, &Value)],
    context: &Context<'_>,
) -> Translation {
    let mut work = hosts::Work::default();
    ingress::plan_all(ingresses, context, &mut work);
    for (source, spec) in routes {
        traefik::plan(source, spec, context, &mut work);
    }
    let taken_over: HashSet<_> = ingresses
        .iter()
        .filter(|it| !it.is_own)
        .map(|it| it.source.seniority)
        .collect();
    let (plans, mut notes) = work.finish(context.max_bytes, |plan| {
        if taken_over.contains(&plan.source.seniority) {
            neighbours::apply(plan, context);
        }
    });
    let drafts = layout::lay_out(plans, context, &mut notes);
    Translation { drafts, notes }
}

/// At least the hosts that an Ingress may be served on.
pub fn hosts_of(ingress: &Ingress) -> Vec<Host> {
    let aliases = annotations::Annotations(&ingress.annotations)
        .get(nginx::PREFIX, "server-alias")
        .unwrap_or_default();
    let ruled = ingress.rules.iter().map(|rule| rule.host.as_str());
    let names = ruled.flat_map(|host| {
        [
            host.into(),
            format!("www.{host}"),
            host.trim_start_matches("www.").into(),
        ]
    });
    let names = names.chain(aliases.split([',', ' ']).map(String::from));
    let is_hostless =
        ingress.default_backend.is_some() || ingress.rules.iter().any(|rule| rule.host.is_empty());
    names
        .filter_map(|name| Host::parse(&name).ok())
        .chain(is_hostless.then(Host::any))
        .collect()
}
