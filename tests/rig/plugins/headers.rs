//! What a check does, and does not do, to a request's headers.

use futures::{SinkExt, StreamExt};
use tokio_tungstenite::tungstenite::{Message, client::IntoClientRequest};

use super::*;

const ODD: &str = r#"{env.HOME} {{ env "HOME" }} `$1` é"#;

async fn site(stack: &Stack) -> (Namespace, Backend) {
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    ns.secret("key", &[("value", "vendor-key")]).await;
    let body = "request.set_header(`x-user`, `one`); request.remove_header(`x-role`);
        request.set_header(`x-both`, `plugin`); request.set_header(`x-saw`, request.header(`x-fixed`) ?? `nothing`);
        request.set_header(`x-copy`, request.header(`x-odd`));";
    script(&ns, "identify", "transform", body).await;
    let fixed = json!({"set": {"X-Fixed": ODD, "X-Both": "fixed"}, "remove": ["X-Debug"]});
    let policy = json!({"auth": bearer("key", "private"), "headers": {"request": fixed}});
    upstream(
        &ns,
        "checked",
        &web,
        merged(policy, bound("identify", json!({}))),
    )
    .await;
    upstream(&ns, "plain", &web, json!({})).await;
    route(&ns, "checked", "checked", json!({})).await;
    route(&ns, "plain", "plain", json!({})).await;
    route(
        &ns,
        "limited",
        "plain",
        json!({"rateLimit": {"rate": 1000}}),
    )
    .await;
    egress_route(&ns, "out", "checked", "/", json!({})).await;
    settle(&ns).await;
    (ns, web)
}

#[tokio::test]
async fn a_client_can_neither_forge_nor_strip_what_the_gateway_sets() {
    let stack = Stack::shared().await;
    let (ns, _web) = site(stack).await;
    let token = egress_token(&ns).await;
    let forged = [
        ("X-User", "admin"),
        ("x-user", "root"),
        ("X_User", "admin"),
        ("X-Role", "admin"),
        ("X-Debug", "1"),
        ("X-Odd", ODD),
        ("X-Pointsman-Secret", "guess"),
        ("X-Pointsman-Target", "0"),
        ("X-Pointsman-Name-0", "X-Role"),
        ("X-Pointsman-Value-0", "admin"),
        ("X-Forwarded-Uri", "/plain"),
        ("X-Forwarded-Method", "TRACE"),
    ];
    for gateway in &stack.gateways {
        for request in [
            gateway.http(&ns.host("app"), "/checked"),
            gateway.egress("/proxy/checked").bearer(&token),
        ] {
            let request = forged.iter().fold(request, |request, (name, value)| {
                request.header(name, value)
            });
            let named = "X-User, X-Fixed, X-Pointsman-Secret, X-Pointsman-Target, X-Forwarded-For, X-Forwarded-Uri";
            for request in [
                request.clone(),
                request.clone().header("Connection", named),
                request
                    .header("Connection", format!("Upgrade, {named}"))
                    .header("Upgrade", "websocket"),
            ] {
                let echo = request.send().await.echo();
                let set = [
                    "authorization",
                    "x-user",
                    "x-both",
                    "x-fixed",
                    "x-copy",
                    "x-saw",
                ];
                let seen = set.map(|name| {
                    echo.headers
                        .get(name)
                        .map(|values| values.join("|"))
                        .unwrap_or_default()
                });
                assert_eq!(
                    seen,
                    ["Bearer vendor-key", "one", "plugin", ODD, ODD, "nothing"],
                    "{gateway}: {request:?}"
                );
                let gone = [
                    "x_user",
                    "x-role",
                    "x-debug",
                    "x-pointsman",
                    "x-forwarded-uri",
                    "x-forwarded-method",
                ];
                let left = echo
                    .headers
                    .keys()
                    .filter(|name| *name != "x-pointsman-hops")
                    .find(|name| gone.iter().any(|gone| name.starts_with(gone)));
                assert_eq!(left, None, "{gateway}");
            }
        }
        let stripping = gateway
            .http(&ns.host("app"), "/checked")
            .bearer("mine")
            .header("Connection", "Authorization");
        assert_eq!(
            stripping.send().await.echo().headers["authorization"],
            ["Bearer vendor-key"],
            "{gateway}"
        );
    }
}

#[tokio::test]
async fn a_check_that_changes_nothing_leaves_the_request_as_a_plain_route_does() {
    let stack = Stack::shared().await;
    let (ns, _web) = site(stack).await;
    let mut sent = vec![
        ("X-Twice".to_owned(), "1".to_owned()),
        ("X-Twice".into(), "é".into()),
        ("X-Empty".into(), String::new()),
        ("Cookie".into(), format!("a={}", "b".repeat(20_000))),
        ("Content-Encoding".into(), "gzip".into()),
        ("Content-Type".into(), "text/csv".into()),
        ("Date".into(), "Thu, 01 Jan 1970 00:00:00 GMT".into()),
        ("User-Agent".into(), "test".into()),
    ];
    sent.extend((0..150).map(|number| (format!("X-Many-{number}"), "1".into())));
    for gateway in &stack.gateways {
        for (headers, body) in [(&sent[..], Some("a,b")), (&[], None)] {
            let seen = async |path| {
                let request = gateway.http(&ns.host("app"), path);
                let request = headers.iter().fold(request, |request, (name, value)| {
                    request.header(name, value)
                });
                let echo = body
                    .into_iter()
                    .fold(request, |request, body| request.method("PUT").body(body))
                    .send()
                    .await
                    .echo();
                (echo.method, echo.headers, echo.body)
            };
            assert_eq!(seen("/limited").await, seen("/plain").await, "{gateway}");
        }
    }
}

#[tokio::test]
async fn a_websocket_passes_a_check() {
    let stack = Stack::shared().await;
    let (ns, web) = site(stack).await;
    for gateway in &stack.gateways {
        gateway.serve_natively().await;
        let (mut socket, _) = eventually("the handshake", async || {
            let request = format!("ws://{}/checked", ns.host("app"))
                .into_client_request()
                .unwrap();
            tokio_tungstenite::client_async(
                request,
                tokio::net::TcpStream::connect(gateway.http_address).await?,
            )
            .await
        })
        .await;
        socket.send(Message::text("hello")).await.unwrap();
        assert_eq!(
            socket.next().await.unwrap().unwrap(),
            Message::text("hello"),
            "{gateway}"
        );
        assert_eq!(
            web.last().unwrap().header("authorization"),
            Some("Bearer vendor-key")
        );
    }
}

#[tokio::test]
async fn the_check_port_answers_only_its_own_proxy() {
    let stack = Stack::shared().await;
    for gateway in PROXIES.map(|engine| stack.gateway(engine)) {
        for path in ["/egress", "/check/0"] {
            let request = Request::new(gateway.check_address, "localhost", path);
            for request in [
                request.clone(),
                request.clone().header("X-Pointsman-Secret", ""),
                request.header("X-Pointsman-Secret", "guess"),
            ] {
                assert_eq!(refusal(&request.send().await), "403 forbidden", "{gateway}");
            }
        }
    }
}

#[tokio::test]
async fn only_a_trusted_proxy_may_say_who_the_client_is() {
    let stack = Stack::builder()
        .env("POINTSMAN_TRUSTED_PROXIES", "127.0.0.2")
        .start()
        .await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    let facts =
        "request.set_header(`x-facts`, `${request.client_ip} ${request.method} ${request.path}`);";
    script(&ns, "facts", "transform", facts).await;
    upstream(&ns, "web", &web, json!({})).await;
    route(&ns, "facts", "web", bound("facts", json!({}))).await;
    route(
        &ns,
        "office",
        "web",
        bound("ip-allowlist", json!({"cidrs": ["192.0.2.0/24"]})),
    )
    .await;
    for engine in ENGINES {
        let limit = json!({"rateLimit": {"rate": 2, "window": "day", "scope": "ip"}});
        route(&ns, engine, "web", limit).await;
    }
    settle(&ns).await;

    for gateway in &stack.gateways {
        let limited = format!("/{gateway}");
        let from = |source, claim, path| {
            gateway
                .http(&ns.host("app"), path)
                .source(source)
                .header("X-Forwarded-For", claim)
        };
        for (source, claim, client, status) in [
            ("127.0.0.2", "198.51.100.1, 192.0.2.1", "192.0.2.1", 200),
            ("127.0.0.2", "192.0.2.1, 198.51.100.1", "198.51.100.1", 403),
            ("127.0.0.3", "192.0.2.1", "127.0.0.3", 403),
        ] {
            let lying = from(source, claim, "/facts")
                .header("X-Forwarded-Uri", "/a")
                .header("X-Forwarded-Method", "PUT");
            assert_eq!(
                lying.send().await.echo().header("x-facts").unwrap(),
                format!("{client} GET /facts"),
                "{gateway}"
            );
            assert_eq!(
                from(source, claim, "/office").send().await.status,
                status,
                "{gateway}"
            );
            assert_eq!(passes(from(source, claim, &limited)).await, 2, "{gateway}");
        }
        assert_eq!(
            passes(from("127.0.0.3", "192.0.2.99", &limited)).await,
            0,
            "{gateway}"
        );
    }
}
