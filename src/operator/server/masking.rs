//! Takes out of a table what a tenant's reports would otherwise show of the objects that it inherits from.

use std::sync::Arc;

use crate::model::{Backend, BasePath, Entry, Host, Table};
use crate::operator::store::Scope;

/// Stands for the endpoints of an Upstream that a tenant inherits and may not see.
pub const HIDDEN_HOST: &str = "inherited.invalid";
const HIDDEN_SECRET: &str = "(another namespace's)";

pub fn masked(table: &Table, scope: &Scope) -> Table {
    let mut entries = table.entries().clone();
    for (key, entry) in &mut entries {
        match entry {
            Entry::Upstream(upstream) if !scope.has(&key.namespace) => {
                hide_destination(Arc::make_mut(&mut Arc::make_mut(upstream).backend));
            }
            // Reports leave out its other values themselves, as those decide what a route does.
            Entry::Policy(policy)
                if !scope.has(&key.namespace) && !policy.filters.plugins().is_empty() =>
            {
                for binding in Arc::make_mut(policy).filters.plugins_mut() {
                    binding.config = Arc::new(serde_json::json!({}));
                    binding.secrets.clear();
                }
            }
            Entry::RouteSet(set) if scope.has(&key.namespace) => {
                for upstream in &mut Arc::make_mut(set).upstreams {
                    if upstream.backend.tls.is_some() {
                        hide_secrets(Arc::make_mut(&mut Arc::make_mut(upstream).backend), scope);
                    }
                }
            }
            _ => {}
        }
    }
    table.with_entries(entries)
}

fn hide_destination(backend: &mut Backend) {
    let hidden = |host: &Option<Host>| host.as_ref().and(Host::parse(HIDDEN_HOST).ok());
    backend.base = BasePath::default();
    backend.health_check = None;
    backend.host = hidden(&backend.host);
    backend.endpoints.truncate(1);
    for endpoint in &mut backend.endpoints {
        endpoint.host = HIDDEN_HOST.into();
        endpoint.port = 443;
        endpoint.tls = true;
        endpoint.weight = 1;
    }
    if let Some(tls) = backend.tls.as_mut().map(Arc::make_mut) {
        tls.server_name = hidden(&tls.server_name);
        tls.alt_names.clear();
    }
    hide_secrets(backend, &Scope::Only(Vec::new()));
}

/// A route's client certificate may be its Gateway's, and its CAs those of another namespace's Service.
fn hide_secrets(backend: &mut Backend, scope: &Scope) {
    let Some(tls) = backend.tls.as_mut().map(Arc::make_mut) else {
        return;
    };
    if tls
        .authority_secret()
        .is_some_and(|(namespace, _)| !scope.has(&namespace))
    {
        tls.ca_secret = Some(HIDDEN_SECRET.into());
    }
    if tls
        .identity_secret()
        .is_some_and(|(namespace, _)| !scope.has(&namespace))
    {
        tls.client_secret = Some(HIDDEN_SECRET.into());
    }
}
