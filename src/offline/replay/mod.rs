//! Tries the requests of an access log on a table, and counts those that would fare differently.
//!
//! A log leaves things out: headers always, and often the host, the scheme or the query. So a line
//! stands for several requests. It is decided if all of those that fit the log fare alike.

mod batch;
mod conditional;
mod effects;
mod json_line;
mod judge;
mod log_file;
mod logged;
mod names;
mod pods;
mod sites;
mod tally;
mod text_line;
mod workers;

pub use effects::EffectKind;
pub use log_file::LogFile;
pub use tally::Report;

use crate::compiler::Snapshot;
use crate::model::Table;
use batch::{Batch, Judged};
use judge::Judge;
use log_file::Line;
use pods::Pods;
use tally::Tally;
use workers::Workers;

pub struct Change<'a> {
    /// Without it, only what the log says of a request is known of the present.
    pub before: Option<&'a Table>,
    pub after: &'a Table,
    /// The objects, whose Ingresses and Services give a meaning to other controllers' names.
    pub snapshots: &'a [&'a Snapshot],
}

pub fn replay(change: &Change<'_>, files: Vec<LogFile>) -> Report {
    let before = change.before.map(Pods::all_of);
    let after = Pods::all_of(change.after);
    let new_judge = || Judge::new(before.as_deref(), &after, change.snapshots);
    let mut tally = Tally::default();
    std::thread::scope(|scope| {
        let mut workers = Workers::start(scope, &new_judge);
        for file in files {
            replay_file(file, &mut workers, &mut tally);
        }
    });
    tally.finish()
}

fn replay_file(mut file: LogFile, workers: &mut Workers, tally: &mut Tally) {
    let name = file.name.clone();
    let mut count = |judged: Judged| judged.each_line(|line| tally.add(&name, line));
    let mut batch = Batch::default();
    let read = file.each_line(|Line { number, text }| {
        batch.push(number, text.unwrap_or_default());
        if batch.is_full() {
            let oldest = workers.submit(std::mem::take(&mut batch));
            oldest.into_iter().for_each(&mut count);
        }
    });
    workers.submit(batch).into_iter().for_each(&mut count);
    std::iter::from_fn(|| workers.oldest()).for_each(count);
    if let Err(error) = read {
        tally.add_damage(&name, &error);
    }
}

#[cfg(test)]
mod tests;
