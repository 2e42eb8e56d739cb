//! Refuses each right of the chart's roles in turn, changes every object, and looks for one that is Ready and wrong.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::relay::{Relay, Right};
use super::*;
use crate::parity::{dice::Dice, setting};

const ROLES: [&str; 2] = ["pointsman-operator", "pointsman-gateway"];

/// Each with the place of its role in [`ROLES`].
fn rights() -> Vec<(usize, Right)> {
    let manifests = std::fs::read_to_string(repository("deploy/pointsman.yaml")).unwrap();
    let names = |list: &Value| Vec::<String>::deserialize(list).unwrap();
    // The operator grants this one itself.
    let mut rights = BTreeSet::from([(1, Right::new("get", "secrets"))]);
    for object in crate::chart::documents(&manifests) {
        let Some(role) = ROLES
            .iter()
            .position(|role| object["metadata"]["name"] == *role)
        else {
            continue;
        };
        for rule in object["rules"].as_array().into_iter().flatten() {
            for resource in names(&rule["resources"]) {
                rights.extend(
                    names(&rule["verbs"])
                        .iter()
                        .map(|verb| (role, Right::new(verb, &resource))),
                );
            }
        }
    }
    rights.into_iter().collect()
}

/// Objects whose traffic shows which round's change is in force.
struct World {
    ns: Namespace,
    backends: [Backend; 2],
    round: usize,
}

impl World {
    async fn change(&mut self) {
        self.round += 1;
        let Self {
            ns,
            backends,
            round,
        } = &*self;
        let web = &backends[0];
        let here = format!("/{round}");
        let mapping = |name: &str, port: Value| json!({"domain": ns.host(name), "service": name, "internalPort": port, "internalPath": here, "environment": name});
        ns.service("app", web.port).await;
        ns.put("pmsdm", "app", mapping("app", web.port.into()))
            .await;
        ns.put(
            "pmeb",
            "side",
            json!({"environment": "app", "pathPrefix": "/side/*", "upstream": format!("{}{here}", web.url)}),
        )
        .await;

        // The specs of these two never change: only what they name does.
        let ports = json!([{"name": "http", "port": backends[round % 2].port}]);
        ns.put(
            "Service",
            "moving",
            json!({"type": "ExternalName", "externalName": "localhost", "ports": ports}),
        )
        .await;
        ns.put(
            "pmsdm",
            "moving",
            json!({"domain": ns.host("moving"), "service": "moving", "internalPort": "http"}),
        )
        .await;
        ns.secret("token", &[("token", &round.to_string())]).await;
        ns.put("Upstream", "keyed", bearer(web, "token")).await;
        ns.put(
            "Route",
            "keyed",
            json!({"upstream": "keyed", "hosts": [ns.host("keyed")], "match": {"http": {"pathPrefix": "/"}}}),
        )
        .await;

        let source = format!(
            r#"fn on_request(request, config) {{ request.set_header("x-round", "{round}"); }}"#
        );
        ns.put(
            "Plugin",
            "stamp",
            json!({"type": "transform", "source": source}),
        )
        .await;
        // It needs no Secret, so that it shows the Plugin whatever becomes of those.
        let stamped = json!({
            "domain": ns.host("stamped"), "service": "app", "internalPort": web.port,
            "plugins": {"items": [{"ref": "stamp"}]},
        });
        ns.put("pmsdm", "stamped", stamped).await;
        ns.secret(&format!("token-{round}"), &[("token", &round.to_string())])
            .await;
        ns.put("Upstream", "web", bearer(web, &format!("token-{round}")))
            .await;
        let mut edited = route(&ns.host("edited"), &here);
        edited["plugins"] = json!({"items": [{"ref": "stamp"}]});
        ns.put("Route", "edited", edited).await;
        ns.put(
            "Route",
            "steady",
            json!({
                "upstream": "web", "hosts": [ns.host("steady")], "match": {"http": {"pathPrefix": "/"}},
                "plugins": {"items": [{"ref": "stamp"}]},
            }),
        )
        .await;
        ns.put(
            "Tenant",
            &ns.name,
            json!({"limits": {"maxDomains": round + 1}}),
        )
        .await;
        ns.put(
            "Domain",
            "main",
            json!({"domain": format!("{ns}.example"), "projects": [format!("p{round}")]}),
        )
        .await;
    }

    /// Each object, with a request and what the backend must see of it.
    fn expectations(&self) -> Vec<(String, [String; 2], (&'static str, String))> {
        let round = self.round;
        let token = format!("Bearer {round}");
        let target = format!("/{round}/");
        let all = [
            ("pmsdm/app", "app", "/", "target", target.clone()),
            (
                "pmeb/side",
                "app",
                "/side/",
                "target",
                format!("{target}side/"),
            ),
            (
                "pmsdm/moving",
                "moving",
                "/",
                "name",
                (round % 2).to_string(),
            ),
            (
                "upstream/keyed",
                "keyed",
                "/",
                "authorization",
                token.clone(),
            ),
            ("route/keyed", "keyed", "/", "authorization", token.clone()),
            ("upstream/web", "steady", "/", "authorization", token),
            ("plugin/stamp", "stamped", "/", "x-round", round.to_string()),
            ("route/edited", "edited", &target.clone(), "target", target),
        ];
        let all = all.map(|(object, host, path, part, value)| {
            (
                object.into(),
                [self.ns.host(host), path.into()],
                (part, value),
            )
        });
        all.into()
    }

    /// The statuses that are not Ready, or an object that is Ready and wrong.
    async fn inspect(&self, gateways: &[Gateway]) -> Result<Vec<Value>, String> {
        let mut unready = Vec::new();
        for (name, [host, path], (part, expected)) in self.expectations() {
            let object = self.ns.get(&name).await;
            let ready = condition(&object, "Ready");
            if ready["status"] != "True"
                || ready["observedGeneration"] != object["metadata"]["generation"]
            {
                unready.push(json!({name: ready}));
                continue;
            }
            for gateway in gateways {
                let response = gateway.https(&host, &path).send().await;
                let seen = response.try_echo().and_then(|echo| match part {
                    "target" => Some(echo.target),
                    "name" => Some(echo.name),
                    header => echo.header(header).map(String::from),
                });
                if seen.as_ref() != Some(&expected) {
                    return Err(format!(
                        "{name} is Ready, and on {gateway} its {part} is {seen:?}, not {expected}"
                    ));
                }
            }
        }
        Ok(unready)
    }

    async fn heals(&self, gateways: &[Gateway], after: &str) {
        eventually(
            &format!("all to be Ready and right after {after}"),
            async || match self.inspect(gateways).await {
                Ok(unready) if unready.is_empty() => Ok(()),
                other => Err(other),
            },
        )
        .await;
    }
}

pub(super) fn bearer(backend: &Backend, secret: &str) -> Value {
    let auth = json!({"ref": "bearer", "config": {"secretRef": {"name": secret, "key": "token"}}});
    json!({"endpoints": [{"url": backend.url}], "auth": auth})
}

#[tokio::test]
async fn whichever_right_is_refused_no_object_is_ready_and_wrong_and_all_heals() {
    let mut rights = rights();
    let mut dice = Dice::new(setting("SWEEP_SEED", 1));
    let count = setting("SWEEP_RIGHTS", 4).min(rights.len() as u64);
    let stack = Stack::builder()
        .gateways(&[])
        .env("POINTSMAN_LEASE_DURATION", "6s")
        .start()
        .await;
    stack.operator.process.stop().await;
    // Some rights are used only then.
    stack.cluster.install_gateway_api("standard").await;
    stack.cluster.install_traefik_crds("traefik.io").await;
    let relays = [
        Relay::start(&stack.cluster).await,
        Relay::start(&stack.cluster).await,
    ];
    let operator = Operator::start(
        stack
            .operator
            .launch()
            .env("KUBECONFIG", &relays[0].kubeconfig),
    )
    .await;
    let agent = Gateway::command(&stack.cluster).env("KUBECONFIG", &relays[1].kubeconfig);
    let agent = agent.env("POINTSMAN_LEASE_DURATION", "6s");
    let gateways =
        futures::future::join_all(ENGINES.map(|engine| Gateway::start(engine, agent.clone())))
            .await;
    let mut world = World {
        ns: stack.namespace().await,
        backends: ["0", "1"].map(Backend::start),
        round: 0,
    };
    world.change().await;
    world.heals(&gateways, "the start").await;

    for _ in 0..count {
        let (role, right) = rights.swap_remove(dice.below(rights.len()));
        let relay = &relays[role];
        let case = format!("{} may not {} {}", ROLES[role], right.verb, right.resource);
        let labels = [("verb", &*right.verb), ("resource", &right.resource)];
        let errors = async || {
            let metrics = if role == 0 {
                operator.metrics().await
            } else {
                gateways[0].metrics().await
            };
            metrics.get("pointsman_api_errors_total", &labels)
        };
        let errors_before = errors().await;
        relay.refuse(Some(right.clone()));
        // These are asked for all the time, so the change waits until the refusal has struck.
        if ["list", "watch"].contains(&&*right.verb) && right.resource != "pods" {
            eventually(&format!("a refusal when {case}"), async || {
                *relay.refusals.borrow() > 0
            })
            .await;
        }
        world.change().await;
        let unready = eventually(&format!("true statuses when {case}"), async || {
            let unready = json!(world.inspect(&gateways).await?);
            let is_explained = unready.to_string().contains(&right.words())
                || events(&stack.cluster).await.contains(&right.words());
            if unready == json!([]) || is_explained {
                Ok(unready)
            } else {
                Err(format!("no cause is given: {unready}"))
            }
        })
        .await;
        let refusals = *relay.refusals.borrow();
        if refusals > 0 {
            eventually(&format!("the metric when {case}"), async || {
                errors().await > errors_before
            })
            .await;
        }
        println!(
            "{case}: {refusals} refused, {} not Ready",
            unready.as_array().unwrap().len()
        );
        relay.refuse(None);
        world.heals(&gateways, &case).await;
    }
}
