//! `pointsman diff`

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{bail, ensure};
use clap::{Args, builder::BoolishValueParser};

use super::api_client::{self, OperatorFlags};
use super::findings;
use super::flags::{NamespaceFlag, ServingFlags, TrustedProxiesFlag};
use super::live::{ClusterFlags, NoClusterView, Overlay};
use super::output::{self, BOLD, DIM, Format, GREEN, RED, YELLOW, count, printable};
use super::proposal::{Comparison, Proposal, Question};
use super::replay::{self, Logs, ReplayFlag};
use super::request_counts::{self, RequestCount};
use super::runtime::block_on;
use crate::compiler::{Settings, Snapshot, compile};
use crate::offline::manifests::{self, Finding, Manifests};
use crate::offline::replay::{Change, Report as Replay};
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
    #[command(flatten)]
    replay: ReplayFlag,
    /// How to print the differences
    #[arg(short, long, env = "POINTSMAN_OUTPUT", default_value = "text")]
    output: Format,
    #[command(flatten)]
    serving: ServingFlags,
    #[command(flatten)]
    proxies: TrustedProxiesFlag,
    #[command(flatten)]
    live: ClusterFlags,
    #[command(flatten)]
    operator: OperatorFlags,
}

#[derive(serde::Serialize)]
struct Answer {
    #[serde(flatten)]
    report: Report,
    /// A refused edit changes no route, which is not what its author expects.
    findings: Vec<Finding>,
    #[serde(skip_serializing_if = "Option::is_none")]
    replay: Option<Replay>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    traffic: Vec<RequestCount>,
    #[serde(skip)]
    is_refused: bool,
}

impl Diff {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let logs = self.replay.open(self.sides.iter().chain(&self.files))?;
        let answer = match (self.sides.as_slice(), self.files.as_slice()) {
            ([old, new], []) if !self.cluster => self.between_files(old, new, logs)?,
            ([], files @ [_, ..]) => self.against_cluster(files, logs)?,
            (files @ [_], []) if self.cluster => self.against_cluster(files, logs)?,
            _ => bail!(
                "give OLD and NEW to compare files, or -f PATH to compare the cluster with files"
            ),
        };
        findings::report_aside(&answer.findings);
        match self.output {
            Format::Json => output::json(&answer)?,
            Format::Text => output::styled(|out| {
                write_text(out, &answer.report, &answer.traffic)?;
                answer
                    .replay
                    .iter()
                    .try_for_each(|report| replay::write_text(out, report))
            })?,
        }
        let has_harm = answer.replay.as_ref().is_some_and(Replay::has_harm);
        Ok(output::exit_code(
            !answer.report.is_empty() || answer.is_refused || has_harm,
        ))
    }

    fn between_files(&self, old: &Path, new: &Path, logs: Option<Logs>) -> anyhow::Result<Answer> {
        ensure!(
            !self.prune,
            "what NEW lacks is always taken to be deleted; leave --prune out"
        );
        ensure!(
            old != Path::new("-") || new != old,
            "only one of OLD and NEW can be standard input"
        );
        self.live.note_if_unused();
        let old = findings::read(&[old.into()], self.namespace.or_default())?;
        let new = findings::read(&[new.into()], self.namespace.or_default())?;
        let overlay = between(&old, &new, &self.proxies.add_to(self.serving.settings()));
        findings::note_passed_over(&new, &overlay.after);
        Ok(Answer::of(&overlay, &new, logs))
    }

    fn against_cluster(&self, paths: &[PathBuf], logs: Option<Logs>) -> anyhow::Result<Answer> {
        let mut proposal = Proposal::default();
        let files = findings::read_with(paths, self.namespace.or_default(), |object| {
            proposal.add(object)
        })?;
        let prune = |snapshot: &mut Snapshot| {
            if self.prune {
                files.prune(snapshot);
            }
        };
        block_on(async {
            let overlay = async {
                let cluster = self.live.connect().await?;
                cluster
                    .overlay(
                        &files.objects.snapshot,
                        prune,
                        self.proxies.add_to(self.serving.settings()),
                    )
                    .await
            };
            let has_logs = logs.is_some();
            let mut answer = match overlay.await {
                Err(why) if why.is::<NoClusterView>() && has_logs => bail!(
                    "{why}\n--replay needs all routes here; save yours with kubectl get -o yaml, and give them as OLD"
                ),
                Err(why) if why.is::<NoClusterView>() => {
                    let asked = self.ask_operator(&proposal, &files).await;
                    asked.map_err(|error| api_client::instead_of(why, error))?
                }
                overlay => Answer::of(&overlay?, &files, logs),
            };
            if !has_logs {
                answer.traffic =
                    request_counts::of(&answer.report, &self.operator, &self.live).await;
            }
            Ok(answer)
        })
    }

    async fn ask_operator(&self, proposal: &Proposal, files: &Manifests) -> anyhow::Result<Answer> {
        let question = Question {
            files,
            prune: self.prune,
            namespace: &self.namespace,
            operator: &self.operator,
            cluster: &self.live,
        };
        let Comparison {
            diff,
            findings,
            adds_a_problem,
        } = proposal.compare(question).await?;
        Ok(Answer {
            report: diff,
            findings,
            replay: None,
            traffic: Vec::new(),
            is_refused: adds_a_problem || files.findings.iter().any(Finding::is_error),
        })
    }
}

impl Answer {
    fn of(overlay: &Overlay, files: &Manifests, logs: Option<Logs>) -> Self {
        let Overlay {
            before,
            snapshot,
            after,
            ..
        } = overlay;
        let mut findings = manifests::findings(files, snapshot, after, Some(before));
        findings.retain(Finding::is_error);
        let change = Change {
            before: Some(&before.table),
            after: &after.table,
            snapshots: &[&overlay.earlier, snapshot],
        };
        Self {
            report: report::diff(&before.table, &after.table, &|_| true),
            findings,
            replay: logs.map(|logs| logs.replay(&change)),
            traffic: Vec::new(),
            is_refused: manifests::adds_a_problem(before, after)
                || files.findings.iter().any(Finding::is_error),
        }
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
        earlier: old.objects.snapshot.clone(),
        before,
        snapshot,
        after,
        upgrade: None,
    }
}

fn write_text(out: &mut dyn Write, report: &Report, traffic: &[RequestCount]) -> io::Result<()> {
    let traffic: std::collections::HashMap<_, _> = traffic
        .iter()
        .map(|it| (it.object.to_string(), it))
        .collect();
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
        if let Some(counted) = traffic.get(&change.object.to_string()) {
            writeln!(out, "    {DIM}{}{DIM:#}", counted.sentence())?;
        }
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
