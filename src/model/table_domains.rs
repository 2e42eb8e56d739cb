//! The verified Domains in a table, which keep their names from other namespaces' wildcards.

use super::owned_domain::OwnedDomain;
use super::{DomainIndex, Entry, Host, Name, Ownership, Table, TenantTree};

impl TenantTree for Table {
    fn is_within(&self, namespace: &Name, ancestor: &Name) -> bool {
        self.lineage(namespace).contains(&ancestor)
    }
}

pub(super) fn domain_index(table: &Table) -> DomainIndex<OwnedDomain> {
    let mut index = DomainIndex::default();
    for (key, entry) in table.entries() {
        if let Entry::Domain(domain) = entry {
            let owned = OwnedDomain {
                owner: key.namespace.clone(),
                domain: domain.clone(),
            };
            index.add(domain.name.clone(), owned);
        }
    }
    index
}

pub(super) struct TableDomains<'a> {
    table: &'a Table,
    index: DomainIndex<OwnedDomain>,
}

impl<'a> TableDomains<'a> {
    pub fn of(table: &'a Table) -> Self {
        let index = domain_index(table);
        Self { table, index }
    }

    pub fn names(&self) -> impl Iterator<Item = &Host> {
        self.index.iter().map(|(name, _)| name)
    }

    /// A host under no Domain is open to all.
    pub fn allow(&self, namespace: &Name, host: &Host) -> bool {
        let ownership = self.index.ownership(namespace, host, self.table);
        !matches!(ownership, Ownership::Withheld)
    }

    pub fn withhold_any_part(&self, namespace: &Name, name: &Host) -> bool {
        self.index.withholds_any_part(namespace, name, self.table)
    }
}
