//! Splits a snippet into statements, as nginx does.

use std::iter::Peekable;
use std::str::Chars;

/// An `if` in a `location`.
const MAX_DEPTH: usize = 2;

pub struct Statement {
    /// There is at least one.
    pub words: Vec<String>,
    pub block: Option<Vec<Statement>>,
}

/// `None` if it is cut short, or nested too deeply.
pub fn parse(snippet: &str) -> Option<Vec<Statement>> {
    block(&mut snippet.chars().peekable(), 0)
}

fn block(rest: &mut Peekable<Chars<'_>>, depth: usize) -> Option<Vec<Statement>> {
    let mut statements = Vec::new();
    let mut words = Vec::new();
    while let Some(first) = rest.next() {
        match first {
            _ if first.is_whitespace() => {}
            '#' => drop(rest.find(|c| *c == '\n')),
            '}' => return (depth > 0 && words.is_empty()).then_some(statements),
            ';' | '{' if words.is_empty() => return None,
            '{' if depth == MAX_DEPTH => return None,
            ';' | '{' => {
                let inner = if first == '{' {
                    Some(block(rest, depth + 1)?)
                } else {
                    None
                };
                statements.push(Statement {
                    words: std::mem::take(&mut words),
                    block: inner,
                });
            }
            '"' | '\'' => words.push(quoted(rest, first)?),
            _ => words.push(bare(rest, first)),
        }
    }
    (depth == 0 && words.is_empty()).then_some(statements)
}

fn quoted(rest: &mut Peekable<Chars<'_>>, quote: char) -> Option<String> {
    let mut word = String::new();
    loop {
        match rest.next()? {
            end if end == quote => return Some(word),
            character => push(&mut word, character, rest),
        }
    }
}

fn bare(rest: &mut Peekable<Chars<'_>>, first: char) -> String {
    let mut word = String::new();
    push(&mut word, first, rest);
    while let Some(character) =
        rest.next_if(|c| !c.is_whitespace() && *c != ';' && (*c != '{' || word.ends_with('$')))
    {
        push(&mut word, character, rest);
    }
    word
}

fn push(word: &mut String, character: char, rest: &mut Peekable<Chars<'_>>) {
    if character != '\\' {
        return word.push(character);
    }
    match rest.next() {
        Some(escaped @ ('"' | '\'' | '\\')) => word.push(escaped),
        Some('n') => word.push('\n'),
        Some('r') => word.push('\r'),
        Some('t') => word.push('\t'),
        other => word.extend([character].into_iter().chain(other)),
    }
}
