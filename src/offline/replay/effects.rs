//! How one request fares differently: between two tables, or between the log and a table.

use std::collections::BTreeMap;

use serde::Serialize;

use super::logged::{Choice, Logged};
use super::names::short_host;
use super::pods::Routed;
use crate::model::{Endpoint, ObjectKey, Outcome};
use crate::offline::report::{describe, lost_guard};

/// Two shares of a split that differ by less are the same.
const TOLERANCE: f64 = 1e-9;

/// The gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum EffectKind {
    Unguarded,
    Refused,
    Rerouted,
    /// The same backend gets another path.
    Rewritten,
    NewlyGuarded,
    NewlyServed,
    Undecided,
}

/// For each kind, why. No reason quotes the request.
pub type Effects = BTreeMap<EffectKind, String>;

pub fn undecided(why: impl Into<String>) -> Effects {
    Effects::from([(EffectKind::Undecided, why.into())])
}

pub fn between(before: &Routed<'_>, after: &Routed<'_>, host: &str) -> Effects {
    let mut effects = Effects::new();
    let mut moved =
        |kind| effects.insert(kind, format!("{}, and then {}", told(before), told(after)));
    match (before.refusal(), after.refusal()) {
        (Some(_), Some(_)) => return Effects::new(),
        (None, Some(_)) => {
            moved(EffectKind::Refused);
            return effects;
        }
        (Some(_), None) => moved(EffectKind::NewlyServed),
        (None, None) => match destinations(before, after) {
            Overlap::None => moved(EffectKind::Rerouted),
            Overlap::Partial => {
                let why = format!("weights decide which of them move, to {}", told(after));
                effects.insert(EffectKind::Undecided, why)
            }
            Overlap::Whole if backend_path(before) == backend_path(after) => None,
            Overlap::Whole => {
                let why = format!("another path is sent to {}", told(after));
                effects.insert(EffectKind::Rewritten, why)
            }
        },
    };
    let (Some(was), Some(is)) = (before.guarded(), after.guarded()) else {
        return effects;
    };
    if let Some(lost) = lost_guard(was, is, host) {
        let why = format!("{} {}", was.taken.key, lost.sentence(&|_| true));
        effects.insert(EffectKind::Unguarded, why);
    }
    if before.refusal().is_none() && lost_guard(is, was, host).is_some() {
        let why = format!(
            "{} has a guard that they did not have to pass",
            is.taken.key
        );
        effects.insert(EffectKind::NewlyGuarded, why);
    }
    effects
}

/// `reaches_upstream` is `None` if the log names none.
pub fn since_log(
    logged: &Logged<'_>,
    reaches_upstream: Option<bool>,
    after: &Routed<'_>,
) -> Effects {
    let mut effects = Effects::new();
    let was = || match (&logged.choice, &logged.router) {
        (Choice::Upstream(name), _) => format!("the upstream {}", shortened(name)),
        (Choice::Object(key), _) => shortened(&key.to_string()).into(),
        (Choice::NoRoute, _) => "no route".into(),
        (Choice::Unknown, Some(router)) => format!("the router {}", shortened(router)),
        (Choice::Unknown, None) => "served".into(),
    };
    let mut add = |kind| {
        effects.insert(
            kind,
            format!("{} in the log, and then {}", was(), told(after)),
        )
    };
    if after.refusal().is_some() {
        if logged.was_served() {
            add(EffectKind::Refused);
        }
        return effects;
    }
    let is_elsewhere = match (&logged.choice, reaches_upstream) {
        _ if !after.forwards() => logged.reached_backend == Some(true),
        (_, Some(reaches)) => !reaches,
        (Choice::Object(key), _) => !leads_as(after, key),
        _ => false,
    };
    if logged.choice == Choice::NoRoute {
        // The gateway's own answers, as to ACME challenges, have no route either.
        if after.taker.is_some() {
            add(EffectKind::NewlyServed);
        }
    } else if is_elsewhere {
        add(EffectKind::Rerouted);
    }
    if logged.was_stopped_by_a_guard()
        && after.forwards()
        && let Some(guarded) = after.guarded()
        && guarded.client_ca.is_none()
        && !guarded.taken.is_guarded()
    {
        let why = format!("a guard refused them, and {} has none", guarded.taken.key);
        effects.insert(EffectKind::Unguarded, why);
    }
    effects
}

/// Whether `object` takes the request, or has the destination of the one that does.
fn leads_as(routed: &Routed<'_>, object: &ObjectKey) -> bool {
    let Some(taker) = &routed.taker else {
        return false;
    };
    let entry = || {
        routed
            .table
            .entries()
            .get(object)
            .filter(|_| object.namespace == taker.key.namespace)
    };
    taker.key == object
        || entry().is_some_and(|entry| match entry.routes() {
            [only] => only.destination == taker.route.destination,
            _ => false,
        })
}

enum Overlap {
    None,
    Partial,
    Whole,
}

fn destinations(before: &Routed<'_>, after: &Routed<'_>) -> Overlap {
    if let (Outcome::Forward { forward: was, .. }, Outcome::Forward { forward: is, .. }) =
        (&before.outcome, &after.outcome)
        && was.backend.endpoints == is.backend.endpoints
    {
        return Overlap::Whole;
    }
    let [was, is] = [before, after].map(|routed| {
        let mut shares = BTreeMap::new();
        add_shares(&mut shares, &routed.outcome, 1.0);
        shares
    });
    let common: f64 = was
        .iter()
        .filter_map(|(name, share)| Some(share.min(*is.get(name)?)))
        .sum();
    if common < TOLERANCE {
        Overlap::None
    } else if common < 1.0 - TOLERANCE {
        Overlap::Partial
    } else {
        Overlap::Whole
    }
}

/// Adds the share of requests that goes to each destination.
fn add_shares(shares: &mut BTreeMap<String, f64>, outcome: &Outcome, share: f64) {
    let name = match outcome {
        Outcome::Forward { forward, .. } => {
            let endpoints = &forward.backend.endpoints;
            let total: f64 = endpoints.iter().map(|it| f64::from(it.weight)).sum();
            for endpoint in endpoints {
                *shares.entry(address(endpoint)).or_default() +=
                    share * f64::from(endpoint.weight) / total;
            }
            return;
        }
        Outcome::Split(legs) => {
            let total: f64 = legs.iter().map(|leg| f64::from(leg.weight)).sum();
            for leg in legs {
                add_shares(shares, &leg.value, share * f64::from(leg.weight) / total);
            }
            return;
        }
        Outcome::Redirect { location, .. } => location.url(443),
        other => told_outcome(other),
    };
    *shares.entry(name).or_default() += share;
}

fn address(endpoint: &Endpoint) -> String {
    match &endpoint.port_name {
        Some(name) => format!("{}:{name}", short_host(endpoint)),
        None => format!("{}:{}", short_host(endpoint), endpoint.port),
    }
}

fn backend_path<'r>(routed: &'r Routed<'_>) -> Option<&'r str> {
    routed.legs().find_map(|leg| match leg {
        Outcome::Forward { target, .. } => target.split('?').next(),
        _ => None,
    })
}

/// Such as "Route shop/cart (http://cart.shop.svc)".
fn told(routed: &Routed<'_>) -> String {
    let legs = Vec::from_iter(routed.legs().map(told_outcome)).join(" or ");
    match &routed.taker {
        Some(taker) => format!("{} ({legs})", taker.key),
        None => legs,
    }
}

fn told_outcome(outcome: &Outcome) -> String {
    match outcome {
        Outcome::Forward { forward, .. } => describe::endpoints(&forward.backend),
        Outcome::Redirect { status, .. } => format!("a {status} redirect"),
        Outcome::Respond { response, .. } => format!("a fixed {}", response.status),
        Outcome::Refuse(refusal) => format!("{} {}", refusal.status(), refusal.code()),
        _ => "the gateway's own response".into(),
    }
}

/// Text from the log may be of any length.
pub fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(200)]
}
