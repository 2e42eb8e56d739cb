//! The rate limits and plugins of several levels, which all hold.

use super::{
    Binding, BoundLimit, BoundPlugin, FilterKind, Filters, ObjectKey, Refusal, Sharing, find_filter,
};

/// The filters that every level keeps as its own, where the others are merged.
pub(super) const OF_EVERY_LEVEL: [FilterKind; 2] = [FilterKind::RateLimit, FilterKind::Plugins];

/// Rate limits and plugins, gathered from the root down.
#[derive(Clone, Debug, Default)]
pub(super) struct Gathered {
    pub limits: Vec<BoundLimit>,
    pub plugins: Vec<BoundPlugin>,
}

impl Gathered {
    /// Why one of the plugins cannot run.
    pub fn fault(&self) -> Option<Refusal> {
        self.plugins.iter().find_map(|plugin| plugin.binding.fault)
    }

    pub fn has_guard(&self) -> bool {
        self.plugins.iter().any(|plugin| plugin.binding.may_guard())
    }

    /// Adds others that all hold too.
    pub fn extend(&mut self, nearer: Self) {
        self.limits.extend(nearer.limits);
        self.plugins.extend(nearer.plugins);
    }

    /// Adds those of `filters` that are shared at least as strongly as `at_least`. `depth` is their
    /// owner's distance from the root.
    pub fn add(&mut self, owner: &ObjectKey, depth: usize, filters: &Filters, at_least: Sharing) {
        if let Some(limit) = find_filter!(filters, RateLimit)
            && limit.sharing >= at_least
        {
            self.limits
                .retain(|held| held.limit.sharing == Sharing::Enforce);
            self.limits.push(BoundLimit {
                declared_by: owner.clone(),
                limit: limit.clone(),
            });
        }
        let sharing = filters.plugin_sharing();
        if sharing < at_least {
            return;
        }
        for binding in filters.plugins() {
            let plugin = BoundPlugin {
                declared_by: owner.clone(),
                depth,
                sharing,
                binding: binding.clone(),
            };
            let replaceable = |held: &&mut BoundPlugin| {
                held.sharing != Sharing::Enforce
                    && held.declared_by != *owner
                    && is_same_plugin(&held.binding, binding)
            };
            match self.plugins.iter_mut().find(replaceable) {
                Some(held) => {
                    *held = BoundPlugin {
                        depth: held.depth,
                        ..plugin
                    }
                }
                None => self.plugins.push(plugin),
            }
        }
    }
}

fn is_same_plugin(a: &Binding, b: &Binding) -> bool {
    a.reference == b.reference || (a.plugin().is_some() && a.plugin() == b.plugin())
}
