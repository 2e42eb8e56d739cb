//! Holds the top-level modules to one order, in which each uses only those before it. Their tests do too.

use std::{fs, path::Path};

const ORDER: [&str; 22] = [
    "crypto",
    "x509",
    "model",
    "api",
    "cluster",
    "probes",
    "discovery",
    "plugin",
    "validate",
    "translate",
    "compile",
    "manifests",
    "render",
    "report",
    "import",
    "bundle",
    "traffic",
    "view",
    "store",
    "recorder",
    "lifecycle",
    "server",
];
/// These use none of each other, but for `cli`.
const PROGRAMS: [&str; 3] = ["agent", "controller", "cli"];

#[test]
fn no_two_top_level_modules_use_each_other() {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let all: Vec<_> = ORDER.into_iter().chain(PROGRAMS).collect();
    for file in walkdir::WalkDir::new(&src).into_iter().map(|entry| entry.unwrap().into_path()) {
        let top = file.strip_prefix(&src).unwrap().iter().next().unwrap_or_default().to_str().unwrap();
        let top = top.trim_end_matches(".rs");
        if file.extension().is_none_or(|extension| extension != "rs") || ["lib", "main", "layers"].contains(&top) {
            continue;
        }
        let place = all.iter().position(|known| *known == top).unwrap_or_else(|| panic!("give {top} a place in ORDER"));
        let text = fs::read_to_string(&file).unwrap();
        for path in text.split("crate::").skip(1) {
            let names = match path.strip_prefix('{') {
                Some(list) => list.split(';').next().unwrap().split([',', '}']).collect(),
                None => vec![path],
            };
            for name in names.iter().filter_map(|name| name.trim().split(|c: char| !c.is_alphanumeric()).next()) {
                let is_above = all[place + 1..].contains(&name) || (top, name) == ("controller", "agent");
                assert!(!is_above, "{} uses {name}", file.display());
            }
        }
    }
}
