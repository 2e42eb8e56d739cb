//! The API, the lifecycle and the dashboard.

mod access;
mod audit;
pub mod browser;
mod dashboard;
mod guards;
mod leaks;
mod lifecycle;
mod pages;
mod readiness;
mod served;
pub mod undo;
mod versions;

use base64::prelude::*;

use crate::harness::*;

/// Adds a key to the Secret, waits until it works, and returns its value.
pub async fn add_key(stack: &Stack, name: &str, role: &str, tenant: Option<&str>) -> String {
    let value = uuid::Uuid::new_v4().to_string();
    let written =
        BASE64_STANDARD.encode(json!({"key": value, "role": role, "tenant": tenant}).to_string());
    stack
        .system
        .patch(
            "secret/pointsman-api-keys",
            json!({"data": {name: written}}),
        )
        .await;
    stack
        .operator
        .request("/api/v1/me")
        .header("X-API-Key", &value)
        .until(200)
        .await;
    value
}

/// Signs in to the dashboard, and returns the session's cookie.
async fn sign_in(operator: &Operator, key: &str) -> String {
    let response = operator
        .request("/sign-in")
        .method("POST")
        .body(format!("key={key}"))
        .send()
        .await;
    response
        .header("set-cookie")
        .unwrap()
        .split(';')
        .next()
        .unwrap()
        .to_owned()
}

/// The `data` of an answer that must be a success.
pub async fn data(request: Request) -> Value {
    let response = request.send().await;
    assert!(response.status < 300, "{request:?}: {response:?}");
    response.json()["data"].take()
}

/// The status and code of an answer that must be the error envelope.
pub async fn refusal(request: Request) -> String {
    let response = request.send().await;
    let body = response.json();
    assert!(
        body["status"] == response.status && body["message"].is_string(),
        "{request:?}: {response:?}"
    );
    match response.status {
        401 | 403 => assert_eq!(body["detail"], body["message"]),
        _ => assert_eq!(body["detail"]["code"], body["code"]),
    }
    format!("{} {}", response.status, body["code"].as_str().unwrap())
}

/// Serves `service` on the namespace's host `name`, over plain HTTP too.
async fn map(ns: &Namespace, name: &str, service: &str, port: u16) {
    let protocols = json!({"autoRedirectToHttps": false});
    let spec = json!({"domain": ns.host(name), "service": service, "internalPort": port, "protocolConfig": protocols});
    ns.put("ServiceDomainMapping", name, spec).await;
}

/// Waits until the live revision has all of the cluster's objects, and returns its number.
async fn settled(operator: &Operator) -> i64 {
    eventually("the store to have the published table", async || {
        let audit = data(operator.api("GET", "/admin/audit")).await;
        if audit["healthy"] == true {
            Ok(audit["live_revision"].as_i64().unwrap())
        } else {
            Err(audit)
        }
    })
    .await
}
