//! Lets the agent take a virtual host over with no reload, as a reload closes every connection.
//!
//! Each virtual host first looks for a file that is named after it. While that is there, its
//! requests go to the agent, which has the newest routes.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::Builder;
use super::config::{Route, Test};
use crate::model::{Host, Table, VirtualHost};

/// Stands for the hosts that no virtual host serves. No host has this name.
pub const UNMATCHED_MARKER: &str = "-";

/// Caddy would take a `*` for a pattern, and no host has a `_`.
pub fn marker_name(host: &Host) -> String {
    host.as_str().replace('*', "_")
}

impl Builder<'_> {
    /// The routes of a virtual host, after the check for its marker. Its digest is noted.
    pub fn marked_virtual_host(
        &mut self,
        table: &Table,
        host: &Host,
        virtual_host: &VirtualHost,
    ) -> Vec<Route> {
        if self.sidecar.is_none() {
            return self.virtual_host(table, host, virtual_host);
        }
        self.digest = DefaultHasher::new();
        let mut routes = Vec::from_iter(self.marker_check(&marker_name(host)));
        let is_refused_by_caddy = self.relayed_hosts.is_some_and(|hosts| hosts.contains(host));
        if is_refused_by_caddy || self.abilities.relays_whole(virtual_host) {
            routes.push(Route::always(self.hand_over()));
        } else {
            routes.extend(self.virtual_host(table, host, virtual_host));
        }
        (&routes, virtual_host.any_depth).hash(&mut self.digest);
        self.host_digests.insert(host.clone(), self.digest.finish());
        routes
    }

    pub fn marker_check(&mut self, marker: &str) -> Option<Route> {
        let is_marked = Test::FileExists {
            root: self.sidecar?.takeover_dir(),
            name: format!("/{marker}"),
        };
        Some(Route::when([is_marked.into()], self.hand_over()))
    }
}
