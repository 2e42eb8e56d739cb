//! From a verdict and the proxies' progress to conditions.

use super::backends::Backends;
use crate::api::{Condition, ConditionStatus, ConditionType, Status};
use crate::compiler::{Problem, Reason, Report, Serving, Verdict};
use crate::operator::view::Rollback;

/// Room for several faults, and within what an Event may say.
const MAX_MESSAGE_BYTES: usize = 1000;

/// How far an object has come on its way to the proxies.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Delivery {
    Unpublished,
    Held,
    /// The proxies have an earlier spec in its place. This holds the message.
    RolledBack(String),
    /// Published for stock proxies, which report nothing.
    Agentless,
    /// Published, and no agent is there to load it.
    NoAgents,
    Loading,
    /// It has been served, and the proxies that showed so have stopped or are starting again.
    ServedBefore,
    Rejected(String),
    /// The API server refuses what it needs.
    Blocked(String),
    Served,
}

impl Delivery {
    /// Whether clients may be sent to it.
    pub fn has_arrived(&self) -> bool {
        matches!(
            self,
            Self::Served | Self::ServedBefore | Self::Agentless | Self::RolledBack(_)
        )
    }
}

/// A condition without its times.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Fact {
    pub type_: ConditionType,
    pub status: ConditionStatus,
    pub reason: String,
    pub message: String,
}

impl Fact {
    fn new(
        type_: ConditionType,
        status: impl Into<ConditionStatus>,
        reason: &str,
        message: impl Into<String>,
    ) -> Self {
        Self {
            type_,
            status: status.into(),
            reason: reason.into(),
            message: message.into(),
        }
    }

    pub fn is_in(&self, status: &Status, generation: i64) -> bool {
        status.condition(self.type_).is_some_and(|written| {
            (
                written.status,
                &*written.reason,
                &*written.message,
                written.observed_generation,
            ) == (self.status, &*self.reason, &*self.message, generation)
        })
    }

    /// The time moves only when the status does.
    pub fn condition(&self, earlier: &Status, generation: i64, now: &str) -> Condition {
        let unchanged = earlier
            .condition(self.type_)
            .filter(|earlier| earlier.status == self.status);
        Condition {
            type_: self.type_,
            status: self.status,
            reason: self.reason.as_str().into(),
            message: self.message.as_str().into(),
            observed_generation: generation,
            last_transition_time: unchanged.map_or_else(
                || now.into(),
                |earlier| earlier.last_transition_time.clone(),
            ),
        }
    }
}

/// What bears on an object's conditions besides its verdict.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Situation {
    pub delivery: Delivery,
    /// It is a Plugin whose deletion waits.
    pub in_use: bool,
    /// What it lacks may still be on its way, as when a release applies a route with its Certificate.
    pub awaits_references: bool,
    pub backends: Option<Fact>,
}

/// `written` is the status in the cluster.
pub fn backends_ready(backends: &Backends, written: &Status) -> Option<Fact> {
    let type_ = ConditionType::BackendsReady;
    Some(match (backends, written.condition(type_)) {
        (Backends::NoPods, _) => return None,
        (Backends::Ready, _) => Fact::new(type_, true, "BackendsReady", ""),
        (Backends::Unready(message), _) => Fact::new(type_, false, "NoReadyPods", message),
        (Backends::Undecided(_), Some(kept)) => {
            Fact::new(type_, kept.status, &kept.reason, &kept.message)
        }
        (Backends::Undecided(_), None) => Fact::new(
            type_,
            ConditionStatus::Unknown,
            "Pending",
            "No pod is ready yet.",
        ),
    })
}

/// Accepted, ResolvedRefs, Programmed, Ready, Stalled and Reconciling, and BackendsReady if there are pods.
pub fn facts(verdict: &Verdict, situation: &Situation) -> Vec<Fact> {
    let Situation {
        delivery,
        in_use,
        awaits_references,
        backends,
    } = situation;
    let accepted = accepted(verdict);
    let resolved = resolved(verdict);
    let programmed = programmed(verdict, delivery);
    let message = "Deletion waits while objects bind this Plugin, and it keeps running; remove the bindings to let it go.";
    let deleting = Fact::new(ConditionType::Ready, !in_use, "InUse", message);
    let mut causes = [&accepted, &resolved, &deleting, &programmed];
    if matches!(delivery, Delivery::RolledBack(_)) {
        // The others are about the earlier spec.
        causes.rotate_right(1);
    }
    let failing = causes
        .into_iter()
        .find(|fact| fact.status == ConditionStatus::False);
    let is_stalled = !verdict.refused.is_empty()
        || (!awaits_references && verdict.unresolved.iter().any(|problem| !problem.waiting))
        || matches!(delivery, Delivery::Rejected(_) | Delivery::RolledBack(_));
    let abnormal = |type_, holds: bool| match failing {
        Some(cause) if holds => Fact::new(type_, true, &cause.reason, cause.message.clone()),
        _ => Fact::new(type_, false, "AsExpected", ""),
    };
    let stalled = abnormal(ConditionType::Stalled, is_stalled);
    let reconciling = abnormal(ConditionType::Reconciling, !is_stalled);
    let ready = match failing {
        Some(cause) => Fact {
            type_: ConditionType::Ready,
            ..cause.clone()
        },
        None if matches!(verdict.report.as_deref(), Some(Report::Ingress { .. }))
            && !verdict.warnings.is_empty() =>
        {
            Fact::new(
                ConditionType::Ready,
                true,
                &if verdict.differs() {
                    Reason::Differs
                } else {
                    Reason::Ignored
                }
                .to_string(),
                list(&verdict.warnings),
            )
        }
        None => ready(verdict),
    };
    [accepted, resolved, programmed, ready, stalled, reconciling]
        .into_iter()
        .chain(backends.clone())
        .collect()
}

/// Of the warnings, only that of a bad API key means that some callers are turned away.
fn ready(verdict: &Verdict) -> Fact {
    let mut warnings = verdict.warnings.clone();
    warnings.retain(|warning| warning.reason == Reason::InvalidSecret);
    let reason = warnings
        .first()
        .map_or("Ready".into(), |it| it.reason.to_string());
    Fact::new(ConditionType::Ready, true, &reason, list(&warnings))
}

fn accepted(verdict: &Verdict) -> Fact {
    let Some(first) = verdict.refused.first() else {
        return Fact::new(ConditionType::Accepted, true, "Accepted", "");
    };
    let meanwhile = match verdict.serving {
        Serving::Previous(generation) => {
            format!(" The last accepted spec (generation {generation}) is still being served.")
        }
        Serving::Closed => " Until then, its requests get 503.".into(),
        Serving::Current => " The rest of it is served.".into(),
        Serving::Nothing => String::new(),
    };
    Fact::new(
        ConditionType::Accepted,
        false,
        &first.reason.to_string(),
        list(&verdict.refused) + meanwhile.as_str(),
    )
}

fn resolved(verdict: &Verdict) -> Fact {
    match (verdict.unresolved.first(), verdict.refused.first()) {
        (Some(first), _) => Fact::new(
            ConditionType::ResolvedRefs,
            false,
            &first.reason.to_string(),
            list(&verdict.unresolved),
        ),
        (
            None,
            Some(Problem {
                reason: Reason::Invalid,
                ..
            }),
        ) => Fact::new(
            ConditionType::ResolvedRefs,
            ConditionStatus::Unknown,
            "Invalid",
            "References are looked up once the spec is valid.",
        ),
        _ => Fact::new(ConditionType::ResolvedRefs, true, "ResolvedRefs", ""),
    }
}

fn programmed(verdict: &Verdict, delivery: &Delivery) -> Fact {
    let not =
        |reason: &str, message: &str| Fact::new(ConditionType::Programmed, false, reason, message);
    let unknown = |message: &str| {
        Fact::new(
            ConditionType::Programmed,
            ConditionStatus::Unknown,
            "NoAgents",
            message,
        )
    };
    match delivery {
        Delivery::RolledBack(message) if verdict.refused.is_empty() => {
            not(Rollback::REASON, message)
        }
        Delivery::RolledBack(message) => not(
            Rollback::REASON,
            clipped(&format!(
                "{message} That version is refused today: {}",
                list(&verdict.refused)
            )),
        ),
        _ if !verdict.refused.is_empty() && verdict.serving != Serving::Current => not(
            "Pending",
            "This generation is not accepted, so it is not served.",
        ),
        _ if verdict.serving == Serving::Nothing => not(
            "Pending",
            "Nothing is served until its references are resolved.",
        ),
        Delivery::Unpublished => not("Pending", "The ConfigMaps are not written yet."),
        Delivery::Loading => not(
            "Pending",
            "Not every proxy has shown yet that it serves this generation.",
        ),
        Delivery::Held => not(
            "Held",
            "Publishing is held, so this change waits in the draft; run pointsman publish or pointsman resume.",
        ),
        Delivery::Rejected(why) => not("ProxyRejected", clipped(why)),
        Delivery::Blocked(why) => not(&Reason::ApiRefused.to_string(), clipped(why)),
        Delivery::NoAgents => not(
            "NoAgents",
            "No gateway pod runs, so no proxy has served this generation; start one, or for stock proxies give the operator --agentless.",
        ),
        Delivery::Agentless => unknown(
            "The ConfigMaps are written. No agent runs, so nothing shows that a proxy serves them.",
        ),
        Delivery::ServedBefore => {
            unknown("This generation has been served. The gateway's pods are down or starting.")
        }
        Delivery::Served => Fact::new(ConditionType::Programmed, true, "Programmed", ""),
    }
}

pub fn list(problems: &[Problem]) -> String {
    let mut text = String::new();
    for (shown, problem) in problems.iter().enumerate() {
        let next = format!("{}.", clipped(&problem.fault.to_string()));
        if shown > 0 && text.len() + next.len() > MAX_MESSAGE_BYTES {
            return format!(
                "{text} And {} more, which pointsman check lists.",
                problems.len() - shown
            );
        }
        text = if shown == 0 {
            next
        } else {
            format!("{text} {next}")
        };
    }
    text
}

pub fn clipped(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_MESSAGE_BYTES)]
}
