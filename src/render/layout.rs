//! JSON for people to read: the outer levels are indented, and each route stands on a line of its own.

use std::io::{Result, Write};

use serde::Serialize;
use serde_json::ser::{Formatter, Serializer};

#[derive(Clone, Copy, PartialEq)]
pub enum Braces {
    Literal,
    Escaped,
}

pub struct Layout {
    /// Members of objects down to this depth get their own lines, as do the items of any list named `routes`.
    levels: usize,
    /// Traefik runs its files through Go templates, so no `{` may stand in a string.
    braces: Braces,
    /// For each open object or list: whether its members get their own lines, and whether it has any yet.
    open: Vec<(bool, bool)>,
    after_routes: bool,
}

impl Layout {
    pub fn new(levels: usize, braces: Braces) -> Self {
        Self {
            levels,
            braces,
            open: Vec::new(),
            after_routes: false,
        }
    }

    pub fn write(self, value: &impl Serialize) -> String {
        let mut bytes = Vec::new();
        value
            .serialize(&mut Serializer::with_formatter(&mut bytes, self))
            .expect("a type with string keys serialises");
        bytes.push(b'\n');
        String::from_utf8(bytes).expect("JSON is UTF-8")
    }

    fn begin<W: ?Sized + Write>(
        &mut self,
        out: &mut W,
        bracket: &[u8],
        on_lines: bool,
    ) -> Result<()> {
        self.open.push((on_lines, false));
        out.write_all(bracket)
    }

    fn member<W: ?Sized + Write>(&mut self, out: &mut W, first: bool) -> Result<()> {
        if !first {
            out.write_all(b",")?;
        }
        let Some((true, filled)) = self.open.last_mut() else {
            return Ok(());
        };
        *filled = true;
        self.new_line(out)
    }

    fn end<W: ?Sized + Write>(&mut self, out: &mut W, bracket: &[u8]) -> Result<()> {
        if self.open.pop() == Some((true, true)) {
            self.new_line(out)?;
        }
        out.write_all(bracket)
    }

    fn new_line<W: ?Sized + Write>(&self, out: &mut W) -> Result<()> {
        out.write_all(b"\n")?;
        self.open
            .iter()
            .filter(|(on_lines, _)| *on_lines)
            .try_for_each(|_| out.write_all(b"  "))
    }
}

impl Formatter for Layout {
    fn begin_object<W: ?Sized + Write>(&mut self, out: &mut W) -> Result<()> {
        let on_lines =
            self.open.len() < self.levels && self.open.iter().all(|(on_lines, _)| *on_lines);
        self.begin(out, b"{", on_lines)
    }

    fn begin_array<W: ?Sized + Write>(&mut self, out: &mut W) -> Result<()> {
        let on_lines = std::mem::take(&mut self.after_routes);
        self.begin(out, b"[", on_lines)
    }

    fn end_object<W: ?Sized + Write>(&mut self, out: &mut W) -> Result<()> {
        self.end(out, b"}")
    }

    fn end_array<W: ?Sized + Write>(&mut self, out: &mut W) -> Result<()> {
        self.end(out, b"]")
    }

    fn begin_object_key<W: ?Sized + Write>(&mut self, out: &mut W, first: bool) -> Result<()> {
        self.member(out, first)
    }

    fn begin_array_value<W: ?Sized + Write>(&mut self, out: &mut W, first: bool) -> Result<()> {
        self.member(out, first)
    }

    fn begin_object_value<W: ?Sized + Write>(&mut self, out: &mut W) -> Result<()> {
        out.write_all(b": ")
    }

    fn write_string_fragment<W: ?Sized + Write>(&mut self, out: &mut W, text: &str) -> Result<()> {
        self.after_routes = text == "routes";
        if self.braces == Braces::Escaped && text.contains('{') {
            return out.write_all(text.replace('{', r"\u007b").as_bytes());
        }
        out.write_all(text.as_bytes())
    }
}
