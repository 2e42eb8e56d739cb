//! Runs plugins on requests, and holds what they keep from one to the next.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::builtin::{self, Caches};
use super::call::Stop;
use super::enforced::Enforced;
use super::outbound::Outbound;
use super::script::Scripts;
use super::{Call, Denial};
use crate::cluster::discovery;
use crate::model::{
    BoundPlugin, FilterChain, Name, ObjectKey, Phase, PluginSource, Refusal, SecretName, SecretRef,
    Table,
};

/// A plugin that fails does so on every request, so each binding's failure is logged only this often.
const LOG_PAUSE: Duration = Duration::from_secs(10);

type SecretValues = HashMap<SecretName, Arc<BTreeMap<String, Vec<u8>>>>;

#[derive(Default)]
pub struct Runtime {
    outbound: Outbound,
    pub(super) caches: Caches,
    scripts: Scripts,
    logged: Mutex<HashMap<(ObjectKey, Name), Instant>>,
}

/// What one plugin may use.
pub(super) struct PluginContext<'a> {
    pub runtime: &'a Runtime,
    pub table: &'a Table,
    pub chain: &'a FilterChain,
    pub plugin: &'a BoundPlugin,
    secrets: &'a SecretValues,
}

impl Runtime {
    pub fn new(directory: discovery::Shared) -> Self {
        Self {
            outbound: Outbound::new(directory),
            ..Self::default()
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
            runtime: self,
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
        result.map_err(|stop| self.denial(context.plugin, stop))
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
                runtime: self,
                table,
                chain,
                plugin,
                secrets: &SecretValues::new(),
            };
            self.scripts
                .on_response(key, &context, head)
                .await
                .map_err(|stop| self.denial(plugin, stop))?;
        }
        Ok(())
    }

    fn denial(&self, plugin: &BoundPlugin, stop: Stop) -> Denial {
        match stop {
            Stop::Denied(denial) => denial,
            Stop::Failed(refusal, cause) => {
                self.log(plugin, &cause);
                refusal.into()
            }
        }
    }

    /// Frees what is no longer used.
    pub fn tidy(&self, tables: &[Arc<Table>]) {
        self.scripts.keep_only(tables);
        self.logged.lock().retain(|_, at| at.elapsed() < LOG_PAUSE);
    }

    fn log(&self, plugin: &BoundPlugin, cause: &str) {
        let binding = (plugin.declared_by.clone(), plugin.binding.reference.clone());
        let mut logged = self.logged.lock();
        if logged
            .get(&binding)
            .is_none_or(|at| at.elapsed() >= LOG_PAUSE)
        {
            logged.insert(binding, Instant::now());
            drop(logged);
            tracing::warn!(plugin = &*plugin.binding.reference, object = %plugin.declared_by, cause, "a plugin failed");
        }
    }
}

impl<'a> PluginContext<'a> {
    /// The namespace that bound the plugin, which need not be the caller's.
    pub fn namespace(&self) -> &'a Name {
        &self.plugin.declared_by.namespace
    }

    pub fn request(
        &self,
        method: http::Method,
        url: &str,
    ) -> Result<reqwest::RequestBuilder, String> {
        self.runtime
            .outbound
            .request(&self.table.gateway, self.namespace(), method, url)
    }

    /// The value, without the line break that `echo` and editors leave at its end.
    pub fn secret(&self, SecretRef { name, key }: &SecretRef) -> Result<&'a [u8], Stop> {
        let values = self.secrets.get(&(self.namespace().clone(), name.clone()));
        let mut value = values
            .and_then(|values| values.get(&**key))
            .map(Vec::as_slice)
            .ok_or_else(|| {
                Stop::Failed(
                    Refusal::SecretNotFound,
                    format!("the agent has no key {key:?} of the Secret {name:?}"),
                )
            })?;
        while let [rest @ .., b'\n' | b'\r'] = value {
            value = rest;
        }
        if value.trim_ascii().is_empty() {
            let cause = format!("the key {key:?} of the Secret {name:?} is empty");
            return Err(Stop::Failed(Refusal::CredentialUnavailable, cause));
        }
        Ok(value)
    }
}
