//! No command of the lifecycle drops a guard unless it is forced.

use super::lifecycle::{answers_with, cli, is_refused, succeeds};
use super::{data, map, refusal, settled, sign_in};
use crate::harness::*;

/// The rig's clients are on loopback, so a list without it refuses them.
async fn allow_only(ns: &Namespace, cidr: Option<&str>) {
    let plugins =
        cidr.map(|cidr| json!({"items": [{"ref": "ip-allowlist", "config": {"cidrs": [cidr]}}]}));
    ns.patch("pmsdm/admin", json!({"spec": {"plugins": plugins}}))
        .await;
}

/// The notes of the Events that say so, with the names of their objects.
async fn dropped_events(ns: &Namespace) -> Vec<String> {
    let events = ns.list("events").await;
    let dropped = events
        .iter()
        .filter(|event| event["reason"] == "GuardDropped" && event["type"] == "Warning");
    dropped
        .map(|event| format!("{} {}", event["regarding"]["name"], event["note"]))
        .collect()
}

#[tokio::test]
async fn a_rollback_for_one_team_to_before_another_added_a_guard_is_refused_without_force() {
    let stack = Stack::builder().gateways(&["traefik"]).start().await;
    let operator = &stack.operator;
    let shop = stack.namespace().await;
    let bank = stack.namespace().await;
    let host = bank.host("admin");
    let shops_web = shop.backend("web").await;
    let banks_web = bank.backend("web").await;
    map(&shop, "app", "web", shops_web.port).await;
    map(&bank, "admin", "web", banks_web.port).await;
    shop.programmed("pmsdm/app").await;
    bank.programmed("pmsdm/admin").await;
    let open = settled(operator).await.to_string();
    allow_only(&bank, Some("192.0.2.0/24")).await;
    bank.programmed("pmsdm/admin").await;
    let guarded = settled(operator).await.to_string();
    map(&shop, "app", "misspelled", 80).await;
    answers_with(&stack, &shop.host("app"), 503).await;
    let live = settled(operator).await;

    let lost =
        format!("{host}/: loses the guard ip-allowlist of ServiceDomainMapping {bank}/admin");
    is_refused(operator, &["rollback", &open], &lost).await;
    is_refused(
        operator,
        &["rollback", &open, "--dry-run"],
        "would be refused without --force",
    )
    .await;
    assert!(
        succeeds(operator, &["rollback", &open, "--dry-run", "--force"])
            .await
            .contains(&lost)
    );
    let body = json!({"expected_revision": live, "revision": open.parse::<i64>().unwrap()});
    assert_eq!(
        refusal(operator.api("POST", "/rollback").json(&body)).await,
        "409 would_drop_guard"
    );

    let cookie = sign_in(operator, ADMIN_KEY).await;
    let page = operator
        .request("/")
        .header("Cookie", &cookie)
        .send()
        .await
        .text();
    let token = page
        .split("name=\"csrf\" value=\"")
        .nth(1)
        .unwrap()
        .split('"')
        .next()
        .unwrap();
    let submit = |fields: String| {
        operator
            .request("/revisions")
            .method("POST")
            .header("Cookie", &cookie)
            .body(format!("csrf={token}&{fields}"))
    };
    for (more, status) in [("", 409), ("&dry_run=true", 200)] {
        let page = submit(format!(
            "command=rollback&revision={open}&expected={live}{more}"
        ))
        .send()
        .await;
        assert_eq!(page.status, status);
        assert!(
            page.text().contains(&lost) && page.text().contains("name=\"force\""),
            "{}",
            page.text()
        );
    }
    let state = data(operator.api("GET", "/lifecycle")).await;
    assert_eq!(
        (&state["live"], &state["held"]),
        (&json!(live), &json!(false))
    );
    assert_eq!(stack.gateways[0].http(&host, "/").send().await.status, 403);

    // The one team's own change is undone with no force, and so is a rollback that brings a guard back.
    succeeds(operator, &["rollback", &guarded]).await;
    answers_with(&stack, &shop.host("app"), 200).await;
    assert_eq!(dropped_events(&bank).await, [""; 0]);
    let forced = submit(format!(
        "command=rollback&revision={open}&expected={guarded}&force=on"
    ));
    assert_eq!(forced.send().await.status, 303);
    answers_with(&stack, &host, 200).await;
    let event = format!("\"admin\" \"Forced rollback to revision {open}: {lost}.\"");
    eventually("an Event", async || {
        dropped_events(&bank).await == [event.clone()]
    })
    .await;
    assert_eq!(dropped_events(&shop).await, [""; 0]);
    succeeds(operator, &["rollback", &guarded]).await;
    answers_with(&stack, &host, 403).await;

    map(&shop, "app", "web", shops_web.port).await;
    // Its owner may edit a guard. Nobody undoes that by accident.
    allow_only(&bank, Some("198.51.100.0/24")).await;
    bank.wait("pmsdm/admin", "Programmed=False/Held").await;
    succeeds(operator, &["resume"]).await;
    bank.programmed("pmsdm/admin").await;
    let edited = settled(operator).await.to_string();
    is_refused(operator, &["rollback", &guarded], "has a changed config").await;

    succeeds(operator, &["rollback", &edited]).await;
    allow_only(&bank, None).await;
    bank.wait("pmsdm/admin", "Programmed=False/Held").await;
    for command in [
        &["resume"][..],
        &["resume", "--dry-run"],
        &["publish"],
        &["publish", "--dry-run"],
    ] {
        is_refused(operator, command, &lost).await;
    }
    succeeds(operator, &["unpublish"]).await;
    answers_with(&stack, &host, 503).await;
    operator.restart().await;
    is_refused(operator, &["publish"], &lost).await;
    is_refused(operator, &["rollback", &open], &lost).await;
    let draft = operator
        .request("/draft")
        .header("Cookie", &cookie)
        .send()
        .await
        .text();
    assert!(
        draft.contains(&lost) && draft.contains("name=\"force\""),
        "{draft}"
    );
    let (exit, printed) = cli(operator, &["publish", "--force", "-o", "json"]).await;
    let outcome: Value = serde_json::from_str(&printed).unwrap();
    assert_eq!(
        (exit, &outcome["dropped_guards"][0]["message"]),
        (0, &json!(lost))
    );
    answers_with(&stack, &host, 200).await;
    eventually("a second Event", async || {
        dropped_events(&bank).await.len() == 2
    })
    .await;

    // A path that is closed for a refused guard is not opened either, and is listed among its host's routes.
    succeeds(operator, &["resume"]).await;
    let before = settled(operator).await.to_string();
    let vault = json!({
        "domain": host,
        "basePath": "/vault",
        "service": "web",
        "internalPort": banks_web.port,
        "plugins": {"items": [{"ref": "ip-allowlist", "config": {"cidrs": ["192.0.2.0/24"]}}]},
        "retry": {"attempts": 1, "backoff": "11s"},
    });
    bank.put("pmsdm", "vault", vault).await;
    stack.gateways[0].http(&host, "/vault").until(503).await;
    settled(operator).await;
    is_refused(
        operator,
        &["rollback", &before],
        &format!("{host}/vault: was closed"),
    )
    .await;
    let listed = data(operator.api("GET", &format!("/hosts/{host}"))).await;
    assert_eq!(
        [&listed[0]["name"], &listed[0]["destination"]],
        ["vault", "503 guard_not_in_force"]
    );
}
