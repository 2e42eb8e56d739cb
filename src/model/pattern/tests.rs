use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

#[test]
fn a_pattern_means_what_it_does_to_re2() {
    for (source, text, matches) in [
        ("a|b", "ab", false),
        (r"\d+", "42", true),
        (r"[\w-]+", "é", false),
        (r"\W\b\w", "éa", true),
        (r"(?i).*mobile.*", "A Mobile/1", true),
        (r"\pL{2}[[:digit:]]", "éa1", true),
    ] {
        assert_eq!(
            Pattern::parse(source).unwrap().matches(text.as_bytes()),
            matches,
            "{source} {text}"
        );
    }
}

#[test]
fn what_re2_refuses_or_reads_otherwise_is_refused() {
    let sources = r"a)(b (?=a) (a)\1 (?x)a a** a{1001} (a{40}){40} a{01} [a&&b] [[a]] \u0041 \p{Emoji} \<a \pL{900}";
    for source in sources.split(' ') {
        assert!(Pattern::parse(source).is_err(), "{source}");
    }
}

#[test]
fn a_pattern_is_compiled_once_and_only_to_match_and_is_then_freed() {
    let source = "(only)-(?<in>this)-(?:test)";
    let first = Pattern::parse(source).unwrap();
    let stored: Pattern = serde_json::from_value(serde_json::to_value(&first).unwrap()).unwrap();
    assert_eq!(stored.groups(), 2);
    assert!(stored.cost() > Cost::RULE);
    assert!(first.0.compiled.get().is_none());

    assert!(stored.matches(b"only-this-test"));
    assert!(first.0.compiled.get().is_some());

    drop(first);
    assert!(IN_USE.lock().contains_key(source));
    drop(stored);
    assert!(!IN_USE.lock().contains_key(source));
}

fn sources() -> impl Strategy<Value = String> {
    let atoms = r"a abc é . \d \W \b \B ^ [a-z] [^/] [\w-] [\S,] [[:^alpha:]] [а-я] [acegikm] \pL \PN \p{Ll} \pZ [\pM\pP] \pS \p{Nd} \p{Lu} [\x{80}-\x{ffff}] (?i:k) (?i:[a-z])";
    let atom = prop::sample::select(Vec::from_iter(atoms.split(' '))).prop_map(String::from);
    let counts = Vec::from_iter("* + ? {3} {2,} {0,20} {200} {1000}".split(' '));
    atom.prop_recursive(3, 12, 4, move |inner| {
        let several = prop::collection::vec(inner.clone(), 2..5);
        prop_oneof![
            several.clone().prop_map(|parts| parts.concat()),
            several.prop_map(|parts| format!("({})", parts.join("|"))),
            (inner, prop::sample::select(counts.clone()))
                .prop_map(|(part, count)| format!("(?:{part}){count}")),
        ]
    })
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(1), ..Config::default() })]

    #[test]
    fn the_syntax_tree_bounds_the_compiled_size(source in sources()) {
        if let Ok(pattern) = Pattern::parse(&source) {
            let regex = pattern.regex().unwrap();
            let bytes = regex.memory_usage() + regex.create_cache().memory_usage();
            prop_assert!(Cost::of_memory(bytes) <= pattern.cost(), "{bytes} bytes, {}", pattern.cost());
            prop_assert_eq!(pattern.groups(), regex.captures_len() - 1);
        }
    }

    /// Version 0.1 took every pattern that compiled to 256 KiB.
    #[test]
    fn a_pattern_that_was_small_enough_still_is(source in sources()) {
        if let Ok(parsed) = dialect::parse(&source) && Pattern::parse(&source).is_err() {
            let compiled = regex::RegexBuilder::new(&parsed.translated).size_limit(256 * 1024).build();
            prop_assert!(compiled.is_err());
        }
    }
}

#[test]
fn a_look_ahead_is_matched_within_a_bound_and_only_where_it_is_asked_for() {
    let source = "(?i)/api/((?!login|invite).*)";
    let pattern = Pattern::with_look_ahead(source).unwrap();
    assert!(Pattern::for_paths(source).is_err());
    assert!(pattern.matches(b"/API/users") && !pattern.matches(b"/api/Login/x"));
    assert_eq!(
        pattern.groups_in("/api/users").unwrap().first(),
        Some(&(5..10))
    );
    assert!(!pattern.anchored().contains("?!"));

    let long = format!("/api/{}", "a".repeat(2000));
    assert!(pattern.gives_up_on(&long) && !pattern.gives_up_on(&long[4..]));
    let exponential = Pattern::with_look_ahead("/((?!b)a|(?!c)a)*(?!$).*").unwrap();
    assert!(!exponential.gives_up_on("/aaa"));
    let failing = Pattern::with_look_ahead("/((?!b)a|(?!c)a)*(?=x).*").unwrap();
    assert!(failing.gives_up_on(&format!("/{}", "a".repeat(40))));
    for untamed in [
        "/((?!.*x).)*",
        "/(?!a)(?!b)(?!c)(?!d)(?!e)",
        "/(?<!a)b",
        r"/(a)(?!b)\1",
    ] {
        assert!(Pattern::with_look_ahead(untamed).is_none(), "{untamed}");
    }
}
