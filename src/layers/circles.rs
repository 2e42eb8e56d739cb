//! No files use each other in a circle.
//!
//! A path is a use of the file that defines its item, whichever files pass the item on.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use super::source_file::{ItemPath, SourceFile};

/// A glob import may lead back to the module that has it.
const MAX_IMPORTS_FOLLOWED: usize = 8;

/// The files by their modules' paths. That of `lib.rs` is empty.
#[derive(Default)]
struct Modules(BTreeMap<ItemPath, SourceFile>);

struct Item {
    module: ItemPath,
    name: String,
}

/// For each module, the others that it uses, each with one of the items.
type Uses = BTreeMap<String, BTreeMap<String, String>>;

impl Modules {
    fn read(&mut self, module: ItemPath, text_of: &impl Fn(&str) -> String) {
        let file = SourceFile::parse(&text_of(&module.join("/")));
        for child in &file.children {
            self.read([&module[..], std::slice::from_ref(child)].concat(), text_of);
        }
        self.0.insert(module, file);
    }

    /// `None` for a module, and for another crate's item.
    fn resolve(&self, module: &[String], path: &[String], followed: usize) -> Option<Item> {
        if followed > MAX_IMPORTS_FOLLOWED {
            return None;
        }
        let file = self.0.get(module)?;
        let (first, rest) = path.split_first()?;
        match first.as_str() {
            "crate" => return self.resolve(&[], rest, followed),
            "super" => return self.resolve(module.split_last()?.1, rest, followed),
            "self" => return self.resolve(module, rest, followed),
            _ => {}
        }
        if file.children.contains(first) && !rest.is_empty() {
            return self.resolve(&[module, &path[..1]].concat(), rest, followed);
        }
        if let Some(import) = file.imported.get(first) {
            return self.resolve(module, &[import, rest].concat(), followed + 1);
        }
        if file.defined.contains(first) {
            return Some(Item {
                module: module.to_vec(),
                name: first.clone(),
            });
        }
        let through = |glob: &ItemPath| self.resolve(module, &[glob, path].concat(), followed + 1);
        file.globs.iter().find_map(through)
    }

    fn uses(&self) -> Uses {
        let mut uses = Uses::new();
        for (module, file) in &self.0 {
            let items = file
                .used
                .iter()
                .filter_map(|it| self.resolve(module, it, 0));
            let of_others = items.filter(|item| item.module != *module);
            let used = of_others.map(|item| (item.module.join("::"), item.name));
            uses.insert(module.join("::"), used.collect());
        }
        uses
    }
}

/// A search in depth, which finds at least one circle in each group of files that has any.
struct Search<'a> {
    uses: &'a Uses,
    trail: Vec<&'a str>,
    done: BTreeSet<&'a str>,
    circles: Vec<String>,
}

impl<'a> Search<'a> {
    fn visit(&mut self, module: &'a str) {
        if let Some(start) = self.trail.iter().position(|it| *it == module) {
            let circle = [&self.trail[start..], &[module]].concat();
            let step =
                |pair: &[&str]| format!(" uses {}::{}", pair[1], self.uses[pair[0]][pair[1]]);
            let steps: Vec<_> = circle.windows(2).map(step).collect();
            self.circles
                .push(format!("{module}{}", steps.join(", which")));
        } else if self.done.insert(module) {
            self.trail.push(module);
            for used in self.uses[module].keys() {
                self.visit(used);
            }
            self.trail.pop();
        }
    }
}

/// `text_of` gets a module's path with slashes.
fn circles(text_of: impl Fn(&str) -> String) -> Vec<String> {
    let mut modules = Modules::default();
    modules.read(Vec::new(), &text_of);
    let uses = modules.uses();
    let mut search = Search {
        uses: &uses,
        trail: Vec::new(),
        done: BTreeSet::new(),
        circles: Vec::new(),
    };
    for module in uses.keys() {
        search.visit(module);
    }
    search.circles
}

#[test]
fn no_files_use_each_other_in_a_circle() {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let found = circles(|module| {
        let module = if module.is_empty() { "lib" } else { module };
        fs::read_to_string(src.join(format!("{module}.rs")))
            .or_else(|_| fs::read_to_string(src.join(module).join("mod.rs")))
            .unwrap()
    });
    assert!(
        found.is_empty(),
        "move what these share to a file of its own:\n{}",
        found.join("\n")
    );
}

#[test]
fn a_circle_is_found_through_exports_but_not_through_tests_or_comments() {
    let with_b = |b: &str| {
        circles(|module| match module {
            "" => "mod a; mod b; pub use a::A as Renamed; pub use b::*;".into(),
            "a" => "use crate::{self as root, B}; pub struct A(B);".into(),
            _ => format!("pub struct B; {b}"),
        })
    };
    assert_eq!(
        with_b("fn f() { super::Renamed::new(); }"),
        ["a uses b::B, which uses a::A"]
    );
    for harmless in [
        "#[cfg(test)] mod tests { use crate::a::A; }",
        "// use crate::a::A;",
        r#"const TEXT: &str = "crate::a::A";"#,
        "pub use crate::a::A;",
    ] {
        assert_eq!(with_b(harmless), [""; 0], "{harmless}");
    }
}
