//! Findings, printed.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use super::output::{self, BOLD, DIM, RED, YELLOW, printable};
use crate::compiler::Compiled;
use crate::model::ObjectKey;
use crate::offline::manifests::{Finding, Manifests};

const MAX_WARNINGS_ASIDE: usize = 5;

impl Finding {
    fn level(&self) -> &'static str {
        if self.is_error() { "error" } else { "warning" }
    }

    /// The message, after the object that it is about.
    fn sentence(&self) -> String {
        match (self.kind.as_str(), self.namespace.as_str()) {
            ("", _) => self.message.clone(),
            (kind, "") => format!("{kind} {}: {}", self.name, self.message),
            (kind, namespace) => format!("{kind} {namespace}/{}: {}", self.name, self.message),
        }
    }

    pub fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let colour = if self.is_error() { RED } else { YELLOW };
        let place = if self.file.is_empty() {
            "cluster".into()
        } else {
            format!("{}:{}", self.file, self.line)
        };
        let place = printable(&place);
        let sentence = printable(&self.sentence());
        writeln!(
            out,
            "{BOLD}{place}:{BOLD:#} {colour}{}[{}]{colour:#} {sentence}",
            self.level(),
            self.reason
        )?;
        match &self.snippet {
            Some(text) => writeln!(out, "{DIM}{:>6} |{DIM:#} {}", self.line, printable(text)),
            None => Ok(()),
        }
    }

    /// A workflow command, which GitHub Actions shows beside the line.
    pub fn write_github(&self, out: &mut dyn Write) -> io::Result<()> {
        let data = |text: &str| {
            text.replace('%', "%25")
                .replace('\r', "%0D")
                .replace('\n', "%0A")
        };
        let file = data(&self.file).replace(':', "%3A").replace(',', "%2C");
        let place = if file.is_empty() {
            file
        } else {
            format!("file={file},line={},", self.line)
        };
        writeln!(
            out,
            "::{} {place}title={}::{}",
            self.level(),
            self.reason,
            data(&self.sentence())
        )
    }
}

/// For commands whose output is something else: all errors and the first warnings. True if there was an error.
pub fn report_aside(findings: &[Finding]) -> bool {
    let (errors, warnings): (Vec<_>, Vec<_>) =
        findings.iter().partition(|finding| finding.is_error());
    output::aside(|out| {
        errors
            .iter()
            .chain(warnings.iter().take(MAX_WARNINGS_ASIDE))
            .try_for_each(|finding| finding.write_text(out))
    });
    if warnings.len() > MAX_WARNINGS_ASIDE {
        output::note(&format!(
            "pointsman check lists all {} warnings",
            warnings.len()
        ));
    }
    !errors.is_empty()
}

/// Reads manifests, and says so if none of them is ours.
pub fn read(paths: &[PathBuf], namespace: &str) -> anyhow::Result<Manifests> {
    read_with(paths, namespace, |_| {})
}

/// Also shows each object to `inspect`.
pub fn read_with(
    paths: &[PathBuf],
    namespace: &str,
    inspect: impl FnMut(&serde_json::Value),
) -> anyhow::Result<Manifests> {
    let manifests = Manifests::read(paths, namespace, inspect)?;
    note_all(
        &manifests.outdated,
        "as Kubernetes no longer takes v1beta1; write networking.k8s.io/v1, or import it",
    );
    if manifests.origins.is_empty() {
        let names: Vec<_> = paths.iter().map(|path| path.to_string_lossy()).collect();
        output::note(&format!(
            "there is no Pointsman object in {}",
            names.join(", ")
        ));
    }
    Ok(manifests)
}

/// It is no finding, as a repository may well hold other controllers' objects.
pub fn note_passed_over(manifests: &Manifests, compiled: &Compiled) {
    let why =
        "for want of a class or a Gateway of Pointsman's; add that to the input, or give --cluster";
    note_all(manifests.passed_over(compiled), why);
}

fn note_all<'a>(passed_over: impl IntoIterator<Item = &'a ObjectKey>, why: &str) {
    let mut all = passed_over.into_iter();
    if let Some(first) = all.next() {
        let more = match all.count() {
            0 => String::new(),
            more => format!(" and {more} more"),
        };
        output::note(&format!("passed over {first}{more}, {why}"));
    }
}
