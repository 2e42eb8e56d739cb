//! Works out the objects' new versions for a revision, and who made them.

use std::collections::{BTreeSet, HashSet};

use chrono::{TimeDelta, Utc};

use super::Lifecycle;
use crate::model::{Entry, Name, ObjectKey, Table};
use crate::operator::store::{
    Authorship, Cause, Effect, Error, History, NewVersion, Version, VersionEffect,
};
use crate::operator::view::{Author, StoredSpec, View, can_roll_back, spec_digest};

/// `managedFields` has whole seconds, so two edits this close together may have the same time.
const SAME_MOMENT: TimeDelta = TimeDelta::seconds(5);

/// A table that is about to become a revision.
pub(super) struct NewRevision<'a> {
    pub table: &'a Table,
    pub changes: &'a [(ObjectKey, Effect)],
    /// The store has no revision before it.
    pub is_first: bool,
}

impl Lifecycle {
    pub(super) async fn history(
        &self,
        revision: NewRevision<'_>,
        view: &View,
    ) -> Result<History, Error> {
        let NewRevision {
            table,
            changes,
            is_first,
        } = revision;
        if is_first {
            let versions = found(view, table, |_| true);
            return Ok(History {
                versions,
                ..History::default()
            });
        }

        // An object with no entry of its own may be why those of its namespace have changed.
        let namespaces: BTreeSet<&Name> = changes.iter().map(|(key, _)| &key.namespace).collect();
        let listed: Vec<Name> = namespaces.iter().copied().cloned().collect();
        let mut candidates = self.store.objects_without_entries(&listed).await?;
        candidates.extend(
            view.compiled
                .verdicts
                .keys()
                .filter(|key| namespaces.contains(&key.namespace))
                .cloned(),
        );
        candidates.retain(|key| !table.entries().contains_key(key));
        candidates.extend(changes.iter().map(|(key, _)| key.clone()));
        candidates.retain(|key| is_as_in(view, table, key));

        let candidates = Vec::from_iter(candidates);
        let newest = self.store.newest_versions(&candidates).await?;
        let mut history = History::default();
        for key in candidates {
            let effect = changes
                .binary_search_by(|(changed, _)| changed.cmp(&key))
                .ok()
                .map(|place| changes[place].1);
            let earlier = newest.get(&key);
            if !can_roll_back(key.kind) {
                if effect.is_some() {
                    history
                        .authors
                        .push((key.clone(), authorship(view, &key, None)));
                }
                continue;
            }
            let Some(version) = next_version(view, table, &key, earlier, effect) else {
                continue;
            };
            history.authors.push((key, version.authorship.clone()));
            history.versions.push(version);
        }
        Ok(history)
    }

    /// Gives a first version to each object of the live revision that has none, as in the store of
    /// an earlier release.
    pub(super) async fn begin_versions(&self, live: i64, view: &View) -> Result<(), Error> {
        let known = self.store.objects_with_versions().await?;
        let unversioned = view.compiled.verdicts.keys().filter(|key| {
            can_roll_back(key.kind) && !known.contains(key) && view.in_force(key).is_some()
        });
        let unversioned: HashSet<_> = unversioned.collect();
        if unversioned.is_empty() {
            return Ok(());
        }
        match self.load(live).await {
            Ok(Some(table)) => {
                let versions = found(view, &table, |key| unversioned.contains(key));
                self.store.begin_versions(live, &versions).await
            }
            Ok(None) | Err(Error::Corrupt(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }
}

/// Whether the spec that the view has in force is the one that `table` goes by.
pub(super) fn is_as_in(view: &View, table: &Table, key: &ObjectKey) -> bool {
    table.entries().get(key) == view.compiled.table.entries().get(key)
}

fn found(view: &View, table: &Table, is_wanted: impl Fn(&ObjectKey) -> bool) -> Vec<NewVersion> {
    let keys = view
        .compiled
        .verdicts
        .keys()
        .filter(|key| can_roll_back(key.kind) && is_wanted(key) && is_as_in(view, table, key));
    keys.filter_map(|key| next_version(view, table, key, None, Some(Effect::Changed)))
        .collect()
}

/// `None` if the object is as `earlier` has it. `effect` is what happens to its entry.
fn next_version(
    view: &View,
    table: &Table,
    key: &ObjectKey,
    earlier: Option<&Version>,
    effect: Option<Effect>,
) -> Option<NewVersion> {
    let object = view.in_force(key);
    let digest = object.map(|object| spec_digest(object)).unwrap_or_default();
    if digest == earlier.map_or("", |earlier| &earlier.digest) {
        return None;
    }
    let effect = match earlier {
        _ if object.is_none() => VersionEffect::Removed,
        Some(earlier) if earlier.effect != VersionEffect::Removed => VersionEffect::Changed,
        None if matches!(effect, Some(Effect::Changed | Effect::Removed)) => VersionEffect::Found,
        _ => VersionEffect::Added,
    };
    let entry = table.entries().get(key);
    Some(NewVersion {
        object: key.clone(),
        effect,
        authorship: authorship(view, key, earlier),
        digest,
        spec: object.map(|object| StoredSpec::of(object)),
        has_entry: entry.is_some(),
        hosts: entry.map(Entry::hosts).unwrap_or_default(),
    })
}

fn authorship(view: &View, key: &ObjectKey, earlier: Option<&Version>) -> Authorship {
    if let Some(rollback) = view.rollbacks.in_force.get(key) {
        return Authorship {
            cause: if rollback.figures.is_some() {
                Cause::AutoRollback
            } else {
                Cause::Rollback
            },
            author: Some(rollback.author.clone()),
            time: Some(rollback.time),
        };
    }

    let observed = view.in_cluster(key);
    if earlier.is_some_and(|earlier| earlier.authorship.cause.is_rollback())
        && let Some(resumed) = view
            .rollbacks
            .resume_of(key, observed.map(|it| it.edit_id()).as_ref())
    {
        return Authorship {
            cause: Cause::Resume,
            author: Some(resumed.author.clone()),
            time: Some(resumed.time),
        };
    }

    // Kubernetes does not say who deleted an object.
    let Some(edit) = observed.map(|observed| &observed.edit) else {
        return Authorship::default();
    };
    let author = edit.manager.clone().map(|name| Author {
        name,
        tenant: Some(key.namespace.clone()),
    });
    let authorship = Authorship {
        cause: Cause::Edit,
        author,
        time: edit.time,
    };
    // Nor who only removed a field, which leaves the writer before as the last one.
    let is_stale = earlier.is_some_and(|earlier| earlier.authorship == authorship)
        && edit
            .time
            .is_some_and(|time| Utc::now() - time > SAME_MOMENT);
    if is_stale {
        Authorship::default()
    } else {
        authorship
    }
}
