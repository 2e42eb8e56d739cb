//! A bad edit undoes itself.

use std::time::{Duration, Instant};

use futures::future::join_all;

use crate::console::{data, undo::has_event};
use crate::harness::*;

const REQUEST_INTERVAL: Duration = Duration::from_millis(50);
const ROLLED_BACK: &str = "Programmed=False/RolledBack";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Harm {
    Port,
    Path,
    /// The port, with the annotation that exempts an edit.
    Intended,
    /// The port, and a new guard that a rollback would drop.
    Guarded,
}

/// One mapping, which gets its requests through one gateway.
struct Case<'a> {
    gateway: &'a Gateway,
    ns: &'a Namespace,
    name: String,
    harm: Harm,
}

impl Case<'_> {
    fn object(&self) -> String {
        format!("pmsdm/{}", self.name)
    }

    fn request(&self) -> Request {
        self.gateway
            .http(&self.ns.host(&self.name), "/v1/items")
            .without_reload()
    }

    async fn send_for_ever(&self) {
        let mut ticks = tokio::time::interval(REQUEST_INTERVAL);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
        loop {
            ticks.tick().await;
            self.request().send().await;
        }
    }

    async fn break_it(&self) {
        let mut patch = json!({"spec": {"internalPort": free_port()}});
        match self.harm {
            Harm::Port => {}
            Harm::Path => patch = json!({"spec": {"basePath": "/v2"}}),
            Harm::Intended => {
                patch["metadata"] = json!({"annotations": {"pointsman.dev/intended": "retiring"}})
            }
            Harm::Guarded => {
                patch["spec"]["plugins"] = json!({"items": [{"ref": "ip-allowlist", "config": {"cidrs": ["127.0.0.0/8"]}}]})
            }
        }
        self.ns.patch(&self.object(), patch).await;
    }

    async fn run(&self, operator: &Operator) {
        let path = format!("/objects/pmsdm/{}/{}/traffic", self.ns, self.name);
        // The edit that is to stay comes first, so that it would be the first to be undone.
        let wanted = if self.harm == Harm::Intended { 40 } else { 120 };
        eventually("some healthy requests", async || {
            data(operator.api("GET", &path)).await["total"]["requests"].as_u64() >= Some(wanted)
        })
        .await;
        let edited = Instant::now();
        self.break_it().await;
        let status = if self.harm == Harm::Path { 404 } else { 502 };
        self.request().until(status).await;
        match self.harm {
            Harm::Port | Harm::Path => {
                self.request().until(200).await;
                println!(
                    "{}: the edit of the {:?} was undone in {:.1?}",
                    self.gateway,
                    self.harm,
                    edited.elapsed()
                );
                let message =
                    self.ns.wait(&self.object(), ROLLED_BACK).await["message"].to_string();
                assert!(
                    [
                        "automatically",
                        "(100%), against 0 of",
                        "as it was at revision"
                    ]
                    .iter()
                    .all(|part| message.contains(part)),
                    "{message}"
                );
                assert!(
                    has_event(self.ns, &self.name, "RolledBack")
                        .await
                        .contains("(100%)")
                );
            }
            Harm::Guarded => assert!(
                has_event(self.ns, &self.name, "NotRolledBack")
                    .await
                    .contains("guard")
            ),
            Harm::Intended => {}
        }
    }
}

#[tokio::test]
async fn an_edit_that_breaks_a_port_or_a_path_is_undone_while_another_team_goes_on() {
    let stack = Stack::builder()
        .operator_args(["--log-level=debug"])
        .start()
        .await;
    let shop = stack.cluster.namespace_named("shop").await;
    let blog = stack.cluster.namespace_named("blog").await;
    let web = shop.backend("web").await;
    blog.service("web", web.port).await;
    let policy = json!({"targetRefs": [{"group": "", "kind": "Namespace", "name": "shop"}], "autoRollback": {"window": "2m", "minRequests": 50, "maxErrorRate": 5}});
    shop.put("TrafficPolicy", "safe", policy).await;
    shop.wait("pmpolicy/safe", "Accepted=True").await;
    let mapping = |host: String| json!({"domain": host, "basePath": "/v1", "service": "web", "internalPort": web.port, "protocolConfig": {"autoRedirectToHttps": false}});

    let on_both = stack
        .gateways
        .iter()
        .flat_map(|gateway| [(gateway, Harm::Port), (gateway, Harm::Path)]);
    let exempt = stack.gateways.iter().zip([Harm::Intended, Harm::Guarded]);
    let cases = Vec::from_iter(on_both.chain(exempt).map(|(gateway, harm)| Case {
        gateway,
        ns: &shop,
        name: format!("{gateway}-{harm:?}").to_lowercase(),
        harm,
    }));
    for case in &cases {
        shop.put("pmsdm", &case.name, mapping(shop.host(&case.name)))
            .await;
        shop.programmed(&case.object()).await;
    }
    for gateway in &stack.gateways {
        gateway.serve_natively().await;
    }

    let mut others_changes = 0;
    let other_team = async {
        let mut ticks = tokio::time::interval(Duration::from_secs(1));
        loop {
            ticks.tick().await;
            let host = blog.host(&format!("n{others_changes}"));
            blog.put("pmsdm", "posts", mapping(host.clone())).await;
            for gateway in &stack.gateways {
                gateway.http(&host, "/v1").without_reload().until(200).await;
            }
            others_changes += 1;
        }
    };
    tokio::select! {
        _ = join_all(cases.iter().map(|case| case.run(&stack.operator))) => {}
        _ = join_all(cases.iter().map(Case::send_for_ever)) => unreachable!(),
        () = other_team => unreachable!(),
    }
    assert!(others_changes >= 3, "{others_changes}");

    let rolled_back = data(stack.operator.api("GET", "/rollbacks")).await;
    let names = Vec::from_iter(
        rolled_back
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["name"].as_str().unwrap()),
    );
    assert_eq!(
        names,
        [
            "caddy-path",
            "caddy-port",
            "native-path",
            "native-port",
            "traefik-path",
            "traefik-port"
        ]
    );
}
