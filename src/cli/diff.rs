//! `pointsman diff`

use std::{
    collections::HashSet,
    io::{self, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{bail, ensure};
use clap::{Args, builder::BoolishValueParser};

use super::findings;
use super::flags::{NamespaceFlag, ServingFlags};
use super::live::{ClusterFlags, Overlay};
use super::output::{self, BOLD, Format, GREEN, RED, YELLOW, count, printable};
use crate::compiler::{Settings, compile};
use crate::model::ObjectKey;
use crate::offline::manifests::Finding;
use crate::offline::manifests::{self, Manifests};
use crate::offline::report::{self, ChangeKind, Diff as Report};

#[derive(Args)]
#[command(
    override_usage = "pointsman diff [OPTIONS] <OLD> <NEW>\n       pointsman diff [OPTIONS] -f <PATH>..."
)]
pub struct Diff {
    /// The manifests before and after: each a file, a folder, or - for standard input
    #[arg(value_names = ["OLD", "NEW"], num_args = 1..=2)]
    sides: Vec<PathBuf>,
    /// Compare the cluster with what it would be with these files applied; may be repeated
    #[arg(
        short,
        long = "filename",
        env = "POINTSMAN_FILENAME",
        value_name = "PATH"
    )]
    files: Vec<PathBuf>,
    #[command(flatten)]
    namespace: NamespaceFlag,
    /// Take the cluster for OLD, as -f does
    #[arg(long, env = "POINTSMAN_CLUSTER", value_parser = BoolishValueParser::new())]
    cluster: bool,
    /// Against the cluster: take objects that are in the files' namespaces, but not in the files, to be deleted
    #[arg(long, env = "POINTSMAN_PRUNE", value_parser = BoolishValueParser::new())]
    prune: bool,
    /// How to print the differences
    #[arg(short, long, env = "POINTSMAN_OUTPUT", default_value = "text")]
    output: Format,
    #[command(flatten)]
    serving: ServingFlags,
    #[command(flatten)]
    live: ClusterFlags,
}

#[derive(serde::Serialize)]
struct WithFindings<'a> {
    #[serde(flatten)]
    report: &'a Report,
    findings: &'a [Finding],
}

impl Diff {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let settings = self.serving.settings();
        let read = |paths: &[PathBuf]| findings::read(paths, &self.namespace.namespace);
        let (overlay, new) = match (self.sides.as_slice(), self.files.as_slice()) {
            ([old, new], []) if !self.cluster => {
                ensure!(
                    !self.prune,
                    "what NEW lacks is always taken to be deleted; leave --prune out"
                );
                ensure!(
                    old != Path::new("-") || new != old,
                    "only one of OLD and NEW can be standard input"
                );
                self.live.note_if_unused();
                let old = read(std::slice::from_ref(old))?;
                let new = read(std::slice::from_ref(new))?;
                let overlay = between(&old, &new, &settings);
                findings::note_passed_over(&new, &overlay.after);
                (overlay, new)
            }
            ([], files @ [_, ..]) => self.against_cluster(read(files)?, settings)?,
            (files @ [_], []) if self.cluster => self.against_cluster(read(files)?, settings)?,
            _ => bail!(
                "give OLD and NEW to compare files, or -f PATH to compare the cluster with files"
            ),
        };
        let report = report::diff(&overlay.before.table, &overlay.after.table, &|_| true);
        // A refused edit changes no route, which is not what its author expects.
        let mut findings = manifests::findings(
            &new,
            &overlay.snapshot,
            &overlay.after,
            Some(&overlay.before),
        );
        findings.retain(Finding::is_error);
        findings::report_aside(&findings);
        match self.output {
            Format::Json => output::json(&WithFindings {
                report: &report,
                findings: &findings,
            })?,
            Format::Text => output::styled(|out| write_text(out, &report))?,
        }
        let is_refused = manifests::adds_a_problem(&overlay.before, &overlay.after)
            || new.findings.iter().any(Finding::is_error);
        Ok(output::exit_code(!report.is_empty() || is_refused))
    }

    fn against_cluster(
        &self,
        files: Manifests,
        settings: Settings,
    ) -> anyhow::Result<(Overlay, Manifests)> {
        let namespaced = files.origins.keys().filter(|key| key.kind.is_namespaced());
        let namespaces: HashSet<_> = namespaced.map(|key| &key.namespace).collect();
        let kinds: HashSet<_> = files.origins.keys().map(|key| key.kind).collect();
        let prune = |key: &ObjectKey| {
            self.prune
                && key.kind.is_namespaced()
                // Ingresses and Gateway API's objects often come from elsewhere, such as a Helm chart.
                && (key.kind.is_own() || kinds.contains(&key.kind))
                && namespaces.contains(&key.namespace)
                && !files.origins.contains_key(key)
        };
        let overlay = super::runtime::block_on(async {
            self.live
                .connect()
                .await?
                .overlay(&files.objects.snapshot, prune, settings)
                .await
        })?;
        Ok((overlay, files))
    }
}

/// `new` is compiled as the operator would compile it, while the objects of `old` are being served.
pub fn between(old: &Manifests, new: &Manifests, settings: &Settings) -> Overlay {
    let before = old.objects.compile(settings);
    let mut snapshot = new.objects.snapshot.clone();
    snapshot.objects = old.objects.applied(&snapshot).objects;
    snapshot
        .objects
        .retain(|key, _| new.origins.contains_key(key));
    let after = compile(&snapshot, &before.memory, settings);
    Overlay {
        before,
        snapshot,
        after,
        upgrade: None,
    }
}

pub fn write_text(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    for alert in &report.alerts {
        writeln!(
            out,
            "{RED}!! {}{RED:#} {}",
            alert.reason.headline(),
            printable(&alert.message)
        )?;
    }
    report
        .gateway
        .iter()
        .try_for_each(|sentence| writeln!(out, "{YELLOW}~{YELLOW:#} {sentence}"))?;
    for change in &report.changes {
        let (colour, mark) = match change.change {
            ChangeKind::Added => (GREEN, "+ added"),
            ChangeKind::Removed => (RED, "- removed"),
            ChangeKind::Changed => (YELLOW, "~ changed"),
        };
        writeln!(
            out,
            "{colour}{mark}{colour:#} {BOLD}{}{BOLD:#}: {}",
            change.object,
            printable(&change.summary)
        )?;
        change
            .details
            .iter()
            .try_for_each(|detail| writeln!(out, "    {}", printable(detail)))?;
    }
    if report.is_empty() {
        return writeln!(out, "no routing changes");
    }
    let [added, removed, changed] = [ChangeKind::Added, ChangeKind::Removed, ChangeKind::Changed]
        .map(|kind| {
            report
                .changes
                .iter()
                .filter(|change| change.change == kind)
                .count()
        });
    writeln!(
        out,
        "{added} added, {removed} removed, {changed} changed, {}",
        count(report.alerts.len(), "alert")
    )
}
