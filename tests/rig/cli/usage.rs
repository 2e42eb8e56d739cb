//! Exit codes and output, with no cluster.

use super::*;

#[tokio::test]
async fn check_exits_with_0_for_warnings_1_for_errors_and_2_for_unusable_input() {
    let unproved = mapping("a", "web", "example.com", "");
    for (flags, input, code, severity) in [
        ("", mapping("a", "web", "a.test", ""), 0, Value::Null),
        ("", unproved.clone(), 0, "warning".into()),
        (" --strict", unproved, 1, "warning".into()),
        (
            "",
            mapping("a", "web", "a.test", "timeout: 1"),
            1,
            "error".into(),
        ),
        ("", String::new(), 0, Value::Null),
        (" --strict", String::new(), 1, Value::Null),
        ("", "kind: [".into(), 2, "error".into()),
    ] {
        let ran = run(cli(&format!("check -o json -f -{flags}")).input(input)).await;
        assert_eq!(
            (ran.code, &ran.json()["findings"][0]["severity"]),
            (code, &severity),
            "{ran:?}"
        );
    }
    for line in [
        "check",
        "check -f absent.yaml",
        "check -f - -n Bad",
        "render -f - --engine caddy --static",
        "explain -f - a.test",
        "diff -",
        "diff - -",
    ] {
        let ran = run(cli(line)).await;
        assert!(
            ran.code == 2 && ran.err.starts_with("error: ") && ran.out.is_empty(),
            "{line}: {ran:?}"
        );
    }
}

#[tokio::test]
async fn a_finding_has_the_promised_fields_and_no_colour_off_a_terminal() {
    let input = mapping("''", "web", "a.test", "basePath: v1");
    let expected = json!({
        "severity": "error", "kind": "ServiceDomainMapping", "namespace": "shop", "name": "web", "reason": "Invalid",
        "field": "spec.basePath", "message": "spec.basePath: \"v1\" does not start with /; write /v1", "file": "<stdin>", "line": 2,
    });
    assert_eq!(
        run(cli("check -o json -n shop -f -").input(input.clone()))
            .await
            .findings(),
        [expected]
    );
    assert!(
        !run(cli("check -f -").input(input.clone()))
            .await
            .out
            .contains('\x1b')
    );
    assert!(
        run(cli("check -f -")
            .env("CLICOLOR_FORCE", "1")
            .env("NO_COLOR", "")
            .input(input))
        .await
        .out
        .contains('\x1b')
    );
}

#[tokio::test]
async fn render_prints_what_is_accepted_and_reports_the_rest() {
    let input = [
        mapping("a", "good", "good.test", ""),
        mapping("a", "bad", "bad.test", "timeout: 1"),
    ]
    .concat();
    for flags in ["caddy", "traefik", "traefik -o json"] {
        let ran = run(cli(&format!("render -f - --engine {flags}")).input(input.clone())).await;
        assert!(
            ran.code == 1
                && ran.out.contains("good")
                && !ran.out.contains("bad")
                && ran.err.contains("a/bad"),
            "{ran:?}"
        );
    }
}

#[tokio::test]
async fn diff_exits_with_1_when_routing_differs() {
    let file = scratch_dir("diff").join("old.yaml");
    std::fs::write(
        &file,
        mapping(
            "a",
            "web",
            "a.test",
            "plugins: {items: [{ref: required-headers, config: {names: [X-A]}}]}",
        ),
    )
    .unwrap();
    let same = run(cli("diff").args([&file, &file])).await;
    assert_eq!((same.code, same.out.as_str()), (0, "no routing changes\n"));
    let refused =
        run(cli("diff")
            .arg(&file)
            .arg("-")
            .input(mapping("a", "web", "a.test", "timeout: 1")))
        .await;
    assert!(
        refused.code == 1 && refused.out == same.out && refused.err.contains("would go on serving"),
        "{refused:?}"
    );
    let opened = run(cli("diff")
        .arg(&file)
        .arg("-")
        .input(mapping("a", "web", "a.test", "")))
    .await;
    assert!(
        opened.code == 1
            && opened
                .out
                .starts_with("!! GUARD LOST a.test/: loses the guard required-headers"),
        "{opened:?}"
    );
}

#[tokio::test]
async fn a_closed_pipe_is_no_failure_and_hides_no_finding() {
    let file = scratch_dir("pipe").join("bad.yaml");
    std::fs::write(&file, mapping("a", "web", "a.test", "timeout: 1")).unwrap();
    let file = file.to_str().unwrap();
    for (args, code) in [
        (&["check", "-f", file][..], 1),
        (&["render", "--engine", "caddy", "-f", file], 1),
        (&["completions", "zsh"], 0),
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = std::process::Command::new(binary());
        let status = command
            .args(args)
            .env_clear()
            .stdout(writer.try_clone().unwrap())
            .stderr(writer)
            .status();
        assert_eq!(status.unwrap().code(), Some(code), "{args:?}");
    }
}

#[tokio::test]
async fn bash_takes_the_completions() {
    let script = pointsman().args(["completions", "bash"]).run().await;
    let loaded = Launch::new("bash", "bash")
        .input(format!("{script}\ncomplete -p pointsman"))
        .run()
        .await;
    assert!(loaded.contains("_pointsman") && script.contains("--strict"));
}

#[tokio::test]
async fn the_pipeline_example_passes_a_harmless_change_and_stops_a_lost_guard() {
    let old = repository("examples/ci/routes");
    let review = async |edit: fn(String) -> String| {
        let new = scratch_dir("pipeline");
        std::fs::write(
            new.join("shop.yaml"),
            edit(std::fs::read_to_string(old.join("shop.yaml")).unwrap()),
        )
        .unwrap();
        run(Launch::new("review", repository("examples/ci/review"))
            .env("POINTSMAN_BIN", binary())
            .args([&old, &new]))
        .await
    };
    let harmless = review(|text| text.replace("8080", "8081")).await;
    assert!(
        harmless.code == 0 && harmless.out.contains(":8081"),
        "{harmless:?}"
    );
    let opened = review(|text| text.replace("basePath: /admin", "basePath: /staff")).await;
    assert!(
        opened.code == 1 && opened.out.contains("GUARD LOST"),
        "{opened:?}"
    );
}

#[tokio::test]
async fn check_warns_of_a_plugin_that_is_named_by_its_uid() {
    let spec = "{endpoints: [{url: 'https://a.example'}], plugins: {items: [{ref: 0f8fad5b-d9cb-469f-a165-70867728950e}]}}";
    let findings = run(cli("check -f - -o json").input(manifest("Upstream", "shop", "a", spec)))
        .await
        .findings();
    let warns =
        |finding: &Value| finding["reason"] == "UidReference" && finding["severity"] == "warning";
    assert!(findings.iter().any(warns), "{findings:?}");
}

#[tokio::test]
async fn an_ingress_of_a_version_that_kubernetes_has_removed_is_named() {
    let old = json!({"apiVersion": "extensions/v1beta1", "kind": "Ingress", "metadata": {"name": "web"}, "spec": {}});
    let ran = run(cli("check -f - -n shop").input(old.to_string())).await;
    assert!(
        ran.code == 0
            && ran
                .err
                .contains("Ingress shop/web, as Kubernetes no longer takes v1beta1"),
        "{ran:?}"
    );
}
