//! The dashboard shows what is served, who changed it, and how to go back.

use super::browser::Browser;
use super::lifecycle::{answers_from, answers_with, is_refused, succeeds};
use super::{data, map, settled};
use crate::harness::*;

struct Scene {
    stack: Stack,
    postgres: Postgres,
    browser: Browser,
    shop: Namespace,
    web: Backend,
}

#[tokio::test]
async fn the_dashboard_tells_the_truth_about_holds_history_and_counts() {
    let postgres = Postgres::start().await;
    let stack = Stack::builder()
        .gateways(&["traefik"])
        .database(&postgres.database)
        .start()
        .await;
    let shop = stack.cluster.namespace_named("shop").await;
    let web = shop.backend("web").await;
    let browser = Browser::start().await;
    browser.open(&stack.operator.url()).await;
    browser.submit(ADMIN_KEY).await;
    browser.shows("live revision").await;
    let scene = Scene {
        stack,
        postgres,
        browser,
        shop,
        web,
    };
    map(&scene.shop, "app", "web", scene.web.port).await;
    scene.shop.programmed("pmsdm/app").await;

    let slow = scene.stack.gateways[0]
        .http(&scene.shop.host("slow"), "/")
        .header("x-echo-delay", "10500");
    map(&scene.shop, "slow", "web", scene.web.port).await;
    scene.shop.programmed("pmsdm/slow").await;
    tokio::join!(slow.send(), async {
        scene
            .a_hold_shows_what_is_served_and_resume_checks_as_publish_does()
            .await;
        scene
            .the_button_beside_a_revision_goes_to_what_was_live()
            .await;
    });
    scene
        .shows("/objects/pmsdm/shop/slow", "95th percentile over 10 s")
        .await;
    scene
        .a_plot_marks_only_the_revisions_that_changed_its_object()
        .await;
    scene
        .the_draft_lists_a_lost_guard_with_the_new_owner_and_values_are_shown()
        .await;
    scene
        .a_deleted_route_is_reachable_and_a_double_click_brings_it_back()
        .await;
    scene.an_unpublish_is_shown().await;
    scene.the_warning_about_a_paused_agent_stays().await;
    scene.a_database_that_hangs_is_named().await;
    scene.browser.close().await;
}

impl Scene {
    /// Opens the page again until it shows `text`.
    async fn shows(&self, path: &str, text: &str) -> String {
        eventually(&format!("{path} to show {text:?}"), async || {
            self.browser
                .open(&format!("{}{path}", self.stack.operator.url()))
                .await;
            let shown = self.browser.shows("").await;
            if shown.contains(text) {
                Ok(shown)
            } else {
                Err(shown)
            }
        })
        .await
    }

    async fn hold(&self) -> i64 {
        let live = settled(&self.stack.operator).await;
        succeeds(&self.stack.operator, &["rollback", &live.to_string()]).await;
        live
    }

    async fn marks(&self) -> Vec<String> {
        let marks = self
            .browser
            .evaluate("[...document.querySelectorAll('.marks li')].map(mark => mark.textContent)")
            .await;
        serde_json::from_value(marks).unwrap()
    }

    /// Sends the form of the button twice at once, and gives both statuses.
    async fn double_click(&self, label: &str) -> Vec<u16> {
        let form = format!(
            "[...document.querySelectorAll('button')].find(it => it.innerText.startsWith({label:?})).form"
        );
        let form = self.browser.evaluate(&format!("(form => [form.getAttribute('action'), new URLSearchParams(new FormData(form)).toString()])({form})")).await;
        let request = self
            .stack
            .operator
            .request(form[0].as_str().unwrap())
            .method("POST");
        let request = request
            .header("Cookie", self.browser.cookie().await)
            .body(form[1].as_str().unwrap());
        let (first, second) = tokio::join!(request.send(), request.send());
        vec![first.status, second.status, request.send().await.status]
    }

    async fn a_hold_shows_what_is_served_and_resume_checks_as_publish_does(&self) {
        let Self {
            stack,
            shop,
            browser,
            ..
        } = self;
        let host = shop.host("api");
        let route = json!({"upstream": "api", "hosts": [host], "match": {"http": {}}, "protocolConfig": {"autoRedirectToHttps": false}});
        shop.put("Route", "api", route).await;
        answers_with(stack, &host, 503).await;
        self.hold().await;
        shop.apply(json!({"apiVersion": "pointsman.dev/v1alpha1", "kind": "Upstream", "metadata": {"name": "api"}, "spec": {"endpoints": [{"url": self.web.url}]}}).to_string()).await;
        shop.wait("route/api", "Ready=False/Held").await;
        for path in ["/", "/objects/Route/shop/api"] {
            self.shows(
                path,
                "What is served responds with 503 upstream_not_found. A change waits in the draft.",
            )
            .await;
        }
        succeeds(&stack.operator, &["resume"]).await;
        shop.programmed("route/api").await;
        let page = self
            .shows(
                "/revisions",
                "Upstream shop/api by kubectl-client-side-apply at 20",
            )
            .await;
        assert!(!page.contains("shop/api by admin"), "{page}");

        self.hold().await;
        shop.patch("route/api", json!({"spec": {"upstream": "apii"}}))
            .await;
        shop.wait("route/api", "ResolvedRefs=False").await;
        let page = self
            .shows(
                "/objects/Route/shop/api",
                "It is served as it was before the draft. In the draft it is UpstreamNotFound",
            )
            .await;
        let (served, draft) = page
            .split_once("Served spec")
            .unwrap()
            .1
            .split_once("Spec in the draft")
            .unwrap();
        assert!(
            served.contains("upstream: api\n") && draft.contains("upstream: apii"),
            "{page}"
        );
        browser.photograph("object-held").await;
        is_refused(&stack.operator, &["resume"], "publish_not_ready").await;
        self.shows("/draft", "1 blocker").await;
        browser.activate("Resume").await;
        browser.shows("Go ahead although routes will break").await;
        answers_with(stack, &host, 200).await;
        shop.patch("route/api", json!({"spec": {"upstream": "api"}}))
            .await;
        shop.programmed("route/api").await;
        succeeds(&stack.operator, &["resume"]).await;
    }

    async fn the_button_beside_a_revision_goes_to_what_was_live(&self) {
        let Self {
            stack,
            shop,
            browser,
            ..
        } = self;
        let operator = &stack.operator;
        let good = settled(operator).await;
        map(shop, "app", "web", free_port()).await;
        answers_with(stack, &shop.host("app"), 502).await;
        settled(operator).await;
        map(shop, "unrelated", "web", self.web.port).await;
        shop.programmed("pmsdm/unrelated").await;
        settled(operator).await;
        succeeds(operator, &["rollback", &good.to_string()]).await;
        let fixed = shop.backend("fixed").await;
        map(shop, "app", "fixed", fixed.port).await;
        shop.wait("pmsdm/app", "Programmed=False/Held").await;
        succeeds(operator, &["resume"]).await;
        answers_from(stack, &shop.host("app"), "fixed").await;
        let newest = settled(operator).await;

        self.shows("/objects/pmsdm/shop/app", "Undo its last change")
            .await;
        browser.activate("Undo its last change").await;
        browser
            .shows(&format!("as it was at revision {good},"))
            .await;
        let marks = eventually("the marks", async || {
            self.shows("/traffic", "Most failing").await;
            Some(self.marks().await).filter(|marks| marks.len() > 1)
        })
        .await;
        assert!(
            marks[0].starts_with(&format!("Revision {newest}")) && marks[0].contains("resume"),
            "{marks:?}"
        );
        assert!(
            marks[0].contains(&format!("Roll everyone back to {good}…"))
                && marks[1].contains("rollback"),
            "{marks:?}"
        );
        browser.photograph("traffic-marks").await;
        browser.activate("Roll everyone back").await;
        browser.shows("Nothing has changed yet").await;
        assert_eq!(settled(operator).await, newest);
        assert_eq!(self.double_click("Confirm the rollback").await, [303; 3]);
        answers_from(stack, &shop.host("app"), "web").await;
        let page = self
            .shows(
                "/revisions",
                &format!("rollback from revision {newest} to {good}"),
            )
            .await;
        assert!(
            page.contains(&format!("resume from revision {good} to {newest}"))
                && page.contains("\tadmin"),
            "{page}"
        );
        map(shop, "app", "web", self.web.port).await;
        shop.programmed("pmsdm/app").await;
        succeeds(operator, &["resume"]).await;
    }

    async fn a_plot_marks_only_the_revisions_that_changed_its_object(&self) {
        let Self { stack, shop, .. } = self;
        map(shop, "unrelated", "web", free_port()).await;
        shop.programmed("pmsdm/unrelated").await;
        let guilty = settled(&stack.operator).await;
        for number in 0..15 {
            let name = format!("other{number}");
            shop.put(
                "Route",
                &name,
                json!({"upstream": "api", "hosts": [shop.host(&name)], "match": {"http": {}}}),
            )
            .await;
            shop.wait(&format!("route/{name}"), "Ready=True").await;
        }
        assert!(settled(&stack.operator).await > guilty + 8);
        for path in [
            "/objects/pmsdm/shop/unrelated".into(),
            format!("/hosts/{}", shop.host("unrelated")),
        ] {
            self.shows(&path, "The last hour").await;
            let marks = self.marks().await;
            assert!(
                marks[0].starts_with(&format!("Revision {guilty}"))
                    && !marks.concat().contains("other"),
                "{marks:?}"
            );
        }
    }

    async fn the_draft_lists_a_lost_guard_with_the_new_owner_and_values_are_shown(&self) {
        let Self {
            stack,
            shop,
            browser,
            ..
        } = self;
        let host = shop.host("admin");
        for range in ["192.0.2.0/24", "0.0.0.0/0"] {
            let plugins = json!({"items": [{"ref": "ip-allowlist", "config": {"cidrs": [range]}}]});
            shop.put("pmsdm", "admin", json!({"domain": host, "service": "web", "internalPort": self.web.port, "plugins": plugins})).await;
            shop.programmed("pmsdm/admin").await;
            settled(&stack.operator).await;
        }
        let live = self.hold().await;
        for path in [
            format!("/revisions/{live}"),
            "/objects/pmsdm/shop/admin".into(),
        ] {
            self.shows(&path, r#"cidrs: ["192.0.2.0/24"] → ["0.0.0.0/0"]"#)
                .await;
        }

        let blog = stack.cluster.namespace_named("blog").await;
        shop.delete("pmsdm/admin").await;
        blog.put(
            "Upstream",
            "web",
            json!({"endpoints": [{"url": self.web.url}]}),
        )
        .await;
        blog.put(
            "Route",
            "open",
            json!({"upstream": "web", "hosts": [host], "match": {"http": {}}}),
        )
        .await;
        blog.wait("route/open", "Programmed=False/Held").await;
        let page = self.shows("/draft", "1 dropped guard").await;
        for wanted in [
            "loses the guard ip-allowlist",
            "go to Route blog/open",
            "removed ServiceDomainMapping shop/admin",
        ] {
            assert!(page.contains(wanted), "{wanted}: {page}");
        }
        browser.photograph("draft-guard").await;
        succeeds(&stack.operator, &["resume", "--force"]).await;
    }

    async fn a_deleted_route_is_reachable_and_a_double_click_brings_it_back(&self) {
        let Self {
            stack,
            shop,
            browser,
            ..
        } = self;
        let host = shop.host("app");
        shop.delete("pmsdm/app").await;
        answers_with(stack, &host, 404).await;
        settled(&stack.operator).await;
        self.shows("/revisions", "Removed ServiceDomainMapping shop/app")
            .await;
        browser.activate("shop/app").await;
        browser.shows("It is not served.").await;
        browser.photograph("object-deleted").await;
        self.shows(&format!("/hosts/{host}"), "No route serves this host now")
            .await;
        browser.photograph("host-deleted").await;
        browser.activate("Undo its last change").await;
        browser.shows("Nothing has changed yet").await;
        assert_eq!(self.double_click("Confirm the rollback").await, [303; 3]);
        answers_from(stack, &host, "web").await;
        self.shows("/revisions", "shop/app, rolled back by admin")
            .await;
        browser.photograph("revisions-rolled-back").await;
        self.shows("/objects/pmsdm/shop/app", "served until its rollback ends")
            .await;
        browser.photograph("object-rolled-back").await;
    }

    async fn an_unpublish_is_shown(&self) {
        let operator = &self.stack.operator;
        let live = settled(operator).await;
        succeeds(operator, &["unpublish"]).await;
        self.shows("/revisions", &format!("unpublish at revision {live}"))
            .await;
        assert_eq!(
            self.browser
                .evaluate("document.querySelectorAll('.badge.good').length")
                .await,
            0
        );
        let listed = succeeds(operator, &["revisions"]).await;
        assert!(
            listed.contains("(unpublish of the whole gateway") && !listed.contains('*'),
            "{listed}"
        );
        succeeds(operator, &["publish"]).await;
    }

    async fn the_warning_about_a_paused_agent_stays(&self) {
        let agent = &self.stack.gateways[0].agent;
        let pods = async || {
            data(self.stack.operator.api("GET", "/traffic/history")).await["gateway_pods"].take()
        };
        agent.signal("STOP");
        eventually("its Lease to run out", async || pods().await == 0).await;
        self.shows("/traffic", "A gateway pod stopped reporting")
            .await;
        assert!(
            succeeds(&self.stack.operator, &["top"])
                .await
                .contains("stopped reporting")
        );
        agent.signal("CONT");
    }

    async fn a_database_that_hangs_is_named(&self) {
        use sea_orm::{ConnectionTrait, TransactionTrait};
        let connection = self.postgres.database.connect().await.unwrap();
        let lock = connection.begin().await.unwrap();
        lock.execute_unprepared("LOCK TABLE object_versions")
            .await
            .unwrap();
        let page = self
            .shows(
                "/objects/pmsdm/shop/slow",
                "Revisions are not marked: the database is unavailable",
            )
            .await;
        assert!(
            page.contains("The history is missing: the database is unavailable")
                && page.contains("1 request"),
            "{page}"
        );
        self.browser.photograph("object-no-store").await;
        lock.rollback().await.unwrap();
    }
}
