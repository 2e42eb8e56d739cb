//! What a proxy does by itself. It hands every other request to its agent, which then does all.

use std::collections::HashSet;

use super::Sidecar;
use crate::model::{
    Action, Assignments, Backend, Cost, Filter, Forward, OVERRIDABLE_HEADERS, PROTO_HEADER,
    ResolvedEndpoint, Rewrite, Table, VirtualHost,
};

/// A proxy builds every rule and compiles every pattern anew at each reload, so all tenants' changes
/// wait for them. The agent keeps them, and takes a virtual host that has more than this.
const MAX_RULES_PER_HOST: usize = 1000;
const MAX_PATTERN_COST_PER_HOST: Cost = Cost::of_rules(50);

/// The abilities of one proxy. Caddy and Traefik are held to those that both have.
pub struct Abilities<'a> {
    sidecar: Option<&'a Sidecar>,
    /// A proxy would dial whatever a name resolves to, so only the agent dials these.
    by_name: HashSet<&'a Backend>,
    /// Only the agent can count a namespace's requests against its limit.
    table: Option<&'a Table>,
}

impl<'a> Abilities<'a> {
    pub fn new(
        table: &'a Table,
        sidecar: Option<&'a Sidecar>,
        assignments: &'a Assignments,
    ) -> Self {
        let mut by_name = HashSet::new();
        for (backend, endpoints) in assignments {
            if ResolvedEndpoint::any_needs_lookup(endpoints) {
                by_name.insert(&**backend);
            }
        }
        Self {
            sidecar,
            by_name,
            table: Some(table),
        }
    }

    /// Those of a proxy that has no agent.
    pub fn agentless() -> Self {
        Self {
            sidecar: None,
            by_name: HashSet::new(),
            table: None,
        }
    }

    /// Whether only the agent can do what `action` says.
    pub fn needs_agent(&self, action: &Action) -> bool {
        match action {
            Action::Forward(forward) => !self.can_forward(forward),
            Action::Split(_) | Action::Reply(_) => true,
            Action::RedirectToHttps | Action::Refuse(_) => false,
        }
    }

    /// Whether the proxy has an agent, and hands it the requests of `action`.
    pub fn relays(&self, action: &Action) -> bool {
        self.sidecar.is_some() && self.needs_agent(action)
    }

    /// Whether the proxy has an agent, and hands it all requests of a host that is costly to load, has
    /// error pages or a look-ahead, matches on the scheme, or signs browsers in.
    pub fn relays_whole(&self, virtual_host: &VirtualHost) -> bool {
        let rules = &virtual_host.rules;
        let pattern_cost = || -> Cost {
            rules
                .iter()
                .map(|rule| rule.route.matcher.pattern_cost_per_host())
                .sum()
        };
        self.sidecar.is_some()
            && (rules.len() > MAX_RULES_PER_HOST
                || pattern_cost() > MAX_PATTERN_COST_PER_HOST
                || virtual_host.has_pages_for_refusals()
                || virtual_host.has_sign_in()
                || rules
                    .iter()
                    .map(|rule| &rule.route.matcher.conditions)
                    .any(|it| {
                        it.look_ahead()
                            || it.headers.iter().any(|header| header.name == PROTO_HEADER)
                    }))
    }

    fn can_forward(&self, forward: &Forward) -> bool {
        let Forward { backend, chain, .. } = forward;
        let has_filters = chain.limits.is_empty()
            && chain.plugins.is_empty()
            && chain.filters.iter().all(is_built_in);
        if !has_filters || backend.has_own_host_or_tls() {
            return false;
        }
        let is_counted = || {
            self.table
                .is_some_and(|table| table.limits_requests_of(&chain.tenant.namespace))
        };
        match self.sidecar {
            Some(sidecar) => {
                !sidecar.relays_all && !is_counted() && !self.by_name.contains(&**backend)
            }
            // An agent runs the health checks. Caddy has none for gRPC, and Traefik no thresholds.
            None => backend.health_check.iter().all(|it| {
                it.path.is_some() && it.healthy_after.is_none() && it.unhealthy_after.is_none()
            }),
        }
    }
}

fn is_built_in(filter: &Filter) -> bool {
    match filter {
        Filter::RequestHeaders(changes) => !OVERRIDABLE_HEADERS
            .iter()
            .any(|it| changes.contains_key(*it)),
        Filter::ResponseHeaders(_) => true,
        Filter::Rewrite(Rewrite::ReplacePrefix(_) | Rewrite::AddPrefix(_)) => true,
        Filter::Cors(cors) => !cors.reflects,
        _ => false,
    }
}

/// Whether the proxy itself, and not only its agent, may send requests to one of these backends.
pub fn dials_any(table: &Table, sidecar: &Sidecar, backends: &Assignments) -> bool {
    if backends.is_empty() {
        return false;
    }
    let abilities = Abilities::new(table, Some(sidecar), backends);
    let native = table
        .virtual_hosts()
        .values()
        .filter(|it| !abilities.relays_whole(it));
    let rules = native.flat_map(|it| &it.rules);
    rules
        .filter(|rule| !abilities.relays(&rule.action))
        .filter_map(|rule| rule.action.forward())
        .any(|forward| backends.contains_key(&forward.backend))
}

/// Whether one of the `changed` backends passes from the proxy to the agent, or back.
pub fn changes_hands(earlier: &Assignments, changed: &Assignments) -> bool {
    changed.iter().any(|(backend, endpoints)| {
        earlier.get(backend).is_none_or(|before| {
            ResolvedEndpoint::any_needs_lookup(before)
                != ResolvedEndpoint::any_needs_lookup(endpoints)
        })
    })
}
