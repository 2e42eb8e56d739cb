//! `check` against the real API server and operator.

use std::collections::BTreeMap;

use futures::{StreamExt, stream};

use super::*;

const KINDS: [&str; 8] = [
    "pmtenant", "pmdomain", "pmplugin", "pmup", "pmpolicy", "pmroute", "pmsdm", "pmeb",
];

/// Each line's number, who refuses it, its object, and a part of the message.
fn cases(text: &str) -> impl Iterator<Item = (usize, &str, &str, &str)> {
    (1..)
        .zip(text.lines())
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
        .map(|(number, line)| {
            let (line, message) = line.split_once(" => ").unwrap_or((line, ""));
            let (refuser, object) = line.split_once(' ').unwrap();
            (number, refuser, object.trim(), message)
        })
}

/// The reason of the first condition that the compiler has made false.
fn reason(object: &Value) -> &Value {
    let conditions = ["Accepted", "ResolvedRefs"].map(|name| condition(object, name));
    conditions
        .into_iter()
        .find(|found| found["status"] != "True")
        .map_or(&Value::Null, |found| found.get("reason").unwrap_or(object))
}

#[tokio::test]
async fn check_gives_the_verdict_of_the_api_server_and_the_operator_on_every_spec() {
    let ns = Stack::shared().await.namespace().await;
    let cases: Vec<_> = cases(include_str!("../../fixtures/specs.txt")).collect();
    let name = |number: usize| format!("{ns}-{number:03}");
    let mut text = format!(
        "{{apiVersion: v1, kind: Service, metadata: {{name: web, namespace: {ns}}}, spec: {{ports: [{{port: 80}}]}}}}\n"
    );
    text.insert_str(0, "---\n");
    text.push_str(&manifest(
        "Upstream",
        &ns.name,
        "web",
        "{endpoints: [{service: web, port: 80}]}",
    ));
    for (number, _, object, _) in &cases {
        let (kind, spec) = object.split_once(' ').unwrap();
        text.push_str(&manifest(
            kind,
            &ns.name,
            &name(*number),
            &spec.replace("HOST", &ns.host(&format!("h{number}"))),
        ));
    }

    let findings = run(cli("check -o json -f -").input(text.clone()))
        .await
        .findings();
    let about = |number: usize| {
        findings
            .iter()
            .filter(|finding| finding["name"] == name(number))
            .collect::<Vec<_>>()
    };
    let refusals = ns.try_apply(text).await.unwrap_err();
    let stored = async || {
        let lists = stream::iter(KINDS)
            .then(|kind| ns.list(kind))
            .concat()
            .await;
        lists
            .into_iter()
            .map(|object| {
                (
                    object["metadata"]["name"].as_str().unwrap().to_owned(),
                    object,
                )
            })
            .collect::<BTreeMap<_, _>>()
    };
    let objects = stored().await;
    let mut wrong = Vec::new();
    for (number, refuser, _, message) in &cases {
        let found = about(*number);
        let says_it = found.iter().any(|finding| {
            finding["severity"] == "error" && finding["message"].as_str().unwrap().contains(message)
        });
        let is_right = if *refuser == "nobody" {
            found.is_empty()
        } else {
            says_it
        };
        wrong.extend((!is_right).then(|| format!("line {number}: check says {found:?}")));
        if objects.contains_key(&name(*number)) == (*refuser == "server") {
            let said: Vec<_> = refusals
                .lines()
                .filter(|line| line.contains(&name(*number)))
                .collect();
            wrong.push(format!("line {number}: the API server says {said:?}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));

    eventually(
        "the operator to give the reasons that check gave",
        async || {
            let objects = stored().await;
            let differing = cases.iter().filter_map(|(number, ..)| {
                let theirs = reason(objects.get(&name(*number))?);
                let found = about(*number);
                (theirs
                    != found
                        .first()
                        .map_or(&Value::Null, |finding| &finding["reason"]))
                .then(|| format!("line {number}: {theirs}"))
            });
            let differing: Vec<_> = differing.collect();
            if differing.is_empty() {
                Ok(())
            } else {
                Err(differing)
            }
        },
    )
    .await;
}

#[tokio::test]
async fn check_gives_the_verdict_of_kubectl_on_all_outside_the_spec() {
    let ns = Cluster::shared().await.namespace().await;
    for (number, refuser, object, message) in cases(include_str!("../../fixtures/envelopes.txt")) {
        let object = object.replace("OURS", "apiVersion: pointsman.dev/v1alpha1, kind: Upstream");
        let text = format!(
            "---\n{}",
            object.replace("SPEC", "spec: {endpoints: [{service: web, port: 80}]}")
        );
        let (checked, applied) = tokio::join!(
            run(cli("check -f -").input(text.clone())),
            ns.try_apply(text)
        );
        let refused = refuser == "server";
        assert!(applied.is_err() == refused, "line {number}: {applied:?}");
        assert!(
            checked.code == i32::from(refused) && checked.out.contains(message),
            "line {number}: {checked:?}"
        );
    }
}

/// Each spec that differs from `value` in one string.
fn respelled(value: &Value, odd: &[String]) -> Vec<Value> {
    let with = |change: &dyn Fn(&mut Value)| {
        let mut copy = value.clone();
        change(&mut copy);
        copy
    };
    match value {
        Value::String(text) => odd
            .iter()
            .map(|pattern| pattern.replace("TEXT", text).into())
            .collect(),
        Value::Array(items) => respelled(&items[0], odd)
            .into_iter()
            .map(|item| json!([item]))
            .collect(),
        Value::Object(map) => (map.iter())
            .flat_map(|(name, field)| {
                respelled(field, odd)
                    .into_iter()
                    .map(move |field| with(&|copy| copy[name] = field.clone()))
            })
            .collect(),
        _ => Vec::new(),
    }
}

#[tokio::test]
async fn no_odd_spelling_that_the_api_server_refuses_gets_past_check() {
    let ns = Cluster::shared().await.namespace().await;
    let mut odd = [
        "",
        " ",
        " TEXT\t",
        "\u{a0}TEXT\u{2003}",
        "TEXT\n",
        "TEXTß",
        "TEXT.",
        "TEXT/",
        "TEXT/..",
        "TEXT%",
        "TEXT%41",
        "TEXT:",
        "TEXT:0",
        "TEXT_",
        "-TEXT",
        "*",
        "*.TEXT",
        "0",
    ]
    .map(String::from)
    .to_vec();
    odd.push(format!("TEXT{}", "a".repeat(64)));
    let cors = json!({"allowedOrigins": ["https://a.test"], "allowedMethods": ["GET"]});
    let specs = [
        (
            "ServiceDomainMapping",
            json!({"domain": "a.test", "subdomain": "b", "basePath": "/a", "internalPath": "/b", "service": "web", "internalPort": 80}),
        ),
        (
            "EnvironmentBackend",
            json!({"environment": "a", "pathPrefix": "/a/*", "upstream": "https://a.test"}),
        ),
        (
            "Route",
            json!({"upstream": "a", "hosts": ["a.test"], "match": {"http": {"methods": ["GET"], "queryAllowlist": ["a"]}}, "cors": cors}),
        ),
        (
            "Route",
            json!({"upstream": "a", "match": {"grpc": {"service": "a.B"}}, "timeout": "1s", "headers": {"request": {"set": {"X-A": "a"}, "remove": ["X-B"]}}}),
        ),
    ];
    let objects = specs
        .iter()
        .flat_map(|(kind, spec)| {
            respelled(spec, &odd)
                .into_iter()
                .map(move |spec| (kind, spec))
        })
        .enumerate();
    let objects: Vec<_> = objects
        .map(|(at, (kind, spec))| json!({"apiVersion": "pointsman.dev/v1alpha1", "kind": kind, "metadata": {"name": format!("o{at}")}, "spec": spec}))
        .collect();
    let findings =
        run(cli("check -o json -f -").input(json!({"kind": "List", "items": objects}).to_string()))
            .await
            .findings();

    let client = ns.cluster.client().await;
    let mut refused = 0;
    for object in &objects {
        let request = http::Request::post(format!(
            "{}?dryRun=All",
            ns.path(object["kind"].as_str().unwrap())
        ));
        let request = request
            .header("Content-Type", "application/json")
            .body(object.to_string().into_bytes());
        let Err(refusal) = client.request_text(request.unwrap()).await else {
            continue;
        };
        let is_found = findings.iter().any(|finding| {
            finding["name"] == object["metadata"]["name"] && finding["reason"] == "Invalid"
        });
        assert!(is_found, "{}: {refusal}", object["spec"]);
        refused += 1;
    }
    assert!(
        (objects.len() / 2..objects.len()).contains(&refused),
        "{refused} of {}",
        objects.len()
    );
}

#[tokio::test]
async fn the_api_server_takes_all_that_import_writes() {
    let ns = Cluster::shared().await.namespace().await;
    let imported = run(cli("import -f").arg(repository("tests/fixtures/import"))).await;
    assert!(
        imported.code == 1 && imported.err.contains("is written disabled"),
        "{imported:?}"
    );
    let here = format!("namespace: {ns}");
    let text = imported
        .out
        .replace("namespace: shop", &here)
        .replace("namespace: blog", &here);
    // The rig has no cert-manager, whose Certificates are written too.
    let ours: Vec<_> = text
        .split("---\n")
        .filter(|object| object.contains("apiVersion: pointsman.dev/"))
        .collect();
    let created = ns
        .kubectl(["create", "--dry-run=server", "-f", "-"])
        .input(ours.join("---\n"))
        .run()
        .await;
    assert_eq!(created.lines().count(), ours.len());
}
