//! Plans that only respond with 503, for rules that are not served and whose requests must not reach an open route.

use std::collections::BTreeSet;

use super::budget::{self, Budget};
use super::coverage::{Case, Coverage};
use super::hosts::{HostSetting, Work};
use super::note::Loss;
use super::plan::Plan;
use super::served::Served;
use super::virtual_host::host_of;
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
pub fn close_oversized(
    served: &Served<'_>,
    hosts: &BTreeSet<Host>,
    budget: &Budget,
    work: &mut Work,
) {
    if budget.charge(budget::PLAN * hosts.len()).is_err() {
        return;
    }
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
        if budget
            .charge(budget::PLAN + budget::PATTERN_BYTE * path.len())
            .is_err()
        {
            return;
        }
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
