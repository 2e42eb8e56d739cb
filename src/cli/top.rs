//! `pointsman top`: the busiest and the most failing objects.

use std::{
    io::{self, IsTerminal, Write},
    process::ExitCode,
    time::Duration,
};

use clap::{Args, builder::BoolishValueParser};
use serde_json::{Value, json};

use super::api_client::{ApiFlags, Client};
use super::output::{self, BOLD, DIM, Format, RED, printable};
use crate::cluster::traffic::{abbreviated, percentile};

/// As often as the operator fetches the figures.
const REFRESH: Duration = Duration::from_secs(2);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Args)]
pub struct Top {
    /// How many minutes to sum, with the one under way
    #[arg(long, env = "POINTSMAN_MINUTES", value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=60))]
    minutes: u32,
    /// How many objects each list has at most
    #[arg(long, env = "POINTSMAN_LIMIT", value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=1000))]
    limit: u32,
    /// Print once and exit, as with -o json or when the output is no terminal
    #[arg(long, env = "POINTSMAN_ONCE", value_parser = BoolishValueParser::new())]
    once: bool,
    #[command(flatten)]
    api: ApiFlags,
}

impl Top {
    pub async fn run(self) -> anyhow::Result<ExitCode> {
        let client = self.api.client()?;
        let mut figures = self.fetch(&client).await?;
        if self.api.output == Format::Json {
            output::json(&figures)?;
        } else if self.once || !io::stdout().is_terminal() {
            output::styled(|out| print(out, &figures))?;
        } else {
            let mut failure = None;
            loop {
                output::exact(|out| out.write_all(CLEAR_SCREEN.as_bytes()))?;
                output::styled(|out| {
                    print(out, &figures)?;
                    failure.iter().try_for_each(|why: &String| {
                        writeln!(out, "\n{RED}Out of date:{RED:#} {}", printable(why))
                    })
                })?;
                tokio::time::sleep(REFRESH).await;
                // The operator may be restarting, so an error must not end the display.
                failure = self
                    .fetch(&client)
                    .await
                    .map(|new| figures = new)
                    .err()
                    .map(|error| error.to_string());
            }
        }
        Ok(ExitCode::SUCCESS)
    }

    async fn fetch(&self, client: &Client) -> anyhow::Result<Value> {
        let Self { minutes, limit, .. } = self;
        let only = client
            .namespace()
            .await?
            .map(|name| format!("&namespace={name}"))
            .unwrap_or_default();
        let ranked = async |order| {
            client
                .get(&format!(
                    "/traffic?minutes={minutes}&limit={limit}&order={order}{only}"
                ))
                .await
        };
        let (busiest, failing, all) = tokio::try_join!(
            ranked("requests"),
            ranked("errors"),
            client.get("/traffic/history")
        )?;
        Ok(json!({
            "minutes": minutes,
            "gateway_pods": all["gateway_pods"],
            "counted_gateway_pods": all["counted_gateway_pods"],
            "gaps": all["gaps"],
        "busiest": busiest,
            "failing": failing,
        }))
    }
}

fn print(out: &mut dyn Write, figures: &Value) -> io::Result<()> {
    let [counted, pods] = [&figures["counted_gateway_pods"], &figures["gateway_pods"]];
    let span = output::count(
        figures["minutes"].as_u64().unwrap_or_default() as usize,
        "minute",
    );
    writeln!(
        out,
        "{DIM}The last {span}, at {counted} of {pods} gateway pods{DIM:#}"
    )?;
    if let Some(gap) = figures["gaps"].as_array().and_then(|gaps| gaps.last()) {
        writeln!(
            out,
            "{RED}A gateway pod stopped reporting at {}, so requests may be missing{RED:#}",
            output::text(&gap["from"])
        )?;
    }
    for (title, list) in [("MOST FAILING", "failing"), ("BUSIEST", "busiest")] {
        let rows = figures[list].as_array().map_or(&[][..], Vec::as_slice);
        writeln!(
            out,
            "\n{BOLD}{:>7} {:>7} {:>7} {:>9} {:>9}  {title}{BOLD:#}",
            "REQ/S", "4XX", "5XX", "P50", "P95"
        )?;
        if rows.is_empty() {
            writeln!(out, "{DIM}{:45}none{DIM:#}", "")?;
        }
        for row in rows {
            let number = |field: &str| row[field].as_f64();
            let rate = number("requests_per_second")
                .map(abbreviated)
                .unwrap_or_default();
            let share = |field| {
                number(field)
                    .zip(number("requests"))
                    .map_or(0.0, |(some, all)| 100.0 * some / all)
            };
            let [client, server] =
                ["client_errors", "server_errors"].map(|it| format!("{}%", abbreviated(share(it))));
            let over = number("share_over_10_seconds").unwrap_or_default();
            let [p50, p95] = [(0.5, "p50_seconds"), (0.95, "p95_seconds")].map(|(share, field)| {
                number(field).map_or("-".into(), |seconds| percentile(share, seconds, over))
            });
            let object =
                match ["kind", "namespace", "name"].map(|field| row["object"][field].as_str()) {
                    [Some(kind), Some(namespace), Some(name)] => {
                        printable(&format!("{kind} {namespace}/{name}"))
                    }
                    _ => "(no route)".into(),
                };
            let alarm = if share("server_errors") > 0.0 {
                RED
            } else {
                Default::default()
            };
            writeln!(
                out,
                "{rate:>7} {client:>7} {alarm}{server:>7}{alarm:#} {p50:>9} {p95:>9}  {object}"
            )?;
        }
    }
    Ok(())
}
