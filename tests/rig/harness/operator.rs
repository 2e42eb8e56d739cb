//! `pointsman operator`.

use std::net::SocketAddr;

use super::{
    Authority, Cluster, Dns, Launch, Process, Request, SYSTEM_NAMESPACE, eventually, free_address,
    pointsman, unique,
};

/// A [`Stack`](super::Stack) gives this key the admin role.
pub const ADMIN_KEY: &str = "rig-admin-key-0123456789abcdef0123456789";

pub struct Operator {
    /// For `kill`, `stop`, `signal` and `log`.
    pub process: Process,
    pub address: SocketAddr,
    launch: Launch,
}

/// What the operator and the agents have in common. Defaults are variables, so that a test's flags win.
pub(super) fn server(cluster: &Cluster) -> Launch {
    pointsman()
        .env("KUBECONFIG", cluster.kubeconfig())
        .env("SSL_CERT_FILE", &Authority::trusted().file)
        .env("POINTSMAN_NAMESPACE", SYSTEM_NAMESPACE)
}

pub(super) async fn wait_until_ready(address: SocketAddr, processes: &[&Process]) {
    eventually(&format!("{address} to be ready"), async || {
        processes
            .iter()
            .for_each(|process| process.assert_running());
        match Request::new(address, "localhost", "/readyz")
            .try_send()
            .await
        {
            Ok(response) if response.status == 200 => Ok(()),
            other => Err(other),
        }
    })
    .await;
}

impl Operator {
    /// The rig's command line, to add to and give to [`start`](Self::start).
    pub fn command(cluster: &Cluster, database_url: &str) -> Launch {
        server(cluster)
            .named("operator")
            .arg("operator")
            .extended(&Self::defaults(database_url))
    }

    fn defaults(database_url: &str) -> Launch {
        pointsman()
            .env("POINTSMAN_DATABASE_URL", database_url)
            .env("POINTSMAN_TRUSTED_DOMAINS", "localhost,test")
            .env("POINTSMAN_ALLOW_LOOPBACK", "true")
            .env("POINTSMAN_REFERENCE_GRACE", "0s")
            .env("POINTSMAN_HOST_GRACE", "0s")
            .env("POINTSMAN_DNS_SERVER", Dns::shared().address.to_string())
    }

    /// Gives it an address and an identity, and waits until it is ready.
    pub async fn start(launch: Launch) -> Self {
        let operator = Self::spawn(launch);
        operator.ready().await;
        operator
    }

    /// Like [`start`](Self::start), without waiting.
    pub fn spawn(launch: Launch) -> Self {
        let address = free_address();
        let own = launch.clone().env("POINTSMAN_LISTEN", address.to_string());
        Self {
            process: own.env("POINTSMAN_IDENTITY", unique("operator-")).start(),
            address,
            launch,
        }
    }

    /// The command line that it was started with, for another replica or a start with other flags.
    pub fn launch(&self) -> Launch {
        self.launch.clone()
    }

    pub async fn ready(&self) {
        wait_until_ready(self.address, &[&self.process]).await;
    }

    /// Stops it with SIGTERM if it runs, and starts it as before.
    pub async fn restart(&self) {
        self.process.stop().await;
        self.process.start();
        self.ready().await;
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// With no key.
    pub fn request(&self, target: &str) -> Request {
        Request::new(self.address, &self.address.to_string(), target)
    }

    /// To `/api/v1` and `path`, with [`ADMIN_KEY`].
    pub fn api(&self, method: &str, path: &str) -> Request {
        self.request(&format!("/api/v1{path}"))
            .method(method)
            .header("X-API-Key", ADMIN_KEY)
    }

    pub async fn metrics(&self) -> Metrics {
        Metrics::read(self.address).await
    }

    pub async fn is_leader(&self) -> bool {
        self.metrics().await.get("pointsman_leader", &[]) == 1.0
    }
}

/// In Prometheus's text format.
#[derive(Debug)]
pub struct Metrics(pub String);

impl Metrics {
    pub async fn read(address: SocketAddr) -> Self {
        Self(
            Request::new(address, "localhost", "/metrics")
                .send()
                .await
                .text(),
        )
    }

    /// The sum of the series called `name` that have all of `labels`.
    pub fn get(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let matches = |series: &str| {
            series.split('{').next() == Some(name)
                && labels
                    .iter()
                    .all(|(label, value)| series.contains(&format!("{label}=\"{value}\"")))
        };
        let samples = self.0.lines().filter_map(|line| line.rsplit_once(' '));
        samples
            .filter(|(series, _)| matches(series))
            .map(|(_, value)| value.parse::<f64>().unwrap())
            .sum()
    }
}
