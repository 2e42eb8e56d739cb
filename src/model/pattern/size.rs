//! How large a pattern is once it is compiled, worked out from its syntax tree.

use regex_syntax::ast::{
    Ast, ClassSet, ClassSetItem, ClassUnicode, ClassUnicodeKind, Flag, Flags, RepetitionKind,
    RepetitionRange,
};

use crate::model::Cost;

/// Our engine's automaton, with repetitions written out.
const MAX_AUTOMATON_BYTES: usize = 1024 * 1024;
const STATE_BYTES: usize = 40;
/// So many copies of anything are too large, and counting no more keeps the sums from overflowing.
const MAX_COPIES: usize = MAX_AUTOMATON_BYTES;
const ASCII_RANGE_BYTES: usize = 8;
/// Beyond ASCII, a range is a tree of UTF-8 sequences.
const WIDE_RANGE_BYTES: usize = 400;
const CATEGORY_RANGE_BYTES: usize = 64;
const ANY_CHARACTER_BYTES: usize = 1100;
/// For each state, the start and the end of a group, in the current and in the next step.
const GROUP_BYTES: usize = 32;
/// What the smallest compiled pattern takes, with its caches.
const COMPILED: Cost = Cost::of_rules(2);
const OWN_FOLDED_CHARACTER: Cost = Cost::of_millionths(100);

/// These are for Traefik, which compiles a pattern three times on each host.
const GO_INSTRUCTION: Cost = Cost::of_thousandths(16);
const GO_RANGE: Cost = Cost::of_thousandths(3);
const GO_FOLDED_CHARACTER: Cost = Cost::of_millionths(400);
/// Go folds the case of no character after this one.
const GO_LAST_FOLDED: usize = 0x1e943;
/// Go builds its one-pass form only for programs up to this size.
const GO_ONE_PASS_INSTRUCTIONS: usize = 1000;
const GO_ONE_PASS_RANGE: Cost = Cost::of_thousandths(2);

const ALL_CHARACTERS: usize = char::MAX as usize;
/// The largest category, that of the letters.
const CATEGORY_CHARACTERS: usize = 150_000;
/// ASCII has no more ranges that are apart from each other.
const MAX_ASCII_RANGES: usize = 64;

/// Unless a field says otherwise, a repeated part counts as often as it may be repeated.
#[derive(Debug, Default)]
pub struct Size {
    /// As they are written.
    pub groups: usize,
    instructions: usize,
    automaton_bytes: usize,
    /// The ranges of characters in its classes.
    ranges: usize,
    /// In Go's one-pass form, each of these lists every range that may come next.
    branches: usize,
    written_ascii_ranges: usize,
    written_wide_ranges: usize,
    /// To ignore case, the engines look up each character of a class as it is written.
    folded_in_go: usize,
    folded_here: usize,
    /// It stays on to the end of the pattern, which can only overestimate.
    ignores_case: bool,
}

impl Size {
    /// The parser has bounded the tree's depth.
    pub fn of(tree: &Ast) -> Self {
        let mut size = Self::default();
        size.add(tree, 1);
        size
    }

    pub fn is_too_large(&self) -> bool {
        self.automaton_bytes > MAX_AUTOMATON_BYTES
    }

    pub fn own_cost(&self) -> Cost {
        let states = self.automaton_bytes / STATE_BYTES;
        let groups = states * (self.groups + 1) * GROUP_BYTES;
        // There is an automaton for each direction.
        let memory = Cost::of_memory(2 * self.automaton_bytes + groups);
        COMPILED + memory + OWN_FOLDED_CHARACTER * self.folded_here
    }

    pub fn go_cost(&self) -> Cost {
        let written = self.written_ascii_ranges.min(MAX_ASCII_RANGES) + self.written_wide_ranges;
        GO_INSTRUCTION * self.instructions
            + GO_RANGE * self.ranges
            + GO_ONE_PASS_RANGE * self.branches.min(GO_ONE_PASS_INSTRUCTIONS) * written
            + GO_FOLDED_CHARACTER * self.folded_in_go
    }

    fn add(&mut self, tree: &Ast, copies: usize) {
        match tree {
            Ast::Flags(set) => self.note_flags(&set.flags),
            Ast::Empty(_) | Ast::Assertion(_) => self.add_branches(copies),
            Ast::Literal(literal) => {
                self.add_instructions(copies);
                self.add_literal(literal.c, copies);
            }
            Ast::Dot(_) => {
                self.add_instructions(copies);
                self.add_negation(copies);
            }
            Ast::ClassPerl(class) => {
                self.add_instructions(copies);
                self.add_ascii_ranges(4, copies);
                if class.negated {
                    self.add_negation(copies);
                }
            }
            Ast::ClassUnicode(class) => {
                self.add_instructions(copies);
                self.add_category(class, copies);
            }
            Ast::ClassBracketed(class) => {
                self.add_instructions(copies);
                self.add_set(&class.kind, copies);
                if class.negated {
                    self.add_negation(copies);
                }
            }
            Ast::Repetition(repetition) => {
                let counts = Counts::of(&repetition.op.kind);
                let times = |count: usize| copies.saturating_mul(count).min(MAX_COPIES);
                self.add_branches(times(counts.optional));
                self.add(&repetition.ast, times(counts.most.max(1)));
            }
            Ast::Group(group) => {
                match group.flags() {
                    Some(flags) => self.note_flags(flags),
                    None => {
                        self.groups += 1;
                        self.add_branches(2 * copies);
                    }
                }
                self.add(&group.ast, copies);
            }
            Ast::Alternation(all) => {
                self.add_branches(copies * all.asts.len());
                all.asts.iter().for_each(|tree| self.add(tree, copies));
            }
            Ast::Concat(all) => all.asts.iter().for_each(|tree| self.add(tree, copies)),
        }
    }

    fn add_set(&mut self, set: &ClassSet, copies: usize) {
        match set {
            ClassSet::Item(item) => self.add_item(item, copies),
            ClassSet::BinaryOp(both) => {
                self.add_set(&both.lhs, copies);
                self.add_set(&both.rhs, copies);
            }
        }
    }

    fn add_item(&mut self, item: &ClassSetItem, copies: usize) {
        let is_negated = match item {
            ClassSetItem::Empty(_) => false,
            ClassSetItem::Bracketed(class) => {
                self.add_set(&class.kind, copies);
                class.negated
            }
            ClassSetItem::Union(all) => {
                all.items.iter().for_each(|it| self.add_item(it, copies));
                false
            }
            ClassSetItem::Literal(literal) => {
                self.add_literal(literal.c, copies);
                false
            }
            ClassSetItem::Range(range) => {
                self.add_range(range.start.c, range.end.c, copies);
                false
            }
            ClassSetItem::Ascii(class) => {
                self.add_ascii_ranges(4, copies);
                class.negated
            }
            ClassSetItem::Perl(class) => {
                self.add_ascii_ranges(4, copies);
                class.negated
            }
            ClassSetItem::Unicode(class) => {
                self.add_category(class, copies);
                class.is_negated()
            }
        };
        if is_negated {
            self.add_negation(copies);
            if self.ignores_case {
                self.folded_here += ALL_CHARACTERS;
            }
        }
    }

    fn note_flags(&mut self, flags: &Flags) {
        self.ignores_case |= flags.flag_state(Flag::CaseInsensitive) == Some(true);
    }

    fn add_instructions(&mut self, count: usize) {
        self.instructions += count;
        self.automaton_bytes += count * STATE_BYTES;
    }

    fn add_branches(&mut self, count: usize) {
        self.add_instructions(count);
        self.branches += count;
    }

    fn add_literal(&mut self, character: char, copies: usize) {
        let mut states = character.len_utf8() - 1;
        if self.ignores_case && character.is_alphabetic() {
            // The Kelvin sign and the long s are other cases of ASCII letters.
            let has_wide_case = !character.is_ascii() || "kKsS".contains(character);
            states += if has_wide_case { 6 } else { 1 };
        }
        self.automaton_bytes += copies * states * STATE_BYTES;
        if character.is_ascii() {
            self.add_ascii_ranges(1, copies);
        } else {
            self.ranges += copies;
            self.written_wide_ranges += 1;
        }
    }

    fn add_range(&mut self, first: char, last: char, copies: usize) {
        if last.is_ascii() {
            self.add_ascii_ranges(1, copies);
        } else {
            self.add_wide_ranges(1, WIDE_RANGE_BYTES, copies);
        }
        if !self.ignores_case {
            return;
        }
        let characters = last as usize - first as usize + 1;
        self.folded_here += characters;
        self.folded_in_go += characters.min(GO_LAST_FOLDED);
        // The other cases of a range are scattered.
        let scattered = if last.is_ascii() {
            3
        } else {
            characters.min(64)
        };
        self.add_wide_ranges(scattered, CATEGORY_RANGE_BYTES, copies);
    }

    fn add_category(&mut self, class: &ClassUnicode, copies: usize) {
        let ranges = match &class.kind {
            ClassUnicodeKind::OneLetter(letter) => category_ranges(&letter.to_string()),
            ClassUnicodeKind::Named(name) | ClassUnicodeKind::NamedValue { name, .. } => {
                category_ranges(name)
            }
        };
        self.add_wide_ranges(ranges, CATEGORY_RANGE_BYTES, copies);
        if class.is_negated() {
            self.add_negation(copies);
            self.automaton_bytes += copies * ranges * CATEGORY_RANGE_BYTES;
        }
        if self.ignores_case {
            self.folded_here += CATEGORY_CHARACTERS;
        }
    }

    fn add_negation(&mut self, copies: usize) {
        self.add_wide_ranges(1, ANY_CHARACTER_BYTES, copies);
    }

    fn add_ascii_ranges(&mut self, ranges: usize, copies: usize) {
        self.ranges += ranges * copies;
        self.written_ascii_ranges += ranges;
        self.automaton_bytes += ranges * copies * ASCII_RANGE_BYTES;
    }

    fn add_wide_ranges(&mut self, ranges: usize, bytes_each: usize, copies: usize) {
        self.ranges += ranges * copies;
        self.written_wide_ranges += ranges;
        self.automaton_bytes += ranges * copies * bytes_each;
    }
}

/// How often a repetition writes its part out, and how many of those copies may be skipped.
struct Counts {
    most: usize,
    optional: usize,
}

impl Counts {
    fn of(kind: &RepetitionKind) -> Self {
        let (most, optional) = match *kind {
            RepetitionKind::Range(RepetitionRange::Exactly(count)) => (count, 0),
            RepetitionKind::Range(RepetitionRange::AtLeast(count)) => (count, 1),
            RepetitionKind::Range(RepetitionRange::Bounded(least, most)) => (most, most - least),
            _ => (1, 1),
        };
        Self {
            most: most as usize,
            optional: optional as usize,
        }
    }
}

/// Rounded up from Unicode 16.
fn category_ranges(name: &str) -> usize {
    match name {
        "Z" => 16,
        "Nd" => 80,
        "N" => 150,
        "P" => 200,
        "M" | "S" => 330,
        _ => 700,
    }
}
