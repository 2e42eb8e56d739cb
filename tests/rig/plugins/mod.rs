//! Egress, inherited policy, rate limits and plugins, through both proxies.

mod api_keys;
mod builtins;
mod consumers;
mod egress;
mod grpc;
mod headers;
mod lifecycle;
mod oidc;
mod pod_limits;
mod refused;
mod reloads;
mod responses;
mod scripts;
mod secrecy;
mod shared_limits;
mod sharing;

use crate::harness::*;

/// The status and code of one of the gateway's own refusals.
#[track_caller]
fn refusal(response: &Response) -> String {
    assert_eq!(
        response.header("content-type"),
        Some("application/problem+json"),
        "{response:?}"
    );
    format!(
        "{} {}",
        response.status,
        response.json()["code"].as_str().unwrap()
    )
}

/// Waits for the refusal `expected`. A request that meets the change on its way can get another one.
async fn comes_to_refuse(request: &Request, expected: &str) {
    eventually(&format!("{expected} for {request:?}"), async || {
        let response = request.send().await;
        if response.status >= 400 && refusal(&response) == expected {
            Ok(())
        } else {
            Err(response)
        }
    })
    .await;
}

fn merged(mut base: Value, more: Value) -> Value {
    base.as_object_mut()
        .unwrap()
        .extend(serde_json::from_value::<serde_json::Map<_, _>>(more).unwrap());
    base
}

fn secret_ref(name: &str) -> Value {
    json!({"name": name, "key": "value"})
}

fn bearer(secret: &str, sharing: &str) -> Value {
    json!({"sharing": sharing, "ref": "bearer", "config": {"secretRef": secret_ref(secret)}})
}

fn bound(plugin: &str, config: Value) -> Value {
    json!({"plugins": {"items": [{"ref": plugin, "config": config}]}})
}

fn guards(all: &[(&str, Value)]) -> Value {
    let items = all
        .iter()
        .map(|(name, config)| json!({"ref": name, "config": config}));
    json!({"plugins": {"items": Value::from_iter(items)}})
}

/// One of `examples/`, with each text replaced by its stand-in.
fn example(name: &str, stand_ins: &[(&str, &str)]) -> String {
    let text = std::fs::read_to_string(repository(&format!("examples/{name}.yaml"))).unwrap();
    stand_ins.iter().fold(text, |text, (written, stand_in)| {
        assert!(text.contains(written), "{written}");
        text.replace(written, stand_in)
    })
}

async fn script(ns: &Namespace, name: &str, type_: &str, body: &str) {
    let source = format!("fn on_request(request, config) {{\n{body}\n}}");
    ns.put("Plugin", name, json!({"type": type_, "source": source}))
        .await;
}

async fn upstream(ns: &Namespace, name: &str, backend: &Backend, more: Value) {
    ns.put(
        "Upstream",
        name,
        merged(json!({"endpoints": [{"url": backend.url}]}), more),
    )
    .await;
}

async fn egress_route(ns: &Namespace, name: &str, alias: &str, prefix: &str, more: Value) {
    ns.put(
        "Route",
        name,
        merged(
            json!({"upstream": alias, "match": {"http": {"pathPrefix": prefix}}}),
            more,
        ),
    )
    .await;
}

/// A Route for `/NAME` on the namespace's host `app`, over plain HTTP too.
async fn route(ns: &Namespace, name: &str, alias: &str, more: Value) {
    let exposure =
        json!({"hosts": [ns.host("app")], "protocolConfig": {"autoRedirectToHttps": false}});
    egress_route(ns, name, alias, &format!("/{name}"), merged(exposure, more)).await;
}

/// Waits until the proxies serve all that the namespace has of these kinds.
async fn all_programmed(ns: &Namespace, kinds: &[&str]) {
    for kind in kinds {
        for object in ns.list(kind).await {
            ns.programmed(&format!(
                "{kind}/{}",
                object["metadata"]["name"].as_str().unwrap()
            ))
            .await;
        }
    }
}

async fn settle(ns: &Namespace) {
    all_programmed(ns, &["plugin", "upstream", "route"]).await;
}

async fn child_of(parent: &Namespace) -> Namespace {
    let child = parent.cluster.namespace().await;
    child
        .put("Tenant", &child.name, json!({"parent": parent.name}))
        .await;
    child.programmed(&format!("tenant/{child}")).await;
    child
}

async fn egress_token(ns: &Namespace) -> String {
    ns.token("app", &["pointsman"]).await
}

/// How many of six requests pass a rate limit.
async fn passes(request: Request) -> usize {
    let mut passed = 0;
    for _ in 0..6 {
        let response = request.send().await;
        if response.status == 200 {
            passed += 1;
        } else {
            assert_eq!(refusal(&response), "429 rate_limited");
            assert!(
                response
                    .header("retry-after")
                    .unwrap()
                    .parse::<u32>()
                    .unwrap()
                    > 0
            );
        }
    }
    passed
}

/// Serves `app` on loopback for the rest of the test, and gives its URL.
async fn serve(app: axum::Router) -> String {
    let listener = tokio::net::TcpListener::bind(free_address()).await.unwrap();
    let url = format!("http://localhost:{}", listener.local_addr().unwrap().port());
    tokio::spawn(axum::serve(listener, app).into_future());
    url
}
