//! For each Ingress, whether it is served as its own controller served it.

use std::{
    collections::{BTreeMap, HashMap},
    io::{self, Write},
};

use serde::Serialize;

use super::output::{BOLD, GREEN, RED, YELLOW, printable};
use crate::compile::{Compiled, Serving, Snapshot};
use crate::model::{Kind, Name, ObjectKey};
use crate::validate::Checked;

/// ingress-nginx applies these to every Ingress on a host. The operator keeps them to their own namespace.
const HOST_WIDE: [&str; 6] =
    ["server-snippet", "auth-tls-secret", "ssl-passthrough", "use-regex", "rewrite-target", "server-alias"];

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

pub fn verdicts(snapshot: &Snapshot, compiled: &Compiled) -> Vec<IngressVerdict> {
    let ingresses = snapshot.of_kind(Kind::Ingress).filter_map(|object| match &object.checked {
        Ok(Checked::Ingress(ingress)) => Some((&object.key, &**ingress, compiled.verdicts.get(&object.key)?)),
        _ => None,
    });
    let ingresses: Vec<_> = ingresses.collect();
    let mut host_wide: HashMap<&str, BTreeMap<&ObjectKey, &str>> = HashMap::new();
    for (key, ingress, _) in &ingresses {
        let has = |name: &&str| ingress.annotations.contains_key(&format!("nginx.ingress.kubernetes.io/{name}"));
        if let Some(name) = HOST_WIDE.into_iter().find(has) {
            for rule in &ingress.rules {
                host_wide.entry(&rule.host).or_default().insert(key, name);
            }
        }
    }
    let verdicts = ingresses.iter().map(|(key, ingress, verdict)| {
        let mut others = ingress.rules.iter().filter_map(|rule| host_wide.get(&*rule.host)).flatten();
        let unreached = others.find(|(other, _)| other.namespace != key.namespace).map(|(other, name)| {
            format!("the {name} of {other} held for this host in nginx, and reaches no other namespace here; add it to this Ingress")
        });
        let problems = verdict.problems().chain(&verdict.warnings).map(|problem| problem.fault.to_string());
        let reasons: Vec<_> = problems.chain(unreached).collect();
        let verdict = match verdict.problems().next() {
            None if reasons.is_empty() => Outcome::Same,
            None => Outcome::Differs,
            _ if verdict.serving == Serving::Current => Outcome::PartlyServed,
            _ => Outcome::NotServed,
        };
        IngressVerdict { namespace: key.namespace.clone(), name: key.name.clone(), verdict, reasons }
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
        for IngressVerdict { namespace, name, reasons, .. } in &those {
            writeln!(
                out,
                "{BOLD}Ingress {}{BOLD:#}: {colour}{words}{colour:#}",
                printable(&format!("{namespace}/{name}"))
            )?;
            reasons.iter().try_for_each(|reason| writeln!(out, "    {}", printable(reason)))?;
        }
        totals.push(format!("{} {words}", those.len()));
    }
    writeln!(out, "Ingresses: {}", totals.join(", "))
}
