//! The rows for guards, metrics, failed requests, writes and the offline commands.

use super::{failed, row, tables};
use crate::telemetry::Rates;
use crate::writes::{WriteCounts, Written};
use crate::{Figures, Options, Results, System};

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

pub fn print(options: &Options, results: &Results) {
    for system in System::OURS {
        if let Some(figures) =
            results
                .figures
                .get(&(options.main_shape(), options.largest(), system))
        {
            engine_rows(
                &format!("{} routes, {system:?}", options.largest()),
                system,
                figures,
            );
        }
        results
            .telemetry
            .get(&system)
            .into_iter()
            .for_each(|rates| telemetry_rows(system, rates));
    }
    if let Some(worst) = results
        .offline
        .iter()
        .flat_map(tables::steps)
        .reduce(|a, b| (a.0.max(b.0), a.1.max(b.1)))
    {
        let result = format!("time {:.1} times, memory {:.1} times", worst.0, worst.1);
        row(
            "`check` and `render`, the worst tenfold step",
            &result,
            "at most 12 times",
            Some(worst.0.max(worst.1) <= MAX_GROWTH),
        );
    }
}

fn engine_rows(at: &str, system: System, figures: &Figures) {
    if let Some((guarded, plain)) = figures.guarded_rate.zip(figures.plain_rate) {
        let result = format!("{:.2} ({guarded:.0} against {plain:.0})", guarded / plain);
        let measure = format!("requests a second on a guarded route, {system:?}");
        let least = if system == System::Native { 0.85 } else { 0.6 };
        row(
            &measure,
            &result,
            &format!("at least {least} of a plain route"),
            Some(guarded / plain >= least),
        );
    }
    if let Some(cost) = &figures.series {
        let series = cost.series;
        let mib = cost.mib;
        let ms = cost.scrape_ms;
        let agent = cost.agent_mib.unwrap_or(f64::NAN);
        let result = format!(
            "{series} series, {mib:.1} MiB in {ms:.0} ms; the agent then has {agent:.0} MiB"
        );
        row(
            &format!("a scrape with traffic on every route, {system:?}"),
            &result,
            "",
            None,
        );
    }
    if let Some(failures) = &figures.failures {
        let (target, met) = match system {
            System::Caddy => (
                "no reload without need",
                failures.reloads <= failures.changes as usize,
            ),
            _ => ("0", failures.seen.closed + failures.seen.wrong == 0),
        };
        let measure = format!(
            "failed requests on untouched routes in {} changes, {at}",
            failures.changes
        );
        row(
            &measure,
            &format!("{}; {} reloads", failed(&failures.seen), failures.reloads),
            target,
            Some(met),
        );
    }
    figures
        .writes
        .iter()
        .for_each(|writes| write_rows(at, writes));
    if let Some(ready) = figures.all_ready {
        let bare = figures
            .bare_status_writes
            .map(|bare| format!("; as many bare status writes take {:.1} s", bare / 1000.0));
        let result = format!("{:.1} s{}", ready / 1000.0, bare.unwrap_or_default());
        row(
            &format!("operator's start until all new objects are Ready, {at}"),
            &result,
            "",
            None,
        );
    }
}

fn telemetry_rows(system: System, rates: &Rates) {
    let share = |rate: f64| {
        format!(
            "{:.2} ({rate:.0} against {:.0})",
            rate / rates.uncounted,
            rates.uncounted
        )
    };
    let measure = |with: &str| format!("requests a second with {with}, {system:?}");
    let least = if system == System::Traefik { 0.85 } else { 0.7 };
    let target = format!("at least {least} of the rate with none");
    let met = rates.counted / rates.uncounted >= least;
    row(
        &measure("request metrics"),
        &share(rates.counted),
        &target,
        Some(met),
    );
    row(
        &measure("the proxy's own share of that"),
        &share(rates.proxy_alone),
        "",
        None,
    );
    row(
        &measure("the access log too"),
        &share(rates.logged),
        "",
        None,
    );
}

fn write_rows(at: &str, writes: &WriteCounts) {
    let text = |written: &Written| {
        format!(
            "{}; rows: {}; {} reloads",
            written.cluster, written.rows, written.reloads
        )
    };
    let is_allowed = |(what, count): (&String, &u64)| {
        WRITES_OF_A_CHANGE
            .iter()
            .any(|(known, most)| known == what && count <= most)
    };
    let change = &writes.one_change;
    let idle = &writes.idle;
    let restart = &writes.restart;
    let met = change.cluster.0.iter().all(is_allowed)
        && change
            .rows
            .0
            .values()
            .all(|rows| *rows <= ROWS_OF_A_CHANGE_IN_ONE_TABLE);
    row(
        &format!("writes for one changed route, {at}"),
        &text(change),
        "its status, its shard, the index and its rows",
        Some(met),
    );
    let met = idle.cluster.0.is_empty() && idle.rows.0.is_empty() && idle.reloads == 0;
    row(
        &format!("writes when idle, Leases aside, {at}"),
        &text(idle),
        "none",
        Some(met),
    );
    let met = restart.reloads == 0
        && !restart
            .cluster
            .0
            .keys()
            .any(|what| what.starts_with("status") || what.starts_with("configmaps"));
    row(
        &format!("restart of operator and agent, {at}"),
        &text(restart),
        "no status or ConfigMap write, no reload",
        Some(met),
    );
}
