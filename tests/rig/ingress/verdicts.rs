//! What people are told of an Ingress: in Events, the API, the dashboard, metrics and the command line.

use super::*;
use crate::console::data;

#[tokio::test]
async fn an_edit_of_annotations_alone_takes_effect_and_is_told() {
    let stack = Stack::shared().await;
    let ns = team(stack).await;
    let _web = app(&ns, "web").await;
    let place = ns.host("shop") + "/";
    for (annotations, answer, type_, reason, saying) in [
        (&[][..], "web", "Normal", "Served", "as written"),
        (
            &[OFFICE, ("limit-rate", "5")],
            "403",
            "Warning",
            "Differs",
            "limit-rate",
        ),
        (
            &[("enable-modsecurity", "true")],
            "503",
            "Warning",
            "NotCarriedOver",
            "ModSecurity",
        ),
        (
            &[("enable-modsecurity", "false")],
            "web",
            "Normal",
            "Served",
            "as written",
        ),
    ] {
        let stored = ns
            .put_object(simple("shop", "pointsman", annotations, &place))
            .await;
        assert_eq!(stored["metadata"]["generation"], 1);
        expect(&stack.gateways, &[(&place, answer)]).await;
        assert_eq!(event(&ns, "shop", reason, saying).await["type"], type_);
    }
    ns.delete("svc/web").await;
    event(&ns, "shop", "ServiceNotFound", "\"web\"").await;
    ns.delete("ing/shop").await;
    expect(&stack.gateways, &[(&place, "404")]).await;
}

#[tokio::test]
async fn an_ingress_is_counted_explained_compared_and_rolled_back() {
    let stack = Stack::builder().start().await;
    let ns = team(&stack).await;
    let operator = &stack.operator;
    let _web = app(&ns, "web").await;
    ns.put_object(simple("shop", "pointsman", &[], "shop.test/"))
        .await;
    ns.put_object(simple("admin", "pointsman", &[OFFICE], "shop.test/admin"))
        .await;
    ns.put_object(simple(
        "waf",
        "pointsman",
        &[("enable-modsecurity", "true")],
        "shop.test/waf",
    ))
    .await;
    let mut cases = [
        ("shop.test/admin", "403"),
        ("shop.test/waf", "503"),
        ("shop.test/", "web"),
    ];
    expect(&stack.gateways, &cases).await;
    for gateway in &stack.gateways {
        for (name, code) in [("shop", "200"), ("admin", "403"), ("waf", "503")] {
            let labels = [
                ("kind", "Ingress"),
                ("namespace", &*ns.name),
                ("name", name),
                ("code", code),
            ];
            let counted = async || {
                gateway
                    .series()
                    .await
                    .get("pointsman_requests_total", &labels)
                    > 0.0
            };
            eventually(&format!("{gateway} to count {labels:?}"), counted).await;
        }
    }

    eventually("the API to list the one that is closed", async || {
        let unready = data(operator.api("GET", "/objects?kind=Ingress&ready=false")).await;
        if unready[1].is_null() && unready[0].to_string().contains("ModSecurity") {
            Ok(())
        } else {
            Err(unready)
        }
    })
    .await;
    let routes = data(operator.api("GET", "/hosts/shop.test"))
        .await
        .to_string();
    assert!(
        ["Ingress", "/admin", "/waf"]
            .iter()
            .all(|text| routes.contains(text)),
        "{routes}"
    );
    let form = operator
        .request("/sign-in")
        .method("POST")
        .header("Origin", operator.url());
    let form = form
        .header("Content-Type", "application/x-www-form-urlencoded")
        .body(format!("key={ADMIN_KEY}"));
    let signed_in = form.send().await;
    let cookie = signed_in
        .header("set-cookie")
        .unwrap_or_else(|| panic!("{signed_in:?}"))
        .split(';')
        .next()
        .unwrap();
    for (page, text) in [
        (format!("/objects/Ingress/{ns}/waf"), "ModSecurity"),
        ("/hosts/shop.test".into(), "/admin"),
    ] {
        let shown = operator
            .request(&page)
            .header("Cookie", cookie)
            .send()
            .await;
        assert!(
            shown.status == 200 && shown.text().contains(text),
            "{page}: {shown:?}"
        );
    }

    let (_, explained) = json_of(live(&ns, "explain http://shop.test/admin/x")).await;
    let found = [
        &explained["object"]["kind"],
        &explained["object"]["name"],
        &explained["plugins"][0]["name"],
    ];
    assert_eq!(found, ["Ingress", "admin", "ip-allowlist"]);
    let mut opened = simple("admin", "pointsman", &[], "shop.test/admin");
    opened["metadata"]["namespace"] = ns.name.as_str().into();
    let (code, compared) = json_of(live(&ns, "diff -f -").input(opened.to_string())).await;
    assert_eq!(
        (code, &compared["alerts"][0]["reason"]),
        (1, &json!("GuardLost")),
        "{compared}"
    );

    let settled = async |after: i64| {
        eventually("a revision", async || {
            let audit = data(operator.api("GET", "/admin/audit")).await;
            audit["live_revision"]
                .as_i64()
                .filter(|live| audit["healthy"] == true && *live > after)
        })
        .await
    };
    let good = settled(0).await;
    ns.put_object(opened).await;
    cases[0].1 = "web";
    expect(&stack.gateways, &cases).await;
    let bad = settled(good).await;
    let changes = data(operator.api("GET", &format!("/revisions/{bad}/changes")))
        .await
        .to_string();
    assert!(
        changes.contains("Ingress") && changes.contains("admin"),
        "{changes}"
    );
    data(
        operator
            .api("POST", "/rollback")
            .json(&json!({"expected_revision": bad, "revision": good})),
    )
    .await;
    cases[0].1 = "403";
    expect(&stack.gateways, &cases).await;
}
