//! Patterns with look-ahead, which RE2 lacks. Only the agent matches them, by backtracking.
//!
//! Between two backtracks a match takes time in proportion to the text, since a look-ahead that is
//! repeated may only look at a bounded stretch. So the limits here bound its steps.

use std::ops::Range;

use fancy_regex::{Regex, RegexBuilder};
use regex_syntax::ast::{Ast, RepetitionKind, RepetitionRange};

use super::dialect;

const MAX_BACKTRACKS: usize = 4096;
const MAX_TEXT_BYTES: usize = 1024;
const MAX_LOOK_AHEADS: usize = 4;
const MAX_COMPILED_BYTES: usize = 256 * 1024;
/// A look-ahead is rewritten as a group that is repeated no times, and so matches everywhere.
const NEVER: &str = "{0}";

/// The text is too long, or the match took too many steps.
pub struct GaveUp;

/// `source` without the effect of its look-aheads, which RE2 takes and which matches at least the
/// same texts. `None` if it has none.
pub fn relaxed(source: &str) -> Option<String> {
    let mut relaxed = String::new();
    let mut open_groups = Vec::new();
    let mut is_in_class = false;
    let mut characters = source.char_indices();
    while let Some((at, character)) = characters.next() {
        relaxed.push(character);
        match character {
            '\\' => relaxed.extend(characters.next().map(|(_, escaped)| escaped)),
            '[' => is_in_class = true,
            ']' => is_in_class = false,
            '(' if !is_in_class => {
                let looks_ahead = ["(?!", "(?="]
                    .iter()
                    .any(|start| source[at..].starts_with(start));
                if looks_ahead {
                    characters.nth(1);
                    relaxed.push_str("?:");
                }
                open_groups.push(looks_ahead);
            }
            ')' if !is_in_class && open_groups.pop() == Some(true) => relaxed.push_str(NEVER),
            _ => {}
        }
    }
    (relaxed != source).then_some(relaxed)
}

/// Whether the steps between two backtracks are bounded.
pub fn is_tame(relaxed: &str) -> bool {
    let mut look_aheads = 0;
    let is_tame = dialect::syntax_tree(relaxed)
        .is_ok_and(|tree| walk(&tree, Place::default(), &mut look_aheads));
    is_tame && look_aheads <= MAX_LOOK_AHEADS
}

#[derive(Clone, Copy, Default)]
struct Place {
    is_repeated: bool,
    is_looking_ahead: bool,
}

fn walk(tree: &Ast, place: Place, look_aheads: &mut usize) -> bool {
    match tree {
        Ast::Repetition(repetition) => {
            let inside = match repetition.op.kind {
                RepetitionKind::Range(RepetitionRange::Exactly(0)) => {
                    *look_aheads += 1;
                    Place {
                        is_looking_ahead: true,
                        ..place
                    }
                }
                RepetitionKind::ZeroOrOne => place,
                _ if place.is_looking_ahead && place.is_repeated => return false,
                _ => Place {
                    is_repeated: true,
                    ..place
                },
            };
            walk(&repetition.ast, inside, look_aheads)
        }
        Ast::Group(group) => walk(&group.ast, place, look_aheads),
        Ast::Alternation(all) => all.asts.iter().all(|tree| walk(tree, place, look_aheads)),
        Ast::Concat(all) => all.asts.iter().all(|tree| walk(tree, place, look_aheads)),
        _ => true,
    }
}

pub fn compile(source: &str) -> Option<Regex> {
    let mut builder = RegexBuilder::new(&format!("^(?:{source})$"));
    builder
        .backtrack_limit(MAX_BACKTRACKS)
        .delegate_size_limit(MAX_COMPILED_BYTES);
    builder.build().ok()
}

/// The place of each group from the first on, if `regex` matches.
pub fn groups_in(regex: Option<&Regex>, text: &str) -> Result<Option<Vec<Range<usize>>>, GaveUp> {
    if text.len() > MAX_TEXT_BYTES {
        return Err(GaveUp);
    }
    let found = regex.ok_or(GaveUp)?.captures(text).map_err(|_| GaveUp)?;
    Ok(found.map(|groups| {
        groups
            .iter()
            .skip(1)
            .map(|group| group.map_or(0..0, |it| it.range()))
            .collect()
    }))
}
