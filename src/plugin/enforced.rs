//! Keeps a descendant's plugins and headers from undoing what an ancestor enforces on one request.

use std::collections::BTreeMap;

use http::HeaderValue;

use super::call::Changes;
use super::{Call, Denial};
use crate::model::{BoundPlugin, FilterChain, Phase, Refusal, Sharing};

pub(super) struct Enforced<'a> {
    chain: &'a FilterChain,
    /// The topmost enforced plugin, if a descendant has a plugin too or borrows a credential.
    topmost: Option<&'a BoundPlugin>,
    /// The request as it came, if the enforced guards may have to check it again.
    as_sent: Option<Call>,
    /// The call's changes before the plugin that is running.
    earlier: Changes,
    /// What enforced plugins have changed, by header.
    kept: BTreeMap<String, Kept<'a>>,
    /// What descendants' plugins have changed.
    by_descendants: Changes,
}

struct Kept<'a> {
    by: &'a BoundPlugin,
    value: Option<HeaderValue>,
}

impl<'a> Enforced<'a> {
    pub fn new(chain: &'a FilterChain, call: &Call) -> Self {
        let enforced = chain
            .plugins
            .iter()
            .filter(|plugin| plugin.sharing == Sharing::Enforce && !is_credential(plugin));
        let has_descendant = |plugin: &&BoundPlugin| {
            chain.borrowers_headers.is_some()
                || chain.plugins.iter().any(|other| is_below(other, plugin))
        };
        let topmost = enforced
            .min_by_key(|plugin| plugin.depth)
            .filter(has_descendant);
        let mut this = Self {
            chain,
            topmost,
            as_sent: None,
            earlier: Changes::new(),
            kept: BTreeMap::new(),
            by_descendants: Changes::new(),
        };
        if chain.borrowers_headers.is_some() && this.guards().next().is_some() {
            this.as_sent = Some(call.clone());
        }
        this
    }

    /// The enforced guards that may check any header.
    pub fn guards(&self) -> impl Iterator<Item = &'a BoundPlugin> + use<'a> {
        let chain = self.chain;
        chain.plugins.iter().filter(|plugin| {
            plugin.sharing == Sharing::Enforce
                && plugin.binding.judges_whole_request()
                && plugin.declared_by.namespace != chain.tenant.namespace
        })
    }

    pub fn before(&mut self, call: &Call) {
        if self.topmost.is_some() {
            self.earlier.clone_from(&call.changes);
        }
    }

    /// Notes what `step` has changed, and takes back its changes to headers that an ancestor's plugin has set or removed.
    pub fn after(&mut self, plugin: &'a BoundPlugin, call: &mut Call) -> Result<(), Denial> {
        let Some(topmost) = self.topmost else {
            return Ok(());
        };
        let mut changes = call.changes.clone();
        changes.retain(|name, value| self.earlier.get(name) != Some(value));
        for (name, value) in changes {
            // A guard takes out the client's own Authorization, and a credential may then take its place.
            let is_free = |kept: &Kept<'_>| {
                kept.value.is_none() && name == "Authorization" && is_credential(plugin)
            };
            match self
                .kept
                .get(&name)
                .filter(|kept| is_below(plugin, kept.by) && !is_free(kept))
            {
                Some(kept) => change(call, &name, kept.value.as_ref().map(HeaderValue::as_bytes))?,
                None => {
                    if is_below(plugin, topmost) {
                        self.by_descendants.insert(name.clone(), value.clone());
                    }
                    // A transform's header is a default, unless it goes out beside its owner's credential.
                    let is_trusted = plugin.binding.phase == Phase::Guard
                        || self.chain.borrowers_headers.is_some();
                    if plugin.sharing == Sharing::Enforce && is_trusted {
                        self.kept.insert(name, Kept { by: plugin, value });
                    }
                }
            }
        }
        Ok(())
    }

    /// The request with the headers that descendants set beside a borrowed credential. `None` if they set none.
    pub fn with_descendants_headers(&mut self) -> Result<Option<Call>, Denial> {
        let (Some(mut call), Some(fixed)) = (self.as_sent.take(), &self.chain.borrowers_headers)
        else {
            return Ok(None);
        };
        let fixed = fixed
            .iter()
            .filter_map(|(name, value)| Some((name, value.as_deref()?.as_bytes())));
        let by_plugins = self
            .by_descendants
            .iter()
            .filter_map(|(name, value)| Some((name, value.as_ref()?.as_bytes())));
        for (name, value) in fixed
            .chain(by_plugins)
            .filter(|(name, _)| !self.kept.contains_key(*name))
        {
            change(&mut call, name, Some(value))?;
        }
        if call.changes.is_empty() {
            return Ok(None);
        }
        Ok(Some(call))
    }
}

/// A descendant's binding that replaces an inherited one keeps that one's depth.
fn is_below(plugin: &BoundPlugin, enforced: &BoundPlugin) -> bool {
    plugin.depth >= enforced.depth && plugin.declared_by.namespace != enforced.declared_by.namespace
}

fn is_credential(plugin: &BoundPlugin) -> bool {
    plugin.binding.phase == Phase::Auth
}

fn change(call: &mut Call, name: &str, value: Option<&[u8]>) -> Result<(), Denial> {
    call.change(name, value.unwrap_or_default())
        .map_err(|_| Refusal::PluginFailed.into())
}
