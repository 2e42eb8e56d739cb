//! Policies for a namespace and for the whole gateway.

use super::*;

const HSTS: &str = "max-age=31536000";

async fn site(stack: &Stack, more: Value) -> (Namespace, Backend) {
    let ns = stack.namespace().await;
    let web = ns.backend("web").await;
    let mut spec = more;
    spec["domain"] = ns.host("app").into();
    spec["basePath"] = "/app".into();
    spec["service"] = "web".into();
    spec["internalPort"] = web.port.into();
    ns.put("ServiceDomainMapping", "web", spec).await;
    ns.programmed("pmsdm/web").await;
    (ns, web)
}

#[tokio::test]
async fn the_gateway_wide_example_holds_for_every_tenant_and_none_can_loosen_it() {
    let stack = Stack::builder().start().await;
    let removes = json!({"response": {"remove": ["Strict-Transport-Security"]}});
    let (ns, _web) = site(&stack, json!({"headers": removes, "timeout": "1h"})).await;
    let own = json!({"targetRefs": [{"kind": "Namespace", "name": ns.name}], "enforce": true, "headers": removes});
    ns.put("TrafficPolicy", "own", own).await;
    ns.programmed("pmpolicy/own").await;

    let example = std::fs::read_to_string(repository("examples/gateway-wide-policy.yaml"));
    stack.system.apply(example.unwrap()).await;
    for policy in ["pmpolicy/hsts", "pmpolicy/defaults"] {
        stack.system.programmed(policy).await;
    }
    for gateway in &stack.gateways {
        let response = gateway.https(&ns.host("app"), "/app").send().await;
        let hsts = response.header("strict-transport-security");
        assert_eq!((response.status, hsts), (200, Some(HSTS)), "{gateway}");
        let options = response.header("x-content-type-options");
        assert_eq!(options, Some("nosniff"), "{gateway}");
    }
    let url = format!("https://{}/app", ns.host("app"));
    let explain = pointsman()
        .env("KUBECONFIG", stack.cluster.kubeconfig())
        .env("POINTSMAN_NAMESPACE", SYSTEM_NAMESPACE);
    let explained = explain.args(["explain", "--cluster", &url]).run().await;
    let source = "TrafficPolicy pointsman-system/hsts";
    assert!(
        explained.contains(source) && explained.contains("1h"),
        "{explained}"
    );

    let grab =
        json!({"targetRefs": [{"kind": "Namespace", "name": "*"}], "respond": {"body": "mine"}});
    ns.put("TrafficPolicy", "grab", grab).await;
    ns.wait("pmpolicy/grab", "Accepted=False/Invalid").await;
}

#[tokio::test]
async fn a_namespaces_error_pages_cover_what_matches_no_route_on_its_hosts_alone() {
    let stack = Stack::shared().await;
    let (ns, _web) = site(stack, json!({})).await;
    let (other, _other_web) = site(stack, json!({})).await;
    let pages = json!([{"status": [404], "body": "Not here"}]);
    let spec = json!({"targetRefs": [{"group": "", "kind": "Namespace", "name": ns.name}], "errorPages": pages});
    ns.put("TrafficPolicy", "pages", spec).await;
    ns.programmed("pmpolicy/pages").await;
    for gateway in &stack.gateways {
        let open = async |host: String| {
            let request = gateway.https(&host, "/nothing");
            request.header("Accept", "text/html").send().await
        };
        let own = open(ns.host("app")).await;
        assert_eq!((own.status, &*own.text()), (404, "Not here"), "{gateway}");
        for host in [other.host("app"), ns.host("unknown")] {
            let page = open(host).await;
            assert!(page.text().contains("<h1>404 Not Found</h1>"), "{page:?}");
        }
        let plain = gateway.https(&other.host("app"), "/nothing").send().await;
        assert_eq!(refusal(&plain), "404 route_not_found", "{gateway}");
    }
}
