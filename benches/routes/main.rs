//! Gives the same routes to Pointsman and to Traefik's own Kubernetes controller, one at a time. Run `scripts/bench`.

#[path = "../../tests/rig/harness/mod.rs"]
pub mod harness;

mod api;
mod measure;
mod offline;
mod ours;
mod peer;
mod report;
mod telemetry;
mod workload;

use std::{collections::BTreeMap, sync::LazyLock, time::Instant};

use clap::{Parser, ValueEnum};

use api::Api;
use harness::{Backend, Cluster};
use workload::Workload;

#[derive(Parser)]
#[command(name = "scripts/bench", about = "Measures Pointsman beside Traefik's own Kubernetes controller")]
pub struct Options {
    /// Numbers of routes. All but change and memory are measured at the largest only
    #[arg(long, env = "POINTSMAN_BENCH_SIZES", value_delimiter = ',', default_value = "100,1000,10000", value_parser = clap::value_parser!(u32).range(20..=100_000))]
    sizes: Vec<u32>,
    /// What to measure. Memory is read whenever a system runs
    #[arg(
        long,
        env = "POINTSMAN_BENCH_SECTIONS",
        value_delimiter = ',',
        default_value = "change,traffic,guard,telemetry,failures,writes,ready,offline"
    )]
    sections: Vec<Section>,
    /// Whom to measure
    #[arg(long, env = "POINTSMAN_BENCH_SYSTEMS", value_delimiter = ',', default_value = "shipped,tuned,traefik,caddy")]
    systems: Vec<System>,
    /// How many backends a host's 10 routes go to. On Traefik, those with the same one share a router
    #[arg(long, env = "POINTSMAN_BENCH_BACKENDS", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=10))]
    backends: u32,
    /// Changes behind each median
    #[arg(long, env = "POINTSMAN_BENCH_CHANGES", default_value_t = 15, value_parser = clap::value_parser!(u32).range(1..=1000))]
    changes: u32,
    /// Changes made while failed requests are counted
    #[arg(long, env = "POINTSMAN_BENCH_LOADED_CHANGES", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=1000))]
    loaded_changes: u32,
    /// Numbers of routes for check and render, each ten times the last
    #[arg(long, env = "POINTSMAN_BENCH_OFFLINE_SIZES", value_delimiter = ',', default_value = "1000,10000,100000", value_parser = clap::value_parser!(u32).range(10..=100_000))]
    offline_sizes: Vec<u32>,
    /// Cargo passes it
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Section {
    /// From one route's change to the first right response, and Pointsman's own share of that
    Change,
    /// Requests a second on the worst-placed route
    Traffic,
    /// Requests a second on a route with ip-allowlist, request-id and a rate limit, beside a plain one
    Guard,
    /// What request metrics and the access log cost a plain route, and the size of every route's series
    Telemetry,
    /// Failed requests on untouched routes during changes
    Failures,
    /// Writes for one change, when idle, and at a restart
    Writes,
    /// The time until all objects are Ready, and that of as many bare status writes
    Ready,
    /// How check and render grow
    Offline,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum System {
    /// Traefik's controller as it ships
    Shipped,
    /// The same with no throttle and a default certificate
    Tuned,
    /// Pointsman with Traefik
    Traefik,
    /// Pointsman with Caddy
    Caddy,
}

/// What was measured of one system at one size. Times are in milliseconds and memory in MiB.
#[derive(Default)]
pub struct Figures {
    pub idle_change: Option<f64>,
    pub back_to_back_change: Option<f64>,
    pub own_share: Option<f64>,
    pub worst_route_rate: Option<f64>,
    pub one_route_rate: Option<f64>,
    pub guarded_rate: Option<f64>,
    pub plain_rate: Option<f64>,
    pub telemetry_rates: Option<telemetry::Rates>,
    pub series: Option<telemetry::SeriesCost>,
    pub failures: Option<measure::Failures>,
    pub proxy_memory: Option<f64>,
    pub operator_memory: Option<f64>,
    pub agent_memory: Option<f64>,
    pub writes: Option<ours::WriteCounts>,
    pub all_ready: Option<f64>,
    pub bare_status_writes: Option<f64>,
}

pub type Results = BTreeMap<(u32, System), Figures>;

/// One size's cluster and routes.
pub struct Scene<'a> {
    pub options: &'a Options,
    pub api: Api,
    pub workload: Workload,
    pub is_largest: bool,
}

impl Scene<'_> {
    pub fn wants(&self, section: Section) -> bool {
        self.options.sections.contains(&section) && (self.is_largest || section == Section::Change)
    }
}

pub fn progress(text: impl AsRef<str>) {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    eprintln!("[{:4.0} s] {}", START.elapsed().as_secs_f64(), text.as_ref());
}

#[tokio::main]
async fn main() {
    let options = Options::parse();
    // `cargo test --all-targets` runs this too, without the flag.
    if !options.bench {
        return eprintln!("run scripts/bench to measure");
    }
    if let Some(binary) = std::env::var_os("POINTSMAN_BIN").filter(|binary| !binary.is_empty()) {
        harness::use_binary(binary.into());
    }
    let backends: Vec<_> = (0..options.backends).map(|_| Backend::start("backend")).collect();
    let ports: Vec<_> = backends.iter().map(|backend| backend.port).collect();
    let largest = options.sizes.iter().copied().max().unwrap_or_default();
    let mut results = Results::new();
    for &size in &options.sizes {
        let is_needed =
            |section: &Section| *section == Section::Change || (size == largest && *section != Section::Offline);
        if !options.sections.iter().any(is_needed) {
            continue;
        }
        progress(format!("{size} routes: starting an API server"));
        let (api, workload) = (Api::new(Cluster::start().await).await, Workload::new(size as usize, &ports));
        let mut scene = Scene { options: &options, api, workload, is_largest: size == largest };
        scene.api.create_all(scene.workload.namespaces()).await;
        scene.api.create_all(scene.workload.services()).await;
        let measured = [ours::run(&mut scene).await, peer::run(&mut scene).await];
        results.extend(measured.into_iter().flatten().map(|(system, figures)| ((size, system), figures)));
    }
    let growth = if options.sections.contains(&Section::Offline) {
        offline::run(&options.offline_sizes).await
    } else {
        Vec::new()
    };
    progress("done");
    report::print(&results, largest, &growth);
}
