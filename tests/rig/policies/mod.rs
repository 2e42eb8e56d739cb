//! TrafficPolicy, and the filters that protect backends, with real traffic.

mod backends;
mod fields;
mod levels;

use crate::gateway_api::{self, Scene, listener};
use crate::harness::*;

/// A mapping, an Ingress and an HTTPRoute for the Service `web`, each served by every engine.
pub struct Targets {
    pub scene: Scene,
    pub ns: Namespace,
    pub web: Backend,
    /// Those of the HTTPRoute's Gateway.
    pods: Vec<Gateway>,
}

/// One route on one engine.
pub struct Entrance<'a> {
    pub gateway: &'a Gateway,
    pub host: String,
}

impl std::fmt::Display for Entrance<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} on {}", self.host, self.gateway)
    }
}

impl Entrance<'_> {
    pub fn get(&self, target: &str) -> Request {
        self.gateway.http(&self.host, target).without_reload()
    }
}

impl Targets {
    pub async fn start() -> Self {
        let scene = Scene::start(Stack::builder(), "standard").await;
        let ns = scene.namespace().await;
        let web = ns.backend("web").await;
        let mapping = json!({
            "domain": ns.host("mapping"), "service": "web", "internalPort": web.port,
            "protocolConfig": {"autoRedirectToHttps": false},
        });
        ns.put("ServiceDomainMapping", "web", mapping).await;

        let class = json!({"controller": "pointsman.dev/ingress"});
        ns.put("IngressClass", "pointsman", class).await;
        let backend = json!({"service": {"name": "web", "port": {"number": web.port}}});
        let paths = json!([{"path": "/", "pathType": "Prefix", "backend": backend}]);
        let rules = json!([{"host": ns.host("ingress"), "http": {"paths": paths}}]);
        let ingress = json!({"ingressClassName": "pointsman", "rules": rules});
        ns.put("Ingress", "web", ingress).await;

        let listeners = [listener("web", 80, json!({}))];
        let gateway = json!({"gatewayClassName": "pointsman-caddy", "listeners": listeners});
        gateway_api::put(&ns, "Gateway", "main", gateway).await;
        let rules = json!([{"backendRefs": [{"name": "web", "port": web.port}]}]);
        let route = json!({"parentRefs": [{"name": "main"}], "hostnames": [ns.host("attached")], "rules": rules});
        ns.put("HTTPRoute", "web", route).await;
        let pods = ENGINES.map(|engine| scene.run_proxy(engine, &ns, "main"));
        let pods = futures::future::join_all(pods).await;

        let targets = Self {
            scene,
            ns,
            web,
            pods,
        };
        for entrance in targets.entrances() {
            entrance.get("/").until(200).await;
        }
        // Until then, a policy's status would not speak for every gateway.
        eventually("the operator to count every agent", async || {
            let metrics = targets.scene.operator.metrics().await;
            metrics.get("pointsman_agents", &[("state", "current")]) == (2 * ENGINES.len()) as f64
        })
        .await;
        targets
    }

    pub fn entrances(&self) -> Vec<Entrance<'_>> {
        let on = |gateway, label| Entrance {
            gateway,
            host: self.ns.host(label),
        };
        let own = self.scene.gateways.iter();
        own.flat_map(|gateway| [on(gateway, "mapping"), on(gateway, "ingress")])
            .chain(self.pods.iter().map(|pod| on(pod, "attached")))
            .collect()
    }

    /// Gives all three routes this policy, and waits only until its status says that it is served.
    pub async fn apply(&self, mut spec: Value) {
        let kinds = ["ServiceDomainMapping", "Ingress", "HTTPRoute"];
        spec["targetRefs"] = json!(kinds.map(|kind| json!({"kind": kind, "name": "web"})));
        self.ns.put("TrafficPolicy", "all", spec).await;
        self.ns.programmed("pmpolicy/all").await;
    }
}

/// The status and code of one of the gateway's own refusals.
#[track_caller]
pub fn refusal(response: &Response) -> String {
    let code = response.json()["code"].take();
    format!("{} {}", response.status, code.as_str().unwrap_or_default())
}
