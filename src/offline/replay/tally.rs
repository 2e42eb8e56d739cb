//! The counts, and examples of what they count.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use super::batch::{JudgedLine, parse};
use super::effects::{EffectKind, shortened};

/// Of each kind of effect. Further reasons are counted, but get no example.
const MAX_REASONS: usize = 2000;
const MAX_EXAMPLES: usize = 5;

/// A request can have several effects. One that is undecided has no other.
#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    /// The lines that could be read.
    pub requests: u64,
    pub rerouted: u64,
    pub unguarded: u64,
    pub refused: u64,
    pub undecided: u64,
    pub unreadable: u64,
    pub rewritten: u64,
    pub newly_guarded: u64,
    pub newly_served: u64,
    pub unchanged: u64,
    pub examples: Vec<Example>,
    /// What the reader should know of the files.
    #[serde(skip)]
    pub notes: Vec<String>,
}

/// The first of the requests that have an effect for the same reason.
#[derive(Debug, Serialize)]
pub struct Example {
    pub effect: EffectKind,
    pub requests: u64,
    pub reason: String,
    pub method: String,
    pub host: Option<String>,
    /// With no query, and no parameters of a segment.
    pub path: String,
}

impl Report {
    pub fn count(&self, kind: EffectKind) -> u64 {
        match kind {
            EffectKind::Unguarded => self.unguarded,
            EffectKind::Refused => self.refused,
            EffectKind::Rerouted => self.rerouted,
            EffectKind::Rewritten => self.rewritten,
            EffectKind::NewlyGuarded => self.newly_guarded,
            EffectKind::NewlyServed => self.newly_served,
            EffectKind::Undecided => self.undecided,
        }
    }

    pub fn has_harm(&self) -> bool {
        self.rerouted + self.unguarded + self.refused > 0
    }
}

#[derive(Default)]
pub struct Tally {
    report: Report,
    examples: BTreeMap<EffectKind, HashMap<String, Example>>,
}

impl Tally {
    pub fn add(&mut self, file: &str, line: JudgedLine<'_>) {
        let Some(verdict) = line.verdict else {
            return self.add_unreadable(file, line.number);
        };
        let report = &mut self.report;
        report.requests += 1;
        report.unchanged += u64::from(verdict.effects.is_empty());
        for (effect, reason) in verdict.effects {
            *match effect {
                EffectKind::Unguarded => &mut report.unguarded,
                EffectKind::Refused => &mut report.refused,
                EffectKind::Rerouted => &mut report.rerouted,
                EffectKind::Rewritten => &mut report.rewritten,
                EffectKind::NewlyGuarded => &mut report.newly_guarded,
                EffectKind::NewlyServed => &mut report.newly_served,
                EffectKind::Undecided => &mut report.undecided,
            } += 1;
            let known = self.examples.entry(effect).or_default();
            if let Some(example) = known.get_mut(&reason) {
                example.requests += 1;
            } else if known.len() < MAX_REASONS
                && let Some(logged) = parse(line.text)
            {
                let host = logged.host.as_deref().or(verdict.host.as_deref());
                let example = Example {
                    effect,
                    requests: 1,
                    reason: reason.clone(),
                    method: shortened(&logged.method).into(),
                    host: host.map(|host| shown(host).into()),
                    path: shown(&logged.target).into(),
                };
                known.insert(reason, example);
            }
        }
    }

    fn add_unreadable(&mut self, file: &str, line: u64) {
        if self.report.unreadable == 0 {
            let note = format!(
                "{file}:{line} is the first line that is no request in a log of Pointsman, ingress-nginx or Traefik"
            );
            self.report.notes.push(note);
        }
        self.report.unreadable += 1;
    }

    /// The rest of the file counts as one line.
    pub fn add_damage(&mut self, file: &str, error: &std::io::Error) {
        self.report.unreadable += 1;
        self.report
            .notes
            .push(format!("{file} cannot be read to its end: {error}"));
    }

    pub fn finish(mut self) -> Report {
        if self.report.requests == 0 {
            self.report.notes.push("the log holds no request".into());
        }
        for known in self.examples.into_values() {
            let mut examples: Vec<_> = known.into_values().collect();
            examples.sort_by(|a, b| (b.requests, &a.reason).cmp(&(a.requests, &b.reason)));
            examples.truncate(MAX_EXAMPLES);
            self.report.examples.extend(examples);
        }
        self.report
    }
}

/// A query, a fragment or a parameter such as `;jsessionid=` may be a credential.
fn shown(target: &str) -> &str {
    shortened(target.split(['?', '#', ';']).next().unwrap_or_default())
}
