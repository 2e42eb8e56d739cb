//! A Gateway's pods, with their Service and their rights, from the chart's template.

use std::net::SocketAddr;

use serde_json::{Value, json};

use crate::compiler::Workload;
use crate::model::{Engine, ObjectKey, PortId, PortUse, Transport, digest};
use crate::render::{ListenerPort, NO_LISTENER, listener_ports, proxy_ports};

pub const TEMPLATE_NAME: &str = "pointsman-gateway-template";
/// On each object, with the name that they share. As an annotation it has the Gateway's namespace and name.
pub const LABEL: &str = "pointsman.dev/gateway";
/// Stands for the workload's name in the template.
const PLACEHOLDER: &str = "GATEWAY_WORKLOAD";

/// The digest keeps Gateways apart whose names only look alike.
pub fn workload_name(gateway: &ObjectKey) -> String {
    let readable: String = gateway
        .name
        .chars()
        .take(24)
        .map(|c| if c == '.' { '-' } else { c })
        .collect();
    format!(
        "pointsman-gw-{readable}-{}",
        digest(format!("{}/{}", gateway.namespace, gateway.name).as_bytes())
    )
}

/// `template` is a YAML list. The objects go when their owner, the template's ConfigMap, does.
pub fn objects(
    template: &str,
    owner_uid: &str,
    gateway: &ObjectKey,
    workload: &Workload,
) -> Result<Vec<Value>, String> {
    let mut objects: Vec<Value> =
        crate::model::yaml::from_str(&template.replace(PLACEHOLDER, &workload_name(gateway)))
            .map_err(|error| format!("the ConfigMap {TEMPLATE_NAME} cannot be read: {error}"))?;
    let named = format!("{}/{}", gateway.namespace, gateway.name);
    let mut exposure = match workload.engine {
        Engine::Native => Exposure::of_native(workload),
        Engine::Caddy | Engine::Traefik => Exposure::of_proxy(workload),
    };
    exposure.flags.insert(0, format!("--gateway={named}"));
    for object in &mut objects {
        let is_service = object["kind"] == "Service";
        let is_for_rights = object["kind"] == "ServiceAccount" || object["kind"] == "RoleBinding";
        let metadata = object
            .get_mut("metadata")
            .filter(|it| it.is_object())
            .ok_or("the template has an object with no metadata")?;
        // Cloud providers give a ServiceAccount a cloud identity through its annotations.
        if !is_for_rights {
            decorate(metadata, workload);
        }
        metadata["annotations"][LABEL] = named.as_str().into();
        metadata["ownerReferences"] = json!([{"apiVersion": "v1", "kind": "ConfigMap", "name": TEMPLATE_NAME, "uid": owner_uid}]);
        if is_service && let Some(Value::Object(spec)) = object.get_mut("spec") {
            spec.insert("ports".into(), exposure.service_ports.clone().into());
            if let Some(address) = workload.address.granted
                && spec.get("type").is_some_and(|it| it == "LoadBalancer")
            {
                spec.insert("loadBalancerIP".into(), address.to_string().into());
            }
        }
        object
            .pointer_mut("/spec/template/metadata")
            .into_iter()
            .for_each(|metadata| decorate(metadata, workload));
        if let Some(pod) = object.pointer_mut("/spec/template/spec") {
            exposure.apply_to(pod);
        }
    }
    Ok(objects)
}

/// How a Gateway's listeners reach its pods.
struct Exposure {
    service_ports: Vec<Value>,
    /// In place of those of the pod's first container, which is then the proxy.
    proxy_ports: Option<Vec<Value>>,
    flags: Vec<String>,
}

impl Exposure {
    fn of_proxy(workload: &Workload) -> Self {
        let [http, https] = [8080, 8443].map(|port| SocketAddr::from(([0; 4], port)));
        let mut ports = listener_ports(&proxy_ports(&workload.ports), http, https);
        ports.retain(|it| it.port != NO_LISTENER);
        let protocol = |it: &ListenerPort| if it.secure { "https" } else { "http" };
        let listeners = Vec::from_iter(
            ports
                .iter()
                .map(|it| format!("{}:{}", it.port, protocol(it))),
        );
        let mut flags = Vec::new();
        if !listeners.is_empty() {
            flags.push(format!("--listeners={}", listeners.join(",")));
        }
        let secure = ports.iter().find(|it| it.secure);
        flags.extend(secure.map(|it| format!("--public-https-port={}", it.port)));
        let of_proxy = |it: &ListenerPort| json!({"name": format!("{}-{}", protocol(it), it.port), "containerPort": it.address.port()});
        let of_service = |(&port, &port_use): (&PortId, &PortUse)| {
            let mut exposed = service_port(port, port_use);
            // By name, a port leads only to pods that have that listener, also while they are being replaced.
            if !port_use.needs_agent() {
                exposed["targetPort"] = exposed["name"].clone();
            }
            exposed
        };
        Self {
            service_ports: workload.ports.iter().map(of_service).collect(),
            proxy_ports: Some(ports.iter().map(of_proxy).collect()),
            flags,
        }
    }

    /// Nothing in the pod names a listener, so none replaces it.
    fn of_native(workload: &Workload) -> Self {
        let ports = workload.ports.iter();
        Self {
            service_ports: ports
                .map(|(port, port_use)| service_port(*port, *port_use))
                .collect(),
            proxy_ports: None,
            flags: Vec::new(),
        }
    }

    fn apply_to(&self, pod: &mut Value) {
        let mut agents = "containers";
        if let Some(ports) = &self.proxy_ports {
            agents = "initContainers";
            if let Some(Value::Object(proxy)) = pod.pointer_mut("/containers/0") {
                proxy.insert("ports".into(), ports.clone().into());
            }
        }
        let agents = pod.get_mut(agents).and_then(Value::as_array_mut);
        let agents = agents.into_iter().flatten();
        for arguments in agents.filter_map(|agent| agent.get_mut("args")?.as_array_mut()) {
            arguments.retain(|argument| {
                !argument
                    .as_str()
                    .is_some_and(|it| it.starts_with("--public-https-port="))
            });
            arguments.extend(self.flags.iter().map(|flag| flag.as_str().into()));
        }
    }
}

/// It leads to the agent.
fn service_port(port: PortId, port_use: PortUse) -> Value {
    let prefix = match port_use {
        PortUse::Http => "http",
        PortUse::Https | PortUse::MutualHttps => "https",
        PortUse::Tls => "tls",
        PortUse::Tcp => "tcp",
        PortUse::Udp => "udp",
    };
    let protocol = match port.transport {
        Transport::Tcp => "TCP",
        Transport::Udp => "UDP",
    };
    json!({"name": format!("{prefix}-{}", port.number), "protocol": protocol, "port": port.number, "targetPort": port.in_pod()})
}

/// The template's own labels and annotations win, as policies and selectors go by them.
fn decorate(metadata: &mut Value, workload: &Workload) {
    let Some(metadata) = metadata.as_object_mut() else {
        return;
    };
    for (field, added) in [
        ("labels", &workload.labels),
        ("annotations", &workload.annotations),
    ] {
        let mut all: serde_json::Map<_, _> = added
            .iter()
            .map(|(key, value)| (key.clone(), value.as_str().into()))
            .collect();
        all.extend(
            metadata
                .get(field)
                .and_then(Value::as_object)
                .cloned()
                .unwrap_or_default(),
        );
        metadata.insert(field.into(), all.into());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compiler::tests::{gateways, key};
    use crate::model::Kind;

    #[test]
    fn a_gateways_annotations_undo_none_of_the_templates_and_stay_off_its_account() {
        let gateway = key(Kind::Gateway, "edge/main");
        let mut workload = gateways::cluster().compiled.gateways.workloads[&gateway].clone();
        workload.annotations = [
            ("internal".into(), "false".into()),
            ("team".into(), "shop".into()),
        ]
        .into();
        let template = json!([
            {"kind": "Service", "metadata": {"annotations": {"internal": "true"}}},
            {"kind": "ServiceAccount", "metadata": {}},
        ]);
        let made = objects(&template.to_string(), "uid", &gateway, &workload).unwrap();
        assert_eq!(
            made[0]["metadata"]["annotations"],
            json!({"internal": "true", "team": "shop", LABEL: "edge/main"})
        );
        assert_eq!(
            made[1]["metadata"]["annotations"],
            json!({LABEL: "edge/main"})
        );
    }
}
