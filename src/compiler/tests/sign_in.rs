//! Who gets a callback on a host that namespaces share.

use serde_json::{Value, json};

use super::closures::cluster;
use super::reached::request;
use super::{Cluster, gateways, key, merged};
use crate::model::{Kind, Outcome};

fn add_route(cluster: &mut Cluster, name: &str, matches: Value) {
    let route = gateways::route(&["a.test"], json!({"matches": [matches]}));
    cluster.apply(Kind::HTTPRoute, name, route);
}

fn add_guard(cluster: &mut Cluster, route: &str, paths: Value) {
    let client = json!({"issuer": "https://login.example.com", "clientId": route, "secretRef": {"name": "oidc", "key": "secret"}});
    let spec = json!({
        "targetRefs": [{"kind": "HTTPRoute", "name": route.split_once('/').unwrap().1}],
        "plugins": {"items": [{"ref": "oidc", "config": merged(client, paths)}]},
    });
    cluster.apply(Kind::TrafficPolicy, route, spec);
}

/// The route that takes it, and whether its guard responds.
fn taker(cluster: &Cluster, target: &str) -> String {
    let table = cluster
        .compiled
        .table
        .in_scope(Some(&key(Kind::Gateway, "edge/main")));
    let lookup = table.lookup(&request(&format!("GET a.test{target}")));
    let name = lookup.object.map(|key| key.name).unwrap_or_default();
    match lookup.outcome {
        Outcome::SignIn { step, .. } => format!("{name} {step:?}"),
        _ => name.to_string(),
    }
}

#[test]
fn a_callback_reaches_its_guard_but_takes_no_path_from_another_namespace() {
    let mut cluster = cluster();
    cluster.snapshot.offline = true;
    add_route(&mut cluster, "b/root", json!({"path": {"value": "/"}}));
    add_route(
        &mut cluster,
        "b/docs",
        json!({"path": {"value": "/app/docs"}}),
    );
    add_route(
        &mut cluster,
        "a/app",
        json!({"path": {"value": "/app"}, "method": "POST"}),
    );
    add_route(
        &mut cluster,
        "a/inner",
        json!({"path": {"value": "/app/oauth2"}}),
    );
    add_guard(&mut cluster, "a/app", json!({}));
    assert_eq!(
        taker(&cluster, "/app/oauth2/callback?code=1"),
        "app Callback"
    );
    assert_eq!(taker(&cluster, "/app/oauth2/sign_%6Fut"), "app SignOut");
    assert_eq!(taker(&cluster, "/app/oauth2/callback/more"), "inner");
    assert_eq!(taker(&cluster, "/app/oauth2%2Fcallback"), "");

    add_guard(&mut cluster, "a/app", json!({"callbackPath": "/app/back"}));
    assert_eq!(taker(&cluster, "/app/back"), "app Callback");
    add_guard(
        &mut cluster,
        "a/app",
        json!({"callbackPath": "/checkout", "signOutPath": "/app/docs/intro"}),
    );
    assert_eq!(taker(&cluster, "/checkout"), "root");
    assert_eq!(taker(&cluster, "/app/docs/intro"), "docs");
}
