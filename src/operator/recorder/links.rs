//! Works out what an object's rows take from other objects.

use std::collections::{BTreeSet, HashMap};

use uuid::Uuid;

use crate::compiler::validate::{Checked, CheckedDomain, Dial, Port};
use crate::compiler::{Accepted, Compiled};
use crate::model::{Entry, Kind, Name, ObjectKey};
use crate::operator::store::{Links, Record, TenantRecord, object_id};
use crate::operator::view::{Observed, View};

pub struct Linker<'a> {
    compiled: &'a Compiled,
    /// The namespaces that have an object.
    namespaces: BTreeSet<&'a Name>,
    /// Each of those namespaces, listed under itself and under each ancestor.
    subtrees: HashMap<&'a Name, Vec<&'a Name>>,
    /// Upstreams' ids, by namespace and alias.
    upstreams: HashMap<(&'a Name, &'a Name), Uuid>,
}

impl<'a> Linker<'a> {
    pub fn new(view: &'a View) -> Self {
        let compiled = &*view.compiled;
        let mut namespaces = BTreeSet::new();
        let mut upstreams = HashMap::new();
        let mut previous = None;
        for key in view.observed.keys() {
            if previous.replace(&key.namespace) != Some(&key.namespace) {
                namespaces.insert(&key.namespace);
            }
            if key.kind == Kind::Upstream
                && let Some(accepted) = in_force(view, key)
                && let Ok(Checked::Upstream(checked)) = &accepted.object.checked
            {
                upstreams.insert(
                    (&key.namespace, &checked.upstream.alias),
                    object_id(&accepted.object),
                );
            }
        }
        let mut subtrees: HashMap<_, Vec<_>> = HashMap::new();
        for &namespace in &namespaces {
            compiled
                .tenants
                .lineage(namespace)
                .for_each(|above| subtrees.entry(above).or_default().push(namespace));
        }
        Self {
            compiled,
            namespaces,
            subtrees,
            upstreams,
        }
    }

    pub fn tenants(&self) -> impl Iterator<Item = TenantRecord> {
        let tenants = &self.compiled.tenants;
        self.namespaces.iter().map(|&name| TenantRecord {
            name: name.clone(),
            parent: tenants.parent(name).cloned(),
            limits: tenants.limits(name),
        })
    }

    pub fn has_namespace(&self, name: &Name) -> bool {
        self.namespaces.contains(name)
    }

    pub fn record(&self, observed: &'a Observed) -> Record<'a> {
        let object = &*observed.object;
        let accepted = self
            .compiled
            .memory
            .get(&object.key)
            .filter(|accepted| accepted.object.uid == object.uid);
        Record {
            object,
            status: &observed.status,
            detail: observed.detail.as_ref().map(|detail| &detail.status),
            accepted,
            links: accepted
                .map(|accepted| self.links(accepted))
                .unwrap_or_default(),
        }
    }

    fn links(&self, accepted: &Accepted) -> Links {
        let Compiled {
            tenants,
            grants,
            plugin_uses,
            ..
        } = self.compiled;
        let key = &accepted.object.key;
        let mut links = Links::default();
        match &accepted.object.checked {
            Ok(Checked::Domain(domain)) => links.projects = self.projects(&key.namespace, domain),
            Ok(Checked::Plugin(_)) => {
                links.used_by = plugin_uses.get(key).copied().unwrap_or_default()
            }
            Ok(Checked::Upstream(_) | Checked::Policy(_)) => links.plugins = self.plugins(key),
            Ok(Checked::Route(checked)) if key.kind == Kind::ServiceDomainMapping => {
                let host = checked
                    .route
                    .canonical_host
                    .as_ref()
                    .or(checked.route.hosts.first());
                let domain = host.and_then(|host| grants.domain_for(&key.namespace, host, tenants));
                links.domain = domain.map(|domain| object_id(domain));
                if let Some(Dial::Service {
                    port: Port::Name(_),
                    ..
                }) = checked.endpoint.as_ref().map(|it| &it.dial)
                {
                    let backend = self
                        .compiled
                        .table
                        .entries()
                        .get(key)
                        .and_then(Entry::backend);
                    links.port = backend.and_then(|backend| Some(backend.endpoints.first()?.port));
                }
            }
            Ok(Checked::Route(checked)) => {
                if let Some(alias) = checked.route.destination.aliases().next() {
                    let mut lineage = tenants.lineage(&key.namespace);
                    links.upstream = lineage
                        .find_map(|namespace| self.upstreams.get(&(namespace, alias)).copied());
                }
                if !checked.route.filters.plugins().is_empty() {
                    links.plugins = self.plugins(key);
                }
            }
            _ => {}
        }
        links
    }

    fn plugins(&self, key: &ObjectKey) -> Vec<Option<Uuid>> {
        let bindings = self
            .compiled
            .table
            .entries()
            .get(key)
            .into_iter()
            .flat_map(|entry| entry.bindings());
        let plugins = bindings.map(|binding| self.compiled.memory.get(binding.plugin()?));
        plugins
            .map(|plugin| plugin.map(|plugin| object_id(&plugin.object)))
            .collect()
    }

    fn projects(&self, owner: &Name, domain: &CheckedDomain) -> Vec<Name> {
        let grants_subtree = domain.projects.iter().any(|project| &**project == "*");
        let below = if grants_subtree {
            self.subtrees.get(owner)
        } else {
            None
        };
        let listed = domain
            .projects
            .iter()
            .chain([owner])
            .filter(|project| self.has_namespace(project));
        listed
            .chain(below.into_iter().flatten().copied())
            .collect::<BTreeSet<_>>()
            .into_iter()
            .cloned()
            .collect()
    }
}

fn in_force<'v>(view: &'v View, key: &ObjectKey) -> Option<&'v Accepted> {
    let uid = &view.observed.get(key)?.object.uid;
    view.compiled
        .memory
        .get(key)
        .filter(|accepted| accepted.object.uid == *uid)
}
