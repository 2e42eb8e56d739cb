//! The arguments and the output of a rollback or resume in one namespace.

use std::{
    io::{self, Write},
    str::FromStr,
};

use anyhow::bail;
use serde_json::Value;

use super::text::{
    items, name, write_diff, write_dry_run_verdict, write_findings, write_objections,
};
use crate::cli::output::{YELLOW, text};

/// Either may be left out, so their places do not tell them apart.
#[derive(Clone)]
pub enum Target {
    Revision(i64),
    Object(String),
}

impl FromStr for Target {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.contains('/') {
            return Ok(Self::Object(text.into()));
        }
        text.parse()
            .map(Self::Revision)
            .map_err(|_| "write a revision's number, or an object such as route/web")
    }
}

#[derive(Default)]
pub struct Targets {
    pub revision: Option<i64>,
    pub object: Option<String>,
}

impl Targets {
    pub fn of(first: Option<Target>, second: Option<Target>) -> anyhow::Result<Self> {
        let mut targets = Self::default();
        for target in first.into_iter().chain(second) {
            let is_repeated = match target {
                Target::Revision(number) => targets.revision.replace(number).is_some(),
                Target::Object(name) => targets.object.replace(name).is_some(),
            };
            if is_repeated {
                bail!("give at most one revision and one object");
            }
        }
        Ok(targets)
    }
}

pub fn write_outcome(out: &mut dyn Write, namespace: &str, outcome: &Value) -> io::Result<()> {
    let revision = outcome["revision"].as_i64();
    let dry_run = outcome.get("dry_run");
    if items(&outcome["objects"]).next().is_none() {
        return match revision {
            Some(revision) => writeln!(
                out,
                "nothing to do: all is served as at revision {revision} already"
            ),
            None => writeln!(out, "nothing to do: none of that is rolled back"),
        };
    }

    if let Some(dry_run) = dry_run {
        write_diff(out, &dry_run["diff"])?;
    }
    write_findings(out, "warning", &outcome["warnings"])?;
    write_objections(out, outcome)?;
    let verb = if dry_run.is_some() { "would be" } else { "is" };
    for object in items(&outcome["objects"]) {
        match revision {
            Some(_) => writeln!(
                out,
                "{} {verb} rolled back to revision {}",
                name(object),
                text(&outcome["revision"])
            )?,
            None => writeln!(out, "{} {verb} served as the cluster has it", name(object))?,
        }
    }
    if outcome["waits_in_draft"] == true {
        writeln!(
            out,
            "publishing is {YELLOW}held{YELLOW:#}, so this waits in the draft until publish or resume"
        )?;
    }
    match dry_run {
        Some(dry_run) => write_dry_run_verdict(out, dry_run),
        None if revision.is_some() => writeln!(
            out,
            "a rollback lasts until the object's next edit, or pointsman resume -n {namespace}"
        ),
        None => Ok(()),
    }
}
