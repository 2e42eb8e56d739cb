//! The Dockerfile, the alerts, the Grafana dashboard and Argo CD's health check.

use super::*;

#[tokio::test]
async fn the_dockerfile_passes_hadolint() {
    let findings = Launch::new("hadolint", part("hadolint")).arg(repository("Dockerfile")).try_run().await;
    assert_eq!(findings, Ok(String::new()));
}

#[tokio::test]
async fn the_alerts_and_the_dashboard_use_only_series_that_are_exported() {
    let stack = Stack::shared().await;
    let exported = [stack.operator.metrics().await.0, stack.gateways[0].metrics().await.0].concat();
    for file in ["files/alerts.yaml", "files/dashboard.json"] {
        let text = read_chart_file(file).replace('\\', "");
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let names: Vec<_> = words.filter(|word| word.starts_with("pointsman_")).collect();
        assert!(!names.is_empty());
        for name in names {
            // A family has only its type until it has a sample.
            let mut series = exported.lines().map(|line| line.trim_start_matches("# TYPE "));
            assert!(series.any(|line| line.split([' ', '{']).next() == Some(name)), "{file}: {name}");
        }
        for matcher in text.split(['{', ',', '}']).filter(|piece| piece.contains("=\"") && !piece.contains(' ')) {
            assert!(exported.contains(matcher), "{file}: {matcher}");
        }
    }
}

fn lua(value: &Value) -> String {
    let table = |fields: Vec<String>| format!("{{{}}}", fields.join(","));
    match value {
        Value::Null => "nil".into(),
        Value::Array(items) => table(items.iter().map(lua).collect()),
        Value::Object(fields) => table(fields.iter().map(|(key, value)| format!("[{key:?}]={}", lua(value))).collect()),
        scalar => scalar.to_string(),
    }
}

async fn argo_health(object: &Value) -> String {
    let patch = documents(&std::fs::read_to_string(repository("examples/argocd/argocd-cm.yaml")).unwrap()).remove(0);
    let customizations = documents(patch["data"]["resource.customizations"].as_str().unwrap()).remove(0);
    let check = customizations["pointsman.dev/*"]["health.lua"].as_str().unwrap();
    let program = format!("obj = {}\nio.write((function() {check} end)().status)", lua(object));
    Launch::new("lua", part("lua")).arg("-").input(program).run().await
}

#[tokio::test]
async fn argo_cd_reads_the_operators_conditions() {
    let ns = Stack::shared().await.namespace().await;
    let backend = ns.backend("web").await;
    let spec = json!({"domain": ns.host("app"), "service": "web", "internalPort": backend.port});
    assert_eq!(argo_health(&ns.put("pmsdm", "app", spec.clone()).await).await, "Progressing");
    ns.programmed("pmsdm/app").await;
    let mut healthy = ns.get("pmsdm/app").await;
    assert_eq!(argo_health(&healthy).await, "Healthy");

    ns.put("pmsdm", "rival", spec).await;
    ns.wait("pmsdm/rival", "Accepted=False/Conflict").await;
    assert_eq!(argo_health(&ns.get("pmsdm/rival").await).await, "Degraded");

    // Its status still says Ready, of the generation before.
    assert_eq!(argo_health(&ns.patch("pmsdm/app", json!({"spec": {"basePath": "/v2"}})).await).await, "Progressing");
    healthy["status"]["conditions"] = json!([{"type": "Ready", "status": "False", "reason": "Held"}]);
    assert_eq!(argo_health(&healthy).await, "Suspended");
}
