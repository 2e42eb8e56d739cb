//! The measures that are taken alike of Pointsman and of the peer.

use std::{
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use serde_json::{Value, json};
use tokio::time::{interval, sleep};

use crate::api::{self, Api};
use crate::client::{Bystanders, Client, Ports, Tally};
use crate::harness::{Launch, Process, part};
use crate::workload::Route;
use crate::{Scene, objects};

/// For any one thing that is waited for.
pub const PATIENCE: Duration = Duration::from_secs(300);
/// Between the changes of other Services' pods.
const CHURN_INTERVAL: Duration = Duration::from_millis(100);

/// A proxy, and the processes that serve it its config.
pub struct Subject<'a> {
    pub ports: Ports,
    pub processes: Vec<&'a Process>,
}

/// Makes a system's own object for a route.
pub type MakeObject = fn(&Route) -> Value;

pub struct Failures {
    pub changes: u32,
    pub seen: Tally,
    pub reloads: usize,
}

pub fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    Some((values.get(values.len() / 2)? + values[(values.len() - 1) / 2]) / 2.0)
}

pub fn milliseconds(since: Instant) -> f64 {
    since.elapsed().as_secs_f64() * 1000.0
}

pub fn resident_mib(process: &Process) -> Option<f64> {
    status_mib(process, "VmRSS")
}

/// A field of /proc/PID/status.
pub fn status_mib(process: &Process, field: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.pid())).ok()?;
    let kib = status
        .lines()
        .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?
        .trim()
        .trim_end_matches(" kB");
    Some(kib.parse::<f64>().ok()? / 1024.0)
}

/// In hundredths of a second.
pub fn cpu_time(process: &Process) -> u64 {
    cpu_time_of(&process.pid().to_string())
}

/// nginx's workers are processes.
pub fn cpu_time_with_children(process: &Process) -> u64 {
    let pid = process.pid();
    let children = std::fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap();
    cpu_time(process) + children.split_whitespace().map(cpu_time_of).sum::<u64>()
}

fn cpu_time_of(pid: &str) -> u64 {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    let fields = stat.rsplit(") ").next().unwrap_or_default().split(' ');
    fields
        .skip(11)
        .take(2)
        .filter_map(|ticks| ticks.parse::<u64>().ok())
        .sum()
}

/// Until they use under 5% of a core, or for 15 seconds.
pub async fn until_idle(processes: &[&Process]) {
    let used = || {
        processes
            .iter()
            .map(|process| cpu_time(process))
            .sum::<u64>()
    };
    for _ in 0..60 {
        let before = used();
        sleep(Duration::from_millis(250)).await;
        if used() <= before + 1 {
            return;
        }
    }
}

/// Each one's median of three runs. They take turns, so that a slow spell of the machine falls on all alike.
pub async fn rates<const N: usize>(loads: [(&Subject<'_>, &Route); N]) -> [Option<f64>; N] {
    let mut rates = loads.map(|_| Vec::new());
    for _ in 0..3 {
        for ((subject, route), rates) in loads.iter().zip(&mut rates) {
            subject.until_idle().await;
            rates.extend(subject.rate(route).await);
        }
    }
    rates.map(median)
}

/// Replaces the oldest pod of the route's Service, and returns the new one.
async fn roll(api: &Api, route: &Route, rolls: u32) -> Option<Ipv4Addr> {
    let slice = objects::slice(route, rolls);
    api.send(
        "PATCH",
        &api::path(&slice),
        &json!({"endpoints": slice["endpoints"]}),
    )
    .await;
    route.pods(rolls).pop()
}

impl Subject<'_> {
    pub async fn until_served(&self, route: &Route) {
        self.until_served_by(route, None).await;
    }

    /// Asks at 1% of the time gone by, or up to 5% where answers are slow: a miss takes the peer through all its routers.
    async fn until_served_by(&self, route: &Route, wanted: Option<Ipv4Addr>) {
        let start = Instant::now();
        let mut client = Client::new(self.ports);
        loop {
            let asked = Instant::now();
            if client
                .pod(route)
                .await
                .is_some_and(|pod| wanted.is_none_or(|wanted| pod == wanted))
            {
                return;
            }
            self.processes
                .iter()
                .for_each(|process| process.assert_running());
            assert!(
                start.elapsed() < PATIENCE,
                "{}{} is not served",
                route.host,
                route.prefix
            );
            let most = (start.elapsed() / 20).min(Duration::from_millis(50));
            sleep((start.elapsed() / 100).max(asked.elapsed() * 4).min(most)).await;
        }
    }

    pub async fn until_idle(&self) {
        until_idle(&self.processes).await;
    }

    /// From sending the change to the first right response.
    pub async fn change(&self, scene: &mut Scene<'_>) -> f64 {
        let route = scene.workload.next_change();
        let start = Instant::now();
        scene.api.set_spec(&(scene.object)(&route)).await;
        self.until_served(&route).await;
        milliseconds(start)
    }

    /// Each change comes once the system is idle, and `rest` after that.
    pub async fn idle_changes(
        &self,
        scene: &mut Scene<'_>,
        count: u32,
        rest: Duration,
    ) -> Option<f64> {
        let mut times = Vec::new();
        for _ in 0..count {
            self.until_idle().await;
            sleep(rest).await;
            times.push(self.change(scene).await);
        }
        median(times)
    }

    /// Each change comes as soon as the last is served, so this must follow another change at once.
    pub async fn back_to_back_changes(&self, scene: &mut Scene<'_>, count: u32) -> Option<f64> {
        let mut times = Vec::new();
        for _ in 0..count {
            times.push(self.change(scene).await);
        }
        median(times)
    }

    /// From sending a new pod to its first answer, while ten other Services get a new pod each second.
    pub async fn endpoint_changes(&self, scene: &mut Scene<'_>) -> Option<(f64, Tally)> {
        self.until_idle().await;
        let rolls = scene.workload.next_rolls(scene.options.changes);
        let Scene { api, workload, .. } = &*scene;
        // Not the first route, whose prefix has changed.
        let route = &workload.routes[1];
        let others = workload.untouched();
        let bystanders = Bystanders::start(self.ports, others, Duration::from_millis(100));
        let churn = async {
            let mut ticks = interval(CHURN_INTERVAL);
            for (turn, other) in others.iter().cycle().step_by(41).enumerate() {
                ticks.tick().await;
                roll(api, other, rolls.start + (turn / others.len()) as u32).await;
            }
        };
        let changes = async {
            let mut times = Vec::new();
            let mut random = fastrand::Rng::with_seed(1);
            sleep(Duration::from_secs(2)).await;
            for rolls in rolls.clone() {
                let start = Instant::now();
                self.until_served_by(route, roll(api, route, rolls).await)
                    .await;
                times.push(milliseconds(start));
                // Else each change would come just as a reload ends.
                sleep(
                    start
                        .elapsed()
                        .max(CHURN_INTERVAL)
                        .mul_f64(random.f64() * 0.7),
                )
                .await;
            }
            median(times)
        };
        let time = tokio::select! {
            time = changes => time,
            () = churn => None,
        };
        Some((time?, bystanders.stop().await))
    }

    /// The slowest to answer, of the plain routes that sort first and last by name or length, and a sample of the rest.
    pub async fn worst_placed<'r>(&self, routes: &'r [Route]) -> &'r Route {
        self.until_idle().await;
        let mut sorted: Vec<&Route> = routes.iter().filter(|route| !route.is_guarded).collect();
        let mut candidates: Vec<&Route> = sorted
            .iter()
            .copied()
            .step_by(sorted.len() / 20 + 1)
            .collect();
        sorted.sort_by_key(|route| (&route.host, &route.prefix));
        candidates.extend([sorted[0], sorted[sorted.len() - 1]]);
        sorted.sort_by_key(|route| route.host.len() + route.prefix.len());
        candidates.extend([sorted[0], sorted[sorted.len() - 1]]);
        // In rounds, so that a busy moment falls on all alike.
        let mut client = Client::new(self.ports);
        let mut times = vec![Vec::new(); candidates.len()];
        for _ in 0..31 {
            for (route, times) in candidates.iter().zip(&mut times) {
                let start = Instant::now();
                assert!(client.pod(route).await.is_some(), "{} failed", route.name);
                times.push(milliseconds(start));
            }
        }
        let medians = times.into_iter().filter_map(median).zip(candidates);
        medians.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap().1
    }

    /// One run of wrk with 32 connections.
    async fn rate(&self, route: &Route) -> Option<f64> {
        let Ports { http, https } = self.ports;
        let origin = if route.is_secure {
            format!("https://{https}")
        } else {
            format!("http://{http}")
        };
        let wrk = Launch::new("wrk", part("wrk")).args([
            "-t1",
            "-c32",
            "-d2s",
            "-H",
            &format!("Host: {}", route.host),
        ]);
        let output = wrk.arg(format!("{origin}{}/x", route.prefix)).run().await;
        assert!(
            !output.contains("Non-2xx"),
            "wrk got wrong answers:\n{output}"
        );
        output
            .lines()
            .find_map(|line| line.strip_prefix("Requests/sec:")?.trim().parse().ok())
    }

    /// Of requests to the untouched routes, while another route changes.
    pub async fn failures(&self, scene: &mut Scene<'_>) -> Failures {
        let bystanders = Bystanders::start(
            self.ports,
            scene.workload.untouched(),
            Duration::from_millis(10),
        );
        let start = Instant::now();
        let mut changes = 0;
        while changes < scene.options.loaded_changes && start.elapsed() < PATIENCE {
            self.change(scene).await;
            changes += 1;
        }
        Failures {
            changes,
            seen: bystanders.stop().await,
            reloads: 0,
        }
    }
}
