//! Holding, publishing and undoing, as the proxies show it.

use super::{data, map, refusal, settled};
use crate::harness::*;

/// The exit code, and all that it printed.
pub async fn cli(operator: &Operator, args: &[&str]) -> (i32, String) {
    cli_with_key(operator, ADMIN_KEY, args).await
}

pub async fn cli_with_key(operator: &Operator, key: &str, args: &[&str]) -> (i32, String) {
    let command = pointsman()
        .args(args)
        .env("POINTSMAN_API", operator.url())
        .env("POINTSMAN_API_KEY", key);
    let output = command.output().await;
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

pub async fn succeeds(operator: &Operator, args: &[&str]) -> String {
    let (code, text) = cli(operator, args).await;
    assert_eq!(code, 0, "{args:?}: {text}");
    text
}

pub async fn is_refused(operator: &Operator, args: &[&str], code: &str) {
    let (exit, text) = cli(operator, args).await;
    assert!(exit == 1 && text.contains(code), "{args:?}: {exit} {text}");
}

pub async fn answers_from(stack: &Stack, host: &str, backend: &str) {
    for gateway in &stack.gateways {
        eventually(
            &format!("{gateway} to send {host} to {backend}"),
            async || {
                let echo = gateway
                    .http(host, "/")
                    .try_send()
                    .await
                    .ok()
                    .and_then(|response| response.try_echo());
                echo.is_some_and(|echo| echo.name == backend)
            },
        )
        .await;
    }
}

pub async fn answers_with(stack: &Stack, host: &str, status: u16) {
    for gateway in &stack.gateways {
        gateway.http(host, "/").until(status).await;
    }
}

async fn published_checksum(stack: &Stack) -> Value {
    let index = stack.system.get("configmap/pointsman-traefik").await;
    json!([
        index["metadata"]["resourceVersion"],
        index["data"]["index.json"]
    ])
}

#[tokio::test]
async fn a_rollback_brings_back_the_old_answers_and_holds_through_every_fault() {
    let postgres = Postgres::start().await;
    let stack = Stack::builder().database(&postgres.database).start().await;
    let ns = stack.namespace().await;
    let first = &stack.operator;
    let good = ns.backend("good").await;
    let bad = ns.backend("bad").await;
    let host = ns.host("app");
    map(&ns, "app", "good", good.port).await;
    answers_from(&stack, &host, "good").await;
    let before = settled(first).await;
    map(&ns, "app", "bad", bad.port).await;
    answers_from(&stack, &host, "bad").await;
    assert_eq!(settled(first).await, before + 1);

    let listed: Value =
        serde_json::from_str(&succeeds(first, &["revisions", "-o", "json"]).await).unwrap();
    assert_eq!(
        (&listed["live"], &listed["revisions"][0]["number"]),
        (&json!(before + 1), &json!(before + 1))
    );
    let edited_at = listed["revisions"][0]["changes"][0]["edited_at"]
        .as_str()
        .unwrap();
    let change = json!({
        "kind": "ServiceDomainMapping", "namespace": ns.name, "name": "app", "change": "changed",
        "cause": "edit", "author": "rig", "edited_at": edited_at,
    });
    assert_eq!(listed["revisions"][0]["changes"], json!([change]));
    let number = before.to_string();
    let next = (before + 1).to_string();
    assert!(
        succeeds(first, &["revisions"])
            .await
            .contains(&format!("* {next}"))
    );
    assert!(
        succeeds(first, &["revisions", &next])
            .await
            .contains(&bad.port.to_string())
    );
    is_refused(
        first,
        &["rollback", &number, "--expect", &number],
        "stale_current_version",
    )
    .await;
    is_refused(first, &["publish"], "nothing_to_publish").await;
    let (exit, text) = cli(first, &["rollback", "999", "-o", "json"]).await;
    assert!(exit == 2 && text.starts_with('{'), "{exit} {text}");

    assert!(
        succeeds(first, &["rollback", &number])
            .await
            .contains("held")
    );
    answers_from(&stack, &host, "good").await;
    ns.wait("pmsdm/app", "Programmed=False/Held").await;
    let held = published_checksum(&stack).await;
    // A new object that is reported Held shows that the leader of the moment has compiled and published.
    let still_holds = async |fault: &str| {
        map(&ns, fault, "bad", bad.port).await;
        ns.wait(&format!("pmsdm/{fault}"), "Programmed=False/Held")
            .await;
        assert_eq!(published_checksum(&stack).await, held, "after the {fault}");
    };
    first.restart().await;
    still_holds("restart").await;

    let second = Operator::start(first.launch()).await;
    postgres.stop().await;
    first.process.stop().await;
    still_holds("failover-in-an-outage").await;
    assert_eq!(data(second.api("GET", "/lifecycle")).await["held"], true);
    assert_eq!(
        refusal(second.api("GET", "/revisions")).await,
        "503 store_unavailable"
    );

    postgres.wipe().await;
    let is_recorded = async |operator: &Operator| {
        eventually("the hold to be stored again", async || {
            postgres
                .database
                .try_query("SELECT live FROM lifecycle WHERE held")
                .await
                .is_ok_and(|rows| rows == [json!({"live": before})])
        })
        .await;
        assert_eq!(settled(operator).await, before);
    };
    is_recorded(&second).await;
    still_holds("wipe").await;
    postgres
        .database
        .execute("UPDATE lifecycle SET serial = serial - 60000, held = false")
        .await;
    is_recorded(&second).await;
    still_holds("older-backup").await;

    second.process.stop().await;
    postgres.wipe().await;
    first.restart().await;
    is_recorded(first).await;
    still_holds("wipe-while-stopped").await;

    succeeds(first, &["resume"]).await;
    answers_from(&stack, &host, "bad").await;
    ns.programmed("pmsdm/app").await;
    assert!(
        settled(first).await > before + 1,
        "no number is given out twice"
    );
    stack.system.gone("configmap/pointsman-hold").await;

    let seen = data(first.api("GET", "/lifecycle")).await;
    succeeds(first, &["unpublish"]).await;
    answers_with(&stack, &host, 503).await;
    let unaware = json!({"expected_revision": seen["live"], "expected_serial": seen["serial"]});
    assert_eq!(
        refusal(first.api("POST", "/publish").json(&unaware)).await,
        "409 stale_current_version"
    );
    is_refused(
        first,
        &["publish", "--dry-run", "--expect-draft", "other"],
        "draft is not the expected",
    )
    .await;
    is_refused(
        first,
        &["publish", "--dry-run", "--expect", "999"],
        "revision is not the expected",
    )
    .await;
    is_refused(first, &["resume"], "unpublished").await;
    succeeds(first, &["publish"]).await;
    map(&ns, "app", "good", good.port).await;
    answers_from(&stack, &host, "good").await;
}

#[tokio::test]
async fn manual_changes_wait_in_a_draft_and_one_of_two_racing_publishes_wins() {
    let stack = Stack::builder()
        .operator_args(["--publish", "manual", "--revision-limit", "3"])
        .start()
        .await;
    let ns = stack.namespace().await;
    let leader = &stack.operator;
    let standby = Operator::start(leader.launch()).await;
    let web = ns.backend("web").await;
    let host = ns.host("app0");
    let draft = async |changed: usize| {
        let mut checksums = Vec::new();
        for operator in [leader, &standby] {
            let report = eventually("the draft to have the change", async || {
                let report = data(operator.api("GET", "/draft/publish-readiness")).await;
                if report["changed_objects"] == changed {
                    Ok(report)
                } else {
                    Err(report)
                }
            });
            checksums.push(report.await["checksum"].take());
        }
        checksums.remove(0)
    };
    let publish = |operator: &Operator, body: Value| operator.api("POST", "/publish").json(&body);
    for round in 0..4 {
        let live = settled(leader).await;
        let name = format!("app{round}");
        let empty = draft(0).await;
        map(&ns, &name, "web", web.port).await;
        ns.wait(&format!("pmsdm/{name}"), "Programmed=False/Held")
            .await;
        let seen = draft(1).await;
        answers_with(&stack, &ns.host(&name), 404).await;
        let explain = format!("/explain?url=http://{}/&draft=true", ns.host(&name));
        assert_eq!(data(leader.api("GET", &explain)).await["action"], "forward");
        let stale = publish(
            leader,
            json!({"expected_revision": live, "expected_draft": empty}),
        );
        assert_eq!(refusal(stale).await, "409 stale_draft_version");

        let body = json!({"expected_revision": live, "expected_draft": seen});
        let racers = [leader, &standby].map(|operator| publish(operator, body.clone()));
        let mut outcomes = futures::future::join_all(racers.iter().map(Request::send)).await;
        outcomes.sort_by_key(|response| response.status);
        assert_eq!(
            (outcomes[0].status, outcomes[1].status),
            (200, 409),
            "{outcomes:?}"
        );
        assert_eq!(outcomes[0].json()["data"]["live"], live + 1);
        assert_eq!(
            outcomes[1].json()["detail"]["code"],
            "stale_current_version"
        );
        answers_from(&stack, &ns.host(&name), "web").await;
    }
    assert_eq!(
        leader.api("GET", "/revisions").send().await.json()["meta"]["total"],
        3
    );

    // With no record of the live revision anywhere, what is published stays.
    standby.process.stop().await;
    leader.process.stop().await;
    stack
        .database
        .execute("TRUNCATE lifecycle, revisions, revision_changes, revision_entries")
        .await;
    stack.system.delete("configmap/pointsman-hold").await;
    let published = published_checksum(&stack).await;
    leader.restart().await;
    assert_eq!(
        (settled(leader).await, published_checksum(&stack).await),
        (1, published)
    );
    standby.restart().await;

    // A new object that is broken is its owner's trouble. Breaking what works takes force.
    map(&ns, "new", "absent", 80).await;
    draft(1).await;
    assert!(
        succeeds(&standby, &["publish", "--dry-run"])
            .await
            .contains("warning: ServiceDomainMapping")
    );
    map(&ns, "app0", "absent", 80).await;
    draft(2).await;
    is_refused(
        &standby,
        &["publish", "--dry-run"],
        "blocker: ServiceDomainMapping",
    )
    .await;
    is_refused(&standby, &["publish"], "publish_not_ready").await;
    answers_from(&stack, &host, "web").await;
    succeeds(&standby, &["publish", "--force"]).await;
    answers_with(&stack, &host, 503).await;
}

#[tokio::test]
async fn a_rollback_brings_back_no_host_or_credential_that_was_lost() {
    let stack = Stack::builder().start().await;
    let [old, new, child] = [
        stack.namespace().await,
        stack.namespace().await,
        stack.namespace().await,
    ];
    let theirs = old.backend("old").await;
    let ours = new.backend("new").await;
    let host = old.host("app");
    map(&old, "app", "old", theirs.port).await;
    child
        .put("Tenant", &child.name, json!({"parent": old.name}))
        .await;
    old.secret("vendor", &[("token", "s3cret")]).await;
    let vendor = |sharing: &str| {
        let auth = json!({"sharing": sharing, "ref": "bearer", "config": {"secretRef": {"name": "vendor", "key": "token"}}});
        json!({"endpoints": [{"url": theirs.url}], "auth": auth})
    };
    old.put("Upstream", "vendor", vendor("inherit")).await;
    old.put(
        "Route",
        "vendor",
        json!({"upstream": "vendor", "match": {"http": {}}}),
    )
    .await;
    old.programmed("route/vendor").await;
    let token = child.token("app", &["pointsman"]).await;
    let call = |gateway: &Gateway| gateway.egress("/proxy/vendor/").bearer(&token);
    assert_eq!(
        call(&stack.gateways[0])
            .until(200)
            .await
            .echo()
            .header("authorization"),
        Some("Bearer s3cret")
    );
    let before = settled(&stack.operator).await;

    old.delete("pmsdm/app").await;
    old.put("Upstream", "vendor", vendor("private")).await;
    let spec = json!({"domain": host, "service": "new", "internalPort": ours.port, "protocolConfig": {"autoRedirectToHttps": false}});
    new.put("ServiceDomainMapping", "app", spec).await;
    answers_from(&stack, &host, "new").await;
    settled(&stack.operator).await;
    succeeds(&stack.operator, &["rollback", &before.to_string()]).await;
    answers_with(&stack, &host, 404).await;
    settled(&stack.operator).await;
    for gateway in &stack.gateways {
        assert_eq!(
            call(gateway)
                .until(200)
                .await
                .echo()
                .header("authorization"),
            None,
            "{gateway}"
        );
    }
}
