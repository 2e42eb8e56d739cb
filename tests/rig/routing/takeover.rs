//! On Caddy, the agent takes changed hosts over, so that no change needs a reload.

use futures::{SinkExt, StreamExt};
use tokio_tungstenite::{client_async, tungstenite::Message};

use super::*;

async fn reloads(gateway: &Gateway) -> f64 {
    gateway
        .metrics()
        .await
        .get("pointsman_agent_loads_total", &[("result", "loaded")])
}

/// The backend's path, or else the status.
async fn outcome(gateway: &Gateway, host: &str) -> String {
    let response = gateway.https(host, "/").without_reload().send().await;
    response
        .try_echo()
        .map_or(response.status.to_string(), |echo| echo.target)
}

#[tokio::test]
async fn no_change_of_routes_closes_another_hosts_connections_nor_does_an_agents_restart() {
    let stack = Stack::builder().gateways(&["caddy"]).start().await;
    let gateway = stack.gateway("caddy");
    let caddy = gateway.caddy.as_ref().unwrap();
    let bystander = Site::on(&stack).await;
    let busy = Site::on(&stack).await;
    let wildcard = format!("*.{}", busy.host);
    let below = format!("a.{}", busy.host);
    let new = busy.ns.host("new");
    bystander
        .route(
            "root",
            json!({"protocolConfig": {"autoRedirectToHttps": false}}),
        )
        .await;
    busy.route("root", json!({})).await;
    busy.route(
        "wildcard",
        json!({"hosts": [wildcard], "replacePrefix": "/wild"}),
    )
    .await;

    let post = gateway.http(&bystander.host, "/").method("POST").body("a");
    let mut kept = Connection::open(&post).await.unwrap();
    let stream = Connection::open(&post).await.unwrap().into_socket();
    let (mut socket, _) = client_async(format!("ws://{}/", bystander.host), stream)
        .await
        .unwrap();
    let loads = reloads(gateway).await;
    assert!(caddy.taken_over().is_empty());

    busy.route("root", json!({"replacePrefix": "/edited"}))
        .await;
    assert_eq!(outcome(gateway, &busy.host).await, "/edited/");
    assert_eq!(
        outcome(gateway, &format!("{}.", busy.host.to_uppercase())).await,
        "/edited/"
    );
    assert_eq!(caddy.taken_over(), [busy.host.as_str()]);

    let nobody = json!({"items": [{"ref": "ip-allowlist", "config": {"cidrs": ["192.0.2.0/24"]}}]});
    busy.route("below", json!({"hosts": [below], "plugins": nobody}))
        .await;
    assert_eq!(outcome(gateway, &below).await, "403");
    assert_eq!(
        outcome(gateway, &format!("b.{}", busy.host)).await,
        "/wild/"
    );
    busy.route("new", json!({"hosts": [new]})).await;
    assert_eq!(outcome(gateway, &new).await, "/");
    busy.ns.delete("route/root").await;
    gateway
        .https(&busy.host, "/")
        .without_reload()
        .until(404)
        .await;
    assert_eq!(reloads(gateway).await, loads);

    // The bystander's host does not need the agent, and the next one goes on where it left off.
    gateway.agent.kill();
    assert_eq!(kept.send(&post).await.unwrap().echo().body, "a");
    assert_eq!(outcome(gateway, &busy.host).await, "502");
    gateway.agent.start();
    gateway.ready().await;
    assert_eq!(outcome(gateway, &below).await, "403");
    assert_eq!(reloads(gateway).await, 0.0);
    assert_eq!(kept.send(&post).await.unwrap().echo().body, "a");

    // Even the reload that gives the hosts back leaves a WebSocket open.
    gateway.serve_natively().await;
    assert!(caddy.taken_over().is_empty());
    socket.send(Message::text("still here")).await.unwrap();
    assert_eq!(
        socket.next().await.unwrap().unwrap(),
        Message::text("still here")
    );
}

#[tokio::test]
async fn once_the_gateway_is_quiet_caddy_serves_the_changed_host_by_itself() {
    let builder = Stack::builder()
        .gateways(&["caddy"])
        .env("POINTSMAN_RELOAD_WHEN_QUIET", "1s");
    let stack = builder.start().await;
    let gateway = stack.gateway("caddy");
    let site = Site::on(&stack).await;
    site.route("root", json!({"replacePrefix": "/v1"})).await;
    eventually("the host to be handed back", async || {
        gateway
            .metrics()
            .await
            .get("pointsman_agent_taken_over_hosts", &[])
            == 0.0
    })
    .await;
    gateway.agent.kill();
    assert_eq!(outcome(gateway, &site.host).await, "/v1/");
}

#[tokio::test]
async fn a_tenant_that_keeps_changing_its_certificate_waits_for_a_reload_and_routes_do_not() {
    let stack = Stack::builder().gateways(&["caddy"]).start().await;
    let gateway = stack.gateway("caddy");
    let busy = Site::on(&stack).await;
    let rotate = async || {
        let pair = Authority::trusted().issue(&[&busy.host]);
        busy.ns
            .secret("tls", &[("tls.crt", &pair.pem), ("tls.key", &pair.key_pem)])
            .await;
    };
    rotate().await;
    busy.route("root", json!({"tls": {"secretName": "tls"}}))
        .await;
    let waits = async || {
        let route = busy.ns.get("route/root").await;
        condition(&route, "Programmed")["message"]
            .to_string()
            .contains("next reload")
    };
    let before = reloads(gateway).await;
    while !waits().await {
        let loads = reloads(gateway).await;
        assert!(loads < before + 30.0);
        rotate().await;
        eventually("a reload or a wait", async || {
            reloads(gateway).await > loads || waits().await
        })
        .await;
    }
    let other = Site::on(&stack).await;
    other.route("root", json!({})).await;
    assert_eq!(outcome(gateway, &other.host).await, "/");

    gateway.serve_natively().await;
    busy.ns.programmed("route/root").await;
}

#[tokio::test]
async fn an_agent_starts_again_while_it_can_write_no_file() {
    let stack = Stack::builder().gateways(&PROXIES).start().await;
    let site = Site::on(&stack).await;
    site.route("root", json!({"plugins": guard()})).await;
    for gateway in site.gateways {
        gateway.serve_natively().await;
        gateway.agent.kill();
        // Each file is first written under this name, which now fails as on a full volume.
        let files = walkdir::WalkDir::new(&gateway.run_dir)
            .into_iter()
            .flatten();
        for file in Vec::from_iter(files.filter(|it| it.file_type().is_file())) {
            std::fs::create_dir_all(file.path().with_extension("partial")).unwrap();
        }
        gateway.agent.start();
        gateway.ready().await;
        assert_eq!(outcome(gateway, &site.host).await, "/", "{gateway}");
    }
}
