//! The last hour of all gateway pods' requests, by the minute.

use std::{
    collections::{HashMap, VecDeque},
    ops::Range,
    sync::Arc,
};

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::{Counts, FailingCheck, Series, Window};

pub const MINUTES: i64 = 60;
/// Of about 70 bytes each: an hour of 10,000 series that are never idle. With more, the oldest minutes go.
const MAX_POINTS: usize = 600_000;
const MERGED_GAP_SECONDS: i64 = 60;

#[derive(Default)]
pub struct History {
    /// Each minute that had a request, oldest first. Minutes are counted from the Unix epoch.
    series: HashMap<Series, VecDeque<(u32, Counts)>>,
    /// Nothing is known of the time before this, in Unix seconds.
    since: i64,
    /// When a gateway pod did not report, oldest first.
    gaps: Vec<Range<i64>>,
    pub gateways: Gateways,
}

/// What the last round of reports showed.
#[derive(Default)]
pub struct Gateways {
    pub live: usize,
    /// Those that were reached, and count requests.
    pub counted: usize,
    /// At how many gateway pods each fails.
    pub failing_checks: HashMap<FailingCheck, usize>,
}

fn minute_of(time: i64) -> u32 {
    u32::try_from(time / 60).unwrap_or_default()
}

impl History {
    pub fn since(&self) -> i64 {
        self.since
    }

    pub fn gaps(&self) -> impl Iterator<Item = &Range<i64>> {
        self.gaps.iter()
    }

    pub fn note_gap(&mut self, gap: Range<i64>) {
        self.gaps
            .retain(|known| known.end >= gap.end - MINUTES * 60);
        match self.gaps.last_mut() {
            Some(last) if gap.start <= last.end + MERGED_GAP_SECONDS => {
                *last = last.start.min(gap.start)..gap.end
            }
            _ => self.gaps.push(gap),
        }
    }

    pub fn add(&mut self, window: &Window, now: i64) {
        let minute = minute_of(now - i64::from(window.seconds_ago));
        for (series, counts) in window.counts.iter() {
            if !self.series.contains_key(series) {
                self.series.insert(series.clone(), VecDeque::new());
            }
            let Some(points) = self.series.get_mut(series) else {
                continue;
            };
            match points.binary_search_by_key(&minute, |(known, _)| *known) {
                Ok(place) => points[place].1 += counts,
                Err(place) => {
                    points.reserve_exact(1);
                    points.insert(place, (minute, *counts));
                }
            }
        }
    }

    /// Drops what is older than an hour, and more until the rest is within bounds.
    pub fn trim(&mut self, now: i64) {
        self.trim_to(MAX_POINTS, now);
    }

    fn trim_to(&mut self, most_points: usize, now: i64) {
        for first in minute_of(now - (MINUTES - 1) * 60)..=minute_of(now) + 1 {
            self.since = self.since.max(i64::from(first) * 60);
            self.series.retain(|_, points| {
                points.drain(..points.partition_point(|(minute, _)| *minute < first));
                points.shrink_to(points.len() + 1);
                !points.is_empty()
            });
            if self.series.values().map(VecDeque::len).sum::<usize>() <= most_points {
                return;
            }
        }
    }

    /// Each minute's start and counts, of the series that are wanted, from the minute of `from` on.
    pub fn points(
        &self,
        from: i64,
        is_wanted: impl Fn(&Series) -> bool,
    ) -> impl Iterator<Item = (&Series, i64, &Counts)> {
        self.series
            .iter()
            .filter(move |(series, _)| is_wanted(series))
            .flat_map(move |(series, points)| {
                let recent = points
                    .iter()
                    .rev()
                    .take_while(move |(minute, _)| *minute >= minute_of(from));
                recent.map(move |(minute, counts)| (series, i64::from(*minute) * 60, counts))
            })
    }
}

#[derive(Clone)]
pub struct SharedHistory(Arc<RwLock<History>>);

impl SharedHistory {
    pub fn starting_at(since: i64) -> Self {
        Self(Arc::new(
            History {
                since,
                ..History::default()
            }
            .into(),
        ))
    }

    pub fn read(&self) -> RwLockReadGuard<'_, History> {
        self.0.read()
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, History> {
        self.0.write()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Kind, ObjectKey};

    const NOW: i64 = 1_000_000 * 60 + 30;

    fn add(history: &mut History, name: &str, seconds_ago: u32) {
        let series = Series {
            object: Some(ObjectKey::new(Kind::Route, "shop", name)),
            ..Series::default()
        };
        history.add(
            &Window {
                seconds_ago,
                counts: vec![(series, Counts::one(200, None))].into(),
            },
            NOW,
        );
    }

    /// As minutes ago, and requests.
    fn points(history: &History) -> Vec<(i64, u32)> {
        let mut all = Vec::from_iter(
            history
                .points(0, |_| true)
                .map(|(_, at, it)| ((NOW - at) / 60, it.requests)),
        );
        all.sort();
        all
    }

    #[test]
    fn windows_add_up_by_the_minute_in_any_order_and_go_after_an_hour() {
        let mut history = History::default();
        [0, 3570, 31, 30, 3571]
            .into_iter()
            .for_each(|seconds_ago| add(&mut history, "a", seconds_ago));
        history.trim(NOW);
        assert_eq!(points(&history), [(0, 2), (1, 1), (59, 1)]);
        history.trim(NOW + 3600);
        assert!(history.series.is_empty());
    }

    #[test]
    fn over_the_bound_every_series_loses_its_oldest_minutes() {
        let mut history = History::default();
        for minutes_ago in 0..5 {
            ["a", "b"]
                .into_iter()
                .for_each(|name| add(&mut history, name, minutes_ago * 60));
        }
        history.trim_to(5, NOW);
        assert_eq!(points(&history), [(0, 1), (0, 1), (1, 1), (1, 1)]);
        assert_eq!(history.since(), NOW - 90);
    }
}
