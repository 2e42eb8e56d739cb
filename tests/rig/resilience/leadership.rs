//! Leases: the leader's, and the agents'.

use super::*;

async fn writes(operator: &Operator) -> [f64; 2] {
    let metrics = operator.metrics().await;
    ["pointsman_publishes_total", "pointsman_status_writes_total"]
        .map(|name| metrics.get(name, &[]))
}

async fn agent_leases(stack: &Stack) -> usize {
    let leases = stack.system.list("leases").await;
    leases
        .iter()
        .filter(|lease| lease["metadata"]["name"] != "pointsman-leader")
        .count()
}

#[tokio::test]
async fn only_the_leader_writes_and_on_sigterm_it_hands_over_at_once() {
    // No test waits for an hour, so only a release can end the term.
    let stack = Stack::builder()
        .gateways(&["traefik"])
        .operator_args(["--lease-duration=1h"])
        .start()
        .await;
    let site = Site::new(&stack).await;
    let standby = Operator::start(stack.operator.launch()).await;
    site.serve("app", 1, &stack.gateways).await;
    assert_eq!(
        standby.request("/readyz").send().await.json()["leader"],
        false
    );
    assert_eq!(writes(&standby).await, [0.0, 0.0]);

    assert!(stack.operator.process.stop().await.success());
    site.serve("app", 2, &stack.gateways).await;
    assert!(standby.is_leader().await);
}

#[tokio::test]
async fn a_leader_that_wakes_up_deposed_writes_nothing() {
    let stack = Stack::builder()
        .gateways(&["traefik"])
        .operator_args(["--lease-duration=8s"])
        .start()
        .await;
    let site = Site::new(&stack).await;
    let deposed = &stack.operator;
    let successor = Operator::start(deposed.launch()).await;
    site.serve("app", 1, &stack.gateways).await;
    old_shards_go(&stack).await;

    let written = writes(deposed).await;
    deposed.process.signal("STOP");
    // These wait in its sockets, and are the first that it sees on waking.
    for version in 2..=4 {
        site.serve("app", version, &stack.gateways).await;
    }
    site.serve("last", 1, &stack.gateways).await;
    let newest = stack.system.get(INDEX).await;
    deposed.process.signal("CONT");

    let has_caught_up = async || {
        deposed
            .metrics()
            .await
            .get("pointsman_objects", &[("ready", "true")])
            == 2.0
    };
    eventually("the old leader to catch up", has_caught_up).await;
    assert_eq!(
        (deposed.is_leader().await, successor.is_leader().await),
        (false, true)
    );
    assert_eq!(writes(deposed).await, written);
    assert_eq!(stack.system.get(INDEX).await, newest);
    assert_eq!(site.version_on(&stack.gateways[0], "app").await, Some(4));
}

#[tokio::test]
async fn an_agent_holds_programmed_back_only_while_its_lease_lasts() {
    let stack = Stack::builder().gateways(&["traefik"]).start().await;
    let site = Site::new(&stack).await;
    let start = async |lease: &str| {
        let gateway = Gateway::start(
            "caddy",
            Gateway::command(&stack.cluster).args(["--lease-duration", lease]),
        )
        .await;
        eventually("its Lease", async || agent_leases(&stack).await == 2).await;
        gateway
    };

    let lasting = start("1h").await;
    lasting.agent.signal("STOP");
    site.map("app", 1).await;
    eventually("the other gateway", async || {
        site.version_on(&stack.gateways[0], "app").await == Some(1)
    })
    .await;
    site.ns.wait("pmsdm/app", "Programmed=False/Pending").await;
    lasting.agent.signal("CONT");
    site.ns.programmed("pmsdm/app").await;
    assert!(lasting.agent.stop().await.success());
    assert_eq!(
        agent_leases(&stack).await,
        1,
        "an agent that is asked to stop takes its Lease along"
    );

    start("4s").await.agent.kill();
    site.serve("app", 2, &stack.gateways).await;
    eventually("the dead agent's Lease to go", async || {
        agent_leases(&stack).await == 1
    })
    .await;
}
