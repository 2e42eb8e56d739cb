//! Decides whether a request may pass: by its rate limits and its plugins.

use std::{sync::Arc, time::Duration};

use http::header;
use prometheus_client::registry::Registry;

use crate::model::{FilterChain, Refusal, Resolver, Table};
use crate::plugin::{Call, Denial, Runtime};
use crate::proxy::State;
use crate::proxy::limits::{Charge, Limiter};

pub struct Checker {
    state: Arc<State>,
    pub limits: Arc<Limiter>,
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
            limits: Arc::new(Limiter::start(limit_server, registry)),
            plugins: Runtime::new(resolver),
        }
    }

    /// Limits by consumer or header come after the plugins, so that a request which a guard refuses
    /// uses nothing of the allowance of whoever it claims to be.
    pub async fn run(
        &self,
        table: &Table,
        chain: &FilterChain,
        call: &mut Call,
    ) -> Result<(), Denial> {
        let charges = Charge::before_plugins(chain, call);
        let receipt = self.limits.take(charges).await.map_err(rate_limited)?;
        if !chain.plugins.is_empty() {
            let secrets = self.state.secrets.load_full();
            // Boxed, so that routes with no plugins do not pay for the largest one's state.
            Box::pin(self.plugins.run(chain, table, &secrets, call)).await?;
        }
        if let Err(wait) = self.limits.take(Charge::after_plugins(chain, call)).await {
            self.limits.give_back(receipt).await;
            return Err(rate_limited(wait));
        }
        Ok(())
    }

    /// Counts one more try against the limits of the Upstream that gets it.
    pub async fn allows_retry(&self, charges: &[Charge]) -> bool {
        self.limits.take(charges.to_vec()).await.is_ok()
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
        self.limits.sweep();
        if let Some(table) = &*self.state.table.load() {
            self.plugins.tidy(table);
        }
    }
}

fn rate_limited(wait: Duration) -> Denial {
    let seconds = wait
        .as_secs()
        .saturating_add((wait.subsec_nanos() > 0).into());
    Denial::from(Refusal::RateLimited).with(header::RETRY_AFTER, &seconds.max(1).to_string())
}
