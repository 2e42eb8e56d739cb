//! An Ingress's rules, as its controller read them.

use std::collections::{BTreeSet, HashMap};

use super::budget::{self, Budget};
use super::closing::{close_oversized, if_guarded};
use super::host_tls::TlsHosts;
use super::hosts::{HostSetting, Work};
use super::nginx::{Canaries, is_canary};
use super::note::{Loss, Note};
use super::plan::Plan;
use super::served::MAX_ANNOTATION_BYTES;
use super::unread::{Surroundings, Unread};
use super::virtual_host::{HostFacts, VirtualHost, host_of};
use super::{Context, Dialect, Served, ingress_path, nginx, traefik, treatments};
use crate::compiler::validate::{IngressPath, IngressRule};
use crate::model::{Cost, Host};

const DEFAULT_BACKEND: &str = "spec.defaultBackend";

/// What holds for all the Ingresses.
struct Shared<'a> {
    context: &'a Context<'a>,
    budget: &'a Budget,
    /// By the host as it is written. Canaries add nothing to these.
    facts: HashMap<&'a str, HostFacts<'a>>,
    tls_hosts: TlsHosts<'a>,
}

/// `all` are oldest first. Gives those that the budget does not reach.
pub fn plan_all(
    all: &[Served<'_>],
    context: &Context<'_>,
    budget: &Budget,
    work: &mut Work,
) -> Vec<Unread> {
    let (canaries, mains): (Vec<_>, Vec<_>) = all.iter().partition(|served| is_canary(served));
    let mut shared = Shared {
        context,
        budget,
        facts: HashMap::new(),
        tls_hosts: TlsHosts::default(),
    };
    for served in &mains {
        shared.tls_hosts.add(served, context, budget);
        for rule in &served.ingress.rules {
            shared
                .facts
                .entry(&rule.host)
                .or_default()
                .add(served, rule);
        }
    }
    let mut splits = Canaries::new(&canaries);

    let mut by_claim: Vec<_> = all.iter().collect();
    by_claim.sort_by_key(|served| !served.is_held);
    let mut planned = HashMap::new();
    for served in by_claim {
        let own = if is_canary(served) {
            shared.close_lone_canary(served)
        } else {
            shared.plan(served, &mut splits)
        };
        if let Some(own) = own {
            planned.insert(served.source.seniority, own);
        }
    }

    // The result must not depend on the order in which they were read.
    let mut left_out = Vec::new();
    for served in canaries.into_iter().chain(mains) {
        match planned.remove(&served.source.seniority) {
            Some(own) => work.append(own),
            None => left_out.push(served),
        }
    }
    let aliased = work
        .aliases
        .iter()
        .map(|alias| alias.host.clone())
        .collect();
    let surroundings = Surroundings {
        context,
        facts: &shared.facts,
        aliased: &aliased,
    };
    let mut unread = Vec::new();
    for served in left_out {
        work.note(&served.source, Loss::Budget, "spec.rules", budget::SPENT);
        unread.push(Unread::of(served, &surroundings, work));
    }
    splits.finish(work);
    unread
}

impl Shared<'_> {
    /// `None` if the budget runs out.
    fn plan(&self, served: &Served<'_>, canaries: &mut Canaries<'_>) -> Option<Work> {
        if self.budget.is_spent() {
            return None;
        }
        let unsupported = treatments::unsupported(served);
        let mut planner = Planner::new(self, served, &unsupported);
        for (at, rule) in served.ingress.rules.iter().enumerate() {
            planner.plan_rule(at, rule, canaries);
        }
        planner.bytes += planner.host_bytes;
        planner.plan_default_backend();
        if planner.is_oversized() {
            let Planner { hosts, work, .. } = &mut planner;
            work.plans.clear();
            hosts.extend(work.aliases.drain(..).map(|alias| alias.name));
            close_oversized(served, hosts, self.budget, work);
        }
        (!self.budget.is_spent()).then_some(planner.work)
    }

    /// A canary takes the guards of its main Ingress. Where there is none, its own must still keep
    /// a shorter prefix from its requests.
    fn close_lone_canary(&self, served: &Served<'_>) -> Option<Work> {
        // Only what it says itself counts.
        let served = &Served {
            source: served.source.clone(),
            config: None,
            objection: None,
            ..*served
        };
        let unsupported = treatments::unsupported(served);
        let mut planner = Planner::new(self, served, &unsupported);
        let no_facts = HostFacts::default();
        let mut oversized_hosts = BTreeSet::new();
        for (at, rule) in served.ingress.rules.iter().enumerate() {
            let Ok(host) = host_of(rule) else { continue };
            let facts = self.facts.get(rule.host.as_str()).unwrap_or(&no_facts);
            let virtual_host = self.virtual_host(served, &unsupported, facts, host);
            for (number, path) in rule
                .paths
                .iter()
                .enumerate()
                .filter(|(_, path)| !facts.has(path))
            {
                if planner.is_oversized() {
                    oversized_hosts.insert(virtual_host.host.clone());
                    break;
                }
                let plans = planner.read_path(&virtual_host, path_field(at, number), path)?;
                planner.count(&plans);
                let why = "is a canary with a guard, and stands beside no other Ingress";
                planner
                    .work
                    .plans
                    .extend(plans.into_iter().filter_map(|plan| if_guarded(plan, why)));
            }
        }
        for host in oversized_hosts {
            self.budget.charge(budget::PLAN).ok()?;
            planner
                .work
                .plans
                .push(Plan::new(&served.source, "spec.rules".into(), host.clone()));
            planner
                .work
                .set(&host, &served.source, "spec.rules", HostSetting::Oversized);
        }
        Some(planner.work)
    }

    fn virtual_host<'v>(
        &'v self,
        served: &'v Served<'v>,
        unsupported: &'v [Note],
        facts: &'v HostFacts<'v>,
        host: Host,
    ) -> VirtualHost<'v> {
        VirtualHost {
            served,
            unsupported,
            context: self.context,
            budget: self.budget,
            facts,
            tls_hosts: &self.tls_hosts,
            host,
        }
    }
}

fn path_field(rule: usize, path: usize) -> String {
    format!("spec.rules[{rule}].http.paths[{path}]")
}

/// Makes the plans of one Ingress.
struct Planner<'a> {
    shared: &'a Shared<'a>,
    served: &'a Served<'a>,
    unsupported: &'a [Note],
    /// The annotations are read anew for each path and host.
    annotation_bytes: usize,
    reading_cost: Cost,
    /// What it has grown to.
    bytes: usize,
    /// Counted apart, so that what holds for a host is known even of an Ingress with too many
    /// paths.
    host_bytes: usize,
    hosts: BTreeSet<Host>,
    work: Work,
}

impl<'a> Planner<'a> {
    fn new(shared: &'a Shared<'a>, served: &'a Served<'a>, unsupported: &'a [Note]) -> Self {
        Self {
            shared,
            served,
            unsupported,
            annotation_bytes: served.annotation_bytes(),
            reading_cost: served.reading_cost(),
            bytes: 0,
            host_bytes: 0,
            hosts: BTreeSet::new(),
            work: Work::default(),
        }
    }

    fn is_oversized(&self) -> bool {
        self.bytes > self.shared.context.max_bytes || self.annotation_bytes > MAX_ANNOTATION_BYTES
    }

    /// `None` if the budget is spent.
    fn read_path(
        &mut self,
        virtual_host: &VirtualHost<'_>,
        field: String,
        path: &IngressPath,
    ) -> Option<Vec<Plan>> {
        self.shared.budget.charge(self.reading_cost).ok()?;
        self.bytes += self.annotation_bytes;
        let plans = ingress_path::plans(virtual_host, field, path);
        (!self.shared.budget.is_spent()).then_some(plans)
    }

    fn count(&mut self, plans: &[Plan]) {
        for plan in plans {
            self.bytes += plan.bytes();
            self.shared.budget.record(plan.cost());
        }
    }

    fn plan_rule(&mut self, at: usize, rule: &IngressRule, canaries: &mut Canaries<'_>) {
        let shared = self.shared;
        let host = match host_of(rule) {
            Ok(host) => host,
            Err(why) => {
                self.work.note(
                    &self.served.source,
                    Loss::Rule,
                    &format!("spec.rules[{at}].host"),
                    why,
                );
                return self.close_on_wildcard(at, rule);
            }
        };
        let facts = &shared.facts[rule.host.as_str()];
        let virtual_host = shared.virtual_host(self.served, self.unsupported, facts, host);
        self.plan_paths(&virtual_host, at, rule, |plan, path| {
            canaries.split(plan, &rule.host, path)
        });
        if self.hosts.insert(virtual_host.host.clone()) {
            self.settle_host(&virtual_host);
        }
    }

    /// For a rule whose host is not valid. A wildcard host would otherwise serve the name.
    fn close_on_wildcard(&mut self, at: usize, rule: &IngressRule) {
        let shared = self.shared;
        let over =
            Host::wildcard_over(&rule.host).filter(|over| shared.facts.contains_key(over.as_str()));
        let Some(over) = over.and_then(|over| Host::parse(&over).ok()) else {
            return;
        };
        let facts = &shared.facts[rule.host.as_str()];
        let virtual_host = shared.virtual_host(self.served, self.unsupported, facts, over);
        self.plan_paths(&virtual_host, at, rule, |plan, _| {
            // One that is not kept has been made all the same.
            shared.budget.record(plan.cost());
            Vec::from_iter(if_guarded(plan, "is not served, as its host is not valid"))
        });
        self.hosts.insert(virtual_host.host);
    }

    /// `finish` gives the plans that take the place of each one.
    fn plan_paths(
        &mut self,
        virtual_host: &VirtualHost<'_>,
        at: usize,
        rule: &IngressRule,
        mut finish: impl FnMut(Plan, &IngressPath) -> Vec<Plan>,
    ) {
        for (number, path) in rule.paths.iter().enumerate() {
            if self.is_oversized() {
                return;
            }
            let Some(plans) = self.read_path(virtual_host, path_field(at, number), path) else {
                return;
            };
            for plan in plans {
                let finished = finish(plan, path);
                self.count(&finished);
                self.work.plans.extend(finished);
            }
        }
    }

    fn settle_host(&mut self, virtual_host: &VirtualHost<'_>) {
        let Shared {
            context,
            budget,
            facts,
            ..
        } = self.shared;
        let is_too_much =
            self.host_bytes > context.max_bytes || self.annotation_bytes > MAX_ANNOTATION_BYTES;
        if is_too_much || budget.charge(self.reading_cost).is_err() {
            return;
        }
        self.host_bytes += self.annotation_bytes;
        let mut own = Work::default();
        match self.served.dialect {
            Dialect::Traefik => traefik::settle_ingress_host(virtual_host, &mut own),
            _ => nginx::settle_host(virtual_host, |name| facts.contains_key(name), &mut own),
        }
        budget.record(own.cost());
        self.work.append(own);
    }

    fn plan_default_backend(&mut self) {
        let ingress = self.served.ingress;
        let Some(path) = &ingress.default_backend else {
            if ingress.rules.iter().all(|rule| rule.paths.is_empty()) && ingress.tls.is_empty() {
                self.work.note(
                    &self.served.source,
                    Loss::Rule,
                    "spec.rules",
                    "has no paths, and there is no default backend; add one",
                );
            }
            return;
        };
        let no_facts = HostFacts::default();
        for host in self.default_hosts() {
            self.hosts.insert(host.clone());
            if self.is_oversized() {
                continue;
            }
            let virtual_host =
                self.shared
                    .virtual_host(self.served, self.unsupported, &no_facts, host);
            let Some(mut plans) = self.read_path(&virtual_host, DEFAULT_BACKEND.into(), path)
            else {
                return;
            };
            for plan in &mut plans {
                plan.rank.priority = i64::MIN;
                plan.is_implied = !plan.host.is_any();
            }
            self.count(&plans);
            self.work.plans.extend(plans);
        }
    }

    /// The hosts behind whose rules the default backend stands.
    fn default_hosts(&mut self) -> BTreeSet<Host> {
        let Served {
            source, dialect, ..
        } = self.served;
        let context = self.shared.context;
        let mut hosts = self.hosts.clone();
        let catches_all = context.catches_all(&source.namespace);
        if hosts.is_empty() || (*dialect == Dialect::Standard && catches_all) {
            hosts.insert(Host::any());
        } else if *dialect == Dialect::Traefik {
            let why = "is ignored, as Traefik reads it only where there are no rules";
            self.work.note(source, Loss::Ignored, DEFAULT_BACKEND, why);
            hosts.clear();
        }
        hosts
    }
}
