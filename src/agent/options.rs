use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use crate::model::{Balance, Engine, KeptHeaders, ObjectKey};
use crate::render::{Frontend, Telemetry};

pub struct Options {
    pub engine: Engine,
    /// The engine whose ConfigMap has the index.
    pub bundle_engine: Engine,
    pub namespace: Option<String>,
    pub identity: String,
    pub lease_duration: Duration,
    pub run_dir: PathBuf,
    pub frontend: Frontend,
    pub egress: SocketAddr,
    pub check: SocketAddr,
    pub control: SocketAddr,
    pub listen: SocketAddr,
    pub balance: Option<Balance>,
    /// That of the agent's container, in bytes.
    pub memory_limit: usize,
    /// How long there must be no request and no change before Caddy is reloaded.
    pub reload_when_quiet: Duration,
    pub kept_headers: KeptHeaders,
    pub rate_limit_server: Option<redis::Client>,
    pub telemetry: Telemetry,
    pub collector: Option<url::Url>,
    pub metrics_listen: Option<SocketAddr>,
    /// Where the operator reaches the metrics port.
    pub pod_ip: Option<IpAddr>,
    /// The Gateway that it serves, in place of what the chart's own pods do.
    pub gateway: Option<ObjectKey>,
}
