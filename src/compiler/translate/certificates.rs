//! The Certificates that cert-manager makes for an Ingress, and would delete with it.

use serde_json::{Value, json};

use super::annotations::{Annotations, items};

use crate::compiler::validate::Ingress;

const PREFIX: &str = "cert-manager.io/";

pub fn cert_manager_objects(namespace: &str, ingress: &Ingress) -> Vec<Value> {
    let get = |name: &str| Annotations(&ingress.annotations).get(PREFIX, name);
    let issuer = match (get("cluster-issuer"), get("issuer")) {
        (Some(name), _) => json!({"name": name, "kind": "ClusterIssuer"}),
        (_, Some(name)) => {
            json!({"name": name, "kind": get("issuer-kind").unwrap_or("Issuer"), "group": get("issuer-group")})
        }
        _ => return Vec::new(),
    };
    let key = without_nulls(json!({
        "algorithm": get("private-key-algorithm"),
        "encoding": get("private-key-encoding"),
        "size": get("private-key-size").and_then(|size| size.parse::<u32>().ok()),
        "rotationPolicy": get("private-key-rotation-policy"),
    }));
    let certificates = ingress.tls.iter().filter(|tls| !tls.hosts.is_empty()).filter_map(|tls| {
        let spec = without_nulls(json!({
            "secretName": tls.secret.as_ref()?,
            "dnsNames": tls.hosts,
            "issuerRef": without_nulls(issuer.clone()),
            "commonName": get("common-name"),
            "duration": get("duration"),
            "renewBefore": get("renew-before"),
            "usages": get("usages").map(|usages| items(usages).collect::<Vec<_>>()),
            "privateKey": (key != json!({})).then_some(&key),
        }));
        let metadata = json!({"name": tls.secret, "namespace": namespace});
        Some(json!({"apiVersion": "cert-manager.io/v1", "kind": "Certificate", "metadata": metadata, "spec": spec}))
    });
    certificates.collect()
}

fn without_nulls(mut value: Value) -> Value {
    if let Some(map) = value.as_object_mut() {
        map.retain(|_, field| !field.is_null());
    }
    value
}
