//! Decides whether a request may pass: by its rate limits, and then by its plugins.

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use http::header;
use prometheus_client::registry::Registry;

use super::{limits::Limits, shared_limits::SharedLimits};
use crate::model::{BoundLimit, FilterChain, Kind, Refusal, Resolver, Table};
use crate::plugin::{Call, Denial, Runtime};
use crate::proxy::State;

pub struct Checker {
    state: Arc<State>,
    limits: Limits,
    shared_limits: Option<Arc<SharedLimits>>,
    plugins: Runtime,
}

impl Checker {
    /// Must be called within the runtime.
    pub fn start(
        state: Arc<State>,
        resolver: Arc<dyn Resolver>,
        limit_server: Option<redis::Client>,
        registry: &mut Registry,
    ) -> Self {
        Self {
            state,
            limits: Limits::default(),
            shared_limits: SharedLimits::start(limit_server, registry),
            plugins: Runtime::new(resolver),
        }
    }

    pub async fn run(
        &self,
        table: &Table,
        chain: &FilterChain,
        call: &mut Call,
    ) -> Result<(), Denial> {
        if let Err(wait) = self.take(&chain.limits, chain, call.client).await {
            let seconds = wait.as_secs() + u64::from(wait.subsec_nanos() > 0);
            let denial = Denial::from(Refusal::RateLimited);
            return Err(denial.with(header::RETRY_AFTER, &seconds.max(1).to_string()));
        }
        if chain.plugins.is_empty() {
            return Ok(());
        }
        let secrets = self.state.secrets.load_full();
        // Boxed, so that routes with no plugins do not pay for the largest one's state.
        Box::pin(self.plugins.run(chain, table, &secrets, call)).await
    }

    /// Counts one more try against the limits of the Upstream that gets it.
    pub async fn allows_retry(&self, chain: &FilterChain, client: IpAddr) -> bool {
        let mut limits = chain.limits.clone();
        limits.retain(|limit| limit.declared_by.kind == Kind::Upstream);
        self.take(&limits, chain, client).await.is_ok()
    }

    pub async fn on_response(
        &self,
        table: &Table,
        chain: &FilterChain,
        head: &mut http::response::Parts,
    ) -> Result<(), Denial> {
        self.plugins.on_response(chain, table, head).await
    }

    /// Frees what is no longer used.
    pub fn tidy(&self) {
        self.limits.sweep(Instant::now());
        if let Some(table) = &*self.state.table.load() {
            self.plugins.tidy(table);
        }
    }

    /// The error is the time until a request would pass.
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
        match Box::pin(shared.take(limits, chain, client)).await {
            // Counted here too, so that losing the server does not reset this pod's count.
            Some(Ok(())) => alone().or(Ok(())),
            Some(refused) => refused,
            None => alone(),
        }
    }
}
