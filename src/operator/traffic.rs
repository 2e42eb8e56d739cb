//! Fetches every agent's counts of requests. Standbys do too, as they serve the API.

use std::{collections::HashMap, net::SocketAddr, time::Duration};

use chrono::Utc;
use futures::{StreamExt, stream};
use reqwest::Client;
use tokio::{task::block_in_place, time::Instant};

use crate::cluster::traffic::{Cursor, Gateways, REPORT_PATH, Report, SharedHistory};
use crate::operator::view::Views;

const INTERVAL: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(5);
const CONCURRENT_FETCHES: usize = 8;
const TRIM_INTERVAL: Duration = Duration::from_secs(20);
/// Longer than an agent keeps its windows, so that one which comes back has none counted twice.
const CURSOR_LIFETIME: Duration = Duration::from_secs(120);

struct Agent {
    cursor: Cursor,
    last_asked: Instant,
    is_failing: bool,
}

pub fn client() -> reqwest::Result<Client> {
    Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .tls_certs_only([])
        .timeout(TIMEOUT)
        .build()
}

async fn fetch(client: &Client, address: SocketAddr, cursor: Cursor) -> reqwest::Result<Report> {
    client
        .get(format!("http://{address}{REPORT_PATH}"))
        .query(&cursor)
        .send()
        .await?
        .error_for_status()?
        .json()
        .await
}

pub async fn run(client: Client, views: Views, history: SharedHistory) {
    let mut known = HashMap::<SocketAddr, Agent>::new();
    let mut trimmed = Instant::now();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let Some(live) = views.borrow().as_ref().map(|view| view.agents.clone()) else {
            continue;
        };
        known.retain(|_, agent| agent.last_asked.elapsed() < CURSOR_LIFETIME);
        let cursor_of = |address| {
            known
                .get(&address)
                .map(|agent| agent.cursor)
                .unwrap_or_default()
        };
        // A dead agent's Lease may still name the address that its successor has.
        let asked: HashMap<_, _> = live
            .iter()
            .filter_map(|ack| ack.metrics_address)
            .map(|it| (it, cursor_of(it)))
            .collect();
        let mut gateways = Gateways {
            live: live.len(),
            ..Gateways::default()
        };
        let mut reports = stream::iter(asked)
            .map(|(address, cursor)| {
                let client = &client;
                async move { (address, cursor, fetch(client, address, cursor).await) }
            })
            .buffer_unordered(CONCURRENT_FETCHES);
        while let Some((address, mut cursor, report)) = reports.next().await {
            let is_failing = report.is_err();
            match report {
                Ok(report) => {
                    cursor = report.cursor;
                    gateways.counted += usize::from(report.is_counting);
                    for check in report
                        .failing_checks
                        .into_iter()
                        .collect::<std::collections::HashSet<_>>()
                    {
                        *gateways.failing_checks.entry(check).or_default() += 1;
                    }
                    report
                        .windows
                        .iter()
                        .for_each(|window| history.write().add(window, Utc::now().timestamp()));
                }
                Err(_) if known.get(&address).is_some_and(|agent| agent.is_failing) => {}
                Err(error) => {
                    let error = anyhow::Error::from(error.without_url());
                    tracing::warn!(%address, "cannot fetch an agent's counts of requests: {error:#}");
                }
            }
            known.insert(
                address,
                Agent {
                    cursor,
                    last_asked: Instant::now(),
                    is_failing,
                },
            );
        }
        history.write().gateways = gateways;
        if trimmed.elapsed() >= TRIM_INTERVAL {
            block_in_place(|| history.write().trim(Utc::now().timestamp()));
            trimmed = Instant::now();
        }
    }
}
