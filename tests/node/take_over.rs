//! The Helm steps of docs/tasks/migrating.md, with the chart's own role.

use crate::harness::*;

const HOST: &str = "taken.localhost";

fn expect(path: &str, status: u16) {
    for (gateway, address) in gateway_addresses() {
        eventually(&format!("{status} for {path} from {gateway}"), || {
            let seen = Connection::open(address, Protocol::Http1)?
                .post(HOST, path)?
                .status;
            check(seen, |seen| *seen == status).map_err(|seen| anyhow::anyhow!("{seen}"))
        });
    }
}

#[test]
fn the_guides_command_serves_another_controllers_class_and_the_way_back_ends_that() {
    installed();
    let ns = Workload::start("taken").ns;
    let settings = json!({"denylist-source-range": "0.0.0.0/0"});
    let name = json!({"name": "ingress-nginx-controller"});
    let home = Namespace("ingress-nginx").create();
    home.apply(
        &json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": name, "data": settings}),
    );
    let backend = json!({"service": {"name": "web", "port": {"name": "http"}}});
    let rule = json!({"host": HOST, "http": {"paths": [{"path": "/", "pathType": "Prefix", "backend": backend}]}});
    ns.put(
        "networking.k8s.io/v1",
        "Ingress",
        "web",
        json!({"ingressClassName": "nginx", "rules": [rule]}),
    );
    expect("/", 404);

    let operator = SYSTEM.pods(OPERATOR);
    run_script(ROOT, &documented("tasks/migrating.md", "helm upgrade"));
    let operator = SYSTEM.replaced_pods(OPERATOR, &operator);
    expect("/", 403);
    home.patch("configmap/ingress-nginx-controller", json!({"data": null}));
    expect("/", 200);

    helm("upgrade", CHART, json!({}));
    SYSTEM.replaced_pods(OPERATOR, &operator);
    expect("/", 404);
    wait_for_a_clean_audit();
}
