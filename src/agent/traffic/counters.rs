//! Counts requests twice: since the agent started, for Prometheus, and in short windows, for the operator.

use std::{
    cell::LazyCell,
    collections::{HashMap, HashSet, VecDeque},
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use super::tally::{ByCode, Tallies};
use crate::cluster::traffic::{BOUNDS, Counts, Cursor, Series, Window};
use crate::model::{BackendName, Name, ObjectKey, Table};

/// A window ends when an operator asks, or else after this long.
const WINDOW: Duration = Duration::from_secs(5);
const KEPT_FOR: Duration = Duration::from_secs(30);
/// Of about 130 bytes each, in all the windows that are kept.
const MAX_KEPT_SERIES: usize = 100_000;

/// For one object. Requests to more count together.
const MAX_BACKENDS: usize = 32;
/// A backend that has had no request for this long makes room for another.
const BACKEND_IDLE: Duration = Duration::from_secs(600);

/// Whose requests they are.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Owner {
    Object(ObjectKey),
    /// No route took them. The host may be a namespace's.
    Unmatched(Option<Name>),
}

impl Owner {
    pub fn of(series: &Series) -> Self {
        series
            .object
            .clone()
            .map_or_else(|| Self::Unmatched(series.host_owner.clone()), Self::Object)
    }
}

#[derive(Clone)]
pub struct Totals {
    pub backend: Option<BackendName>,
    last_used: Instant,
    pub by_code: ByCode,
    pub latencies: [u64; BOUNDS.len() + 1],
    pub seconds: f64,
}

pub struct Counters {
    pub totals: HashMap<Owner, Vec<Totals>>,
    /// The table that has all of their objects, unless one has been added since.
    checked_against: Weak<Table>,
    open: HashMap<Series, Counts>,
    opened: Instant,
    closed: VecDeque<Closed>,
    cursor: Cursor,
}

struct Closed {
    number: u64,
    at: Instant,
    counts: Arc<Vec<(Series, Counts)>>,
}

impl Default for Counters {
    fn default() -> Self {
        let (totals, checked_against, open, closed) = Default::default();
        let cursor = Cursor {
            run: fastrand::u32(1..),
            next: 0,
        };
        Self {
            totals,
            checked_against,
            open,
            opened: Instant::now(),
            closed,
            cursor,
        }
    }
}

fn totals_for(all: &mut Vec<Totals>, mut backend: Option<BackendName>) -> &mut Totals {
    let now = Instant::now();
    if all.len() >= MAX_BACKENDS && !all.iter().any(|it| it.backend == backend) {
        all.retain(|it| now - it.last_used < BACKEND_IDLE);
        if all.len() >= MAX_BACKENDS {
            backend = backend.map(|_| BackendName::other());
        }
    }
    let place = all
        .iter()
        .position(|it| it.backend == backend)
        .unwrap_or_else(|| {
            all.push(Totals {
                backend,
                last_used: now,
                by_code: ByCode::default(),
                latencies: Default::default(),
                seconds: 0.0,
            });
            all.len() - 1
        });
    all[place].last_used = now;
    &mut all[place]
}

impl Counters {
    pub fn add(&mut self, tallies: Tallies) {
        for (mut series, tally) in tallies.0 {
            let of_owner = self.totals.entry(Owner::of(&series)).or_insert_with(|| {
                self.checked_against = Weak::new();
                Vec::with_capacity(1)
            });
            let totals = totals_for(of_owner, series.backend.take());
            for (code, count) in tally.by_code.0 {
                totals.by_code.add(code, count);
            }
            for (sum, count) in totals.latencies.iter_mut().zip(tally.counts.latencies) {
                *sum += u64::from(count);
            }
            totals.seconds += tally.seconds;
            series.backend = totals.backend.clone();
            *self.open.entry(series).or_default() += &tally.counts;
        }
    }

    /// Forgets the objects that `table` no longer has, and old windows.
    pub fn tidy(&mut self, table: &Arc<Table>) {
        if self.checked_against.as_ptr() != Arc::as_ptr(table) {
            let namespaces = LazyCell::new(|| {
                HashSet::<&Name>::from_iter(table.entries().keys().map(|key| &key.namespace))
            });
            self.totals.retain(|owner, _| match owner {
                Owner::Object(key) => table.entries().contains_key(key),
                Owner::Unmatched(namespace) => namespace
                    .as_ref()
                    .is_none_or(|name| namespaces.contains(name)),
            });
            self.checked_against = Arc::downgrade(table);
        }
        if self.opened.elapsed() >= WINDOW {
            self.close_window();
        }
    }

    /// What has been counted since `cursor`, and the cursor to ask with next.
    pub fn since(&mut self, cursor: Cursor) -> (Vec<Window>, Cursor) {
        self.close_window();
        let unread = self
            .closed
            .iter()
            .filter(|closed| cursor.run != self.cursor.run || closed.number >= cursor.next);
        let window = |it: &Closed| Window {
            seconds_ago: it.at.elapsed().as_secs() as u32,
            counts: it.counts.clone(),
        };
        (unread.map(window).collect(), self.cursor)
    }

    fn close_window(&mut self) {
        self.opened = Instant::now();
        if !self.open.is_empty() {
            let counts = Arc::new(std::mem::take(&mut self.open).into_iter().collect());
            self.closed.push_back(Closed {
                number: self.cursor.next,
                at: self.opened,
                counts,
            });
            self.cursor.next += 1;
        }
        let mut kept: usize = self.closed.iter().map(|closed| closed.counts.len()).sum();
        while let Some(old) = self
            .closed
            .pop_front_if(|old| kept > MAX_KEPT_SERIES || old.at.elapsed() > KEPT_FOR)
        {
            kept -= old.counts.len();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::Finished;

    impl Counters {
        fn count(&mut self, request: &Finished) {
            let mut tallies = Tallies::default();
            tallies.count(request);
            self.add(tallies);
        }
    }

    #[test]
    fn each_reader_gets_each_request_once() {
        let mut counters = Counters::default();
        let read = |counters: &mut Counters, cursor: &mut Cursor| {
            let windows;
            (windows, *cursor) = counters.since(*cursor);
            windows
                .iter()
                .flat_map(|window| &*window.counts)
                .map(|(_, counts)| counts.requests)
                .sum::<u32>()
        };
        let mut leader = Cursor::default();
        let mut standby = Cursor { run: 0, next: 99 };
        for expected in [3, 0, 2] {
            (0..expected).for_each(|_| counters.count(&Finished::begin("GET", "a", "/")));
            assert_eq!(read(&mut counters, &mut leader), expected);
        }
        assert_eq!([(); 2].map(|()| read(&mut counters, &mut standby)), [5, 0]);
    }

    #[test]
    fn an_object_has_a_bounded_number_of_series_however_many_backends_it_has_had() {
        let mut counters = Counters::default();
        for port in 1..=1000 {
            let mut request = Finished::begin("GET", "a", "/");
            request.series.backend =
                serde_json::from_value(serde_json::json!({"host": "web", "port": port})).unwrap();
            counters.count(&request);
        }
        let totals = counters.totals.values().next().unwrap();
        assert_eq!([totals.len(), counters.open.len()], [MAX_BACKENDS + 1; 2]);
        assert_eq!(totals.iter().map(|it| it.by_code.0[0].1).sum::<u64>(), 1000);
    }
}
