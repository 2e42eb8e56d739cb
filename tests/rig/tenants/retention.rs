//! A namespace keeps its hosts through renames and replacements, while a rival's claim waits.

use std::{cell::Cell, time::Duration};

use futures::future::join_all;

use super::*;

/// A team that serves `host` by the mapping `web`, and a rival whose older claim on it is refused.
pub struct Contest {
    pub owner: Team,
    pub rival: Team,
    pub host: String,
}

impl Contest {
    pub async fn set(stack: &Stack) -> Self {
        let rival = Team::join(stack).await;
        let owner = Team::join(stack).await;
        let host = owner.host("www");
        rival.map("web", &host, json!({})).await;
        owner.prove(json!({})).await;
        owner.map("web", &host, json!({})).await;
        owner.ns.programmed("pmsdm/web").await;
        owner.claim(json!({"projects": [rival.ns.name]})).await;
        rival.ns.wait("pmsdm/web", "Accepted=False/HostOwned").await;
        Self { owner, rival, host }
    }
}

/// What clients got during `change`: a backend's name or a status, each once.
async fn under_traffic(
    stack: &Stack,
    host: &str,
    path: &str,
    change: impl Future<Output = ()>,
) -> Vec<String> {
    let is_over = Cell::new(false);
    let client = async |gateway: &Gateway| {
        let mut answers = Vec::new();
        for _ in 0..20_000 {
            let is_last = is_over.get();
            let response = gateway.https(host, path).send().await;
            answers.push(
                response
                    .header("x-backend")
                    .map_or_else(|| response.status.to_string(), String::from),
            );
            if is_last {
                break;
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        println!("{gateway} answered {} requests", answers.len());
        answers
    };
    let change = async {
        change.await;
        is_over.set(true);
    };
    let mut answers = tokio::join!(join_all(stack.gateways.iter().map(client)), change)
        .0
        .concat();
    answers.sort();
    answers.dedup();
    answers
}

/// Once this returns, the proxies serve all that the operator has made of earlier changes to mappings.
async fn settle(team: &Team) {
    team.map("canary", &team.ns.host(&unique("canary")), json!({}))
        .await;
    team.ns.programmed("pmsdm/canary").await;
}

#[tokio::test]
async fn a_rename_fails_no_request_and_no_gap_gives_the_rival_any() {
    let stack = &Stack::builder()
        .operator_args(["--host-grace", "1h"])
        .start()
        .await;
    let Contest { owner, rival, host } = &Contest::set(stack).await;
    let rename = async {
        owner.map("renamed", host, json!({})).await;
        owner
            .ns
            .wait("pmsdm/renamed", "Accepted=False/Conflict")
            .await;
        owner.ns.delete("pmsdm/web").await;
        owner.ns.programmed("pmsdm/renamed").await;
    };
    assert_eq!(
        under_traffic(stack, host, "/", rename).await,
        [&*owner.ns.name]
    );

    let rename_domain = async {
        Dns::shared().remove(&owner.host("_pointsman-verify")).await;
        owner
            .ns
            .put(
                "Domain",
                "renamed",
                json!({"domain": owner.domain, "projects": [rival.ns.name]}),
            )
            .await;
        owner
            .ns
            .wait("pmdomain/renamed", "Accepted=False/Conflict")
            .await;
        owner.ns.delete("pmdomain/main").await;
        owner
            .status_when("renamed", |status| {
                status["verificationStatus"] == "verified"
            })
            .await;
        settle(owner).await;
    };
    assert_eq!(
        under_traffic(stack, host, "/", rename_domain).await,
        [&*owner.ns.name]
    );

    let recreate = async {
        owner.ns.delete("pmsdm/renamed").await;
        everywhere(stack, host, "/", 404).await;
        let kept = "SELECT name FROM retained_claims WHERE name = 'renamed'";
        eventually("the claim to be stored", async || {
            !stack.database.query(kept).await.is_empty()
        })
        .await;
        stack.operator.restart().await;
        settle(rival).await;
        rival.ns.wait("pmsdm/web", "Accepted=False/HostOwned").await;
        owner.map("web", host, json!({})).await;
        owner.ns.programmed("pmsdm/web").await;
    };
    assert_eq!(
        under_traffic(stack, host, "/", recreate).await,
        ["404", &owner.ns.name]
    );
    assert_eq!(rival.web.hits(), 0);

    let hand_over = async {
        let annotations = json!({"pointsman.dev/hand-over-to": rival.ns.name});
        owner
            .ns
            .patch(
                "pmsdm/web",
                json!({"metadata": {"annotations": annotations}}),
            )
            .await;
        owner.ns.delete("pmsdm/web").await;
        rival.ns.programmed("pmsdm/web").await;
    };
    let answers = under_traffic(stack, host, "/", hand_over).await;
    assert!(
        answers.len() == 2 && answers.contains(&owner.ns.name) && answers.contains(&rival.ns.name),
        "{answers:?}"
    );
}

#[tokio::test]
async fn nothing_open_answers_in_place_of_a_deleted_route_until_the_grace_is_over() {
    let stack = &Stack::builder()
        .operator_args(["--host-grace", "1h"])
        .start()
        .await;
    let platform = Team::join(stack).await;
    let team = Team::join(stack).await;
    let host = team.ns.host("www");
    let single = format!("single.{}.test", platform.ns);
    let guard = json!({"ref": "ip-allowlist", "config": {"cidrs": ["192.0.2.0/24"]}});
    let guarded = json!({"basePath": "/admin", "plugins": {"items": [guard]}});
    platform
        .map(
            "all",
            &format!("{}.test", platform.ns),
            json!({"subdomain": "*"}),
        )
        .await;
    team.map("single", &single, json!({})).await;
    team.map("open", &host, json!({})).await;
    team.map("admin", &host, guarded.clone()).await;
    platform.ns.programmed("pmsdm/all").await;
    team.ns.programmed("pmsdm/admin").await;

    let replace = async {
        team.ns.delete("pmsdm/admin").await;
        everywhere(stack, &host, "/admin", 503).await;
        team.map("admin-2", &host, guarded).await;
        team.ns.programmed("pmsdm/admin-2").await;
    };
    assert_eq!(
        under_traffic(stack, &host, "/admin", replace).await,
        ["403", "503"]
    );
    team.ns.delete("pmsdm/single").await;
    everywhere(stack, &single, "/", 404).await;
    assert_eq!(platform.web.hits(), 0);

    stack.operator.process.stop().await;
    let _operator = Operator::start(
        Operator::command(&stack.cluster, &stack.database.url).args(["--host-grace", "2s"]),
    )
    .await;
    settle(&team).await;
    team.ns.delete("pmsdm/admin-2").await;
    team.answers(stack, &host, "/admin").await;
}
