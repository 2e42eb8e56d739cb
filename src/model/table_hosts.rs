//! A table's virtual hosts, which are worked out on first use.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{Entry, Host, Table, VirtualHost, listener_virtual_hosts, virtual_hosts};

impl Table {
    /// Every virtual host, with its rules in the order in which they are tried.
    pub fn virtual_hosts(&self) -> &BTreeMap<Host, Arc<VirtualHost>> {
        self.virtual_hosts.get_or_init(|| match self.scope() {
            Some(gateway) => listener_virtual_hosts::build(self, gateway),
            None => virtual_hosts::build(self, |_| true),
        })
    }

    /// Some of [`Self::virtual_hosts`], without the cost of the rest.
    pub fn virtual_hosts_of(&self, hosts: &BTreeSet<&Host>) -> BTreeMap<Host, Arc<VirtualHost>> {
        virtual_hosts::build(self, |host| hosts.contains(host))
    }

    /// Takes over the virtual hosts that `earlier` has worked out, if only routes that pass nothing down differ.
    pub fn reuse_virtual_hosts(&self, earlier: &Self) {
        let may_reuse =
            self.virtual_hosts.get().is_none() && (self.scope(), earlier.scope()) == (None, None);
        if !may_reuse {
            return;
        }
        let Some(known) = earlier.virtual_hosts.get() else {
            return;
        };
        let mut touched = BTreeSet::<&Host>::new();
        for entry in self
            .differences(earlier)
            .into_iter()
            .flat_map(|key| [self.entries().get(key), earlier.entries().get(key)])
            .flatten()
        {
            match entry {
                Entry::Route(route) if !route.filters.is_shared() => touched.extend(&route.hosts),
                Entry::RouteSet(set) if set.closures.is_empty() => {
                    touched.extend(set.routes.iter().flat_map(|route| &route.hosts));
                }
                Entry::Listeners(_) => {}
                _ => return,
            }
        }
        // A host that has only closures has the rules of the wildcard over it.
        if touched.iter().any(|host| host.is_wildcard()) && self.closures().next().is_some() {
            return;
        }
        let mut virtual_hosts = known.clone();
        virtual_hosts.retain(|host, _| !touched.contains(host));
        virtual_hosts.extend(virtual_hosts::build(self, |host| touched.contains(host)));
        // Another thread may have worked out the same meanwhile.
        let _ = self.virtual_hosts.set(virtual_hosts);
    }
}
