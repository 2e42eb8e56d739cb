//! Fetches every agent's counts of requests. Standbys do too, as they serve the API.

use std::{
    collections::{HashMap, HashSet},
    net::SocketAddr,
    time::Duration,
};

use chrono::Utc;
use futures::{StreamExt, stream};
use reqwest::Client;
use tokio::{task::block_in_place, time::Instant};

use crate::cluster::bundle::Ack;
use crate::cluster::traffic::{Cursor, Gateways, REPORT_PATH, Report, SharedHistory};
use crate::operator::lifecycle::auto::{Round, Watchdog};
use crate::operator::view::Views;

const INTERVAL: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(5);
const CONCURRENT_FETCHES: usize = 8;
const TRIM_INTERVAL: Duration = Duration::from_secs(20);
/// Longer than an agent keeps its windows, so that one which comes back has none counted twice.
const CURSOR_LIFETIME: Duration = Duration::from_secs(120);
/// A pod that is being replaced fails for less than this.
const LEAST_GAP_SECONDS: i64 = 5;

struct Agent {
    cursor: Cursor,
    last_asked: Instant,
    /// When it was asked for the first report that it has not given, in Unix seconds.
    failing_since: Option<i64>,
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

pub async fn run(client: Client, views: Views, history: SharedHistory, mut watchdog: Watchdog) {
    let mut fetcher = Fetcher {
        client,
        history: history.clone(),
        known: HashMap::new(),
    };
    let mut trimmed = Instant::now();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let Some(live) = views.borrow().as_ref().map(|view| view.agents.clone()) else {
            continue;
        };
        let round = fetcher.ask_all(&live).await;
        block_in_place(|| watchdog.take(&round));
        if trimmed.elapsed() >= TRIM_INTERVAL {
            block_in_place(|| history.write().trim(Utc::now().timestamp()));
            trimmed = Instant::now();
        }
    }
}

struct Fetcher {
    client: Client,
    history: SharedHistory,
    known: HashMap<SocketAddr, Agent>,
}

impl Fetcher {
    async fn ask_all(&mut self, live: &[Ack]) -> Round {
        let Self {
            client,
            history,
            known,
        } = self;
        let started = Utc::now().timestamp();
        known.retain(|_, agent| agent.last_asked.elapsed() < CURSOR_LIFETIME);
        let cursor_of = |address| {
            known
                .get(&address)
                .map(|agent| agent.cursor)
                .unwrap_or_default()
        };
        // A dead agent's Lease may still name the address that its successor has.
        let addresses = live.iter().filter_map(|ack| ack.metrics_address);
        let asked: HashMap<_, _> = addresses.map(|it| (it, cursor_of(it))).collect();
        let client = &*client;
        let mut reports = stream::iter(asked)
            .map(|(address, cursor)| async move {
                (address, cursor, fetch(client, address, cursor).await)
            })
            .buffer_unordered(CONCURRENT_FETCHES);

        let mut gateways = Gateways {
            live: live.len(),
            ..Gateways::default()
        };
        let mut windows = Vec::new();
        let mut counted = HashSet::new();
        while let Some((address, cursor, report)) = reports.next().await {
            let now = Utc::now().timestamp();
            let mut agent = Agent {
                cursor,
                last_asked: Instant::now(),
                failing_since: None,
            };
            match report {
                Ok(report) => {
                    agent.cursor = report.cursor;
                    counted.extend(report.is_counting.then_some(address));
                    for check in HashSet::<_>::from_iter(report.failing_checks) {
                        *gateways.failing_checks.entry(check).or_default() += 1;
                    }
                    report
                        .windows
                        .iter()
                        .for_each(|window| history.write().add(window, now));
                    windows.extend(report.windows);
                }
                Err(error) => {
                    let earlier = known.get(&address).and_then(|agent| agent.failing_since);
                    if earlier.is_none() {
                        let error = anyhow::Error::from(error.without_url());
                        tracing::warn!(%address, "cannot fetch an agent's counts of requests: {error:#}");
                    }
                    let since = *agent.failing_since.insert(earlier.unwrap_or(started));
                    if now - since >= LEAST_GAP_SECONDS {
                        history.write().note_gap(since..now);
                    }
                }
            }
            known.insert(address, agent);
        }

        gateways.counted = counted.len();
        history.write().gateways = gateways;
        let uncounted = live.iter().filter(|ack| {
            ack.metrics_address
                .is_none_or(|address| !counted.contains(&address))
        });
        Round {
            windows,
            uncounted: uncounted.map(|ack| ack.gateway.clone()).collect(),
        }
    }
}
