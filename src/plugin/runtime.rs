//! Runs plugins on requests, and holds what they keep from one to the next.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::call::Stop;
use super::context::{Caches, PluginContext};
use super::enforced::Enforced;
use super::outbound::Outbound;
use super::script::Scripts;
use super::{Call, Denial, FailureLog, builtin};
use crate::model::{
    BoundPlugin, FilterChain, Name, ObjectKey, Phase, PluginSource, Refusal, Resolver,
    SecretValues, Table,
};

/// A plugin that fails does so on every request, so each binding's failure is logged only this often.
const LOG_PAUSE: Duration = Duration::from_secs(10);

pub struct Runtime {
    outbound: Arc<Outbound>,
    pub(super) caches: Caches,
    scripts: Scripts,
    logged: Mutex<HashMap<(ObjectKey, Name), Instant>>,
    failure_log: FailureLog,
}

impl Runtime {
    pub fn new(resolver: Arc<dyn Resolver>) -> Self {
        Self {
            outbound: Arc::new(Outbound::new(resolver)),
            caches: Caches::default(),
            scripts: Scripts::default(),
            logged: Mutex::default(),
            failure_log: FailureLog::default(),
        }
    }

    /// Runs the check's plugins in order, until one stops the request.
    pub async fn run(
        &self,
        chain: &FilterChain,
        table: &Table,
        secrets: &SecretValues,
        call: &mut Call,
    ) -> Result<(), Denial> {
        let mut enforced = Enforced::new(chain, call);
        let (others, credentials) = chain.plugins.split_at(
            chain
                .plugins
                .partition_point(|it| it.binding.phase < Phase::Auth),
        );
        let context = |plugin| PluginContext {
            outbound: &self.outbound,
            caches: &self.caches,
            table,
            chain,
            plugin,
            secrets,
        };
        for plugin in others {
            enforced.before(call);
            self.run_plugin(&context(plugin), call).await?;
            enforced.after(plugin, call)?;
        }
        if let Some(mut changed) = enforced.with_descendants_headers()? {
            for plugin in enforced.guards() {
                self.run_plugin(&context(plugin), &mut changed).await?;
            }
        }
        for plugin in credentials {
            enforced.before(call);
            self.run_plugin(&context(plugin), call).await?;
            enforced.after(plugin, call)?;
        }
        Ok(())
    }

    async fn run_plugin(&self, context: &PluginContext<'_>, call: &mut Call) -> Result<(), Denial> {
        let binding = &context.plugin.binding;
        let result = match (&binding.source, binding.fault) {
            (PluginSource::Builtin, None) => builtin::run(context, call).await,
            (PluginSource::Script(key), None) => self.scripts.run(key, context, call).await,
            (_, fault) => Err(Stop::Denied(
                fault.unwrap_or(Refusal::PluginNotFound).into(),
            )),
        };
        result.map_err(|stop| self.denial(context, stop))
    }

    /// Runs the scripts' `on_response`, the last first, so that an ancestor's changes win.
    pub async fn on_response(
        &self,
        chain: &FilterChain,
        table: &Table,
        head: &mut http::response::Parts,
    ) -> Result<(), Denial> {
        for (plugin, key) in chain
            .plugins
            .iter()
            .rev()
            .filter_map(|plugin| Some((plugin, plugin.binding.plugin()?)))
        {
            let context = PluginContext {
                outbound: &self.outbound,
                caches: &self.caches,
                table,
                chain,
                plugin,
                secrets: &SecretValues::default(),
            };
            self.scripts
                .on_response(key, &context, head)
                .await
                .map_err(|stop| self.denial(&context, stop))?;
        }
        Ok(())
    }

    fn denial(&self, context: &PluginContext<'_>, stop: Stop) -> Denial {
        match stop {
            Stop::Denied(denial) => denial,
            Stop::Failed(refusal, cause) => {
                self.log(context.chain, context.plugin, &cause);
                refusal.into()
            }
        }
    }

    /// Frees what is no longer used.
    pub fn tidy(&self, table: &Table) {
        self.scripts.keep_only(table);
        self.logged.lock().retain(|_, at| at.elapsed() < LOG_PAUSE);
    }

    fn log(&self, chain: &FilterChain, plugin: &BoundPlugin, cause: &str) {
        let binding = (plugin.declared_by.clone(), plugin.binding.reference.clone());
        let mut logged = self.logged.lock();
        if logged
            .get(&binding)
            .is_none_or(|at| at.elapsed() >= LOG_PAUSE)
            && self.failure_log.allows(&chain.tenant)
        {
            logged.insert(binding, Instant::now());
            drop(logged);
            tracing::warn!(plugin = &*plugin.binding.reference, object = %plugin.declared_by, cause, "a plugin failed");
        }
    }
}
