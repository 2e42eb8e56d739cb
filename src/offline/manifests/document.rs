//! Kubernetes objects of any kind, each with the lines of its fields.

use std::{collections::HashMap, path::PathBuf, sync::Arc};

use serde_json::{Map, Value};

use super::files;
use super::finding::{Finding, Severity};
use super::limits::{MAX_INPUT_BYTES, MAX_OBJECT_BYTES};
use super::origin::{EMPTY_PATH, Origin, extend};
use super::slips::{self, Slip};
use super::source::Source;
use super::yaml::{self, Content, Field, Node, SyntaxError};

pub struct Document {
    /// Without the fields that are null, which kubectl apply drops.
    pub value: Value,
    pub origin: Origin,
    /// Each key that is written twice in one map, with both its lines.
    pub repeated: Vec<(String, u32, u32)>,
    pub slips: Vec<Slip>,
}

/// Takes an object, or says why no more can be read.
type Each<'a> = &'a mut dyn FnMut(Document) -> Result<(), String>;

/// How often the same finding is reported for one file.
const MAX_REPEATS: usize = 10;

/// Some of the input cannot be read at all.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.iter().map(|found| format!("{}:{}: {}", found.file, found.line, found.message)).collect::<Vec<_>>().join("\nerror: "))]
pub struct Unreadable(pub Vec<Finding>);

/// Reads sources one after another, under limits that they share.
#[derive(Default)]
pub struct Reader {
    bytes: usize,
    alias_bytes: usize,
    findings: Vec<Finding>,
    /// A shared limit was reached, which every later file would only report again.
    is_full: bool,
}

impl Reader {
    pub fn paths(&mut self, paths: &[PathBuf], each: Each<'_>) -> anyhow::Result<()> {
        for file in files::find(paths)? {
            let bytes = file.bytes(MAX_INPUT_BYTES.saturating_sub(self.bytes))?;
            self.source(file.name(), bytes, file.found, each);
            if self.is_full {
                break;
            }
        }
        Ok(())
    }

    pub fn source(&mut self, name: String, bytes: Vec<u8>, found: bool, each: Each<'_>) {
        self.bytes += bytes.len();
        let mut findings = Vec::new();
        let mut each = |document| each(document).inspect_err(|_| self.is_full = true);
        let read = files::decode(bytes).and_then(|text| {
            let source = Arc::new(Source::new(name.clone(), text, found));
            yaml::read(&source.text, &mut self.alias_bytes, &mut |node| {
                unpack(node, None, &source, &mut findings, &mut each)
            })
        });
        self.findings.extend(findings);
        if let Err(SyntaxError { line, message }) = read {
            self.findings
                .push(Finding::new(Severity::Error, "Unreadable", message).in_file(&name, line));
        }
    }

    /// The warnings, if everything could be read.
    pub fn finish(self) -> Result<Vec<Finding>, Unreadable> {
        let (errors, warnings): (Vec<_>, _) =
            self.findings.into_iter().partition(Finding::is_error);
        if errors.is_empty() {
            Ok(warnings)
        } else {
            Err(Unreadable(errors))
        }
    }
}

/// `implied` is the kind and version that a list such as a RouteList gives its items.
fn unpack(
    node: &Node<'_>,
    implied: Option<(&str, Option<&str>)>,
    source: &Arc<Source>,
    findings: &mut Vec<Finding>,
    each: Each<'_>,
) -> Result<(), SyntaxError> {
    let text = |name: &str| node.get(name)?.text();
    let kind = text("kind");
    if let Some(kind) = kind.and_then(|kind| kind.strip_suffix("List")) {
        let implied = (!kind.is_empty()).then(|| (kind, text("apiVersion")));
        match node.get("items").map(|items| &items.content) {
            Some(Content::List(items)) => {
                return items
                    .iter()
                    .try_for_each(|item| unpack(item, implied, source, findings, each));
            }
            Some(Content::Other(Value::Null)) => return Ok(()),
            _ => {}
        }
    }
    let implied = if kind.is_none() && matches!(node.content, Content::Map(_)) {
        implied
    } else {
        None
    };
    let has = |name: &str| {
        node.get(name)
            .is_some_and(|value| !matches!(value.content, Content::Other(Value::Null)))
    };
    if implied.is_none() && !["apiVersion", "kind", "spec"].into_iter().any(has) {
        let finding = no_object(node, source);
        if findings
            .iter()
            .filter(|known| known.message == finding.message)
            .count()
            < MAX_REPEATS
        {
            findings.push(finding.in_file(&source.name, node.line));
        }
        return Ok(());
    }
    let refuse = |message| SyntaxError {
        line: node.line,
        message,
    };
    if node.bytes() > MAX_OBJECT_BYTES {
        let limit = MAX_OBJECT_BYTES >> 20;
        return Err(refuse(format!(
            "is an object of over {limit} MiB, which Kubernetes cannot store; split it"
        )));
    }
    let mut reading = Reading::default();
    let mut value = reading.value(node, EMPTY_PATH);
    if let (Some(object), Some((kind, version))) = (value.as_object_mut(), implied) {
        object.insert("kind".into(), kind.into());
        object.entry("apiVersion").or_insert(version.into());
    }
    let origin = Origin {
        source: source.clone(),
        line: node.line,
        fields: reading.lines.into(),
    };
    each(Document {
        value,
        origin,
        repeated: reading.repeated,
        slips: slips::in_spec(node, source),
    })
    .map_err(refuse)
}

fn no_object(node: &Node<'_>, source: &Source) -> Finding {
    if matches!(&node.content, Content::List(items) if items.iter().any(|item| item.get("kind").is_some()))
    {
        let message =
            "is a bare list; part the objects with ---, or put them under items in a List";
        Finding::new(Severity::Error, "Unreadable", message)
    } else if source.found {
        Finding::new(
            Severity::Warning,
            "Skipped",
            "is not a Kubernetes object; move it out of the folder",
        )
    } else {
        Finding::new(
            Severity::Error,
            "Unreadable",
            "is not a Kubernetes object; give it apiVersion and kind",
        )
    }
}

#[derive(Default)]
struct Reading {
    lines: Vec<(u32, u32)>,
    repeated: Vec<(String, u32, u32)>,
}

impl Reading {
    fn value(&mut self, node: &Node<'_>, path: u32) -> Value {
        match &node.content {
            Content::Text(text) => text.as_ref().into(),
            Content::Other(value) => value.clone(),
            Content::List(items) => (items.iter().enumerate())
                .map(|(at, item)| self.child(item, extend(path, &format!("[{at}]")), item.line))
                .collect(),
            Content::Map(fields) => {
                let mut map = Map::new();
                for Field {
                    name, line, value, ..
                } in fields.iter()
                {
                    map.insert(
                        name.to_string(),
                        self.child(value, extend(extend(path, "."), name), *line),
                    );
                }
                if map.len() < fields.len() {
                    self.note_repeats(fields);
                }
                map.retain(|_, value| !value.is_null());
                map.into()
            }
        }
    }

    fn child(&mut self, node: &Node<'_>, path: u32, line: u32) -> Value {
        self.lines.push((path, line));
        self.value(node, path)
    }

    fn note_repeats(&mut self, fields: &[Field<'_>]) {
        let mut seen = HashMap::new();
        for field in fields.iter().filter(|field| !field.merged) {
            let earlier = seen.insert(&field.name, field.line);
            self.repeated
                .extend(earlier.map(|earlier| (field.name.to_string(), earlier, field.line)));
        }
    }
}
