//! What the store is known to hold, and the writes that bring it in sync with a view.

use std::{
    collections::BTreeMap,
    hash::{DefaultHasher, Hash, Hasher},
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use super::Linker;
use crate::compiler::{Compiled, Object};
use crate::model::{Name, ObjectKey};
use crate::operator::store::{
    Batch, Error, Record, Recorded, RetainedRows, Store, Tally, object_id,
};
use crate::operator::view::{Observed, View};

const BATCH_OBJECTS: usize = 200;
const BATCH_BYTES: usize = 1 << 20;
/// How long a record that the database refused is left alone, unless it changes.
const RETRY_REFUSED: Duration = Duration::from_secs(30);

pub struct RowCache {
    objects: BTreeMap<ObjectKey, Line>,
    tenants: BTreeMap<Name, i64>,
    retained: RetainedRows,
    /// What the last whole pass saw.
    compiled: Weak<Compiled>,
    retry_at: Option<Instant>,
}

#[derive(Default)]
struct Line {
    stored: Option<Recorded>,
    /// What it was last compared with. A `Weak` keeps the address from being used again, and little else.
    seen: Seen,
    refused: bool,
}

#[derive(Default)]
struct Seen {
    observed: Weak<Observed>,
    accepted: Weak<Object>,
    links: u64,
}

impl Seen {
    fn of(observed: &Arc<Observed>, record: &Record<'_>) -> Self {
        let mut hasher = DefaultHasher::new();
        (
            &record.links,
            record
                .accepted
                .map(|accepted| (&accepted.hosts, accepted.cost)),
        )
            .hash(&mut hasher);
        let accepted = record
            .accepted
            .map(|accepted| Arc::downgrade(&accepted.object))
            .unwrap_or_default();
        Self {
            observed: Arc::downgrade(observed),
            accepted,
            links: hasher.finish(),
        }
    }

    fn is(&self, other: &Self) -> bool {
        self.observed.ptr_eq(&other.observed)
            && self.accepted.ptr_eq(&other.accepted)
            && self.links == other.links
    }
}

impl RowCache {
    pub async fn read(store: &Store) -> Result<Self, Error> {
        let inventory = store.inventory().await?;
        let line = |(key, stored)| {
            (
                key,
                Line {
                    stored: Some(stored),
                    ..Line::default()
                },
            )
        };
        let objects = inventory.objects.into_iter().map(line).collect();
        let retained = store.retained_rows().await?;
        Ok(Self {
            objects,
            tenants: inventory.tenants,
            retained,
            compiled: Weak::new(),
            retry_at: None,
        })
    }

    pub fn tally(&self) -> Tally {
        Tally::of(
            self.objects
                .values()
                .filter_map(|line| line.stored.as_ref()),
            &self.tenants,
        )
    }

    /// The number of objects written or removed. After an error the cache must be read again.
    pub async fn catch_up(
        &mut self,
        store: &Store,
        view: &View,
        is_leading: impl Fn() -> bool,
    ) -> Result<usize, Error> {
        if self
            .retry_at
            .take_if(|due| *due <= Instant::now())
            .is_some()
        {
            self.objects
                .values_mut()
                .filter(|line| line.refused)
                .for_each(|line| line.seen = Seen::default());
            self.compiled = Weak::new();
        }
        let same_compiled = std::ptr::eq(self.compiled.as_ptr(), &*view.compiled);
        let is_seen = |(line, observed): (&Line, &Arc<Observed>)| {
            std::ptr::eq(line.seen.observed.as_ptr(), &**observed)
        };
        if same_compiled
            && self.objects.len() == view.observed.len()
            && self
                .objects
                .values()
                .zip(view.observed.values())
                .all(is_seen)
        {
            return Ok(0);
        }

        // This is written before the rows of deleted objects are removed, so that no crash loses both.
        store
            .write_retained(&view.snapshot.retained, &mut self.retained)
            .await?;
        let linker = Linker::new(view);
        self.write_tenants(store, &linker).await?;
        let gone = self.align(view);
        let mut suspects = Vec::new();
        for (line, observed) in self.objects.values_mut().zip(view.observed.values()) {
            if !(same_compiled && is_seen((line, observed))) {
                let seen = Seen::of(observed, &linker.record(observed));
                if !std::mem::replace(&mut line.seen, seen).is(&line.seen) {
                    suspects.push(observed);
                }
            }
        }

        let mut gone = gone.into_iter();
        let mut suspects = suspects.into_iter();
        let mut count = 0;
        while is_leading() {
            let mut batch = Batch {
                removed: gone.by_ref().take(BATCH_OBJECTS).collect(),
                written: Vec::new(),
            };
            let mut bytes = 0;
            while batch.removed.len() + batch.written.len() < BATCH_OBJECTS
                && bytes < BATCH_BYTES
                && let Some(record) = suspects.next().map(|observed| linker.record(observed))
            {
                let stored = self
                    .objects
                    .get(&record.object.key)
                    .and_then(|line| line.stored);
                let summary = record.summary();
                if stored != Some(summary) {
                    let rows = |recorded: Recorded| (recorded.rows_checksum, recorded.has_rows);
                    bytes += record.bytes();
                    batch
                        .written
                        .push((record, summary, stored.map(rows) != Some(rows(summary))));
                }
            }
            if batch.removed.is_empty() && batch.written.is_empty() {
                self.remove_tenants(store, &linker).await?;
                self.compiled = Arc::downgrade(&view.compiled);
                return Ok(count);
            }
            count += batch.removed.len() + batch.written.len();
            self.write(store, batch).await?;
        }
        *self = Self::read(store).await?;
        Ok(count)
    }

    /// Gives the cache the view's keys. Returns the rows of objects that are gone, or were replaced.
    fn align(&mut self, view: &View) -> Vec<(ObjectKey, uuid::Uuid)> {
        let mut gone = Vec::new();
        if !self.objects.keys().eq(view.observed.keys()) {
            let departed = self
                .objects
                .extract_if(.., |key, _| !view.observed.contains_key(key));
            gone.extend(departed.filter_map(|(key, line)| Some((key, line.stored?.id))));
            let arrived: Vec<_> = view
                .observed
                .keys()
                .filter(|key| !self.objects.contains_key(key))
                .collect();
            self.objects.extend(
                arrived
                    .into_iter()
                    .map(|key| (key.clone(), Line::default())),
            );
        }
        for ((key, line), observed) in self.objects.iter_mut().zip(view.observed.values()) {
            if !std::ptr::eq(line.seen.observed.as_ptr(), &**observed) {
                let replaced = line
                    .stored
                    .take_if(|stored| stored.id != object_id(&observed.object));
                gone.extend(replaced.map(|stored| (key.clone(), stored.id)));
            }
        }
        gone
    }

    /// If the database refuses a batch for its values, each half is tried, until the record at fault is alone.
    async fn write(&mut self, store: &Store, batch: Batch<'_>) -> Result<(), Error> {
        let mut pending = vec![(batch, false)];
        while let Some((mut batch, is_bare)) = pending.pop() {
            let error = match store.write(&batch).await {
                Ok(()) => {
                    for (record, summary, _) in &batch.written {
                        let line = self.objects.entry(record.object.key.clone()).or_default();
                        line.stored = Some(*summary);
                        line.refused = is_bare;
                    }
                    continue;
                }
                Err(error) if error.is_about_values() => error,
                Err(error) => return Err(error),
            };
            if batch.removed.len() + batch.written.len() > 1 {
                let rest = match (batch.removed.len(), batch.written.len()) {
                    (removed, 0) => Batch {
                        removed: batch.removed.split_off(removed / 2),
                        written: Vec::new(),
                    },
                    (_, written) => Batch {
                        removed: Vec::new(),
                        written: batch.written.split_off(written / 2),
                    },
                };
                pending.extend([(rest, false), (batch, false)]);
                continue;
            }
            self.retry_at
                .get_or_insert_with(|| Instant::now() + RETRY_REFUSED);
            if let Some((key, _)) = batch.removed.first() {
                tracing::warn!(object = %key, %error, "cannot remove an object from the store");
            }
            let Some((record, summary, rows_change)) = batch.written.first_mut() else {
                continue;
            };
            let line = self.objects.entry(record.object.key.clone()).or_default();
            if !std::mem::replace(&mut line.refused, true) {
                tracing::warn!(object = %record.object.key, %error, "cannot record an object; it is served all the same");
            }
            // Its last accepted spec matters more than its normalised rows, so that is tried alone.
            summary.rows_checksum = 0;
            summary.has_rows = line.stored.is_some_and(|stored| stored.has_rows);
            if std::mem::take(rows_change) && line.stored != Some(*summary) {
                pending.push((batch, true));
            }
        }
        Ok(())
    }

    async fn write_tenants(&mut self, store: &Store, linker: &Linker<'_>) -> Result<(), Error> {
        let changed: Vec<_> = linker
            .tenants()
            .filter(|tenant| self.tenants.get(&tenant.name) != Some(&tenant.checksum()))
            .collect();
        let mut pending: Vec<_> = changed.chunks(BATCH_OBJECTS).collect();
        while let Some(tenants) = pending.pop() {
            match (store.write_tenants(tenants).await, tenants) {
                (Ok(()), _) => self.tenants.extend(
                    tenants
                        .iter()
                        .map(|tenant| (tenant.name.clone(), tenant.checksum())),
                ),
                (Err(error), _) if !error.is_about_values() => return Err(error),
                (Err(error), [tenant]) => {
                    tracing::warn!(namespace = %tenant.name, %error, "cannot record a namespace")
                }
                (Err(_), _) => pending.extend(tenants.chunks(1)),
            }
        }
        Ok(())
    }

    async fn remove_tenants(&mut self, store: &Store, linker: &Linker<'_>) -> Result<(), Error> {
        let gone = self
            .tenants
            .extract_if(.., |name, _| !linker.has_namespace(name));
        for names in gone
            .map(|(name, _)| name)
            .collect::<Vec<_>>()
            .chunks(BATCH_OBJECTS)
        {
            store.remove_tenants(names).await?;
        }
        Ok(())
    }
}
