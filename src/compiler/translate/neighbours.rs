//! Host-wide settings of one namespace's Ingress, which its controller also applied to other
//! namespaces' paths.
//!
//! Namespaces are translated apart. Where both share the host, a neighbour's guard closes a path.
//! Other settings are only reported.

use std::collections::HashMap;

use super::hosts::HostSetting;
use super::neighbour::{Effect, Neighbour};
use super::note::Loss;
use super::plan::Plan;
use super::virtual_host::host_of;
use super::{Context, Served, nginx, sample};
use crate::model::{Host, Protocols};

/// Of two namespaces with the same effect, one is another than whichever asks.
const MAX_ALIKE: usize = 2;

#[derive(Default)]
pub struct Neighbours(HashMap<Host, Vec<Neighbour>>);

impl Neighbours {
    /// `ingresses` are of other controllers' classes. Our own classes never had such settings. It
    /// takes time in proportion to their text.
    pub fn of(ingresses: &[Served<'_>], context: &Context<'_>) -> Self {
        let mut all = Self::default();
        for served in ingresses {
            let namespace = &served.source.namespace;
            let on_every_host = effects(served, context);
            for rule in &served.ingress.rules {
                let Ok(host) = host_of(rule) else { continue };
                let mut effects = on_every_host.clone();
                if !host.is_any() && nginx::changes_the_host(served, rule) {
                    effects.push(Effect::Other);
                }
                // A namespace that may not serve the host cannot change its settings.
                if effects.is_empty() || !context.lookups.may_serve(namespace, &host) {
                    continue;
                }
                let shares_host = context.lookups.is_shared(namespace, &host);
                for effect in effects {
                    all.add(
                        &host,
                        Neighbour {
                            namespace: namespace.clone(),
                            effect,
                            shares_host,
                        },
                    );
                }
            }
        }
        all
    }

    pub fn on(&self, host: &Host) -> &[Neighbour] {
        self.0.get(host).map_or(&[], Vec::as_slice)
    }

    /// Adds those that were found in other namespaces.
    pub fn extend(&mut self, others: &Self) {
        for (host, neighbours) in &others.0 {
            for neighbour in neighbours {
                self.add(host, neighbour.clone());
            }
        }
    }

    fn add(&mut self, host: &Host, new: Neighbour) {
        let known = self.0.entry(host.clone()).or_default();
        let alike = known
            .iter()
            .filter(|it| it.effect == new.effect && it.shares_host == new.shares_host);
        if alike.count() < MAX_ALIKE && !known.contains(&new) {
            known.push(new);
        }
    }
}

/// What the Ingress's annotations do to each of its hosts, each effect once.
fn effects(served: &Served<'_>, context: &Context<'_>) -> Vec<Effect> {
    let mut effects = Vec::new();
    if nginx::is_canary(served) {
        return effects;
    }
    for setting in sample::host_settings(served, context) {
        let effect = match setting {
            HostSetting::ClientCa(_) => Effect::AsksForCertificates,
            HostSetting::Lost(_) => Effect::KeepsCallersOut,
            HostSetting::Directives(directives) if directives.guards() => Effect::KeepsCallersOut,
            HostSetting::Directives(_) => Effect::Other,
            HostSetting::Oversized | HostSetting::OverBudget => continue,
        };
        if !effects.contains(&effect) {
            effects.push(effect);
        }
    }
    effects
}

pub(super) fn apply(plan: &mut Plan, context: &Context<'_>) {
    let lookups = context.lookups;
    let namespace = &plan.source.namespace;
    let all = lookups.neighbours(&plan.host).iter();
    let others: Vec<_> = all.filter(|it| it.namespace != *namespace).collect();
    // A namespace that may not serve the host must not learn that others name it.
    if others.is_empty() || !lookups.may_serve(namespace, &plan.host) {
        return;
    }
    let sharer_has = |effect| {
        others
            .iter()
            .any(|it| it.effect == effect && it.shares_host)
            && lookups.is_shared(namespace, &plan.host)
    };
    // A CA reaches the solver over plain HTTP, with no certificate.
    let needs_a_ca = plan.client_ca.is_none()
        && !plan.coverage.anchor.is_for_challenges()
        && plan.protocols != Protocols::HttpOnly;
    let (loss, why) = if sharer_has(Effect::KeepsCallersOut) {
        (
            Loss::Guard,
            "guards the whole host in a way that reaches no other namespace here; ask its owner, or use another host",
        )
    } else if needs_a_ca && sharer_has(Effect::AsksForCertificates) {
        (
            Loss::Guard,
            "asks for client certificates on the whole host; name a CA of this namespace too",
        )
    } else {
        (
            Loss::Detail,
            "has a setting that held for the whole host, and reaches no other namespace here",
        )
    };
    plan.lose_here(loss, format!("another namespace's Ingress {why}"));
}
