//! Every manifest of the manual passes `check`.

use std::collections::BTreeMap;

use super::{cli, run};
use crate::harness::*;

/// The objects in each block, whether that is YAML or a shell's here-document.
fn manifests(page: &str) -> Vec<Vec<Value>> {
    let blocks = page.split("```").skip(1).step_by(2);
    let texts = blocks.filter_map(|block| match block.split_once('\n')? {
        ("yaml", text) => Some(text),
        (_, script) => script.split_once("<<EOF\n")?.1.split("EOF\n").next(),
    });
    let objects = |text: &str| {
        let documents = text.split("\n---\n").map(|document| {
            pointsman::internal::yaml::from_str::<Value>(document)
                .unwrap_or_else(|error| panic!("{error}:\n{document}"))
        });
        Vec::from_iter(documents.filter(|it| it.get("kind").or(it.get("spec")).is_some()))
    };
    texts.map(objects).filter(|it| !it.is_empty()).collect()
}

#[tokio::test]
async fn every_manifest_is_whole_and_passes_check() {
    let docs = walkdir::WalkDir::new(repository("docs"));
    let files = docs.into_iter().map(|entry| entry.unwrap().into_path());
    let pages = files.filter(|file| file.extension().is_some_and(|it| it == "md"));
    let mut checked = 0;
    let mut faults = Vec::new();
    for page in pages.chain([repository("README.md")]) {
        // A reader applies a page's blocks in turn.
        let mut applied = BTreeMap::new();
        for block in manifests(&std::fs::read_to_string(&page).unwrap()) {
            for object in block {
                if !(object["apiVersion"].is_string() && object["metadata"]["name"].is_string()) {
                    faults.push(format!("{}: not whole: {object}", page.display()));
                }
                applied.insert(
                    format!("{}{}", object["kind"], object["metadata"]["name"]),
                    object,
                );
                checked += 1;
            }
            let list = json!({"apiVersion": "v1", "kind": "List", "items": Vec::from_iter(applied.values())});
            let check = cli("check -n shop -f - --trusted-domains localhost,example.com");
            let ran = run(check.input(list.to_string())).await;
            if ran.code != 0 || ran.out.contains("warning[") {
                faults.push(format!("{}: {}{}", page.display(), ran.out, ran.err));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(checked >= 50, "only {checked} objects were found");
}
