//! The commands of the manual's pages.

use super::run;

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The page's first `sh` block that has these words.
pub fn documented(page: &str, words: &str) -> String {
    let page = std::fs::read_to_string(format!("{ROOT}/docs/{page}")).unwrap();
    let mut blocks = page
        .split("```")
        .filter_map(|block| block.strip_prefix("sh\n"));
    blocks.find(|it| it.contains(words)).expect(words).into()
}

pub fn run_script(folder: &str, script: &str) -> String {
    let script = format!("set -o pipefail; cd \"$0\"\n{script}");
    run("bash", &["-ec", &script, folder], "")
}
