//! What Pointsman writes to the cluster and the store.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::time::sleep;

use crate::api::{self, Api, Writes};
use crate::measure::milliseconds;
use crate::running::Running;
use crate::{Scene, objects, progress};

/// How long nothing must be written for things to count as settled, and how long idleness is watched.
const QUIET: Duration = Duration::from_secs(5);

pub struct WriteCounts {
    pub one_change: Written,
    pub idle: Written,
    pub restart: Written,
}

pub struct Written {
    pub cluster: Writes,
    /// Inserted or updated, by table.
    pub rows: Writes,
    pub reloads: usize,
}

impl Running {
    /// What `work` causes to be written, up to the end of a quiet spell.
    async fn writes_of(&self, api: &Api, work: impl Future<Output = ()>) -> Written {
        let before = api.writes().await;
        let reloads = self.reloads();
        let next = self
            .database
            .query("SELECT pg_snapshot_xmax(pg_current_snapshot())::text AS id")
            .await;
        work.await;
        let cluster = settle(api).await.since(&before);
        let mut rows = Writes::default();
        for table in self
            .database
            .query("SELECT tablename::text AS name FROM pg_tables WHERE schemaname = 'public'")
            .await
        {
            let table = table["name"].as_str().unwrap();
            let first = next[0]["id"].as_str().unwrap();
            let count = format!(
                "SELECT count(*) AS count FROM \"{table}\" WHERE xmin::text::bigint >= {first}"
            );
            rows.0.insert(
                table.into(),
                self.database.query(&count).await[0]["count"]
                    .as_u64()
                    .unwrap(),
            );
        }
        Written {
            cluster,
            rows: rows.since(&Writes::default()),
            reloads: self.reloads() - reloads,
        }
    }

    pub async fn write_counts(&self, scene: &mut Scene<'_>) -> WriteCounts {
        self.subject().until_idle().await;
        settle(&scene.api).await;
        let route = scene.workload.next_change();
        let api = &scene.api;
        let idle = self.writes_of(api, async {}).await;
        let restart = self.writes_of(api, async {
            self.operator.restart().await;
            self.gateway.agent.stop().await;
            self.gateway.agent.start();
            self.until_current().await;
            self.subject().until_idle().await;
        });
        let restart = restart.await;
        let one_change = self.writes_of(api, async {
            api.set_spec(&objects::mapping(&route)).await;
            self.subject().until_served(&route).await;
        });
        WriteCounts {
            one_change: one_change.await,
            idle,
            restart,
        }
    }
}

/// The counts once they have stood still for a while, or after a minute.
async fn settle(api: &Api) -> Writes {
    let mut last = api.writes().await;
    for _ in 0..12 {
        sleep(QUIET).await;
        if std::mem::replace(&mut last, api.writes().await) == last {
            break;
        }
    }
    last
}

/// A status like the operator's for every mapping, from eight clients, while nothing watches.
pub async fn bare_status_writes(scene: &Scene<'_>) -> f64 {
    progress("bare status writes");
    let Scene { api, workload, .. } = scene;
    let paths: Vec<_> = workload
        .routes
        .iter()
        .map(|route| format!("{}/status", api::path(&objects::mapping(route))))
        .collect();
    let mut stored: Value =
        serde_json::from_str(&api.send("GET", &paths[1], &Value::Null).await).unwrap();
    stored["status"]["conditions"][0]["message"] = "Written by the benchmark.".into();
    let start = Instant::now();
    api.send_all(
        "PATCH",
        paths
            .into_iter()
            .map(|path| (path, json!({"status": stored["status"]}))),
    )
    .await;
    milliseconds(start)
}
