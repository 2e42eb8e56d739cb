//! Matching on path patterns and queries, and paths made from a pattern's groups.

use super::*;

#[tokio::test]
async fn a_pattern_goes_first_then_headers_then_parameters() {
    let site = Site::new().await;
    let marked = |mark: &str, http: Value| json!({"match": {"http": http}, "replacePrefix": format!("/{mark}")});
    let one = json!({"name": "v", "value": "2"});
    let text = json!({"name": "a b", "value": "*&`{env.HOME}"});
    site.route("root", json!({})).await;
    site.route("one", marked("one", json!({"query": [one]})))
        .await;
    site.route("two", marked("two", json!({"query": [one, text]})))
        .await;
    site.route(
        "header",
        marked(
            "header",
            json!({"headers": [{"name": "X-A", "value": "1"}]}),
        ),
    )
    .await;
    site.route(
        "pattern",
        marked(
            "pattern",
            json!({"pathRegex": r"/files/[^/]+\.pdf|/`\{a\}"}),
        ),
    )
    .await;
    let both = "/?a+b=*%26%60%7Benv.HOME}&%76=%32";
    site.expect(
        &site.host,
        &[
            ("/?v=2", "web /one/?v=2"),
            ("/?v=1&v=2", "web /one/?v=1&v=2"),
            ("/?v=22", "web /?v=22"),
            ("/?a+b=x&v=2", "web /one/?a+b=x&v=2"),
            (both, &format!("web /two{both}")),
            ("/files/a.pdf?v=2", "web /pattern/files/a.pdf?v=2"),
            ("/files/a%40b%0A.pdf", "web /pattern/files/a%40b%0A.pdf"),
            ("/files/a.pdfx", "web /files/a.pdfx"),
            ("/%60%7Ba%7D", "web /pattern/%60%7Ba%7D"),
            ("/files//a.pdf", "400"),
            ("/files/a%2Fb.pdf", "400"),
            ("/other/a%2Fb", "web /other/a%2Fb"),
        ],
    )
    .await;
    for gateway in site.gateways {
        for (target, expected) in [
            ("/?v=2", "/header/?v=2"),
            ("/files/a.pdf", "/pattern/files/a.pdf"),
        ] {
            assert_eq!(
                gateway
                    .https(&site.host, target)
                    .header("x-a", "1")
                    .send()
                    .await
                    .echo()
                    .target,
                expected,
                "{gateway}"
            );
        }
    }
}

#[tokio::test]
async fn a_patterns_groups_make_the_path_and_never_leave_the_base_path() {
    let site = Site::new().await;
    site.upstream(json!({"endpoints": [{"url": format!("{}/base", site.web.url)}]}))
        .await;
    let users = json!({"match": {"http": {"pathPrefix": "/v1", "pathRegex": "/v1/u-(.*)"}}, "replacePath": "/people/$1"});
    site.route("users", users.clone()).await;
    let cases = [
        ("/v1/u-42?a=1", "web /base/people/42?a=1"),
        ("/v1/u-a%20b%3F/c", "web /base/people/a%20b%3F/c"),
        ("/v1/u-..", "400"),
        ("/v1/u-%2e%2E/x", "400"),
        ("/v1/other", "404"),
    ];
    site.expect(&site.host, &cases).await;

    site.serve("Route", "out", json!({"upstream": "web"}), users)
        .await;
    let token = site.ns.token("caller", &["pointsman"]).await;
    for gateway in site.gateways {
        assert_eq!(
            gateway
                .egress("/proxy/web/v1/u-7")
                .bearer(&token)
                .send()
                .await
                .echo()
                .target,
            "/base/people/7"
        );
    }
}
