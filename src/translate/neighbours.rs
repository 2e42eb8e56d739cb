//! What one namespace's Ingress held for a whole host in its own controller, and so for other namespaces' paths there.
//!
//! Namespaces are translated apart. Where both share the host, a neighbour's guard closes a path. All else is only told.

use std::{collections::HashMap, sync::Arc};

use super::hosts::{self, HostSetting, Work};
use super::plan::{Loss, Plan, Source};
use super::{Context, Served, ingress, nginx};
use crate::model::{Host, Name};

struct Setting {
    source: Arc<Source>,
    field: String,
    guard: Option<HostSetting>,
}

#[derive(Default)]
pub struct Neighbours(HashMap<Host, Vec<Setting>>);

impl Neighbours {
    /// `ingresses` are of other controllers' classes, oldest first. Our own classes never had such settings.
    pub fn of(ingresses: &[Served<'_>], context: &Context<'_>) -> Self {
        let mut all = HashMap::<_, Vec<_>>::new();
        for served in ingresses {
            let mut work = Work::default();
            ingress::plan_all(std::slice::from_ref(served), context, &mut work);
            let mut add = |host: &Host, field: &str, guard| {
                let setting = Setting { source: served.source.clone(), field: field.into(), guard };
                all.entry(host.clone()).or_default().push(setting);
            };
            for (host, field, setting) in work.settings().filter(|(.., setting)| **setting != HostSetting::Oversized) {
                add(host, field, Some(setting).filter(|it| !matches!(it, HostSetting::Header(..))).cloned());
            }
            for rule in &served.ingress.rules {
                if let Some((host, field)) = Host::parse(&rule.host).ok().zip(nginx::changes_the_host(served, rule)) {
                    add(&host, &field, None);
                }
            }
        }
        Self(all)
    }

    pub(super) fn apply(&self, plan: &mut Plan, context: &Context<'_>) {
        let (host, namespace) = (plan.host.clone(), plan.source.namespace.clone());
        // Whoever may not serve the host has no say on it, and does not learn who else names it.
        if !self.0.contains_key(&host) || !(context.may_serve)(&namespace, &host) {
            return;
        }
        let is_neighbour = |other: &Name| *other != namespace && (context.may_serve)(other, &host);
        let mut others = self.0.get(&host).into_iter().flatten().filter(|it| is_neighbour(&it.source.namespace));
        let shares = |other: &Name| (context.is_shared)(other, &host) && (context.is_shared)(&namespace, &host);
        let closing = others.clone().find_map(|Setting { source, field, guard }| {
            let is_met = matches!(guard, Some(HostSetting::ClientCa(_))) && plan.client_ca.is_some();
            Some((source, field, guard.as_ref().filter(|_| !is_met && shares(&source.namespace))?))
        });
        if let Some((source, field, guard)) = closing {
            hosts::apply(plan, source, field, guard);
        } else if let Some(Setting { source, field, .. }) = others.next() {
            let what = match shares(&source.namespace) {
                true => hosts::describe(source, field),
                false => "a setting of another namespace's Ingress".into(),
            };
            plan.lose_here(
                Loss::Detail,
                format!("{what} held for the whole host, and reaches no other namespace here"),
            );
        }
    }
}
