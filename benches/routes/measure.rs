//! The measures that are taken alike of Pointsman and of the peer.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use serde_json::Value;
use tokio::time::sleep;

use crate::harness::{Connection, Launch, Process, Request, Response, part};
use crate::workload::{INTERNAL_PATH, Route, Workload};
use crate::{Scene, progress};

/// For any one thing that is waited for.
pub const PATIENCE: Duration = Duration::from_secs(300);

/// A proxy, and the processes that serve it its config.
pub struct Subject<'a> {
    pub address: SocketAddr,
    pub processes: Vec<&'a Process>,
    /// Makes the system's own object for a route.
    pub object: fn(&Workload, &Route) -> Value,
}

#[derive(Default)]
pub struct Failures {
    pub changes: u32,
    pub requests: u64,
    /// No answer came: the connection was closed or refused.
    pub closed: u64,
    pub wrong: u64,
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
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.pid())).ok()?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?.trim().trim_end_matches(" kB");
    Some(kib.parse::<f64>().ok()? / 1024.0)
}

/// In hundredths of a second.
fn cpu_time(process: &Process) -> u64 {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", process.pid())).unwrap_or_default();
    let fields = stat.rsplit(") ").next().unwrap_or_default().split(' ');
    fields.skip(11).take(2).filter_map(|ticks| ticks.parse::<u64>().ok()).sum()
}

/// Keeps its connection while the proxy does.
struct Client {
    address: SocketAddr,
    connection: Option<Connection>,
}

impl Client {
    async fn get(&mut self, route: &Route) -> Option<Response> {
        let request = Request::new(self.address, &route.host, &format!("{}/x", route.prefix));
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => Connection::open(&request).await.ok()?,
        };
        let response = connection.send(&request).await.ok()?;
        self.connection = (response.header("connection") != Some("close")).then_some(connection);
        Some(response)
    }
}

fn is_right(response: &Response) -> bool {
    response.status == 200 && response.try_echo().is_some_and(|echo| echo.target == format!("{INTERNAL_PATH}/x"))
}

/// Each one's median of nine runs. They take turns, so that a slow spell of the machine falls on all alike.
pub async fn rates<const N: usize>(loads: [(&Subject<'_>, &Route); N]) -> [Option<f64>; N] {
    let mut rates = loads.map(|_| Vec::new());
    for _ in 0..9 {
        for ((subject, route), rates) in loads.iter().zip(&mut rates) {
            subject.until_idle().await;
            rates.extend(subject.rate(route).await);
        }
    }
    rates.map(median)
}

impl Subject<'_> {
    fn client(&self) -> Client {
        Client { address: self.address, connection: None }
    }

    /// Asks at 1% of the time gone by, which bounds both the error and the load that asking makes.
    pub async fn until_served(&self, route: &Route) {
        let (start, mut client) = (Instant::now(), self.client());
        while !client.get(route).await.is_some_and(|response| is_right(&response)) {
            self.processes.iter().for_each(|process| process.assert_running());
            assert!(start.elapsed() < PATIENCE, "{}{} is not served", route.host, route.prefix);
            sleep((start.elapsed() / 100).min(Duration::from_millis(50))).await;
        }
    }

    /// Until its processes use under 5% of a core, or for 15 seconds.
    pub async fn until_idle(&self) {
        let used = || self.processes.iter().map(|process| cpu_time(process)).sum::<u64>();
        for _ in 0..60 {
            let before = used();
            sleep(Duration::from_millis(250)).await;
            if used() <= before + 1 {
                return;
            }
        }
    }

    /// From sending the change to the first right response.
    pub async fn change(&self, scene: &mut Scene<'_>) -> f64 {
        let route = scene.workload.next_change();
        let start = Instant::now();
        scene.api.set_spec(&(self.object)(&scene.workload, &route)).await;
        self.until_served(&route).await;
        milliseconds(start)
    }

    /// Each change comes once the system is idle, and `rest` after that.
    pub async fn idle_changes(&self, scene: &mut Scene<'_>, count: u32, rest: Duration) -> Option<f64> {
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

    /// The slowest to answer, of the routes that sort first and last by name or length, and a sample of the rest.
    pub async fn worst_placed<'r>(&self, routes: &'r [Route]) -> &'r Route {
        let mut candidates: Vec<&Route> = routes.iter().step_by(routes.len() / 20 + 1).collect();
        let mut sorted: Vec<&Route> = routes.iter().collect();
        sorted.sort_by_key(|route| (&route.host, &route.prefix));
        candidates.extend([sorted[0], sorted[sorted.len() - 1]]);
        sorted.sort_by_key(|route| route.host.len() + route.prefix.len());
        candidates.extend([sorted[0], sorted[sorted.len() - 1]]);
        // In rounds, so that a busy moment falls on all alike.
        let (mut client, mut times) = (self.client(), vec![Vec::new(); candidates.len()]);
        for _ in 0..31 {
            for (route, times) in candidates.iter().zip(&mut times) {
                let start = Instant::now();
                assert!(client.get(route).await.is_some_and(|response| is_right(&response)), "{} failed", route.name);
                times.push(milliseconds(start));
            }
        }
        let medians = times.into_iter().filter_map(median).zip(candidates);
        medians.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap().1
    }

    /// One run of wrk with 32 connections, on a path that the backend answers with no body.
    async fn rate(&self, route: &Route) -> Option<f64> {
        let wrk = Launch::new("wrk", part("wrk")).args(["-t1", "-c32", "-d2s", "-H", &format!("Host: {}", route.host)]);
        let output = wrk.arg(format!("http://{}{}/healthz", self.address, route.prefix)).run().await;
        assert!(!output.contains("Non-2xx"), "wrk got wrong answers:\n{output}");
        output.lines().find_map(|line| line.strip_prefix("Requests/sec:")?.trim().parse().ok())
    }

    /// Four kept-alive connections go round the untouched routes while another route changes. Nothing is retried.
    pub async fn failures(&self, scene: &mut Scene<'_>) -> Failures {
        let (stop, routes) = (Arc::new(AtomicBool::new(false)), Arc::<[Route]>::from(scene.workload.untouched()));
        let loads = [0, 1, 2, 3].map(|first| {
            let (stop, routes, mut client) = (stop.clone(), routes.clone(), self.client());
            tokio::spawn(async move {
                let (start, mut seen) = (Instant::now(), Failures::default());
                for route in routes.iter().cycle().skip(first).step_by(37) {
                    if stop.load(Relaxed) || start.elapsed() > 2 * PATIENCE {
                        break;
                    }
                    seen.requests += 1;
                    match client.get(route).await {
                        Some(response) => seen.wrong += u64::from(!is_right(&response)),
                        None => seen.closed += 1,
                    }
                    sleep(Duration::from_millis(10)).await;
                }
                seen
            })
        });
        let (start, mut total) = (Instant::now(), Failures::default());
        while total.changes < scene.options.loaded_changes && start.elapsed() < PATIENCE {
            self.change(scene).await;
            total.changes += 1;
        }
        stop.store(true, Relaxed);
        for load in loads {
            let seen = load.await.unwrap();
            total.requests += seen.requests;
            total.closed += seen.closed;
            total.wrong += seen.wrong;
        }
        progress(format!("  {} changes under {} requests", total.changes, total.requests));
        total
    }
}
