use super::*;

#[tokio::test]
async fn header_values_are_delivered_as_typed() {
    let site = Site::new().await;
    let texts = [
        "{env.HOME} {http.request.host}",
        "{{ env `HOME` }} {{",
        r#"a`b "c" 'd' $1 $$ ${x}"#,
        r"\{ \} \\ {\} }{ \",
        "é ☃ 😀, *",
        "true",
    ];
    let set: Value = texts
        .iter()
        .enumerate()
        .map(|(n, text)| (format!("x-text-{n}"), *text))
        .collect();
    let headers = json!({"request": {"set": set, "remove": ["x-debug"]}, "response": {"set": set, "remove": ["x-backend"]}});
    // With a rate limit, the agent makes the request's changes instead of the proxy.
    let checked = json!({"headers": headers, "match": {"http": {"pathPrefix": "/checked"}}, "rateLimit": {"rate": 1000}});
    tokio::join!(
        site.route("plain", json!({"headers": headers})),
        site.route("checked", checked)
    );
    for gateway in site.gateways {
        for path in ["/", "/checked"] {
            let request = gateway
                .https(&site.host, path)
                .header("x-debug", "1")
                .header("x-text-0", "forged");
            let response = request.header("Connection", "x-text-1").send().await;
            let echo = response.echo();
            for (n, text) in texts.iter().enumerate() {
                let name = format!("x-text-{n}");
                assert_eq!(
                    echo.headers.get(&name),
                    Some(&vec![text.to_string()]),
                    "{gateway} {path}"
                );
                assert_eq!(response.header(&name), Some(*text), "{gateway} {path}");
            }
            assert_eq!(
                (echo.header("x-debug"), response.header("x-backend")),
                (None, None),
                "{gateway} {path}"
            );
        }
    }
}

#[tokio::test]
async fn a_client_cannot_forge_where_it_came_from() {
    let site = Site::new().await;
    site.route("root", json!({})).await;
    let dropped = [
        "forwarded",
        "x-real-ip",
        "x-forwarded-prefix",
        "x-forwarded-port",
        "x-forwarded-uri",
        "x_forwarded_for",
    ];
    for gateway in site.gateways {
        let forged = ["x-forwarded-for", "x-forwarded-host", "x-forwarded-proto"]
            .iter()
            .chain(&dropped);
        let echo = forged
            .fold(gateway.https(&site.host, "/"), |request, name| {
                request.header(name, "192.0.2.1")
            })
            .send()
            .await
            .echo();
        let told = ["for", "host", "proto"]
            .map(|what| echo.header(&format!("x-forwarded-{what}")).unwrap());
        assert_eq!(told, ["127.0.0.1", &site.host, "https"], "{gateway}");
        assert!(
            dropped.iter().all(|name| echo.header(name).is_none()),
            "{gateway}: {echo:?}"
        );
    }
}

#[tokio::test]
async fn cors_answers_preflights_for_the_routes_methods_and_marks_only_allowed_origins() {
    let site = Site::new().await;
    let cors = json!({
        "allowedOrigins": ["https://app.example", "https://*.site.example"], "allowedMethods": ["PUT", "DELETE"],
        "allowedHeaders": ["X-Key"], "exposeHeaders": ["X-Total"], "allowCredentials": true, "maxAge": 60,
    });
    site.route(
        "put",
        json!({"cors": cors, "match": {"http": {"methods": ["PUT"]}}}),
    )
    .await;
    for gateway in site.gateways {
        let from = |origin: &str, method: &str| {
            gateway
                .https(&site.host, "/")
                .method(method)
                .header("Origin", origin)
        };
        let preflight = from("https://a.site.example", "OPTIONS")
            .header("Access-Control-Request-Method", "PUT")
            .send()
            .await;
        let allowed = [
            "allow-origin",
            "allow-methods",
            "allow-headers",
            "allow-credentials",
            "max-age",
        ];
        let allowed = allowed.map(|name| {
            preflight
                .header(&format!("access-control-{name}"))
                .unwrap_or_default()
        });
        assert_eq!(
            (preflight.status, allowed),
            (
                200,
                [
                    "https://a.site.example",
                    "PUT,DELETE",
                    "X-Key",
                    "true",
                    "60"
                ]
            ),
            "{gateway}"
        );
        assert!(preflight.try_echo().is_none());

        let call = from("https://app.example", "PUT").send().await;
        let marked = [
            "access-control-allow-origin",
            "access-control-expose-headers",
            "vary",
        ]
        .map(|name| call.header(name).unwrap_or_default());
        assert_eq!(
            marked,
            ["https://app.example", "X-Total", "Origin"],
            "{gateway}"
        );
        for origin in [
            "https://appxexample",
            "https://a.b.site.example",
            "https://app.example.evil",
            "http://app.example",
        ] {
            assert_eq!(
                from(origin, "PUT")
                    .send()
                    .await
                    .header("access-control-allow-origin"),
                None,
                "{gateway} {origin}"
            );
        }
    }
}

#[tokio::test]
async fn a_header_chooses_the_route_and_its_value_stays_text() {
    let site = Site::new().await;
    let odd = r#"a`b" || *{env.HOME}\ $1 (é"#;
    let on = |to: &str, headers: Value| json!({"replacePrefix": to, "match": {"http": {"headers": headers}}});
    tokio::join!(
        site.route("plain", on("/plain", json!([]))),
        site.route(
            "odd",
            on("/odd", json!([{"name": "x-canary", "value": odd}]))
        ),
        site.route(
            "mobile",
            on(
                "/mobile",
                json!([{"name": "User-Agent", "regex": r"`?.*Mobile/\d{2}"}])
            )
        ),
    );
    for gateway in site.gateways {
        for (headers, expected) in [
            (&[][..], "/plain/"),
            (&[("X-Canary", "no"), ("X-CANARY", odd)], "/odd/"),
            (&[("X-Canary", &odd[1..])], "/plain/"),
            (
                &[("User-Agent", "a Mobile/15"), ("X-Canary", odd)],
                "/mobile/",
            ),
            (&[("User-Agent", "a Mobile/15 b")], "/plain/"),
        ] {
            let request = headers
                .iter()
                .fold(gateway.https(&site.host, "/"), |it, (name, value)| {
                    it.header(name, value)
                });
            assert_eq!(
                request.send().await.echo().target,
                expected,
                "{gateway} {headers:?}"
            );
        }
    }
}
