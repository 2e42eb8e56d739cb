//! Counts requests twice: since the agent started, for Prometheus, and in short windows, for the operator.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use http::StatusCode;

use super::{CLIENT_LEFT, Finished};
use crate::cluster::traffic::{BOUNDS, Counts, Cursor, Series, Window, bucket_of};
use crate::model::{ObjectKey, Table};

/// A window ends when an operator asks, or else after this long.
const WINDOW: Duration = Duration::from_secs(5);
const KEPT_FOR: Duration = Duration::from_secs(30);
/// Of about 130 bytes each, in all the windows that are kept.
const MAX_KEPT_SERIES: usize = 100_000;

#[derive(Clone, Default)]
pub struct Totals {
    pub by_code: Vec<(Code, u64)>,
    pub latencies: [u64; BOUNDS.len() + 1],
    pub seconds: f64,
}

/// Statuses that no standard names count by their class, so that a backend cannot make 900 series.
#[derive(Clone, Copy, PartialEq)]
pub enum Code {
    Named(u16),
    Class(u16),
}

impl Code {
    fn of(status: u16) -> Self {
        let is_named =
            StatusCode::from_u16(status).is_ok_and(|status| status.canonical_reason().is_some());
        if is_named || status == CLIENT_LEFT {
            Self::Named(status)
        } else {
            Self::Class((status / 100).min(5))
        }
    }
}

impl std::fmt::Display for Code {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Named(status) => write!(f, "{status}"),
            Self::Class(class) => write!(f, "{class}xx"),
        }
    }
}

pub struct Counters {
    pub totals: HashMap<Option<ObjectKey>, Totals>,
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

impl Counters {
    pub fn count(&mut self, request: &Finished) {
        let code = Code::of(request.status);
        let latency = request.latency();
        let totals = self
            .totals
            .entry(request.series.object.clone())
            .or_insert_with(|| {
                self.checked_against = Weak::new();
                Totals::default()
            });
        match totals.by_code.iter_mut().find(|(known, _)| *known == code) {
            Some((_, count)) => *count += 1,
            None => totals.by_code.push((code, 1)),
        }
        if let Some(seconds) = latency {
            totals.latencies[bucket_of(seconds)] += 1;
            totals.seconds += seconds;
        }
        *self.open.entry(request.series.clone()).or_default() +=
            &Counts::one(request.status, latency);
    }

    /// Forgets the objects that `table` no longer has, and old windows.
    pub fn tidy(&mut self, table: &Arc<Table>) {
        if self.checked_against.as_ptr() != Arc::as_ptr(table) {
            self.totals.retain(|object, _| {
                object
                    .as_ref()
                    .is_none_or(|key| table.entries().contains_key(key))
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
    fn odd_statuses_count_by_their_class() {
        assert_eq!(
            [200, 499, 299, 599, 999].map(|it| Code::of(it).to_string()),
            ["200", "499", "2xx", "5xx", "5xx"]
        );
    }
}
