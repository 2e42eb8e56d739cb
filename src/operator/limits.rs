//! Keeps the ledger of rate limits while this replica leads, with a poll open to each agent.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use reqwest::Client;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::cluster::bundle::{Ack, Token};
use crate::operator::view::Views;
use crate::proxy::limits::{Fleet, LIMITS_PATH, Ledger, POLL_TIME, Poll, Report};

const TIMEOUT: Duration = POLL_TIME.saturating_mul(3);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

/// One run of one agent.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Agent {
    address: SocketAddr,
    token: Token,
}

struct Link {
    fleet: watch::Sender<Fleet>,
    _polling: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Term {
    ledger: Arc<Mutex<Ledger>>,
    links: HashMap<Agent, Link>,
}

pub async fn run(client: Client, mut views: Views) {
    let mut term: Option<Term> = None;
    let mut sweeps = tokio::time::interval(SWEEP_INTERVAL);
    loop {
        tokio::select! {
            Ok(()) = views.changed() => {
                let view = views.borrow_and_update().clone();
                match view.filter(|view| view.leading) {
                    Some(view) => term.get_or_insert_default().follow(&client, &view.agents),
                    None => term = None,
                }
            }
            _ = sweeps.tick() => {
                if let Some(term) = &term {
                    term.ledger.lock().sweep(Instant::now());
                }
            }
        }
    }
}

impl Term {
    fn follow(&mut self, client: &Client, acks: &[Ack]) {
        let fleets = fleets(acks);
        self.links.retain(|agent, _| fleets.contains_key(agent));
        for (agent, fleet) in fleets {
            if let Some(link) = self.links.get(&agent) {
                link.fleet.send_replace(fleet);
                continue;
            }
            let (sender, fleet) = watch::channel(fleet);
            let polling = keep_polling(client.clone(), agent.clone(), fleet, self.ledger.clone());
            let link = Link {
                fleet: sender,
                _polling: AbortOnDropHandle::new(tokio::spawn(polling)),
            };
            self.links.insert(agent, link);
        }
    }
}

/// Agents of the release before have no token, and count alone.
fn fleets(acks: &[Ack]) -> HashMap<Agent, Fleet> {
    let agent = |ack: &Ack| {
        Some(Agent {
            address: ack.metrics_address?,
            token: ack.limits_token.clone()?,
        })
    };
    let agents: Vec<_> = acks
        .iter()
        .filter_map(|ack| Some((agent(ack)?, &ack.gateway)))
        .collect();
    let mut pods = 0;
    let mut by_gateway = HashMap::<_, u32>::new();
    for (_, gateway) in &agents {
        pods += 1;
        *by_gateway.entry(*gateway).or_default() += 1;
    }
    let with_fleet = |(agent, gateway)| {
        (
            agent,
            Fleet {
                pods,
                peers: by_gateway[&gateway],
            },
        )
    };
    agents.into_iter().map(with_fleet).collect()
}

async fn keep_polling(
    client: Client,
    agent: Agent,
    fleet: watch::Receiver<Fleet>,
    ledger: Arc<Mutex<Ledger>>,
) {
    let pod = fastrand::u64(..);
    let mut poll = ledger.lock().first_poll(*fleet.borrow());
    let mut failures = 0_u32;
    loop {
        match exchange(&client, &agent, &poll).await {
            Ok(report) => {
                failures = 0;
                poll = ledger
                    .lock()
                    .settle(pod, *fleet.borrow(), &report, Instant::now());
            }
            Err(error) => {
                failures = failures.saturating_add(1);
                // The first failures are usually those of a pod that is shutting down.
                if failures == 10 {
                    let error = anyhow::Error::from(error.without_url());
                    tracing::warn!(address = %agent.address, "cannot settle an agent's rate limits: {error:#}");
                }
                tokio::time::sleep(RETRY_PAUSE).await;
                poll = ledger.lock().first_poll(*fleet.borrow());
            }
        }
    }
}

async fn exchange(client: &Client, agent: &Agent, poll: &Poll) -> reqwest::Result<Report> {
    let request = client.post(format!("http://{}{LIMITS_PATH}", agent.address));
    let request = request.bearer_auth(agent.token.expose()).timeout(TIMEOUT);
    request
        .json(poll)
        .send()
        .await?
        .error_for_status()?
        .json()
        .await
}
