//! YAML and JSON as a tree that knows its lines, within limits.

use std::{borrow::Cow, collections::HashMap, rc::Rc};

use serde_json::{Value, value::RawValue};
use serde_saphyr::granit_parser::{Event, Options, Parser, ScalarStyle, Tag};

use super::limits::{MAX_ALIAS_BYTES, MAX_ANCHORS, MAX_DEPTH, MAX_VALUES, VALUE_BYTES};
use super::scalar;
use super::syntax::{explain, too_deep};

pub struct SyntaxError {
    pub line: u32,
    pub message: String,
}

#[derive(Clone)]
pub struct Node<'a> {
    pub line: u32,
    pub content: Content<'a>,
}

/// Collections are shared, so an alias costs nothing until it is read out.
#[derive(Clone)]
pub enum Content<'a> {
    Text(Cow<'a, str>),
    Other(Value),
    List(Rc<[Node<'a>]>),
    /// Of two fields with one name, the later counts.
    Map(Rc<[Field<'a>]>),
}

#[derive(Clone)]
pub struct Field<'a> {
    pub name: Cow<'a, str>,
    pub line: u32,
    /// It came through `<<`, so it may be overridden.
    pub merged: bool,
    pub value: Node<'a>,
}

impl<'a> Node<'a> {
    pub fn get(&self, name: &str) -> Option<&Node<'a>> {
        let Content::Map(fields) = &self.content else {
            return None;
        };
        fields
            .iter()
            .rfind(|field| field.name == name)
            .map(|field| &field.value)
    }

    /// With its aliases read out.
    pub fn bytes(&self) -> usize {
        let inner = match &self.content {
            Content::Text(text) => text.len(),
            Content::Other(_) => 0,
            Content::List(items) => items.iter().map(Self::bytes).sum(),
            Content::Map(fields) => fields
                .iter()
                .map(|it| VALUE_BYTES + it.name.len() + it.value.bytes())
                .sum(),
        };
        VALUE_BYTES + inner
    }

    pub fn text(&self) -> Option<&str> {
        if let Content::Text(text) = &self.content {
            Some(text)
        } else {
            None
        }
    }
}

/// Takes a document, or ends the reading.
type Each<'e, 'a> = &'e mut dyn FnMut(&Node<'a>) -> Result<(), SyntaxError>;

/// Calls `each` with every document that is not empty. `alias_bytes` is what aliases have added so far.
pub fn read<'a>(
    text: &'a str,
    alias_bytes: &mut usize,
    each: Each<'_, 'a>,
) -> Result<(), SyntaxError> {
    // JSON values may follow each other with no `---` between them, as jq prints them.
    let json_values = || serde_json::Deserializer::from_str(text).into_iter::<&RawValue>();
    if !text.trim_start().starts_with('{') || json_values().any(|value| value.is_err()) {
        return read_stream(text, 0, alias_bytes, each);
    }
    let mut values = json_values();
    let mut line = 0;
    let mut counted = 0;
    while let Some(Ok(value)) = values.next() {
        let start = values.byte_offset().saturating_sub(value.get().len());
        line += text
            .get(counted..start)
            .unwrap_or_default()
            .matches('\n')
            .count();
        counted = start;
        read_stream(value.get(), line, alias_bytes, each)?;
    }
    Ok(())
}

fn read_stream<'a>(
    text: &'a str,
    lines_before: usize,
    alias_bytes: &mut usize,
    each: Each<'_, 'a>,
) -> Result<(), SyntaxError> {
    let at = |line: usize| u32::try_from(lines_before + line).unwrap_or(u32::MAX);
    let mut options = Options::default();
    options.emit_comments = false;
    options.flow_nesting_limit = MAX_DEPTH;
    let mut tree = Tree::default();
    for event in Parser::new_from_str_with_options(text, options) {
        let (event, span) = event.map_err(|error| {
            let (line, message) = explain(&error, text);
            SyntaxError {
                line: at(line),
                message,
            }
        })?;
        let line = at(span.start.line());
        if let Some(document) = tree
            .take(event, line, alias_bytes)
            .map_err(|message| SyntaxError { line, message })?
        {
            tree = Tree::default();
            if !matches!(document.content, Content::Other(Value::Null)) {
                each(&document)?;
            }
        }
    }
    Ok(())
}

/// A node, with its size and depth once its aliases are read out.
#[derive(Clone)]
struct Measured<'a> {
    node: Node<'a>,
    bytes: usize,
    values: usize,
    depth: usize,
}

/// A list or map whose end has not come yet.
#[derive(Default)]
struct Open<'a> {
    line: u32,
    anchor: usize,
    is_map: bool,
    /// Of a map: the key that waits for its value.
    items: Vec<Node<'a>>,
    fields: Vec<Field<'a>>,
    bytes: usize,
    /// The document's count when it began.
    values_before: usize,
    depth: usize,
}

#[derive(Default)]
struct Tree<'a> {
    open: Vec<Open<'a>>,
    anchors: HashMap<usize, Measured<'a>>,
    values: usize,
}

impl<'a> Tree<'a> {
    /// Gives the document once `event` completes it.
    fn take(
        &mut self,
        event: Event<'a>,
        line: u32,
        alias_bytes: &mut usize,
    ) -> Result<Option<Node<'a>>, String> {
        let is_map = matches!(event, Event::MappingStart(..));
        let (done, anchor) = match event {
            Event::Scalar(text, style, anchor, tag) => {
                let bytes = VALUE_BYTES + text.len();
                let node = Node {
                    line,
                    content: leaf(text, style, tag.as_deref())?,
                };
                (
                    Measured {
                        node,
                        bytes,
                        values: 1,
                        depth: 0,
                    },
                    anchor,
                )
            }
            Event::Alias(anchor) => {
                let known = self
                    .anchors
                    .get(&anchor)
                    .ok_or("has an alias inside its own anchor; remove the loop")?;
                *alias_bytes += known.bytes;
                if *alias_bytes > MAX_ALIAS_BYTES {
                    return Err(format!(
                        "has aliases that expand past {} MiB; use fewer",
                        MAX_ALIAS_BYTES >> 20
                    ));
                }
                self.values += known.values - 1;
                (known.clone(), 0)
            }
            Event::SequenceStart(_, anchor, _) | Event::MappingStart(_, anchor, _) => {
                let values_before = self.values;
                self.open.push(Open {
                    line,
                    anchor,
                    is_map,
                    bytes: VALUE_BYTES,
                    values_before,
                    ..Open::default()
                });
                return self.check_limits(0).map(|()| None);
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let Some(Open {
                    line,
                    anchor,
                    is_map,
                    items,
                    fields,
                    bytes,
                    values_before,
                    depth,
                }) = self.open.pop()
                else {
                    return Ok(None);
                };
                let content = if is_map {
                    Content::Map(fields.into())
                } else {
                    Content::List(items.into())
                };
                let values = self.values - values_before + 1;
                (
                    Measured {
                        node: Node { line, content },
                        bytes,
                        values,
                        depth: depth + 1,
                    },
                    anchor,
                )
            }
            _ => return Ok(None),
        };
        self.values += 1;
        self.check_limits(done.depth)?;
        if anchor != 0 {
            self.anchors.insert(anchor, done.clone());
        }
        match self.open.last_mut() {
            Some(parent) => parent.add(done).map(|()| None),
            None => Ok(Some(done.node)),
        }
    }

    fn check_limits(&self, depth_below: usize) -> Result<(), String> {
        if self.open.len() + depth_below > MAX_DEPTH {
            Err(too_deep())
        } else if self.values > MAX_VALUES {
            Err(format!(
                "has more than {MAX_VALUES} values in one document; split it with ---"
            ))
        } else if self.anchors.len() > MAX_ANCHORS {
            Err(format!(
                "has more than {MAX_ANCHORS} anchors in one document; split it with ---"
            ))
        } else {
            Ok(())
        }
    }
}

impl<'a> Open<'a> {
    fn add(&mut self, child: Measured<'a>) -> Result<(), String> {
        self.bytes += child.bytes;
        self.depth = self.depth.max(child.depth);
        let Some(Node { line, content }) = self.items.pop_if(|_| self.is_map) else {
            self.items.push(child.node);
            return Ok(());
        };
        let name = match content {
            Content::Text(name) if name == "<<" => return self.merge(&child.node),
            Content::Text(name) => name,
            Content::Other(value) if !value.is_null() => value.to_string().into(),
            _ => {
                return Err(
                    "has a key that is not text; if this is a template, render it first".into(),
                );
            }
        };
        self.fields.push(Field {
            name,
            line,
            merged: false,
            value: child.node,
        });
        Ok(())
    }

    /// As in kubectl, merged fields replace those written above the `<<`. Of several maps, the first wins.
    fn merge(&mut self, from: &Node<'a>) -> Result<(), String> {
        let maps = if let Content::List(maps) = &from.content {
            maps
        } else {
            std::slice::from_ref(from)
        };
        for map in maps.iter().rev() {
            let Content::Map(fields) = &map.content else {
                return Err(
                    "has a << whose value is not a map or a list of maps; give it an alias of one"
                        .into(),
                );
            };
            self.fields.extend(fields.iter().map(|field| Field {
                merged: true,
                ..field.clone()
            }));
        }
        Ok(())
    }
}

fn leaf<'a>(
    text: Cow<'a, str>,
    style: ScalarStyle,
    tag: Option<&Tag>,
) -> Result<Content<'a>, String> {
    let is_typed = match tag {
        Some(tag) => matches!(tag.core_suffix(), Some("int" | "float" | "bool" | "null")),
        None => style == ScalarStyle::Plain,
    };
    let value = if is_typed {
        scalar::resolve(&text)?
    } else {
        None
    };
    Ok(value.map_or(Content::Text(text), Content::Other))
}
