//! The engine `native` with no cluster, on what some files hold.

use std::{net::IpAddr, sync::Arc};

use futures::future::BoxFuture;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};
use tokio::{task::JoinSet, time::timeout};

use super::delivery::Server;
use super::desired::{Desired, Secrets, key_pair};
use super::native::Share;
use super::parts::{self, NATIVE_DRAIN, Parts};
use super::traffic;
use crate::cluster::bundle::{Ack, Source};
use crate::cluster::{self, discovery::Directory};
use crate::model::{Engine, KeptHeaders, Name, ObjectKey, Refusal, SecretValues, Table};
use crate::proxy::Callers;
use crate::render::{Frontend, Telemetry};

const IDENTITY: &str = "serve";

pub struct ServeOptions {
    pub frontend: Frontend,
    pub gateway: Option<ObjectKey>,
    pub kept_headers: KeptHeaders,
    pub memory_limit: usize,
    pub access_log: bool,
}

/// One state of the files.
pub struct Files {
    pub table: Arc<Table>,
    pub secrets: SecretValues,
    pub directory: Directory,
}

/// Only an API server can tell who calls, so there is no egress port.
struct NoCallers;

impl Callers for NoCallers {
    fn service_account<'a>(
        &'a self,
        _: &'a str,
        _: IpAddr,
    ) -> BoxFuture<'a, Result<Name, Refusal>> {
        Box::pin(async { Err(Refusal::Unauthenticated) })
    }
}

/// Serves each of `edits` in turn, until a signal ends it.
pub async fn serve(options: ServeOptions, mut edits: mpsc::Receiver<Files>) -> anyhow::Result<()> {
    let shutdown = cluster::shutdown_signal()?;
    let hangups = signal(SignalKind::hangup())?;
    let mut parts = Parts::start(parts::Settings {
        frontend: &options.frontend,
        traffic: traffic::Settings {
            engine: Engine::Native,
            identity: IDENTITY,
            telemetry: Telemetry {
                access_log: options.access_log,
                ..Telemetry::default()
            },
            collector: None,
            proxy: None,
        },
        kept_headers: options.kept_headers,
        memory_limit: options.memory_limit,
        rate_limit_server: None,
        callers: Arc::new(NoCallers),
    })?;
    let share = match options.gateway {
        Some(_) => Share::All,
        None => Share::BeyondFlags,
    };
    let native = parts.start_native(&options.frontend, share, None)?;
    if share == Share::BeyondFlags {
        let [http, https] = [native.http_address(), native.https_address()];
        tracing::info!("listening on http://{http} and https://{https}");
    }
    let edge = native.edge();
    let ack = Ack::new(IDENTITY.into(), Engine::Native);
    let delivery = parts.delivery(Server::Native(Box::new(native)), &options.frontend, ack)?;

    let (wanted_sender, wanted) = watch::channel(None);
    let mut tasks = JoinSet::new();
    tasks.spawn(delivery.run(wanted, hangups));
    tasks.spawn(parts.traffic.clone().run());
    tasks.spawn(async move {
        let mut number = 0;
        while let Some(files) = edits.recv().await {
            number += 1;
            let table = files.table.served_by(options.gateway.as_ref());
            let desired = desired(number, table, &files.secrets);
            parts.endpoints.replace_directory(files.directory);
            parts.state.secrets.store(Arc::new(files.secrets));
            wanted_sender.send_replace(Some(Arc::new(desired)));
        }
    });
    let result = cluster::supervise(&mut tasks, shutdown).await;

    tasks.shutdown().await;
    let _ = timeout(NATIVE_DRAIN, edge.drain()).await;
    parts.traffic.flush().await;
    result
}

fn desired(number: u64, table: Arc<Table>, values: &SecretValues) -> Desired {
    let pairs = values
        .iter()
        .filter_map(|(name, data)| Some((Source::Copy(name.clone()), key_pair(data)?)));
    let secrets = Secrets {
        values,
        pairs: &pairs.collect(),
    };
    Desired::new(number.to_string(), table, secrets, |_| true)
}
