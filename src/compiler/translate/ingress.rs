//! An Ingress's rules, as its controller read them.

use std::collections::{BTreeSet, HashMap};

use super::host_tls::TlsHosts;
use super::hosts::Work;
use super::note::Loss;
use super::plan::Plan;
use super::virtual_host::{HostFacts, VirtualHost, host_of};
use super::{Context, Dialect, Served, closing, ingress_path, nginx, traefik};
use crate::model::Host;

const DEFAULT_BACKEND: &str = "spec.defaultBackend";

pub fn plan_all(all: &[Served<'_>], context: &Context<'_>, work: &mut Work) {
    let (canaries, mains): (Vec<_>, Vec<_>) =
        all.iter().partition(|served| nginx::is_canary(served));
    let mut facts = HashMap::<&str, HostFacts<'_>>::new();
    let mut tls_hosts = TlsHosts::default();
    for served in &mains {
        tls_hosts.add(served);
        for rule in &served.ingress.rules {
            facts.entry(&rule.host).or_default().add(served, rule);
        }
    }
    for served in &canaries {
        closing::close_lone_canary(served, &facts, context, work);
    }
    let mut canaries = nginx::Canaries::new(&canaries);
    for served in mains {
        let mut hosts = BTreeSet::new();
        let first = work.plans.len();
        let aliases = work.aliases.len();
        let read = served.annotation_bytes();
        let mut bytes = 0;
        // Counted apart, so that what holds for a host is known even of an Ingress with too many paths.
        let mut host_bytes = 0;
        for (at, rule) in served.ingress.rules.iter().enumerate() {
            let field = format!("spec.rules[{at}]");
            let (host, is_stand_in) = match host_of(rule) {
                Ok(host) => (host, false),
                Err(why) => {
                    work.note(&served.source, Loss::Rule, &format!("{field}.host"), why);
                    // A wildcard host would otherwise serve the name.
                    let over = Host::wildcard_over(&rule.host)
                        .filter(|over| facts.contains_key(over.as_str()));
                    let Some(over) = over.and_then(|over| Host::parse(&over).ok()) else {
                        continue;
                    };
                    (over, true)
                }
            };
            let virtual_host = VirtualHost {
                served,
                context,
                facts: &facts[rule.host.as_str()],
                tls_hosts: &tls_hosts,
                host,
            };
            for (at, path) in rule.paths.iter().enumerate() {
                if bytes > context.max_bytes {
                    break;
                }
                let before = work.plans.len();
                for plan in
                    ingress_path::plans(&virtual_host, format!("{field}.http.paths[{at}]"), path)
                {
                    if is_stand_in {
                        work.plans.extend(closing::if_guarded(
                            plan,
                            "is not served, as its host is not valid",
                        ));
                    } else {
                        work.plans.extend(canaries.split(plan, &rule.host, path));
                    }
                }
                bytes += read + work.plans[before..].iter().map(Plan::bytes).sum::<usize>();
            }
            if hosts.insert(virtual_host.host.clone())
                && !is_stand_in
                && host_bytes <= context.max_bytes
            {
                settle_host(&virtual_host, &facts, work);
                host_bytes += read;
            }
        }
        bytes += host_bytes;
        for host in default_hosts(served, hosts.clone(), context, work) {
            hosts.insert(host.clone());
            if bytes > context.max_bytes {
                continue;
            }
            let Some(path) = &served.ingress.default_backend else {
                continue;
            };
            let virtual_host = VirtualHost {
                served,
                context,
                facts: &HostFacts::default(),
                tls_hosts: &tls_hosts,
                host,
            };
            for mut plan in ingress_path::plans(&virtual_host, DEFAULT_BACKEND.into(), path) {
                plan.rank.priority = i64::MIN;
                bytes = bytes + read + plan.bytes();
                work.plans.push(plan);
            }
        }
        if bytes > context.max_bytes {
            work.plans.truncate(first);
            hosts.extend(work.aliases.drain(aliases..).map(|alias| alias.name));
            closing::close_oversized(served, &hosts, work);
        }
    }
    canaries.finish(work);
}

/// The hosts behind whose rules the default backend stands.
fn default_hosts(
    served: &Served<'_>,
    mut hosts: BTreeSet<Host>,
    context: &Context<'_>,
    work: &mut Work,
) -> BTreeSet<Host> {
    if served.ingress.default_backend.is_none() {
        if served
            .ingress
            .rules
            .iter()
            .all(|rule| rule.paths.is_empty())
            && served.ingress.tls.is_empty()
        {
            work.note(
                &served.source,
                Loss::Rule,
                "spec.rules",
                "has no paths, and there is no default backend; add one",
            );
        }
        return BTreeSet::new();
    }
    let catches_all = context.catches_all(&served.source.namespace);
    if !hosts.is_empty() && !catches_all && !context.keeps_default_backends {
        let why = "is served only for --catch-all-namespaces; add a rule for / on each host that needs it";
        work.note(&served.source, Loss::Detail, DEFAULT_BACKEND, why);
        return BTreeSet::new();
    }
    if hosts.is_empty() || (served.dialect == Dialect::Standard && catches_all) {
        hosts.insert(Host::any());
    } else if served.dialect == Dialect::Traefik {
        // It reads a default backend only where there are no rules.
        hosts.clear();
    }
    hosts
}

fn settle_host(
    virtual_host: &VirtualHost<'_>,
    all: &HashMap<&str, HostFacts<'_>>,
    work: &mut Work,
) {
    match virtual_host.served.dialect {
        Dialect::Traefik => traefik::settle_ingress_host(virtual_host, work),
        _ => nginx::settle_host(virtual_host, |name| all.contains_key(name), work),
    }
}
