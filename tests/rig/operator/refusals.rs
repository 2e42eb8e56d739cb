//! Configs that a real proxy refuses.

use super::*;

fn digest(text: &str) -> String {
    hex::encode(&ring::digest::digest(&ring::digest::SHA256, text.as_bytes()).as_ref()[..10])
}

/// Publishes an edited table by hand, as validation lets nothing through that a proxy would refuse. Returns its checksum.
async fn publish_edited(system: &Namespace, edit: impl Fn(&str) -> String) -> String {
    let text = |map: Value, key: &str| map["data"][key].as_str().unwrap().to_owned();
    let index: Value =
        serde_json::from_str(&text(system.get("cm/pointsman-caddy").await, "index.json")).unwrap();
    let shard = edit(&text(
        system
            .get(&format!(
                "cm/pointsman-shard-{}",
                index["shards"][0].as_str().unwrap()
            ))
            .await,
        "shard.json",
    ));
    let id = digest(&shard);
    let labels = json!({"pointsman.dev/bundle": "shard"});
    let metadata = json!({"name": format!("pointsman-shard-{id}"), "labels": labels});
    system
        .put_object(
            json!({"kind": "ConfigMap", "metadata": metadata, "data": {"shard.json": shard}}),
        )
        .await;
    let checksum = digest(&json!([index["gateway"], [id]]).to_string());
    let index =
        json!({"format": 1, "checksum": checksum, "gateway": index["gateway"], "shards": [id]});
    for engine in ENGINES {
        system
            .patch(
                &format!("cm/pointsman-{engine}"),
                json!({"data": {"index.json": index.to_string()}}),
            )
            .await;
    }
    checksum
}

#[tokio::test]
async fn a_proxy_keeps_what_it_had_of_an_object_that_it_refuses_and_takes_the_other_changes() {
    // Beside Caddy, the agent would serve the changed host, and Caddy see nothing of it.
    let stack = Stack::builder().gateways(&["traefik"]).start().await;
    let ns = stack.namespace().await;
    let web = upstream(&ns).await;
    let host = ns.host("app");
    ns.put("Route", "r", route(&host, "/old")).await;
    ns.programmed("route/r").await;
    stack.operator.process.stop().await;

    // Traefik can parse neither that host nor so long a timeout. Any other name would be left to the agent.
    let checksum = publish_edited(&stack.system, |shard| {
        let timeout = r#""timeoutMs":99999999999999999,"endpoints""#;
        shard
            .replace("/old", "/new")
            .replace("localhost", "localhost:%zz")
            .replace(r#""endpoints""#, timeout)
    })
    .await;
    eventually("the agent to report the Upstream", async || {
        let leases = stack.system.list("leases").await;
        let acks = leases
            .iter()
            .filter_map(|lease| lease["metadata"]["annotations"]["pointsman.dev/agent"].as_str());
        let acks: Vec<Value> = acks.map(|ack| serde_json::from_str(ack).unwrap()).collect();
        let names_it = |ack: &&Value| {
            ack["rejected"]
                .as_object()
                .is_some_and(|all| all.keys().eq([&format!("Upstream/{ns}/web")]))
        };
        if acks
            .iter()
            .filter(|ack| ack["serving"] == checksum)
            .filter(names_it)
            .count()
            == 1
        {
            Ok(())
        } else {
            Err(acks)
        }
    })
    .await;
    assert_serves(&stack.gateways, &host, "/new", 200).await;
    assert_eq!(web.hits(), 1);
}

#[tokio::test]
async fn a_new_guarded_route_that_a_proxy_refuses_is_closed() {
    let stack = Stack::builder().start().await;
    let ns = stack.namespace().await;
    let _web = upstream(&ns).await;
    let host = ns.host("app");
    ns.put("Route", "open", route(&host, "/")).await;
    ns.programmed("route/open").await;
    stack.operator.process.stop().await;

    // The compiler would take no such pattern, and neither proxy can compile it.
    let guarded = json!({"route": {
        "hosts": [host], "match": {"path": {"prefix": "/admin"}, "conditions": {"pathRegex": "("}},
        "queryAllowlist": [], "destination": {"alias": "web"},
    }});
    let added = format!(r#"{{"Route/{ns}/admin":{guarded},"#);
    publish_edited(&stack.system, |shard| shard.replacen('{', &added, 1)).await;
    for gateway in &stack.gateways {
        let request = gateway.https(&host, "/admin/users");
        eventually("the guarded path to close", async || {
            request
                .try_send()
                .await
                .is_ok_and(|response| response.status == 503)
        })
        .await;
    }
    assert_serves(&stack.gateways, &host, "/other", 200).await;
}

#[tokio::test]
async fn the_status_says_what_a_proxy_refuses() {
    let stack = Stack::builder().gateways(&[]).start().await;
    let ns = stack.namespace().await;
    let _web = upstream(&ns).await;
    let host = ns.host("app");
    ns.put("Route", "good", route(&host, "/")).await;

    let taken = std::net::TcpListener::bind(free_address()).unwrap();
    let agent = Gateway::command(&stack.cluster)
        .args(["--egress-listen", &taken.local_addr().unwrap().to_string()]);
    let caddy = Gateway::spawn("caddy", agent).await;
    assert!(
        message(
            &ns.wait("route/good", "Programmed=False/ProxyRejected")
                .await
        )
        .contains("address already in use")
    );
    drop(taken);
    ns.put("Route", "nudge", route(&host, "/nudge")).await;
    ns.programmed("route/good").await;

    // Go refuses a certificate that has one extension twice. Our own parser does not.
    let odd_host = ns.host("odd");
    let key = rcgen::KeyPair::generate().unwrap();
    let mut params = rcgen::CertificateParams::new([odd_host.clone()]).unwrap();
    params.custom_extensions =
        vec![
            rcgen::CustomExtension::from_oid_content(&[1, 3, 6, 1, 4, 1, 32473, 1], vec![5, 0]);
            2
        ];
    ns.secret(
        "odd",
        &[
            ("tls.crt", &params.self_signed(&key).unwrap().pem()),
            ("tls.key", &key.serialize_pem()),
        ],
    )
    .await;
    let mut odd = route(&odd_host, "/");
    odd["tls"] = json!({"secretName": "odd"});
    ns.put("Route", "odd", odd).await;
    assert!(
        message(&ns.wait("route/odd", "Programmed=False/ProxyRejected").await)
            .contains("duplicate extension")
    );
    ns.wait("route/odd", "Stalled=True/ProxyRejected").await;

    ns.put("Route", "later", route(&ns.host("later"), "/"))
        .await;
    ns.programmed("route/later").await;
    let second = Gateway::start("caddy", Gateway::command(&stack.cluster)).await;
    assert_serves(&[caddy, second], &ns.host("later"), "/", 200).await;
}
