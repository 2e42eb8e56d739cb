//! Which hosts of the chart's own pods are passed through, as ingress-nginx's `ssl-passthrough` asks.

use super::{Action, Emulation, Forward, Rule, StreamMode, StreamRule, VirtualHost, find_filter};

impl VirtualHost {
    /// A connection reaches every path of the backend, and no other backend. So TLS ends at the
    /// gateway if the host has another namespace's path, or a check that a connection would skip.
    pub(super) fn passthrough(&self) -> Option<StreamRule> {
        let asks = |rule: &&Rule| emulation_of(rule).is_some_and(|it| it.passes_tls);
        let root = self.rules.iter().find(asks)?;
        let Action::Forward(forward) = &root.action else {
            return None;
        };
        let plugins = &forward.chain.plugins;
        let allows = |rule: &Rule| {
            rule.owner.namespace == root.owner.namespace && has_no_checks_beyond(rule, forward)
        };
        let is_allowed = self.client_ca.is_none()
            && plugins.iter().all(|it| it.binding.runs_on_streams())
            && self.rules.iter().all(allows);
        is_allowed.then(|| StreamRule {
            owner: root.owner.clone(),
            route: root.route.clone(),
            action: root.action.clone(),
            mode: StreamMode::Passthrough,
        })
    }
}

fn emulation_of(rule: &Rule) -> Option<&Emulation> {
    find_filter!(rule.route.filters, Emulation).map(|it| &**it)
}

fn has_no_checks_beyond(rule: &Rule, root: &Forward) -> bool {
    let has_roots_plugins =
        matches!(&rule.action, Action::Forward(own) if own.chain.plugins == root.chain.plugins);
    let checks_requests = |it: &Emulation| it.is_guard() || !it.limits.is_empty();
    (has_roots_plugins || !rule.is_guarded()) && !emulation_of(rule).is_some_and(checks_requests)
}
