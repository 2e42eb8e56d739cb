//! Says where a syntax error is and how to fix it. The parser often stops a line off, and seldom names the mistake.

use serde_saphyr::granit_parser::{ErrorKind, ScanError};

use super::limits::MAX_DEPTH;

pub fn too_deep() -> String {
    format!("is nested more than {MAX_DEPTH} deep; flatten it")
}

/// The line within `text`, and the message.
pub fn explain(error: &ScanError, text: &str) -> (usize, String) {
    let stop = error.marker().line();
    let column = error.marker().col();
    let lines_from = |first: usize| (1..).zip(text.lines()).skip(first.saturating_sub(1));
    let here = lines_from(stop).next().map_or("", |(_, line)| line);
    let slip = match error.kind() {
        ErrorKind::RecursionLimitExceeded => return (stop, too_deep()),
        // This is reported where the value began, however far below the tab is.
        ErrorKind::TabInPlainScalar => lines_from(stop + 1)
            .find_map(|(number, line)| has_tab_indent(line).then_some((number, TAB))),
        _ => None,
    };
    let near = || lines_from(stop.saturating_sub(1)).take_while(|(number, _)| *number <= stop);
    let is_json = text.trim_start().starts_with('{');
    let slip =
        slip.or_else(|| near().find_map(|(number, line)| Some((number, slip_in(line, is_json)?))));
    if let Some((line, message)) = slip {
        return (line, message.into());
    }
    let message = match (here.chars().nth(column), error.info()) {
        (Some('*'), _) => "has a value that starts with *, which YAML takes for an alias of an anchor, \
                           and there is no such anchor; put the value in quotes, as in \"*.example.com\""
            .into(),
        (Some(first @ ('@' | '`' | '%')), _) if column > 0 => {
            format!("has a value that starts with {first}, which YAML reserves; put the value in quotes")
        }
        (Some(':'), info) if info.starts_with("mapping values") => "has a colon inside a value; put the value in \
            quotes, or check this line's indentation and that the key above has a space after its colon"
            .into(),
        (_, info) => format!("is not YAML or JSON at column {}: {info}", column + 1),
    };
    (stop, message)
}

const TAB: &str = "is indented with a tab, which YAML forbids; indent it with spaces";

fn has_tab_indent(line: &str) -> bool {
    let line = line.trim_start_matches(' ');
    line.starts_with('\t') && !line.trim_start().is_empty() && !line.trim_start().starts_with('#')
}

fn slip_in(line: &str, is_json: bool) -> Option<&'static str> {
    Some(match line.trim_start() {
        _ if line.contains('\u{a0}') => "has a no-break space; type a plain one",
        rest if rest.starts_with("```") => "has a Markdown fence; remove it",
        rest if rest.starts_with("<<<<<<<") => "has a merge conflict; resolve it",
        rest if rest.starts_with("//") => {
            "has a // comment, which neither YAML nor JSON allows; remove it"
        }
        _ if line.contains("{{") => "is not YAML or JSON; if this is a template, render it first",
        _ if has_tab_indent(line) && !is_json => TAB,
        _ => return None,
    })
}
