//! Runs beside a proxy: loads it, proves what it serves, and feeds the data plane that it hands
//! requests to.

mod bisect;
mod callers;
mod certificates;
mod delivery;
mod desired;
mod endpoints;
mod lease;
mod limits;
mod options;
mod proxy;
mod refused;
mod run_folder;
mod state;
mod takeover;
mod traffic;

pub use options::Options;
pub use run_folder::prepare;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::Context;
use kube::Api;
use prometheus_client::registry::Registry;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use tokio::{sync::watch, task::JoinSet};
use tokio_util::sync::CancellationToken;

use crate::cluster::bundle::{Ack, Token};
use crate::cluster::probes::{self, Readiness};
use crate::cluster::{self, discovery};
use crate::proxy::{Dependencies, Relay, Settings, State};
use delivery::{Delivery, Metrics};
use takeover::Takeover;

/// Requests may hold one part in this many of the memory. The rest is for the table and scripts.
const REQUESTS_MEMORY_DIVISOR: usize = 2;

/// How long relayed requests that are under way may take to finish at shutdown.
const DRAIN: Duration = Duration::from_secs(10);

pub async fn run(options: Options) -> anyhow::Result<()> {
    let shutdown = cluster::shutdown_signal()?;
    let hangups = signal(SignalKind::hangup())?;
    let sidecar = prepare(&options)?;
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
    let state = Arc::new(State::default());
    let (tables_sender, tables) = watch::channel(Vec::new());
    let (acks_sender, acks) = watch::channel(None);
    let mut registry = Registry::default();
    let metrics = Metrics::new(&mut registry);
    failures.register(&mut registry);
    let traffic = traffic::Traffic::start(
        engine,
        &identity,
        &sidecar,
        &frontend,
        options.collector,
        traffic::Routing {
            tables: tables.clone(),
            state: state.clone(),
        },
        &mut registry,
    )?;

    let directory = discovery::Shared::default();
    directory.write().balance = options.balance;
    let endpoints = Arc::new(endpoints::Endpoints::new(directory.clone(), state.clone()));
    let following = endpoints
        .clone()
        .follow(client.clone(), namespace.clone(), identity.clone());
    let settings = Settings {
        secret: sidecar.secret.clone(),
        trusted_proxies: frontend.trusted_proxies.clone(),
        public_https_port: frontend.public_https_port,
        has_listeners: frontend.listeners.is_some(),
        kept_headers: sidecar.kept_headers.clone(),
        memory_for_requests: options.memory_limit / REQUESTS_MEMORY_DIVISOR,
        rate_limit_server: options.rate_limit_server,
    };
    let dependencies = Dependencies {
        state: state.clone(),
        resolver: Arc::new(directory),
        callers: Arc::new(callers::Callers::new(client.clone())),
        recorder: traffic.clone(),
    };
    let relay = Relay::start(settings, dependencies, &mut registry);
    let takeover = Takeover::open(&sidecar, &mut registry)
        .with_context(|| format!("cannot read the run folder {}", sidecar.run_dir.display()))?;
    let limits_token = Token::random();
    let limits = limits::router(relay.limits(), limits_token.clone());
    let reporting = traffic::serve(metrics_port, traffic.clone(), endpoints.clone(), limits);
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
        limits_token: Some(limits_token),
        gateway,
        ports,
        ..Ack::new(identity, engine)
    };
    let leases = Api::namespaced(client.clone(), &namespace);
    let lease_name = ack.lease_name();
    let delivery = Delivery {
        proxy: proxy::Proxy::new(engine, &frontend, &sidecar)?,
        certificates: certificates::Certificates::new(frontend.https)?,
        frontend,
        sidecar,
        metrics,
        tables: tables_sender,
        acks: acks_sender,
        ack,
        proven: None,
        refused: Default::default(),
        endpoints,
        assignments: Default::default(),
        resolved_endpoint_files: Default::default(),
        state: state.clone(),
        takeover,
        traffic: traffic.clone(),
        reload_when_quiet: options.reload_when_quiet,
        loaded_certificates: Default::default(),
        is_tls_outdated: false,
    };

    let stop = CancellationToken::new();
    let relaying = tokio::spawn(crate::proxy::serve(check_port, relay, stop.clone()));
    let mut tasks = JoinSet::new();
    tasks.spawn(async move { drop(axum::serve(probe_port, probes).await) });
    tasks.spawn(desired::follow(
        client,
        namespace,
        options.bundle_engine,
        options.gateway,
        wanted_sender,
        state,
    ));
    tasks.spawn(following);
    tasks.spawn(reporting);
    tasks.spawn(traffic.clone().run());
    tasks.spawn(delivery.run(wanted, hangups));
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
