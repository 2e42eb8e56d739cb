//! The measures of Pointsman.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use futures::{StreamExt, TryStreamExt};
use kube::api::{ApiResource, DynamicObject, GroupVersionKind};
use kube::runtime::{WatchStreamExt, watcher};
use tokio::time::timeout;

use crate::bare_servers::BareServer;
use crate::cpu::{self, Load, Target};
use crate::harness::{Database, Postgres, condition};
use crate::measure::{PATIENCE, milliseconds, rates, resident_mib};
use crate::running::Running;
use crate::workload::Shape;
use crate::{Figures, Scene, Section, System, objects, progress, telemetry, writes};

/// The scene's objects exist.
pub async fn run(scene: &mut Scene<'_>, systems: &[System]) {
    let database = Postgres::database().await;
    for (turn, &system) in systems.iter().enumerate() {
        progress(format!("Pointsman with {system:?}"));
        let mut figures = measure(scene, system, &database).await;
        figures.all_ready.take_if(|_| turn > 0);
        if turn == 0 && scene.wants(Section::Ready) {
            figures.bare_status_writes = Some(writes::bare_status_writes(scene).await);
        }
        scene.record(system, figures);
    }
}

async fn measure(scene: &mut Scene<'_>, system: System, database: &Database) -> Figures {
    let mut figures = Figures::default();
    let shape = scene.workload.shape;
    let start = Instant::now();
    let mut running = Running::start(&scene.api.cluster, system, shape, database).await;
    let subject = running.subject();
    if !matches!(shape, Shape::Ingress | Shape::HttpRoute) {
        until_all_ready(scene).await;
        figures.all_ready = Some(milliseconds(start));
    }
    subject
        .until_served(scene.workload.routes.last().unwrap())
        .await;
    running.until_current().await;

    if scene.wants(Section::Writes) {
        progress("  writes");
        figures.writes = Some(running.write_counts(scene).await);
    }
    if scene.wants(Section::Change) {
        progress("  changes");
        subject.until_idle().await;
        let count = scene.options.changes;
        let earlier = running.reloads();
        figures.idle_change = subject.idle_changes(scene, count, Duration::ZERO).await;
        figures.own_share = running.own_share(earlier..running.reloads());
        if scene.wants(Section::BackToBack) {
            figures.back_to_back_change = subject.back_to_back_changes(scene, count).await;
        }
    }
    note_memory(&mut figures, &running);
    if scene.wants(Section::Apps) && system == System::Native {
        progress("  new apps");
        figures.new_app = subject.new_apps(scene, objects::ingress).await;
        figures.upstream_change = subject.upstream_changes(scene).await;
        note_memory(&mut figures, &running);
    }
    if scene.wants(Section::Endpoints) {
        progress("  endpoints");
        figures.endpoint_change = subject.endpoint_changes(scene).await;
        note_memory(&mut figures, &running);
    }
    if scene.wants(Section::Failures) {
        progress("  failures");
        subject.until_idle().await;
        let earlier = running.reloads();
        let failures = figures.failures.insert(subject.failures(scene).await);
        failures.reloads = running.reloads() - earlier;
        note_memory(&mut figures, &running);
    }
    if scene.wants(Section::Traffic) {
        progress("  traffic");
        [figures.worst_route_rate] = rates([(
            &subject,
            subject.worst_placed(scene.workload.untouched()).await,
        )])
        .await;
    }
    if scene.wants(Section::Guard) {
        progress("  guard");
        let last_host = scene.workload.hosts().last().unwrap();
        if let Some(guarded) = last_host.iter().find(|route| route.is_guarded) {
            [figures.guarded_rate, figures.plain_rate] =
                rates([(&subject, guarded), (&subject, &last_host[0])]).await;
        }
    }
    if scene.wants(Section::Cpu) {
        progress("  CPU time");
        measure_cpu(scene, &running, &mut figures).await;
    }
    if scene.wants(Section::Telemetry) {
        progress("  series");
        figures.series = Some(telemetry::measure_series(&scene.workload, &running.gateway).await);
    }
    if scene.wants(Section::Start) {
        progress("  a new gateway");
        figures.start = Some(running.replace_gateway().await);
    }
    running.stop().await;
    figures
}

/// Beside a proxy, only what the relay adds.
async fn measure_cpu(scene: &Scene<'_>, running: &Running, figures: &mut Figures) {
    let pod = running.pod();
    let last_host = scene.workload.hosts().last().unwrap();
    let target = |name, server, route| Target {
        name,
        server,
        route,
    };
    if running.gateway.has_proxy() {
        let guarded = last_host.iter().filter(|route| route.is_guarded);
        let mut targets = Vec::from_iter(guarded.map(|route| target("guarded", &pod, route)));
        targets.push(target("plain", &pod, &last_host[0]));
        let load = Load::Http2OverTls;
        figures.cpu.insert(load, cpu::costs(load, &targets).await);
        return;
    }
    let route = pod.worst_placed(scene.workload.untouched()).await;
    figures.idle_connection = cpu::idle_connection(&running.gateway.agent, pod.ports, route).await;

    let mut mapping = objects::mapping(route);
    mapping["spec"]["protocolConfig"]["autoRedirectToHttps"] = false.into();
    scene.api.set_spec(&mapping).await;
    let mut on_http = route.clone();
    on_http.is_secure = false;
    let servers = [BareServer::nginx(route), BareServer::haproxy(route)];
    let [nginx, haproxy] = servers.each_ref().map(BareServer::subject);
    let targets = [
        target("plain", &pod, route),
        target("nginx", &nginx, route),
        target("haproxy", &haproxy, route),
    ];
    for target in &targets {
        target.server.until_served(&on_http).await;
    }
    for load in Load::ALL {
        figures.cpu.insert(load, cpu::costs(load, &targets).await);
    }
    for server in servers {
        server.stop().await;
    }
}

/// Keeps the highest of the readings.
fn note_memory(figures: &mut Figures, running: &Running) {
    for (most, process) in [
        (&mut figures.operator_memory, &running.operator.process),
        (&mut figures.agent_memory, &running.gateway.agent),
        (&mut figures.proxy_memory, &running.gateway.proxy),
    ] {
        *most = resident_mib(process)
            .into_iter()
            .chain(*most)
            .reduce(f64::max);
    }
    figures
        .proxy_memory
        .take_if(|_| !running.gateway.has_proxy());
}

/// Until every mapping is Ready and Programmed in the API server.
async fn until_all_ready(scene: &Scene<'_>) {
    let kind = ApiResource::from_gvk(&GroupVersionKind::gvk(
        "pointsman.dev",
        "v1alpha1",
        "ServiceDomainMapping",
    ));
    let api = kube::Api::<DynamicObject>::all_with(scene.api.client.clone(), &kind);
    let mut objects = watcher(api, watcher::Config::default())
        .default_backoff()
        .applied_objects()
        .into_stream()
        .boxed();
    let mut ready = HashSet::new();
    let all = async {
        while ready.len() < scene.workload.routes.len() {
            if let Some(Ok(object)) = objects.next().await
                && ["Ready", "Programmed"]
                    .iter()
                    .all(|name| condition(&object.data, name)["status"] == "True")
            {
                ready.insert(object.metadata.name);
            }
        }
    };
    assert!(
        timeout(PATIENCE, all).await.is_ok(),
        "only {} objects are Ready",
        ready.len()
    );
}
