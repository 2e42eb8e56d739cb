//! Decides whether a request may pass: its caller, its limits and its plugins.

mod callers;
pub mod client;
mod limits;
mod metrics;

use std::{
    net::IpAddr,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use http::{HeaderMap, header};
use prometheus_client::registry::Registry;

use self::{callers::Callers, limits::Limits, metrics::Metrics};
use super::state::{Secrets, Tables};
use crate::model::{Check, Name, Refusal, Table};
use crate::plugin::{Call, Denial, Runtime, credentials};

const TIDY_INTERVAL: Duration = Duration::from_secs(60);

pub struct Checker {
    secrets: Secrets,
    callers: Callers,
    limits: Limits,
    plugins: Runtime,
    pub metrics: Metrics,
}

impl Checker {
    /// Must be called within the runtime.
    pub fn start(
        client: kube::Client,
        directory: crate::discovery::Shared,
        tables: Tables,
        secrets: Secrets,
        registry: &mut Registry,
    ) -> Arc<Self> {
        let checker = Arc::new(Self {
            secrets,
            callers: Callers::new(client),
            limits: Limits::default(),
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

    pub async fn run(&self, table: &Table, check: &Check, call: &mut Call) -> Result<(), Denial> {
        self.limits.take(check, call.client, Instant::now()).map_err(|wait| {
            let seconds = wait.as_secs() + u64::from(wait.subsec_nanos() > 0);
            Denial::from(Refusal::RateLimited).with(header::RETRY_AFTER, &seconds.max(1).to_string())
        })?;
        let secrets = self.secrets.borrow().clone();
        self.plugins.run(check, table, &secrets, call).await
    }
}

async fn tidy(checker: Weak<Checker>, tables: Tables) {
    loop {
        tokio::time::sleep(TIDY_INTERVAL).await;
        let Some(checker) = checker.upgrade() else { return };
        checker.limits.sweep(Instant::now());
        let tables = tables.borrow().clone();
        checker.plugins.tidy(&tables);
    }
}
