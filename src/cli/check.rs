//! `pointsman check`

use std::{collections::HashSet, path::PathBuf, process::ExitCode};

use clap::{Args, ValueEnum, builder::BoolishValueParser};

use super::config_costs::{self, NamespaceCost};
use super::findings;
use super::flags::{
    NamespaceFlag, NginxConfigFlag, ServingFlags, TraefikNamespacesFlag, TrustedProxiesFlag,
};
use super::ingress_report::{self, IngressVerdict};
use super::live::{ClusterFlags, Overlay};
use super::output::{self, count};
use super::replay::{self, ReplayFlag};
use super::upgrade_notes;
use crate::compiler::{Compiled, Snapshot};
use crate::offline::manifests;
use crate::offline::manifests::{Finding, Severity};
use crate::offline::manifests::{Manifests, Unreadable};
use crate::offline::replay::{Change, Report as Replay};

#[derive(Args)]
pub struct Check {
    /// A file, a folder, or - for standard input; may be repeated. With only --cluster, every object there is checked
    #[arg(
        short,
        long = "filename",
        env = "POINTSMAN_FILENAME",
        value_name = "PATH",
        required_unless_present = "cluster"
    )]
    files: Vec<PathBuf>,
    #[command(flatten)]
    namespace: NamespaceFlag,
    /// Also exit with 1 on warnings, on input with no Pointsman object, and if replayed requests are rerouted, unguarded or refused
    #[arg(long, env = "POINTSMAN_STRICT", value_parser = BoolishValueParser::new())]
    strict: bool,
    /// Lay the files over the cluster's objects
    #[arg(long, env = "POINTSMAN_CLUSTER", value_parser = BoolishValueParser::new())]
    cluster: bool,
    #[command(flatten)]
    replay: ReplayFlag,
    /// How to print the findings; github is annotations for GitHub Actions
    #[arg(short, long, env = "POINTSMAN_OUTPUT", default_value = "text")]
    output: Format,
    #[command(flatten)]
    serving: ServingFlags,
    #[command(flatten)]
    proxies: TrustedProxiesFlag,
    #[command(flatten)]
    live: ClusterFlags,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
    Github,
}

#[derive(serde::Serialize)]
struct Report<'a> {
    findings: &'a [Finding],
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    ingresses: &'a [IngressVerdict],
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    namespaces: &'a [NamespaceCost],
    #[serde(skip_serializing_if = "Option::is_none")]
    replay: Option<&'a Replay>,
}

impl Check {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let is_survey = self.files.is_empty();
        // To clap, POINTSMAN_CLUSTER=false is present too.
        anyhow::ensure!(self.cluster || !is_survey, "give -f PATH, or --cluster");
        let logs = self.replay.open(self.files.iter())?;
        let read = if is_survey {
            Ok(Manifests::new(""))
        } else {
            findings::read(&self.files, self.namespace.or_default())
        };
        let manifests = read.or_else(|error| {
            if self.output != Format::Text
                && let Some(Unreadable(findings)) = error.downcast_ref::<Unreadable>()
            {
                self.print(
                    &Report {
                        findings,
                        ingresses: &[],
                        namespaces: &[],
                        replay: None,
                    },
                    0,
                )?;
            }
            Err(error)
        })?;
        if self.serving.lacks_nginx_config() {
            output::note(NginxConfigFlag::UNREAD);
        }
        if self.serving.lacks_traefik_namespaces() {
            output::note(TraefikNamespacesFlag::MISSING);
        }
        let settings = self.proxies.add_to(self.serving.settings());
        let files = &manifests.objects.snapshot;
        let is_take_over = !settings.ingress.classes.is_empty();
        let replayed;
        let (findings, compiled) = if self.cluster {
            let Overlay {
                earlier,
                before,
                snapshot,
                after,
                upgrade,
            } = super::runtime::block_on(async {
                self.live
                    .connect()
                    .await?
                    .overlay(files, |_| {}, settings)
                    .await
            })?;
            let mut findings = all_findings(
                &manifests,
                &snapshot,
                &after,
                if is_survey { None } else { Some(&before) },
            );
            if is_survey && let Some(settings) = upgrade {
                findings.extend(upgrade_notes::findings(&snapshot, &after, &settings));
            }
            let change = Change {
                before: (!is_survey).then_some(&*before.table),
                after: &after.table,
                snapshots: &[&earlier, &snapshot],
            };
            replayed = logs.map(|logs| logs.replay(&change));
            (findings, after)
        } else {
            self.live.note_if_unused();
            let compiled = manifests.objects.compile(&settings);
            findings::note_passed_over(&manifests, &compiled);
            let change = Change {
                before: None,
                after: &compiled.table,
                snapshots: &[files],
            };
            replayed = logs.map(|logs| logs.replay(&change));
            (all_findings(&manifests, files, &compiled, None), compiled)
        };
        let objects = if is_survey {
            compiled.verdicts.len()
        } else {
            manifests.checked_count(&compiled)
        };
        let ingresses = if is_survey || is_take_over {
            ingress_report::verdicts(&compiled)
        } else {
            Vec::new()
        };
        let in_files: HashSet<_> = manifests.origins.keys().map(|key| &key.namespace).collect();
        let namespaces = config_costs::of(&compiled, |namespace| {
            is_survey || in_files.contains(namespace)
        });
        self.print(
            &Report {
                findings: &findings,
                ingresses: &ingresses,
                namespaces: &namespaces,
                replay: replayed.as_ref(),
            },
            objects,
        )?;
        let is_doubtful = !findings.is_empty()
            || objects == 0
            || replayed
                .as_ref()
                .is_some_and(|it| it.has_harm() || it.requests == 0);
        Ok(output::exit_code(
            findings.iter().any(Finding::is_error) || (self.strict && is_doubtful),
        ))
    }

    fn print(&self, report: &Report<'_>, objects: usize) -> std::io::Result<()> {
        let Report {
            findings,
            ingresses,
            namespaces,
            replay: replayed,
        } = report;
        match self.output {
            Format::Json => output::json(report),
            Format::Github => output::exact(|out| {
                findings
                    .iter()
                    .try_for_each(|finding| finding.write_github(out))?;
                replayed
                    .iter()
                    .try_for_each(|report| replay::write_github(out, report))
            }),
            Format::Text => output::styled(|out| {
                let is_listed = |finding: &Finding| {
                    !ingresses.is_empty()
                        && finding.kind == "Ingress"
                        && finding.file.is_empty()
                        && finding.reason != upgrade_notes::REASON
                };
                findings
                    .iter()
                    .filter(|finding| !is_listed(finding))
                    .try_for_each(|finding| finding.write_text(out))?;
                if !ingresses.is_empty() {
                    ingress_report::write_text(out, ingresses)?;
                }
                namespaces
                    .iter()
                    .try_for_each(|cost| cost.write_text(out))?;
                replayed
                    .iter()
                    .try_for_each(|report| replay::write_text(out, report))?;
                let errors = findings.iter().filter(|finding| finding.is_error()).count();
                let warnings = count(findings.len() - errors, "warning");
                writeln!(
                    out,
                    "{} checked: {}, {warnings}",
                    count(objects, "object"),
                    count(errors, "error")
                )
            }),
        }
    }
}

/// The compiler's findings, and the routes that are shadowed once the files are applied.
pub fn all_findings(
    manifests: &Manifests,
    snapshot: &Snapshot,
    compiled: &Compiled,
    before: Option<&Compiled>,
) -> Vec<Finding> {
    let mut findings = manifests::findings(manifests, snapshot, compiled, before);
    let known = before
        .map(|before| crate::offline::report::shadowed(&before.table))
        .unwrap_or_default();
    for (key, fault) in crate::offline::report::shadowed(&compiled.table) {
        let finding = Finding::of_fault(Severity::Warning, "Shadowed", &fault).about(key);
        match manifests.origins.get(key) {
            Some(origin) => findings.push(finding.at(origin, &fault.field)),
            None if !known.contains_key(key) => findings.push(finding),
            None => {}
        }
    }
    manifests::sort(&mut findings);
    findings
}
