//! Who serves a host, before and after. It is worked out once, and not for each line.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
    num::NonZeroUsize,
    rc::Rc,
};

use lru::LruCache;

use super::conditional::ConditionalRules;
use super::pods::{Pods, Routed};
use crate::model::{Action, Outcome, Request, VirtualHost};

/// Clients choose the hosts in a log, so there can be any number.
const CACHED_HOSTS: NonZeroUsize = NonZeroUsize::new(50_000).unwrap();
const MAX_HOST_BYTES: usize = 260;

/// All hosts under one wildcard have the same.
pub struct Site<'a> {
    pub before: Option<Servers<'a>>,
    pub after: Servers<'a>,
    pub is_unchanged: bool,
    /// The same for two sites that treat all requests alike, whichever objects they are made of.
    pub signature: u64,
}

/// Those of one table that have the host.
pub struct Servers<'a> {
    pub chart: &'a Pods<'a>,
    pub all: Vec<Server<'a>>,
}

pub struct Server<'a> {
    pods: &'a Pods<'a>,
    virtual_host: &'a VirtualHost,
    pub conditional: ConditionalRules<'a>,
}

pub struct Sites<'a> {
    before: Option<&'a [Pods<'a>]>,
    after: &'a [Pods<'a>],
    by_host: LruCache<String, Rc<Site<'a>>>,
    by_virtual_hosts: HashMap<Vec<*const VirtualHost>, Rc<Site<'a>>>,
}

impl<'a> Sites<'a> {
    pub fn new(before: Option<&'a [Pods<'a>]>, after: &'a [Pods<'a>]) -> Self {
        Self {
            before,
            after,
            by_host: LruCache::sparse(CACHED_HOSTS),
            by_virtual_hosts: HashMap::new(),
        }
    }

    pub fn of(&mut self, host: &str) -> Rc<Site<'a>> {
        if let Some(site) = self.by_host.get(host) {
            return site.clone();
        }
        let all = self.before.into_iter().flatten().chain(self.after);
        let virtual_hosts = all.filter_map(|pods| pods.table().virtual_host_for(host));
        let identity = virtual_hosts.map(std::sync::Arc::as_ptr).collect();
        let site = self.by_virtual_hosts.entry(identity).or_insert_with(|| {
            let before = self.before.map(|all| Servers::of(all, host));
            Rc::new(Site::new(before, Servers::of(self.after, host)))
        });
        if host.len() <= MAX_HOST_BYTES {
            self.by_host.put(host.into(), site.clone());
        }
        site.clone()
    }
}

impl<'a> Site<'a> {
    fn new(before: Option<Servers<'a>>, after: Servers<'a>) -> Self {
        let mut hasher = DefaultHasher::new();
        for servers in before.iter().chain([&after]) {
            servers.all.len().hash(&mut hasher);
            servers
                .all
                .iter()
                .for_each(|server| server.sign(&mut hasher));
        }
        Self {
            is_unchanged: before.as_ref().is_some_and(|before| before.equal(&after)),
            signature: hasher.finish(),
            before,
            after,
        }
    }

    /// Whether neither table has the host.
    pub fn is_unknown(&self) -> bool {
        self.after.all.is_empty() && self.before.as_ref().is_none_or(|it| it.all.is_empty())
    }
}

impl<'a> Servers<'a> {
    fn of(all: &'a [Pods<'a>], host: &str) -> Self {
        let servers = all.iter().filter_map(|pods| {
            let virtual_host = pods.table().virtual_host_for(host)?;
            Some(Server {
                pods,
                virtual_host,
                conditional: ConditionalRules::of(virtual_host),
            })
        });
        Self {
            chart: &all[0],
            all: servers.collect(),
        }
    }

    fn equal(&self, other: &Self) -> bool {
        let are_equal = |(a, b): (&Server<'_>, &Server<'_>)| {
            a.pods.listens_as(b.pods) && a.virtual_host == b.virtual_host
        };
        self.all.len() == other.all.len() && self.all.iter().zip(&other.all).all(are_equal)
    }

    /// By the first that has a route for it. The client is taken to follow a redirect to HTTPS.
    pub fn route(&self, request: &Request) -> Routed<'a> {
        let routed = match self.all.as_slice() {
            // A health check needs no host.
            [] => self.chart.route(None, request),
            all => all
                .iter()
                .find_map(|it| it.pods.route(Some(it.virtual_host), request)),
        };
        match routed {
            Some(Routed {
                outcome: Outcome::RedirectToHttps { .. },
                ..
            }) if !request.secure => self.route(&Request {
                secure: true,
                has_certificate: true,
                ..request.clone()
            }),
            Some(routed) => routed,
            None => Routed::nowhere(self.chart.table()),
        }
    }
}

impl Server<'_> {
    fn sign(&self, hasher: &mut impl Hasher) {
        self.pods.table().scope().hash(hasher);
        self.virtual_host.client_ca.is_some().hash(hasher);
        self.virtual_host.rules.len().hash(hasher);
        for rule in &self.virtual_host.rules {
            (&rule.route.matcher, rule.protocols, rule.is_guarded()).hash(hasher);
            if let Action::Split(legs) = &rule.action {
                legs.iter().for_each(|leg| leg.weight.hash(hasher));
            }
            for leg in rule.action.legs() {
                std::mem::discriminant(leg).hash(hasher);
                if let Some(forward) = leg.forward() {
                    (
                        &forward.backend.endpoints,
                        &forward.path.strip,
                        &forward.path.add,
                    )
                        .hash(hasher);
                }
                for step in leg.chain().iter().flat_map(|chain| &chain.plugins) {
                    step.binding.reference.hash(hasher);
                }
            }
        }
    }
}
