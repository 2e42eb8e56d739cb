//! Which requests a proxy hands to its agent, which then does all the rest.

use std::collections::HashSet;

use super::Pod;
use crate::model::{Action, Assignments, Backend, Member, Table};

pub struct Relayed<'a> {
    pod: Option<&'a Pod>,
    /// A proxy would dial whatever a name resolves to, so only the agent dials these.
    by_name: HashSet<&'a Backend>,
}

impl<'a> Relayed<'a> {
    pub fn new(pod: Option<&'a Pod>, assignments: &'a Assignments) -> Self {
        let by_name = assignments.iter().filter(|(_, members)| Member::any_needs_lookup(members));
        Self { pod, by_name: by_name.map(|(backend, _)| &**backend).collect() }
    }

    pub fn takes(&self, action: &Action) -> bool {
        let Some(pod) = self.pod else { return false };
        action.needs_agent()
            || action.forward().is_some_and(|it| pod.relays_all || self.by_name.contains(&*it.target.backend))
    }
}

/// Whether the proxy itself, and not only its agent, may send requests to one of these backends.
pub fn dials_any(table: &Table, pod: &Pod, backends: &Assignments) -> bool {
    let relayed = Relayed::new(Some(pod), backends);
    let actions = table.sites().values().flat_map(|site| &site.rules).map(|rule| &rule.action);
    let mut forwards = actions.filter(|action| !relayed.takes(action)).filter_map(Action::forward);
    !backends.is_empty() && forwards.any(|forward| backends.contains_key(&forward.target.backend))
}

/// Whether one of the `changed` backends passes from the proxy to the agent, or back.
pub fn changes_hands(earlier: &Assignments, changed: &Assignments) -> bool {
    changed.iter().any(|(backend, members)| {
        earlier.get(backend).is_none_or(|it| Member::any_needs_lookup(it) != Member::any_needs_lookup(members))
    })
}
