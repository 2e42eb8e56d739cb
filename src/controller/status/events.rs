//! The Events that go with a change of status.

use k8s_openapi::api::core::v1::ObjectReference;
use kube::runtime::events::{Event, EventType, Recorder};

use super::conditions::clipped;
use crate::api::{ConditionStatus, ConditionType, Status};
use crate::cluster::bounded;
use crate::compile::Reason;
use crate::controller::cache::resource;
use crate::model::Kind;
use crate::view::Observed;

/// A Warning when an object needs a person or lacks something, and a note when it is mended. A change that just works is
/// silent, and so is the wait for a Domain.
pub async fn announce(recorder: &Recorder, observed: &Observed, status: &Status) {
    let (type_, (reason, note)) = match (trouble(&observed.status), trouble(status)) {
        (before, Some(now)) if before.as_ref() != Some(&now) => (EventType::Warning, now),
        (Some((reason, _)), None) => (EventType::Normal, ("Mended".into(), format!("{reason} no longer holds."))),
        _ => return,
    };
    // The recorder folds Events with one action and reason into the first, whose note may then be stale.
    let action = format!("Reconcile generation {}", observed.object.generation);
    let event = Event { type_, reason, note: Some(note), action, secondary: None };
    if let Err(error) = bounded(recorder.publish(&event, &regarding(observed))).await {
        tracing::debug!(%error, object = %observed.object.key, "cannot record an Event");
    }
}

/// The reason and the message.
fn trouble(status: &Status) -> Option<(String, String)> {
    let with = |type_, wanted| status.condition(type_).filter(|condition| condition.status == wanted);
    let lacking = with(ConditionType::ResolvedRefs, ConditionStatus::False)
        .filter(|condition| condition.reason != Reason::DomainNotVerified.to_string());
    let cause = with(ConditionType::Stalled, ConditionStatus::True).or(lacking)?;
    Some((cause.reason.clone(), clipped(&cause.message).to_owned()))
}

/// How an Event names the object.
pub fn regarding(observed: &Observed) -> ObjectReference {
    let key = &observed.object.key;
    ObjectReference {
        api_version: Some(resource(key.kind).api_version),
        kind: Some(key.kind.to_string()),
        namespace: (key.kind != Kind::Tenant).then(|| key.namespace.to_string()),
        name: Some(key.name.to_string()),
        uid: Some(observed.object.uid.to_string()),
        ..ObjectReference::default()
    }
}
