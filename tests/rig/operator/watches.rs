use std::{net::SocketAddr, time::Duration};

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::relay::{Faults, Relay};
use super::*;

#[tokio::test]
async fn nothing_is_published_or_pruned_from_a_list_that_is_late_or_half_read() {
    let stack = Stack::builder().gateways(&[]).start().await;
    let ns = stack.namespace().await;
    let _web = upstream(&ns).await;
    let names = ["a", "b", "c", "d", "x"];
    for name in names {
        ns.put("Route", name, route(&ns.host(name), "/")).await;
    }
    let in_config = async || {
        let config = stack.system.get("cm/pointsman-caddy").await["data"]["caddy.json"].to_string();
        names
            .into_iter()
            .filter(|name| config.contains(&ns.host(name)))
            .collect::<String>()
    };
    let in_store = async || {
        let rows = stack
            .database
            .query("SELECT name FROM objects WHERE kind = 'Route' ORDER BY name")
            .await;
        rows.iter()
            .map(|row| row["name"].as_str().unwrap())
            .collect::<String>()
    };
    let everywhere =
        async |expected: &str| in_config().await == expected && in_store().await == expected;
    eventually("all five", async || everywhere("abcdx").await).await;
    stack.operator.process.stop().await;

    let relay = Relay::start(&stack.cluster).await;
    relay.faults.send_replace(Faults {
        hold_lists: true,
        ..Faults::default()
    });
    let published = stack.system.get("cm/pointsman-caddy").await;
    ns.put(
        "Upstream",
        "web",
        json!({"endpoints": [{"url": "http://changed.example"}]}),
    )
    .await;
    let operator = Operator::spawn(stack.operator.launch().env("KUBECONFIG", &relay.kubeconfig));
    // By its second renewal it has led for seconds, with every other kind listed.
    let mut renewals = std::collections::HashSet::new();
    eventually("it to lead for a while", async || {
        renewals.insert(
            stack.system.get("lease/pointsman-leader").await["spec"]["renewTime"].to_string(),
        );
        relay.count("limit=") > 0 && renewals.len() >= 3
    })
    .await;
    assert_eq!(operator.request("/readyz").send().await.status, 503);
    assert_eq!(stack.system.get("cm/pointsman-caddy").await, published);
    assert!(everywhere("abcdx").await);
    relay.faults.send_replace(Faults::default());
    ns.wait("upstream/web", "Ready=True").await;
    assert!(everywhere("abcdx").await);

    // The deletion is missed, the watch gets 410 Gone, and the new list stops after its first page.
    let watches = eventually("a watch", async || {
        Some(relay.count("watch=")).filter(|count| *count > 0)
    })
    .await;
    relay.faults.send_replace(Faults {
        cut_watches: true,
        hold_later_pages: true,
        ..Faults::default()
    });
    eventually("the watch to be cut", async || {
        relay.count("watch=") > watches
    })
    .await;
    ns.delete("route/x").await;
    let pages = relay.count("continue=");
    relay
        .faults
        .send_modify(|faults| faults.cut_watches = false);
    eventually("the second page to be asked for", async || {
        relay.count("continue=") > pages
    })
    .await;
    ns.put(
        "Upstream",
        "web",
        json!({"endpoints": [{"url": "http://again.example"}]}),
    )
    .await;
    ns.wait("upstream/web", "Ready=True").await;
    assert!(everywhere("abcdx").await);
    relay.faults.send_replace(Faults::default());
    eventually("x to go", async || everywhere("abcd").await).await;
}

#[tokio::test]
async fn stored_objects_that_cannot_be_read_get_a_status_and_stop_no_watch() {
    let stack = Stack::builder().gateways(&[]).start().await;
    let ns = stack.namespace().await;
    let _web = upstream(&ns).await;
    // As after an upgrade that tightened the schema.
    let loosen = r#"[{"op": "replace", "path": "/spec/versions/0/schema/openAPIV3Schema/properties/spec",
        "value": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}}]"#;
    stack
        .cluster
        .kubectl([
            "patch",
            "crd",
            "routes.pointsman.dev",
            "--type=json",
            "-p",
            loosen,
        ])
        .run()
        .await;
    let mistyped = json!({"kind": "Route", "metadata": {"name": "mistyped"}, "spec": {"upstream": "web", "match": {"http": {}}, "priority": "high"}});
    eventually("the loose schema", async || {
        ns.try_put_object(mistyped.clone()).await
    })
    .await;
    assert!(
        message(&ns.wait("route/mistyped", "Accepted=False/Invalid").await)
            .starts_with("spec.priority: ")
    );

    // Deeper than a JSON parser's usual limit, so the test reads it through kubectl.
    let deep = format!("{}1{}", r#"{"a":"#.repeat(200), "}".repeat(200));
    ns.apply(format!(
        r#"{{"apiVersion": "pointsman.dev/v1alpha1", "kind": "Route", "metadata": {{"name": "deep"}}, "spec": {deep}}}"#
    ))
    .await;
    ns.kubectl([
        "wait",
        "route/deep",
        "--for=condition=Stalled",
        "--timeout=60s",
    ])
    .run()
    .await;

    stack.operator.restart().await;
    ns.put("Route", "good", route(&ns.host("app"), "/")).await;
    ns.wait("route/good", "Ready=True").await;
    ns.kubectl(["delete", "route/deep", "route/mistyped", "--timeout=60s"])
        .run()
        .await;
    let routes = "SELECT name FROM objects WHERE kind = 'Route'";
    eventually("their rows to go", async || {
        stack.database.query(routes).await == [json!({"name": "good"})]
    })
    .await;
}

/// A TCP relay. After each send, the connections that it has stay open and pass nothing more; new ones work.
async fn stalling_relay(target: SocketAddr) -> (SocketAddr, watch::Sender<()>) {
    let listener = TcpListener::bind(free_address()).await.unwrap();
    let (stall, stalls) = watch::channel(());
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let mut stalls = stalls.clone();
            stalls.mark_unchanged();
            tokio::spawn(async move {
                let mut server = TcpStream::connect(target).await.unwrap();
                let is_stalled = tokio::select! {
                    _ = tokio::io::copy_bidirectional(&mut client, &mut server) => false,
                    _ = stalls.changed() => true,
                };
                if is_stalled {
                    std::future::pending::<()>().await;
                }
            });
        }
    });
    (address, stall)
}

#[tokio::test]
async fn connections_that_die_silently_are_noticed_and_replaced() {
    let stack = Stack::builder().gateways(&[]).start().await;
    let ns = stack.namespace().await;
    stack.operator.process.stop().await;
    let (relay, stall) = stalling_relay(stack.cluster.address()).await;
    let direct = stack.cluster.kubeconfig();
    let kubeconfig = scratch_dir("relay").join("kubeconfig");
    let direct = std::fs::read_to_string(direct).unwrap();
    std::fs::write(
        &kubeconfig,
        direct.replace(&stack.cluster.address().to_string(), &relay.to_string()),
    )
    .unwrap();
    let operator = Operator::start(stack.operator.launch().env("KUBECONFIG", kubeconfig)).await;
    let _web = upstream(&ns).await;
    ns.wait("upstream/web", "Ready=True").await;

    stall.send_replace(());
    ns.put("Route", "late", route(&ns.host("late"), "/")).await;
    // It takes 44 s. A second dead connection would make that 88.
    eventually_within(
        Duration::from_secs(85),
        "the route to be seen",
        async || {
            operator
                .api("GET", &format!("/objects/Route/{ns}/late"))
                .send()
                .await
                .status
                == 200
        },
    )
    .await;
    assert!(operator.process.log().contains("a watch failed"));
    ns.wait("route/late", "Ready=True").await;
}
