//! What the commands of the lifecycle print in common.

use std::io::{self, Write};

use serde_json::Value;

use crate::cli::output::{BOLD, GREEN, RED, YELLOW, text};

pub fn write_dry_run_verdict(out: &mut dyn Write, dry_run: &Value) -> io::Result<()> {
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

pub fn write_objections(out: &mut dyn Write, report: &Value) -> io::Result<()> {
    write_findings(out, "dropped guard", &report["dropped_guards"])?;
    write_findings(out, "blocker", &report["blockers"])
}

pub fn write_state(out: &mut dyn Write, state: &Value) -> io::Result<()> {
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

pub fn write_findings(out: &mut dyn Write, severity: &str, findings: &Value) -> io::Result<()> {
    items(findings).try_for_each(|found| {
        writeln!(
            out,
            "{BOLD}{severity}:{BOLD:#} {}: {}",
            name(found),
            text(&found["message"])
        )
    })
}

pub fn write_diff(out: &mut dyn Write, diff: &Value) -> io::Result<()> {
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

pub fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

pub fn name(object: &Value) -> String {
    let [kind, namespace, name] = ["kind", "namespace", "name"].map(|field| text(&object[field]));
    if kind == "Tenant" {
        format!("{kind} {name}")
    } else {
        format!("{kind} {namespace}/{name}")
    }
}
