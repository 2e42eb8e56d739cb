//! Steady traffic and ongoing edits for a fault to strike in, and the check that all agrees afterwards.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use futures::future::join_all;
use tokio::time::sleep;

use super::*;

const REQUEST_PAUSE: Duration = Duration::from_millis(10);
const EDIT_PAUSE: Duration = Duration::from_millis(250);
const TIME_LIMIT: Duration = Duration::from_secs(600);

pub struct Scene {
    pub stack: Stack,
    pub site: Site,
    /// Of the mapping `edited`, as the cluster has it.
    version: AtomicU64,
    /// Each outage adds one when it begins and one when it ends.
    proxy_outages: AtomicU64,
    agent_outages: AtomicU64,
    over: AtomicBool,
}

#[derive(Debug, Default)]
struct Tally {
    served: usize,

    failures: Vec<String>,
}

impl Scene {
    /// The untouched routes are `plain`, and `checked`, which needs the agent.
    pub async fn set(builder: StackBuilder) -> Self {
        let stack = builder.env("POINTSMAN_LEASE_DURATION", "6s").start().await;
        let site = Site::new(&stack).await;
        let mut checked = site.mapping("checked", 0);
        checked["spec"]["plugins"] = json!({"items": [{"ref": "request-id"}]});
        site.ns.put_object(checked).await;
        site.map("edited", 0).await;
        site.serve("plain", 0, &stack.gateways).await;
        for gateway in &stack.gateways {
            gateway.serve_natively().await;
        }
        let (version, proxy_outages, agent_outages, over) = Default::default();
        Self {
            stack,
            site,
            version,
            proxy_outages,
            agent_outages,
            over,
        }
    }

    /// Runs `fault` under traffic and edits. Then all must come to agree, and no untouched route may have failed.
    pub async fn survive(&self, fault: impl Future<Output = ()>) {
        let edits_over = AtomicBool::new(false);
        let strike = async {
            self.edits_go_live().await;
            fault.await;
            self.edits_go_live().await;
            edits_over.store(true, SeqCst);
        };
        let story = async {
            tokio::join!(strike, self.edit(&edits_over));
            self.all_agree().await;
            self.over.store(true, SeqCst);
        };
        let clients = self
            .stack
            .gateways
            .iter()
            .flat_map(|gateway| ["plain", "checked"].map(|name| (gateway, name)));
        let traffic = join_all(
            clients.map(async |(gateway, name)| (gateway, name, self.visit(gateway, name).await)),
        );
        let both = async { tokio::join!(story, traffic).1 };
        for (gateway, name, tally) in tokio::time::timeout(TIME_LIMIT, both).await.unwrap() {
            assert!(
                tally.served > 0 && tally.failures.is_empty(),
                "{gateway}, {name}: {tally:#?}"
            );
        }
    }

    /// Waits until the cluster has taken two more edits.
    pub async fn more_edits(&self) -> u64 {
        let wanted = self.version.load(SeqCst) + 2;
        eventually("more edits", async || self.version.load(SeqCst) >= wanted).await;
        wanted
    }

    /// Waits until both proxies serve an edit that has not been made yet.
    pub async fn edits_go_live(&self) {
        let wanted = self.more_edits().await;
        for gateway in &self.stack.gateways {
            let is_live = async || self.site.version_on(gateway, "edited").await >= Some(wanted);
            eventually(&format!("{gateway} to serve edit {wanted}"), is_live).await;
        }
    }

    /// Excuses every request that overlaps `outage`.
    pub async fn without_proxies(&self, outage: impl Future<Output = ()>) {
        excused(&self.proxy_outages, outage).await;
    }

    /// Excuses the requests to `checked` that overlap `outage`.
    pub async fn without_agents(&self, outage: impl Future<Output = ()>) {
        excused(&self.agent_outages, outage).await;
    }

    /// Each round changes one mapping, adds one and deletes one. It is repeated until the API server has taken it all.
    async fn edit(&self, over: &AtomicBool) {
        let site = &self.site;
        let ns = &self.site.ns;
        let mut version = 1;
        loop {
            let delete = ns.cluster.request(
                "DELETE",
                &ns.path(&format!("pmsdm/passing-{}", version - 1)),
            );
            let taken = ns
                .try_put_object(site.mapping(&format!("passing-{version}"), version))
                .await
                .is_ok()
                && delete
                    .try_send()
                    .await
                    .is_ok_and(|response| matches!(response.status, 200 | 404))
                && ns
                    .try_put_object(site.mapping("edited", version))
                    .await
                    .is_ok();
            if taken {
                self.version.store(version, SeqCst);
                version += 1;
                if over.load(SeqCst) {
                    return;
                }
            }
            sleep(EDIT_PAUSE).await;
        }
    }

    /// One client, which keeps its connection alive.
    async fn visit(&self, gateway: &Gateway, name: &str) -> Tally {
        let request = gateway.http(&self.site.ns.host(name), "/").without_reload();
        let outages = || {
            [
                self.proxy_outages.load(SeqCst),
                if name == "checked" {
                    self.agent_outages.load(SeqCst)
                } else {
                    0
                },
            ]
        };
        let mut tally = Tally::default();
        let mut connection = None;
        let mut before = outages();
        while !self.over.load(SeqCst) {
            let exchange = async {
                let mut open = match connection.take() {
                    Some(open) => open,
                    None => Connection::open(&request).await?,
                };
                open.send(&request)
                    .await
                    .inspect(|_| connection = Some(open))
            };
            let outcome: std::io::Result<Response> = exchange.await;
            let before = std::mem::replace(&mut before, outages());
            match outcome {
                Ok(response) if response.try_echo().is_some_and(|echo| echo.target == "/0/") => {
                    tally.served += 1
                }
                _ if before != outages() || before.iter().any(|count| count % 2 == 1) => {}

                failure => tally.failures.push(format!("{failure:?}")),
            }
            sleep(REQUEST_PAUSE).await;
        }
        tally
    }

    async fn all_agree(&self) {
        let Self { stack, site, .. } = self;
        let mut expected = Vec::new();
        for mapping in site.ns.list("pmsdm").await {
            let name = mapping["metadata"]["name"].as_str().unwrap();
            let path = &mapping["spec"]["internalPath"];
            site.ns.programmed(&format!("pmsdm/{name}")).await;
            for gateway in &stack.gateways {
                let served = site
                    .version_on(gateway, name)
                    .await
                    .map(|version| format!("/{version}"));
                assert_eq!(&json!(served), path, "{gateway}, {name}");
            }
            expected.push(
                json!({"name": name, "generation": mapping["metadata"]["generation"], "path": path, "ready": "True"}),
            );
        }
        for gateway in &stack.gateways {
            for deleted in 1..self.version.load(SeqCst) {
                assert_eq!(
                    site.version_on(gateway, &format!("passing-{deleted}"))
                        .await,
                    None,
                    "{gateway}"
                );
            }
        }
        let rows = r#"SELECT name, generation, internal_path AS path,
                (SELECT c ->> 'status' FROM json_array_elements(status::json -> 'conditions') c WHERE c ->> 'type' = 'Ready') AS ready
            FROM objects LEFT JOIN service_domain_mappings USING (id) ORDER BY name COLLATE "C""#;
        eventually(
            &format!("the store to hold {expected:?}"),
            async || match stack.database.try_query(rows).await {
                Ok(found) if found == expected => Ok(()),
                other => Err(other),
            },
        )
        .await;
        old_shards_go(stack).await;
    }
}

async fn excused(outages: &AtomicU64, outage: impl Future<Output = ()>) {
    outages.fetch_add(1, SeqCst);
    outage.await;
    outages.fetch_add(1, SeqCst);
}
