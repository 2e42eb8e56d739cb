//! Search, Explain, tasks and policies in the dashboard, in a real browser.

use super::browser::{Browser, ENTER};
use super::{add_key, data, refusal, settled};
use crate::gateway_api::{Scene, listener, put};
use crate::harness::*;

struct Visit<'a> {
    browser: Browser,
    operator: &'a Operator,
}

impl Visit<'_> {
    /// The text of the page's content.
    async fn open(&self, target: &str) -> String {
        self.browser
            .open(&format!("{}{target}", self.operator.url()))
            .await;
        self.text("main").await
    }

    async fn text(&self, selector: &str) -> String {
        let script = format!("document.querySelector({selector:?})?.innerText ?? ''");
        self.browser
            .evaluate(&script)
            .await
            .as_str()
            .unwrap()
            .into()
    }

    async fn links(&self, selector: &str) -> String {
        let script = format!(
            "[...document.querySelectorAll('{selector} a')].map(it => it.pathname).join(' ')"
        );
        self.browser
            .evaluate(&script)
            .await
            .as_str()
            .unwrap()
            .into()
    }
}

#[track_caller]
fn assert_has(text: &str, all: &[&str]) {
    for wanted in all {
        assert!(text.contains(wanted), "no {wanted:?} in:\n{text}");
    }
}

fn route(upstream: &str, host: &str, http: Value) -> Value {
    json!({"upstream": upstream, "hosts": [host], "match": {"http": http}})
}

fn under(path: &str) -> Value {
    json!({"pathPrefix": path})
}

/// Values of the platform's policy, which the tenant must not see.
const PLATFORMS_VALUES: [&str; 7] = [
    "platform-wide",
    "4321",
    "zebra",
    "198.51.100",
    "47s",
    "87654",
    "3 more",
];

async fn furnish(scene: &Scene) -> Namespace {
    let shop = scene.cluster.namespace_named("shop").await;
    for (name, enabled) in [("web", true), ("next", true), ("old", false)] {
        let spec =
            json!({"enabled": enabled, "endpoints": [{"url": format!("https://{name}.example")}]});
        shop.put("Upstream", name, spec).await;
    }
    let both = json!([{"name": "X-Beta", "value": "yes"}, {"name": "X-Plan", "value": "gold"}]);
    let split = json!({
        "hosts": ["shop.test"], "match": {"http": {"pathPrefix": "/beta", "headers": both}},
        "split": [{"upstream": "web", "weight": 9}, {"upstream": "next", "weight": 1}],
        "headers": {"request": {"set": {"X-Tier": "beta"}}},
    });
    let mut off = route("web", "off.test", under("/"));
    off["enabled"] = false.into();
    for (name, spec) in [
        ("web", route("web", "shop.test", under("/store"))),
        ("beta", split),
        (
            "orders",
            route(
                "web",
                "shop.test",
                json!({"pathPrefix": "/orders", "methods": ["POST"]}),
            ),
        ),
        ("legacy", route("old", "legacy.test", under("/"))),
        ("off", off),
        ("books", route("web", "bücher.test", under("/"))),
        ("unproved", route("web", "www.unproved.example", under("/"))),
        ("broken", route("absent", "broken.test", under("/"))),
    ] {
        shop.put("Route", name, spec).await;
    }

    shop.put("Service", "web", json!({"ports": [{"port": 80}]}))
        .await;
    let idle = listener("idle", 8080, json!({"hostname": "idle.test"}));
    for (name, listeners) in [
        ("public", json!([listener("web", 80, json!({})), idle])),
        ("inner", json!([listener("web", 80, json!({}))])),
    ] {
        put(
            &shop,
            "Gateway",
            name,
            json!({"gatewayClassName": "pointsman-traefik", "listeners": listeners}),
        )
        .await;
    }
    let parents = ["public", "inner"].map(|name| json!({"name": name, "sectionName": "web"}));
    let rules = json!([{"backendRefs": [{"name": "web", "port": 80}]}]);
    put(
        &shop,
        "HTTPRoute",
        "twice",
        json!({"parentRefs": parents, "hostnames": ["twice.test"], "rules": rules}),
    )
    .await;
    put(
        &shop,
        "HTTPRoute",
        "anyhost",
        json!({"parentRefs": [parents[1]], "rules": rules}),
    )
    .await;

    let target = json!([{"group": "pointsman.dev", "kind": "Route", "name": "web"}]);
    shop.put(
        "TrafficPolicy",
        "defaults",
        json!({"targetRefs": target, "compress": true}),
    )
    .await;
    scene
        .system
        .put("TrafficPolicy", "platform-wide", platforms_policy(4321))
        .await;
    scene
        .system
        .wait("pmpolicy/platform-wide", "Ready=True")
        .await;
    shop.wait("pmpolicy/defaults", "Ready=True").await;
    shop.wait("route/legacy", "Ready=True").await;
    shop
}

fn platforms_policy(rate: u32) -> Value {
    json!({
        "targetRefs": [{"group": "", "kind": "Namespace", "name": "*"}],
        "plugins": {"items": [{"ref": "ip-allowlist", "config": {"cidrs": [format!("198.51.100.{}/32", rate % 100)]}}]},
        "rateLimit": {"rate": rate},
        "cors": {"allowedOrigins": [format!("https://zebra{rate}.example")]},
        "timeout": "47s",
        "maxRequestBody": 87654,
        "retry": {"attempts": 3},
        "autoRollback": {"minRequests": 4321},
    })
}

#[tokio::test]
async fn a_tenant_finds_its_objects_and_sees_what_they_do() {
    let scene = Scene::start(Stack::builder().gateways(&[]), "standard").await;
    let shop = furnish(&scene).await;
    let key = add_key(&scene, "shop", "operator", Some("shop")).await;
    let visit = Visit {
        browser: Browser::start().await,
        operator: &scene.operator,
    };

    visit.open("/objects?kind=TrafficPolicy&q=web").await;
    visit.browser.photograph("sign-in").await;
    visit.browser.submit("not-the-key").await;
    visit.browser.shows("Invalid API key").await;
    visit.browser.errors().await;
    visit.browser.submit(&key).await;
    assert_has(
        &visit.browser.shows("1 to 1 of 1 objects").await,
        &["shop/defaults", "Limits of shop", "maxConfigCost"],
    );
    visit.browser.photograph("objects-of-a-team").await;

    search_finds_every_spelling(&visit).await;
    what_is_disabled_says_so(&visit).await;
    explain_takes_headers_and_gives_reasons(&visit).await;
    policies_show_without_the_values_of_others(&visit, &scene).await;
    tasks_follow_their_objects(&visit, &shop).await;
    assert_eq!(visit.browser.errors().await, json!([]));
    visit.browser.close().await;
}

async fn search_finds_every_spelling(visit: &Visit<'_>) {
    let search = async |query: &str| {
        visit.open("/").await;
        visit.browser.tab_to("Host, path").await;
        visit.browser.submit(query).await;
        eventually("the results", async || {
            visit
                .browser
                .evaluate("location.search != '' && document.readyState == 'complete'")
                .await
                == true
        })
        .await;
        visit.text("main").await
    };
    eventually("the Gateways' routes", async || {
        visit.open("/").await.contains("shop/anyhost")
    })
    .await;
    for (query, found) in [
        ("idle.test", "Gateway shop/public"),
        ("www.unproved.example", "Route shop/unproved"),
        ("shop/web", "Route shop/web"),
        (
            " HTTPS://Shop.test:443/store/cart?id=7#top",
            "Route shop/web",
        ),
        ("bücher", "Route shop/books"),
        ("https://BÜCHER.test/", "Route shop/books"),
        ("xn--bcher-kva.test", "Route shop/books"),
        ("defaults", "TrafficPolicy shop/defaults"),
    ] {
        let page = search(query).await;
        assert!(
            page.contains(found) && !page.contains("shop/orders"),
            "{query}:\n{page}"
        );
    }
    assert_has(
        &search("twice.test").await,
        &["on Gateway shop/public", "on Gateway shop/inner"],
    );
    search("test").await;
    visit.browser.photograph("search").await;

    visit.open("/").await;
    visit.browser.activate("*").await;
    assert_has(
        &visit.browser.shows("1 to 1 of 1 routes").await,
        &["HTTPRoute shop/anyhost"],
    );
}

async fn what_is_disabled_says_so(visit: &Visit<'_>) {
    let host = visit.open("/hosts/legacy.test").await;
    assert_has(
        &host,
        &["503 upstream_disabled", "The Upstream old is disabled"],
    );
    for object in ["Route/shop/legacy", "Route/shop/off", "Upstream/shop/old"] {
        visit.open(&format!("/objects/{object}")).await;
        assert_eq!(visit.text("main .badge").await, "Disabled", "{object}");
    }
}

async fn explain_takes_headers_and_gives_reasons(visit: &Visit<'_>) {
    let browser = &visit.browser;
    visit.open("/explain?url=https://shop.test/beta").await;
    browser.tab_to("Headers of the request").await;
    browser
        .press(&format!("X-Beta: yes{ENTER}X-Plan: gold"))
        .await;
    browser.activate("Explain").await;
    assert_has(
        &browser.shows("sets X-Tier").await,
        &[
            "weight 9: https://web.example",
            "weight 1: https://next.example",
        ],
    );
    assert_has(
        &visit.links("#answer").await,
        &["/objects/Route/shop/beta", "/objects/Upstream/shop/web"],
    );
    browser.photograph("explain-of-a-team").await;

    let missed = visit.open("/explain?url=https://shop.test/orders").await;
    assert_has(&missed, &["Route shop/orders: it takes only POST"]);
}

async fn policies_show_without_the_values_of_others(visit: &Visit<'_>, scene: &Scene) {
    visit.open("/objects/TrafficPolicy/shop/defaults").await;
    assert_eq!(visit.links("#policies").await, "/objects/Route/shop/web");
    visit.browser.photograph("policy").await;
    visit.open("/objects/Route/shop/web").await;
    let filters = [
        "compress\tTrafficPolicy shop/defaults",
        "ip-allowlist\tanother namespace",
    ];
    assert_has(&visit.text("#policies").await, &filters);
    visit.browser.photograph("route-with-policies").await;

    settled(visit.operator).await;
    scene
        .system
        .put("TrafficPolicy", "platform-wide", platforms_policy(14321))
        .await;
    scene
        .system
        .wait("pmpolicy/platform-wide", "Ready=True")
        .await;
    let live = settled(visit.operator).await;
    let explain = "/explain?url=https://shop.test/store";
    let whole = visit.operator.api("GET", explain).send().await.text();
    assert_has(
        &whole,
        &["platform-wide", "4321", "zebra", "47s", "87654", "3 more"],
    );
    assert_has(
        &visit.open(explain).await,
        &[
            "(set by another namespace)",
            "from TrafficPolicy shop/defaults",
        ],
    );

    let mut pages = vec![
        explain.to_owned(),
        "/objects/Route/shop/web".into(),
        "/?q=platform".into(),
    ];
    pages.extend((1..=live).map(|number| format!("/revisions/{number}")));
    let mut seen = Vec::new();
    for page in pages {
        seen.push(visit.open(&page).await);
    }
    let key = add_key(scene, "reader", "viewer", Some("shop")).await;
    let diffs = (1..=live).map(|number| format!("/revisions/{live}/diff?from={number}"));
    for target in diffs.chain([
        explain.into(),
        format!("/revisions/{}/diff?from=1", live - 1),
    ]) {
        let request = visit.operator.request(&format!("/api/v1{target}"));
        seen.push(data(request.header("X-API-Key", &key)).await.to_string());
    }
    for text in seen {
        assert!(
            PLATFORMS_VALUES.iter().all(|value| !text.contains(value)),
            "{text}"
        );
    }
}

async fn tasks_follow_their_objects(visit: &Visit<'_>, shop: &Namespace) {
    let browser = &visit.browser;
    let task_of = async |route: &str, status: &str| {
        eventually(&format!("the task of {route} to be {status}"), async || {
            let tasks = data(visit.operator.api("GET", "/tasks")).await;
            let is_it = |task: &&Value| {
                task["object"] == format!("Route/shop/{route}") && task["status"] == status
            };
            tasks
                .as_array()
                .unwrap()
                .iter()
                .find(is_it)
                .cloned()
                .ok_or(tasks)
        })
        .await
    };
    let press = async |task: &Value| {
        let form = format!("document.querySelector('input[value={}]').form", task["id"]);
        browser
            .evaluate(&format!("{form}.querySelector('button').click()"))
            .await;
    };
    let set = |task: &Value, status: &str| {
        let path = format!("/tasks/{}", task["id"].as_str().unwrap());
        visit
            .operator
            .api("PUT", &path)
            .json(&json!({"status": status}))
    };

    let task = task_of("broken", "todo").await;
    visit.open("/tasks").await;
    press(&task).await;
    browser.shows("in progress").await;
    press(&task).await;
    assert_has(
        &browser.shows("That task stays open").await,
        &["Route shop/broken"],
    );
    browser.photograph("task-stays-open").await;
    assert_eq!(refusal(set(&task, "done")).await, "409 task_still_needed");

    data(set(&task, "todo")).await;
    visit.open("/tasks").await;
    shop.delete("route/broken").await;
    task_of("broken", "done").await;
    press(&task).await;
    assert!(!browser.shows("stays closed").await.contains("shop/broken"));
    assert_eq!(
        refusal(set(&task, "in_progress")).await,
        "409 task_not_needed"
    );
    task_of("broken", "done").await;
}
