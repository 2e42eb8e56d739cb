use serde_json::{Value, json};

use super::*;
use crate::model::{Kind, ObjectKey};

const SHOP: &str = include_str!("../../../tests/fixtures/files/shop.yaml");
const TENANT: &str = r#"{"apiVersion": "pointsman.dev/v1alpha1", "kind": "Tenant", "metadata": {"name": "NAME"}, "spec": {}}"#;

fn documents(bytes: impl Into<Vec<u8>>) -> Result<Vec<Document>, String> {
    let mut found = Vec::new();
    let mut reader = Reader::default();
    reader.source("f".into(), bytes.into(), false, &mut |document| {
        found.push(document);
        Ok(())
    });
    reader
        .finish()
        .map(|_| found)
        .map_err(|error| error.to_string())
}

fn values(bytes: impl Into<Vec<u8>>) -> Vec<Value> {
    documents(bytes)
        .unwrap()
        .into_iter()
        .map(|document| document.value)
        .collect()
}

fn refusal(bytes: impl Into<Vec<u8>>) -> String {
    documents(bytes).err().expect("it is read")
}

fn tenant(name: &str) -> String {
    TENANT.replace("NAME", name)
}

#[test]
fn a_file_means_the_same_however_an_editor_saved_it() {
    let utf16 = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{SHOP}")
            .encode_utf16()
            .flat_map(unit)
            .collect::<Vec<u8>>()
    };
    for saved in [
        format!("\u{feff}{SHOP}").into_bytes(),
        SHOP.replace('\n', "\r\n").into_bytes(),
        SHOP.replace("---\n", "---\n\u{feff}").into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        assert_eq!(values(saved.clone()), values(SHOP));
        assert_eq!(
            documents(saved).unwrap()[2]
                .origin
                .line_of("spec.match.http.pathPrefix"),
            36
        );
    }
}

#[test]
fn anchors_merge_keys_and_other_groups_are_read_as_kubectl_reads_them() {
    let manifests = Manifests::parse(SHOP).unwrap();
    let keys: Vec<_> = manifests
        .objects
        .snapshot
        .objects
        .keys()
        .map(ToString::to_string)
        .collect();
    assert_eq!(keys, ["Upstream shop/billing", "Route shop/billing"]);
    assert!(manifests.findings.is_empty());
    assert_eq!(
        values(SHOP)[1]["spec"]["endpoints"][1],
        json!({"service": "billing-next", "port": 8080, "weight": 3})
    );
}

#[test]
fn unquoted_values_follow_yaml_1_1() {
    let read = values(
        "kind: A\nv: [yes, No, ON, y, 'yes', !!str on, 010, 0x1f, 1_000, -0b11, 1e3, 1.5, 09, 1:30, 2024-01-02, 1.2.3, +, inf, ~]",
    );
    let expected = json!([
        true,
        false,
        true,
        true,
        "yes",
        "on",
        8,
        31,
        1000,
        -3,
        1000,
        1.5,
        9,
        "1:30",
        "2024-01-02",
        "1.2.3",
        "+",
        "inf",
        null
    ]);
    assert_eq!(read[0]["v"], expected);
}

#[test]
fn lists_and_streams_of_json_give_their_objects() {
    let a = tenant("a");
    let b = tenant("b");
    let bare = r#"{"metadata": {"name": "b"}, "spec": {}}"#;
    for text in [
        format!("{a}\n{b}"),
        format!("{a}{b}"),
        format!("{a}\n---\n{b}"),
        format!(
            "{{\n\t\"kind\": \"List\",\n\t\"items\": [{a}, {{\"kind\": \"List\", \"items\": [{b}]}}]\n}}"
        ),
        format!("apiVersion: pointsman.dev/v1alpha1\nkind: TenantList\nitems: [{a}, {bare}]"),
    ] {
        assert_eq!(values(text), values(format!("---\n{a}\n---\n{b}")));
    }
    assert_eq!(documents(format!("{a}\n\n{b}")).unwrap()[1].origin.line, 3);
    assert_eq!(
        values(r#"{"kind": "A", "v": "\ud83d\ude00 \/"}"#)[0]["v"],
        "😀 /"
    );
}

#[test]
fn empty_input_holds_nothing() {
    for text in [
        "",
        "\n# Source: chart/templates/off.yaml\n",
        "---\n---\n",
        "kind: List\nitems: []",
        "null",
    ] {
        assert!(values(text).is_empty(), "{text:?}");
    }
}

#[test]
fn what_cannot_be_read_is_refused_with_its_line() {
    for (bytes, expected) in [
        (&b"kind: A\nspec: [a\nb: c"[..], "is not YAML or JSON"),
        (
            b"kind: A\nname: caf\xe9",
            "f:2: has a byte that is not UTF-8",
        ),
        (b"k\0i\0n\0d\0", "f:1: has a NUL byte"),
        (
            b"kind: A\nname: {{ .Values.name }}",
            "f:2: has a key that is not text; if this is a template",
        ),
        (
            b"kind: A\nv: &a [*a]",
            "f:2: has an alias inside its own anchor",
        ),
        (
            "kind: A\nname:\u{a0}a\nspec: {}".as_bytes(),
            "f:2: has a no-break space",
        ),
        (b"```yaml\nkind: A\n```", "f:1: has a Markdown fence"),
        (b"kind: A\n<<<<<<< HEAD\nv: 1", "f:2: has a merge conflict"),
        (
            b"kind: A\nspec:\n\tv: 1",
            "f:3: is indented with a tab, which YAML forbids; indent it with spaces",
        ),
        (
            b"kind: A\nspec:\n  a: b\n\tv: 1",
            "f:4: is indented with a tab",
        ),
        (
            b"kind: A\nspec:\n  a: b\n\n\t\n\tv: 1",
            "f:6: is indented with a tab",
        ),
        (
            b"kind: A\nspec:\n  a: b\n  # c\n  \tv: 1",
            "f:5: is indented with a tab",
        ),
        (
            b"{\n\t\"kind\": \"A\"\n\t\"v\": 1}",
            "f:3: is not YAML or JSON",
        ),
        (
            b"kind: A\nhosts:\n- *.shop.example",
            "f:3: has a value that starts with *",
        ),
        (b"kind: A\nsubdomain: *\nv: 1", "put the value in quotes"),
        (
            b"kind: A\nprojects: [a, *]",
            "f:2: has a value that starts with *",
        ),
        (b"kind: A\nv: @a", "f:2: has a value that starts with @"),
        (b"kind: A\nv: a: b", "f:2: has a colon inside a value"),
        (
            b"kind: A\nv: .inf",
            "f:2: .inf is a number that Kubernetes cannot store",
        ),
        (b"kind: A\n<<: 1", "f:2: has a << whose value is not a map"),
        (b"- kind: A", "f:1: is a bare list"),
        (b"just words", "f:1: is not a Kubernetes object"),
    ] {
        assert!(refusal(bytes).contains(expected), "{}", refusal(bytes));
    }
}

#[test]
fn depth_and_alias_expansion_are_bounded() {
    assert!(
        refusal(format!("kind: A\nv: {}", "[".repeat(200))).contains("nested more than 100 deep")
    );
    let levels = |line: fn(usize) -> String, count| {
        format!(
            "kind: A\na0: &a0 [x]\n{}",
            (1..count).map(line).collect::<String>()
        )
    };
    assert!(
        refusal(levels(|at| format!("a{at}: &a{at} [*a{}]\n", at - 1), 200))
            .contains("nested more than 100 deep")
    );
    let doubling = levels(|at| format!("a{at}: &a{at} [*a{0}, *a{0}]\n", at - 1), 64);
    assert!(refusal(doubling).contains("more than 2000000 values in one document"));
    let aliases = |count| {
        format!(
            "kind: A\na: &a {}\nb: [{}]",
            "x".repeat(64 << 10),
            "*a,".repeat(count)
        )
    };
    assert!(refusal(aliases(1025)).contains("expand past 64 MiB"));
    assert!(refusal(aliases(128)).contains("f:1: is an object of over 8 MiB"));
    assert_eq!(refusal("{}".repeat(1000)).lines().count(), 10);
}

#[test]
fn a_small_input_that_would_take_too_much_memory_is_refused_before_it_is_compiled() {
    let input = |count: usize| {
        let pairs = (0..count).map(|at| {
            format!(
                "ServiceDomainMapping a/m{at} {{domain: h{at}.test, service: web, internalPort: 80}}
                EnvironmentBackend a/b{at} {{pathPrefix: '/p{at}/*', upstream: 'https://a.test'}}\n"
            )
        });
        Manifests::parse(&manifests(&pairs.collect::<String>()))
    };
    assert!(input(100).is_ok());
    let error = input(1000).err().unwrap().to_string();
    assert!(
        error.ends_with("past 640 MiB of memory; read the input in parts")
            && error.lines().count() == 1,
        "{error}"
    );
}

#[test]
fn every_line_is_found_by_its_number() {
    let lines: Vec<_> = [0, 511, 0, 0, 3, 2000, 512, 1, 7]
        .map(|length| "é".repeat(length))
        .into();
    let source = source::Source::new("f".into(), lines.join("\n"), false);
    assert!(
        (1..)
            .zip(&lines)
            .all(|(number, line)| source.line(number) == Some(line.as_str()))
    );
    assert_eq!((source.line(0), source.line(10)), (None, None));
}

#[test]
fn input_past_the_size_limit_is_refused_unread() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file()
        .set_len(limits::MAX_INPUT_BYTES as u64 + 1)
        .unwrap();
    let error = Manifests::read(&[file.path().into()], "default", |_| {})
        .err()
        .unwrap();
    assert!(error.to_string().contains("past the limit of 64 MiB"));
}

#[test]
fn folders_are_read_to_any_depth_and_each_file_once() {
    let folder = tempfile::tempdir().unwrap();
    let route = "{apiVersion: pointsman.dev/v1alpha1, kind: Route, metadata: {name: r}, spec: {}}";
    let files = [
        ("a.yml", tenant("a")),
        ("x/y/b.json", tenant("b")),
        ("r.yaml", route.into()),
        (".git/c.yaml", tenant("c")),
        ("d.txt", tenant("d")),
        ("values.yaml", "a: 1".into()),
    ];
    for (name, text) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    let manifests = Manifests::read(
        &[folder.path().into(), folder.path().join("x/../a.yml")],
        "shop",
        |_| {},
    )
    .unwrap();
    let keys: Vec<_> = manifests.objects.snapshot.objects.into_keys().collect();
    assert_eq!(
        keys,
        [
            ObjectKey::new(Kind::Tenant, "", "a"),
            ObjectKey::new(Kind::Tenant, "", "b"),
            ObjectKey::new(Kind::Route, "shop", "r")
        ]
    );
    let reasons: Vec<_> = manifests
        .findings
        .iter()
        .map(|finding| (finding.severity, finding.reason.as_str()))
        .collect();
    assert_eq!(reasons, [(Severity::Warning, "Skipped")]);
}

#[test]
fn a_repeated_key_or_object_is_an_error_unless_nothing_is_lost() {
    let findings = |text: String| -> Vec<_> {
        Manifests::parse(&text)
            .unwrap()
            .findings
            .into_iter()
            .map(|finding| (finding.severity, finding.reason, finding.line))
            .collect()
    };
    let a = tenant("a");
    let duplicate = || "Duplicate".to_owned();
    assert_eq!(
        findings(a.replace("{}", "{parent: b,\n parent: c}")),
        [(Severity::Error, duplicate(), 2)]
    );
    assert_eq!(
        findings(format!("{a}\n---\n{}", a.replace("{}", "{parent: b}"))),
        [(Severity::Error, duplicate(), 3)]
    );
    assert_eq!(
        findings(format!("{a}\n---\n{a}")),
        [(Severity::Warning, duplicate(), 3)]
    );
}

#[test]
fn a_missing_name_or_kind_is_one_finding() {
    let upstream = manifests("Upstream a/web {endpoints: [{service: web, port: 80}]}");
    for (field, expected) in [
        ("name: web,", "metadata.name: is missing"),
        ("kind: Upstream,", "kind: is missing"),
    ] {
        let found = Manifests::parse(&upstream.replace(field, ""))
            .unwrap()
            .findings;
        assert!(
            found.len() == 1 && found[0].message.starts_with(expected),
            "{found:?}"
        );
    }
}

#[test]
fn a_cut_or_damaged_file_never_panics() {
    for (at, _) in SHOP.char_indices() {
        let (before, after) = SHOP.split_at(at);
        for text in [
            before.to_owned(),
            format!("{before}[{after}"),
            format!("{before}\n{after}"),
        ] {
            if let Err(Unreadable(findings)) = Manifests::parse(&text) {
                assert!(findings.iter().all(|finding| finding.line > 0), "{text}");
            }
        }
    }
}

/// One object a line: `Kind namespace/name spec`.
pub fn manifests(lines: &str) -> String {
    let objects = lines.lines().map(str::trim).filter(|line| !line.is_empty()).map(|line| {
        let [kind, name, spec] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
        let (namespace, name) = name.split_once('/').unwrap_or(("", name));
        format!("--- {{apiVersion: pointsman.dev/v1alpha1, kind: {kind}, metadata: {{name: {name}, namespace: '{namespace}'}}, spec: {spec}}}\n")
    });
    objects.collect()
}
