//! Who can reach the chart's Services, and those of Gateways.

use super::*;

const AWS: &str = "service.beta.kubernetes.io/aws-load-balancer-";

struct Services {
    own: Value,
    gateways: Value,
}

async fn services(service: Value, gateway_api: Value) -> Result<Services, String> {
    let values = json!({"crds": {"install": false}, "gateway": {"service": service}, "gatewayAPI": gateway_api});
    let all = documents(&template(&values).try_run().await?);
    let find = |kind: &str, name: &str| {
        all.iter()
            .find(|it| it["kind"] == kind && it["metadata"]["name"] == name)
    };
    let template = &find("ConfigMap", "pointsman-gateway-template").unwrap()["data"]["traefik"];
    let made: Value = serde_json::from_str(template.as_str().unwrap()).unwrap();
    Ok(Services {
        own: find("Service", "pointsman-traefik").unwrap().clone(),
        gateways: items(&made)
            .find(|object| object["kind"] == "Service")
            .unwrap()
            .clone(),
    })
}

#[tokio::test]
async fn every_service_keeps_clients_addresses_and_is_exposed_as_the_charts_own() {
    let narrow = json!({"loadBalancerClass": "example.com/inner", "loadBalancerSourceRanges": ["10.0.0.0/8"]});
    let mut narrow_spec = narrow.clone();
    narrow_spec["type"] = "LoadBalancer".into();
    narrow_spec["externalTrafficPolicy"] = "Local".into();
    let node_port = json!({"type": "NodePort", "externalTrafficPolicy": "Cluster"});
    for (values, expected) in [
        (
            json!({}),
            json!({"type": "LoadBalancer", "externalTrafficPolicy": "Local"}),
        ),
        (json!({"type": "ClusterIP"}), json!({"type": "ClusterIP"})),
        (node_port.clone(), node_port),
        (narrow, narrow_spec),
    ] {
        let Services { own, gateways } = services(values, json!({})).await.unwrap();
        for service in [own, gateways] {
            let mut spec = service["spec"].as_object().unwrap().clone();
            spec.retain(|field, _| field != "selector" && field != "ports");
            assert_eq!(Value::Object(spec), expected);
        }
    }
}

#[tokio::test]
async fn a_gateway_gets_the_annotations_that_keep_clients_out_and_none_that_pick_an_address() {
    let aws = |name: &str| format!("{AWS}{name}");
    let azure = json!({"service.beta.kubernetes.io/azure-load-balancer-internal": "true"});
    let ranges = json!({"service.beta.kubernetes.io/load-balancer-source-ranges": "10.0.0.0/8"});
    for (mut own, expected) in [
        (azure.clone(), azure),
        (ranges.clone(), ranges),
        (
            json!({"networking.gke.io/load-balancer-type": "Internal"}),
            json!({"networking.gke.io/load-balancer-type": "Internal", "cloud.google.com/load-balancer-type": "Internal"}),
        ),
        (
            json!({aws("internal"): "true", aws("subnets"): "a", aws("private-ipv4-addresses"): "10.0.0.9"}),
            json!({aws("internal"): "true", aws("subnets"): "a", aws("scheme"): "internal"}),
        ),
        // That controller's default.
        (
            json!({aws("type"): "external"}),
            json!({aws("type"): "external", aws("scheme"): "internal", aws("internal"): "true"}),
        ),
        // A Gateway may still make itself internal.
        (
            json!({aws("type"): "external", aws("scheme"): "internet-facing", aws("subnets"): "a"}),
            json!({}),
        ),
    ] {
        own["external-dns.alpha.kubernetes.io/internal-hostname"] = "bank.example".into();
        own["metallb.io/allow-shared-ip"] = "key".into();
        let found = services(json!({"annotations": own}), json!({}))
            .await
            .unwrap();
        assert_eq!(found.gateways["metadata"]["annotations"], expected, "{own}");
    }
}

#[tokio::test]
async fn values_that_would_let_a_gateway_be_more_public_are_refused() {
    let scheme = format!("{AWS}scheme");
    for (service, gateway_api, expected) in [
        (
            json!({"annotations": {&scheme: "internal"}}),
            json!({"serviceAnnotations": {&scheme: "internet-facing"}}),
            "no Gateway may be more public",
        ),
        (
            json!({"loadBalancerSourceRanges": ["10.0.0.0/8"]}),
            json!({"infrastructureKeys": [format!("{AWS}security-groups")]}),
            "could admit clients",
        ),
        (
            json!({"annotations": {"metallb.io/address-pool": "inner"}}),
            json!({"infrastructureKeys": ["metallb.io/address-pool"]}),
            "could admit clients",
        ),
    ] {
        let error = services(service, gateway_api).await.map(drop).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

#[tokio::test]
async fn every_service_is_dual_stack_if_asked_and_the_pods_listen_for_both() {
    let mut values = json!({"gateway": {"service": {"ipFamilyPolicy": "PreferDualStack"}}});
    let error = template(&values).try_run().await.unwrap_err();
    assert!(error.contains("set listenAddress"), "{error}");
    values["listenAddress"] = "[::]".into();
    let rendered = template(&values).run().await;
    // The chart's own, and the template for each of the three classes.
    assert_eq!(rendered.matches("PreferDualStack").count(), 4);
}
