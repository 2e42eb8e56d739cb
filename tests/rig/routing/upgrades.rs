//! After an upgrade to HTTP/2, a client could ask the backend for paths that no route has judged.

use super::*;

#[tokio::test]
async fn an_offer_to_upgrade_to_another_http_never_reaches_the_backend() {
    let site = Site::new().await;
    let hosts = plain_and_guarded(&site.ns, site.web.port).await;
    for gateway in site.gateways {
        for host in &hosts {
            for request in [gateway.http(host, "/"), gateway.https(host, "/")] {
                for connection in ["Upgrade", "Upgrade, HTTP2-Settings"] {
                    for offer in ["h2c", "H2C", "websocket, h2c", "HTTP/2.0"] {
                        let offering = request
                            .clone()
                            .header("Connection", connection)
                            .header("Upgrade", offer);
                        let offering = offering
                            .header("HTTP2-Settings", "AAMAAABk")
                            .method("POST")
                            .body("a");
                        let echo = offering.send().await.echo();
                        assert_eq!(
                            (echo.header("upgrade"), &*echo.body),
                            (None, "a"),
                            "{gateway} {offering:?}"
                        );
                    }
                }
                let other = request
                    .header("Connection", "Upgrade")
                    .header("Upgrade", "spdy/3.1");
                assert_eq!(
                    other.send().await.echo().header("upgrade"),
                    Some("spdy/3.1"),
                    "{gateway} {host}"
                );
            }
        }
    }
}
