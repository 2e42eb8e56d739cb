//! The dashboard, in a real browser and by the keyboard alone.

use super::browser::Browser;
use super::{add_key, data, settled};
use crate::harness::*;

const MARKUP: &str =
    "<img src=x onerror=\"document.title='run'\"><script>document.title='run'</script>";

async fn furnish(stack: &Stack) -> (Namespace, Backend, Backend) {
    let shop = stack.cluster.namespace_named("shop").await;
    let blog = stack.cluster.namespace_named("blog").await;
    let web = shop.backend("web").await;
    let canary = shop.backend("canary").await;
    let mapping = |host: &str, path: &str, service: &str| json!({"domain": host, "basePath": path, "service": service, "internalPort": web.port});
    blog.service("web", web.port).await;
    shop.put(
        "Upstream",
        "billing",
        json!({"endpoints": [{"url": web.url}], "rateLimit": {"rate": 100}}),
    )
    .await;
    for (name, path, methods) in [
        ("charges", "/v1/charges", json!(["GET", "POST"])),
        ("refunds", "/v1/refunds", json!(["POST"])),
    ] {
        let http = json!({"pathPrefix": path, "methods": methods});
        shop.put(
            "Route",
            name,
            json!({"upstream": "billing", "hosts": ["api.shop.test"], "match": {"http": http}}),
        )
        .await;
    }
    shop.put(
        "ServiceDomainMapping",
        "api",
        mapping("api.shop.test", "/", "web"),
    )
    .await;
    shop.put("Domain", "main", json!({"domain": "shop.example"}))
        .await;
    blog.put(
        "ServiceDomainMapping",
        "posts",
        mapping("blog.test", "/", "web"),
    )
    .await;
    blog.put(
        "ServiceDomainMapping",
        "search",
        mapping("blog.test", "/search", "search"),
    )
    .await;
    shop.put(
        "ServiceDomainMapping",
        "store",
        mapping("shop.test", "/", "web"),
    )
    .await;
    shop.programmed("pmsdm/store").await;
    blog.wait("pmsdm/search", "Stalled=True").await;
    (shop, web, canary)
}

#[tokio::test]
async fn a_person_finds_a_bad_change_and_rolls_it_back_by_keyboard() {
    let stack = Stack::builder().start().await;
    let operator = &stack.operator;
    let (shop, _web, canary) = furnish(&stack).await;
    let good = settled(operator).await;
    shop.patch(
        "pmsdm/store",
        json!({"spec": {"service": "canary", "internalPort": canary.port}}),
    )
    .await;
    shop.programmed("pmsdm/store").await;
    let tasks = eventually("a task", async || {
        Some(data(operator.api("GET", "/tasks?status=open")).await)
            .filter(|tasks| tasks[0].is_object())
    })
    .await;
    let path = format!(
        "/projects/{}/tasks",
        tasks[0]["project_id"].as_str().unwrap()
    );
    data(operator.api("POST", &path).json(&json!({"title": MARKUP}))).await;
    settled(operator).await;

    let browser = Browser::start().await;
    browser.open(&operator.url()).await;
    browser.shows("API key").await;
    browser.submit("not-the-key").await;
    browser.shows("Invalid API key").await;
    browser.errors().await;
    browser.submit(ADMIN_KEY).await;
    assert!(
        browser
            .shows("api.shop.test")
            .await
            .contains("ServiceNotFound")
    );
    assert_eq!(browser.evaluate("document.cookie").await, "");
    browser.photograph("dashboard").await;
    let background = "getComputedStyle(document.body).backgroundColor";
    assert_eq!(browser.evaluate(background).await, "rgb(244, 245, 247)");
    browser.prefer("dark").await;
    assert_eq!(browser.evaluate(background).await, "rgb(18, 21, 26)");

    browser.tab_to("Host, path").await;
    browser.submit("REFUND").await;
    assert!(
        !browser
            .shows("1 to 1 of 1 hosts")
            .await
            .contains("/v1/charges")
    );
    browser.activate("shop/refunds").await;
    browser.shows("pathPrefix: /v1/refunds").await;

    browser.activate("Explain").await;
    browser.shows("No request is sent").await;
    browser.tab_to("URL").await;
    browser.submit("https://api.shop.test/v1/charges/7").await;
    let explained = browser.shows("Route shop/charges").await;
    assert!(
        explained.contains("Rate limit") && explained.contains("ServiceDomainMapping shop/api"),
        "{explained}"
    );
    browser.photograph("explain").await;

    browser.activate("Domains").await;
    browser.shows("_pointsman-verify.shop.example").await;
    browser.activate("Copy the record's Value").await;
    browser.shows("Copied").await;
    assert_eq!(
        browser.evaluate("getSelection().toString()").await,
        shop.get("domain/main").await["status"]["record"]["value"]
    );
    browser.photograph("domains").await;

    browser.open(&format!("{}/tasks", operator.url())).await;
    assert!(
        browser
            .shows("Mend ServiceDomainMapping blog/search")
            .await
            .contains(MARKUP)
    );
    assert_eq!(
        browser
            .evaluate("[document.title, document.querySelectorAll('main img, main script').length]")
            .await,
        json!(["Open tasks · Pointsman", 0])
    );
    browser.activate("Start").await;
    browser.shows("in progress").await;
    browser.photograph("tasks").await;

    browser.activate("Revisions").await;
    browser
        .shows("Changed ServiceDomainMapping shop/store")
        .await;
    browser.activate(&format!("Revision {good}")).await;
    assert!(
        browser
            .shows("What a rollback would change")
            .await
            .contains(&canary.port.to_string())
    );
    browser.photograph("revision").await;
    browser.activate("Roll back to revision").await;
    browser.shows(&format!("Held at revision {good}")).await;
    browser.photograph("revisions").await;
    for gateway in &stack.gateways {
        let is_old = async || {
            gateway
                .https("shop.test", "/")
                .try_send()
                .await
                .is_ok_and(|answer| answer.try_echo().is_some_and(|echo| echo.name == "web"))
        };
        eventually("the old backend", is_old).await;
    }
    browser.activate("See the draft").await;
    assert!(
        browser
            .shows("What publishing would change")
            .await
            .contains("shop/store")
    );
    browser.photograph("draft").await;
    browser.activate("Resume").await;
    assert!(!browser.shows("Published by").await.contains("Held at"));

    assert_eq!(browser.errors().await, json!([]));
    browser.activate("Sign out").await;
    browser.shows("API key").await;
    browser.open(&format!("{}/revisions", operator.url())).await;
    browser.shows("API key").await;
    browser.close().await;
}

#[tokio::test]
async fn an_edit_that_breaks_a_backend_shows_on_the_plot_and_one_button_undoes_it() {
    let stack = Stack::builder().start().await;
    let operator = &stack.operator;
    let (shop, _web, _canary) = furnish(&stack).await;
    let good = settled(operator).await;
    let send = async |times: usize, host: &str, status: u16| {
        for gateway in stack.gateways.iter().cycle().take(times) {
            assert_eq!(gateway.https(host, "/").send().await.status, status);
        }
    };
    send(30, "shop.test", 200).await;
    send(12, "api.shop.test", 200).await;
    let nobody = free_port();
    shop.service("next", nobody).await;
    shop.patch(
        "pmsdm/store",
        json!({"spec": {"service": "next", "internalPort": nobody}}),
    )
    .await;
    shop.programmed("pmsdm/store").await;
    let bad = settled(operator).await;
    send(8, "shop.test", 502).await;
    eventually("the errors to be summed", async || {
        data(operator.api("GET", "/traffic/history")).await["total"]["server_errors"] == 8
    })
    .await;

    let browser = Browser::start().await;
    browser.open(&operator.url()).await;
    browser.submit(ADMIN_KEY).await;
    browser.shows("api.shop.test").await;
    browser.activate("shop.test").await;
    assert!(
        browser
            .shows("8 server errors")
            .await
            .contains("38 requests")
    );
    browser.photograph("host").await;
    browser.open(&format!("{}/objects", operator.url())).await;
    browser.photograph("objects").await;
    browser.activate("Traffic").await;
    browser.shows("Most failing").await;
    browser.photograph("traffic").await;
    browser.activate("shop/store").await;
    browser.shows("dialled by name").await;
    browser.photograph("object").await;

    let errors = "[...document.querySelectorAll('rect.failing')].filter(bar => bar.getBoundingClientRect().height > 5)";
    let shown =
        format!("{errors}.reduce((sum, bar) => sum + Number(bar.textContent.split(': ')[1]), 0)");
    assert_eq!(browser.evaluate(&shown).await, 8);
    let mark = "document.querySelector('text.revision')";
    assert_eq!(
        browser.evaluate(&format!("{mark}.textContent")).await,
        bad.to_string()
    );
    let apart = format!("Math.abs({errors}[0].x.baseVal.value - {mark}.x.baseVal[0].value)");
    assert!(
        browser.evaluate(&apart).await.as_f64().unwrap() <= 5.5,
        "in its minute or the next"
    );

    let by_backend = browser
        .evaluate("document.querySelector('#by-backend tbody').innerText")
        .await;
    let rows = Vec::from_iter(by_backend.as_str().unwrap().lines());
    assert!(
        rows[0].contains(&format!(":{nobody}\t8\t0\t8 (100%)")) && rows[1].contains("\t30\t0\t0"),
        "{rows:?}"
    );
    browser.shows(&format!("→ {nobody}")).await;

    browser.activate("Undo its last change").await;
    browser
        .shows(&format!("will be served as it was at revision {good}"))
        .await;
    browser.photograph("undo").await;
    browser.activate("Confirm the rollback").await;
    assert!(!browser.shows("End its rollback").await.contains("Held at"));
    for gateway in &stack.gateways {
        gateway.https("shop.test", "/").until(200).await;
    }
    assert_eq!(browser.errors().await, json!([]));
    browser.close().await;
}

#[tokio::test]
async fn a_session_has_its_keys_rights_and_forms_need_its_token() {
    let stack = Stack::builder().gateways(&["caddy"]).start().await;
    let operator = &stack.operator;
    let _furniture = furnish(&stack).await;
    let live = settled(operator).await;
    let post = |path: &str, body: String| operator.request(path).method("POST").body(body);
    let sign_in = async |key: &str| {
        let response = post("/sign-in", format!("key={key}")).send().await;
        let cookie = response
            .header("set-cookie")
            .unwrap()
            .split(';')
            .next()
            .unwrap()
            .to_owned();
        let page = operator
            .request("/")
            .header("Cookie", &cookie)
            .send()
            .await
            .text();
        assert!(!cookie.contains(key) && !page.contains(key));
        (
            cookie,
            page.split("name=\"csrf\" value=\"")
                .nth(1)
                .unwrap()
                .split('"')
                .next()
                .unwrap()
                .to_owned(),
        )
    };
    let unpublish = |cookie: &str, token: &str| {
        post(
            "/revisions",
            format!("csrf={token}&command=unpublish&expected={live}"),
        )
        .header("Cookie", cookie)
    };
    let (admin, admin_token) = sign_in(ADMIN_KEY).await;
    let (viewer, viewer_token) = sign_in(&add_key(&stack, "viewer", "viewer", None).await).await;
    let (tenant, tenant_token) =
        sign_in(&add_key(&stack, "tenant", "admin", Some("shop")).await).await;
    for refused in [
        unpublish(&admin, ""),
        unpublish(&admin, &viewer_token),
        unpublish(&admin, &admin_token).header("Sec-Fetch-Site", "cross-site"),
        unpublish(&admin, &admin_token).header("Origin", "http://elsewhere.test"),
        unpublish(&viewer, &viewer_token),
        unpublish(&tenant, &tenant_token),
        post("/sign-in", format!("key={ADMIN_KEY}")).header("Origin", "http://elsewhere.test"),
        post("/tasks", format!("csrf={viewer_token}&id=x&status=done")).header("Cookie", &viewer),
    ] {
        assert_eq!(refused.send().await.status, 403, "{refused:?}");
    }
    assert_eq!(
        operator
            .request("/api/v1/me")
            .header("Cookie", &admin)
            .send()
            .await
            .status,
        401
    );
    assert_eq!(
        data(operator.api("GET", "/lifecycle")).await["unpublished"],
        false
    );

    let revision = format!("/revisions/{live}");
    let pages = [
        "/",
        "/traffic",
        "/hosts/shop.test",
        "/objects",
        "/domains",
        "/tasks",
        "/revisions",
        &revision,
        "/revisions/1",
        "/draft",
        "/explain",
    ];
    for path in pages {
        let signed_out = operator.request(path).send().await;
        assert!(
            signed_out
                .header("location")
                .unwrap()
                .starts_with("/sign-in"),
            "{path}"
        );
        let page = operator
            .request(path)
            .header("Cookie", &tenant)
            .send()
            .await;
        assert!(
            page.status == 200
                && !page.text().contains("blog")
                && !page.text().contains("name=\"command\""),
            "{path}: {page:?}"
        );
    }
    for path in [
        "/hosts/blog.test",
        "/objects/ServiceDomainMapping/blog/posts",
    ] {
        assert_eq!(
            operator
                .request(path)
                .header("Cookie", &tenant)
                .send()
                .await
                .status,
            404
        );
        assert_eq!(
            operator
                .request(path)
                .header("Cookie", &viewer)
                .send()
                .await
                .status,
            200
        );
    }

    add_key(&stack, "viewer", "viewer", None).await;
    assert_eq!(
        operator
            .request("/")
            .header("Cookie", &viewer)
            .send()
            .await
            .status,
        303,
        "it ends with its key"
    );
    assert_eq!(unpublish(&admin, &admin_token).send().await.status, 303);
    assert_eq!(
        data(operator.api("GET", "/lifecycle")).await["unpublished"],
        true
    );
}

#[tokio::test]
async fn pages_stay_small_with_ten_thousand_routes() {
    let stack = Stack::builder()
        .env("POINTSMAN_DEFAULT_LIMITS", "maxConfigCost=20000")
        .gateways(&[])
        .start()
        .await;
    let operator = &stack.operator;
    let ns = stack.namespace().await;
    ns.put(
        "Upstream",
        "web",
        json!({"endpoints": [{"url": "https://web.example"}]}),
    )
    .await;
    for number in 0..200 {
        let hosts: Vec<_> = (0..50)
            .map(|host| ns.host(&format!("h{}-{host}", number % 4)))
            .collect();
        let http = json!({"pathPrefix": format!("/p{number}")});
        ns.put(
            "Route",
            &format!("r{number}"),
            json!({"upstream": "web", "hosts": hosts, "match": {"http": http}}),
        )
        .await;
    }
    ns.wait("route/r199", "Ready=True").await;
    let signed_in = operator
        .request("/sign-in")
        .method("POST")
        .body(format!("key={ADMIN_KEY}"))
        .send()
        .await;
    let cookie = signed_in
        .header("set-cookie")
        .unwrap()
        .split(';')
        .next()
        .unwrap();
    let live = format!("/revisions/{}", settled(operator).await);
    for (path, wanted) in [
        ("/", "1 to 25 of 200 hosts"),
        ("/?q=h3-&offset=25", "href=\"?q=h3-&amp;offset=0\""),
        ("/?q=/p199", "1 to 25 of 50 hosts"),
        (
            &format!("/hosts/{}", ns.host("h1-7")),
            "1 to 50 of 50 routes",
        ),
        ("/objects?offset=200", "201 to 201 of 201 objects"),
        (&live, "This revision is live"),
        ("/revisions/1", "Roll back to revision 1"),
    ] {
        let page = operator
            .request(path)
            .header("Cookie", cookie)
            .send()
            .await
            .text();
        assert!(
            page.contains(wanted) && page.len() < 300_000,
            "{path}: {} bytes",
            page.len()
        );
    }
}
