//! Decides whether a request may pass: its caller, its limits and its plugins.

mod callers;
pub mod client;
mod limits;
mod metrics;
mod shared_limits;

pub use shared_limits::limit_server;

use std::{
    net::IpAddr,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use http::{HeaderMap, header};
use prometheus_client::registry::Registry;

use self::{callers::Callers, limits::Limits, metrics::Metrics, shared_limits::SharedLimits};
use super::state::{Secrets, Tables};
use crate::model::{BoundLimit, FilterChain, Kind, Name, Refusal, Table};
use crate::plugin::{Call, Denial, Runtime, credentials};

const TIDY_INTERVAL: Duration = Duration::from_secs(60);

pub struct Checker {
    secrets: Secrets,
    callers: Callers,
    limits: Limits,
    shared_limits: Option<Arc<SharedLimits>>,
    plugins: Runtime,
    pub metrics: Metrics,
}

impl Checker {
    /// Must be called within the runtime.
    pub fn start(
        client: kube::Client,
        directory: crate::cluster::discovery::Shared,
        tables: Tables,
        secrets: Secrets,
        limit_server: Option<redis::Client>,
        registry: &mut Registry,
    ) -> Arc<Self> {
        let checker = Arc::new(Self {
            secrets,
            callers: Callers::new(client),
            limits: Limits::default(),
            shared_limits: SharedLimits::start(limit_server, registry),
            plugins: Runtime::new(directory),
            metrics: Metrics::register(registry),
        });
        tokio::spawn(tidy(Arc::downgrade(&checker), tables));
        checker
    }

    /// The namespace that an egress call comes from. Its token is taken out of `headers`.
    pub async fn caller(&self, headers: &mut HeaderMap, client: IpAddr) -> Result<Name, Denial> {
        let token = credentials(headers, "Bearer").ok_or(Refusal::Unauthenticated);
        let caller = async { self.callers.namespace_of(token?, client).await }.await;
        headers.remove(header::AUTHORIZATION);
        caller.map_err(|refusal| match refusal {
            Refusal::Unauthenticated => Denial::challenge("Bearer realm=\"pointsman\""),
            other => other.into(),
        })
    }

    pub async fn run(
        &self,
        table: &Table,
        chain: &FilterChain,
        call: &mut Call,
    ) -> Result<(), Denial> {
        self.take(&chain.limits, chain, call.client)
            .await
            .map_err(|wait| {
                let seconds = wait.as_secs() + u64::from(wait.subsec_nanos() > 0);
                Denial::from(Refusal::RateLimited)
                    .with(header::RETRY_AFTER, &seconds.max(1).to_string())
            })?;
        let secrets = self.secrets.borrow().clone();
        self.plugins.run(chain, table, &secrets, call).await
    }

    /// Counts one more try against the limits of the Upstream that gets it.
    pub async fn allows_retry(&self, chain: &FilterChain, client: IpAddr) -> bool {
        let limits = chain
            .limits
            .iter()
            .filter(|limit| limit.declared_by.kind == Kind::Upstream);
        self.take(&Vec::from_iter(limits.cloned()), chain, client)
            .await
            .is_ok()
    }

    pub async fn on_response(
        &self,
        table: &Table,
        chain: &FilterChain,
        head: &mut http::response::Parts,
    ) -> Result<(), Denial> {
        self.plugins.on_response(chain, table, head).await
    }

    async fn take(
        &self,
        limits: &[BoundLimit],
        chain: &FilterChain,
        client: IpAddr,
    ) -> Result<(), Duration> {
        if limits.is_empty() {
            return Ok(());
        }
        let alone = || self.limits.take(limits, chain, client, Instant::now());
        let Some(shared) = &self.shared_limits else {
            return alone();
        };
        match shared.take(limits, chain, client).await {
            // Counted here too, so that losing the server does not reset the count of what this pod has allowed.
            Some(Ok(())) => alone().or(Ok(())),
            Some(refused) => refused,
            None => alone(),
        }
    }
}

async fn tidy(checker: Weak<Checker>, tables: Tables) {
    loop {
        tokio::time::sleep(TIDY_INTERVAL).await;
        let Some(checker) = checker.upgrade() else {
            return;
        };
        checker.limits.sweep(Instant::now());
        let tables = tables.borrow().clone();
        checker.plugins.tidy(&tables);
    }
}
