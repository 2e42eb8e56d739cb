use super::*;

const FINALIZER: &str = "pointsman.dev/in-use";

async fn used_by(ns: &Namespace, name: &str, count: u32) -> Value {
    eventually(&format!("{name} to be used by {count}"), async || {
        let plugin = ns.get(&format!("plugin/{name}")).await;
        if plugin["status"]["usedBy"] == count {
            Ok(plugin)
        } else {
            Err(plugin)
        }
    })
    .await
}

#[tokio::test]
async fn a_plugin_is_held_and_keeps_running_only_while_it_is_in_use() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    ns.put("Tenant", &ns.name, json!({})).await;
    let child = child_of(&ns).await;
    script(&ns, "gate", "guard", "reject(418);").await;
    let unused = used_by(&ns, "gate", 0).await;
    let eligible: chrono::DateTime<chrono::Utc> = unused["status"]["gcEligibleAt"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    assert_eq!(
        (eligible - chrono::Utc::now() + chrono::TimeDelta::hours(1)).num_days(),
        30
    );
    assert_eq!(unused["metadata"]["finalizers"], Value::Null);

    upstream(&ns, "web", &web, json!({})).await;
    route(
        &ns,
        "gated",
        "web",
        json!({"plugins": {"items": [{"ref": "gate"}, {"ref": "gate"}]}}),
    )
    .await;
    route(
        &child,
        "off",
        "web",
        merged(bound("gate", json!({})), json!({"enabled": false})),
    )
    .await;
    let used = used_by(&ns, "gate", 2).await;
    assert_eq!(
        (
            &used["metadata"]["finalizers"],
            &used["status"]["gcEligibleAt"]
        ),
        (&json!([FINALIZER]), &Value::Null)
    );
    settle(&ns).await;

    ns.delete("plugin/gate").await;
    ns.wait("plugin/gate", "Ready=False/InUse").await;
    for gateway in &stack.gateways {
        assert_eq!(
            refusal(&gateway.http(&ns.host("app"), "/gated").send().await),
            "418 plugin_rejected"
        );
    }
    ns.delete("route/gated").await;
    used_by(&ns, "gate", 1).await;
    child.delete("route/off").await;
    ns.gone("plugin/gate").await;
}

#[tokio::test]
async fn only_an_unused_plugin_that_asks_is_collected_and_uninstall_releases_the_rest() {
    let stack = Stack::builder()
        .gateways(&[])
        .operator_args(["--plugin-ttl", "2s"])
        .start()
        .await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    upstream(&ns, "web", &web, bound("used", json!({}))).await;
    ns.wait("upstream/web", "ResolvedRefs=False/PluginNotFound")
        .await;
    for (name, collect) in [("kept", false), ("used", true), ("unused", true)] {
        let spec = json!({"type": "guard", "source": "fn on_request(request, config) {}", "garbageCollect": collect});
        ns.put("Plugin", name, spec).await;
    }
    let kept = used_by(&ns, "kept", 0).await;
    ns.gone("plugin/unused").await;
    used_by(&ns, "used", 1).await;

    stack.operator.restart().await;
    script(&ns, "later", "guard", "").await;
    used_by(&ns, "later", 0).await;
    assert_eq!(
        ns.get("plugin/kept").await["status"]["gcEligibleAt"],
        kept["status"]["gcEligibleAt"]
    );

    stack.operator.process.stop().await;
    ns.patch(
        "plugin/used",
        json!({"metadata": {"finalizers": [FINALIZER, "example.test/other"]}}),
    )
    .await;
    let release = pointsman()
        .env("KUBECONFIG", stack.cluster.kubeconfig())
        .arg("release-finalizers");
    assert_eq!(
        release.run().await.trim(),
        format!("removed {FINALIZER} from 1 Plugin")
    );
    assert_eq!(
        ns.get("plugin/used").await["metadata"]["finalizers"],
        json!(["example.test/other"])
    );
    assert_eq!(
        release.run().await.trim(),
        format!("removed {FINALIZER} from 0 Plugins")
    );
}
