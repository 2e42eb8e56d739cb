//! Whatever may be called the same has a case.

use std::collections::BTreeSet;

use regex::Regex;

use super::cases::{Suite, with_prefix};
use super::source::Source;
use crate::harness::*;

const TRUSTED_TREATMENTS: [&str; 3] = ["carried over", "harmless", "ignored"];

fn read(path: &str) -> String {
    std::fs::read_to_string(repository(path)).unwrap()
}

/// The names in the rows of `tables` that have a trusted treatment. A last `*` is any text.
fn trusted_names(tables: &str) -> Vec<String> {
    let rows = tables.lines().filter_map(|line| {
        let mut cells = line.strip_prefix("| `")?.split(" | ");
        let names = cells.next()?;
        TRUSTED_TREATMENTS.contains(&cells.next()?).then_some(names)
    });
    let names = rows.flat_map(|names| names.split(", "));
    let whole = names.map(|name| {
        let name = name.trim_matches('`');
        [Source::Nginx, Source::Traefik]
            .iter()
            .find_map(|it| {
                Some(it.prefix().to_owned() + name.strip_prefix(it.class())?.strip_prefix('/')?)
            })
            .unwrap_or(name.into())
    });
    whole.collect()
}

#[track_caller]
fn assert_covered(listed: &[String], tried: &BTreeSet<String>) {
    assert!(listed.len() > 50, "the list was not found: {listed:?}");
    let has_a_case = |name: &&String| match name.strip_suffix('*') {
        Some(start) => tried.iter().any(|it| it.starts_with(start)),
        None => tried.contains(*name),
    };
    let missing = Vec::from_iter(listed.iter().filter(|name| !has_a_case(name)));
    assert!(
        missing.is_empty(),
        "give these a case in tests/fixtures/exchanges: {missing:?}"
    );
}

#[test]
fn each_annotation_and_key_that_the_manual_trusts_has_a_case() {
    let mut annotations = BTreeSet::new();
    let mut keys = BTreeSet::new();
    for source in [Source::Nginx, Source::Traefik] {
        let suite = Suite::of(source);
        for round in &suite.rounds {
            keys.extend(round.config.keys().cloned());
            for (_, case) in suite.cases_of(round) {
                let neighbours = case.neighbours.iter().map(|it| &it.annotations);
                let all = neighbours.chain([&case.annotations]);
                // Only its own controller gives a name its meaning.
                let names = all.flat_map(|it| with_prefix(source, it).into_keys());
                annotations.extend(names.filter(|it| {
                    it.starts_with(source.prefix()) || !it.contains(".ingress.kubernetes.io/")
                }));
                if !case.middlewares.is_empty() {
                    annotations.insert(format!("{}router.middlewares", source.prefix()));
                }
            }
        }
    }
    let page = read("docs/reference/annotations.md");
    let (of_ingresses, of_the_config_map) =
        page.split_once("## ingress-nginx's ConfigMap").unwrap();
    assert_covered(&trusted_names(of_ingresses), &annotations);
    assert_covered(&trusted_names(of_the_config_map), &keys);
}

/// `custom_browser_xss_value` and `customBrowserXSSValue` are one name.
fn folded(name: &str) -> String {
    name.replace('_', "").to_lowercase()
}

fn add_keys(value: &Value, keys: &mut BTreeSet<String>) {
    for (key, inner) in value.as_object().into_iter().flatten() {
        keys.insert(folded(key));
        add_keys(inner, keys);
    }
}

/// An option that the types lack closes its path, so theirs are all that can be called the same.
#[test]
fn each_kind_and_option_of_a_middleware_that_is_read_has_a_case() {
    let source = read("src/api/foreign/middleware.rs");
    let (_, types) = source.split_once("pub enum Options").unwrap();
    let member = Regex::new(r"(?m)^ +(?:pub )?(\w+)(?:: |\(| \{)").unwrap();
    let names = member.captures_iter(types).map(|found| folded(&found[1]));
    let listed = Vec::from_iter(names.filter(|name| name != "unknown"));
    let mut tried = BTreeSet::new();
    let suite = Suite::of(Source::Traefik);
    for (_, case) in suite.rounds.iter().flat_map(|it| suite.cases_of(it)) {
        case.middlewares
            .iter()
            .for_each(|spec| add_keys(spec, &mut tried));
    }
    assert_covered(&listed, &tried);
}
