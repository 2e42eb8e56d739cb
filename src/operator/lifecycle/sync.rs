//! Follows the store. The leader also records each published table, and puts back what the store has lost.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use super::versions::NewRevision;
use super::{Known, Lifecycle};
use crate::model::{ObjectKey, Table};
use crate::operator::store::{Effect, Error, History, LifecycleState, StoredLifecycle, Transition};
use crate::operator::view::View;

/// How soon another replica's command is noticed.
const POLL: Duration = Duration::from_millis(500);

/// The newest revision's table, good for as long as the store's serial is this one.
type Head = Option<(i64, Arc<Table>)>;

/// What a change of the state comes from.
#[derive(Clone, Copy)]
pub(super) struct Origin<'a> {
    pub view: &'a View,
    pub command: Option<&'static str>,
}

impl Lifecycle {
    pub async fn run(self: Arc<Self>) {
        // Separate loops, so that a database that hangs does not keep the note from being written.
        tokio::join!(self.sync_store(), self.sync_note(), self.sweep_rollbacks());
    }

    async fn sync_store(&self) {
        let mut views = self.views.clone();
        let mut head = None;
        let mut complained = false;
        let mut has_begun_versions = false;
        let published = |view: &Option<Arc<View>>| {
            let published = view.as_ref().and_then(|view| view.published.as_ref());
            published.map_or_else(Weak::new, |published| Arc::downgrade(&published.revision))
        };
        loop {
            let seen = published(&views.borrow_and_update());
            match self.step(&mut head, &mut has_begun_versions).await {
                Ok(()) => complained = false,
                // The recorder reports an outage.
                Err(error) if error.downcast_ref().is_some_and(Error::is_unavailable) => {
                    head = None
                }
                Err(error) if !std::mem::replace(&mut complained, true) => {
                    tracing::warn!("cannot record a revision: {error:#}");
                }
                Err(_) => {}
            }
            let news = async {
                views
                    .wait_for(|view| !published(view).ptr_eq(&seen))
                    .await
                    .is_ok()
            };
            tokio::select! {
                true = news => {}
                () = tokio::time::sleep(POLL) => {}
            }
        }
    }

    async fn step(&self, head: &mut Head, has_begun_versions: &mut bool) -> anyhow::Result<()> {
        let stored = self.refresh().await?;
        let Some(view) = self.views.borrow().clone().filter(|view| view.leading) else {
            *head = None;
            return Ok(());
        };
        let known = self.known.borrow().clone();
        let is_whole = |stored: &&StoredLifecycle| {
            stored.state.serial == known.state.serial && stored.has_live
        };
        let Some(stored) = stored.as_ref().filter(is_whole) else {
            *head = None;
            *has_begun_versions = false;
            return Ok(self.restore(stored.as_ref(), known, &view).await?);
        };
        if !*has_begun_versions && stored.head == Some(stored.state.live) {
            self.begin_versions(stored.state.live, &view).await?;
            *has_begun_versions = true;
        }
        if self.keeps_back(&stored.state) {
            *head = None;
        } else if view.in_step
            && !view.held
            && let Some(published) = &view.published
        {
            let base = head
                .take()
                .filter(|(serial, _)| *serial == stored.state.serial)
                .map(|(_, table)| table);
            let changes = match &base {
                Some(base) if Arc::ptr_eq(base, &published.revision) => None,
                base => {
                    self.changes(stored.head, &published.revision, base.as_deref())
                        .await?
                }
            };
            let state = if changes.is_none() && stored.head == Some(stored.state.live) {
                Some(stored.state.clone())
            } else {
                let next = LifecycleState {
                    changed_by: None,
                    ..stored.state.clone()
                };
                let origin = Origin {
                    view: &view,
                    command: None,
                };
                self.commit_as_head(stored, next, &published.revision, changes, origin)
                    .await?
            };
            *head = state.map(|state| (state.serial, published.revision.clone()));
        }
        Ok(())
    }

    /// The store is new, wiped, or back from a backup.
    async fn restore(
        &self,
        stored: Option<&StoredLifecycle>,
        known: Known,
        view: &View,
    ) -> Result<(), Error> {
        let Known { mut state, table } = known;
        let newest = state
            .newest
            .max(stored.map_or(0, |stored| stored.state.newest));
        if state.live > 0 {
            tracing::warn!(
                revision = state.live,
                "the store has lost the live revision; putting it back"
            );
        }
        // A held table keeps its number, if the store has no later one.
        let number = if table.is_some() && state.live > 0 {
            state.live
        } else {
            newest + 1
        };
        let table = table.unwrap_or_else(|| view.compiled.table.clone());
        let head = stored.and_then(|stored| stored.head);
        let changes = self.changes(head, &table, None).await?;
        state.live = if changes.is_some() {
            number.max(head.unwrap_or(0) + 1)
        } else {
            head.unwrap_or(number)
        };
        state.newest = newest.max(state.live);
        let origin = Origin {
            view,
            command: None,
        };
        self.commit(stored, state, Some(&table), changes.as_deref(), origin)
            .await
            .map(drop)
    }

    /// Makes `table` live with the rest of `next`. `None` if another change came first.
    pub(super) async fn make_live(
        &self,
        stored: &StoredLifecycle,
        next: LifecycleState,
        table: &Arc<Table>,
        origin: Origin<'_>,
    ) -> Result<Option<LifecycleState>, Error> {
        // The head may have moved since `stored` was read. Only the commit shows that, so it is never left out.
        let changes = self.changes(stored.head, table, None).await?;
        self.commit_as_head(stored, next, table, changes, origin)
            .await
    }

    /// Commits `table` as a new revision, if there are `changes`.
    async fn commit_as_head(
        &self,
        stored: &StoredLifecycle,
        mut next: LifecycleState,
        table: &Arc<Table>,
        changes: Option<Changes>,
        origin: Origin<'_>,
    ) -> Result<Option<LifecycleState>, Error> {
        next.newest += i64::from(changes.is_some());
        next.live = match stored.head {
            Some(head) if changes.is_none() => head,
            _ => next.newest,
        };
        self.commit(Some(stored), next, Some(table), changes.as_deref(), origin)
            .await
    }

    /// `None` if `table` is the head's. `base` is the head's table, if it is at hand.
    async fn changes(
        &self,
        head: Option<i64>,
        table: &Table,
        base: Option<&Table>,
    ) -> Result<Option<Changes>, Error> {
        let changes = match (head, base) {
            (None, _) => return Ok(Some(Effect::between(&Table::default(), table))),
            (Some(_), Some(base)) => Effect::between(base, table),
            (Some(_), None) => self.store.changes_since_head(table).await?,
        };
        Ok((!changes.is_empty()).then_some(changes))
    }

    /// `table` is that of `next.live`, and is stored if there are `changes`. `None` if another change came first.
    pub(super) async fn commit(
        &self,
        from: Option<&StoredLifecycle>,
        mut next: LifecycleState,
        table: Option<&Arc<Table>>,
        changes: Option<&[(ObjectKey, Effect)]>,
        origin: Origin<'_>,
    ) -> Result<Option<LifecycleState>, Error> {
        next.serial = chrono::Utc::now().timestamp_millis().max(next.serial + 1);
        let revision = table.map(Arc::as_ref).zip(changes);
        let mut history = History::default();
        if let Some((table, changes)) = revision {
            let is_first = from.and_then(|from| from.head).is_none();
            history = self
                .history(
                    NewRevision {
                        table,
                        changes,
                        is_first,
                    },
                    origin.view,
                )
                .await?;
        }
        history.command = origin.command;
        if !self
            .store
            .advance(Transition {
                from,
                to: &next,
                revision,
                limit: self.policy.revision_limit,
                history: &history,
            })
            .await?
        {
            return Ok(None);
        }
        self.adopt(next.clone(), table.cloned());
        Ok(Some(next))
    }

    async fn sync_note(&self) {
        let mut known = self.known.subscribe();
        let mut noted = None;
        loop {
            let state = known.borrow_and_update().state.clone();
            let leading = self
                .views
                .borrow()
                .as_ref()
                .is_some_and(|view| view.leading);
            let wanted = (self.keeps_back(&state) && state.live > 0).then_some(state);
            if !leading {
                noted = None;
            } else if noted.as_ref() != Some(&wanted) {
                match self.note(wanted.as_ref()).await {
                    Ok(()) => noted = Some(wanted),
                    Err(error) => tracing::debug!(%error, "cannot note the hold in the cluster"),
                }
            }
            let _ = tokio::time::timeout(POLL, known.changed()).await;
        }
    }

    async fn note(&self, wanted: Option<&LifecycleState>) -> kube::Result<()> {
        match self.read_note().await? {
            found if found.as_ref() == wanted => Ok(()),
            // An earlier leader knew more than this one.
            Some(found) if found.serial > self.state().serial => self.adopt_published(found).await,
            _ => self.write_note(wanted).await,
        }
    }
}

type Changes = Vec<(ObjectKey, Effect)>;
