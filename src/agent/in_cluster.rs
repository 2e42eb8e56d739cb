//! The agent of a gateway pod, from its start to its end.

use std::{sync::Arc, time::Duration};

use futures::{
    FutureExt,
    future::{BoxFuture, OptionFuture},
};
use kube::Api;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::{sync::watch, task::JoinSet, time::timeout};
use tokio_util::sync::CancellationToken;

use super::callers::Callers;
use super::delivery::Server;
use super::native::Share;
use super::options::Options;
use super::parts::{self, NATIVE_DRAIN, Parts};
use super::reloads::Reloads;
use super::run_folder::prepare;
use super::{desired, lease, limits, proof, traffic};
use crate::cluster;
use crate::cluster::bundle::{Ack, Token};
use crate::cluster::probes::{self, Readiness};
use crate::model::ProxyKind;
use crate::proxy::hop;
use crate::render::{NO_LISTENER, Sidecar};

/// How long relayed requests that are under way may take to finish at shutdown. Their proxy has
/// drained before.
const HOP_DRAIN: Duration = Duration::from_secs(10);

/// The proxy in the pod.
struct Beside {
    kind: ProxyKind,
    sidecar: Sidecar,
    check_port: TcpListener,
}

struct Started {
    server: Server,
    /// Lets the requests under way finish.
    drain: BoxFuture<'static, ()>,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let shutdown = cluster::shutdown_signal()?;
    let hangups = signal(SignalKind::hangup())?;
    let engine = options.engine;
    let identity = &options.identity;
    let mut beside = None;
    if let Some(kind) = engine.proxy() {
        beside = Some(Beside {
            kind,
            sidecar: prepare(kind, &options)?,
            check_port: probes::bind(options.check, "--check-listen").await?,
        });
    }
    let probe_port = probes::bind(options.listen, "--listen").await?;
    let metrics_port = traffic::bind(options.metrics_listen).await?;
    let mut metrics_address = proof::reachable(metrics_port.local_addr()?);
    if metrics_port.local_addr()?.ip().is_unspecified() {
        metrics_address.set_ip(options.pod_ip.unwrap_or(metrics_address.ip()));
    }
    let (client, failures) = cluster::connect().await?;
    let namespace = options.namespace.as_deref();
    let namespace = namespace.unwrap_or(client.default_namespace()).to_owned();
    let version = env!("CARGO_PKG_VERSION");
    tracing::info!(%engine, namespace, identity, version, metrics = %metrics_address, "the agent starts");

    let mut parts = Parts::start(parts::Settings {
        frontend: &options.frontend,
        traffic: traffic::Settings {
            engine,
            identity,
            telemetry: options.telemetry,
            collector: options.collector.clone(),
            proxy: beside.as_ref().map(|beside| traffic::LoggingProxy {
                kind: beside.kind,
                sidecar: &beside.sidecar,
                frontend: &options.frontend,
            }),
        },
        kept_headers: options.kept_headers.clone(),
        memory_limit: options.memory_limit,
        rate_limit_server: options.rate_limit_server.clone(),
        callers: Arc::new(Callers::new(client.clone())),
    })?;
    failures.register(&mut parts.registry);
    parts.directory.write().balance = options.balance;
    let Started { server, drain } = match beside {
        Some(beside) => start_beside(beside, &options, &mut parts)?,
        None => start_native(&options, &mut parts)?,
    };

    let limits_token = Token::random();
    let listeners = options.frontend.listeners.iter().flatten();
    let ack = Ack {
        metrics_address: Some(metrics_address),
        limits_token: Some(limits_token.clone()),
        gateway: options.gateway.clone(),
        ports: listeners
            .filter(|it| it.port != NO_LISTENER)
            .map(|it| (it.port, it.secure))
            .collect(),
        ..Ack::new(identity.clone(), engine)
    };
    let lease_name = ack.lease_name();
    let delivery = parts.delivery(server, &options.frontend, ack)?;
    let acks = delivery.acks.subscribe();
    let serving = parts.metrics.serving.clone();
    let reported = acks.clone();
    let failing = failures.clone();
    let probes = probes::router(parts.registry, move || {
        let checksum = reported
            .borrow()
            .as_ref()
            .and_then(|ack| ack.serving.clone());
        Readiness {
            ready: serving.get() == 1,
            details: json!({"engine": engine, "checksum": checksum}),
            failing: failing.summary(),
        }
    });

    let leases = Api::namespaced(client.clone(), &namespace);
    let (wanted_sender, wanted) = watch::channel(None);
    let mut tasks = JoinSet::new();
    tasks.spawn(async move { drop(axum::serve(probe_port, probes).await) });
    tasks.spawn(desired::follow(
        client.clone(),
        namespace.clone(),
        options.bundle_engine,
        options.gateway,
        wanted_sender,
        parts.state,
    ));
    let endpoints = parts.endpoints;
    tasks.spawn(
        endpoints
            .clone()
            .follow(client, namespace, identity.clone()),
    );
    let limits = limits::router(parts.relay.limits(), limits_token);
    let traffic = parts.traffic;
    tasks.spawn(traffic::serve(
        metrics_port,
        traffic.clone(),
        endpoints,
        limits,
    ));
    tasks.spawn(traffic.clone().run());
    tasks.spawn(delivery.run(wanted, hangups));
    tasks.spawn(lease::renew(
        leases.clone(),
        acks,
        failures,
        options.lease_duration,
    ));
    let result = cluster::supervise(&mut tasks, shutdown).await;

    // The engine `native`'s ports close with the task that has them.
    tasks.shutdown().await;
    tokio::join!(lease::release(&leases, &lease_name), drain);
    traffic.flush().await;
    result
}

fn start_beside(beside: Beside, options: &Options, parts: &mut Parts) -> anyhow::Result<Started> {
    let settings = hop::Settings {
        secret: beside.sidecar.secret.clone(),
        trusted_proxies: options.frontend.trusted_proxies.clone(),
        has_listeners: options.frontend.listeners.is_some(),
    };
    let traffic = parts.traffic.clone();
    let reloads = Reloads::new(
        beside.kind,
        options,
        beside.sidecar,
        traffic,
        &mut parts.registry,
    )?;
    let stop = CancellationToken::new();
    let relay = parts.relay.clone();
    let relaying = tokio::spawn(hop::serve(beside.check_port, relay, settings, stop.clone()));
    let mut listeners = None;
    if options.gateway.is_some() {
        listeners = Some(parts.start_listeners(&options.frontend, Share::BeyondFlags)?);
    }
    let edge = listeners.as_ref().map(|it| it.edge().clone());
    let drain = async move {
        stop.cancel();
        let own = OptionFuture::from(
            edge.as_deref()
                .map(|edge| timeout(NATIVE_DRAIN, edge.drain())),
        );
        let _ = tokio::join!(timeout(HOP_DRAIN, relaying), own);
    };
    Ok(Started {
        server: Server::Proxy(Box::new(reloads), listeners.map(Box::new)),
        drain: drain.boxed(),
    })
}

fn start_native(options: &Options, parts: &mut Parts) -> anyhow::Result<Started> {
    let share = match (&options.gateway, &options.frontend.listeners) {
        (Some(_), None) => Share::All,
        _ => Share::BeyondFlags,
    };
    let native = parts.start_native(&options.frontend, share, Some(options.egress))?;
    let edge = native.edge();
    let drain = async move { drop(timeout(NATIVE_DRAIN, edge.drain()).await) };
    Ok(Started {
        server: Server::Native(Box::new(native)),
        drain: drain.boxed(),
    })
}
