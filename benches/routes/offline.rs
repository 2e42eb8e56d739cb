//! How the time and memory of `check` and `render` grow with the routes.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::harness::{Launch, binary, scratch_dir};
use crate::objects::{self, OURS, object};
use crate::progress;
use crate::workload::{self, Workload, host};

const COMMANDS: [&str; 3] = ["check", "render --engine traefik", "render --engine caddy"];
const ROUNDS: usize = 5;
const TENANTS: usize = 1000;
const UPSTREAMS: usize = 50;
/// Prints a command's output, and then its exit code, milliseconds and peak MiB.
/// The standard library cannot ask for a child's peak memory.
/// Python's own time-out polls, which would add up to 50 ms.
const TIMER: &str = "import resource, signal, subprocess, sys, time
start = time.perf_counter()
ran = subprocess.run(sys.argv[2:], stdout=None if sys.argv[1] else subprocess.DEVNULL, preexec_fn=lambda: signal.alarm(300))
print(ran.returncode, (time.perf_counter() - start) * 1000, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)";

pub struct Growth {
    pub shape: &'static str,
    pub command: &'static str,
    /// For each size: it, milliseconds, and MiB.
    pub points: Vec<(u32, f64, f64)>,
}

pub async fn run(sizes: &[u32]) -> Vec<Growth> {
    type Shape = (&'static str, fn(usize) -> Vec<Value>);
    let shapes: [Shape; 3] = [
        ("10 on each host", spread),
        ("all on one host", one_host),
        ("1,000 tenants inherit 50 Upstreams", inherited),
    ];
    let mut all = Vec::new();
    for (shape, make) in shapes {
        progress(format!("check and render: {shape}"));
        let files: Vec<_> = sizes
            .iter()
            .map(|&size| write(make(size as usize)))
            .collect();
        for command in COMMANDS {
            let mut points: Vec<_> = sizes
                .iter()
                .map(|&size| (size, f64::MAX, 0.0_f64))
                .collect();
            // The sizes take turns, and the least time counts: a busy machine only ever adds to it.
            for _ in 0..ROUNDS {
                for ((_, least_time, peak_memory), file) in points.iter_mut().zip(&files) {
                    let (time, memory) = measure(command, file).await;
                    *least_time = least_time.min(time);
                    *peak_memory = peak_memory.max(memory);
                }
            }
            all.push(Growth {
                shape,
                command,
                points,
            });
        }
    }
    all
}

pub fn write(objects: Vec<Value>) -> PathBuf {
    let file = scratch_dir("offline").join("routes.yaml");
    let documents = objects.iter().map(|object| {
        format!(
            "---\n{}",
            pointsman::internal::yaml::to_string(object).unwrap()
        )
    });
    std::fs::write(&file, documents.collect::<String>()).unwrap();
    file
}

pub struct Timed {
    pub output: String,
    code: i32,
    pub milliseconds: f64,
    pub mib: f64,
}

async fn measure(command: &str, file: &Path) -> (f64, f64) {
    let timed = run_timer(
        &format!("{command} --trusted-domains test -f {}", file.display()),
        "",
    )
    .await;
    assert_eq!(timed.code, 0, "{command}");
    (timed.milliseconds, timed.mib)
}

/// For a command whose output is wanted, and that may find something.
pub async fn time(command: &str) -> Timed {
    let timed = run_timer(command, "with output").await;
    assert!((0..=1).contains(&timed.code), "{command}");
    timed
}

async fn run_timer(command: &str, mode: &str) -> Timed {
    let printed = Launch::new("pointsman", "python3")
        // One shape has all of its routes in one namespace.
        .env("POINTSMAN_DEFAULT_LIMITS", "maxConfigCost=1000000")
        .args(["-c", TIMER, mode])
        .arg(binary())
        .args(command.split(' '))
        .run()
        .await;
    let printed = printed.trim_end();
    let (output, figures) = printed.rsplit_once('\n').unwrap_or(("", printed));
    let figures: Vec<_> = figures.split(' ').collect();
    Timed {
        output: output.into(),
        code: figures[0].parse().unwrap(),
        milliseconds: figures[1].parse().unwrap(),
        mib: figures[2].parse().unwrap(),
    }
}

fn spread(size: usize) -> Vec<Value> {
    let workload = Workload::new(workload::Shape::Plain, size, &[80]);
    workload
        .routes
        .iter()
        .map(objects::mapping)
        .chain(objects::tenants(&workload))
        .collect()
}

fn route(namespace: &str, at: usize, host: &str, upstream: &str) -> Value {
    let spec = json!({"upstream": upstream, "hosts": [host], "match": {"http": {"pathPrefix": format!("/p{at}")}}, "replacePrefix": "/internal"});
    object(OURS, "Route", Some(namespace), &format!("route-{at}"), spec)
}

fn one_host(size: usize) -> Vec<Value> {
    let upstream = object(
        OURS,
        "Upstream",
        Some("team"),
        "backend",
        json!({"endpoints": [{"service": "backend", "port": 80}]}),
    );
    (0..size)
        .map(|at| route("team", at, "one.test", "backend"))
        .chain([upstream])
        .collect()
}

/// The root shares each Upstream's credential, limit and plugin, and an egress route to it.
fn inherited(size: usize) -> Vec<Value> {
    let tenants = (0..TENANTS).map(|at| {
        object(
            OURS,
            "Tenant",
            None,
            &format!("team-{at}"),
            json!({"parent": "root"}),
        )
    });
    let shared = (0..UPSTREAMS).flat_map(|at| {
        let name = format!("vendor-{at}");
        let upstream = json!({
            "endpoints": [{"url": format!("https://{name}.example")}],
            "auth": {"sharing": "inherit", "ref": "bearer", "config": {"secretRef": {"name": name, "key": "token"}}},
            "rateLimit": {"sharing": "enforce", "rate": 100},
            "plugins": {"sharing": "inherit", "items": [{"ref": "request-id"}]},
        });
        let egress = json!({"upstream": name, "match": {"http": {}}});
        [object(OURS, "Upstream", Some("root"), &name, upstream), object(OURS, "Route", Some("root"), &name, egress)]
    });
    let routes = (0..size).map(|at| {
        let tenant = at % TENANTS;
        let turn = at / TENANTS;
        route(
            &format!("team-{tenant}"),
            at,
            &host(tenant + turn / 10 * TENANTS),
            &format!("vendor-{}", (tenant + turn) % UPSTREAMS),
        )
    });
    tenants.chain(shared).chain(routes).collect()
}
