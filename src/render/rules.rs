//! What both renderers ask about a rule.

use std::borrow::Cow;

use super::{Sidecar, abilities::Abilities};
use crate::model::{Action, Forward, Refusal, ResolvedEndpoint, Rule, VirtualHost};

/// What a proxy can do for `action`. With no agent, what needs one fails closed.
pub(super) fn feasible<'a>(action: &'a Action, sidecar: Option<&Sidecar>) -> Cow<'a, Action> {
    let lacks_a_port = |forward: &Forward| {
        forward
            .backend
            .endpoints
            .iter()
            .any(|it| it.port_name.is_some())
    };
    match action.forward() {
        _ if sidecar.is_none() && Abilities::agentless().needs_agent(action) => {
            Cow::Owned(Action::Refuse(Refusal::AgentRequired))
        }
        Some(forward) if lacks_a_port(forward) => {
            Cow::Owned(Action::Refuse(Refusal::ServiceNotFound))
        }
        _ => Cow::Borrowed(action),
    }
}

/// Whether the proxy must log which object the rule is of.
pub(super) fn is_tagged(rule: &Rule, sidecar: Option<&Sidecar>) -> bool {
    sidecar.is_some_and(|sidecar| sidecar.telemetry.needs_requests())
        && rule.reads_headers_or_query()
}

/// The rules with a path pattern. The proxies read escapes and `//` differently, so the agent takes such paths there.
/// It does so for all rules where a shorter prefix can win, as the proxies then cannot tell which paths are ambiguous.
pub(super) fn with_patterns(virtual_host: &VirtualHost) -> impl Iterator<Item = &Rule> {
    let takes_all = !virtual_host.is_longest_first();
    virtual_host
        .rules
        .iter()
        .filter(move |rule| takes_all || rule.route.matcher.conditions.path_regex.is_some())
}

/// How often a round robin must be asked to be all but sure that it offers another resolved endpoint than a dead one, whose turn
/// may come many times in a row. `None` if there is no other.
pub(super) fn dial_attempts(resolved_endpoints: &[ResolvedEndpoint]) -> Option<u64> {
    let total: u64 = resolved_endpoints
        .iter()
        .map(|resolved_endpoint| resolved_endpoint.weight)
        .sum();
    let weight_of = |alike: &[ResolvedEndpoint]| {
        alike
            .iter()
            .map(|resolved_endpoint| resolved_endpoint.weight)
            .sum::<u64>()
    };
    let heaviest_endpoint = resolved_endpoints
        .chunk_by(|a, b| a.endpoint == b.endpoint)
        .map(weight_of)
        .filter(|&it| it < total)
        .max();
    let heaviest = heaviest_endpoint.or(resolved_endpoints
        .iter()
        .map(|resolved_endpoint| resolved_endpoint.weight)
        .max())?;
    // A power of two, so that many backends share one setting.
    Some(
        (8 * total)
            .checked_div(total - heaviest)?
            .next_power_of_two()
            .min(128),
    )
}
