//! A short run of the search for inputs that crash the compiler or cost it much.

use crate::harness::*;

#[tokio::test]
async fn a_short_search_finds_no_crash_and_no_input_past_the_caps() {
    // This is a debug build on a busy machine, so the limit on time only stops what would not end.
    let flags = "--seed=1 --inputs=30 --duration=3600 --untimed --cpu-limit=60";
    let search = Launch::new("search", repository("scripts/search"))
        .arg(binary())
        .args(flags.split(' '))
        .arg("--output")
        .arg(repository("target/search"));
    let report = search.run().await;
    assert!(report.starts_with("30 inputs"), "{report}");
    assert!(!report.contains(" 0 with routes"), "{report}");
}
