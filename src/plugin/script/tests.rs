use serde_json::json;

use super::*;
use crate::plugin::testing::{Bound, problem, secret_ref};

const PLANS: &str = r#"fn on_request(request, config) {
  if !config.plans.contains(request.header("x-plan")) { return reject(403, "plan not allowed"); }
  request.set_header("x-checked", "yes");
}"#;

fn entry(body: &str) -> String {
    format!("fn on_request(request, config) {{ {body} }}")
}

fn guard(body: &str) -> Bound {
    Bound::script(Phase::Guard, &entry(body), json!({}))
}

/// What the log would say of a script with the secret `hunter2`.
async fn failure(source: &str) -> String {
    let request = Request::new(guard("").run(&[]).await.unwrap(), Some("hunter2"));
    let script = Arc::new(Script {
        phase: Phase::Auth,
        source: source.into(),
    });
    let run = move || {
        Program {
            script,
            ast: OnceLock::new(),
        }
        .run(ON_REQUEST, request, &json!({}))
    };
    match Workers::default().run(&guard("").chain, run).await.unwrap() {
        Err(Stop::Failed(Refusal::PluginFailed, cause)) => cause,
        other => panic!("{source} gave {other:?}"),
    }
}

#[tokio::test]
async fn a_guard_lets_listed_plans_pass_and_rejects_the_rest() {
    let bound = Bound::script(Phase::Guard, PLANS, json!({"plans": ["gold"]}));
    assert_eq!(
        bound.outcome(&[("x-plan", "gold")], "x-checked").await,
        "yes"
    );
    assert_eq!(bound.outcome(&[], "x-checked").await, "403 plugin_rejected");
    let denial = bound.run(&[("x-plan", "free")]).await.err().unwrap();
    assert_eq!(problem(&denial)["detail"], "plan not allowed");
}

#[tokio::test]
async fn a_script_reads_the_request() {
    for (expression, expected) in [
        ("request.method + request.method()", "POSTPOST"),
        (
            "`${request.scheme}://${request.host}${request.path}?${request.query}`",
            "https://shop.test/a b?x=1&y=2&y=3",
        ),
        ("request.param(`y`) + request.param(`z`)", "2,3"),
        ("request.header(`X-A`) + request.headers[`x-a`]", "1, 21, 2"),
        ("request.header(`not a name`) ?? 7", "7"),
        ("request.client_ip + request.tenant", "192.0.2.7shop"),
        ("request.secret", "absent"),
        (
            "{ let s = `a-b`; s.replace(`-`, `++`); s.pad(7, `xy`); s }",
            "a++bxyx",
        ),
    ] {
        let bound = guard(&format!("request.set_header(`out`, {expression});"));
        assert_eq!(
            bound.outcome(&[("x-a", "1"), ("x-a", "2")], "out").await,
            expected
        );
    }
}

#[tokio::test]
async fn an_auth_script_gets_its_secret_and_can_use_helpers_and_constants() {
    let source = "const SCHEME = `Key `;\n fn send(request, value) { request.set_header(`authorization`, value); }\n"
        .to_owned()
        + entry("send(request, SCHEME + request.secret);").as_str();
    let bound = Bound::script(Phase::Auth, &source, json!({"secretRef": secret_ref()}));
    assert_eq!(
        bound.outcome(&[], "authorization").await,
        "503 secret_not_found"
    );
    assert_eq!(
        bound
            .with_secret("abc\n")
            .outcome(&[], "authorization")
            .await,
        "Key abc"
    );
}

#[tokio::test]
async fn a_refusal_cannot_be_lost() {
    for body in ["reject(429); true", "try { reject(429, `no`) } catch { }"] {
        assert_eq!(guard(body).outcome(&[], "x").await, "429 plugin_rejected");
    }
    assert_eq!(guard("false").outcome(&[], "x").await, "403 forbidden");
    assert_eq!(
        guard("reject(200, `fine`)").outcome(&[], "x").await,
        "500 plugin_failed"
    );
}

#[tokio::test]
async fn only_changeable_headers_change_and_an_empty_value_removes() {
    for body in [
        "request.remove_header(`X-A`)",
        "request.set_header(`x-a`, ``)",
    ] {
        assert_eq!(guard(body).outcome(&[("x-a", "1")], "x-a").await, "absent");
    }
    for body in [
        "request.set_header(`Host`, `a`)",
        "request.remove_header(`x-forwarded-for`)",
        "try { request.set_header(`x-pointsman-target`, `a`) } catch { }",
        r#"request.set_header("a", "1\r\nb: 2")"#,
        "for n in 0..129 { request.set_header(`h${n}`, 1) }",
    ] {
        assert_eq!(
            guard(body).outcome(&[], "a").await,
            "500 plugin_failed",
            "{body}"
        );
    }
}

#[test]
fn a_syntax_error_names_its_line_and_the_entry_point_is_required() {
    assert_eq!(check_guard(PLANS), Ok(()));
    assert!(
        check_guard("fn on_request(a, b) {\n\n  let = 1;\n}")
            .unwrap_err()
            .contains("line 3")
    );
    assert!(
        check_guard("fn on_request(a, b) {\n  1")
            .unwrap_err()
            .contains("line 2")
    );
    assert!(
        check_guard("fn on_request(a) {}")
            .unwrap_err()
            .contains("define fn on_request(request, config)")
    );
}

#[test]
fn what_would_leave_the_sandbox_or_its_limits_does_not_compile() {
    let deep = [
        ("(", ")"),
        ("[", "]"),
        ("{", "}"),
        ("-", ""),
        ("1+", ""),
        ("a.", ""),
        ("`${", "}`"),
        ("if a {} else ", ""),
    ];
    let deep = deep.map(|(open, close)| format!("{}a{}", open.repeat(4000), close.repeat(4000)));
    let barred = [
        "eval(`1`)",
        "import `a`;",
        "print(1)",
        "debug(1)",
        "let f = || 1;",
        "Fn(`a`)",
        "a.curry(1)",
        "this",
    ];
    for body in deep.iter().map(String::as_str).chain(barred) {
        assert!(
            check_guard(&entry(body)).is_err_and(|why| why.contains("line 1")),
            "{:.40}",
            body
        );
    }
}

#[tokio::test]
async fn a_script_that_loops_grows_or_recurses_is_stopped() {
    let big = "let s = ``; s.pad(60000, 'a');";
    let nested_recursion = format!("fn f(n) {{ {}f(n){} }}", "[".repeat(30), "]".repeat(30));
    for (helper, body) in [
        ("", "loop {}".to_owned()),
        ("", "loop { try { loop {} } catch {} }".into()),
        ("", "sleep(60)".into()),
        ("", "let s = `a`; loop { s += s; }".into()),
        ("", "let a = [1]; loop { a += a; }".into()),
        ("", "let a = []; loop { a = [a]; }".into()),
        ("", "let m = #{}; loop { m = #{a: m, b: m}; }".into()),
        ("", "let a = []; a.pad(1 << 40, 0);".into()),
        ("", "`a`.to_blob()".into()),
        ("", "let s = ``; s.pad(10, ``); throw 1;".into()),
        ("", format!("{big} s.replace(`a`, s);")),
        ("", format!("{big} s.replace('a', s);")),
        (
            "",
            format!("{big} let m = #{{}}; for n in 0..8000 {{ m[s + n] = 1; }}"),
        ),
        (
            "",
            format!("{big} let m = #{{}}; m[s] = 1; let a = []; a.pad(4000, m);"),
        ),
        ("fn f(n) { [1].map(f) }", "f(1)".into()),
        (
            "fn f(a, b) { loop {} }",
            "let a = [1, 2, 3]; a.sort(f);".into(),
        ),
        (&nested_recursion, "f(1)".into()),
    ] {
        let source = format!("{helper}{}", entry(&body));
        assert_eq!(check_guard(&source), Ok(()));
        assert_eq!(
            Bound::script(Phase::Guard, &source, json!({}))
                .outcome(&[], "x")
                .await,
            "500 plugin_failed",
            "{body}"
        );
    }
}

#[tokio::test]
async fn a_logged_failure_has_the_line_and_never_a_secret() {
    assert_eq!(
        failure(&entry("\n\nthrow request.secret;")).await,
        "line 3: it threw"
    );
    assert!(
        failure(&entry("request.heder(`a`)"))
            .await
            .contains("no function \"heder\"")
    );
    for body in [
        "parse_int(request.secret)",
        "[1].map(request.secret)",
        "request.set_header(request.secret + ` `, 1)",
        "request[request.secret]",
    ] {
        assert!(!failure(&entry(body)).await.contains("hunter2"), "{body}");
    }
}

fn check_guard(source: &str) -> Result<(), String> {
    check_script(source, true)
}

#[test]
fn only_a_transform_may_have_on_response_alone() {
    let source = "fn on_response(response, config) {}";
    assert_eq!(
        [true, false].map(|needs_on_request| check_script(source, needs_on_request).is_ok()),
        [false, true]
    );
}
