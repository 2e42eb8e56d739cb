//! The results as Markdown. A row is left out unless all that it needs was measured.

use crate::offline::Growth;
use crate::ours::Written;
use crate::{Figures, Results, System};

const MAX_GROWTH: f64 = 12.0;
/// The most that one changed route may write. Its status says Pending, then Programmed; a shard is named after its
/// content, so a new one replaces the old.
const WRITES_OF_A_CHANGE: [(&str, u64); 5] = [
    ("status update", 2),
    ("configmaps create", 1),
    ("configmaps update", 1),
    ("configmaps delete", 1),
    ("events create", 1),
];
const ROWS_OF_A_CHANGE_IN_ONE_TABLE: u64 = 2;

type Figure = fn(&Figures) -> Option<f64>;

fn row(measure: &str, result: &str, target: &str, met: Option<bool>) {
    let verdict = met.map_or("", |met| if met { "met" } else { "**missed**" });
    println!("| {measure} | {result} | {target} | {verdict} |");
}

fn number(value: f64) -> String {
    if value < 100.0 { format!("{value:.1}") } else { format!("{value:.0}") }
}

fn name(system: System) -> &'static str {
    match system {
        System::Shipped => "the peer as it ships",
        System::Tuned => "the peer, tuned",
        System::Traefik => "Pointsman, Traefik",
        System::Caddy => "Pointsman, Caddy",
    }
}

pub fn print(results: &Results, largest: u32, growth: &[Growth]) {
    println!("{}\n", machine());
    if largest != 10_000 && !results.is_empty() {
        println!("The targets are for 10,000 routes unless they are for a change at 100 or 1,000.\n");
    }
    println!("| measure | result | target | |\n| --- | --- | --- | --- |");
    times(results, largest);
    for system in [System::Traefik, System::Caddy] {
        if let Some(figures) = results.get(&(largest, system)) {
            let peers = [System::Shipped, System::Tuned].map(|peer| results.get(&(largest, peer))?.worst_route_rate);
            engine_rows(
                &format!("{largest} routes, {system:?}"),
                system,
                figures,
                peers.into_iter().flatten().reduce(f64::max),
            );
        }
    }
    if let Some(worst) = growth.iter().flat_map(steps).reduce(|a, b| (a.0.max(b.0), a.1.max(b.1))) {
        let result = format!("time {:.1} times, memory {:.1} times", worst.0, worst.1);
        row(
            "`check` and `render`, the worst tenfold step",
            &result,
            "at most 12 times",
            Some(worst.0.max(worst.1) <= MAX_GROWTH),
        );
    }
    all_figures(results);
    growth_table(growth);
}

fn times(results: &Results, largest: u32) {
    let get = |size, system, figure: Figure| figure(results.get(&(size, system))?);
    let ratio = |measure: &str, size, ours: Figure, (peer, theirs): (System, Figure), most: Option<f64>| {
        let (Some(ours), Some(theirs)) = (get(size, System::Traefik, ours), get(size, peer, theirs)) else { return };
        let result = format!("{:.3} ({} ms against {} ms)", ours / theirs, number(ours), number(theirs));
        let target = most.map(|most| format!("at most {most} of {}", name(peer))).unwrap_or_default();
        row(&format!("{measure}, {size} routes, Traefik"), &result, &target, most.map(|most| ours / theirs <= most));
    };
    let (idle, back_to_back): (Figure, Figure) = (|figures| figures.idle_change, |figures| figures.back_to_back_change);
    ratio("apply to first right response", 10_000, idle, (System::Tuned, idle), Some(0.3));
    ratio("apply to first right response", 1000, idle, (System::Tuned, idle), Some(0.75));
    ratio("the same, back to back", 100, back_to_back, (System::Shipped, back_to_back), Some(0.03));
    let most = (largest == 10_000).then_some(0.05);
    ratio("own share: watch event to hand-over", largest, |figures| figures.own_share, (System::Tuned, idle), most);
}

fn engine_rows(at: &str, system: System, figures: &Figures, best_peer_rate: Option<f64>) {
    let rates = [
        (best_peer_rate, 10.0, "times the faster peer"),
        (figures.one_route_rate, 0.8, "of the engine with one route"),
    ];
    for (other, least, of) in rates {
        if let Some((ours, other)) = figures.worst_route_rate.zip(other) {
            let result = format!("{:.2} ({ours:.0} against {other:.0})", ours / other);
            let measure = format!("requests a second on the worst-placed route, {at}");
            row(&measure, &result, &format!("at least {least} {of}"), Some(ours / other >= least));
        }
    }
    if let Some((guarded, plain)) = figures.guarded_rate.zip(figures.plain_rate) {
        let result = format!("{:.2} ({guarded:.0} against {plain:.0})", guarded / plain);
        let measure = format!("requests a second on a guarded route, {system:?}");
        row(&measure, &result, "at least 0.6 of a plain route", Some(guarded / plain >= 0.6));
    }
    if let Some(rates) = &figures.telemetry_rates {
        let share = |rate: f64| format!("{:.2} ({rate:.0} against {:.0})", rate / rates.uncounted, rates.uncounted);
        let measure = |with: &str| format!("requests a second with {with}, {system:?}");
        let least = if system == System::Traefik { 0.85 } else { 0.7 };
        let (target, met) =
            (format!("at least {least} of the rate with none"), rates.counted / rates.uncounted >= least);
        row(&measure("request metrics"), &share(rates.counted), &target, Some(met));
        row(&measure("the proxy's own share of that"), &share(rates.proxy_alone), "", None);
        row(&measure("the access log too"), &share(rates.logged), "", None);
    }
    if let Some(cost) = &figures.series {
        let (series, mib, ms, agent) = (cost.series, cost.mib, cost.scrape_ms, cost.agent_mib.unwrap_or(f64::NAN));
        let result = format!("{series} series, {mib:.1} MiB in {ms:.0} ms; the agent then has {agent:.0} MiB");
        row(&format!("a scrape with traffic on every route, {system:?}"), &result, "", None);
    }
    if let Some(seen) = &figures.failures {
        let failed = seen.closed + seen.wrong;
        let result = format!(
            "{failed} of {} ({} closed, {} wrong); {} reloads",
            seen.requests, seen.closed, seen.wrong, seen.reloads
        );
        let (target, met) = match system {
            System::Caddy => ("no reload without need", seen.reloads <= seen.changes as usize),
            _ => ("0", failed == 0),
        };
        row(
            &format!("failed requests on untouched routes in {} changes, {at}", seen.changes),
            &result,
            target,
            Some(met),
        );
    }
    for (whose, memory, most) in [("operator", figures.operator_memory, 100.0), ("agent", figures.agent_memory, 40.0)] {
        if let Some(memory) = memory {
            row(
                &format!("{whose}'s resident memory, {at}"),
                &format!("{memory:.0} MiB"),
                &format!("at most {most} MiB"),
                Some(memory <= most),
            );
        }
    }
    if let Some(writes) = &figures.writes {
        let text =
            |written: &Written| format!("{}; rows: {}; {} reloads", written.cluster, written.rows, written.reloads);
        let is_allowed = |(what, count): (&String, &u64)| {
            WRITES_OF_A_CHANGE.iter().any(|(known, most)| known == what && count <= most)
        };
        let (change, idle, restart) = (&writes.one_change, &writes.idle, &writes.restart);
        let met = change.cluster.0.iter().all(is_allowed)
            && change.rows.0.values().all(|rows| *rows <= ROWS_OF_A_CHANGE_IN_ONE_TABLE);
        row(
            &format!("writes for one changed route, {at}"),
            &text(change),
            "its status, its shard, the index and its rows",
            Some(met),
        );
        let met = idle.cluster.0.is_empty() && idle.rows.0.is_empty() && idle.reloads == 0;
        row(&format!("writes when idle, Leases aside, {at}"), &text(idle), "none", Some(met));
        let met = restart.reloads == 0
            && !restart.cluster.0.keys().any(|what| what.starts_with("status") || what.starts_with("configmaps"));
        row(
            &format!("restart of operator and agent, {at}"),
            &text(restart),
            "no status or ConfigMap write, no reload",
            Some(met),
        );
    }
    if let Some((ready, bare)) = figures.all_ready.zip(figures.bare_status_writes) {
        let result = format!("{:.1} s; as many bare status writes take {:.1} s", ready / 1000.0, bare / 1000.0);
        row(&format!("operator's start until all new objects are Ready, {at}"), &result, "", None);
    }
}

fn all_figures(results: &Results) {
    if results.is_empty() {
        return;
    }
    println!(
        "\n| routes | system | one change, ms | back to back, ms | own share, ms | worst route, req/s | proxy, MiB | operator, MiB | agent, MiB |"
    );
    println!("{}|", "| --- ".repeat(9));
    for ((size, system), of) in results {
        let cells = [
            of.idle_change,
            of.back_to_back_change,
            of.own_share,
            of.worst_route_rate,
            of.proxy_memory,
            of.operator_memory,
            of.agent_memory,
        ];
        println!(
            "| {size} | {} | {} |",
            name(*system),
            cells.map(|cell| cell.map(number).unwrap_or_default()).join(" | ")
        );
    }
}

/// How many times the time and the memory each tenfold step takes.
fn steps(growth: &Growth) -> impl Iterator<Item = (f64, f64)> {
    let tenfold = growth.points.windows(2).filter(|pair| pair[1].0 == pair[0].0 * 10);
    tenfold.map(|pair| (pair[1].1 / pair[0].1, pair[1].2 / pair[0].2))
}

fn growth_table(growth: &[Growth]) {
    let Some(first) = growth.first() else { return };
    let sizes: Vec<_> = first.points.iter().map(|(size, ..)| size.to_string()).collect();
    println!("\n| routes | command | {} | steps in time | steps in memory |", sizes.join(" | "));
    println!("{}|", "| --- ".repeat(sizes.len() + 4));
    for line in growth {
        let points: Vec<_> =
            line.points.iter().map(|(_, time, memory)| format!("{time:.0} ms, {memory:.0} MiB")).collect();
        let (time, memory): (Vec<_>, Vec<_>) =
            steps(line).map(|(time, memory)| (format!("{time:.1}"), format!("{memory:.1}"))).unzip();
        println!(
            "| {} | `{}` | {} | {} | {} |",
            line.shape,
            line.command,
            points.join(" | "),
            time.join(", "),
            memory.join(", ")
        );
    }
}

fn machine() -> String {
    let fact = |file: &str, name: &str| {
        let text = std::fs::read_to_string(file).ok()?;
        Some(text.lines().find(|line| line.starts_with(name))?.split_once(':')?.1.trim().to_owned())
    };
    let memory = fact("/proc/meminfo", "MemTotal").and_then(|text| text.trim_end_matches(" kB").parse::<f64>().ok());
    format!(
        "{} cores of {}, {:.0} GiB, shared by all parts.{}",
        std::thread::available_parallelism().map_or(0, usize::from),
        fact("/proc/cpuinfo", "model name").unwrap_or_else(|| std::env::consts::ARCH.into()),
        memory.unwrap_or_default() / 1024.0 / 1024.0,
        if cfg!(debug_assertions) {
            " The benchmark's own client and backend are a debug build, which lowers every rate."
        } else {
            ""
        }
    )
}
