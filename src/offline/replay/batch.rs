//! Lines that are judged together, on one core.

use std::ops::Range;

use super::judge::{Judge, Verdict};
use super::logged::{Choice, Logged};
use super::{json_line, text_line};

const MAX_BYTES: usize = 8 << 20;
const MAX_LINES: usize = 32_000;

#[derive(Default)]
pub struct Batch {
    text: String,
    lines: Vec<Place>,
}

struct Place {
    number: u64,
    /// In `text`.
    range: Range<usize>,
}

pub struct Judged {
    batch: Batch,
    /// For each line. `None` if it cannot be read.
    verdicts: Vec<Option<Verdict>>,
}

pub struct JudgedLine<'a> {
    pub number: u64,
    pub text: &'a str,
    pub verdict: Option<Verdict>,
}

impl Batch {
    pub fn push(&mut self, number: u64, line: &str) {
        let start = self.text.len();
        self.text.push_str(line);
        let range = start..self.text.len();
        self.lines.push(Place { number, range });
    }

    pub fn is_full(&self) -> bool {
        self.text.len() >= MAX_BYTES || self.lines.len() >= MAX_LINES
    }

    pub fn judge(self, judge: &mut Judge<'_>) -> Judged {
        let parsed = |place: &Place| parse(&self.text[place.range.clone()]);
        let requests = Vec::from_iter(self.lines.iter().map(parsed));
        // Most of a lookup's time is spent waiting for memory, unless its host has just been used.
        let mut order = Vec::from_iter(0..requests.len());
        order.sort_by_cached_key(|&line| requests[line].as_ref().map(destination));
        let mut verdicts = Vec::new();
        verdicts.resize_with(requests.len(), || None);
        for line in order {
            verdicts[line] = requests[line].as_ref().map(|it| judge.judge(it));
        }
        Judged {
            batch: self,
            verdicts,
        }
    }
}

impl Judged {
    /// In the order of the log.
    pub fn each_line(self, mut each: impl FnMut(JudgedLine<'_>)) {
        for (place, verdict) in self.batch.lines.into_iter().zip(self.verdicts) {
            each(JudgedLine {
                number: place.number,
                text: &self.batch.text[place.range],
                verdict,
            });
        }
    }
}

/// `kubectl logs` and container runtimes may put a pod's name and a time in front of a line.
pub fn parse(line: &str) -> Option<Logged<'_>> {
    let json = line.find('{').filter(|_| line.ends_with('}'));
    let logged = json.and_then(|start| json_line::parse(&line[start..]));
    logged
        .or_else(|| text_line::parse(line))
        .filter(Logged::is_request)
}

/// The host, or what stands for it.
fn destination<'a>(logged: &'a Logged<'_>) -> Option<&'a str> {
    let upstream = match &logged.choice {
        Choice::Upstream(name) => Some(name),
        _ => None,
    };
    let named = logged.host.as_ref().or(logged.router.as_ref());
    named.or(upstream).map(|name| &**name)
}
