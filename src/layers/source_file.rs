//! The names that a file defines, imports and uses, outside its tests.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::LazyLock,
};

use regex::Regex;

/// Such as `["super", "table", "Table"]`.
pub type ItemPath = Vec<String>;

const ITEMS: [&str; 7] = ["struct", "enum", "fn", "const", "static", "type", "trait"];
const TEST_ONLY: [&str; 7] = ["#", "[", "cfg", "(", "test", ")", "]"];

/// Comments, literals, words and punctuation.
static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
    let comments = r"//[^\n]*|/\*.*?\*/";
    let raw_strings = r###"b?r##".*?"##|b?r#".*?"#|b?r".*?""###;
    let literals = r#""(?:\\.|[^"\\])*"|'(?:\\.[^']*|[^'\\])'"#;
    Regex::new(&format!(
        r"(?s){comments}|{raw_strings}|{literals}|::|\w+|\S"
    ))
    .unwrap()
});

#[derive(Default)]
pub struct SourceFile {
    /// Its `mod NAME;` lines.
    pub children: Vec<String>,
    pub defined: BTreeSet<String>,
    pub imported: BTreeMap<String, ItemPath>,
    /// The modules before a `::*`.
    pub globs: Vec<ItemPath>,
    /// A `pub use` is among these only if the file's code names the item too.
    pub used: Vec<ItemPath>,
}

struct Import {
    name: String,
    path: ItemPath,
}

impl SourceFile {
    pub fn parse(text: &str) -> Self {
        let tokens = without_tests(text);
        let mut file = Self::default();
        let mut exports = Vec::new();
        let mut named = BTreeSet::new();
        let mut rest = &tokens[..];
        while let [token, after @ ..] = rest {
            let previous = tokens[..tokens.len() - rest.len()].last().copied();
            rest = after;
            match (*token, after) {
                ("mod", [name, ";", ..]) => file.children.push(name.to_string()),
                // `use<>` is a bound on an `impl Trait`.
                ("use", [next, ..]) if *next != "<" => {
                    for import in use_tree(&mut rest, Vec::new()) {
                        if matches!(previous, Some("pub" | ")")) {
                            exports.push(import.name.clone());
                        } else {
                            file.used.push(import.path.clone());
                        }
                        file.import(import);
                    }
                }
                (item, [name, ..]) if ITEMS.contains(&item) => {
                    file.defined.insert(name.to_string());
                }
                (word, _) if is_word(word) => {
                    let mut path = vec![word.to_owned()];
                    while let ["::", next, after @ ..] = rest
                        && is_word(next)
                    {
                        path.push(next.to_string());
                        rest = after;
                    }
                    let is_member = matches!(previous, Some("." | "::" | "fn" | "mod"));
                    if !is_member && rest.first() != Some(&":") {
                        named.insert(word);
                    }
                    if path.len() > 1 {
                        file.used.push(path);
                    }
                }
                _ => {}
            }
        }
        for name in exports {
            if named.contains(name.as_str()) {
                file.used.extend(file.imported.get(&name).cloned());
            }
        }
        file
    }

    fn import(&mut self, Import { name, mut path }: Import) {
        if name == "*" {
            path.pop();
            self.globs.push(path);
        } else {
            self.imported.insert(name, path);
        }
    }
}

fn is_word(token: &str) -> bool {
    token.chars().all(|c| c.is_alphanumeric() || c == '_')
}

fn without_tests(text: &str) -> Vec<&str> {
    let all: Vec<_> = TOKEN
        .find_iter(text)
        .map(|token| token.as_str())
        .filter(|token| !token.starts_with("//") && !token.starts_with("/*"))
        .collect();
    let mut kept = Vec::new();
    let mut rest = &all[..];
    while let [token, after @ ..] = rest {
        rest = match rest.strip_prefix(&TEST_ONLY) {
            Some(item) => after_item(item),
            None => {
                kept.push(*token);
                after
            }
        };
    }
    kept
}

fn after_item<'a, 'b>(tokens: &'a [&'b str]) -> &'a [&'b str] {
    let mut depth = 0;
    for (place, token) in tokens.iter().enumerate() {
        match *token {
            "{" | "(" | "[" => depth += 1,
            "}" | ")" | "]" if depth == 0 => return &tokens[place..],
            "}" | ")" | "]" => depth -= 1,
            _ => {}
        }
        if depth == 0 && matches!(*token, ";" | "}") {
            return &tokens[place + 1..];
        }
    }
    &[]
}

/// Reads a tree such as `a::{self, b as c}` off `rest`.
fn use_tree(rest: &mut &[&str], mut path: ItemPath) -> Vec<Import> {
    loop {
        match *rest.split_off_first().unwrap() {
            "::" => continue,
            "{" => {
                let mut imports = Vec::new();
                while rest[0] != "}" {
                    imports.extend(use_tree(rest, path.clone()));
                    *rest = rest.strip_prefix(&[","]).unwrap_or(rest);
                }
                *rest = &rest[1..];
                return imports;
            }
            "self" if !path.is_empty() => {}
            segment => path.push(segment.into()),
        }
        let name = match *rest {
            ["::", ..] => continue,
            ["as", name, after @ ..] => {
                *rest = after;
                name.to_string()
            }
            _ => path.last().unwrap().clone(),
        };
        return vec![Import { name, path }];
    }
}
