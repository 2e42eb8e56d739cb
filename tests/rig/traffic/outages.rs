//! Plain routes while their agent reads nothing.

use super::*;

/// Of 8 KiB each, so that together they are more than any pipe or socket holds.
async fn send_many(shop: &Shop, gateway: &Gateway) {
    let request = shop.request(gateway, &format!("/cart/{}", "x".repeat(8192)));
    let mut connection = Connection::open(&request).await.unwrap();
    for _ in 0..600 {
        assert_eq!(connection.send(&request).await.unwrap().status, 200);
    }
    assert_eq!(shop.request(gateway, "/dead").send().await.status, 502);
}

#[tokio::test]
async fn a_frozen_or_dead_agent_stalls_no_plain_route_and_counts_it_all_afterwards() {
    let stack = Stack::builder()
        .gateways(&PROXIES)
        .env("POINTSMAN_ACCESS_LOG", "true")
        .start()
        .await;
    let shop = Shop::open(&stack).await;
    for gateway in &stack.gateways {
        gateway.serve_natively().await;
        gateway.agent.signal("STOP");
        send_many(&shop, gateway).await;
        assert_no_canary(&stack);
        gateway.agent.signal("CONT");
        until_counted(gateway, &tally(&[("cart 200", 600), ("dead 502", 1)])).await;

        gateway.agent.stop().await;
        assert_eq!(shop.request(gateway, "/open").send().await.status, 502);
        assert_eq!(shop.request(gateway, "/nothing").send().await.status, 404);
        send_many(&shop, gateway).await;
        assert_no_canary(&stack);
        gateway.agent.start();
        gateway.ready().await;
        let expected = tally(&[
            ("cart 200", 600),
            ("dead 502", 1),
            ("open 502", 1),
            ("_unmatched 404", 1),
        ]);
        until_counted(gateway, &expected).await;
        assert_eq!(
            gateway
                .metrics()
                .await
                .get("pointsman_agent_unreadable_requests_total", &[]),
            0.0
        );
    }
}
