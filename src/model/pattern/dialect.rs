//! The syntax that both RE2 and our own engine know.

use regex_syntax::ast::{
    self, AssertionKind, Ast, ClassPerlKind, ClassSet, ClassSetItem, Flag, Span,
};

/// RE2's limit, also for repetitions within each other.
const MAX_REPEATS: u32 = 1000;
const CATEGORIES: [&str; 9] = ["L", "Ll", "Lu", "M", "N", "Nd", "P", "S", "Z"];

pub struct Parsed {
    pub tree: Ast,
    /// What means to our own engine what the source means to RE2.
    pub translated: String,
}

pub fn syntax_tree(source: &str) -> Result<Ast, String> {
    ast::parse::ParserBuilder::new()
        .nest_limit(50)
        .build()
        .parse(source)
        .map_err(|error| format!("is not an RE2 expression: {}; correct it", error.kind()))
}

/// The error completes a sentence that starts with the source.
pub fn parse(source: &str) -> Result<Parsed, String> {
    let tree = syntax_tree(source)?;
    let mut dialect = Dialect {
        source,
        edits: Vec::new(),
    };
    if let Err(span) = dialect.check(&tree, 1) {
        return Err(format!(
            "has {:?}, which RE2 does not take here; write it another way",
            dialect.text(span)
        ));
    }
    let mut translated = String::new();
    let mut copied = 0;
    for (span, text) in &dialect.edits {
        translated.push_str(&source[copied..span.start.offset]);
        translated.push_str(text);
        copied = span.end.offset;
    }
    translated.push_str(&source[copied..]);
    Ok(Parsed { tree, translated })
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
