//! The condition `BackendsReady`.

use std::{collections::HashMap, time::Duration};

use tokio::time::Instant;

use crate::cluster::discovery::service_for;
use crate::model::{Backend, Destination, Entry, Name, ObjectKey};
use crate::operator::view::View;

/// A Service may be without a ready pod for this long, as when its only one is replaced, and no status changes.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Backends {
    /// No Service with pods stands behind the object, so it has no such condition.
    NoPods,
    Ready,
    /// A Service has only just been seen without a ready pod. What is written stays until then.
    Undecided(Instant),
    /// A Service has no ready pod. Holds the condition's message.
    Unready(String),
}

impl Backends {
    fn severity(&self) -> u8 {
        match self {
            Self::NoPods => 0,
            Self::Ready => 1,
            Self::Undecided(_) => 2,
            Self::Unready(_) => 3,
        }
    }
}

/// Works out backend readiness for the objects of one view.
pub struct Readiness<'a> {
    view: &'a View,
    now: Instant,
    by_alias: HashMap<(&'a Name, &'a Name), Backends>,
}

impl<'a> Readiness<'a> {
    pub fn new(view: &'a View, now: Instant) -> Self {
        Self {
            view,
            now,
            by_alias: HashMap::new(),
        }
    }

    pub fn of(&mut self, key: &'a ObjectKey) -> Backends {
        let table = self.view.served();
        let namespace = &key.namespace;
        let alias = match table.entries().get(key) {
            Some(Entry::Upstream(upstream)) => &upstream.alias,
            Some(Entry::Route(route)) => match &route.destination {
                Destination::Alias(alias) => alias,
                Destination::Backend(backend) => return self.backend(namespace, backend),
                Destination::Split(shares) => {
                    let each = shares
                        .iter()
                        .map(|share| self.alias(namespace, &share.alias));
                    return each
                        .max_by_key(Backends::severity)
                        .unwrap_or(Backends::NoPods);
                }
                Destination::Redirect(_) | Destination::Respond(_) | Destination::Broken(_) => {
                    return Backends::NoPods;
                }
            },
            Some(Entry::RouteSet(set)) => {
                let each = set
                    .upstreams
                    .iter()
                    .map(|upstream| self.backend(namespace, &upstream.backend));
                return each
                    .max_by_key(Backends::severity)
                    .unwrap_or(Backends::NoPods);
            }
            _ => return Backends::NoPods,
        };
        self.alias(namespace, alias)
    }

    fn alias(&mut self, namespace: &'a Name, alias: &'a Name) -> Backends {
        if let Some(known) = self.by_alias.get(&(namespace, alias)) {
            return known.clone();
        }
        let found = self.backend(
            namespace,
            &self.view.served().resolve(namespace, alias).backend,
        );
        self.by_alias
            .entry((namespace, alias))
            .or_insert(found)
            .clone()
    }

    fn backend(&self, namespace: &Name, backend: &Backend) -> Backends {
        let mut found = Backends::NoPods;
        for endpoint in &backend.endpoints {
            let Some(key) = service_for(
                &endpoint.host,
                endpoint.namespace.as_ref().unwrap_or(namespace),
            ) else {
                continue;
            };
            let port = endpoint.port;
            let mut unready = self.view.unready.get(&key).into_iter().flatten();
            match unready
                .find(|(unready, _)| [port, 0].contains(unready))
                .map(|(_, since)| *since + GRACE)
            {
                Some(due) if due > self.now => found = Backends::Undecided(due),
                Some(_) if key.0 == *namespace => {
                    let name = &key.1;
                    return Backends::Unready(format!(
                        "The Service {name:?} has no ready pod on port {port}; check its selector, its targetPort and its pods."
                    ));
                }
                Some(_) => {
                    return Backends::Unready(
                        "A Service of another namespace has no ready pod.".into(),
                    );
                }
                None => {
                    let has_pods = self
                        .view
                        .snapshot
                        .services
                        .get(&key)
                        .is_some_and(|it| it.external_name.is_none());
                    if has_pods && self.view.knows_pods && found == Backends::NoPods {
                        found = Backends::Ready;
                    }
                }
            }
        }
        found
    }
}
