//! Traefik has routers for each protocol, where one Route serves both.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

use crate::api;
use crate::compiler::translate::note::{Loss, Note, Source};
use crate::compiler::translate::options::{Response, plain_redirect};
use crate::compiler::translate::plan::Plan;
use crate::model::{Protocols, Return, Stage};

const PLAIN: [&str; 2] = ["web", "http"];
const SECURE: [&str; 2] = ["websecure", "https"];

/// `field` is where the entry points are written. None means all.
pub fn enter(plan: &mut Plan, entry_points: &[&str], has_tls: bool, field: &str) {
    let only = |known: [&str; 2]| {
        !entry_points.is_empty() && entry_points.iter().all(|name| known.contains(name))
    };
    if has_tls && only(PLAIN) {
        plan.lose(Loss::Detail, field, "has TLS on the entry point for plain HTTP, and is served on the HTTPS port; name websecure");
    }
    if has_tls || only(SECURE) {
        plan.protocols = Protocols::Redirect;
        plan.is_only_secure = true;
    } else if only(PLAIN) {
        plan.protocols = Protocols::HttpOnly;
    }
    if let Some(name) = entry_points
        .iter()
        .find(|name| !PLAIN.contains(name) && !SECURE.contains(name))
    {
        let why = "is not web or websecure, so it may not be public; serve it only on a gateway that is as private";
        plan.lose(Loss::Guard, field, format!("{name:?} {why}"));
    }
}

/// `plans` are those of one namespace on one host.
pub fn join_protocols(plans: Vec<Plan>, notes: &mut Vec<(Arc<Source>, Note)>) -> Vec<Plan> {
    let (plain, mut plans): (Vec<_>, Vec<_>) = plans
        .into_iter()
        .partition(|plan| plan.protocols == Protocols::HttpOnly);
    if plain.is_empty() {
        return plans;
    }
    let secure = plans.len();
    // The positions of those that redirect plain HTTP, by their match.
    let mut twins = HashMap::<_, VecDeque<usize>>::new();
    for (at, plan) in plans.iter().enumerate() {
        if plan.protocols == Protocols::Redirect {
            twins
                .entry((plan.coverage.clone(), plan.conditions.clone()))
                .or_default()
                .push_back(at);
        }
    }
    let only_redirects = plain.iter().all(|plan| plan.redirects)
        && plans.iter().all(|it| it.protocols == Protocols::Redirect);
    let mut has_given_to_all = false;
    for mut plan in plain {
        let alike = twins
            .entry((plan.coverage.clone(), plan.conditions.clone()))
            .or_default();
        if plan.redirects && only_redirects && secure > 0 {
            if !std::mem::replace(&mut has_given_to_all, true) {
                plans
                    .iter_mut()
                    .for_each(|other| take_redirects(other, &plan));
            }
            continue;
        }
        match alike.front().map(|&at| &mut plans[at]) {
            Some(twin) if plan.rank.priority == twin.rank.priority && plan.redirects => {
                take_redirects(twin, &plan)
            }
            Some(twin)
                if plan.rank.priority == twin.rank.priority && plan.has_same_effect(twin) =>
            {
                twin.protocols = Protocols::Both;
                alike.pop_front();
            }
            Some(twin) if plan.rank.priority <= twin.rank.priority => {
                let why =
                    "plain HTTP is redirected to the rule for HTTPS, as one Route serves both";
                notes.push((
                    plan.source.clone(),
                    Note::new(Loss::Detail, &plan.field, why),
                ));
            }
            _ => {
                if plan.redirects {
                    plan.options.response = Some(Response::Redirect(api::Redirect {
                        scheme: Some(api::Scheme::Https),
                        ..plain_redirect()
                    }));
                }
                if secure > 0 {
                    plan.lose_here(
                        Loss::Detail,
                        "is for plain HTTP only, so its paths answer 404 over HTTPS, whatever rule had them",
                    );
                }
                plans.push(plan);
            }
        }
    }
    plans
}

/// `secure` redirects plain HTTP with the statuses that `plain` has for that.
fn take_redirects(secure: &mut Plan, plain: &Plan) {
    let returns = &mut secure.emulation.returns;
    if !returns.iter().any(Return::leads_to_https) {
        let redirects = plain
            .emulation
            .returns
            .iter()
            .filter(|it| it.leads_to_https())
            .take(2);
        returns.splice(
            0..0,
            redirects.map(|it| Return {
                stage: Stage::Host,
                ..it.clone()
            }),
        );
    }
}

/// `plans` are those of one namespace on one host, highest first.
pub fn note_redirected(plans: &mut [Plan]) {
    let mut secure = BTreeSet::new();
    for plan in plans {
        let start = plan.coverage.start().to_owned();
        if plan.protocols == Protocols::Redirect {
            if plan.is_only_secure {
                secure.insert(start);
            }
            continue;
        }
        let is_under_one = start
            .char_indices()
            .any(|(at, _)| secure.contains(&start[..at]));
        if is_under_one
            || secure
                .range(start.clone()..)
                .next()
                .is_some_and(|other| other.starts_with(&start))
        {
            plan.lose_here(
                Loss::Detail,
                "a rule for HTTPS only comes first for some of its paths, and redirects plain HTTP",
            );
        }
    }
}
