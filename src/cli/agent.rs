use std::{collections::BTreeMap, net::SocketAddr, path::PathBuf, process::ExitCode};

use anyhow::Context;
use clap::{Args, builder::BoolishValueParser};

use super::flags::{self, FrontendFlags, HeaderFlags};
use super::server::ServerFlags;
use super::telemetry::TelemetryFlags;
use crate::agent::{self, Options};
use crate::model::Balance;
use crate::model::{Engine, ObjectKey};
use crate::render::listener_ports;

pub const MIN_MEMORY_LIMIT: u64 = 16 << 20;
pub const DEFAULT_MEMORY_LIMIT: u64 = 1 << 30;

#[derive(Args)]
pub struct Agent {
    /// The proxy that runs beside this agent; with native there is none, and the agent takes clients' connections itself
    #[arg(long, env = "POINTSMAN_ENGINE", value_enum, ignore_case = true)]
    engine: Engine,
    /// One of the operator's --engines, whose ConfigMap to follow; by default --engine
    #[arg(long, env = "POINTSMAN_BUNDLE_ENGINE", value_enum, ignore_case = true)]
    bundle_engine: Option<Engine>,
    /// A folder shared with Caddy or Traefik and nothing else; the proxy starts from caddy.json or traefik.yaml in it
    #[arg(
        long,
        env = "POINTSMAN_RUN_DIR",
        value_name = "DIR",
        default_value = "/run/pointsman"
    )]
    run_dir: PathBuf,
    /// Only write the run folder, so that the proxy can start; needs no cluster
    #[arg(long, env = "POINTSMAN_INIT", value_parser = BoolishValueParser::new())]
    init: bool,
    /// Where to serve health and metrics
    #[arg(
        long,
        env = "POINTSMAN_LISTEN",
        value_name = "IP:PORT",
        default_value = "127.0.0.1:9021"
    )]
    listen: SocketAddr,
    /// Where to take the requests that Caddy or Traefik hands over, on loopback
    #[arg(long, env = "POINTSMAN_CHECK_LISTEN", value_name = "IP:PORT", default_value = "127.0.0.1:9081", value_parser = loopback)]
    check_listen: SocketAddr,
    #[command(flatten)]
    frontend: FrontendFlags,
    /// Serve this Gateway, and not what the chart's own pods do; the operator sets it
    #[arg(long, env = "POINTSMAN_GATEWAY", value_name = "NAMESPACE/NAME", value_parser = flags::gateway)]
    gateway: Option<ObjectKey>,
    /// The Gateway's ports for HTTP and HTTPS, such as 80:http,443:https; the first of each protocol is on --http-listen or --https-listen. Without it, native follows the Gateway's listeners, and a proxy has none
    #[arg(long, env = "POINTSMAN_LISTENERS", value_name = "PORTS", value_delimiter = ',', value_parser = listener, requires = "gateway")]
    listeners: Vec<(u16, bool)>,
    /// Where the proxy listens for workloads that call out
    #[arg(
        long,
        env = "POINTSMAN_EGRESS_LISTEN",
        value_name = "IP:PORT",
        default_value = "0.0.0.0:9080"
    )]
    egress_listen: SocketAddr,
    /// Where Traefik takes configs from the agent, on loopback; Caddy takes them on a socket in the run folder
    #[arg(long, env = "POINTSMAN_CONTROL_LISTEN", value_name = "IP:PORT", default_value = "127.0.0.1:9082", value_parser = loopback)]
    control_listen: SocketAddr,
    /// How this pod reaches Services, for objects that do not say, in place of the operator's --balance
    #[arg(long, env = "POINTSMAN_BALANCE", value_enum, ignore_case = true)]
    balance: Option<Balance>,
    /// The memory limit of the agent's container, in bytes; requests may hold half of it, and native's other connections a quarter
    #[arg(long, env = "POINTSMAN_MEMORY_LIMIT", value_name = "BYTES", default_value_t = DEFAULT_MEMORY_LIMIT, value_parser = clap::value_parser!(u64).range(MIN_MEMORY_LIMIT..))]
    memory_limit: u64,
    /// On Caddy, the agent serves changed hosts until there has been no request and no change for this long; then it reloads Caddy, as it does at SIGHUP
    #[arg(long, env = "POINTSMAN_RELOAD_WHEN_QUIET", value_name = "DURATION", default_value = "30s", value_parser = humantime::parse_duration)]
    reload_when_quiet: std::time::Duration,
    /// Count rate limits across all gateway pods in Valkey or Redis, such as redis://HOST:6379; rediss:// for TLS
    #[arg(
        long,
        env = "POINTSMAN_RATE_LIMIT_URL",
        value_name = "URL",
        hide_env_values = true
    )]
    rate_limit_url: Option<String>,
    #[command(flatten)]
    headers: HeaderFlags,
    #[command(flatten)]
    telemetry: TelemetryFlags,
    #[command(flatten)]
    server: ServerFlags,
}

impl Agent {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        self.server.log.start_logging();
        let mut frontend = self.frontend.frontend()?;
        let ports = BTreeMap::from_iter(self.listeners);
        let follows_table = ports.is_empty() && self.engine == Engine::Native;
        if self.gateway.is_some() && !follows_table {
            frontend.listeners = Some(listener_ports(&ports, frontend.http, frontend.https));
        }
        let options = Options {
            gateway: self.gateway,
            engine: self.engine,
            bundle_engine: self.bundle_engine.unwrap_or(self.engine),
            identity: self.server.identity(),
            namespace: self.server.namespace,
            lease_duration: self.server.lease_duration,
            run_dir: self.run_dir,
            frontend,
            egress: self.egress_listen,
            check: self.check_listen,
            control: self.control_listen,
            listen: self.listen,
            balance: self.balance,
            memory_limit: self.memory_limit.try_into().unwrap_or(usize::MAX),
            reload_when_quiet: self.reload_when_quiet,
            rate_limit_server: self
                .rate_limit_url
                .filter(|url| !url.is_empty())
                .map(|url| crate::proxy::limit_server(&url))
                .transpose()?,
            kept_headers: self.headers.kept(),
            telemetry: self.telemetry.wanted()?,
            collector: self.telemetry.collector()?,
            metrics_listen: self.telemetry.metrics_listen,
            pod_ip: self.telemetry.pod_ip,
        };
        if self.init {
            let proxy = self.engine.proxy();
            let proxy = proxy.context("the engine native has no run folder; leave --init out")?;
            agent::prepare(proxy, &options).map(drop)
        } else {
            super::runtime::block_on(agent::run(options))
        }?;
        Ok(ExitCode::SUCCESS)
    }
}

/// The port, and whether it speaks TLS.
fn listener(text: &str) -> Result<(u16, bool), String> {
    match text
        .split_once(':')
        .map(|(port, protocol)| (port.parse(), protocol))
    {
        Some((Ok(port @ 1..), protocol @ ("http" | "https"))) => Ok((port, protocol == "https")),
        _ => Err("write a port and its protocol, such as 80:http or 443:https".into()),
    }
}

/// Credentials cross these ports in plain text.
fn loopback(text: &str) -> Result<SocketAddr, String> {
    let address = text
        .parse()
        .ok()
        .filter(|address: &SocketAddr| address.ip().is_loopback() && address.port() != 0);
    address.ok_or_else(|| "write a loopback address and a port, such as 127.0.0.1:9081".into())
}
