//! `pointsman revisions`, `publish`, `unpublish`, `rollback` and `resume`, which go through the operator's API.

mod revisions;
mod text;
mod undo;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use anyhow::bail;
use clap::{Args, Subcommand, builder::BoolishValueParser};
use serde_json::{Value, json};

use super::api_client::{ApiFlags, Client, Refused};
use super::output::{self, Format, RED, text};
use revisions::Revisions;
use text::{write_diff, write_dry_run_verdict, write_findings, write_objections, write_state};
use undo::{Target, Targets};

#[derive(Subcommand)]
pub enum Lifecycle {
    /// List the revisions of the routing table, or show what one changed
    Revisions(Revisions),
    /// Make the draft live
    Publish(Publish),
    /// Have the gateway return 503 for everything, until the next publish
    Unpublish(Order),
    /// Serve a namespace's objects, or one, as they were before. With no namespace, take the whole gateway back and hold it
    Rollback {
        /// The revision to go back to [default with -n: the one before the newest change]
        #[arg(value_name = "N")]
        first: Option<Target>,
        /// The one object to roll back, such as route/web
        #[arg(value_name = "KIND/NAME")]
        second: Option<Target>,
        #[command(flatten)]
        swap: Swap,
    },
    /// End the rollback of a namespace's objects, or of one. With no namespace, end the whole gateway's hold
    Resume {
        /// The one object to resume, such as route/web
        #[arg(value_name = "KIND/NAME")]
        object: Option<String>,
        #[command(flatten)]
        swap: Swap,
    },
}

#[derive(Args)]
pub struct Swap {
    /// Show the diff and the guards that it would drop, and change nothing
    #[arg(long, env = "POINTSMAN_DRY_RUN", value_parser = BoolishValueParser::new())]
    dry_run: bool,
    /// Go ahead although requests that are still served will lose a guard, or a resume of the whole gateway breaks routes
    #[arg(long, env = "POINTSMAN_FORCE", value_parser = BoolishValueParser::new())]
    force: bool,
    #[command(flatten)]
    order: Order,
}

#[derive(Args)]
pub struct Publish {
    /// Show the draft's readiness and diff, and publish nothing
    #[arg(long, env = "POINTSMAN_DRY_RUN", value_parser = BoolishValueParser::new())]
    dry_run: bool,
    /// Refuse unless the draft has this checksum, which --dry-run shows
    #[arg(long, env = "POINTSMAN_EXPECT_DRAFT", value_name = "CHECKSUM")]
    expect_draft: Option<String>,
    /// Publish although routes that work now will break, or requests that are still served will lose a guard
    #[arg(long, env = "POINTSMAN_FORCE", value_parser = BoolishValueParser::new())]
    force: bool,
    #[command(flatten)]
    order: Order,
}

#[derive(Args)]
pub struct Order {
    /// Refuse unless this revision is live, or with -n if the objects have changed since
    #[arg(long, env = "POINTSMAN_EXPECT", value_name = "N")]
    expect: Option<i64>,
    #[command(flatten)]
    api: ApiFlags,
}

impl Lifecycle {
    /// Exits with 1 if the state of the gateway forbids the command.
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let format = match &self {
            Self::Revisions(revisions) => revisions.api.output,
            Self::Publish(Publish { order, .. })
            | Self::Unpublish(order)
            | Self::Rollback {
                swap: Swap { order, .. },
                ..
            }
            | Self::Resume {
                swap: Swap { order, .. },
                ..
            } => order.api.output,
        };
        let refused: Refused = match self.carry_out().await {
            Err(error) => error.downcast()?,
            done => return done,
        };
        let is_forbidden_now = refused.0["status"] == 409;
        match format {
            Format::Json => output::json(&refused.0)?,
            Format::Text if is_forbidden_now => output::aside(|out| {
                writeln!(out, "{RED}refused:{RED:#} {refused}")?;
                write_findings(out, "warning", &refused.0["detail"]["warnings"])?;
                write_objections(out, &refused.0["detail"])?;
                match refused.0["code"] == "would_drop_guard"
                    || refused.0["code"] == "publish_not_ready"
                {
                    true => writeln!(out, "to go ahead all the same, add --force"),
                    false => Ok(()),
                }
            }),
            Format::Text => {}
        }
        if is_forbidden_now {
            Ok(output::exit_code(true))
        } else {
            Err(refused.into())
        }
    }

    async fn carry_out(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Revisions(revisions) => revisions.run().await,
            Self::Publish(publish) => {
                publish.order.api.refuse_namespace("publish")?;
                if publish.dry_run {
                    return preview(&publish).await;
                }
                let body = json!({"expected_draft": publish.expect_draft, "force": publish.force});
                publish
                    .order
                    .give(&publish.order.api.client()?, "/publish", body)
                    .await
            }
            Self::Unpublish(order) => {
                order.api.refuse_namespace("unpublish")?;
                order
                    .give(&order.api.client()?, "/unpublish", json!({}))
                    .await
            }
            Self::Rollback {
                first,
                second,
                swap,
            } => swap.run("rollback", Targets::of(first, second)?).await,
            Self::Resume { object, swap } => {
                swap.run(
                    "resume",
                    Targets {
                        revision: None,
                        object,
                    },
                )
                .await
            }
        }
    }
}

impl Swap {
    async fn run(self, command: &str, targets: Targets) -> anyhow::Result<ExitCode> {
        let client = self.order.api.client()?;
        let mut body = json!({"force": self.force, "dry_run": self.dry_run});
        if let Some(revision) = targets.revision {
            body["revision"] = revision.into();
        }
        let Some(namespace) = client.namespace().await? else {
            if let Some(object) = targets.object {
                bail!("{object} needs its namespace; add -n NAMESPACE");
            }
            if command == "rollback" && targets.revision.is_none() {
                bail!(
                    "add -n NAMESPACE to undo one namespace's last change, or give the revision that the whole gateway is to go back to"
                );
            }
            return self.order.give(&client, &format!("/{command}"), body).await;
        };

        body["object"] = json!(targets.object);
        match self.order.expect {
            Some(_) if command == "resume" => {
                bail!("--expect has no effect on a namespace's resume; leave it out")
            }
            Some(expected) => body["expected_revision"] = expected.into(),
            None => {}
        }
        let outcome = client
            .post(&format!("/namespaces/{namespace}/{command}"), &body)
            .await?;
        match self.order.api.output {
            Format::Json => output::json(&outcome)?,
            Format::Text => output::styled(|out| undo::write_outcome(out, &namespace, &outcome))?,
        }
        Ok(output::exit_code(outcome["dry_run"]["refused"] == true))
    }
}

impl Order {
    /// To the whole gateway.
    async fn give(&self, client: &Client, path: &str, mut body: Value) -> anyhow::Result<ExitCode> {
        body["expected_revision"] = match self.expect {
            Some(expected) => expected.into(),
            None => client.get("/lifecycle").await?["live"].take(),
        };
        let outcome = client.post(path, &body).await?;
        match self.api.output {
            Format::Json => output::json(&outcome)?,
            Format::Text => output::styled(|out| write_outcome(out, &outcome))?,
        }
        Ok(output::exit_code(outcome["dry_run"]["refused"] == true))
    }
}

/// Exits with 1 if the draft is not ready, or is not what was expected.
async fn preview(publish: &Publish) -> anyhow::Result<ExitCode> {
    let Order { expect, api } = &publish.order;
    let client = api.client()?;
    let mut draft = client.get("/draft/publish-readiness").await?;
    draft["diff"] = client.get("/draft/publish-preview").await?["diff"].take();
    let is_ready = draft["ready"] == true;
    match api.output {
        Format::Json => output::json(&draft)?,
        Format::Text => output::styled(|out| {
            write_diff(out, &draft["diff"])?;
            write_findings(out, "warning", &draft["warnings"])?;
            write_objections(out, &draft)?;
            writeln!(
                out,
                "the draft {} is {}ready",
                text(&draft["checksum"]),
                if is_ready { "" } else { "not " }
            )
        })?,
    }
    let other_draft = publish
        .expect_draft
        .as_ref()
        .is_some_and(|expected| draft["checksum"] != *expected);
    let other_revision = match expect {
        Some(expected) => client.get("/lifecycle").await?["live"] != *expected,
        None => false,
    };
    for (_, what) in [(other_draft, "draft"), (other_revision, "live revision")]
        .iter()
        .filter(|(differs, _)| *differs)
    {
        output::note(&format!(
            "the {what} is not the expected one, so the publish would be refused"
        ));
    }
    Ok(output::exit_code(
        !(is_ready || publish.force) || other_draft || other_revision,
    ))
}

fn write_outcome(out: &mut dyn Write, outcome: &Value) -> io::Result<()> {
    let Some(dry_run) = outcome.get("dry_run") else {
        write_objections(out, outcome)?;
        return write_state(out, outcome);
    };
    write_diff(out, &dry_run["diff"])?;
    write_objections(out, outcome)?;
    write_dry_run_verdict(out, dry_run)
}
