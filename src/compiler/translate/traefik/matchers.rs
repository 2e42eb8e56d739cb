//! Which requests each alternative of a rule takes.

use std::{collections::BTreeMap, sync::Arc};

use super::paths;
use super::rule::{self, Matcher, Term};
use crate::compiler::translate::conditions::HeaderCondition;
use crate::compiler::translate::coverage::MAX_EXPRESSION_BYTES;
use crate::compiler::translate::guard::{Guard, IpAllowlist};
use crate::compiler::translate::hosts::Work;
use crate::compiler::translate::note::{Loss, Source};
use crate::compiler::translate::plan::Plan;
use crate::model::{Host, Pattern};

/// The ways to write one label of a host, and then those for one or more.
const ONE_LABEL: [&str; 6] = [
    "[^.]+",
    r"[^\.]+",
    "[a-z0-9-]+",
    "[a-zA-Z0-9-]+",
    r"[\w-]+",
    r"[a-z0-9\-]+",
];
const ANY_LABELS: [&str; 2] = [".+", ".*"];

pub fn plans(source: &Arc<Source>, field: &str, rule: &str, work: &mut Work) -> Vec<Plan> {
    let Some(terms) = rule::parse(rule) else {
        // Traefik may still parse the rule, so any host that it names is affected.
        let why = "the rule does not parse, or is too large; write its Routes by hand";
        work.note(source, Loss::Rule, &format!("{field}.match"), why);
        let named = rule
            .split(['`', '"'])
            .filter(|text| text.contains('.'))
            .filter_map(|text| Host::parse(text).ok());
        let closed = named.map(|host| {
            let mut plan = Plan::new(source, field.into(), host);
            plan.lose(Loss::Behaviour, &format!("{field}.match"), why);
            plan
        });
        return closed.collect();
    };
    // Alternatives that differ only in their method or their client's address are one route.
    let mut joined: BTreeMap<Term<'_>, [Vec<Option<&str>>; 2]> = BTreeMap::new();
    for mut term in terms {
        let taken = ["Method", "ClientIP"].map(|name| {
            let at = term
                .iter()
                .position(|matcher| matcher.name == name && !matcher.is_negated)?;
            Some(term.remove(at).arguments[0])
        });
        joined
            .entry(term)
            .or_default()
            .iter_mut()
            .zip(taken)
            .for_each(|(all, one)| all.push(one));
    }
    let plans = joined.into_iter().filter_map(|(term, [methods, clients])| {
        let mut plan = Plan::new(source, field.into(), Host::any());
        let pairs: std::collections::BTreeSet<_> = methods.iter().zip(&clients).collect();
        let [methods, clients] = [&methods, &clients].map(|all| {
            all.iter()
                .copied()
                .collect::<std::collections::BTreeSet<_>>()
        });
        if pairs.len() != methods.len() * clients.len() {
            plan.lose_here(
                Loss::Guard,
                "the rule ties methods to addresses; write a route for each",
            );
        }
        if let Some(methods) = methods
            .into_iter()
            .map(|it| it.map(str::to_uppercase))
            .collect::<Option<Vec<_>>>()
        {
            plan.conditions.methods = methods;
        }
        if let Some(clients) = clients.into_iter().collect::<Option<Vec<_>>>() {
            let cidrs = Some(clients.into_iter().map(String::from).collect());
            plan.guards.push(Guard::IpAllowlist(IpAllowlist {
                cidrs,
                deny: Vec::new(),
            }));
            plan.lose_here(
                Loss::Detail,
                "a client outside ClientIP gets 403, and not the next rule",
            );
        }
        let (of_paths, others): (Vec<_>, Vec<_>) = term
            .iter()
            .partition(|matcher| matcher.name.starts_with("Path"));
        paths::match_all(&mut plan, &of_paths)?;
        for matcher in others {
            let has_requests = narrow(&mut plan, matcher)
                .map_err(|why| work.note(source, Loss::Rule, field, why))
                .ok()?;
            if !has_requests {
                return None;
            }
        }
        Some(plan)
    });
    plans.collect()
}

/// Returns whether the plan still matches any request.
fn narrow(
    plan: &mut Plan,
    Matcher {
        name,
        arguments,
        is_negated,
    }: &Matcher<'_>,
) -> Result<bool, String> {
    match (*name, &arguments[..], is_negated) {
        ("Host" | "HostHeader", ["*"], false) => {}
        ("Host" | "HostHeader", [name], false) => {
            let host = Host::parse(name).map_err(|why| format!("the host {why}"))?;
            let is_possible =
                plan.host.is_any() || host.is_covered_by(plan.host.as_str()) || host.is_wildcard();
            if plan.host.is_any() || !host.is_wildcard() {
                plan.host = host;
                plan.host_pattern = None;
            }
            return Ok(is_possible);
        }
        ("HostRegexp", [pattern], false) if plan.host.is_any() => match_hosts(plan, pattern),
        ("Header" | "Headers", [name, value], false) => plan
            .conditions
            .headers
            .push(HeaderCondition::exact(name, value)),
        ("HeaderRegexp" | "HeadersRegexp", [name, regex], false) => {
            plan.conditions
                .headers
                .push(HeaderCondition::regex(name, format!(".*(?:{regex}).*")));
        }
        ("Query", [name, value], false) if !name.contains('=') => {
            plan.conditions.require_parameter(name, value)
        }
        ("Query", [pair], false) if let Some((name, value)) = pair.split_once('=') => {
            plan.conditions.require_parameter(name, value);
        }
        ("ClientIP", ranges, true) => {
            let deny = ranges.iter().map(|range| range.to_string()).collect();
            plan.guards
                .push(Guard::IpAllowlist(IpAllowlist { cidrs: None, deny }));
            plan.lose_here(
                Loss::Detail,
                "a client within !ClientIP gets 403, and not the next rule",
            );
        }
        _ => {
            let not = if *is_negated { "!" } else { "" };
            plan.lose_here(
                Loss::Behaviour,
                format!("a Route cannot match as this rule's {not}{name} does; split the rule"),
            );
        }
    }
    Ok(true)
}

fn match_hosts(plan: &mut Plan, written: &str) {
    let expression = paths::from_template(written, "[^.]+")
        .map_or_else(|| written.into(), |inner| format!("^{inner}$"));
    let bare = expression.trim_start_matches('^').trim_end_matches('$');
    if ANY_LABELS.contains(
        &bare
            .trim_start_matches("(?:")
            .trim_start_matches('(')
            .trim_end_matches(')'),
    ) {
        return;
    }
    let name = |text: &str| Host::parse(&text.replace(r"\.", ".")).ok();
    let wildcard = |labels: &[&str]| {
        let spellings = labels.iter().flat_map(|label| {
            [
                label.to_string(),
                format!("({label})"),
                format!("(?:{label})"),
            ]
        });
        spellings
            .into_iter()
            .find_map(|label| name(&format!("*{}", bare.strip_prefix(&label)?)))
    };
    match (
        name(bare).or_else(|| wildcard(&ONE_LABEL)),
        wildcard(&ANY_LABELS),
    ) {
        (Some(host), _) => plan.host = host,
        (_, Some(host)) => {
            plan.lose_here(
                Loss::Detail,
                format!("{host} matches one label, and HostRegexp matched more"),
            );
            plan.host = host;
        }
        // One that cannot be read may match any host.
        _ => {
            let is_short = expression.len() <= MAX_EXPRESSION_BYTES;
            let pattern = if is_short {
                Pattern::parse(&format!("(?i).*(?:{expression}).*")).ok()
            } else {
                None
            };
            plan.host_pattern = pattern.or_else(|| Pattern::parse(".*").ok());
        }
    }
}
