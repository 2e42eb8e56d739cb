//! Host-wide settings of one namespace's Ingress, which its controller also applied to other namespaces' paths.
//!
//! Namespaces are translated apart. Where both share the host, a neighbour's guard closes a path. Other settings are only reported.

use std::collections::HashMap;

use super::hosts::{HostSetting, Work};
use super::neighbour::{Effect, Neighbour};
use super::note::Loss;
use super::plan::Plan;
use super::{Context, Served, ingress, nginx};
use crate::model::{Host, Name, Protocols};

#[derive(Default)]
pub struct Neighbours(HashMap<Host, Vec<Neighbour>>);

impl Neighbours {
    /// `ingresses` are of other controllers' classes, oldest first. Our own classes never had such settings.
    pub fn of(ingresses: &[Served<'_>], context: &Context<'_>) -> Self {
        let mut all = HashMap::<_, Vec<_>>::new();
        for served in ingresses {
            let mut work = Work::default();
            ingress::plan_all(std::slice::from_ref(served), context, &mut work);
            let mut add = |host: &Host, effect| {
                let setting = Neighbour {
                    namespace: served.source.namespace.clone(),
                    effect,
                };
                let known = all.entry(host.clone()).or_default();
                // A namespace that may not serve the host cannot change its settings.
                if !known.contains(&setting) && context.lookups.may_serve(&setting.namespace, host)
                {
                    known.push(setting);
                }
            };
            for (host, setting) in work.settings() {
                match setting {
                    HostSetting::ClientCa(_) => add(host, Effect::AsksForCertificates),
                    HostSetting::Lost(_) => add(host, Effect::KeepsCallersOut),
                    HostSetting::Header(_) => add(host, Effect::Other),
                    HostSetting::Oversized => {}
                }
            }
            for rule in served
                .ingress
                .rules
                .iter()
                .filter(|rule| nginx::changes_the_host(served, rule))
            {
                if let Ok(host) = Host::parse(&rule.host) {
                    add(&host, Effect::Other);
                }
            }
        }
        Self(all)
    }

    pub fn on(&self, host: &Host) -> &[Neighbour] {
        self.0.get(host).map_or(&[], Vec::as_slice)
    }

    /// Adds those that were found in other namespaces.
    pub fn extend(&mut self, others: &Self) {
        for (host, neighbours) in &others.0 {
            self.0
                .entry(host.clone())
                .or_default()
                .extend_from_slice(neighbours);
        }
    }
}

pub(super) fn apply(plan: &mut Plan, context: &Context<'_>) {
    let namespace = plan.source.namespace.clone();
    let all = context.lookups.neighbours(&plan.host).iter();
    let others: Vec<_> = all.filter(|it| it.namespace != namespace).collect();
    // A namespace that may not serve the host must not learn that others name it.
    if others.is_empty() || !context.lookups.may_serve(&namespace, &plan.host) {
        return;
    }
    let shares = |other: &Name| {
        context.lookups.is_shared(other, &plan.host)
            && context.lookups.is_shared(&namespace, &plan.host)
    };
    let sharer_has = |effect| {
        others
            .iter()
            .any(|it| it.effect == effect && shares(&it.namespace))
    };
    // A CA reaches the solver over plain HTTP, with no certificate.
    let needs_a_ca = plan.client_ca.is_none()
        && !plan.coverage.anchor.is_for_challenges()
        && plan.protocols != Protocols::HttpOnly;
    let (loss, why) = if sharer_has(Effect::KeepsCallersOut) {
        (
            Loss::Guard,
            "guards the whole host in a way that cannot be carried over; ask its owner, or use another host",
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
