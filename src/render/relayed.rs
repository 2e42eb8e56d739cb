//! Which requests a proxy hands to its agent, which then does all the rest.

use std::collections::HashSet;

use super::Sidecar;
use crate::model::{Action, Assignments, Backend, ResolvedEndpoint, Table};

pub struct Relayed<'a> {
    pod: Option<&'a Sidecar>,
    /// A proxy would dial whatever a name resolves to, so only the agent dials these.
    by_name: HashSet<&'a Backend>,
}

impl<'a> Relayed<'a> {
    pub fn new(pod: Option<&'a Sidecar>, assignments: &'a Assignments) -> Self {
        let by_name = assignments.iter().filter(|(_, resolved_endpoints)| {
            ResolvedEndpoint::any_needs_lookup(resolved_endpoints)
        });
        Self {
            pod,
            by_name: by_name.map(|(backend, _)| &**backend).collect(),
        }
    }

    pub fn takes(&self, action: &Action) -> bool {
        let Some(pod) = self.pod else { return false };
        action.needs_agent()
            || action
                .forward()
                .is_some_and(|it| pod.relays_all || self.by_name.contains(&*it.target.backend))
    }
}

/// Whether the proxy itself, and not only its agent, may send requests to one of these backends.
pub fn dials_any(table: &Table, pod: &Sidecar, backends: &Assignments) -> bool {
    let relayed = Relayed::new(Some(pod), backends);
    let actions = table
        .virtual_hosts()
        .values()
        .flat_map(|virtual_host| &virtual_host.rules)
        .map(|rule| &rule.action);
    let mut forwards = actions
        .filter(|action| !relayed.takes(action))
        .filter_map(Action::forward);
    !backends.is_empty() && forwards.any(|forward| backends.contains_key(&forward.target.backend))
}

/// Whether one of the `changed` backends passes from the proxy to the agent, or back.
pub fn changes_hands(earlier: &Assignments, changed: &Assignments) -> bool {
    changed.iter().any(|(backend, resolved_endpoints)| {
        earlier.get(backend).is_none_or(|it| {
            ResolvedEndpoint::any_needs_lookup(it)
                != ResolvedEndpoint::any_needs_lookup(resolved_endpoints)
        })
    })
}
