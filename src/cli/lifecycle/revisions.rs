//! `pointsman revisions`.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use anyhow::{Context, bail};
use clap::Args;
use serde_json::{Value, json};

use super::text::{items, name, write_diff, write_state};
use super::undo::Target;
use crate::cli::api_client::{ApiFlags, Client};
use crate::cli::output::{self, BOLD, Format, YELLOW, text};

const CHANGES_SHOWN: usize = 2;

#[derive(Args)]
pub struct Revisions {
    /// Show this revision's diff, or this object's versions, in place of the list
    #[arg(value_name = "N|KIND/NAME")]
    target: Option<Target>,
    /// The revision to compare N with [default: the one before it]
    #[arg(long, env = "POINTSMAN_FROM", value_name = "N", requires = "target")]
    from: Option<i64>,
    #[command(flatten)]
    pub api: ApiFlags,
}

impl Revisions {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let client = self.api.client()?;
        let namespace = client.namespace().await?;
        let only = namespace
            .as_ref()
            .map(|name| format!("namespace={name}"))
            .unwrap_or_default();
        let (found, write): (_, Printer) = match &self.target {
            None => (list(&client, &only).await?, write_list),
            Some(Target::Revision(number)) => {
                let from = self
                    .from
                    .map(|from| format!("from={from}&"))
                    .unwrap_or_default();
                let found = client
                    .get(&format!("/revisions/{number}/diff?{from}{only}"))
                    .await?;
                (found, |out, found| write_diff(out, &found["diff"]))
            }
            Some(Target::Object(_)) if self.from.is_some() => {
                bail!("--from compares revisions; give a number, or leave it out")
            }
            Some(Target::Object(object)) => {
                let namespace = namespace
                    .with_context(|| format!("{object} needs its namespace; add -n NAMESPACE"))?;
                let (kind, name) = object.split_once('/').unwrap_or_default();
                let [kind, name] = [kind, name].map(|part| {
                    String::from_iter(url::form_urlencoded::byte_serialize(part.as_bytes()))
                });
                let versions = client
                    .get(&format!("/objects/{kind}/{namespace}/{name}/versions"))
                    .await?;
                (json!({"versions": versions}), write_versions)
            }
        };
        match self.api.output {
            Format::Json => output::json(&found)?,
            Format::Text => output::styled(|out| write(out, &found))?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

type Printer = fn(&mut dyn Write, &Value) -> io::Result<()>;

async fn list(client: &Client, only: &str) -> anyhow::Result<Value> {
    let revisions = client.list("/revisions", only).await?;
    let commands = client.list("/lifecycle/commands", "").await?;
    let rollbacks = client.list("/rollbacks", only).await?;
    let mut state = client.get("/lifecycle").await?;
    state["revisions"] = revisions.into();
    state["commands"] = commands.into();
    state["rollbacks"] = rollbacks.into();
    Ok(state)
}

/// One line of the list.
struct Row {
    is_live: bool,
    revision: String,
    time: String,
    author: String,
    what: String,
}

impl Row {
    fn of_revision(revision: &Value) -> Self {
        let shown = || items(&revision["changes"]).take(CHANGES_SHOWN);
        let mut changes =
            Vec::from_iter(shown().map(|change| format!("{} {}", verb(change), name(change))));
        let more = revision["change_count"]
            .as_u64()
            .unwrap_or_default()
            .saturating_sub(CHANGES_SHOWN as u64);
        if more > 0 {
            changes.push(format!("and {more} more"));
        }
        let mut authors = Vec::from_iter(
            shown()
                .filter(|it| !it["author"].is_null())
                .map(|it| text(&it["author"])),
        );
        authors.dedup();
        Self {
            is_live: revision["live"] == true,
            revision: text(&revision["number"]),
            time: in_seconds(&revision["created_at"]),
            author: authors.join(", "),
            what: changes.join(", "),
        }
    }

    fn of_command(given: &Value) -> Self {
        Self {
            is_live: false,
            revision: text(&given["live"]),
            time: in_seconds(&given["created_at"]),
            author: text(&given["author"]),
            what: format!(
                "({} of the whole gateway, from revision {})",
                text(&given["command"]),
                text(&given["replaced"])
            ),
        }
    }
}

fn write_rows(out: &mut dyn Write, rows: &[Row]) -> io::Result<()> {
    let width = rows
        .iter()
        .map(|row| row.author.chars().count())
        .fold(12, usize::max);
    writeln!(
        out,
        "{BOLD}  REVISION  TIME                  {:<width$}  CHANGES{BOLD:#}",
        "BY"
    )?;
    rows.iter().try_for_each(
        |Row {
             is_live,
             revision,
             time,
             author,
             what,
         }| {
            writeln!(
                out,
                "{} {revision:<8}  {time}  {author:<width$}  {what}",
                if *is_live { '*' } else { ' ' }
            )
        },
    )
}

fn in_seconds(time: &Value) -> String {
    let parsed = chrono::DateTime::parse_from_rfc3339(time.as_str().unwrap_or_default());
    parsed.unwrap_or_default().format("%FT%TZ").to_string()
}

fn verb(change: &Value) -> String {
    match change["cause"].as_str() {
        Some("rollback" | "auto_rollback") => "rolled back".into(),
        Some("resume") => "resumed".into(),
        _ => text(&change["change"]),
    }
}

fn write_list(out: &mut dyn Write, state: &Value) -> io::Result<()> {
    let revisions = Vec::from_iter(items(&state["revisions"]).map(Row::of_revision));
    let oldest = revisions.last().map(|row| row.time.clone());
    let commands = items(&state["commands"]).map(Row::of_command);
    let mut rows = Vec::from_iter(
        commands
            .filter(|row| Some(&row.time) >= oldest.as_ref())
            .chain(revisions),
    );
    rows.sort_by(|a, b| b.time.cmp(&a.time));
    write_rows(out, &rows)?;
    for rollback in items(&state["rollbacks"]) {
        writeln!(
            out,
            "{} is {YELLOW}rolled back{YELLOW:#} to revision {}",
            name(rollback),
            text(&rollback["revision"])
        )?;
    }
    write_state(out, state)
}

fn write_versions(out: &mut dyn Write, found: &Value) -> io::Result<()> {
    let row = |version: &Value| {
        let values = items(&version["values"]).map(|line| format!("\n      {}", text(line)));
        Row {
            is_live: version["live"] == true,
            revision: text(&version["revision"]),
            time: in_seconds(&version["created_at"]),
            author: text(&version["author"]),
            what: [verb(version)].into_iter().chain(values).collect(),
        }
    };
    write_rows(out, &Vec::from_iter(items(&found["versions"]).map(row)))
}
