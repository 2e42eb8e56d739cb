//! A TCP load balancer that says who its client is.

use super::*;

#[tokio::test]
async fn a_proxy_header_counts_only_from_a_trusted_peer() {
    let builder = Stack::builder()
        .env("POINTSMAN_PROXY_PROTOCOL", "true")
        .env("POINTSMAN_TRUSTED_PROXIES", "127.0.0.2");
    let stack = builder.start().await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    let [plain, guarded] = plain_and_guarded(&ns, web.port).await;
    let text = b"PROXY TCP4 192.0.2.7 192.0.2.1 4000 443\r\n".to_vec();
    let binary = [
        &b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c"[..],
        &[192, 0, 2, 7, 192, 0, 2, 1, 15, 160, 1, 187],
    ]
    .concat();
    for (gateway, header) in stack
        .gateways
        .iter()
        .flat_map(|gateway| [(gateway, &text), (gateway, &binary)])
    {
        for request in [gateway.http(&plain, "/"), gateway.https(&plain, "/")] {
            let request = request.header("X-Forwarded-For", "198.51.100.1");
            let client = async |request: Request| {
                Some(
                    request
                        .try_send()
                        .await
                        .ok()?
                        .try_echo()?
                        .header("x-forwarded-for")?
                        .to_owned(),
                )
            };
            assert_eq!(
                client(request.clone().preface(&header[..]).source("127.0.0.2"))
                    .await
                    .unwrap(),
                "192.0.2.7",
                "{gateway}"
            );
            assert_eq!(
                client(request.clone()).await.unwrap(),
                "127.0.0.1",
                "{gateway}"
            );
            assert!(
                client(request.preface(&header[..]))
                    .await
                    .is_none_or(|seen| seen == "127.0.0.1"),
                "{gateway}"
            );
        }
        let from_outside = gateway
            .https(&guarded, "/")
            .preface(&header[..])
            .source("127.0.0.2");
        assert_eq!(from_outside.send().await.status, 403, "{gateway}");
    }
    let error = pointsman()
        .args(["agent", "--engine=caddy", "--proxy-protocol"])
        .try_run()
        .await
        .unwrap_err();
    assert!(error.contains("--trusted-proxies"), "{error}");
}
