//! Rolls back the edits that have broken a target, or says why not.

use std::{sync::Arc, time::Duration};

use kube::runtime::events::{Event, EventType};

use super::target::Breakage;
use crate::cluster::traffic::abbreviated;
use crate::model::ObjectKey;
use crate::operator::lifecycle::guards::{clipped_note, reference};
use crate::operator::lifecycle::undo::Wanted;
use crate::operator::lifecycle::{Lifecycle, Refusal};
use crate::operator::view::{Author, StoredSpec};

const AUTHOR: &str = "autoRollback";
const ATTEMPTS: usize = 5;
const RETRY: Duration = Duration::from_millis(500);

/// Why nothing is rolled back.
#[derive(Debug, thiserror::Error)]
enum Declined {
    #[error(
        "the rollback would drop or change a guard; use pointsman rollback --force if that is right"
    )]
    DropsGuard,
    #[error(transparent)]
    Refused(#[from] Refusal),
}

impl Lifecycle {
    pub(super) async fn roll_back_automatically(
        self: Arc<Self>,
        target: ObjectKey,
        breakage: Breakage,
    ) {
        let figures = figures(&target, &breakage);
        let mut result = Ok(());
        for _ in 0..ATTEMPTS {
            result = self.try_roll_back(&target, &breakage, &figures).await;
            if !matches!(
                result,
                Err(Declined::Refused(Refusal::Contended | Refusal::Other(_)))
            ) {
                break;
            }
            tokio::time::sleep(RETRY).await;
        }

        let (Err(why), Ok(view)) = (result, self.view()) else {
            return;
        };
        tracing::warn!(%target, figures, "an edit is not rolled back: {why}");
        let event = |key| {
            let event = Event {
                type_: EventType::Warning,
                reason: "NotRolledBack".into(),
                note: Some(clipped_note(format!(
                    "Since this edit, {figures}. It is not rolled back, as {why}."
                ))),
                action: format!("Roll back to revision {}", breakage.revision_before),
                secondary: None,
            };
            (reference(key, &view), event)
        };
        self.write_events(
            breakage
                .edits
                .iter()
                .map(|edit| event(&edit.object))
                .collect(),
        )
        .await;
    }

    async fn try_roll_back(
        &self,
        target: &ObjectKey,
        breakage: &Breakage,
        figures: &str,
    ) -> Result<(), Declined> {
        let namespace = &target.namespace;
        let _turn = self.turns.take(namespace).await;
        let view = self.view_with_notes(namespace).await?;
        let is_superseded = breakage
            .edits
            .iter()
            .any(|edit| view.in_cluster(&edit.object).map(|now| now.edit_id()) != edit.undoable);
        // Another target may have had the same edits undone.
        let pending = breakage
            .edits
            .iter()
            .filter(|edit| !view.rollbacks.in_force.contains_key(&edit.object));
        let specs = Vec::from_iter(pending.map(|edit| {
            (
                edit.object.clone(),
                edit.before.as_deref().map(StoredSpec::of),
            )
        }));
        if is_superseded || specs.is_empty() || !view.leading {
            return Ok(());
        }

        let wanted = Wanted {
            revision: breakage.revision_before,
            specs,
            figures: Some(figures.into()),
        };
        let author = Author {
            name: AUTHOR.into(),
            tenant: Some(namespace.clone()),
        };
        let plan = self.plan_serving(namespace, wanted, &author, &view).await?;
        if plan.drops_guards() {
            return Err(Declined::DropsGuard);
        }
        if plan.objects.is_empty() {
            return Ok(());
        }
        if !self.write_notes(&plan.notes).await.map_err(Refusal::from)? {
            return Err(Refusal::Contended.into());
        }
        tracing::info!(%target, figures, objects = plan.objects.len(), "an edit was rolled back automatically");
        Ok(())
    }
}

fn figures(target: &ObjectKey, Breakage { before, after, .. }: &Breakage) -> String {
    format!(
        "{} of {} requests to {} {} failed in {:.0} s ({}%), against {} of {} before it ({}%)",
        after.errors,
        after.requests,
        target.kind,
        target.name,
        after.seconds,
        abbreviated(100.0 * after.rate()),
        before.errors,
        before.requests,
        abbreviated(100.0 * before.rate()),
    )
}
