//! Which revision a rollback goes to, and what the objects were then.

use std::{collections::BTreeMap, sync::Arc};

use super::{UndoOrder, UndoPlan, Wanted};
use crate::model::{Kind, ObjectKey};
use crate::operator::lifecycle::{Lifecycle, Refusal};
use crate::operator::store::{Scope, Version, VersionEffect, Versions};
use crate::operator::view::{View, can_roll_back, spec_digest};

/// Newest first. An object that the store does not know yet has none.
type Histories = BTreeMap<ObjectKey, Vec<Version>>;

impl Lifecycle {
    pub(super) async fn plan_rollback(
        &self,
        order: &UndoOrder,
        revision: Option<i64>,
        view: &Arc<View>,
    ) -> Result<UndoPlan, Refusal> {
        let selection = &order.selection;
        let stored = self.refresh().await?.ok_or(Refusal::Inconsistent)?;
        let newest = stored.head.ok_or(Refusal::Inconsistent)?;
        let scope = Scope::Only(vec![selection.namespace.clone()]);
        let which = match &selection.object {
            Some(key) => Versions::OfObjects(std::slice::from_ref(key)),
            None => Versions::OfScope(&scope),
        };
        let versions = self.store.versions(which).await?;
        if versions.is_empty() {
            let whose = selection.object.as_ref().map_or(
                format!("the namespace {}", selection.namespace),
                ToString::to_string,
            );
            return Err(Refusal::NothingToUndo(format!(
                "{whose} has never been served; check the name"
            )));
        }
        // A second rollback must not undo the first, and so bring the bad edit back.
        let newest_change = versions
            .iter()
            .find(|it| it.effect != VersionEffect::Found && !it.authorship.cause.is_rollback());
        let newest_change = newest_change.map(|version| version.revision);
        if let Some(expected) = order.expected_revision
            && newest_change.is_some_and(|changed| changed > expected)
        {
            return Err(Refusal::StaleRevision {
                expected,
                live: stored.state.live,
            });
        }

        let mut histories = Histories::new();
        for version in versions {
            histories
                .entry(version.object.clone())
                .or_default()
                .push(version);
        }
        // Two controllers would take turns at writing its address.
        let is_given_away =
            |key: &ObjectKey| key.kind == Kind::Ingress && view.without_verdict.contains_key(key);
        histories.retain(|key, _| !is_given_away(key));
        if let Some(key) = selection.object.as_ref().filter(|key| is_given_away(key)) {
            return Err(Refusal::NothingToUndo(format!(
                "{key} has another controller's class now; edit its class to get it back"
            )));
        }
        for key in view
            .compiled
            .verdicts
            .keys()
            .filter(|key| selection.has(key) && can_roll_back(key.kind))
        {
            histories.entry(key.clone()).or_default();
        }

        let revision = match revision {
            Some(revision) if (1..=newest).contains(&revision) => revision,
            Some(revision) => return Err(Refusal::NoSuchRevision(revision)),
            None => {
                // The newest change may be in no revision yet.
                let mut wanted = self.as_at(newest, &histories, view).await?;
                wanted
                    .specs
                    .retain(|(key, _)| !view.rollbacks.in_force.contains_key(key));
                let plan = self
                    .plan_serving(&selection.namespace, wanted, &order.author, view)
                    .await?;
                if !plan.objects.is_empty() {
                    return Ok(plan);
                }
                let unchanged = || {
                    Refusal::NothingToUndo(
                        "no change is recorded, so there is nothing to roll back".into(),
                    )
                };
                self.store
                    .live_before(newest_change.ok_or_else(unchanged)?)
                    .await?
            }
        };
        let wanted = self.as_at(revision, &histories, view).await?;
        self.plan_serving(&selection.namespace, wanted, &order.author, view)
            .await
    }

    /// The objects that were different at `revision`.
    async fn as_at(
        &self,
        revision: i64,
        histories: &Histories,
        view: &View,
    ) -> Result<Wanted, Refusal> {
        let mut specs = Vec::new();
        for (key, history) in histories {
            let not_kept = |oldest: &Version| Refusal::VersionNotKept {
                object: key.clone(),
                revision,
                oldest: oldest.revision,
            };
            let version = history.iter().find(|version| version.revision <= revision);
            if version.is_none()
                && let Some(oldest) = history.last()
                && oldest.effect != VersionEffect::Added
            {
                return Err(not_kept(oldest));
            }
            let version = version.filter(|version| version.effect != VersionEffect::Removed);
            let in_force = view.in_force(key).map(|object| spec_digest(object));
            if in_force.as_ref() == version.map(|version| &version.digest) {
                continue;
            }
            let spec = match version {
                Some(version) => Some(
                    self.store
                        .spec_of(version)
                        .await?
                        .ok_or(Refusal::TooLarge)?,
                ),
                None => None,
            };
            specs.push((key.clone(), spec));
        }
        Ok(Wanted {
            revision,
            specs,
            figures: None,
        })
    }
}
