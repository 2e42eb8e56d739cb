//! `pointsman revisions`, `publish`, `unpublish`, `rollback` and `resume`, which go through the operator's API.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::{Args, Subcommand, builder::BoolishValueParser};
use serde_json::{Value, json};

use super::api_client::{ApiFlags, Client, Refused};
use super::output::{self, BOLD, Format, GREEN, RED, YELLOW, text};

#[derive(Subcommand)]
pub enum Lifecycle {
    /// List the revisions of the routing table, or show what one changed
    Revisions(Revisions),
    /// Make the draft live
    Publish(Publish),
    /// Have the gateway answer 503 to everything, until the next publish
    Unpublish(Order),
    /// Make an earlier revision live, and hold there until resume
    Rollback {
        /// The revision's number
        #[arg(value_name = "N")]
        revision: i64,
        #[command(flatten)]
        swap: Swap,
    },
    /// End the hold of a rollback
    Resume(Swap),
}

#[derive(Args)]
pub struct Swap {
    /// Show the diff and the guards that it would drop, and change nothing
    #[arg(long, env = "POINTSMAN_DRY_RUN", value_parser = BoolishValueParser::new())]
    dry_run: bool,
    /// Go ahead although requests that are still served will lose a guard
    #[arg(long, env = "POINTSMAN_FORCE", value_parser = BoolishValueParser::new())]
    force: bool,
    #[command(flatten)]
    order: Order,
}

#[derive(Args)]
pub struct Revisions {
    /// Show this revision's diff in place of the list
    #[arg(value_name = "N")]
    revision: Option<i64>,
    /// The revision to compare N with [default: the one before it]
    #[arg(long, env = "POINTSMAN_FROM", value_name = "N", requires = "revision")]
    from: Option<i64>,
    #[command(flatten)]
    api: ApiFlags,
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
    /// Refuse unless this revision is live [default: the live one]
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
            | Self::Resume(Swap { order, .. }) => order.api.output,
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
                write_objections(out, &refused.0["detail"])?;
                match refused.0["code"] == "would_drop_guard" {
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
        let (order, path, mut body) = match self {
            Self::Revisions(revisions) => return revisions.run().await,
            Self::Publish(publish) if publish.dry_run => return preview(&publish).await,
            Self::Publish(Publish {
                expect_draft,
                force,
                order,
                ..
            }) => (
                order,
                "/publish",
                json!({"expected_draft": expect_draft, "force": force}),
            ),
            Self::Unpublish(order) => (order, "/unpublish", json!({})),
            Self::Rollback {
                revision,
                swap:
                    Swap {
                        dry_run,
                        force,
                        order,
                    },
            } => (
                order,
                "/rollback",
                json!({"revision": revision, "force": force, "dry_run": dry_run}),
            ),
            Self::Resume(Swap {
                dry_run,
                force,
                order,
            }) => (
                order,
                "/resume",
                json!({"force": force, "dry_run": dry_run}),
            ),
        };
        let client = order.api.client()?;
        body["expected_revision"] = match order.expect {
            Some(expected) => expected.into(),
            None => client.get("/lifecycle").await?["live"].take(),
        };
        let outcome = client.post(path, &body).await?;
        match order.api.output {
            Format::Json => output::json(&outcome)?,
            Format::Text => output::styled(|out| write_outcome(out, &outcome))?,
        }
        Ok(output::exit_code(outcome["dry_run"]["refused"] == true))
    }
}

impl Revisions {
    async fn run(self) -> anyhow::Result<ExitCode> {
        let client = self.api.client()?;
        let Some(number) = self.revision else {
            return list(&client, self.api.output).await;
        };
        let from = self
            .from
            .map(|from| format!("?from={from}"))
            .unwrap_or_default();
        let found = client
            .get(&format!("/revisions/{number}/diff{from}"))
            .await?;
        match self.api.output {
            Format::Json => output::json(&found)?,
            Format::Text => output::styled(|out| write_diff(out, &found["diff"]))?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

async fn list(client: &Client, format: Format) -> anyhow::Result<ExitCode> {
    const PAGE: usize = 1000;
    let mut revisions = Vec::new();
    loop {
        let page = client
            .get(&format!(
                "/revisions?limit={PAGE}&offset={}",
                revisions.len()
            ))
            .await?;
        revisions.extend(items(&page).cloned());
        if items(&page).count() < PAGE {
            break;
        }
    }
    let mut state = client.get("/lifecycle").await?;
    if format == Format::Json {
        state["revisions"] = revisions.into();
        return Ok(output::json(&state).map(|()| ExitCode::SUCCESS)?);
    }
    output::styled(|out| {
        writeln!(
            out,
            "{BOLD}  REVISION  TIME                  BY            CHANGES{BOLD:#}"
        )?;
        for revision in &revisions {
            let shown = items(&revision["changes"]).take(2);
            let mut changes: Vec<_> = shown
                .map(|change| format!("{} {}", text(&change["change"]), name(change)))
                .collect();
            let more = revision["change_count"]
                .as_u64()
                .unwrap_or_default()
                .saturating_sub(2);
            if more > 0 {
                changes.push(format!("and {more} more"));
            }
            let mark = if revision["number"] == state["live"] {
                '*'
            } else {
                ' '
            };
            let [number, time, author] =
                ["number", "created_at", "author"].map(|field| text(&revision[field]));
            writeln!(
                out,
                "{mark} {number:<8}  {time}  {author:<12}  {}",
                changes.join(", ")
            )?;
        }
        write_state(out, &state)
    })?;
    Ok(ExitCode::SUCCESS)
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
    let verdict = if dry_run["refused"] == true {
        "be refused without --force"
    } else {
        "be carried out"
    };
    writeln!(
        out,
        "dry run: nothing has changed, and the command would {verdict}"
    )
}

fn write_objections(out: &mut dyn Write, report: &Value) -> io::Result<()> {
    write_findings(out, "dropped guard", &report["dropped_guards"])?;
    write_findings(out, "blocker", &report["blockers"])
}

fn write_state(out: &mut dyn Write, state: &Value) -> io::Result<()> {
    let live = text(&state["live"]);
    if state["unpublished"] == true {
        writeln!(
            out,
            "{RED}unpublished{RED:#} at revision {live}: the gateway answers 503 until the next publish"
        )
    } else if state["held"] == true {
        writeln!(
            out,
            "revision {live} is live and {YELLOW}held{YELLOW:#}: changes wait in the draft until resume"
        )
    } else if state["mode"] == "manual" {
        writeln!(
            out,
            "revision {live} is live: changes wait in the draft until publish"
        )
    } else {
        writeln!(out, "revision {live} is live: changes go live at once")
    }
}

fn write_findings(out: &mut dyn Write, severity: &str, findings: &Value) -> io::Result<()> {
    items(findings).try_for_each(|found| {
        writeln!(
            out,
            "{BOLD}{severity}:{BOLD:#} {}: {}",
            name(found),
            text(&found["message"])
        )
    })
}

fn write_diff(out: &mut dyn Write, diff: &Value) -> io::Result<()> {
    for alert in items(&diff["alerts"]) {
        writeln!(
            out,
            "{RED}!! {}{RED:#} {}",
            text(&alert["reason"]),
            text(&alert["message"])
        )?;
    }
    items(&diff["gateway"])
        .try_for_each(|sentence| writeln!(out, "{YELLOW}~{YELLOW:#} {}", text(sentence)))?;
    for change in items(&diff["changes"]) {
        let verb = text(&change["change"]);
        let (colour, mark) = match verb.as_str() {
            "added" => (GREEN, '+'),
            "removed" => (RED, '-'),
            _ => (YELLOW, '~'),
        };
        writeln!(
            out,
            "{colour}{mark} {verb}{colour:#} {BOLD}{}{BOLD:#}: {}",
            name(&change["object"]),
            text(&change["summary"])
        )?;
        items(&change["details"]).try_for_each(|detail| writeln!(out, "    {}", text(detail)))?;
    }
    let is_empty = ["alerts", "gateway", "changes"]
        .iter()
        .all(|part| items(&diff[part]).next().is_none());
    if is_empty {
        writeln!(out, "no routing changes")
    } else {
        Ok(())
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn name(object: &Value) -> String {
    let [kind, namespace, name] = ["kind", "namespace", "name"].map(|field| text(&object[field]));
    if kind == "Tenant" {
        format!("{kind} {name}")
    } else {
        format!("{kind} {namespace}/{name}")
    }
}
