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
    Check, Name, ObjectKey, Phase, PluginSource, Refusal, SecretName, SecretRef, Step, Table,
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
    pub check: &'a Check,
    pub step: &'a Step,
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
        check: &Check,
        table: &Table,
        secrets: &SecretValues,
        call: &mut Call,
    ) -> Result<(), Denial> {
        let mut enforced = Enforced::new(check, call);
        let (others, credentials) = check.steps.split_at(
            check
                .steps
                .partition_point(|it| it.binding.phase < Phase::Auth),
        );
        let context = |step| PluginContext {
            runtime: self,
            table,
            check,
            step,
            secrets,
        };
        for step in others {
            enforced.before(call);
            self.run_step(&context(step), call).await?;
            enforced.after(step, call)?;
        }
        if let Some(mut changed) = enforced.with_descendants_headers()? {
            for step in enforced.guards() {
                self.run_step(&context(step), &mut changed).await?;
            }
        }
        for step in credentials {
            enforced.before(call);
            self.run_step(&context(step), call).await?;
            enforced.after(step, call)?;
        }
        Ok(())
    }

    async fn run_step(&self, context: &PluginContext<'_>, call: &mut Call) -> Result<(), Denial> {
        let binding = &context.step.binding;
        let result = match (&binding.source, binding.fault) {
            (PluginSource::Builtin, None) => builtin::run(context, call).await,
            (PluginSource::Script(key), None) => self.scripts.run(key, context, call).await,
            (_, fault) => Err(Stop::Denied(
                fault.unwrap_or(Refusal::PluginNotFound).into(),
            )),
        };
        result.map_err(|stop| self.denial(context.step, stop))
    }

    /// Runs the scripts' `on_response`, the last first, so that an ancestor's changes win.
    pub async fn on_response(
        &self,
        check: &Check,
        table: &Table,
        head: &mut http::response::Parts,
    ) -> Result<(), Denial> {
        for (step, key) in check
            .steps
            .iter()
            .rev()
            .filter_map(|step| Some((step, step.binding.plugin()?)))
        {
            let context = PluginContext {
                runtime: self,
                table,
                check,
                step,
                secrets: &SecretValues::new(),
            };
            self.scripts
                .on_response(key, &context, head)
                .await
                .map_err(|stop| self.denial(step, stop))?;
        }
        Ok(())
    }

    fn denial(&self, step: &Step, stop: Stop) -> Denial {
        match stop {
            Stop::Denied(denial) => denial,
            Stop::Failed(refusal, cause) => {
                self.log(step, &cause);
                refusal.into()
            }
        }
    }

    /// Frees what is no longer used.
    pub fn tidy(&self, tables: &[Arc<Table>]) {
        self.scripts.keep_only(tables);
        self.logged.lock().retain(|_, at| at.elapsed() < LOG_PAUSE);
    }

    fn log(&self, step: &Step, cause: &str) {
        let binding = (step.declared_by.clone(), step.binding.reference.clone());
        let mut logged = self.logged.lock();
        if logged
            .get(&binding)
            .is_none_or(|at| at.elapsed() >= LOG_PAUSE)
        {
            logged.insert(binding, Instant::now());
            drop(logged);
            tracing::warn!(plugin = &*step.binding.reference, object = %step.declared_by, cause, "a plugin failed");
        }
    }
}

impl<'a> PluginContext<'a> {
    /// The namespace that bound the plugin, which need not be the caller's.
    pub fn namespace(&self) -> &'a Name {
        &self.step.declared_by.namespace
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
