//! Gives the same routes to Pointsman and to Traefik's own Kubernetes controller, one at a time. Run `scripts/bench`.

#[path = "../../tests/rig/harness/mod.rs"]
pub mod harness;

mod api;
mod balancing;
mod bare_servers;
mod certificates;
mod client;
mod cost;
mod cpu;
mod floor;
mod installation;
mod isolation;
mod measure;
mod new_objects;
mod objects;
mod offline;
mod ours;
mod peer;
mod pods;
mod replay;
mod report;
mod running;
mod scenes;
mod telemetry;
mod tenant;
mod workload;
mod writes;

use std::{collections::BTreeMap, sync::LazyLock, time::Instant};

use clap::{Parser, ValueEnum};

use scenes::Scene;
use workload::Shape;

#[derive(Parser)]
#[command(
    name = "scripts/bench",
    about = "Measures Pointsman beside Traefik's own Kubernetes controller"
)]
pub struct Options {
    /// Numbers of routes. All but change, start and memory are measured at the largest only
    #[arg(long, env = "POINTSMAN_BENCH_SIZES", value_delimiter = ',', default_value = "1000,10000", value_parser = clap::value_parser!(u32).range(20..=100_000))]
    sizes: Vec<u32>,
    /// What to measure. Memory is read whenever a system runs
    #[arg(
        long,
        env = "POINTSMAN_BENCH_SECTIONS",
        value_delimiter = ',',
        default_value = "change,apps,endpoints,traffic,cpu,start,floor,guard,telemetry,failures,certificates,sources,plain"
    )]
    sections: Vec<Section>,
    /// Whom to measure
    #[arg(
        long,
        env = "POINTSMAN_BENCH_SYSTEMS",
        value_delimiter = ',',
        default_value = "tuned,traefik,caddy,native"
    )]
    systems: Vec<System>,
    /// In place of the main workload, one on plain HTTP with no pods or guards, where a host's 10 routes go to this
    /// many backends
    #[arg(long, env = "POINTSMAN_BENCH_BACKENDS", value_parser = clap::value_parser!(u32).range(1..=10))]
    backends: Option<u32>,
    /// Changes behind each median
    #[arg(long, env = "POINTSMAN_BENCH_CHANGES", default_value_t = 9, value_parser = clap::value_parser!(u32).range(1..=1000))]
    changes: u32,
    /// Changes made while failed requests are counted
    #[arg(long, env = "POINTSMAN_BENCH_LOADED_CHANGES", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=1000))]
    loaded_changes: u32,
    /// Number of routes for the sections certificates and sources
    #[arg(long, env = "POINTSMAN_BENCH_SIDE_SIZE", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(20..=10_000))]
    side_size: u32,
    /// Numbers of routes for check and render, each ten times the last
    #[arg(long, env = "POINTSMAN_BENCH_OFFLINE_SIZES", value_delimiter = ',', default_value = "1000,10000,100000", value_parser = clap::value_parser!(u32).range(10..=100_000))]
    offline_sizes: Vec<u32>,
    /// The lines of each log in the section replay
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    replay_lines: u32,
    /// The rows of the section isolation [default: all but many-edits]
    #[arg(long, value_delimiter = ',')]
    rows: Vec<isolation::Row>,
    /// The share of each row's stalled connections to open, for a small machine
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u8).range(1..=100))]
    stalled_percent: u8,
    /// What the section cost fills a namespace with, beside plain routes
    #[arg(long, value_delimiter = ',', default_values_t = cost::Filling::value_variants().to_vec(), value_enum)]
    fillings: Vec<cost::Filling>,
    /// The cost up to which it fills it
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u32).range(100..=9_000))]
    cost_budget: u32,
    /// Cargo passes it
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Section {
    /// From one route's change to the first right response, and Pointsman's own share of that
    Change,
    /// With change: the same when each change follows the last at once
    BackToBack,
    /// From a new app's first object to its first response, and from an Upstream's change
    Apps,
    /// CPU time for a request and a new connection, beside nginx and HAProxy, and an idle connection's memory
    Cpu,
    /// From one pod's change to its first response, while ten others change each second
    Endpoints,
    /// Requests a second on the worst-placed plain route
    Traffic,
    /// From a new gateway's start until it is ready
    Start,
    /// A reload of the bare proxy, with the least config that has the routes or the certificates
    Floor,
    /// One route's change among hosts with a certificate each, and with none
    Certificates,
    /// One route's change by Ingress and by HTTPRoute
    Sources,
    /// The operator's memory on the workload of --backends 10
    Plain,
    /// Requests a second on a route with ip-allowlist and a rate limit, beside a plain one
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
    /// What one tenant's worst inputs cost a bystander, under the chart's memory limits
    Isolation,
    /// What namespaces of the same cost take, by what they hold
    Cost,
    /// Latency by balancing method, with one slow pod of three
    Balancing,
    /// What --replay adds to diff, for a log in each format
    Replay,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum System {
    /// Traefik's controller as it ships
    Shipped,
    /// The same with no throttle, a default certificate, and the GOGC and GOMEMLIMIT of Pointsman's chart
    Tuned,
    /// Pointsman with Traefik
    Traefik,
    /// Pointsman with Caddy
    Caddy,
    /// Pointsman with its own engine
    Native,
}

impl System {
    pub const OURS: [Self; 3] = [Self::Traefik, Self::Caddy, Self::Native];
    pub const PROXIES: [Self; 2] = [Self::Traefik, Self::Caddy];

    pub fn engine(self) -> &'static str {
        match self {
            Self::Shipped | Self::Tuned | Self::Traefik => "traefik",
            Self::Caddy => "caddy",
            Self::Native => "native",
        }
    }
}

/// What was measured of one system at one size. Times are in milliseconds and memory in MiB.
#[derive(Default)]
pub struct Figures {
    pub idle_change: Option<f64>,
    pub back_to_back_change: Option<f64>,
    pub own_share: Option<f64>,
    pub new_app: Option<f64>,
    pub upstream_change: Option<f64>,
    pub cpu: BTreeMap<cpu::Load, cpu::Costs>,
    /// In KiB.
    pub idle_connection: Option<f64>,
    /// With the requests to other routes meanwhile.
    pub endpoint_change: Option<(f64, client::Tally)>,
    pub start: Option<f64>,
    pub worst_route_rate: Option<f64>,
    pub guarded_rate: Option<f64>,
    pub plain_rate: Option<f64>,
    pub series: Option<telemetry::SeriesCost>,
    pub failures: Option<measure::Failures>,
    pub proxy_memory: Option<f64>,
    pub operator_memory: Option<f64>,
    pub agent_memory: Option<f64>,
    pub writes: Option<writes::WriteCounts>,
    pub all_ready: Option<f64>,
    pub bare_status_writes: Option<f64>,
}

#[derive(Default)]
pub struct Results {
    pub figures: BTreeMap<(Shape, u32, System), Figures>,
    /// A bare proxy's reload, in milliseconds.
    pub floors: BTreeMap<(Shape, u32, System), f64>,
    pub telemetry: BTreeMap<System, telemetry::Rates>,
    pub offline: Vec<offline::Growth>,
}

impl Options {
    fn has(&self, section: Section) -> bool {
        self.sections.contains(&section)
    }

    fn chosen(&self, among: &[System]) -> Vec<System> {
        among
            .iter()
            .copied()
            .filter(|system| self.systems.contains(system))
            .collect()
    }

    fn engines(&self) -> Vec<&'static str> {
        self.chosen(&System::OURS)
            .into_iter()
            .map(System::engine)
            .collect()
    }

    fn largest(&self) -> u32 {
        self.sizes.iter().copied().max().unwrap_or_default()
    }

    fn main_shape(&self) -> Shape {
        if self.backends.is_some() {
            Shape::Plain
        } else {
            Shape::Real
        }
    }
}

pub fn progress(text: impl AsRef<str>) {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    eprintln!(
        "[{:4.0} s] {}",
        START.elapsed().as_secs_f64(),
        text.as_ref()
    );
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
    assert!(
        pods::is_isolated(),
        "run scripts/bench, which makes a network namespace for the pods' addresses"
    );
    let ports: Vec<_> = (0..10).map(|_| pods::start()).collect();
    let mut results = Results::default();
    scenes::run_all(&options, &ports, &mut results).await;
    if options.has(Section::Offline) {
        results.offline = offline::run(&options.offline_sizes).await;
    }
    println!("{}", report::machine());
    if options.sections.iter().any(|it| {
        ![
            Section::Isolation,
            Section::Cost,
            Section::Balancing,
            Section::Replay,
        ]
        .contains(it)
    }) {
        report::print(&options, &results);
    }
    // These print each row as it is measured.
    if options.has(Section::Isolation) {
        isolation::run(&options).await;
    }
    if options.has(Section::Cost) {
        cost::run(&options).await;
    }
    if options.has(Section::Balancing) {
        balancing::run(&options).await;
    }
    if options.has(Section::Replay) {
        replay::run(&options).await;
    }
    progress("done");
}
