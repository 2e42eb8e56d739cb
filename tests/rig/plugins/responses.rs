//! Plugins that redirect, or change an answer.

use super::*;

async fn serve(ns: &Namespace, web: &Backend, plugins: Value) -> String {
    upstream(ns, "web", web, plugins).await;
    ns.put(
        "Route",
        "root",
        json!({"upstream": "web", "hosts": [ns.host("app")], "match": {"http": {}}}),
    )
    .await;
    ns.programmed("route/root").await;
    ns.host("app")
}

#[tokio::test]
async fn a_script_redirects_and_changes_the_answers_headers() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    let source = r#"
        fn on_request(request, config) {
            if request.path == "/old" { return redirect(302, request.param("to")); }
        }
        fn on_response(response, config) {
            if response.status == 418 { throw "no"; }
            response.set_header("x-seen", `${response.status} ${response.header("x-backend")} ${config.word}`);
            response.add_header("set-cookie", "b=2");
            response.remove_header("x-backend");
        }"#;
    ns.put(
        "Plugin",
        "both",
        json!({"type": "transform", "source": source}),
    )
    .await;
    let host = serve(&ns, &web, bound("both", json!({"word": "{env.HOME}"}))).await;
    for gateway in &stack.gateways {
        let request = gateway
            .https(&host, "/")
            .header("x-echo-header", "Set-Cookie: a=1");
        let response = request.clone().header("x-echo-status", "404").send().await;
        assert_eq!(
            (response.header("x-seen"), response.header("x-backend")),
            (Some("404 web {env.HOME}"), None),
            "{gateway}"
        );
        assert_eq!(
            response
                .headers
                .iter()
                .filter(|(name, _)| name == "set-cookie")
                .count(),
            2,
            "{gateway}"
        );
        assert_eq!(
            refusal(&request.header("x-echo-status", "418").send().await),
            "500 plugin_failed"
        );

        let moved = gateway.https(&host, "/old?to=/new").send().await;
        assert_eq!(
            (moved.status, moved.header("location")),
            (302, Some("/new")),
            "{gateway}"
        );
        assert_eq!(
            refusal(&gateway.https(&host, "/old?to=/%0D%0AX:1").send().await),
            "500 plugin_failed"
        );
    }
}

#[tokio::test]
async fn forward_auth_tells_the_service_the_first_url_and_redirects_only_a_401() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    let service = Backend::start("auth");
    let config = json!({"url": service.url, "signInUrl": "https://login.example/start?app=1"});
    let host = serve(&ns, &web, bound("forward-auth", config)).await;
    for gateway in &stack.gateways {
        let request = gateway
            .https(&host, "/a?b=1&c")
            .method("POST")
            .header("X-Original-URL", "forged");
        assert_eq!(
            request
                .clone()
                .header("x-echo-status", "403")
                .send()
                .await
                .status,
            403,
            "{gateway}"
        );
        let response = request
            .header("x-echo-status", "401")
            .header("x-echo-header", "Set-Cookie: state=1")
            .send()
            .await;
        let location =
            format!("https://login.example/start?app=1&rd=https%3A%2F%2F{host}%2Fa%3Fb%3D1%26c");
        let headers = ["location", "set-cookie"].map(|name| response.header(name).unwrap());
        assert_eq!(
            (response.status, headers),
            (302, [&*location, "state=1"]),
            "{gateway}"
        );
        let asked = service.last().unwrap().headers;
        assert_eq!(
            [&asked["x-original-url"], &asked["x-original-method"]],
            [&[format!("https://{host}/a?b=1&c")], &["POST".into()]]
        );
    }
    assert_eq!(web.hits(), 0);
}

#[tokio::test]
async fn a_denied_address_is_refused_although_its_range_is_allowed() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    let host = serve(
        &ns,
        &web,
        bound(
            "ip-allowlist",
            json!({"cidrs": ["127.0.0.0/30"], "deny": ["127.0.0.2"]}),
        ),
    )
    .await;
    for gateway in &stack.gateways {
        for (source, status) in [("127.0.0.1", 200), ("127.0.0.2", 403), ("127.0.0.9", 403)] {
            assert_eq!(
                gateway.https(&host, "/").source(source).send().await.status,
                status,
                "{gateway} {source}"
            );
        }
    }
}
