//! Keeps the names under a verified Domain from the wildcards of other namespaces on Gateways.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::{Entry, Host, Name, Table, is_default};

/// This is a stored format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct VerifiedDomain {
    pub name: Host,
    /// The namespaces that it is granted to besides its own. `*` stands for every descendant.
    #[serde(default, skip_serializing_if = "is_default")]
    pub projects: Vec<Name>,
    /// It also does what [`Entry::Reserved`] does.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_reserved: bool,
}

/// The verified Domains of each name, with their namespaces.
pub(super) struct VerifiedDomains<'a> {
    table: &'a Table,
    by_name: HashMap<&'a str, Vec<(&'a Name, &'a VerifiedDomain)>>,
}

impl<'a> VerifiedDomains<'a> {
    pub fn of(table: &'a Table) -> Self {
        let mut by_name: HashMap<_, Vec<_>> = HashMap::new();
        for (key, entry) in table.entries() {
            if let Entry::Domain(domain) = entry {
                by_name
                    .entry(domain.name.as_str())
                    .or_default()
                    .push((&key.namespace, &**domain));
            }
        }
        Self { table, by_name }
    }

    pub fn names(&self) -> impl Iterator<Item = &'a Host> {
        self.by_name
            .values()
            .filter_map(|domains| domains.first())
            .map(|(_, domain)| &domain.name)
    }

    /// The most specific Domain decides. A host under none is open to all.
    pub fn allow(&self, namespace: &Name, host: &Host) -> bool {
        let deciding = host.suffixes().find_map(|suffix| self.by_name.get(suffix));
        deciding.is_none_or(|domains| {
            domains
                .iter()
                .any(|(owner, domain)| self.is_granted(owner, domain, namespace))
        })
    }

    /// Whether `name` or a Domain above it is not granted to `namespace`.
    pub fn divide(&self, namespace: &Name, name: &Host) -> bool {
        let mut along = name
            .suffixes()
            .filter_map(|suffix| self.by_name.get(suffix));
        along.any(|domains| {
            !domains
                .iter()
                .any(|(owner, domain)| self.is_granted(owner, domain, namespace))
        })
    }

    fn is_granted(&self, owner: &Name, domain: &VerifiedDomain, namespace: &Name) -> bool {
        let lists = |project: &str| domain.projects.iter().any(|listed| **listed == *project);
        owner == namespace
            || lists(namespace)
            || (lists("*") && self.table.lineage(namespace).contains(&owner))
    }
}
