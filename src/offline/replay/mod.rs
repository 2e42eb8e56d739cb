//! Tries the requests of an access log on a table, and counts those that would fare differently.
//!
//! A log leaves things out: headers always, and often the host, the scheme or the query. So a line
//! stands for several requests. It is decided if all of those that fit the log fare alike.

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

pub use effects::EffectKind;
pub use log_file::LogFile;
pub use tally::Report;

use crate::compiler::Snapshot;
use crate::model::Table;
use judge::Judge;
use log_file::Line;
use logged::Logged;
use pods::Pods;
use tally::Tally;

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
    let mut judge = Judge::new(before.as_deref(), &after, change.snapshots);
    let mut tally = Tally::default();
    for mut file in files {
        let name = file.name.clone();
        let read = file.each_line(|Line { number, text }| match text.and_then(parse) {
            Some(logged) => tally.add(&logged, judge.judge(&logged)),
            None => tally.add_unreadable(&name, number),
        });
        if let Err(error) = read {
            tally.add_damage(&name, &error);
        }
    }
    tally.finish()
}

/// `kubectl logs` and container runtimes may put a pod's name and a time in front of a line.
fn parse(line: &str) -> Option<Logged<'_>> {
    let json = line.find('{').filter(|_| line.ends_with('}'));
    let logged = json.and_then(|start| json_line::parse(&line[start..]));
    logged
        .or_else(|| text_line::parse(line))
        .filter(Logged::is_request)
}

#[cfg(test)]
mod tests;
