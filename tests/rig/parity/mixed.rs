//! Worlds in which Routes, mappings, Ingresses and HTTPRoutes share hosts and have policies, and some guards are refused.

use std::collections::HashSet;

use super::dice::{METHODS, SEGMENTS, World};
use super::*;
use crate::gateway_api::{Scene, listener};

/// What all the routes of one world have in common.
struct Stage<'a> {
    ns: &'a Namespace,
    backends: &'a [Backend],
    is_on_gateway: bool,
}

impl Stage<'_> {
    fn object(&self, kind: &str, name: &str, spec: Value) -> Value {
        let version = match kind {
            "Service" => "v1",
            "Ingress" | "IngressClass" => "networking.k8s.io/v1",
            "Gateway" | "HTTPRoute" => "gateway.networking.k8s.io/v1",
            _ => "pointsman.dev/v1alpha1",
        };
        let mut metadata = json!({"name": name});
        if kind != "IngressClass" {
            metadata["namespace"] = self.ns.name.as_str().into();
        }
        json!({"apiVersion": version, "kind": kind, "metadata": metadata, "spec": spec})
    }

    /// What the routes refer to.
    fn fixtures(&self) -> Vec<Value> {
        let mut class = json!({"controller": "pointsman.dev/ingress"});
        let mut objects = vec![
            self.object(
                "Service",
                "web",
                json!({"type": "ExternalName", "externalName": "localhost"}),
            ),
            self.object(
                "Plugin",
                "allow",
                json!({"type": "guard", "source": "fn on_request(request, config) {}"}),
            ),
        ];
        for (number, backend) in self.backends.iter().enumerate() {
            objects.push(self.object(
                "Upstream",
                &format!("up{number}"),
                json!({"endpoints": [{"url": backend.url}]}),
            ));
        }
        if self.is_on_gateway {
            let spec = json!({"gatewayClassName": "pointsman-caddy", "listeners": [listener("web", 80, json!({}))]});
            objects.push(self.object("Gateway", "main", spec));
            class["parameters"] = json!({
                "apiGroup": "gateway.networking.k8s.io", "kind": "Gateway", "scope": "Namespace",
                "namespace": self.ns.name, "name": "main",
            });
        }
        objects.push(self.object("IngressClass", &self.ns.name, class));
        objects
    }

    fn kinds(&self) -> &'static [&'static str] {
        let all = &[
            "Route",
            "ServiceDomainMapping",
            "Ingress",
            "HTTPRoute",
            "HTTPRoute",
        ];
        if self.is_on_gateway { all } else { &all[..3] }
    }

    /// An open route for a prefix.
    fn route(&self, kind: &str, name: &str, host: &str, path: &str, backend: usize) -> Value {
        let port = self.backends[backend].port;
        let mut spec = match kind {
            "Route" => {
                json!({"upstream": format!("up{backend}"), "hosts": [host], "match": {"http": {"pathPrefix": path}}})
            }
            "ServiceDomainMapping" => {
                let (subdomain, domain) = host.split_once('.').unwrap();
                json!({"domain": domain, "subdomain": subdomain, "basePath": path, "service": "web", "internalPort": port})
            }
            "Ingress" => {
                let backend = json!({"service": {"name": "web", "port": {"number": port}}});
                let paths = json!([{"path": path, "pathType": "Prefix", "backend": backend}]);
                json!({"ingressClassName": self.ns.name, "rules": [{"host": host, "http": {"paths": paths}}]})
            }
            _ => {
                let rule = json!({"matches": [{"path": {"value": path}}], "backendRefs": [{"name": "web", "port": port}]});
                json!({"parentRefs": [{"name": "main"}], "hostnames": [host], "rules": [rule]})
            }
        };
        if !["Ingress", "HTTPRoute"].contains(&kind) {
            spec["protocolConfig"] = json!({"autoRedirectToHttps": false});
            if self.is_on_gateway {
                spec["gateway"] = json!({"name": "main"});
            }
        }
        self.object(kind, name, spec)
    }
}

impl Dice {
    /// Only HTTPRoutes may have the same match as another route, so the order of arrival does not matter.
    fn mixed_world(&mut self, stage: &Stage<'_>) -> World {
        let hosts = ["a", "a", "b", "*.w", "x.w"].map(|label| stage.ns.host(label));
        // Gateway API takes no other characters in a path.
        let segments: Vec<_> = SEGMENTS
            .into_iter()
            .filter(|segment| segment.is_ascii())
            .take(7)
            .collect();
        let mut world = World {
            objects: stage.fixtures(),
            hosts: Vec::new(),
            aims: Vec::new(),
        };
        let mut claimed = HashSet::new();
        for number in 0..70 {
            let kind = self.pick(stage.kinds());
            let host = self.pick(&hosts);
            let prefix: String = (0..self.below(4))
                .map(|_| format!("/{}", self.pick(&segments)))
                .collect();
            if kind != "HTTPRoute" && !claimed.insert((host.clone(), prefix.clone())) {
                continue;
            }
            let path = if prefix.is_empty() { "/" } else { &prefix };
            let mut object = stage.route(
                kind,
                &format!("o{number:02}"),
                &host,
                path,
                self.below(stage.backends.len()),
            );
            self.narrow(&mut object);
            if self.one_in(2) {
                guard(&mut object, self.one_in(2));
            }
            if self.one_in(4) {
                let name = format!("o{number:02}");
                let spec = self.policy(json!({"kind": kind, "name": name}));
                world
                    .objects
                    .push(stage.object("TrafficPolicy", &name, spec));
            }
            world.objects.push(object);
            world.aims.push((host.replace('*', "any"), prefix));
        }
        let set = json!({"set": {"X-Level": "namespace"}});
        let target = json!({"kind": "Namespace", "name": stage.ns.name});
        let spec =
            json!({"targetRefs": [target], "enforce": self.one_in(2), "headers": {"request": set}});
        world
            .objects
            .push(stage.object("TrafficPolicy", "wide", spec));
        world.hosts = ["a", "b", "c", "x.w", "y.w", "z.y.w"]
            .iter()
            .map(|label| stage.ns.host(label))
            .collect();
        world
    }

    /// Its guard lets every request of the test by, unless the policy is refused.
    fn policy(&mut self, target: Value) -> Value {
        let guard = json!({"items": [{"ref": "allow"}]});
        let mut spec = self.pick(&[
            json!({"plugins": guard}),
            json!({"plugins": guard, "retry": {"attempts": 1, "backoff": "11s"}}),
            json!({"headers": {"request": {"set": {"X-Level": "route"}}}, "timeout": "1m"}),
            json!({"cors": {"allowedOrigins": ["https://*.site.test"], "allowedMethods": ["PUT"]}}),
            json!({"respond": {"status": 418, "body": "{env.HOME} é"}}),
            json!({"errorPages": [{"status": [400, 404, 503], "body": "{env.HOME} é"}]}),
            json!({"loadBalancer": {"method": "leastRequest"}, "circuitBreaker": {}}),
        ]);
        spec["targetRefs"] = json!([target]);
        spec
    }

    fn narrow(&mut self, object: &mut Value) {
        let header = json!([{"name": "X-A", "value": "1"}]);
        let method = self.pick(&METHODS[..6]);
        let kind = object["kind"].as_str().unwrap().to_owned();
        let spec = &mut object["spec"];
        match (kind.as_str(), self.below(8)) {
            ("Route", 0) => spec["match"]["http"]["headers"] = header,
            ("Route", 1) => spec["match"]["http"]["methods"] = json!([method]),
            ("Route", 2) => spec["match"]["http"]["pathSuffixMode"] = "disabled".into(),
            ("Route", 3) => spec["replacePrefix"] = "/in".into(),
            ("Ingress", 0) => spec["rules"][0]["http"]["paths"][0]["pathType"] = "Exact".into(),
            ("HTTPRoute", 0) => spec["rules"][0]["matches"][0]["headers"] = header,
            ("HTTPRoute", 1) => spec["rules"][0]["matches"][0]["method"] = method.into(),
            ("HTTPRoute", 2) => spec["rules"][0]["matches"][0]["path"]["type"] = "Exact".into(),
            ("HTTPRoute", 3) => {
                spec["rules"][0]["matches"][0]["path"] =
                    json!({"type": "RegularExpression", "value": "/a.*/b"});
            }
            ("HTTPRoute", 4) => spec["hostnames"] = json!([]),
            _ => {}
        }
    }
}

/// Adds a guard that lets every request of the test by.
fn guard(object: &mut Value, is_refused: bool) {
    match object["kind"].as_str().unwrap() {
        "Ingress" => {
            let range = if is_refused {
                "nonsense"
            } else {
                "127.0.0.0/8"
            };
            object["metadata"]["annotations"] =
                json!({"nginx.ingress.kubernetes.io/whitelist-source-range": range});
        }
        "HTTPRoute" => {
            let plugin = json!({"group": "pointsman.dev", "kind": "Plugin", "name": "allow"});
            object["spec"]["rules"][0]["filters"] =
                json!([{"type": "ExtensionRef", "extensionRef": plugin}]);
            if is_refused {
                object["spec"]["parentRefs"][0]["sectionName"] = "missing".into();
            }
        }
        _ => {
            object["spec"]["plugins"] = json!({"items": [{"ref": "allow"}]});
            if is_refused {
                object["spec"]["retry"] = json!({"attempts": 1, "backoff": "11s"});
            }
        }
    }
}

#[tokio::test]
async fn all_engines_do_what_the_table_says_of_mixed_kinds_and_refused_guards() {
    let scene = Scene::start(Stack::builder(), "standard").await;
    let backends = [Backend::start("0"), Backend::start("1")];
    let certificate = Authority::generate().issue_to_client("caller");
    let mut tally = Tally::default();
    for seed in seeds() {
        let mut dice = Dice::new(seed);
        let ns = scene.namespace().await;
        let stage = Stage {
            ns: &ns,
            backends: &backends,
            is_on_gateway: seed % 2 == 0,
        };
        let world = dice.mixed_world(&stage);
        // A watch keeps the order of its kind, so once the last of each kind is served, all are.
        // Its path is not `/`, which a refused route with no hostname would close.
        let last =
            |kind: &&str| stage.route(kind, "last", &ns.host(&kind.to_lowercase()), "/last", 0);
        let mut stored = Vec::new();
        for mut object in world
            .objects
            .iter()
            .cloned()
            .chain(stage.kinds().iter().map(last))
        {
            let mut created = ns.put_object(object.clone()).await;
            object["metadata"]["creationTimestamp"] =
                created["metadata"]["creationTimestamp"].take();
            if !stored.contains(&object) {
                stored.push(object);
            }
        }
        let mut pods = Vec::new();
        for engine in ENGINES.into_iter().filter(|_| stage.is_on_gateway) {
            pods.push(scene.run_proxy(engine, &ns, "main").await);
        }
        let gateways = if stage.is_on_gateway {
            std::array::from_fn(|index| &pods[index])
        } else {
            ENGINES.map(|it| scene.gateway(it))
        };
        for (gateway, kind) in gateways
            .iter()
            .flat_map(|it| stage.kinds().iter().map(move |kind| (it, kind)))
        {
            let request = gateway.http(&ns.host(&kind.to_lowercase()), "/last");
            request.until(200).await;
        }
        for object in [
            "Route/last",
            "ServiceDomainMapping/last",
            "TrafficPolicy/wide",
        ] {
            ns.programmed(object).await;
        }

        let gateway = stage
            .is_on_gateway
            .then(|| ObjectKey::new(Kind::Gateway, &ns.name, "main"));
        let table = compiled(&stored).in_scope(gateway.as_ref());
        let mut clients = gateways.map(|gateway| Client {
            gateway,
            token: "",
            certified: ("none", &certificate),
            open: HashMap::new(),
        });
        for _ in 0..REQUESTS_PER_WORLD / 2 {
            let probe = Probe {
                secure: false,
                ..dice.probe(&world)
            };
            tally
                .compare(
                    &Trial {
                        seed,
                        table: &table,
                        ns: &ns,
                        backends: &backends,
                    },
                    &mut clients,
                    &probe,
                )
                .await;
        }
    }
    tally.assert_no_difference();
    assert!(
        ["400", "404", "503", "forward", "respond"]
            .iter()
            .all(|kind| tally.kinds.contains_key(kind)),
        "{:?}",
        tally.kinds
    );
}
