//! What requests are counted under.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{Endpoint, Entry, Forward, Host, Name, ObjectKey, Rule, Table, is_default};

/// All of it comes from the routing table, never from a request.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Series {
    /// `None` if no route took them.
    pub object: Option<ObjectKey>,
    pub host: Option<Host>,
    /// `None` if the gateway responded by itself.
    #[serde(skip_serializing_if = "is_default")]
    pub backend: Option<BackendName>,
    /// If no route took them, the namespace that has the host.
    #[serde(skip_serializing_if = "is_default")]
    pub host_owner: Option<Name>,
    /// If no route took them, the object that did until an edit which `autoRollback` watches.
    #[serde(skip_serializing_if = "is_default")]
    pub former_object: Option<ObjectKey>,
}

impl Series {
    /// The namespace whose requests they are.
    pub fn namespace(&self) -> Option<&Name> {
        self.object
            .as_ref()
            .map(|key| &key.namespace)
            .or(self.host_owner.as_ref())
    }
}

/// An endpoint as a route or an Upstream names it. Its pods count together.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BackendName {
    host: Name,
    port: u16,
    /// It is an ancestor's, which need not tell its descendants where it leads.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_inherited: bool,
}

impl BackendName {
    /// Stands for those past the limit on one object's series.
    pub fn other() -> Self {
        Self {
            host: "_other".into(),
            port: 0,
            is_inherited: false,
        }
    }
}

impl fmt::Display for BackendName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = self.host.trim_end_matches('.');
        let host = host
            .strip_suffix(".svc.cluster.local")
            .or(host.strip_suffix(".svc"))
            .unwrap_or(host);
        match self.port {
            0 => f.write_str(host),
            port => write!(f, "{host}:{port}"),
        }
    }
}

impl Table {
    /// For a request to `host` on ingress, before it has a backend.
    pub fn series(&self, object: Option<ObjectKey>, host: &str) -> Series {
        let name = self.virtual_host_name(host);
        let host_owner = name
            .filter(|_| object.is_none())
            .and_then(|name| self.sole_namespace_on(name));
        Series {
            object,
            host: name.cloned(),
            host_owner: host_owner.cloned(),
            ..Series::default()
        }
    }

    /// A host that several namespaces' routes name has no owner.
    fn sole_namespace_on(&self, host: &Host) -> Option<&Name> {
        let names_it = |rule: &&Rule| rule.route.hosts.contains(host);
        let rules = &self.virtual_hosts().get(host)?.rules;
        let first = &rules.iter().find(names_it)?.owner.namespace;
        let is_shared = rules
            .iter()
            .any(|rule| rule.owner.namespace != *first && names_it(&rule));
        (!is_shared).then_some(first)
    }

    /// For a request that was logged without the headers or the query that chose `object`. `None` if
    /// its rules on the host lead to different backends.
    pub fn forward_of(&self, object: &ObjectKey, host: &str) -> Option<Arc<Forward>> {
        let rules = self
            .virtual_host_for(host)?
            .rules
            .iter()
            .filter(|rule| rule.owner == *object);
        let mut forwards = rules.filter_map(|rule| rule.action.forward());
        let first = forwards.next()?;
        forwards
            .all(|other| other.backend == first.backend)
            .then(|| first.clone())
    }

    pub fn backend_name(&self, forward: &Forward, endpoint: &Endpoint) -> BackendName {
        let lacks_endpoints = |key| matches!(self.entries().get(key), Some(Entry::Upstream(it)) if !it.has_own_endpoints());
        let is_inherited = forward.upstream.as_ref().is_some_and(|key| {
            key.namespace != forward.chain.route.namespace || lacks_endpoints(key)
        });
        BackendName {
            host: endpoint.host.clone(),
            port: endpoint.port,
            is_inherited,
        }
    }
}
