//! Has Caddy serve its own routes before a test asks it.
//!
//! An agent takes changed hosts over until its gateway is quiet, and a test's gateway never is. Its
//! requests would then all be relayed, and Caddy's own routes never tested.

use std::{
    fs,
    io::{BufRead, BufReader},
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, Weak},
    time::Duration,
};

use tokio::sync::{Mutex, OwnedRwLockReadGuard, RwLock};
use tokio::time::timeout;

use super::Process;

/// A request that takes longer has been read, and its backend is slow on purpose.
const REQUEST_PATIENCE: Duration = Duration::from_secs(10);
/// A test may have stopped the agent or Caddy.
const RELOAD_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct CaddyReloads {
    run_dir: PathBuf,
    agent: Weak<Process>,
    agent_address: SocketAddr,
    traffic_addresses: [SocketAddr; 3],
    /// A reload closes connections whose request has not been read, so it waits for those.
    requests: Arc<RwLock<()>>,
    /// No request starts during a reload, even one that has given up waiting for the others.
    gate: Mutex<()>,
}

impl CaddyReloads {
    pub fn new(
        run_dir: PathBuf,
        agent: &Arc<Process>,
        agent_address: SocketAddr,
        traffic_addresses: [SocketAddr; 3],
    ) -> Self {
        Self {
            run_dir,
            agent: Arc::downgrade(agent),
            agent_address,
            traffic_addresses,
            requests: Arc::default(),
            gate: Mutex::default(),
        }
    }

    pub fn taken_over(&self) -> Vec<String> {
        let markers = fs::read_dir(self.run_dir.join("taken-over"))
            .into_iter()
            .flatten()
            .flatten();
        let mut names: Vec<_> = markers
            .map(|it| it.file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }

    /// Reloads Caddy if any host is taken over. No other reload starts while the result is held.
    pub async fn hand_back(&self) -> OwnedRwLockReadGuard<()> {
        let _gate = self.gate.lock().await;
        if !self.taken_over().is_empty() {
            let _alone = timeout(REQUEST_PATIENCE, self.requests.write()).await;
            let _ = timeout(RELOAD_PATIENCE, self.reload()).await;
        }
        self.requests.clone().read_owned().await
    }

    /// No reload starts while the result is held.
    pub async fn between_reloads(&self) -> OwnedRwLockReadGuard<()> {
        let _gate = self.gate.lock().await;
        self.requests.clone().read_owned().await
    }

    async fn reload(&self) {
        let loaded = || fs::read(self.run_dir.join("loaded.json")).ok();
        let before = loaded();
        let taken_over = self.taken_over();
        // Before it listens, the signal would end it.
        let is_up = tokio::net::TcpStream::connect(self.agent_address)
            .await
            .is_ok();
        if let Some(agent) = self.agent.upgrade()
            && is_up
            && !taken_over.is_empty()
        {
            agent.signal("HUP");
            let mut ticks = tokio::time::interval(Duration::from_millis(5));
            // Another test's change may be taken over at once.
            while !self.taken_over().is_empty()
                && (loaded() == before || self.taken_over() == taken_over)
            {
                ticks.tick().await;
            }
            while self.has_old_listener() {
                ticks.tick().await;
            }
        }
    }

    /// Caddy closes the last config's listeners only after it has answered a load, and with them
    /// the connections that they have just taken.
    fn has_old_listener(&self) -> bool {
        const LISTENING: &str = " 00000000:0000 0A ";
        let sockets = BufReader::new(fs::File::open("/proc/net/tcp").unwrap());
        // Listeners come first.
        let rows = sockets.lines().skip(1).map(Result::unwrap);
        let listeners: Vec<_> = rows.take_while(|row| row.contains(LISTENING)).collect();
        self.traffic_addresses.iter().any(|address| {
            let local = format!(":{:04X}{LISTENING}", address.port());
            listeners.iter().filter(|row| row.contains(&local)).count() > 1
        })
    }
}
