//! What one object says for a whole host, and so for the other objects on it.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::budget::{self, Budget};
use super::directives::Directives;
use super::note::{Loss, Note, Source};
use super::plan::{ClientCa, Plan};
use crate::model::{Cost, Host, Protocols};

const MAX_SETTINGS: usize = 256;
const OVERSIZED: &str =
    "makes more routes than one object may have; split the Ingress, or shorten its annotations";

#[derive(Clone, PartialEq)]
pub enum HostSetting {
    ClientCa(ClientCa),
    /// Those of nginx's server.
    Directives(Arc<Directives>),
    /// A guard that cannot be carried over, and why.
    Lost(String),
    /// The Ingress was not read to its end. This holds only in its own namespace.
    Oversized,
    /// The Ingress was not read at all, and may have guarded other paths than its own.
    OverBudget,
}

/// The plans so far, and what is yet to be applied to them.
#[derive(Default)]
pub struct Work {
    pub plans: Vec<Plan>,
    pub notes: Vec<(Arc<Source>, Note)>,
    settings: HashMap<Host, Vec<(Arc<Source>, String, HostSetting)>>,
    pub aliases: Vec<Alias>,
}

/// Another name for all of a host.
pub struct Alias {
    pub source: Arc<Source>,
    pub field: String,
    pub host: Host,
    pub name: Host,
    pub certificate: Option<String>,
}

impl HostSetting {
    fn bytes(&self) -> usize {
        match self {
            Self::ClientCa(authority) => super::backend::json_bytes(&authority.spec.secret_name),
            Self::Directives(directives) => directives.bytes(),
            Self::Lost(why) => why.len(),
            Self::Oversized => OVERSIZED.len(),
            Self::OverBudget => budget::SPENT.len(),
        }
    }

    fn closes(&self) -> bool {
        matches!(self, Self::Lost(_) | Self::Oversized | Self::OverBudget)
    }

    pub fn guards(&self) -> bool {
        !matches!(self, Self::Directives(directives) if !directives.guards())
    }

    /// Of keeping it, or of applying it to one plan.
    fn cost(&self) -> Cost {
        budget::ITEM * 2 + Cost::of_bytes(self.bytes())
    }
}

impl Work {
    pub fn note(&mut self, source: &Arc<Source>, loss: Loss, field: &str, why: impl Into<String>) {
        self.notes
            .push((source.clone(), Note::new(loss, field, why)));
    }

    pub fn set(&mut self, host: &Host, source: &Arc<Source>, field: &str, setting: HostSetting) {
        let all = self.settings.entry(host.clone()).or_default();
        // One over the limit is enough to close the host.
        if all.len() > MAX_SETTINGS {
            return;
        }
        let is_known = !setting.closes()
            && all
                .iter()
                .any(|(other, _, known)| other.namespace == source.namespace && *known == setting);
        if !is_known {
            all.push((source.clone(), field.into(), setting));
        }
    }

    pub fn settings(&self) -> impl Iterator<Item = &HostSetting> {
        self.settings
            .values()
            .flatten()
            .map(|(.., setting)| setting)
    }

    /// Adds what a later object makes.
    pub fn append(&mut self, later: Self) {
        let Self {
            plans,
            notes,
            settings,
            aliases,
        } = later;
        self.plans.extend(plans);
        self.notes.extend(notes);
        self.aliases.extend(aliases);
        for (host, all) in settings {
            for (source, field, setting) in all {
                self.set(&host, &source, &field, setting);
            }
        }
    }

    /// Of its plans and settings. Aliases and notes are charged as they are made.
    pub fn cost(&self) -> Cost {
        let plans = self.plans.iter().map(Plan::cost);
        plans.chain(self.settings().map(HostSetting::cost)).sum()
    }

    /// `settle` makes the final changes to each plan, before it is copied to the host's aliases. `max_bytes` bounds what a
    /// host's settings add to its plans, and what its aliases do.
    pub fn finish(
        mut self,
        max_bytes: usize,
        budget: &Budget,
        settle: impl Fn(&mut Plan),
    ) -> (Vec<Plan>, Vec<(Arc<Source>, Note)>) {
        self.bound_settings(max_bytes);
        for plan in &mut self.plans {
            budget.raise_to(budget::PLAN);
            for (source, field, setting) in names_of(plan)
                .filter_map(|it| self.settings.get(it.as_str()))
                .flatten()
            {
                if budget.charge(setting.cost()).is_err() {
                    plan.lose_here(
                        Loss::Budget,
                        format!("what holds for all of its host {}", budget::SPENT),
                    );
                    break;
                }
                apply(plan, source, field, setting);
            }
            settle(plan);
            plan.settle_request_headers();
        }
        self.copy_to_aliases(max_bytes, budget);
        (self.plans, self.notes)
    }

    fn bound_settings(&mut self, max_bytes: usize) {
        if self.settings.is_empty() {
            return;
        }
        let mut counts = HashMap::<String, usize>::new();
        for name in self.plans.iter().flat_map(names_of) {
            *counts.entry(name).or_default() += 1;
        }
        for (host, all) in &mut self.settings {
            let bytes: usize = all.iter().map(|(.., setting)| setting.bytes()).sum();
            if all.len() > MAX_SETTINGS
                || bytes * counts.get(host.as_str()).unwrap_or(&0) > max_bytes
            {
                all.sort_by_key(|(.., setting)| !setting.closes());
                all.truncate(1);
                for (.., setting) in all.iter_mut().filter(|(.., it)| !it.closes()) {
                    *setting =
                        HostSetting::Lost("is too much to give each of its paths; set less".into());
                }
            }
        }
    }

    fn copy_to_aliases(&mut self, max_bytes: usize, budget: &Budget) {
        if self.aliases.is_empty() {
            return;
        }
        // Each host's plans by their positions, and the bytes of their copies so far.
        let mut hosts = HashMap::<Host, (Vec<usize>, usize)>::new();
        for (at, plan) in self.plans.iter().enumerate() {
            hosts.entry(plan.host.clone()).or_default().0.push(at);
        }
        let guarded: HashSet<_> = self
            .plans
            .iter()
            .filter(|it| it.is_guarded())
            .map(|it| it.host.clone())
            .collect();
        for Alias {
            source,
            field,
            host,
            name,
            certificate,
        } in std::mem::take(&mut self.aliases)
        {
            // nginx drops an alias that is a host of its own.
            if hosts.contains_key(&name) {
                continue;
            }
            hosts.insert(name.clone(), Default::default());
            let Some((positions, copied)) = hosts.get_mut(&host) else {
                continue;
            };
            if *copied <= max_bytes && !budget.is_spent() {
                for plan in positions.iter().map(|&at| &self.plans[at]) {
                    *copied += plan.bytes();
                    budget.record(plan.cost());
                }
            }
            if *copied > max_bytes || budget.is_spent() {
                let why = format!(
                    "gives {host} more names than its paths leave room for, so the last are not served"
                );
                if guarded.contains(&host) {
                    // A wildcard host would otherwise serve the name.
                    let mut closed = Plan::new(&source, field, name);
                    closed.lose_here(Loss::Guard, why);
                    self.plans.push(closed);
                } else {
                    self.note(&source, Loss::Rule, &field, why);
                }
                continue;
            }
            for &at in &*positions {
                self.plans.push(Plan {
                    host: name.clone(),
                    certificate: certificate.clone(),
                    ..self.plans[at].clone()
                });
            }
        }
    }
}

/// Traefik's TLS options go by the name in the handshake, which a wildcard's may match too.
fn names_of(plan: &Plan) -> impl Iterator<Item = String> + use<> {
    let over = Host::wildcard_over(plan.host.as_str())
        .filter(|over| plan.is_traefiks && over != plan.host.as_str());
    [plan.host.to_string()].into_iter().chain(over)
}

fn apply(plan: &mut Plan, source: &Arc<Source>, field: &str, setting: &HostSetting) {
    let why = match setting {
        HostSetting::Directives(directives) => return directives.apply_as_server(plan),
        // A CA reaches the solver over plain HTTP, with no certificate.
        HostSetting::ClientCa(_)
            if plan.coverage.anchor.is_for_challenges()
                || plan.protocols == Protocols::HttpOnly =>
        {
            return;
        }
        HostSetting::ClientCa(authority) if source.namespace == plan.source.namespace => {
            match &plan.client_ca {
                Some(first) if first != authority => {
                    "differs from the host's other client CA, and a host has one; make them the same"
                }
                _ => {
                    if plan.fidelity.is_exact()
                        && plan.protocols == Protocols::Both
                        && plan.emulation.controller.is_some()
                        && !authority.spec.optional
                    {
                        plan.lose_here(Loss::Detail, "plain HTTP is refused, as the host needs a client certificate; redirect it to HTTPS");
                    }
                    return plan.client_ca = Some(authority.clone());
                }
            }
        }
        HostSetting::ClientCa(_) => {
            "asks for client certificates with a CA of another namespace; name one of this namespace too"
        }
        HostSetting::Lost(why) => why,
        HostSetting::Oversized => OVERSIZED,
        HostSetting::OverBudget => budget::SPENT,
    };
    let loss = if *setting == HostSetting::OverBudget {
        Loss::Budget
    } else {
        Loss::Guard
    };
    if *source == plan.source {
        plan.lose(loss, field, why);
    } else {
        plan.lose_here(
            loss,
            format!(
                "{} holds for the whole host, and {why}",
                describe(source, field)
            ),
        );
    }
}

fn describe(
    Source {
        kind,
        namespace,
        name,
        ..
    }: &Source,
    field: &str,
) -> String {
    format!(
        "{} of {kind} {namespace}/{name}",
        field.rsplit('/').next().unwrap_or(field)
    )
}
