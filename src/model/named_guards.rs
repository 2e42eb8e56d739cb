//! The guards that a route names, whether or not it can run them.

use super::{BoundPlugin, Entry, Name, ObjectKey, Route, Table};

impl ObjectKey {
    /// The key of the object that a stand-in replaces. A stand-in's name is the object's, a space and a suffix.
    pub fn stood_for(&self) -> Self {
        Self::new(
            self.kind,
            &self.namespace,
            self.name.split(' ').next().unwrap_or_default(),
        )
    }
}

impl Table {
    /// The guards of the route, of its Upstreams as `tenant` sees them, and of its ancestors' routes.
    /// The action of a route that refuses has none of them.
    pub fn named_guards(&self, key: &ObjectKey, route: &Route, tenant: &Name) -> Vec<BoundPlugin> {
        let mut guards = self.named_plugins(key, route, tenant);
        guards.retain(|plugin| plugin.binding.may_guard());
        guards
    }

    /// As [`Self::named_guards`], with the transforms too.
    pub fn named_plugins(&self, key: &ObjectKey, route: &Route, tenant: &Name) -> Vec<BoundPlugin> {
        // On egress, what an ancestor enforces on a prefix also holds for a descendant's longer one.
        let displaces = |theirs: &ObjectKey| {
            let mut routes = self
                .entries()
                .get(theirs)
                .into_iter()
                .flat_map(Entry::routes);
            route.hosts.is_empty() && routes.any(|theirs| lies_under(route, theirs))
        };
        let mut plugins = self.policies(key, route).gathered().plugins;
        for leg in route.legs() {
            let of_upstreams = leg
                .destination
                .aliases()
                .flat_map(|alias| self.resolve(tenant, alias).gathered.plugins);
            for plugin in of_upstreams.chain(self.gather(key, &leg, displaces).plugins) {
                if !plugins.contains(&plugin) {
                    plugins.push(plugin);
                }
            }
        }
        plugins
    }
}

fn lies_under(route: &Route, egress: &Route) -> bool {
    let theirs = &egress.matcher;
    egress.hosts.is_empty()
        && !theirs.path.exact
        && theirs.path.prefix.covers(&route.matcher.path.prefix)
        && theirs.shares_a_method_with(&route.matcher)
}
