//! Runs a pod's containers as processes, with the pod's own arguments, variables and ServiceAccount.
//!
//! Only two things differ: ports move to free ones on loopback, and volumes to scratch folders.

use std::{collections::BTreeMap, net::SocketAddr, path::PathBuf};

use base64::prelude::*;

use super::items;
use crate::harness::*;

pub struct Pod {
    name: String,
    spec: Value,
    namespace: Namespace,
    kubeconfig: PathBuf,
    volumes: BTreeMap<String, PathBuf>,
    addresses: BTreeMap<u64, SocketAddr>,
    pub processes: Vec<Process>,
}

fn text(value: &Value) -> &str {
    value
        .as_str()
        .unwrap_or_else(|| panic!("{value} is not a string"))
}

async fn secret_value(namespace: &Namespace, name: &Value, key: &Value) -> String {
    let secret = namespace.get(&format!("secret/{}", text(name))).await;
    String::from_utf8(
        BASE64_STANDARD
            .decode(text(&secret["data"][text(key)]))
            .unwrap(),
    )
    .unwrap()
}

impl Pod {
    /// Starts a pod of `deployment/NAME` or `job/NAME`.
    pub async fn start(namespace: &Namespace, owner: &str) -> Self {
        let spec = namespace.get(owner).await["spec"]["template"]["spec"].take();
        let account = text(&spec["serviceAccountName"]);
        namespace.get(&format!("sa/{account}")).await;
        let kubeconfig = namespace
            .cluster
            .kubeconfig_for(&namespace.token(account, &[]).await, &namespace.name);
        let mut volumes = BTreeMap::new();
        for volume in items(&spec["volumes"]) {
            let dir = scratch_dir("volume");
            for item in items(&volume["secret"]["items"]) {
                let value =
                    secret_value(namespace, &volume["secret"]["secretName"], &item["key"]).await;
                std::fs::write(dir.join(text(&item["path"])), value).unwrap();
            }
            volumes.insert(text(&volume["name"]).into(), dir);
        }
        let addresses = [8080, 8443, 9020, 9021, 9022, 9023, 9080, 9081, 9082]
            .map(|port| (port, free_address()))
            .into();
        let name = unique("pod-");
        let namespace = namespace.clone();
        let mut pod = Self {
            name,
            spec: spec.clone(),
            namespace,
            kubeconfig,
            volumes,
            addresses,
            processes: Vec::new(),
        };
        for container in items(&spec["initContainers"]) {
            let launch = pod.launch(container).await;
            if container["restartPolicy"] == "Always" {
                pod.processes.push(launch.start());
            } else {
                launch.run().await;
            }
        }
        for container in items(&spec["containers"]) {
            pod.processes.push(pod.launch(container).await.start());
        }
        pod
    }

    async fn launch(&self, container: &Value) -> Launch {
        let mut launch = match container["command"][0].as_str() {
            Some(proxy) => Launch::new(proxy, part(proxy)),
            None => pointsman()
                .named(text(&container["name"]))
                .env("KUBECONFIG", &self.kubeconfig),
        };
        for variable in items(&container["env"]) {
            let source = &variable["valueFrom"]["secretKeyRef"];
            let value = match variable["value"].as_str() {
                Some(value) => self.relocate(container, value),
                None if source.is_object() => {
                    secret_value(&self.namespace, &source["name"], &source["key"]).await
                }
                None if variable["valueFrom"]["resourceFieldRef"].is_object() => {
                    let limit = text(&container["resources"]["limits"]["memory"]);
                    let gibibytes: u64 = limit.strip_suffix("Gi").unwrap().parse().unwrap();
                    (gibibytes << 30).to_string()
                }
                None => self.name.clone(),
            };
            launch = launch.env(text(&variable["name"]), value);
        }
        launch.args(items(&container["args"]).map(|arg| self.relocate(container, text(arg))))
    }

    fn relocate(&self, container: &Value, value: &str) -> String {
        if let Some((flag, address)) = value.split_once("listen=") {
            return format!(
                "{flag}listen={}",
                self.addresses[&address.parse::<SocketAddr>().unwrap().port().into()]
            );
        }
        if !value.contains('/') || value.starts_with("--gateway=") {
            return value
                .replace("$(POD_NAME)", &self.name)
                .replace("$(POD_IP)", "127.0.0.1");
        }
        let mount = items(&container["volumeMounts"])
            .filter(|mount| value.contains(text(&mount["mountPath"])));
        let mount = mount.max_by_key(|mount| text(&mount["mountPath"]).len());
        let mount =
            mount.unwrap_or_else(|| panic!("{value} is on no volume of {}", container["name"]));
        value.replace(
            text(&mount["mountPath"]),
            self.volumes[text(&mount["name"])].to_str().unwrap(),
        )
    }

    fn containers(&self) -> impl Iterator<Item = &Value> {
        items(&self.spec["initContainers"]).chain(items(&self.spec["containers"]))
    }

    /// Where a port is, by its name or number.
    pub fn address(&self, port: impl Into<Value>) -> SocketAddr {
        let port = port.into();
        let named = self
            .containers()
            .flat_map(|container| items(&container["ports"]))
            .find(|found| found["name"] == port);
        self.addresses[&named
            .map_or(&port, |named| &named["containerPort"])
            .as_u64()
            .unwrap()]
    }

    /// Until every probe passes.
    pub async fn ready(self) -> Self {
        let probes = self
            .containers()
            .flat_map(|container| [&container["livenessProbe"], &container["readinessProbe"]]);
        for probe in probes
            .map(|probe| &probe["httpGet"])
            .filter(|probe| probe.is_object())
        {
            let request = Request::new(
                self.address(probe["port"].clone()),
                "localhost",
                text(&probe["path"]),
            );
            eventually(&format!("the probe {probe}"), async || {
                self.processes.iter().for_each(Process::assert_running);
                request
                    .try_send()
                    .await
                    .is_ok_and(|response| response.status == 200)
            })
            .await;
        }
        self
    }

    /// In the kubelet's order. Every container must end well.
    pub async fn stop(self) {
        for process in self.processes.iter().rev() {
            assert!(process.stop().await.success());
        }
    }
}
