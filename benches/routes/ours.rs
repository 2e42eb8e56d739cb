//! Pointsman: the operator on PostgreSQL, and one gateway.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use futures::{StreamExt, TryStreamExt};
use kube::api::{ApiResource, DynamicObject, GroupVersionKind};
use kube::runtime::{WatchStreamExt, watcher};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use crate::api::{self, Api, Writes};
use crate::harness::{Cluster, Database, Gateway, Operator, Postgres, SYSTEM_NAMESPACE, condition, eventually};
use crate::measure::{PATIENCE, Subject, median, milliseconds, rates, resident_mib};
use crate::workload::Workload;
use crate::{Figures, Scene, Section, System, progress, telemetry};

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

struct Running {
    operator: Operator,
    gateway: Gateway,
    database: Database,
}

pub async fn run(scene: &mut Scene<'_>) -> Vec<(System, Figures)> {
    let systems: Vec<_> =
        [System::Traefik, System::Caddy].into_iter().filter(|system| scene.options.systems.contains(system)).collect();
    if systems.is_empty() {
        return Vec::new();
    }
    progress("creating Pointsman's objects");
    let Scene { api, workload, .. } = &*scene;
    api.create_all(workload.tenants()).await;
    api.create_all(workload.routes.iter().map(|route| workload.mapping(route))).await;
    let database = Postgres::database().await;

    let mut measured = Vec::new();
    for system in systems {
        progress(format!("Pointsman with {system:?}"));
        let figures = measure(scene, system, &database, measured.is_empty()).await;
        measured.push((system, figures));
    }
    if scene.wants(Section::Ready) {
        measured[0].1.bare_status_writes = Some(bare_status_writes(scene).await);
    }
    measured
}

impl Running {
    async fn start(cluster: &Cluster, system: System, database: &Database) -> Self {
        let engine = if system == System::Caddy { "caddy" } else { "traefik" };
        cluster.namespace_named(SYSTEM_NAMESPACE).await;
        let gateway = Gateway::spawn(engine, Gateway::command(cluster).env("POINTSMAN_LOG_FORMAT", "json")).await;
        let operator = Operator::command(cluster, &database.url)
            .env("POINTSMAN_LOG_FORMAT", "json")
            .env("POINTSMAN_ENGINES", engine);
        Self { operator: Operator::spawn(operator), gateway, database: database.clone() }
    }

    fn subject(&self) -> Subject<'_> {
        let processes = vec![&self.operator.process, &self.gateway.agent, &self.gateway.proxy];
        Subject { address: self.gateway.http_address, processes, object: Workload::mapping }
    }

    async fn until_current(&self) {
        self.operator.ready().await;
        self.gateway.ready().await;
        eventually("the operator to lead, and the agent to be current", async || {
            let metrics = self.operator.metrics().await;
            metrics.get("pointsman_leader", &[]) == 1.0
                && metrics.get("pointsman_agents", &[("state", "current")]) == 1.0
        })
        .await;
    }

    /// In good order, so that their Leases hold up nothing that comes next.
    async fn stop(self) {
        self.operator.process.stop().await;
        self.gateway.agent.stop().await;
    }

    fn reloads(&self) -> usize {
        events(&self.gateway.agent.log(), "handed over").len()
    }

    /// What `work` causes to be written, up to the end of a quiet spell.
    async fn writes_of(&self, api: &Api, work: impl Future<Output = ()>) -> Written {
        let (before, reloads) = (api.writes().await, self.reloads());
        let next = self.database.query("SELECT pg_snapshot_xmax(pg_current_snapshot())::text AS id").await;
        work.await;
        let cluster = settle(api).await.since(&before);
        let mut rows = Writes::default();
        for table in
            self.database.query("SELECT tablename::text AS name FROM pg_tables WHERE schemaname = 'public'").await
        {
            let (table, first) = (table["name"].as_str().unwrap(), next[0]["id"].as_str().unwrap());
            let count = format!("SELECT count(*) AS count FROM \"{table}\" WHERE xmin::text::bigint >= {first}");
            rows.0.insert(table.into(), self.database.query(&count).await[0]["count"].as_u64().unwrap());
        }
        Written { cluster, rows: rows.since(&Writes::default()), reloads: self.reloads() - reloads }
    }

    async fn write_counts(&self, scene: &mut Scene<'_>) -> WriteCounts {
        self.subject().until_idle().await;
        settle(&scene.api).await;
        let route = scene.workload.next_change();
        let Scene { api, workload, .. } = &*scene;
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
            api.set_spec(&workload.mapping(&route)).await;
            self.subject().until_served(&route).await;
        });
        WriteCounts { one_change: one_change.await, idle, restart }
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

async fn measure(scene: &mut Scene<'_>, system: System, database: &Database, objects_are_new: bool) -> Figures {
    let mut figures = Figures::default();
    let start = Instant::now();
    let running = Running::start(&scene.api.cluster, system, database).await;
    let subject = running.subject();
    until_all_ready(scene).await;
    figures.all_ready = (objects_are_new && scene.wants(Section::Ready)).then(|| milliseconds(start));
    running.until_current().await;
    subject.until_served(scene.workload.routes.last().unwrap()).await;

    if scene.wants(Section::Writes) {
        progress("  writes");
        figures.writes = Some(running.write_counts(scene).await);
    }
    if scene.wants(Section::Change) {
        progress("  changes");
        let (count, earlier) = (scene.options.changes, running.reloads());
        figures.idle_change = subject.idle_changes(scene, count, Duration::ZERO).await;
        let until = running.reloads();
        figures.back_to_back_change = subject.back_to_back_changes(scene, count).await;
        figures.own_share = own_share(&running, earlier..until);
    }
    if scene.wants(Section::Failures) {
        progress("  failures");
        let earlier = running.reloads();
        let failures = figures.failures.insert(subject.failures(scene).await);
        failures.reloads = running.reloads() - earlier;
    }
    figures.operator_memory = resident_mib(&running.operator.process);
    figures.agent_memory = resident_mib(&running.gateway.agent);
    figures.proxy_memory = resident_mib(&running.gateway.proxy);
    if scene.wants(Section::Traffic) {
        progress("  traffic");
        [figures.worst_route_rate, figures.one_route_rate] = rates_beside_one_route(scene, system, &subject).await;
    }
    let engine = running.gateway.engine;
    if scene.wants(Section::Telemetry) {
        progress("  series");
        figures.series = Some(telemetry::measure_series(&scene.workload, &running.gateway).await);
    }
    running.stop().await;
    if scene.wants(Section::Telemetry) {
        progress("  telemetry");
        figures.telemetry_rates = telemetry::measure_rates(&scene.workload, engine).await;
    }
    if scene.wants(Section::Guard) {
        progress("  guard");
        [figures.guarded_rate, figures.plain_rate] = guarded_and_plain_rates(&scene.workload, system).await;
    }
    figures
}

/// In a cluster with nothing but these two routes.
async fn guarded_and_plain_rates(workload: &Workload, system: System) -> [Option<f64>; 2] {
    let (api, guarded, plain) = (Api::new(Cluster::start().await).await, &workload.routes[0], &workload.routes[1]);
    let mut mapping = workload.mapping(guarded);
    let allowlist = json!({"ref": "ip-allowlist", "config": {"cidrs": ["127.0.0.0/8"]}});
    mapping["spec"]["plugins"] = json!({"items": [allowlist, {"ref": "request-id"}]});
    mapping["spec"]["rateLimit"] = json!({"rate": 1_000_000, "scope": "ip"});
    for object in [workload.namespaces().remove(0), workload.services().remove(0), mapping, workload.mapping(plain)] {
        api.create_all([object]).await;
    }
    let running = Running::start(&api.cluster, system, &Postgres::database().await).await;
    let subject = running.subject();
    tokio::join!(subject.until_served(guarded), subject.until_served(plain));
    rates([(&subject, guarded), (&subject, plain)]).await
}

/// Until every mapping is Ready and Programmed in the API server.
async fn until_all_ready(scene: &Scene<'_>) {
    let kind = ApiResource::from_gvk(&GroupVersionKind::gvk("pointsman.dev", "v1alpha1", "ServiceDomainMapping"));
    let api = kube::Api::<DynamicObject>::all_with(scene.api.client.clone(), &kind);
    let mut objects =
        watcher(api, watcher::Config::default()).default_backoff().applied_objects().into_stream().boxed();
    let mut ready = HashSet::new();
    let all = async {
        while ready.len() < scene.workload.routes.len() {
            if let Some(Ok(object)) = objects.next().await
                && ["Ready", "Programmed"].iter().all(|name| condition(&object.data, name)["status"] == "True")
            {
                ready.insert(object.metadata.name);
            }
        }
    };
    assert!(timeout(PATIENCE, all).await.is_ok(), "only {} objects are Ready", ready.len());
}

/// A status like the operator's for every mapping, from eight clients, while nothing watches.
async fn bare_status_writes(scene: &Scene<'_>) -> f64 {
    progress("bare status writes");
    let Scene { api, workload, .. } = scene;
    let paths: Vec<_> =
        workload.routes.iter().map(|route| format!("{}/status", api::path(&workload.mapping(route)))).collect();
    let mut stored: Value = serde_json::from_str(&api.send("GET", &paths[1], &Value::Null).await).unwrap();
    stored["status"]["conditions"][0]["message"] = "Written by the benchmark.".into();
    let start = Instant::now();
    api.send_all("PATCH", paths.into_iter().map(|path| (path, json!({"status": stored["status"]})))).await;
    milliseconds(start)
}

/// Of the worst-placed route, and of the same engine with one route, which needs a cluster with nothing else in it.
async fn rates_beside_one_route(scene: &Scene<'_>, system: System, full: &Subject<'_>) -> [Option<f64>; 2] {
    let worst = full.worst_placed(scene.workload.untouched()).await;
    let (api, workload) = (Api::new(Cluster::start().await).await, &scene.workload);
    for object in
        [workload.namespaces().remove(0), workload.services().remove(0), workload.mapping(&workload.routes[0])]
    {
        api.create_all([object]).await;
    }
    let running = Running::start(&api.cluster, system, &Postgres::database().await).await;
    running.subject().until_served(&workload.routes[0]).await;
    rates([(full, worst), (&running.subject(), &workload.routes[0])]).await
}

/// The lines of a JSON log that have `message`, each with its time in milliseconds.
fn events(log: &str, message: &str) -> Vec<(f64, Value)> {
    let lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let events = lines.filter_map(|line| {
        let time =
            chrono::DateTime::parse_from_rfc3339(line["timestamp"].as_str()?).ok()?.timestamp_micros() as f64 / 1000.0;
        Some((time, line.get("fields").unwrap_or(&line).clone())).filter(|(_, fields)| fields["message"] == message)
    });
    events.collect()
}

/// From the operator's watch event to the agent's hand-over, for some of the agent's reloads.
fn own_share(running: &Running, reloads: std::ops::Range<usize>) -> Option<f64> {
    let mut seen = HashMap::new();
    for (time, fields) in events(&running.operator.process.log(), "published") {
        seen.entry(fields["checksum"].to_string()).or_insert(time - fields["elapsed_ms"].as_f64()?);
    }
    let handed = events(&running.gateway.agent.log(), "handed over");
    median(
        handed[reloads]
            .iter()
            .filter_map(|(time, fields)| Some(time - seen.get(&fields["checksum"].to_string())?))
            .collect(),
    )
}
