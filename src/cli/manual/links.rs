//! Every relative link of the manual leads somewhere.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

use regex::Regex;

use super::root;

fn pages() -> Vec<PathBuf> {
    let docs = walkdir::WalkDir::new(root().join("docs"))
        .into_iter()
        .map(|entry| entry.unwrap().into_path());
    let docs = docs.filter(|file| file.extension().is_some_and(|extension| extension == "md"));
    docs.chain(
        [
            "README.md",
            "CHANGELOG.md",
            "CONTRIBUTING.md",
            "SECURITY.md",
        ]
        .map(|name| root().join(name)),
    )
    .collect()
}

/// The text outside fenced blocks.
fn prose(page: &Path) -> String {
    fs::read_to_string(page)
        .unwrap()
        .split("```")
        .step_by(2)
        .collect()
}

/// As GitHub names headings: a repeated one gets a number.
fn anchors(prose: &str) -> BTreeSet<String> {
    let mut anchors = BTreeSet::new();
    for heading in prose.lines().filter(|line| line.starts_with('#')) {
        let mut name = heading
            .trim_start_matches('#')
            .trim()
            .to_lowercase()
            .replace(' ', "-");
        name.retain(|c| c.is_alphanumeric() || "-_".contains(c));
        let names = (0..).map(|n| {
            if n == 0 {
                name.clone()
            } else {
                format!("{name}-{n}")
            }
        });
        anchors.extend(
            names
                .take(anchors.len() + 1)
                .find(|name| !anchors.contains(name)),
        );
    }
    anchors
}

fn relative_links(prose: &str) -> Vec<String> {
    let links = Regex::new(r"(?m)`[^`]*`|\]\(([^)\s]+)[^)]*\)|^\[[^\]]+\]: +(\S+)").unwrap();
    let targets = links
        .captures_iter(prose)
        .filter_map(|link| link.get(1).or(link.get(2)));
    targets
        .map(|target| target.as_str().to_owned())
        .filter(|target| !target.contains(':'))
        .collect()
}

fn resolves(page: &Path, link: &str) -> bool {
    let (path, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if path.is_empty() {
        page.into()
    } else {
        page.parent().unwrap().join(path)
    };
    target.exists()
        && (anchor.is_empty() || (target.is_file() && anchors(&prose(&target)).contains(anchor)))
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let mut broken = Vec::new();
    for page in pages() {
        let links = relative_links(&prose(&page))
            .into_iter()
            .filter(|link| !resolves(&page, link));
        broken.extend(links.map(|link| format!("{}: {link}", page.display())));
    }
    assert!(
        broken.is_empty(),
        "these links lead nowhere:\n{}",
        broken.join("\n")
    );
}

#[test]
fn the_index_lists_every_page() {
    let docs = root().join("docs");
    let listed = relative_links(&prose(&docs.join("README.md")));
    for page in pages() {
        let name = page.strip_prefix(&docs).map(Path::to_string_lossy);
        if let Ok(name) = name
            && name != "README.md"
        {
            assert!(listed.contains(&name.to_string()), "{name} is not listed");
        }
    }
}

#[test]
fn a_missing_page_or_heading_is_noticed() {
    let links =
        relative_links("[`a`](a.md#b) ![c](c.png) `[d](d.md)` [e](https://example.com)\n[f]: f.md");
    assert_eq!(links, ["a.md#b", "c.png", "f.md"]);
    let expected = ["a-b", "a-b-1", "with-_-or-"].map(String::from);
    assert_eq!(
        anchors("# A, b\n## With `_` or `.`\n## A b"),
        expected.into()
    );
    let readme = root().join("README.md");
    assert!(
        resolves(&readme, "#pointsman")
            && !resolves(&readme, "#absent")
            && !resolves(&readme, "absent.md")
    );
}
