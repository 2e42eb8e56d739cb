//! Regular expressions that users write. The proxies run them as Go does, and lookup must agree.

use std::{
    hash::{Hash, Hasher},
    sync::{Arc, OnceLock},
};

use regex::{Captures, Regex, RegexBuilder};
use regex_syntax::ast::{
    self, AssertionKind, Ast, ClassPerlKind, ClassSet, ClassSetItem, Flag, Span,
};
use serde::{Deserialize, Serialize};

/// RE2's limit, also for repetitions within each other.
const MAX_REPEATS: u32 = 1000;
const MAX_COMPILED_BYTES: usize = 256 * 1024;
const ANY_CHARACTER: &str = "(?s)";
const CATEGORIES: [&str; 9] = ["L", "Ll", "Lu", "M", "N", "Nd", "P", "S", "Z"];

/// An RE2 expression for a whole text.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Pattern {
    source: String,
    #[serde(skip)]
    compiled: Arc<OnceLock<Option<Regex>>>,
}

impl Pattern {
    /// Takes only what both RE2 and our own engine know: a proxy with no agent refuses its whole config for one pattern.
    pub fn parse(source: &str) -> Result<Self, String> {
        compile(source).map_err(|why| format!("{source:?} {why}"))?;
        Ok(Self {
            source: source.into(),
            compiled: Arc::default(),
        })
    }

    /// Its `.` also takes a line break, so that `%0A` is no way round a route's guard.
    pub fn for_paths(source: &str) -> Result<Self, String> {
        Self::parse(source)?;
        Self::parse(&format!("{ANY_CHARACTER}{source}"))
    }

    /// As it was written.
    pub fn source(&self) -> &str {
        self.source
            .strip_prefix(ANY_CHARACTER)
            .unwrap_or(&self.source)
    }

    pub fn groups(&self) -> usize {
        self.regex().map_or(0, |regex| regex.captures_len() - 1)
    }

    pub(super) fn captures<'a>(&self, text: &'a str) -> Option<Captures<'a>> {
        self.regex()?.captures(text)
    }

    fn regex(&self) -> Option<&Regex> {
        self.compiled
            .get_or_init(|| compile(&self.source).ok())
            .as_ref()
    }

    /// For Go, whose expressions match anywhere in a text.
    pub fn anchored(&self) -> String {
        format!("^(?:{})$", self.source)
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        self.regex()
            .is_some_and(|regex| regex.is_match(&String::from_utf8_lossy(text)))
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.source == other.source
    }
}

impl Eq for Pattern {}

impl Hash for Pattern {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.source.hash(state);
    }
}

fn compile(source: &str) -> Result<Regex, String> {
    let tree = ast::parse::ParserBuilder::new()
        .nest_limit(50)
        .build()
        .parse(source);
    let tree =
        tree.map_err(|error| format!("is not an RE2 expression: {}; correct it", error.kind()))?;
    let mut dialect = Dialect {
        source,
        edits: Vec::new(),
    };
    dialect.check(&tree, 1).map_err(|span| {
        format!(
            "has {:?}, which RE2 does not take here; write it another way",
            &source[span.start.offset..span.end.offset]
        )
    })?;
    let mut own = source.to_owned();
    dialect
        .edits
        .iter()
        .rev()
        .for_each(|(span, text)| own.replace_range(span.start.offset..span.end.offset, text));
    RegexBuilder::new(&format!("^(?:{own})$"))
        .size_limit(MAX_COMPILED_BYTES)
        .build()
        .map_err(|error| match error {
            regex::Error::CompiledTooBig(_) => "is too large; repeat less".into(),
            _ => "is not an RE2 expression; correct it".into(),
        })
}

/// Finds what RE2 refuses or reads otherwise. Its `\d`, `\s`, `\w` and `\b` know only ASCII.
struct Dialect<'a> {
    source: &'a str,
    /// In the order of the text.
    edits: Vec<(Span, String)>,
}

impl Dialect<'_> {
    /// `repeats` is how often the repetitions around it may repeat it.
    fn check(&mut self, tree: &Ast, repeats: u32) -> Result<(), Span> {
        let span = *tree.span();
        let only_if = |is_known: bool| if is_known { Ok(()) } else { Err(span) };
        match tree {
            Ast::Empty(_) | Ast::Dot(_) => Ok(()),
            Ast::Flags(set) => only_if(are_known(&set.flags)),
            Ast::Literal(literal) => self.item(&ClassSetItem::Literal((**literal).clone())),
            Ast::ClassPerl(class) => self.item(&ClassSetItem::Perl((**class).clone())),
            Ast::ClassUnicode(class) => self.item(&ClassSetItem::Unicode((**class).clone())),
            Ast::ClassBracketed(class) => match &class.kind {
                ClassSet::Item(item) => self.item(item),
                ClassSet::BinaryOp(_) => Err(span),
            },
            Ast::Assertion(assertion) => match assertion.kind {
                AssertionKind::WordBoundary | AssertionKind::NotWordBoundary => {
                    self.edits
                        .push((span, format!("(?-u:{})", self.text(span))));
                    Ok(())
                }
                _ => only_if(["^", "$", r"\A", r"\z"].contains(&self.text(span))),
            },
            Ast::Repetition(repetition) => {
                let operator = self.text(repetition.op.span);
                let counts = operator
                    .split(|c: char| !c.is_ascii_digit())
                    .filter(|count| !count.is_empty());
                let most = counts
                    .clone()
                    .filter_map(|count| count.parse().ok())
                    .max()
                    .unwrap_or(1_u32)
                    .max(1);
                let is_plain = !operator.contains(' ')
                    && counts
                        .into_iter()
                        .all(|it| it == "0" || !it.starts_with('0'));
                let repeats = repeats.saturating_mul(most);
                only_if(
                    is_plain
                        && repeats <= MAX_REPEATS
                        && !matches!(*repetition.ast, Ast::Repetition(_)),
                )?;
                self.check(&repetition.ast, repeats)
            }
            Ast::Group(group) => {
                only_if(match &group.kind {
                    ast::GroupKind::CaptureIndex(_) => true,
                    ast::GroupKind::CaptureName { name, .. } => name
                        .name
                        .bytes()
                        .all(|it| it.is_ascii_alphanumeric() || it == b'_'),
                    ast::GroupKind::NonCapturing(flags) => are_known(flags),
                })?;
                self.check(&group.ast, repeats)
            }
            Ast::Alternation(all) => all
                .asts
                .iter()
                .try_for_each(|tree| self.check(tree, repeats)),
            Ast::Concat(all) => all
                .asts
                .iter()
                .try_for_each(|tree| self.check(tree, repeats)),
        }
    }

    fn item(&mut self, item: &ClassSetItem) -> Result<(), Span> {
        let text = self.text(*item.span());
        let is_known = match item {
            ClassSetItem::Union(all) => {
                return all.items.iter().try_for_each(|item| self.item(item));
            }
            ClassSetItem::Empty(_) | ClassSetItem::Ascii(_) => true,
            ClassSetItem::Literal(_) | ClassSetItem::Range(_) => {
                !text.contains(r"\u") && !text.contains(r"\U")
            }
            ClassSetItem::Unicode(_) => CATEGORIES.contains(&text[2..].trim_matches(['{', '}'])),
            ClassSetItem::Bracketed(_) => false,
            ClassSetItem::Perl(class) => {
                let members = match class.kind {
                    ClassPerlKind::Digit => "0-9",
                    ClassPerlKind::Space => r"\t\n\f\r ",
                    ClassPerlKind::Word => "0-9A-Za-z_",
                };
                self.edits.push((
                    class.span,
                    format!("[{}{members}]", if class.negated { "^" } else { "" }),
                ));
                true
            }
        };
        if is_known { Ok(()) } else { Err(*item.span()) }
    }
}

impl<'a> Dialect<'a> {
    fn text(&self, span: Span) -> &'a str {
        &self.source[span.start.offset..span.end.offset]
    }
}

fn are_known(flags: &ast::Flags) -> bool {
    [Flag::Unicode, Flag::CRLF, Flag::IgnoreWhitespace]
        .into_iter()
        .all(|flag| flags.flag_state(flag).is_none())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_means_what_it_does_to_re2() {
        for (source, text, matches) in [
            ("a|b", "ab", false),
            (r"\d+", "42", true),
            (r"[\w-]+", "é", false),
            (r"\W\b\w", "éa", true),
            (r"(?i).*mobile.*", "A Mobile/1", true),
            (r"\pL{2}[[:digit:]]", "éa1", true),
        ] {
            assert_eq!(
                Pattern::parse(source).unwrap().matches(text.as_bytes()),
                matches,
                "{source} {text}"
            );
        }
    }

    #[test]
    fn what_re2_refuses_or_reads_otherwise_is_refused() {
        let sources = r"a)(b (?=a) (a)\1 (?x)a a** a{1001} (a{40}){40} a{01} [a&&b] [[a]] \u0041 \p{Emoji} \<a \pL{900}";
        for source in sources.split(' ') {
            assert!(Pattern::parse(source).is_err(), "{source}");
        }
    }
}
