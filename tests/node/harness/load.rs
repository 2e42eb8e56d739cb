//! Steady POSTs through each engine's Service, in each protocol, while a test changes something.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use super::{
    Connection, Protocol, Workload, check, eventually, gateway_service, get, installed_engines,
};

const LONGEST_RUN: Duration = Duration::from_secs(600);
const PACE: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, PartialEq)]
pub enum Connections {
    /// Each client has one throughout, and it is a failure if the gateway closes it.
    Kept,
    /// Each client opens a new one every second. For gateways that stop: any server has to close its connections
    /// then, and a request that is sent at that moment is lost.
    Renewed,
}

struct Client {
    name: String,
    sent: Arc<AtomicUsize>,
    failures: JoinHandle<Vec<String>>,
}

pub struct Load {
    clients: Vec<Client>,
    stop: Arc<AtomicBool>,
}

impl Load {
    pub fn start(workload: &Workload, connections: Connections) -> Self {
        Self::through(gateway_service, workload, connections)
    }

    /// `address_of` gives an engine's.
    pub fn through(
        address_of: impl Fn(&str) -> SocketAddr,
        workload: &Workload,
        connections: Connections,
    ) -> Self {
        let mut load = Self {
            clients: Vec::new(),
            stop: Arc::default(),
        };
        for engine in installed_engines() {
            let address = address_of(engine);
            for protocol in [Protocol::Http1, Protocol::H2c, Protocol::Grpc] {
                let host = workload.host(protocol);
                let stop = load.stop.clone();
                let sent = Arc::<AtomicUsize>::default();
                let count = sent.clone();
                let failures = thread::spawn(move || {
                    send(address, protocol, &host, connections, &stop, &count)
                });
                load.clients.push(Client {
                    name: format!("{engine} {protocol:?}"),
                    sent,
                    failures,
                });
            }
        }
        load.wait_for_more(5);
        load
    }

    /// One more client, whose GETs must get 200. Each has a connection of its own. It starts once one has.
    pub fn add(
        &mut self,
        name: &str,
        address: SocketAddr,
        path: &'static str,
        headers: &[(&'static str, &str)],
    ) {
        eventually(name, || get(address, path, headers));
        let headers: Vec<_> = headers
            .iter()
            .map(|(name, value)| (*name, (*value).to_owned()))
            .collect();
        let stop = self.stop.clone();
        let sent = Arc::<AtomicUsize>::default();
        let count = sent.clone();
        let failures = thread::spawn(move || {
            let headers: Vec<_> = headers
                .iter()
                .map(|(name, value)| (*name, value.as_str()))
                .collect();
            let start = Instant::now();
            let mut failures = Vec::new();
            while !stop.load(Relaxed) && start.elapsed() < LONGEST_RUN {
                failures.extend(get(address, path, &headers).err().map(describe));
                count.fetch_add(1, Relaxed);
                thread::sleep(PACE * 2);
            }
            failures
        });
        self.clients.push(Client {
            name: name.into(),
            sent,
            failures,
        });
    }

    /// Until each client has sent so many more.
    pub fn wait_for_more(&self, requests: usize) {
        let goals: Vec<_> = self
            .clients
            .iter()
            .map(|client| client.sent.load(Relaxed) + requests)
            .collect();
        for (client, goal) in self.clients.iter().zip(goals) {
            eventually(&client.name, || {
                check(client.sent.load(Relaxed), |sent| *sent >= goal)
            });
        }
    }

    pub fn assert_none_failed(mut self, what: &str) {
        self.wait_for_more(20);
        self.stop.store(true, Relaxed);
        let mut counts = Vec::new();
        let mut examples = Vec::new();
        for Client {
            name,
            sent,
            failures,
        } in self.clients.drain(..)
        {
            let failures = failures.join().unwrap();
            counts.push(format!(
                "{name} {} of {}",
                failures.len(),
                sent.load(Relaxed)
            ));
            examples.extend(
                failures
                    .iter()
                    .take(3)
                    .map(|failure| format!("{name}: {failure}")),
            );
        }
        println!("\n  failed through {what}: {}", counts.join(", "));
        assert!(examples.is_empty(), "{examples:#?}");
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

fn describe(error: anyhow::Error) -> String {
    format!("at {}: {error:#}", chrono::Utc::now().format("%T%.3f"))
}

fn send(
    address: SocketAddr,
    protocol: Protocol,
    host: &str,
    connections: Connections,
    stop: &AtomicBool,
    sent: &AtomicUsize,
) -> Vec<String> {
    let start = Instant::now();
    let mut failures = Vec::new();
    let mut current: Option<(Connection, Instant)> = None;
    while !stop.load(Relaxed) && start.elapsed() < LONGEST_RUN {
        let usable = current.take().filter(|(_, opened)| {
            connections == Connections::Kept || opened.elapsed().as_secs() < 1
        });
        let open = usable.map_or_else(
            || Connection::open(address, protocol).map(|new| (new, Instant::now())),
            Ok,
        );
        match open.and_then(|mut open| open.0.pod(host, "/slow").map(|_| open)) {
            Ok(open) => current = Some(open),
            Err(error) => failures.push(describe(error)),
        }
        sent.fetch_add(1, Relaxed);
        thread::sleep(PACE);
    }
    failures
}
