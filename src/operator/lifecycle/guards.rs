//! The guards that a command would drop, and the Events that say so when it is forced.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, stream};
use k8s_openapi::api::core::v1::ObjectReference;
use kube::runtime::events::{Event, EventType, Recorder};

use super::{Command, Lifecycle, Refusal};
use crate::cluster::{bounded, resource};
use crate::model::{ObjectKey, Table};
use crate::offline::report::{DroppedGuard, describe, dropped_guards};
use crate::operator::store;
use crate::operator::view::View;

const CONCURRENT_EVENTS: usize = 8;
/// A command returns after this long, and the rest of its Events are written afterwards.
const EVENT_PATIENCE: Duration = Duration::from_secs(2);
/// The API server's limit on an Event's note.
const MAX_NOTE_BYTES: usize = 1024;

impl Lifecycle {
    /// What requests lose if `command` makes `table` live.
    pub(super) async fn dropped_by(
        &self,
        command: &Command,
        table: &Arc<Table>,
        view: &Arc<View>,
    ) -> Result<Vec<DroppedGuard>, Refusal> {
        let known = self.known.borrow().clone();
        let keeps_back = self.keeps_back(&known.state);
        let live = match known.table {
            Some(held) => Some(held),
            None => match self.load(known.state.live).await {
                // A rollback must work when the live revision is corrupt. The cluster's table is then what is served.
                Err(store::Error::Corrupt(_)) => None,
                loaded => loaded?,
            },
        };
        let counts_changes = matches!(command, Command::Rollback(_));
        let table = table.clone();
        let view = view.clone();
        let comparing = tokio::task::spawn_blocking(move || {
            let after = view.as_held(&table);
            let mut dropped = Vec::new();
            let mut befores = guarding(live.clone(), keeps_back, &view);
            if keeps_back && !counts_changes {
                // A guarded host that the draft gives to another namespace answers 404 meanwhile.
                befores.extend(live);
            }
            for before in befores {
                dropped = dropped_guards(&before, &after);
                // An edit of a guard is what its owner asked for. Undoing one is not.
                dropped.retain(|guard| counts_changes || !guard.is_change());
                if !dropped.is_empty() {
                    break;
                }
            }
            dropped
        });
        comparing
            .await
            .map_err(|error| Refusal::Other(error.into()))
    }

    /// Leaves an Event on each object that has lost a guard.
    pub(super) async fn announce(&self, action: &str, dropped: &[DroppedGuard], view: &View) {
        let mut events = Vec::new();
        for (key, sentences) in sentences_by_object(dropped) {
            let note = clipped_note(format!(
                "{action}: {}.",
                describe::some_of(sentences.iter())
            ));
            let event = Event {
                type_: EventType::Warning,
                reason: "GuardDropped".into(),
                note: Some(note),
                action: action.into(),
                secondary: None,
            };
            events.push((reference(&key, view), event));
        }
        self.write_events(events).await;
    }

    pub(super) async fn write_events(&self, events: Vec<(ObjectReference, Event)>) {
        let recorder = Recorder::new(self.config_maps.clone().into_client(), "pointsman".into());
        let writing = stream::iter(events).for_each_concurrent(CONCURRENT_EVENTS, move |(object, event)| {
            let recorder = recorder.clone();
            async move {
                if let Err(error) = bounded(recorder.publish(&event, &object)).await {
                    tracing::warn!(%error, object.namespace, object.name, "cannot record an Event");
                }
            }
        });
        let _ = tokio::time::timeout(EVENT_PATIENCE, tokio::spawn(writing)).await;
    }
}

pub(super) fn clipped_note(mut note: String) -> String {
    note.truncate(note.floor_char_boundary(MAX_NOTE_BYTES));
    note
}

/// The tables whose guards are in force. While the gateway is unpublished, those of the live revision still count.
fn guarding(live: Option<Arc<Table>>, keeps_back: bool, view: &View) -> Vec<Arc<Table>> {
    let cluster = view.compiled.table.clone();
    match live {
        Some(live) if keeps_back => vec![view.as_held(&live)],
        // Changes go live before they are recorded, and another replica may have seen more of them than this one.
        Some(live) if live.entries() != cluster.entries() => vec![cluster, live],
        _ => vec![cluster],
    }
}

/// Whoever can read a namespace's Events learns of no other namespace's objects, hosts or paths from these.
fn sentences_by_object(dropped: &[DroppedGuard]) -> BTreeMap<ObjectKey, BTreeSet<String>> {
    let mut sentences: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for guard in dropped {
        // The object that guarded the requests may be deleted, so its namespace's route that takes them is told too.
        let is_same_namespace = guard.after.object.namespace == guard.before.object.namespace;
        let taker = is_same_namespace.then_some(&guard.after.object);
        for key in [&guard.before.object, guard.declared_by()]
            .into_iter()
            .chain(taker)
        {
            let visible = |namespace: &str| namespace == &*key.namespace;
            let requests = match guard.concerns(&visible) {
                true => guard.requests(&visible),
                false => "another namespace's requests".into(),
            };
            sentences
                .entry(key.stood_for())
                .or_default()
                .insert(format!("{requests}: {}", guard.sentence(&visible)));
        }
    }
    sentences
}

pub(super) fn reference(key: &ObjectKey, view: &View) -> ObjectReference {
    ObjectReference {
        api_version: Some(resource(key.kind).api_version),
        kind: Some(key.kind.to_string()),
        namespace: Some(key.namespace.to_string()),
        name: Some(key.name.to_string()),
        uid: view
            .observed
            .get(key)
            .map(|observed| observed.object.uid.to_string()),
        ..ObjectReference::default()
    }
}

impl View {
    /// What the proxies are given while `revision` is held.
    pub fn as_held(&self, revision: &Table) -> Arc<Table> {
        Arc::new(
            self.compiled
                .restrict(revision, &self.snapshot, &self.settings),
        )
    }
}
