//! Rollback and resume of one object or one namespace. Any replica may carry one out.
//!
//! A rollback only gives the compiler an earlier spec in place of the cluster's. So that spec is
//! judged by today's permissions and neighbours, as an edit would be, and nobody else is held.

mod choice;
mod notes;
mod trial;
mod turns;

pub(super) use turns::Turns;

use std::sync::Arc;

use chrono::Utc;

use super::draft::{self, Finding};
use super::{Lifecycle, Objections, Refusal};
use crate::model::{Name, ObjectKey, Table};
use crate::offline::report::{DroppedGuard, dropped_guards};
use crate::operator::store::Scope;
use crate::operator::view::{
    Author, NamespaceRollbacks, Resumed, Rollback, StoredSpec, View, spec_digest,
};

/// A command that loses a race is planned again.
const ATTEMPTS: usize = 4;
const MAX_WARNINGS: usize = 200;

#[derive(Clone, Debug)]
pub struct Selection {
    pub namespace: Name,
    /// One of its objects, or else all.
    pub object: Option<ObjectKey>,
}

impl Selection {
    pub fn has(&self, key: &ObjectKey) -> bool {
        key.namespace == self.namespace && self.object.as_ref().is_none_or(|only| only == key)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Undo {
    /// To this revision, or to the last one before the newest change.
    Rollback(Option<i64>),
    Resume,
}

#[derive(Clone, Debug)]
pub struct UndoOrder {
    pub selection: Selection,
    pub undo: Undo,
    /// Refuse if the selection has changed after this revision.
    pub expected_revision: Option<i64>,
    pub force: bool,
    pub author: Author,
}

/// What some objects are to be served as.
pub(super) struct Wanted {
    pub revision: i64,
    /// `None` is not at all.
    pub specs: Vec<(ObjectKey, Option<StoredSpec>)>,
    pub figures: Option<String>,
}

/// What an order changes.
pub struct UndoPlan {
    /// Empty if all is as ordered already.
    pub objects: Vec<ObjectKey>,
    /// The revision that a rollback goes to.
    pub revision: Option<i64>,
    pub before: Arc<Table>,
    pub after: Arc<Table>,
    /// The problems that the namespace's objects do not have yet.
    pub warnings: Vec<Finding>,
    pub(super) dropped: Vec<DroppedGuard>,
    pub(super) notes: NamespaceRollbacks,
}

impl UndoPlan {
    pub fn drops_guards(&self) -> bool {
        !self.dropped.is_empty()
    }

    pub fn objections(&self, scope: &Scope) -> Objections {
        Objections {
            dropped_guards: Finding::of_guards(&self.dropped, scope),
            blockers: Vec::new(),
        }
    }
}

impl Lifecycle {
    /// Returns once this replica shows the change. `scope` is what the caller may be told of.
    pub async fn undo(&self, order: &UndoOrder, scope: &Scope) -> Result<UndoPlan, Refusal> {
        for _ in 0..ATTEMPTS {
            let plan = self.plan_undo(order).await?;
            if plan.objects.is_empty() {
                return Ok(plan);
            }
            if plan.drops_guards() && !order.force {
                return Err(Refusal::DropsGuards(plan.objections(scope)));
            }
            if !self.write_notes(&plan.notes).await? {
                continue;
            }
            let Selection { namespace, .. } = &order.selection;
            tracing::info!(%namespace, undo = ?order.undo, author = %order.author.name, objects = plan.objects.len(), "a namespace's rollbacks were changed");
            let action = match plan.revision {
                Some(revision) => format!("Forced rollback to revision {revision}"),
                None => "Forced resume".into(),
            };
            self.announce(&action, &plan.dropped, &*self.view()?).await;
            // It is done, whether or not this replica has seen it yet.
            let _ = self.view_with_notes(namespace).await;
            return Ok(plan);
        }
        Err(Refusal::Contended)
    }

    pub async fn plan_undo(&self, order: &UndoOrder) -> Result<UndoPlan, Refusal> {
        let _turn = self.turns.take(&order.selection.namespace).await;
        let view = self.view_with_notes(&order.selection.namespace).await?;
        match order.undo {
            Undo::Rollback(revision) => self.plan_rollback(order, revision, &view).await,
            Undo::Resume => {
                let mut notes = current_notes(&view, &order.selection.namespace);
                let ended = notes
                    .rollbacks
                    .extract_if(.., |rollback| order.selection.has(&rollback.object));
                let resumed: Vec<_> = ended
                    .map(|rollback| Resumed {
                        object: rollback.object.clone(),
                        edit: rollback.undoes.clone(),
                        author: order.author.clone(),
                        time: Utc::now(),
                    })
                    .collect();
                let objects = resumed.iter().map(|it| it.object.clone()).collect();
                notes.resumed.extend(resumed);
                self.plan_for(notes, objects, None, &view).await
            }
        }
    }

    /// Leaves alone the objects whose entries would stay as they are.
    pub(super) async fn plan_serving(
        &self,
        namespace: &Name,
        mut wanted: Wanted,
        author: &Author,
        view: &Arc<View>,
    ) -> Result<UndoPlan, Refusal> {
        let mut plan = self.plan_all_of(namespace, &wanted, author, view).await?;
        let is_unchanged = plan.before.entries() == plan.after.entries();
        let count = wanted.specs.len();
        wanted.specs.retain(|(key, _)| {
            let before = plan.before.entries().get(key);
            !is_unchanged && (before.is_none() || before != plan.after.entries().get(key))
        });
        if wanted.specs.len() == count {
            return Ok(plan);
        }
        let warnings = std::mem::take(&mut plan.warnings);
        if wanted.specs.is_empty() && !warnings.is_empty() {
            return Err(Refusal::RefusedToday(warnings));
        }
        Ok(UndoPlan {
            warnings,
            ..self.plan_all_of(namespace, &wanted, author, view).await?
        })
    }

    async fn plan_all_of(
        &self,
        namespace: &Name,
        wanted: &Wanted,
        author: &Author,
        view: &Arc<View>,
    ) -> Result<UndoPlan, Refusal> {
        let mut notes = current_notes(view, namespace);
        let objects: Vec<_> = wanted.specs.iter().map(|(key, _)| key.clone()).collect();
        notes
            .rollbacks
            .retain(|rollback| !objects.contains(&rollback.object));
        notes
            .resumed
            .retain(|resumed| !objects.contains(&resumed.object));
        for (key, serves) in &wanted.specs {
            let current = view.in_cluster(key);
            let undoes = current.map(|observed| observed.edit_id());
            let served_digest = serves
                .as_ref()
                .map(|spec| spec_digest(&spec.in_place_of(key, None)));
            if served_digest == current.map(|observed| spec_digest(&observed.object)) {
                notes.resumed.push(Resumed {
                    object: key.clone(),
                    edit: undoes,
                    author: author.clone(),
                    time: Utc::now(),
                });
                continue;
            }
            notes.rollbacks.push(Arc::new(Rollback {
                object: key.clone(),
                undoes,
                serves: serves.clone(),
                revision: wanted.revision,
                author: author.clone(),
                time: Utc::now(),
                figures: wanted.figures.clone(),
            }));
        }
        self.plan_for(notes, objects, Some(wanted.revision), view)
            .await
    }

    async fn plan_for(
        &self,
        notes: NamespaceRollbacks,
        objects: Vec<ObjectKey>,
        revision: Option<i64>,
        view: &Arc<View>,
    ) -> Result<UndoPlan, Refusal> {
        notes::check_size(&notes)?;
        let before = view.compiled.table.clone();
        let mut plan = UndoPlan {
            objects,
            revision,
            after: before.clone(),
            before,
            warnings: Vec::new(),
            dropped: Vec::new(),
            notes,
        };
        if plan.objects.is_empty() {
            return Ok(plan);
        }

        let compiled = self.compile_with(&plan.notes, &plan.objects, view).await?;
        plan.after = compiled.table.clone();
        let own = compiled
            .verdicts
            .iter()
            .filter(|(key, _)| key.namespace == plan.notes.namespace);
        let new_problems = own.filter_map(|(key, verdict)| {
            let known = view.compiled.verdicts.get(key);
            let mut problems = verdict.problems();
            Some((
                key,
                problems.find(|problem| {
                    known.is_none_or(|known| known.problems().all(|it| it != *problem))
                })?,
            ))
        });
        plan.warnings = new_problems
            .take(MAX_WARNINGS)
            .map(draft::finding)
            .collect();

        let before = plan.before.clone();
        let after = plan.after.clone();
        plan.dropped = trial::off_the_runtime(move || dropped_guards(&before, &after)).await?;
        if revision.is_none() {
            // An edit of a guard is what its owner asked for. Undoing one is not.
            plan.dropped.retain(|guard| !guard.is_change());
        }
        Ok(plan)
    }
}

/// Without the rollbacks that an edit has ended.
fn current_notes(view: &View, namespace: &Name) -> NamespaceRollbacks {
    let mut notes = view
        .rollbacks
        .noted
        .get(namespace)
        .map(|noted| (**noted).clone())
        .unwrap_or_default();
    notes.namespace = namespace.clone();
    notes
        .rollbacks
        .retain(|rollback| view.rollbacks.in_force.contains_key(&rollback.object));
    notes
}
