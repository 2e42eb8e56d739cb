//! The `location` blocks of a server's snippet, each of which is one more path of the host.

use super::snippet::{LocationMatch, Snippet};
use crate::compiler::translate::budget;
use crate::compiler::translate::coverage::Coverage;
use crate::compiler::translate::hosts::Work;
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::virtual_host::VirtualHost;

/// `field` has the snippet.
pub fn plan_all(virtual_host: &VirtualHost<'_>, snippet: &Snippet, field: &str, work: &mut Work) {
    for (at, (paths, block)) in (0..).zip(&snippet.locations) {
        if virtual_host.budget.charge(budget::STEP).is_err() {
            return;
        }
        // An exact path comes first, and then the expressions as they are written.
        let after_exact = i64::MAX - 1 - at;
        let (coverage, priority, text) = match paths {
            LocationMatch::Exact(path) => (Coverage::exact(path), i64::MAX, path),
            LocationMatch::Expression(expression, case) => {
                (Coverage::found(expression, *case), after_exact, expression)
            }
            LocationMatch::FirstPrefix(path) if virtual_host.facts.has_regex_paths => {
                (Coverage::text(path), after_exact, path)
            }
            LocationMatch::Prefix(_)
                if virtual_host.facts.has_regex_paths && !virtual_host.served.is_own =>
            {
                let why = "has a location with no expression, which got no request from nginx either on a host with expressions";
                work.note(&virtual_host.served.source, Loss::Ignored, field, why);
                continue;
            }
            LocationMatch::Prefix(path) if virtual_host.facts.has_regex_paths => {
                (Coverage::text(path), after_exact, path)
            }
            LocationMatch::Prefix(path) | LocationMatch::FirstPrefix(path) => (
                Coverage::text(path),
                virtual_host.rank_of_prefix(path) + 1,
                path,
            ),
        };
        let mut plan = virtual_host.new_plan(field.into());
        plan.cover(coverage, text);
        plan.rank.priority = priority;
        plan.is_implied = true;
        if let Some(config) = virtual_host.served.config {
            let scope = super::values::scope(virtual_host, None);
            super::global::add_headers(config, virtual_host, &mut plan, &scope);
            plan.own_directives.first_rules = plan.emulation.response_headers.len();
        }
        block.apply_as_location(&mut plan, field);
        if let Some(config) = virtual_host.served.config {
            super::global::apply_as_server(config, &mut plan);
        }
        work.plans.push(plan);
    }
}
