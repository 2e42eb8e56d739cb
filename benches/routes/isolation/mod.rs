//! One tenant does its worst, row by row, while a bystander's requests and changes are measured.

mod bystander;
mod inputs;
mod rows;
mod streams;

pub use rows::Row;

use std::time::Duration;

use clap::ValueEnum;

use crate::api::Api;
use crate::harness::{Backend, Gateway};
use crate::installation::{Installation, PARTS, Part};
use crate::objects::{self, CLASS};
use crate::{Options, progress, tenant};
use bystander::{ChangeTimes, Pods, Posts};
use rows::Trial;

/// How many times as long the bystander's change may take.
const MAX_SLOWDOWN: f64 = 3.0;
const MAX_STALLED_AGENT_MIB: f64 = 512.0;

pub async fn run(options: &Options) {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let api = tenant::cluster().await;
    api.cluster.namespace_named(bystander::NAMESPACE).await;
    api.cluster.install_gateway_api("standard").await;
    let classes = [
        objects::ingress_class("pointsman.dev/ingress"),
        objects::gateway_class("pointsman.dev/gateway"),
    ];
    api.create_all(classes).await;
    let mut rows = options.rows.clone();
    if rows.is_empty() {
        rows.extend(
            Row::value_variants()
                .iter()
                .filter(|row| **row != Row::ManyEdits),
        );
    }
    println!(
        "\nPeak memory in MiB, and the bystander's failed requests and change in milliseconds.\n"
    );
    println!(
        "| input | engine | operator | agent | proxy | plain | relayed | change before | during (slowest) | notes | |"
    );
    println!("| --- | --- | ---: | ---: | ---: | ---: | ---: | ---: | ---: | --- | --- |");
    for row in rows {
        for engine in options.engines() {
            if row != Row::ManyEdits || engine == "caddy" {
                progress(format!("isolation: {row:?} on {engine}"));
                run_row(&api, row, engine, options.stalled_percent.into()).await;
            }
        }
    }
}

/// With new processes, so that each peak is the row's own.
async fn run_row(api: &Api, row: Row, engine: &'static str, percent: usize) {
    let backend = Backend::start("web");
    // The chart's value. The rig's own agents wait for a signal.
    let mut agent = Gateway::command(&api.cluster).arg("--reload-when-quiet=30s");
    let mut pods = Pods::OfTheChart;
    if row == Row::HostlessRoutes {
        pods = Pods::OfASharedGateway;
        api.create_all([inputs::shared_gateway()]).await;
        agent = agent
            .arg(format!("--gateway=default/{CLASS}"))
            .arg("--listeners=80:http");
    }
    api.create_all(bystander::objects(backend.port, pods)).await;
    let installation = Installation::start(api, engine, agent).await;
    let trial = Trial {
        api,
        installation: &installation,
        port: backend.port,
        percent,
    };
    let cells = installation.watched(measure(&trial, row)).await;
    let name = row.to_possible_value().unwrap();
    println!("| {} | {engine} | {} |", name.get_name(), cells.join(" | "));
    installation.stop().await;
    rows::delete_objects(api).await;
    if pods == Pods::OfASharedGateway {
        api.delete_all([inputs::shared_gateway()]).await;
    }
}

async fn measure(trial: &Trial<'_>, row: Row) -> Vec<String> {
    let installation = trial.installation;
    let gateway = &installation.gateway;
    for name in ["plain", "relayed"] {
        let request = bystander::request(gateway, &bystander::host(name), "/");
        assert!(
            bystander::gets_served(&request, Duration::from_secs(60)).await,
            "the bystander is not served"
        );
    }
    // Under the same requests as later, as Caddy's reloads depend on them.
    let warm_up = [
        Posts::start(gateway, "plain"),
        Posts::start(gateway, "relayed"),
    ];
    let before = bystander::changes(trial.api, gateway, "before").await;
    let before = before.expect("the bystander's changes do not go live");
    for posts in warm_up {
        posts.stop().await;
    }

    trial.prepare(row).await;
    let plain = Posts::start(gateway, "plain");
    let relayed = Posts::start(gateway, "relayed");
    let outcome = trial.run(row).await;
    let counts = [plain.stop().await, relayed.stop().await];
    let mut note = outcome.note + trial.finish(row).await;
    if row == Row::ManyEdits {
        note += &trial.until_native().await;
    }

    let is_met = PARTS.iter().all(|part| installation.usage(*part).restarts == 0)
        && counts.iter().all(|count| count.failed == 0)
        && outcome.changes.as_ref().is_some_and(|during| during.median <= MAX_SLOWDOWN * before.median)
        && (row != Row::StalledStreams || installation.usage(Part::Agent).peak_mib < MAX_STALLED_AGENT_MIB)
        // A note sets in bold what went wrong.
        && !note.contains("**");
    let mut cells = Vec::from(PARTS.map(|part| memory(installation, part)));
    cells.extend(counts.iter().map(ToString::to_string));
    cells.push(format!("{:.0}", before.median));
    cells.push(match outcome.changes {
        Some(ChangeTimes { median, slowest }) => format!("{median:.0} ({slowest:.0})"),
        None => "never".into(),
    });
    cells.push(note.trim_start_matches("; ").into());
    cells.push(if is_met { "met" } else { "**missed**" }.into());
    cells
}

fn memory(installation: &Installation, part: Part) -> String {
    let usage = installation.usage(part);
    match usage.restarts {
        0 => format!("{:.0}", usage.peak_mib),
        restarts => format!("{:.0}, restarts: {restarts}", usage.peak_mib),
    }
}
