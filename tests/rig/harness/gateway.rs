//! An agent and its proxy, if it has one, as a gateway pod has them.

use std::{
    fmt,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

use super::{
    Authority, Cluster, Launch, Metrics, Process, Request, free_address, operator, part,
    scratch_dir, unique,
};

pub const ENGINES: [&str; 3] = ["caddy", "traefik", "native"];
/// The engines that have a proxy beside the agent, and a config of their own.
pub const PROXIES: [&str; 2] = ["caddy", "traefik"];

/// It displays as its engine, for the messages of assertions.
pub struct Gateway {
    pub engine: &'static str,
    /// After `kill` or `start` on either process, wait with [`ready`](Self::ready).
    pub agent: Arc<Process>,
    /// What takes clients' connections. On the engine native, that is the agent.
    pub proxy: Arc<Process>,
    /// If the proxy is Caddy.
    pub caddy: Option<Arc<super::CaddyReloads>>,
    pub http_address: SocketAddr,
    pub https_address: SocketAddr,
    pub egress_address: SocketAddr,
    pub check_address: SocketAddr,
    /// The agent's /healthz, /readyz and /metrics.
    pub agent_address: SocketAddr,
    /// The agent's series by object.
    pub metrics_address: SocketAddr,
    pub run_dir: PathBuf,
}

impl fmt::Display for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.engine)
    }
}

impl Gateway {
    /// The rig's command line for an agent, to add to and give to [`start`](Self::start).
    pub fn command(cluster: &Cluster) -> Launch {
        // So that Caddy is reloaded only when a test asks for it.
        operator::server(cluster)
            .arg("agent")
            .env("POINTSMAN_RELOAD_WHEN_QUIET", "1h")
    }

    /// Gives it addresses, a run folder and an identity, and waits until it serves.
    pub async fn start(engine: &'static str, agent: Launch) -> Self {
        let gateway = Self::spawn(engine, agent).await;
        gateway.ready().await;
        gateway
    }

    /// Like [`start`](Self::start), without waiting.
    pub async fn spawn(engine: &'static str, agent: Launch) -> Self {
        let run_dir = scratch_dir(engine);
        let mut agent = agent
            .named(&format!("{engine}-agent"))
            .env("POINTSMAN_ENGINE", engine)
            .env("POINTSMAN_IDENTITY", unique(&format!("{engine}-")))
            .env("POINTSMAN_RUN_DIR", &run_dir);
        let [
            http_address,
            https_address,
            egress_address,
            check_address,
            _control,
            agent_address,
            metrics_address,
        ] = [
            "HTTP_", "HTTPS_", "EGRESS_", "CHECK_", "CONTROL_", "", "METRICS_",
        ]
        .map(|port| {
            let address = free_address();
            agent = agent
                .clone()
                .env(format!("POINTSMAN_{port}LISTEN"), address.to_string());
            address
        });
        let proxy = match engine {
            "native" => None,
            _ => {
                agent.clone().arg("--init").run().await;
                Some(Arc::new(Self::proxy_on(engine, &run_dir).start()))
            }
        };
        let agent = Arc::new(agent.start());
        let proxy = proxy.unwrap_or_else(|| agent.clone());
        let caddy = (engine == "caddy").then(|| {
            Arc::new(super::CaddyReloads::new(
                run_dir.clone(),
                &agent,
                agent_address,
                [http_address, https_address, egress_address],
            ))
        });
        Self {
            engine,
            caddy,
            agent,
            proxy,
            http_address,
            https_address,
            egress_address,
            check_address,
            agent_address,
            metrics_address,
            run_dir,
        }
    }

    fn proxy_on(engine: &str, run_dir: &Path) -> Launch {
        let proxy = Self::proxy_command(engine);
        if engine == "traefik" {
            return proxy.arg(format!(
                "--configFile={}",
                run_dir.join("traefik.yaml").display()
            ));
        }
        let caddy = proxy
            .args(["run", "--config"])
            .arg(run_dir.join("caddy.json"));
        // The benchmark may be given a binary that writes none.
        let variables = Some(run_dir.join("caddy.env")).filter(|file| file.exists());
        caddy.args(variables.map(|file| format!("--envfile={}", file.display())))
    }

    pub fn has_proxy(&self) -> bool {
        PROXIES.contains(&self.engine)
    }

    /// A proxy with no arguments yet, which trusts the rig's authority.
    pub fn proxy_command(engine: &str) -> Launch {
        let home = scratch_dir("proxy-home");
        let proxy =
            Launch::new(engine, part(engine)).env("SSL_CERT_FILE", &Authority::trusted().file);
        // As in the chart.
        let proxy = if engine == "traefik" {
            proxy.env("GOGC", "400").env("GOMEMLIMIT", "1536MiB")
        } else {
            proxy
        };
        proxy
            .env("XDG_DATA_HOME", &home)
            .env("XDG_CONFIG_HOME", &home)
    }

    pub async fn ready(&self) {
        operator::wait_until_ready(self.agent_address, &[&self.agent, &self.proxy]).await;
    }

    pub fn http(&self, host: &str, target: &str) -> Request {
        self.request(self.http_address, host, target)
    }

    /// SNI is `host` without a port or a trailing dot.
    pub fn https(&self, host: &str, target: &str) -> Request {
        let name = host.split(':').next().unwrap_or(host).trim_end_matches('.');
        self.request(self.https_address, host, target).tls(name)
    }

    /// Add a token with [`Request::bearer`].
    pub fn egress(&self, target: &str) -> Request {
        self.request(
            self.egress_address,
            &self.egress_address.to_string(),
            target,
        )
    }

    fn request(&self, address: SocketAddr, host: &str, target: &str) -> Request {
        Request::new(address, host, target).served_by(self.caddy.clone())
    }

    /// For a test that speaks to the proxy by itself. See [`CaddyReloads`](super::CaddyReloads).
    pub async fn serve_natively(&self) -> Option<tokio::sync::OwnedRwLockReadGuard<()>> {
        Some(self.caddy.as_ref()?.hand_back().await)
    }

    pub async fn metrics(&self) -> Metrics {
        Metrics::read(self.agent_address).await
    }

    pub async fn series(&self) -> Metrics {
        Metrics::read(self.metrics_address).await
    }
}
