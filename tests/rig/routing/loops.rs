//! Routes that lead back to the gateway.

use super::*;

#[tokio::test]
async fn a_loop_ends_with_508_after_a_few_hops_and_one_more_pass_is_served() {
    let site = Site::new().await;
    for gateway in site.gateways {
        let name = gateway.engine;
        // A Service's endpoint gets the client's Host, so the request finds the same route again.
        site.ns.service(name, gateway.http_address.port()).await;
        let itself = json!({"endpoints": [{"service": name, "port": gateway.http_address.port()}]});
        site.serve("Upstream", name, itself, json!({})).await;
        for (kind, more) in [
            ("plain", json!({})),
            (
                "relayed",
                json!({"retry": {"attempts": 5, "onStatus": [508], "backoff": "1ms"}}),
            ),
        ] {
            let route = format!("{name}-{kind}");
            let host = site.ns.host(&route);
            let spec = json!({
                "upstream": name, "hosts": [host], "match": {"http": {}},
                "protocolConfig": {"autoRedirectToHttps": false},
            });
            site.serve("Route", &route, spec, more).await;
            for hops in [None, Some("0"), Some("-9"), Some("1, 1")] {
                let request = gateway
                    .http(&host, "/")
                    .header("Cookie", "x".repeat(60_000));
                let request = hops
                    .into_iter()
                    .fold(request, |it, hops| it.header("X-Pointsman-Hops", hops));
                let response = request.send().await;
                assert_eq!(response.status, 508, "{route} {hops:?}");
                assert_eq!(response.json()["code"], "loop_detected");
            }
        }
    }

    for host in plain_and_guarded(&site.ns, site.web.port).await {
        for gateway in site.gateways {
            let request = gateway.http(&host, "/");
            assert_eq!(
                request.send().await.echo().header("x-pointsman-hops"),
                Some("1")
            );
            let again = request.header("X-Pointsman-Hops", "4").send().await.echo();
            assert_eq!(
                again.header("x-pointsman-hops"),
                Some("5"),
                "{gateway} {host}"
            );
        }
    }
}
