//! Kubernetes objects of any kind, each with the lines of its fields.

use std::{collections::HashMap, path::PathBuf, sync::Arc};

use serde_json::{Map, Value};

use super::finding::{Finding, Severity};
use super::source::{self, MAX_INPUT_BYTES, Source};
use super::yaml::{self, Content, Field, Node, SyntaxError};

pub struct Document {
    /// Without the fields that are null, which kubectl apply drops.
    pub value: Value,
    pub origin: Origin,
    /// Each key that is written twice in one map, with both its lines.
    pub repeated: Vec<(String, u32, u32)>,
}

/// Where an object was written.
#[derive(Clone)]
pub struct Origin {
    pub source: Arc<Source>,
    pub line: u32,
    /// The hash of each field's path, and its line. The paths themselves would outweigh the object.
    fields: Box<[(u32, u32)]>,
}

const EMPTY_PATH: u32 = 0x811c_9dc5;

/// FNV-1a, which can go on from a parent's hash.
fn extend(hash: u32, text: &str) -> u32 {
    text.bytes().fold(hash, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}

impl Origin {
    /// The line of a field such as `spec.endpoints[0].url`, or of the nearest one above it that is written.
    pub fn line_of(&self, field: &str) -> u32 {
        let mut paths = std::iter::successors(Some(field), |path| Some(path.rsplit_once(['.', '['])?.0));
        let written = paths.find_map(|path| {
            let wanted = extend(extend(EMPTY_PATH, "."), path);
            self.fields.iter().rfind(|(hash, _)| *hash == wanted)
        });
        written.map_or(self.line, |(_, line)| *line)
    }
}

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
}

impl Reader {
    pub fn paths(&mut self, paths: &[PathBuf], each: &mut dyn FnMut(Document)) -> anyhow::Result<()> {
        for file in source::files(paths)? {
            let bytes = file.bytes(MAX_INPUT_BYTES.saturating_sub(self.bytes))?;
            self.source(file.name(), bytes, file.found, each);
        }
        Ok(())
    }

    pub fn source(&mut self, name: String, bytes: Vec<u8>, found: bool, each: &mut dyn FnMut(Document)) {
        self.bytes += bytes.len();
        let read = source::decode(bytes).and_then(|text| {
            let source = Arc::new(Source::new(name.clone(), text, found));
            let findings = &mut self.findings;
            yaml::read(&source.text, &mut self.alias_bytes, &mut |node| unpack(node, None, &source, findings, each))
        });
        if let Err(SyntaxError { line, message }) = read {
            self.findings.push(Finding::new(Severity::Error, "Unreadable", message).in_file(&name, line));
        }
    }

    /// The warnings, if everything could be read.
    pub fn finish(self) -> Result<Vec<Finding>, Unreadable> {
        let (errors, warnings): (Vec<_>, _) = self.findings.into_iter().partition(Finding::is_error);
        if errors.is_empty() { Ok(warnings) } else { Err(Unreadable(errors)) }
    }
}

/// `list` is the list that `node` is an item of. One such as a RouteList gives its items their kind.
fn unpack(
    node: &Node<'_>,
    list: Option<&Node<'_>>,
    source: &Arc<Source>,
    findings: &mut Vec<Finding>,
    each: &mut dyn FnMut(Document),
) {
    let kind = node.get("kind").and_then(Node::text);
    if kind.is_some_and(|kind| kind.ends_with("List")) {
        match node.get("items").map(|items| &items.content) {
            Some(Content::List(items)) => {
                return items.iter().for_each(|item| unpack(item, Some(node), source, findings, each));
            }
            Some(Content::Other(Value::Null)) => return,
            _ => {}
        }
    }
    let mut reading = Reading::default();
    let mut value = reading.value(node, EMPTY_PATH);
    let of_list = |name: &str| list?.get(name)?.text();
    if let (None, Some(object), Some(kind)) = (kind, value.as_object_mut(), of_list("kind"))
        && let Some(kind) = kind.strip_suffix("List").filter(|kind| !kind.is_empty())
    {
        object.insert("kind".into(), kind.into());
        object.entry("apiVersion").or_insert(of_list("apiVersion").into());
    }
    let holds_objects = value.as_array().is_some_and(|items| items.iter().any(|item| item.get("kind").is_some()));
    if ["apiVersion", "kind", "spec"].iter().any(|field| value.get(field).is_some()) {
        let origin = Origin { source: source.clone(), line: node.line, fields: reading.lines.into() };
        return each(Document { value, origin, repeated: reading.repeated });
    }
    let finding = if holds_objects {
        let message = "is a bare list; part the objects with ---, or put them under items in a List";
        Finding::new(Severity::Error, "Unreadable", message)
    } else if source.found {
        Finding::new(Severity::Warning, "Skipped", "is not a Kubernetes object; move it out of the folder")
    } else {
        Finding::new(Severity::Error, "Unreadable", "is not a Kubernetes object; give it apiVersion and kind")
    };
    findings.push(finding.in_file(&source.name, node.line));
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
                for Field { name, line, value, .. } in fields.iter() {
                    map.insert(name.to_string(), self.child(value, extend(extend(path, "."), name), *line));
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
            self.repeated.extend(earlier.map(|earlier| (field.name.to_string(), earlier, field.line)));
        }
    }
}
