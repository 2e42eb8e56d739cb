//! Plans that only respond with 503, for rules that are not served and whose requests must not reach an open route.

use std::collections::{BTreeSet, HashMap};

use super::coverage::{Case, Coverage};
use super::host_tls::TlsHosts;
use super::hosts::{HostSetting, Work};
use super::note::Loss;
use super::plan::Plan;
use super::virtual_host::{HostFacts, VirtualHost, host_of};
use super::{Context, Served, ingress_path};
use crate::model::{Host, PathMatch};

/// Of one oversized Ingress, besides one for each host.
const MAX_CLOSED_PATHS: usize = 1024;

/// A closed plan with the same match, if `plan` asks anything of its callers. A limit alone does not count, as
/// ingress-nginx's defaults give every path one.
pub fn if_guarded(plan: Plan, why: &str) -> Option<Plan> {
    plan.has_guard().then(|| closed(plan, why))
}

fn closed(plan: Plan, why: &str) -> Plan {
    let Plan {
        source,
        field,
        host,
        coverage,
        rank,
        ..
    } = plan;
    let mut closed = Plan {
        coverage,
        rank,
        ..Plan::new(&source, field, host)
    };
    closed.lose_here(Loss::Guard, format!("{why}, so its path answers 503"));
    closed
}

/// It is not known what the rest of the Ingress guards, so its namespace's other Ingresses close on its hosts. Its own
/// paths close one by one too, as they may lie under a route of another kind.
pub fn close_oversized(served: &Served<'_>, hosts: &BTreeSet<Host>, work: &mut Work) {
    let new_plan = |host: &Host| Plan::new(&served.source, "spec.rules".into(), host.clone());
    for host in hosts {
        work.plans.push(new_plan(host));
        work.set(host, &served.source, "spec.rules", HostSetting::Oversized);
    }
    let rules = served
        .ingress
        .rules
        .iter()
        .filter_map(|rule| Some((host_of(rule).ok()?, &rule.paths)));
    let paths =
        rules.flat_map(|(host, paths)| paths.iter().map(move |path| (host.clone(), &path.path)));
    for (host, path) in paths.take(MAX_CLOSED_PATHS) {
        let coverage = if served.is_regex(path) {
            Coverage::found(
                &format!("^{}", path.trim_start_matches('^')),
                Case::Insensitive,
            )
        } else {
            Coverage::segments(path)
        };
        let prefix = coverage.unwrap_or_else(|near| near).nearest_prefix();
        let coverage =
            Coverage::segments(&PathMatch::below(prefix).to_string()).unwrap_or_else(|near| near);
        work.plans.push(Plan {
            coverage,
            ..new_plan(&host)
        });
    }
}

/// A canary takes the guards of its main Ingress. Where there is none, its own must still keep a
/// shorter prefix from its requests.
pub fn close_lone_canary(
    served: &Served<'_>,
    facts: &HashMap<&str, HostFacts<'_>>,
    context: &Context<'_>,
    work: &mut Work,
) {
    // Only what it says itself counts.
    let served = &Served {
        source: served.source.clone(),
        config: None,
        objection: None,
        ..*served
    };
    let no_facts = HostFacts::default();
    let tls_hosts = TlsHosts::default();
    let read = served.annotation_bytes();
    let mut bytes = 0;
    let mut unread_hosts = BTreeSet::new();
    for (at, rule) in served.ingress.rules.iter().enumerate() {
        let Ok(host) = host_of(rule) else { continue };
        let facts = facts.get(rule.host.as_str()).unwrap_or(&no_facts);
        let virtual_host = VirtualHost {
            served,
            context,
            facts,
            tls_hosts: &tls_hosts,
            host,
        };
        for (number, path) in rule.paths.iter().enumerate() {
            if facts.has(path) {
                continue;
            }
            if bytes > context.max_bytes {
                unread_hosts.insert(virtual_host.host.clone());
                break;
            }
            for plan in ingress_path::plans(
                &virtual_host,
                format!("spec.rules[{at}].http.paths[{number}]"),
                path,
            ) {
                bytes += read + plan.bytes();
                work.plans.extend(if_guarded(
                    plan,
                    "is a canary with a guard, and stands beside no other Ingress",
                ));
            }
        }
    }
    for host in unread_hosts {
        work.plans
            .push(Plan::new(&served.source, "spec.rules".into(), host.clone()));
        work.set(&host, &served.source, "spec.rules", HostSetting::Oversized);
    }
}
