//! Every figure by itself.

use super::number;
use crate::offline::Growth;
use crate::{Results, System};

fn name(system: System) -> &'static str {
    match system {
        System::Shipped => "the peer as it ships",
        System::Tuned => "the peer, tuned",
        System::Traefik => "Pointsman, Traefik",
        System::Caddy => "Pointsman, Caddy",
        System::Native => "Pointsman, native",
    }
}

pub fn all_figures(results: &Results) {
    if results.figures.is_empty() {
        return;
    }
    let columns = [
        "workload",
        "routes",
        "system",
        "one change, ms",
        "back to back, ms",
        "own share, ms",
        "one endpoint, ms",
        "start, ms",
        "worst route, req/s",
        "proxy, MiB",
        "operator, MiB",
        "agent, MiB",
    ];
    println!(
        "\n| {} |\n{}|",
        columns.join(" | "),
        "| --- ".repeat(columns.len())
    );
    for ((shape, size, system), of) in &results.figures {
        let cells = [
            of.idle_change,
            of.back_to_back_change,
            of.own_share,
            of.endpoint_change.as_ref().map(|(time, _)| *time),
            of.start,
            of.worst_route_rate,
            of.proxy_memory,
            of.operator_memory,
            of.agent_memory,
        ];
        let cells = cells
            .map(|cell| cell.map(number).unwrap_or_default())
            .join(" | ");
        println!("| {shape:?} | {size} | {} | {cells} |", name(*system));
    }
}

/// How many times the time and the memory each tenfold step takes.
pub fn steps(growth: &Growth) -> impl Iterator<Item = (f64, f64)> {
    let tenfold = growth
        .points
        .windows(2)
        .filter(|pair| pair[1].0 == pair[0].0 * 10);
    tenfold.map(|pair| (pair[1].1 / pair[0].1, pair[1].2 / pair[0].2))
}

pub fn offline(growth: &[Growth]) {
    let Some(first) = growth.first() else { return };
    let sizes: Vec<_> = first
        .points
        .iter()
        .map(|(size, ..)| size.to_string())
        .collect();
    println!(
        "\n| routes | command | {} | steps in time | steps in memory |",
        sizes.join(" | ")
    );
    println!("{}|", "| --- ".repeat(sizes.len() + 4));
    for line in growth {
        let points: Vec<_> = line
            .points
            .iter()
            .map(|(_, time, memory)| format!("{time:.0} ms, {memory:.0} MiB"))
            .collect();
        let (time, memory): (Vec<_>, Vec<_>) = steps(line)
            .map(|(time, memory)| (format!("{time:.1}"), format!("{memory:.1}")))
            .unzip();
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
