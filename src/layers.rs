//! Holds the modules to one order, in which each uses only those before it.

mod circles;
mod source_file;

use std::{fs, path::Path};

/// The top-level modules. Tests may reach further, as some need a compiled table.
const TOP_LEVEL: [&str; 12] = [
    "crypto", "model", "api", "cluster", "plugin", "compiler", "render", "proxy", "offline",
    "operator", "agent", "cli",
];

/// The same with the larger modules' parts. This order holds for tests too.
const PARTS: [&str; 27] = [
    "crypto",
    "model::x509",
    "model",
    "api",
    "cluster",
    "cluster::probes",
    "cluster::discovery",
    "plugin",
    "compiler::validate",
    "compiler::translate",
    "compiler",
    "offline::manifests",
    "render",
    "proxy",
    "offline::report",
    "offline::import",
    "offline::replay",
    "cluster::bundle",
    "cluster::traffic",
    "operator::view",
    "operator::store",
    "operator::recorder",
    "operator::lifecycle",
    "operator::server",
    "agent",
    "operator",
    "cli",
];

/// A file, and a path in the crate that it names.
struct Use {
    /// Such as `compiler::claims::mod`.
    user: String,
    used: String,
}

impl Use {
    fn is_in_a_test(&self) -> bool {
        self.user.split("::").any(|part| part == "tests")
    }
}

fn uses() -> Vec<Use> {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut uses = Vec::new();
    for entry in walkdir::WalkDir::new(&src) {
        let file = entry.unwrap().into_path();
        let Some(module) = file
            .strip_prefix(&src)
            .unwrap()
            .to_str()
            .unwrap()
            .strip_suffix(".rs")
        else {
            continue;
        };
        if ["lib", "main"].contains(&module) || module.starts_with("layers") {
            continue;
        }
        let text = fs::read_to_string(&file).unwrap();
        for rest in text.split("crate::").skip(1) {
            uses.extend(paths_at(rest).into_iter().map(|used| Use {
                user: module.replace('/', "::"),
                used,
            }));
        }
    }
    uses
}

/// The path that `text` starts with, or each of those in a list such as `a::{b, c}`.
fn paths_at(text: &str) -> Vec<String> {
    let is_outside_path = |c: char| !c.is_alphanumeric() && !"_:".contains(c);
    let (start, rest) = text.split_at(text.find(is_outside_path).unwrap_or(text.len()));
    let Some(list) = rest.strip_prefix('{') else {
        return vec![start.into()];
    };
    let items = list.split(';').next().unwrap().split([',', '}']);
    let names = items.filter_map(|item| item.trim().split(is_outside_path).next());
    names
        .filter(|name| !name.is_empty())
        .map(|name| format!("{start}{name}"))
        .collect()
}

/// The place in `order` of the innermost module that holds `path`.
fn place(order: &[&str], path: &str) -> Option<usize> {
    let holds = |module: &str| {
        path.strip_prefix(module)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with("::"))
    };
    (0..order.len())
        .filter(|&at| holds(order[at]))
        .max_by_key(|&at| order[at].len())
}

fn assert_in_order(order: &[&str], Use { user, used }: &Use) {
    let own = place(order, user).unwrap_or_else(|| panic!("give {user} a place in src/layers.rs"));
    assert!(
        place(order, used).is_none_or(|theirs| theirs <= own),
        "{user} uses {used}"
    );
}

#[test]
fn no_two_top_level_modules_use_each_other() {
    for used in uses().iter().filter(|used| !used.is_in_a_test()) {
        assert_in_order(&TOP_LEVEL, used);
    }
}

/// The operator and the agent come in opposite orders in the two lists, so neither can use the other.
#[test]
fn no_two_parts_use_each_other() {
    for used in &uses() {
        assert_in_order(&PARTS, used);
    }
}

#[test]
fn the_data_plane_knows_nothing_of_kubernetes() {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for folder in ["proxy", "plugin", "model"] {
        for entry in walkdir::WalkDir::new(src.join(folder)) {
            let file = entry.unwrap().into_path();
            if file.is_dir() || file.ends_with("testing.rs") {
                continue;
            }
            let text = fs::read_to_string(&file).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            for banned in ["kube::", "k8s_openapi", "crate::api", "crate::cluster"] {
                assert!(!code.contains(banned), "{} uses {banned}", file.display());
            }
        }
    }
}
