//! What an object's requests depend on besides the object itself.

use std::{collections::BTreeSet, sync::Arc};

use super::{Backend, Destination, Entry, Kind, ObjectKey, Table};

impl Table {
    /// The backends that the object names, or has through its aliases.
    pub fn backends_of(&self, key: &ObjectKey) -> Vec<Arc<Backend>> {
        let resolve = |alias| self.resolve(&key.namespace, alias).backend;
        match self.entries().get(key) {
            None => Vec::new(),
            Some(Entry::Route(route)) if let Destination::Backend(backend) = &route.destination => {
                vec![backend.clone()]
            }
            Some(Entry::Route(route)) => route.destination.aliases().map(resolve).collect(),
            Some(entry) => entry
                .upstreams()
                .iter()
                .map(|upstream| resolve(&upstream.alias))
                .collect(),
        }
    }

    /// The object's Upstreams and policies, and the Plugins that it and they bind.
    pub fn dependencies(&self, key: &ObjectKey) -> BTreeSet<ObjectKey> {
        let Some(entry) = self.entries().get(key) else {
            return BTreeSet::new();
        };
        let lineage = self.lineage(&key.namespace);
        let mut found = BTreeSet::new();
        for route in entry.routes() {
            found.extend(
                self.policies(key, route)
                    .iter()
                    .map(|applied| applied.key.clone()),
            );
            for alias in route.destination.aliases() {
                let upstreams = lineage.iter().filter_map(|namespace| {
                    self.index()
                        .upstreams
                        .get(&((*namespace).clone(), alias.clone()))
                });
                found.extend(
                    upstreams
                        .map(|(upstream, _)| upstream.clone())
                        .filter(|upstream| upstream.kind == Kind::Upstream),
                );
            }
        }
        let binders = found
            .iter()
            .filter_map(|key| self.entries().get(key))
            .chain([entry]);
        let plugins = Vec::from_iter(binders.flat_map(Entry::plugins).cloned());
        found.extend(plugins);
        found
    }
}
