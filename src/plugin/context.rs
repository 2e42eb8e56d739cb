//! What one plugin may use while it runs.

use std::sync::Arc;

use parking_lot::RwLock;

use super::call::Stop;
use super::outbound::Outbound;
use crate::model::{BoundPlugin, FilterChain, Name, Refusal, SecretRef, SecretValues, Table};

pub(super) struct PluginContext<'a> {
    pub table: &'a Table,
    pub chain: &'a FilterChain,
    pub plugin: &'a BoundPlugin,
    pub outbound: &'a Arc<Outbound>,
    pub caches: &'a Caches,
    pub secrets: &'a SecretValues,
}

/// What built-ins keep from one request to the next, each in a type of its own.
#[derive(Default)]
pub(super) struct Caches(RwLock<http::Extensions>);

impl Caches {
    pub fn get<T: Default + Send + Sync + 'static>(&self) -> Arc<T> {
        let known = self.0.read().get::<Arc<T>>().cloned();
        known.unwrap_or_else(|| self.0.write().get_or_insert_default::<Arc<T>>().clone())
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
        self.outbound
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
