//! What the tenant does in each row.

use std::{
    fs,
    io::Write,
    time::{Duration, Instant},
};

use clap::ValueEnum;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::bystander::{self, ChangeTimes, WebSocket};
use super::inputs;
use super::streams::{self, Stall, StallingBackend};
use crate::api::{self, Api};
use crate::harness::{Launch, free_port, scratch_dir};
use crate::installation::{Installation, PARTS};
use crate::tenant::{TENANT, host, relayed, route, upstream};

/// How long an input is left to do its harm, at least.
const HOLD: Duration = Duration::from_secs(4);
const PATIENCE: Duration = Duration::from_secs(15);
/// Caddy closed a WebSocket ten minutes after a reload.
const WEBSOCKET_WAIT: Duration = Duration::from_secs(11 * 60);
const MANY_EDITS: usize = 300;
const REFUSED_REQUESTS: usize = 500;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Row {
    /// A Service with Traefik's annotations service.sticky and service.sticky.cookie
    StickyService,
    /// 8 Routes of 64 hosts, each with 17 patterns of 3,000 characters
    LargePatterns,
    /// 30 such Routes, with patterns of 300 characters
    MildPatterns,
    /// On one host, an Ingress with 300 patterns and one with 1,000 exact paths
    ExactPaths,
    /// Six refused Ingresses of 400 patterns
    RefusedIngresses,
    /// On a shared Gateway, 36 HTTPRoutes of 128 matches with no hostname, and 36 with 16 hostnames
    HostlessRoutes,
    /// 60 Upstreams of 64 dead endpoints, checked every 100 ms
    Probes,
    /// 2,400 endless responses to clients that do not read
    Downloads,
    /// 2,600 uploads that the backend does not read
    Uploads,
    /// 8,000 of those two
    StalledStreams,
    /// A request with a 60 KB header to a route that leads back to the gateway, plain and relayed
    Loop,
    /// 8,000 clients that never finish 60 KB of headers
    SlowHeaders,
    /// One edit a second for 10 seconds, with a bystander's WebSocket open
    Edits,
    /// 500 requests, with retries, to a backend that refuses connections
    Retries,
    /// The agent restarts while its run folder is full
    FullFolder,
    /// A canary, a refused annotation, and changes to a Service that no route names
    Recompiling,
    /// Only on request, and on Caddy: 300 edits, and the WebSocket 11 minutes later
    ManyEdits,
}

pub struct Trial<'a> {
    pub api: &'a Api,
    pub installation: &'a Installation,
    /// Of a backend that works.
    pub port: u16,
    /// Of the full number of stalled connections.
    pub percent: usize,
}

pub struct Outcome {
    pub changes: Option<ChangeTimes>,
    pub note: String,
}

impl Trial<'_> {
    /// Comes before the bystander's requests, as a pod that restarts gets none.
    pub async fn prepare(&self, row: Row) {
        if row == Row::FullFolder {
            self.restart_in_full_folder().await;
        }
    }

    pub async fn run(&self, row: Row) -> Outcome {
        match row {
            Row::StickyService => self.objects(inputs::sticky_service()).await,
            Row::LargePatterns => self.patterns(8, &"[a-z]{1000}".repeat(3)).await,
            Row::MildPatterns => self.patterns(30, "[a-z]{300}").await,
            Row::ExactPaths => self.objects(inputs::patterns_beside_exact_paths()).await,
            Row::RefusedIngresses => self.objects(inputs::refused_ingresses()).await,
            Row::HostlessRoutes => self.objects(inputs::hostless_http_routes()).await,
            Row::Probes => self.objects(inputs::dead_endpoints(free_port())).await,
            Row::Downloads => self.stalled(&[Stall::Download], 2400).await,
            Row::Uploads => self.stalled(&[Stall::Upload], 2600).await,
            Row::StalledStreams => self.stalled(&[Stall::Download, Stall::Upload], 8000).await,
            Row::SlowHeaders => self.stalled(&[Stall::Headers], 8000).await,
            Row::Loop => self.request_loop().await,
            Row::Edits => self.edits(10, Duration::ZERO).await,
            Row::ManyEdits => self.edits(MANY_EDITS, WEBSOCKET_WAIT).await,
            Row::Retries => self.retries().await,
            Row::FullFolder => self.during(async { String::new() }).await,
            Row::Recompiling => self.recompiling().await,
        }
    }

    /// Comes after the bystander's requests. Gives more for the note.
    pub async fn finish(&self, row: Row) -> &'static str {
        let gateway = &self.installation.gateway;
        match row {
            Row::LargePatterns | Row::MildPatterns | Row::HostlessRoutes => {
                // A new proxy loads all at once, where a running one may put off its reload.
                gateway.agent.kill();
                gateway.proxy.start();
                gateway.agent.start();
                let is_ready = self.installation.gets_ready(PATIENCE).await;
                self.installation.until_idle().await;
                if is_ready {
                    "; ready after a restart"
                } else {
                    "; **not ready after a restart**"
                }
            }
            Row::FullFolder => {
                let unmount = Launch::new("umount", "umount").arg("--lazy");
                unmount.arg(&gateway.run_dir).run().await;
                ""
            }
            _ => "",
        }
    }

    /// The bystander makes its changes while `load` runs. That gives the note.
    async fn during(&self, load: impl Future<Output = String>) -> Outcome {
        let changes = bystander::changes(self.api, &self.installation.gateway, "during");
        let (changes, note, ()) = tokio::join!(changes, load, sleep(HOLD));
        Outcome { changes, note }
    }

    async fn objects(&self, objects: Vec<Value>) -> Outcome {
        self.api.create_all(objects).await;
        let mut outcome = self.during(async { String::new() }).await;
        let events = self
            .api
            .send(
                "GET",
                &format!("/api/v1/namespaces/{TENANT}/events"),
                &Value::Null,
            )
            .await;
        let reasons = ["QuotaExceeded", "InternalError"].into_iter();
        outcome.note = Vec::from_iter(reasons.filter(|reason| events.contains(reason))).join(", ");
        outcome
    }

    async fn patterns(&self, routes: usize, pattern: &str) -> Outcome {
        self.api.create_all([upstream("web", self.port)]).await;
        self.objects(inputs::pattern_routes(routes, pattern)).await
    }

    /// Creates the objects, and then a route whose being served shows that they are too.
    async fn serve(&self, objects: impl IntoIterator<Item = Value>) {
        self.api.create_all(objects).await;
        self.api.create_all([upstream("last", self.port)]).await;
        self.api
            .create_all([route("last", json!({"upstream": "last"}))])
            .await;
        let request = bystander::request(&self.installation.gateway, &host("last"), "/");
        assert!(
            bystander::gets_served(&request, PATIENCE).await,
            "the tenant's routes are not served"
        );
    }

    async fn stalled(&self, stalls: &[Stall], count: usize) -> Outcome {
        let backend = StallingBackend::start();
        self.serve([upstream("web", backend.port), route("stalled", relayed())])
            .await;
        let count = count * self.percent / 100;
        let address = self.installation.gateway.http_address;
        let _clients = streams::open(address, &host("stalled"), stalls, count).await;
        let mut outcome = self.during(async { String::new() }).await;
        outcome.note = format!("{} of {count} reached the backend", backend.accepted());
        outcome
    }

    async fn request_loop(&self) -> Outcome {
        let gateway = &self.installation.gateway;
        let mut objects = Vec::new();
        for (name, mut more) in [("plain", json!({})), ("relayed", relayed())] {
            let mut back = upstream(name, gateway.http_address.port());
            back["spec"]["host"] = host(name).into();
            more["upstream"] = name.into();
            objects.extend([back, route(name, more)]);
        }
        self.serve(objects).await;
        let status = async |name| {
            let request =
                bystander::request(gateway, &host(name), "/").header("X-Large", "a".repeat(60_000));
            match timeout(HOLD, request.try_send()).await {
                Ok(Ok(response)) if response.status == 508 => "508".into(),
                Ok(Ok(response)) => format!("**{}**", response.status),
                _ => "**no response**".into(),
            }
        };
        let both = async {
            format!(
                "plain: {}; relayed: {}",
                status("plain").await,
                status("relayed").await
            )
        };
        self.during(both).await
    }

    async fn retries(&self) -> Outcome {
        let retry = json!({"retry": {"attempts": 5, "backoff": "1ms"}});
        self.serve([upstream("web", free_port()), route("refusing", retry)])
            .await;
        let lines = || {
            PARTS
                .map(|part| self.installation.process(part).log().lines().count())
                .iter()
                .sum::<usize>()
        };
        let request = bystander::request(&self.installation.gateway, &host("refusing"), "/");
        let load = async {
            let before = lines();
            let start = Instant::now();
            let mut sent = 0;
            while sent < REFUSED_REQUESTS && start.elapsed() < HOLD {
                let _ = timeout(HOLD, request.try_send()).await;
                sent += 1;
            }
            format!("{} log lines for {sent} requests", lines() - before)
        };
        self.during(load).await
    }

    async fn recompiling(&self) -> Outcome {
        self.serve(inputs::canary_and_refused_annotation()).await;
        let service = api::path(&inputs::service("unnamed"));
        let load = async {
            for port in 1..=40 {
                self.api
                    .send(
                        "PATCH",
                        &service,
                        &json!({"spec": {"ports": [{"port": port}]}}),
                    )
                    .await;
                sleep(Duration::from_millis(100)).await;
            }
            String::new()
        };
        self.during(load).await
    }

    /// The WebSocket is tried `wait` after the last edit.
    async fn edits(&self, count: usize, wait: Duration) -> Outcome {
        let gateway = &self.installation.gateway;
        let mut socket = WebSocket::open(gateway).await;
        let edited = route("edited", json!({}));
        self.serve([upstream("web", self.port), edited.clone()])
            .await;
        let load = async {
            let mut ticks = tokio::time::interval(Duration::from_secs(1));
            for edit in 1..=count {
                ticks.tick().await;
                let patch = json!({"spec": bystander::prefix(&format!("/edit-{edit}"))});
                self.api.send("PATCH", &api::path(&edited), &patch).await;
            }
            sleep(wait).await;
            let state = if socket.is_open().await {
                "open"
            } else {
                "**closed**"
            };
            format!("the WebSocket is {state}")
        };
        self.during(load).await
    }

    /// After the bystander has gone, so that the gateway is quiet.
    pub async fn until_native(&self) -> String {
        let gateway = &self.installation.gateway;
        let request = bystander::request(gateway, &host("edited"), &format!("/edit-{MANY_EDITS}"));
        let start = Instant::now();
        while start.elapsed() < Duration::from_secs(300) {
            // Only a native route is served while the agent is stopped.
            gateway.agent.signal("STOP");
            let is_native = bystander::gets_served(&request, Duration::from_millis(500)).await;
            gateway.agent.signal("CONT");
            if is_native {
                return format!(
                    "; native again after {:.0} s of quiet",
                    start.elapsed().as_secs_f64()
                );
            }
            sleep(Duration::from_secs(45)).await;
        }
        "; **not native after 5 minutes of quiet**".into()
    }

    /// Puts the run folder on a small file system, in the benchmark's own mount namespace.
    async fn restart_in_full_folder(&self) {
        let gateway = &self.installation.gateway;
        let folder = &gateway.run_dir;
        let aside = scratch_dir("run-folder");
        let run = |program: &str, arguments: &[&std::ffi::OsStr]| {
            let status = std::process::Command::new(program)
                .args(arguments)
                .status()
                .unwrap();
            assert!(status.success(), "{program} failed; run scripts/bench");
        };
        // Nothing is awaited here, or the watchdog would take these for failures.
        gateway.agent.kill();
        gateway.proxy.kill();
        run("cp", &["-aT".as_ref(), folder.as_ref(), aside.as_ref()]);
        run(
            "mount",
            &[
                "--types=tmpfs".as_ref(),
                "--options=size=4m".as_ref(),
                "run".as_ref(),
                folder.as_ref(),
            ],
        );
        run("cp", &["-aT".as_ref(), aside.as_ref(), folder.as_ref()]);
        gateway.proxy.start();
        gateway.agent.start();
        assert!(
            self.installation.gets_ready(PATIENCE).await,
            "the gateway does not get ready"
        );
        let filled = fs::File::create(folder.join("filler"))
            .unwrap()
            .write_all(&vec![0; 5 << 20]);
        assert!(filled.is_err(), "the run folder is not full");
        gateway.agent.start();
        self.installation.gets_ready(PATIENCE).await;
    }
}

/// Of the tenant and the bystander.
pub async fn delete_objects(api: &Api) {
    let lists = [
        ("apis/pointsman.dev/v1alpha1", "routes"),
        ("apis/pointsman.dev/v1alpha1", "upstreams"),
        ("apis/networking.k8s.io/v1", "ingresses"),
        ("apis/gateway.networking.k8s.io/v1", "httproutes"),
        ("api/v1", "services"),
        ("api/v1", "events"),
    ];
    for namespace in [TENANT, bystander::NAMESPACE] {
        for (group, plural) in lists {
            api.send(
                "DELETE",
                &format!("/{group}/namespaces/{namespace}/{plural}"),
                &Value::Null,
            )
            .await;
        }
    }
}
