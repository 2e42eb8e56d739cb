//! The results as Markdown. A row is left out unless all that it needs was measured.

mod native;
mod others;
mod tables;
mod targets;

use crate::client::Tally;
use crate::{Options, Results};

fn row(measure: &str, result: &str, target: &str, met: Option<bool>) {
    let verdict = met.map_or("", |met| if met { "met" } else { "**missed**" });
    println!("| {measure} | {result} | {target} | {verdict} |");
}

fn number(value: f64) -> String {
    if value < 100.0 {
        format!("{value:.1}")
    } else {
        format!("{value:.0}")
    }
}

fn failed(
    Tally {
        requests,
        closed,
        wrong,
    }: &Tally,
) -> String {
    format!(
        "{} of {requests} ({closed} closed, {wrong} wrong)",
        closed + wrong
    )
}

pub fn print(options: &Options, results: &Results) {
    println!("\n| measure | result | target | |\n| --- | --- | --- | --- |");
    targets::print(options, results);
    native::print(options, results);
    others::print(options, results);
    tables::all_figures(results);
    tables::offline(&results.offline);
}

pub fn machine() -> String {
    let fact = |file: &str, name: &str| {
        let text = std::fs::read_to_string(file).ok()?;
        Some(
            text.lines()
                .find(|line| line.starts_with(name))?
                .split_once(':')?
                .1
                .trim()
                .to_owned(),
        )
    };
    let memory = fact("/proc/meminfo", "MemTotal")
        .and_then(|text| text.trim_end_matches(" kB").parse::<f64>().ok());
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
