//! Values that the API server accepts, but that are probably mistakes.

use std::fmt::Write;

use serde_json::Value;

use super::source::Source;
use super::yaml::{Content, Field, Node};
use crate::compiler::validate::curly_quotes;
use crate::model::Fault;

/// Of one object.
const MAX_SLIPS: usize = 20;

/// A reason, and the fault.
pub type Slip = (&'static str, Fault);

pub fn in_spec(object: &Node<'_>, source: &Source) -> Vec<Slip> {
    let mut walk = Walk {
        source,
        path: "spec".into(),
        slips: Vec::new(),
    };
    if let Some(spec) = object.get("spec") {
        walk.node(spec);
    }
    walk.slips
}

struct Walk<'a> {
    source: &'a Source,
    path: String,
    slips: Vec<Slip>,
}

impl Walk<'_> {
    fn node(&mut self, node: &Node<'_>) {
        let length = self.path.len();
        match &node.content {
            Content::Text(text) => curly_quotes(text)
                .into_iter()
                .for_each(|why| self.add("CurlyQuotes", why)),
            Content::Other(_) => {}
            Content::List(items) => {
                for (at, item) in items.iter().enumerate() {
                    let _ = write!(self.path, "[{at}]");
                    self.node(item);
                    self.path.truncate(length);
                }
            }
            Content::Map(fields) => {
                for field in fields.iter() {
                    self.path.extend([".", &field.name]);
                    if self.is_blank(field) {
                        self.add(
                            "Blank",
                            "is blank, so it counts as absent; fill it in, or remove it",
                        );
                    }
                    self.node(&field.value);
                    self.path.truncate(length);
                }
            }
        }
    }

    /// A `null` that is written out is meant. The parser gives the same for both, so the line must tell.
    fn is_blank(&self, field: &Field<'_>) -> bool {
        let ends_in_colon = |line: &str| {
            line.split(" #")
                .next()
                .is_some_and(|code| code.trim_end().ends_with(':'))
        };
        matches!(field.value.content, Content::Other(Value::Null))
            && self
                .source
                .line(field.line)
                .is_some_and(|line| line.len() < 1024 && ends_in_colon(line))
    }

    fn add(&mut self, reason: &'static str, message: &str) {
        if self.slips.len() < MAX_SLIPS {
            self.slips.push((reason, Fault::new(&self.path, message)));
        }
    }
}
