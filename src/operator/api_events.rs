//! Events for what keeps the operator itself from its work. They reach where a status cannot be written, or has no object.

use std::{collections::HashSet, time::Duration};

use k8s_openapi::api::core::v1::ObjectReference;
use kube::Client;
use kube::runtime::events::{Event, EventType};

use super::installation::Rival;
use super::leader::lease_reference;
use super::status::{regarding, tell};
use crate::cluster::{Failure, Failures};
use crate::compiler::Reason;
use crate::model::{Kind, ObjectKey};
use crate::operator::view::Views;

const INTERVAL: Duration = Duration::from_secs(1);
const MAX_EVENTS_IN_AN_INTERVAL: usize = 10;

/// One Event for each refusal, for as long as it lasts: on the object if it is one of ours, else on the leader's Lease.
pub async fn run(client: Client, namespace: String, failures: Failures, views: Views) {
    let mut told = HashSet::new();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let current = failures.current();
        told = current
            .iter()
            .map(|failure| &failure.call)
            .filter(|call| told.contains(*call))
            .cloned()
            .collect();
        let mut news = failures.lasting();
        news.retain(|it| {
            it.status.is_some() && it.call.resource != "events" && !told.contains(&it.call)
        });
        for failure in news.into_iter().take(MAX_EVENTS_IN_AN_INTERVAL) {
            let object =
                own_object(&failure, &views).unwrap_or_else(|| lease_reference(&namespace));
            let event = warning(
                &Reason::ApiRefused.to_string(),
                format!("The operator {failure}"),
            );
            tell(client.clone(), vec![object], event).await;
            told.insert(failure.call);
        }
    }
}

/// Logs, and writes an Event, when this installation yields to another.
pub async fn announce_rival(client: Client, namespace: String, mut rival: Rival) {
    while rival.changed().await.is_ok() {
        let Some(other) = rival.borrow_and_update().clone() else {
            tracing::info!("the other installation is gone, so this one takes over");
            continue;
        };
        let note = format!(
            "This is a second installation: the operator in the namespace {other} serves this cluster, so this one \
             writes nothing. Uninstall one of the two."
        );
        tracing::error!("{note}");
        tell(
            client.clone(),
            vec![lease_reference(&namespace)],
            warning("SecondInstallation", note),
        )
        .await;
    }
    std::future::pending().await
}

fn warning(reason: &str, note: String) -> Event {
    Event {
        type_: EventType::Warning,
        reason: reason.into(),
        note: Some(note),
        action: "Reconcile".into(),
        secondary: None,
    }
}

fn own_object(Failure { call, .. }: &Failure, views: &Views) -> Option<ObjectReference> {
    let plural = call.resource.split('/').next()?;
    let kind = Kind::ALL.into_iter().find(|kind| kind.plural() == plural)?;
    let view = views.borrow().clone()?;
    Some(regarding(view.observed.get(&ObjectKey::new(
        kind,
        &call.namespace,
        &call.name,
    ))?))
}
