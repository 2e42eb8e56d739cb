//! The Events that go with a change of status, or with a certificate.

use chrono::Utc;
use k8s_openapi::api::core::v1::ObjectReference;
use kube::Client;
use kube::runtime::events::{Event, EventType, Recorder};

use super::conditions::clipped;
use crate::api::{ConditionStatus, ConditionType, Status};
use crate::cluster::{bounded, resource};
use crate::compiler::Reason;
use crate::model::{Kind, ObjectKey, digest};
use crate::operator::view::{Observed, View};

/// A host or a certificate may have thousands of routes.
const MAX_TOLD_IN_A_NAMESPACE: usize = 8;
/// How long Kubernetes keeps an Event, by default.
const EVENT_SECONDS: i64 = 3600;

/// A Warning when an object needs a person or lacks something, and a Normal Event when it is fixed. A change that just
/// works gets no Event, nor does the wait for a Domain.
pub async fn announce(recorder: &Recorder, observed: &Observed, status: &Status) {
    let (type_, (reason, note)) = match (trouble(&observed.status), trouble(status)) {
        (before, Some(now)) if before.as_ref() != Some(&now) => (EventType::Warning, now),
        (_, None) if let Some(verdict) = ingress_verdict(observed, status) => verdict,
        (Some((reason, _)), None) => (
            EventType::Normal,
            ("Mended".into(), format!("{reason} no longer holds.")),
        ),
        _ => return,
    };
    // The recorder folds Events with one action and reason into the first, whose note may then be stale.
    let mut action = format!("Reconcile generation {}", observed.object.generation);
    if !observed.object.key.kind.is_own() {
        // Its annotations change within a generation.
        action = format!("{action} ({})", digest(note.as_bytes()));
    }
    let event = Event {
        type_,
        reason,
        note: Some(note),
        action,
        secondary: None,
    };
    if let Err(error) = bounded(recorder.publish(&event, &regarding(observed))).await {
        tracing::debug!(%error, object = %observed.object.key, "cannot record an Event");
    }
}

/// An Ingress has no conditions, so it is told when it comes to be served, and how.
fn ingress_verdict(observed: &Observed, status: &Status) -> Option<(EventType, (String, String))> {
    let ready = |status: &Status| {
        let condition = status
            .condition(ConditionType::Ready)
            .filter(|it| it.status == ConditionStatus::True)?;
        Some((
            condition.reason.clone(),
            condition.message.clone(),
            status.observed_generation,
        ))
    };
    let now = ready(status).filter(|now| {
        observed.object.key.kind == Kind::Ingress && ready(&observed.status).as_ref() != Some(now)
    })?;
    // An operator that starts sees every Ingress for the first time.
    let is_old = observed.status.conditions.is_empty()
        && observed.object.created < Utc::now().timestamp() - EVENT_SECONDS;
    match now {
        (_, message, _) if message.is_empty() => (!is_old).then(|| {
            (
                EventType::Normal,
                ("Served".into(), "It is served as written.".into()),
            )
        }),
        (reason, message, _) => Some((EventType::Warning, (reason, clipped(&message).into()))),
    }
}

/// The reason and the message.
fn trouble(status: &Status) -> Option<(String, String)> {
    let with = |type_, wanted| {
        status
            .condition(type_)
            .filter(|condition| condition.status == wanted)
    };
    let lacking = with(ConditionType::ResolvedRefs, ConditionStatus::False)
        .filter(|condition| condition.reason != Reason::DomainNotVerified.to_string());
    let blocked = with(ConditionType::Programmed, ConditionStatus::False)
        .filter(|condition| condition.reason == Reason::ApiRefused.to_string());
    let cause = with(ConditionType::Stalled, ConditionStatus::True)
        .or(lacking)
        .or(blocked)?;
    Some((cause.reason.clone(), clipped(&cause.message).to_owned()))
}

/// Which of the mappings and Routes among `keys` get an Event that concerns them all.
pub fn audience<'a>(
    view: &View,
    keys: impl Iterator<Item = &'a ObjectKey>,
) -> Vec<ObjectReference> {
    let mut keys: Vec<_> = keys
        .filter(|key| key.kind != Kind::EnvironmentBackend)
        .collect();
    keys.sort_by_key(|key| (&key.namespace, *key));
    keys.dedup();
    let told = keys
        .chunk_by(|a, b| a.namespace == b.namespace)
        .flat_map(|all| all.iter().take(MAX_TOLD_IN_A_NAMESPACE));
    told.filter_map(|key| Some(regarding(view.observed.get(*key)?)))
        .collect()
}

pub async fn tell(client: Client, objects: Vec<ObjectReference>, event: Event) {
    for object in objects {
        // A recorder that is kept would fold this into an earlier Event, whose note is of another try or host.
        if let Err(error) =
            bounded(Recorder::new(client.clone(), "pointsman".into()).publish(&event, &object))
                .await
        {
            tracing::warn!(%error, "cannot record an Event");
        }
    }
}

/// How an Event names the object.
pub fn regarding(observed: &Observed) -> ObjectReference {
    let key = &observed.object.key;
    ObjectReference {
        api_version: Some(resource(key.kind).api_version),
        kind: Some(key.kind.to_string()),
        namespace: key.kind.is_namespaced().then(|| key.namespace.to_string()),
        name: Some(key.name.to_string()),
        uid: Some(observed.object.uid.to_string()),
        ..ObjectReference::default()
    }
}
