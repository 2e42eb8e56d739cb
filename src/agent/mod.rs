//! Runs beside a proxy: loads it, proves what it serves, and relays the requests that need a check.

mod backend_tls;
mod bisect;
mod certificates;
mod check;
mod delivery;
mod desired;
mod dial;
mod endpoints;
mod lease;
mod pod;
mod proxy;
mod relay;
mod state;
mod traffic;

pub use pod::prepare;

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use kube::Api;
use prometheus_client::registry::Registry;
use serde_json::json;
use tokio::{sync::watch, task::JoinSet};
use tokio_util::sync::CancellationToken;

pub use check::limit_server;

use crate::cluster::bundle::Ack;
use crate::cluster::probes::{self, Readiness};
use crate::cluster::{self, discovery};
use crate::model::{Balance, Engine, KeptHeaders, ObjectKey};
use crate::render::{Frontend, Telemetry};
use delivery::{Delivery, Metrics};

/// How long relayed requests that are under way may take to finish at shutdown.
const DRAIN: Duration = Duration::from_secs(10);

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

pub async fn run(options: Options) -> anyhow::Result<()> {
    let shutdown = cluster::shutdown_signal()?;
    let pod = prepare(&options)?;
    let Options {
        engine,
        frontend,
        identity,
        ..
    } = options;
    let check_port = probes::bind(options.check, "--check-listen").await?;
    let probe_port = probes::bind(options.listen, "--listen").await?;
    let metrics_port = traffic::bind(options.metrics_listen).await?;
    let mut metrics_address = proxy::reachable(metrics_port.local_addr()?);
    if metrics_port.local_addr()?.ip().is_unspecified() {
        metrics_address.set_ip(options.pod_ip.unwrap_or(metrics_address.ip()));
    }
    let (client, failures) = cluster::connect().await?;
    let namespace = options
        .namespace
        .unwrap_or_else(|| client.default_namespace().to_owned());
    let version = env!("CARGO_PKG_VERSION");
    tracing::info!(%engine, namespace, identity, version, metrics = %metrics_address, "the agent starts");

    let (wanted_sender, wanted) = watch::channel(None);
    let (secrets_sender, secrets) = watch::channel(Default::default());
    let (tables_sender, tables) = watch::channel(Vec::new());
    let (acks_sender, acks) = watch::channel(None);
    let mut registry = Registry::default();
    let metrics = Metrics::new(&mut registry);
    failures.register(&mut registry);
    let traffic = traffic::Traffic::start(
        engine,
        &identity,
        &pod,
        &frontend,
        options.collector,
        tables.clone(),
        &mut registry,
    )?;
    let tls_configs = backend_tls::TlsConfigs::new(secrets.clone());
    let directory = discovery::Shared::default();
    directory.write().balance = options.balance;
    let peers = dial::Peers {
        directory: directory.clone(),
        tls: tls_configs,
    };
    let endpoints = Arc::new(endpoints::Endpoints::new(peers.clone()));
    let following = endpoints
        .clone()
        .follow(client.clone(), namespace.clone(), identity.clone());
    let checker = check::Checker::start(
        client.clone(),
        directory,
        tables.clone(),
        secrets,
        options.rate_limit_server,
        &mut registry,
    );
    let relay = relay::Relay::start(
        pod.clone(),
        frontend.clone(),
        tables,
        checker,
        endpoints.clone(),
        peers,
        traffic.clone(),
    );
    let reporting = traffic::serve(metrics_port, traffic.clone(), endpoints.clone());
    let serving = metrics.serving.clone();
    let reported = acks.clone();
    let failing = failures.clone();
    let probes = probes::router(registry, move || {
        let checksum = reported
            .borrow()
            .as_ref()
            .and_then(|ack: &Ack| ack.serving.clone());
        let details = json!({"engine": engine, "checksum": checksum});
        Readiness {
            ready: serving.get() == 1,
            details,
            failing: failing.summary(),
        }
    });
    let ports: BTreeMap<_, _> = frontend
        .listeners
        .iter()
        .flatten()
        .map(|it| (it.port, it.secure))
        .collect();
    let gateway = options.gateway.clone();
    let ack = Ack {
        metrics_address: Some(metrics_address),
        gateway,
        ports,
        ..Ack::new(identity, engine)
    };
    let leases = Api::namespaced(client.clone(), &namespace);
    let lease_name = ack.lease_name();
    let delivery = Delivery {
        proxy: proxy::Proxy::new(engine, &frontend, &pod)?,
        certificates: certificates::Certificates::new(frontend.https)?,
        frontend,
        pod,
        metrics,
        tables: tables_sender,
        acks: acks_sender,
        ack,
        proven: None,
        refused: Default::default(),
        endpoints,
        assignments: Default::default(),
        resolved_endpoint_files: Default::default(),
    };

    let stop = CancellationToken::new();
    let relaying = tokio::spawn(relay::serve(check_port, relay, stop.clone()));
    let mut tasks = JoinSet::new();
    tasks.spawn(async move { drop(axum::serve(probe_port, probes).await) });
    tasks.spawn(desired::follow(
        client,
        namespace,
        options.bundle_engine,
        options.gateway,
        wanted_sender,
        secrets_sender,
    ));
    tasks.spawn(following);
    tasks.spawn(reporting);
    tasks.spawn(traffic.clone().run());
    tasks.spawn(delivery.run(wanted));
    tasks.spawn(lease::renew(
        leases.clone(),
        acks,
        failures,
        options.lease_duration,
    ));
    let result = cluster::supervise(&mut tasks, shutdown).await;

    stop.cancel();
    tasks.shutdown().await;
    let _ = tokio::join!(
        lease::release(&leases, &lease_name),
        tokio::time::timeout(DRAIN, relaying)
    );
    traffic.flush().await;
    result
}
