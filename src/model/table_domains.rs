//! The verified Domains in a table, which keep their names from other namespaces' wildcards.

use super::{Domain, DomainIndex, Entry, Host, Name, Ownership, Table, TenantTree, VerifiedDomain};

struct OwnedDomain<'a> {
    owner: &'a Name,
    domain: &'a VerifiedDomain,
}

impl Domain for OwnedDomain<'_> {
    fn owner(&self) -> &Name {
        self.owner
    }

    fn projects(&self) -> &[Name] {
        &self.domain.projects
    }
}

impl TenantTree for Table {
    fn is_within(&self, namespace: &Name, ancestor: &Name) -> bool {
        self.lineage(namespace).contains(&ancestor)
    }
}

pub(super) struct TableDomains<'a> {
    table: &'a Table,
    index: DomainIndex<OwnedDomain<'a>>,
}

impl<'a> TableDomains<'a> {
    pub fn of(table: &'a Table) -> Self {
        let mut index = DomainIndex::default();
        for (key, entry) in table.entries() {
            if let Entry::Domain(domain) = entry {
                let owner = &key.namespace;
                index.add(domain.name.clone(), OwnedDomain { owner, domain });
            }
        }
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
