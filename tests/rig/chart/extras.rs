//! The Dockerfile and Argo CD's health check.

use super::*;

#[tokio::test]
async fn the_dockerfile_passes_hadolint() {
    let findings = Launch::new("hadolint", part("hadolint"))
        .arg(repository("Dockerfile"))
        .try_run()
        .await;
    assert_eq!(findings, Ok(String::new()));
}

fn lua(value: &Value) -> String {
    let table = |fields: Vec<String>| format!("{{{}}}", fields.join(","));
    match value {
        Value::Null => "nil".into(),
        Value::Array(items) => table(items.iter().map(lua).collect()),
        Value::Object(fields) => table(
            fields
                .iter()
                .map(|(key, value)| format!("[{key:?}]={}", lua(value)))
                .collect(),
        ),
        scalar => scalar.to_string(),
    }
}

async fn argo_health(object: &Value) -> String {
    let patch =
        documents(&std::fs::read_to_string(repository("examples/argocd/argocd-cm.yaml")).unwrap())
            .remove(0);
    let customizations =
        documents(patch["data"]["resource.customizations"].as_str().unwrap()).remove(0);
    let check = customizations["pointsman.dev/*"]["health.lua"]
        .as_str()
        .unwrap();
    let program = format!(
        "obj = {}\nio.write((function() {check} end)().status)",
        lua(object)
    );
    Launch::new("lua", part("lua"))
        .arg("-")
        .input(program)
        .run()
        .await
}

#[tokio::test]
async fn argo_cd_reads_the_operators_conditions() {
    let ns = Stack::shared().await.namespace().await;
    let backend = ns.backend("web").await;
    let spec = json!({"domain": ns.host("app"), "service": "web", "internalPort": backend.port});
    assert_eq!(
        argo_health(&ns.put("pmsdm", "app", spec.clone()).await).await,
        "Progressing"
    );
    ns.programmed("pmsdm/app").await;
    let mut healthy = ns.get("pmsdm/app").await;
    assert_eq!(argo_health(&healthy).await, "Healthy");

    ns.put("pmsdm", "rival", spec).await;
    ns.wait("pmsdm/rival", "Accepted=False/Conflict").await;
    assert_eq!(argo_health(&ns.get("pmsdm/rival").await).await, "Degraded");

    // Its status still says Ready, of the generation before.
    assert_eq!(
        argo_health(
            &ns.patch("pmsdm/app", json!({"spec": {"basePath": "/v2"}}))
                .await
        )
        .await,
        "Progressing"
    );
    healthy["status"]["conditions"] =
        json!([{"type": "Ready", "status": "False", "reason": "Held"}]);
    assert_eq!(argo_health(&healthy).await, "Suspended");
}
