//! What is left of a policy on a route that does not speak HTTP.

use std::sync::Arc;

use super::applied_policies::Reach;
use super::{AppliedPolicies, Binding, Connection, Filter, PluginSource, Plugins, Policy, Refusal};

impl Binding {
    /// Whether it needs nothing but the client's address.
    pub fn runs_on_streams(&self) -> bool {
        self.source == PluginSource::Builtin && &*self.reference == "ip-allowlist"
    }
}

impl AppliedPolicies {
    pub(super) fn on_streams(mut self) -> Self {
        for applied in &mut self.all {
            let filters = applied.policy.filters.iter();
            let filters = filters.filter_map(|filter| on_streams(filter, applied.reach));
            applied.policy = Arc::new(Policy {
                filters: filters.collect(),
                ..Policy::clone(&applied.policy)
            });
        }
        self
    }
}

fn on_streams(filter: &Filter, reach: Reach) -> Option<Filter> {
    match filter {
        Filter::Plugins(Plugins { items, sharing }) => {
            let guards = items.iter().filter(|binding| binding.may_guard());
            Some(Filter::Plugins(Plugins {
                items: guards.map(failing_unless_it_runs).collect(),
                sharing: *sharing,
            }))
        }
        // A namespace's `idleTimeout` is meant for kept HTTP connections, and would cut every session short.
        Filter::Connection(connection) => Some(Filter::Connection(Connection {
            timeout_ms: None,
            idle_timeout_ms: connection
                .idle_timeout_ms
                .filter(|_| reach == Reach::Direct),
            balance: connection.balance,
        })),
        Filter::RateLimit(_) | Filter::ProxyProtocol(_) => Some(filter.clone()),
        _ => None,
    }
}

fn failing_unless_it_runs(guard: &Binding) -> Binding {
    let cannot_run = (!guard.runs_on_streams()).then_some(Refusal::GuardNotInForce);
    Binding {
        fault: guard.fault.or(cannot_run),
        ..guard.clone()
    }
}
