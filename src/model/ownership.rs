//! Which verified Domain decides on a host, and whom it is granted to. The compiler and the
//! gateways both go by this.

use std::collections::HashMap;

use super::{Host, Name};

/// Stands for every descendant of a Domain's namespace.
const DESCENDANTS: &str = "*";

pub trait TenantTree {
    /// Whether `namespace` is `ancestor` or lies below it.
    fn is_within(&self, namespace: &Name, ancestor: &Name) -> bool;
}

pub trait Domain {
    fn owner(&self) -> &Name;

    /// The namespaces that it lists, sorted.
    fn projects(&self) -> &[Name];

    fn is_granted_to(&self, namespace: &Name, tree: &impl TenantTree) -> bool {
        let lists = |project: &str| {
            let found = self
                .projects()
                .binary_search_by(|listed| (**listed).cmp(project));
            found.is_ok()
        };
        self.owner() == namespace
            || lists(namespace)
            || (lists(DESCENDANTS) && tree.is_within(namespace, self.owner()))
    }
}

/// How a host stands to one namespace.
pub enum Ownership<'a, D> {
    /// No verified Domain is at or above it.
    Unowned,
    Granted(&'a D),
    /// The Domain that decides is not granted to the namespace.
    Withheld,
}

/// The verified Domains of each name.
#[derive(Clone, Debug)]
pub struct DomainIndex<D>(HashMap<Host, Vec<D>>);

impl<D> Default for DomainIndex<D> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<D: Domain> DomainIndex<D> {
    /// Of several Domains that grant one name, the first that was added counts.
    pub fn add(&mut self, name: Host, domain: D) {
        self.0.entry(name).or_default().push(domain);
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Host, &[D])> {
        self.0.iter().map(|(name, domains)| (name, &domains[..]))
    }

    /// The most specific Domain decides.
    pub fn ownership(
        &self,
        namespace: &Name,
        host: &Host,
        tree: &impl TenantTree,
    ) -> Ownership<'_, D> {
        let Some(deciding) = self.at_and_above(host).next() else {
            return Ownership::Unowned;
        };
        match granting(deciding, namespace, tree) {
            Some(domain) => Ownership::Granted(domain),
            None => Ownership::Withheld,
        }
    }

    /// Whether any verified name at or above `host` is not granted to `namespace`.
    pub fn withholds_any_part(
        &self,
        namespace: &Name,
        host: &Host,
        tree: &impl TenantTree,
    ) -> bool {
        self.at_and_above(host)
            .any(|domains| granting(domains, namespace, tree).is_none())
    }

    fn at_and_above(&self, host: &Host) -> impl Iterator<Item = &Vec<D>> {
        host.suffixes().filter_map(|suffix| self.0.get(suffix))
    }
}

fn granting<'a, D: Domain>(
    domains: &'a [D],
    namespace: &Name,
    tree: &impl TenantTree,
) -> Option<&'a D> {
    domains
        .iter()
        .find(|domain| domain.is_granted_to(namespace, tree))
}
