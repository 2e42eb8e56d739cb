//! The operator: watches, the reconcile loop, status, publishing and leadership.

mod address;
mod agents;
mod api_events;
mod blocked;
mod budget_metrics;
mod cache;
mod copies;
mod dns_records;
mod expiry;
mod installation;
mod issuer;
mod keys;
mod last_accepted;
mod leader;
pub mod lifecycle;
mod limits;
mod loop_health;
mod metrics;
mod owned;
mod plugins;
mod proofs;
mod provisioner;
mod publisher;
mod recheck;
mod reconcile;
pub mod recorder;
mod retention;
pub mod server;
mod status;
pub mod store;
mod tasks;
mod traffic;
mod verification;
pub mod view;

pub use budget_metrics::GatewayMemory;
pub use issuer::{Authority, AuthorityOptions, ExternalAccount};
pub use plugins::release_finalizers;

use std::{
    net::SocketAddr,
    sync::{Arc, atomic::AtomicBool, atomic::Ordering},
    time::Duration,
};

use futures::{FutureExt, future::OptionFuture};
use kube::Api;
use prometheus_client::registry::Registry;
use serde_json::json;
use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
    time::Instant,
};
use tokio_util::sync::CancellationToken;

use crate::cluster::discovery;
use crate::cluster::probes::{self, Readiness};
use crate::cluster::traffic::SharedHistory;
use crate::cluster::{self, Failures};
use crate::compiler::Settings;
use crate::model::{Engine, Name};
use crate::operator::lifecycle::{Lifecycle, Policy};
use crate::operator::store::{Store, StoreOptions};
use crate::operator::view::Views;
use crate::render::Frontend;
use installation::{Installation, Rival};
use loop_health::LoopHealth;
use reconcile::{Parts, Reconciler, Stored};

/// How long a pass that is under way, and then the release of the Lease, may each take at shutdown.
const DRAIN: Duration = Duration::from_secs(5);

pub struct Options {
    pub namespace: Option<String>,
    pub identity: String,
    pub lease_duration: Duration,
    pub listen: SocketAddr,
    /// Where teams reach the API and the dashboard, if they may sign in by their rights in Kubernetes.
    pub team_listen: Option<SocketAddr>,
    pub store: StoreOptions,
    pub engines: Vec<Engine>,
    /// Stock proxies serve the ConfigMaps, and no agent reports on them.
    pub agentless: bool,
    pub frontend: Frontend,
    pub settings: Settings,
    pub gateway_memory: GatewayMemory,
    /// How long a Plugin must be unused before it may be collected.
    pub plugin_ttl: Duration,
    /// How long a missing reference counts as work under way.
    pub reference_grace: Duration,
    /// How long a namespace keeps what one of its objects has released.
    pub host_grace: Duration,
    /// Where the Lease is that keeps the cluster to one installation.
    pub installation_lease_namespace: String,
    pub publishing: Policy,
    pub api_keys_secret: String,
    pub dns_server: Option<SocketAddr>,
    /// The ACME CA, if certificates come from one.
    pub authority: Option<Authority>,
    /// The Service, in the operator's namespace, whose load balancer's address is the gateway's.
    pub gateway_service: Name,
    /// Addresses to use in place of that Service's.
    pub gateway_addresses: Vec<Name>,
    pub dns_records: bool,
    /// Whether other controllers' Ingresses get our address.
    pub ingress_status: bool,
    pub gateway_api: bool,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let mut shutdown = std::pin::pin!(cluster::shutdown_signal()?);
    let port = probes::bind(options.listen, "--listen").await?.into_std()?;
    let team_port = match options.team_listen {
        Some(address) => Some(probes::bind(address, "--team-listen").await?),
        None => None,
    };
    let (client, failures) = cluster::connect().await?;
    let namespace = options
        .namespace
        .unwrap_or_else(|| client.default_namespace().to_owned());
    tracing::info!(
        namespace,
        identity = options.identity,
        version = env!("CARGO_PKG_VERSION"),
        "the operator starts"
    );

    let (view_sender, views) = watch::channel(None);
    let store_up = Arc::new(AtomicBool::new(false));
    let (expiry_sender, expiries) = watch::channel(None);
    let mut registry = Registry::default();
    let metrics = metrics::Metrics::new(
        &mut registry,
        options.engines.clone(),
        store_up.clone(),
        views.clone(),
    );
    metrics::register_expiry(&mut registry, &expiries);
    let installation = Installation::new(
        &client,
        &options.installation_lease_namespace,
        &namespace,
        options.lease_duration,
    );
    metrics::register_rival(&mut registry, installation.rival());
    failures.register(&mut registry);
    budget_metrics::register(&mut registry, &views, options.gateway_memory);
    let health = LoopHealth::default();
    metrics::register_loop(&mut registry, health.clone());
    let is_alive = {
        let health = health.clone();
        move || !health.is_dead(Instant::now())
    };
    let readiness = readiness(
        views.clone(),
        store_up.clone(),
        failures.clone(),
        installation.rival(),
        health.clone(),
    );
    let probes = probes::router_with_liveness(registry, readiness, is_alive);
    let mut tasks = JoinSet::new();
    tasks.spawn(api_events::run(
        client.clone(),
        namespace.clone(),
        failures.clone(),
        views.clone(),
    ));
    tasks.spawn(api_events::announce_rival(
        client.clone(),
        namespace.clone(),
        installation.rival(),
    ));
    let listener = || tokio::net::TcpListener::from_std(port.try_clone()?);
    let opening = async {
        let open_issuer = |authority| {
            issuer::Issuer::open(authority, client.clone(), &namespace, options.dns_server)
        };
        let issuer = OptionFuture::from(options.authority.map(open_issuer));
        let ((store, stored), issuer) =
            tokio::try_join!(open_store(&options.store), issuer.map(Ok))?;
        let config_maps = Api::namespaced(client.clone(), &namespace);
        let engines = options.engines.clone();
        let lifecycle = Lifecycle::open(
            options.publishing,
            store.clone(),
            config_maps,
            engines,
            views.clone(),
        )
        .await;
        anyhow::Ok((store, stored, issuer, lifecycle))
    };
    let (store, stored, issuer, lifecycle) = tokio::select! {
        opened = opening => opened?,
        served = axum::serve(listener()?, probes.clone()).into_future() => return Ok(served?),
        () = &mut shutdown => return Ok(()),
    };
    store_up.store(true, Ordering::Relaxed);

    let leases = Api::namespaced(client.clone(), &namespace);
    let (elector, leadership) = leader::Elector::new(
        leases.clone(),
        options.identity,
        options.lease_duration,
        installation,
    );
    let (key_sender, keys) = watch::channel(None);
    let directory = discovery::Shared::default();
    let history = SharedHistory::starting_at(chrono::Utc::now().timestamp());
    tasks.spawn(traffic::run(
        traffic::client()?,
        views.clone(),
        history.clone(),
        lifecycle::auto::Watchdog::new(lifecycle.clone(), directory.clone()),
    ));
    tasks.spawn(limits::run(traffic::client()?, views.clone()));
    let tokens = team_port
        .is_some()
        .then(|| server::Tokens::new(client.clone()));
    let sources = server::Sources {
        client: client.clone(),
        tokens: tokens.clone(),
        history,
        directory: directory.clone(),
        store: store.clone(),
        lifecycle: lifecycle.clone(),
        views: views.clone(),
        keys,
        public_https_port: options.frontend.public_https_port,
    };
    let installed = cache::follow_gateway_api(&client, options.gateway_api, &mut tasks);
    let (foreign_statuses_sender, foreign_statuses) = mpsc::unbounded_channel();
    let reads_config_maps = options.settings.ingress.nginx_config.is_some();
    tasks.spawn(cache::publish_pod_addresses(
        client.clone(),
        namespace.clone(),
        directory.clone(),
        leadership.clone(),
    ));
    let parts = Parts {
        changes: cache::start_watches(
            &client,
            &namespace,
            &installed,
            reads_config_maps,
            &mut tasks,
        ),
        config_maps: cache::ConfigMaps::new(client.clone()),
        foreign_statuses,
        publisher: publisher::Publisher::new(
            &client,
            &namespace,
            options.engines.clone(),
            options.frontend,
        ),
        agents: agents::Agents::new(leases, options.engines),
        agentless: options.agentless,
        secrets: cache::Secrets::new(client.clone(), &namespace),
        directory,
        failures,
        host_grace: options.host_grace,
        store: store.clone(),
        leadership: leadership.clone(),
        directives: lifecycle.directives(),
        lifecycle: lifecycle.clone(),
        thumbprints: issuer
            .as_ref()
            .map_or_else(|| watch::channel(None).1, issuer::Issuer::thumbprint),
        metrics: metrics.clone(),
        health,
        views: view_sender,
    };
    let service = (namespace.as_str().into(), options.gateway_service);
    let address = address::GatewayAddress {
        given: options.gateway_addresses,
        service,
    };
    if options.dns_records {
        let records = dns_records::DnsRecords::new(
            client.clone(),
            &namespace,
            address.clone(),
            leadership.clone(),
            options.host_grace,
            options.ingress_status,
        );
        tasks.spawn(records.run(views.clone()));
    }
    let (provisioner, setbacks) =
        provisioner::Provisioner::new(&client, &namespace, leadership.clone(), options.host_grace);
    tasks.spawn(provisioner.run(views.clone(), installed.clone()));
    let foreign = status::ForeignWriter {
        client: client.clone(),
        leadership: leadership.clone(),
        writes: metrics.status_writes.clone(),
        address: address.clone(),
        moves_other_classes: options.ingress_status,
        installed,
        setbacks,
    };
    tasks.spawn(foreign.run(views.clone()));
    let statuses = status::StatusWriter::new(
        client.clone(),
        leadership,
        metrics.status_writes,
        options.reference_grace,
        address,
        foreign_statuses_sender,
    );
    tasks.spawn(statuses.run(views.clone()));
    tasks.spawn(
        verification::Verifier::new(client.clone(), &namespace, options.dns_server)
            .run(views.clone()),
    );
    tasks.spawn(plugins::run(
        client.clone(),
        views.clone(),
        options.plugin_ttl,
    ));
    tasks.spawn(recorder::run(store.clone(), views.clone(), store_up));
    tasks.spawn(lifecycle.run());
    tasks.spawn(expiry::run(
        client.clone(),
        namespace.clone(),
        views.clone(),
        expiry_sender,
    ));
    tasks.spawn(tasks::run(store.clone(), views.clone(), expiries));
    tasks.spawn(server::follow_keys(
        Api::namespaced(client.clone(), &namespace),
        options.api_keys_secret,
        key_sender,
    ));
    if let Some(issuer) = issuer {
        tasks.spawn(issuer.run(views.clone()));
    }
    if let Some((port, tokens)) = team_port.zip(tokens) {
        tasks.spawn(tokens.run(views.clone()));
        let serving = axum::serve(port, server::team_console(&sources));
        tasks.spawn(async move { drop(serving.await) });
    }
    let routes = probes.merge(server::console(sources));
    let serving = axum::serve(
        listener()?,
        routes.into_make_service_with_connect_info::<std::net::SocketAddr>(),
    );
    tasks.spawn(async move { drop(serving.await) });

    let stop_loop = CancellationToken::new();
    let resign = CancellationToken::new();
    let elections = tokio::spawn(elector.run(resign.clone()));
    let settings = Settings {
        gateway_namespace: Some(namespace),
        ..options.settings
    };
    let mut passes = tokio::spawn(Reconciler::new(parts, settings, stored).run(stop_loop.clone()));
    let result = tokio::select! {
        result = cluster::supervise(&mut tasks, shutdown) => result,
        ended = &mut passes => Err(anyhow::anyhow!("the reconcile loop stopped: {ended:?}")),
    };

    // Nothing may write once the Lease is released.
    stop_loop.cancel();
    if !passes.is_finished() && tokio::time::timeout(DRAIN, &mut passes).await.is_err() {
        passes.abort();
    }
    tasks.shutdown().await;
    resign.cancel();
    let _ = tokio::time::timeout(DRAIN, elections).await;
    result
}

/// The last accepted specs are in the store, so nothing is published until it responds.
async fn open_store(options: &StoreOptions) -> anyhow::Result<(Store, Stored)> {
    loop {
        let opening = async {
            let store = Store::open(options).await?;
            let memory = store.load_memory().await?;
            let retained = store.load_retained().await?;
            store.refused_edits().await.map(|edited| {
                (
                    store,
                    Stored {
                        memory,
                        retained,
                        edited,
                    },
                )
            })
        };
        match opening.await {
            Err(error) if error.is_unavailable() => {
                tracing::warn!(%error, "waiting for the database")
            }
            opened => return Ok(opened?),
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// Ready once every watch has synced, unless the loop is stuck.
/// The database's state is shown, and does not count: routing goes on without it.
fn readiness(
    views: Views,
    store_up: Arc<AtomicBool>,
    failures: Failures,
    rival: Rival,
    health: LoopHealth,
) -> impl Fn() -> Readiness {
    move || {
        let leading = views.borrow().as_ref().map(|view| view.leading);
        let database = if store_up.load(Ordering::Relaxed) {
            "up"
        } else {
            "down"
        };
        let mut details = json!({"database": database, "leader": leading == Some(true)});
        if let Some(namespace) = &*rival.borrow() {
            details["standsBackFor"] = namespace.as_str().into();
        }
        let now = Instant::now();
        let is_stuck = health.is_stuck(now);
        if is_stuck {
            details["stuckSeconds"] = health.busy_for(now).as_secs().into();
        }
        Readiness {
            ready: leading.is_some() && !is_stuck,
            details,
            failing: failures.summary(),
        }
    }
}
