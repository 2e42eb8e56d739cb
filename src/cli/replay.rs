//! `--replay`, and its report as text.

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
};

use clap::Args;

use super::output::{self, BOLD, DIM, GREEN, RED, YELLOW, count, printable};
use crate::offline::replay::{self, Change, EffectKind, LogFile, Report};

#[derive(Args)]
pub struct ReplayFlag {
    /// Say what becomes of the requests in this access log of Pointsman, ingress-nginx or Traefik: plain, gzip, or - for standard input; may be repeated
    #[arg(long = "replay", env = "POINTSMAN_REPLAY", value_name = "FILE")]
    logs: Vec<PathBuf>,
}

/// The logs, opened before any long work so that a wrong name fails at once.
pub struct Logs(Vec<LogFile>);

impl ReplayFlag {
    pub fn open<'a>(
        &'a self,
        manifests: impl Iterator<Item = &'a PathBuf>,
    ) -> anyhow::Result<Option<Logs>> {
        let is_stdin = |path: &&PathBuf| *path == Path::new("-");
        let readers =
            self.logs.iter().filter(is_stdin).count() + manifests.filter(is_stdin).take(1).count();
        anyhow::ensure!(
            readers <= 1,
            "only one of the manifests and the logs can be standard input"
        );
        let files = self.logs.iter().map(|path| LogFile::open(path));
        let files = files.collect::<anyhow::Result<Vec<_>>>()?;
        Ok((!files.is_empty()).then_some(Logs(files)))
    }
}

impl Logs {
    pub fn replay(self, change: &Change<'_>) -> Report {
        let report = replay::replay(change, self.0);
        report.notes.iter().for_each(|note| output::note(note));
        report
    }
}

pub fn write_text(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    writeln!(
        out,
        "{BOLD}Replayed {}:{BOLD:#}",
        count(report.requests as usize, "request")
    )?;
    let line = |number| format!("{number:>9} {:>7}", share(number, report.requests));
    writeln!(
        out,
        "{}  {GREEN}are served the same{GREEN:#}",
        line(report.unchanged)
    )?;
    for (kind, colour, words) in [
        (EffectKind::Unguarded, RED, "would lose a guard"),
        (EffectKind::Refused, RED, "would be refused"),
        (EffectKind::Rerouted, YELLOW, "would reach another backend"),
        (
            EffectKind::Rewritten,
            YELLOW,
            "would reach their backend with another path",
        ),
        (
            EffectKind::NewlyGuarded,
            YELLOW,
            "would meet a new guard, which may refuse them",
        ),
        (
            EffectKind::NewlyServed,
            YELLOW,
            "were refused, and would be served",
        ),
        (
            EffectKind::Undecided,
            YELLOW,
            "cannot be decided from the log",
        ),
    ] {
        let number = report.count(kind);
        if number == 0 {
            continue;
        }
        writeln!(out, "{}  {colour}{words}{colour:#}", line(number))?;
        for example in report.examples.iter().filter(|it| it.effect == kind) {
            let host = example.host.as_deref().unwrap_or_default();
            let request = printable(&format!("{} {host}{}", example.method, example.path));
            writeln!(out, "{:21}{} like {request}", "", example.requests)?;
            writeln!(out, "{:23}{DIM}{}{DIM:#}", "", printable(&example.reason))?;
        }
    }
    if report.unreadable > 0 {
        writeln!(
            out,
            "{} could not be read",
            count(report.unreadable as usize, "line")
        )?;
    }
    Ok(())
}

/// A workflow command, which GitHub Actions shows in the run's summary.
pub fn write_github(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let Report {
        requests,
        rerouted,
        unguarded,
        refused,
        undecided,
        unreadable,
        ..
    } = report;
    let level = if report.has_harm() {
        "warning"
    } else {
        "notice"
    };
    writeln!(
        out,
        "::{level} title=Replay::requests: {requests}, rerouted: {rerouted}, unguarded: {unguarded}, \
         refused: {refused}, undecided: {undecided}, unreadable: {unreadable}"
    )
}

/// It is never rounded to none or to all.
fn share(part: u64, whole: u64) -> String {
    let percent = 100.0 * part as f64 / whole.max(1) as f64;
    match part {
        0 => "0%".into(),
        _ if part == whole => "100%".into(),
        _ if percent < 0.1 => "<0.1%".into(),
        _ if percent > 99.9 => ">99.9%".into(),
        _ => format!("{percent:.1}%"),
    }
}
