//! For each Ingress, whether it is served as its own controller served it.

use std::io::{self, Write};

use serde::Serialize;

use super::output::{BOLD, GREEN, RED, YELLOW, printable};
use crate::compiler::{Compiled, Serving};
use crate::model::{Kind, Name};

#[derive(Serialize)]
pub struct IngressVerdict {
    namespace: Name,
    name: Name,
    verdict: Outcome,
    reasons: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
enum Outcome {
    Same,
    Differs,
    PartlyServed,
    NotServed,
}

pub fn verdicts(compiled: &Compiled) -> Vec<IngressVerdict> {
    let verdicts = compiled
        .verdicts
        .iter()
        .filter(|(key, _)| key.kind == Kind::Ingress)
        .map(|(key, verdict)| {
            let reasons = Vec::from_iter(
                verdict
                    .problems()
                    .chain(&verdict.warnings)
                    .map(|it| it.fault.to_string()),
            );
            let verdict = match verdict.problems().next() {
                None if !verdict.differs() => Outcome::Same,
                None => Outcome::Differs,
                _ if verdict.serving == Serving::Current => Outcome::PartlyServed,
                _ => Outcome::NotServed,
            };
            IngressVerdict {
                namespace: key.namespace.clone(),
                name: key.name.clone(),
                verdict,
                reasons,
            }
        });
    verdicts.collect()
}

pub fn write_text(out: &mut dyn Write, verdicts: &[IngressVerdict]) -> io::Result<()> {
    let mut totals = Vec::new();
    for (outcome, colour, words) in [
        (Outcome::Same, GREEN, "served the same"),
        (Outcome::Differs, YELLOW, "served with differences"),
        (Outcome::PartlyServed, RED, "served in part"),
        (Outcome::NotServed, RED, "not served"),
    ] {
        let those: Vec<_> = verdicts.iter().filter(|it| it.verdict == outcome).collect();
        for IngressVerdict {
            namespace,
            name,
            reasons,
            ..
        } in &those
        {
            writeln!(
                out,
                "{BOLD}Ingress {}{BOLD:#}: {colour}{words}{colour:#}",
                printable(&format!("{namespace}/{name}"))
            )?;
            reasons
                .iter()
                .try_for_each(|reason| writeln!(out, "    {}", printable(reason)))?;
        }
        totals.push(format!("{} {words}", those.len()));
    }
    writeln!(out, "Ingresses: {}", totals.join(", "))
}
