//! Settles the certificates of all namespaces, when only some of them have been compiled again.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::foreign::Withheld;
use crate::model::{Entry, Host, Name, ObjectKey, Protocols};

type Entries = BTreeMap<ObjectKey, Entry>;

/// What of a route bears on the certificates that hosts show.
#[derive(PartialEq, Eq, Hash)]
struct Served<'a> {
    namespace: &'a Name,
    hosts: &'a [Host],
    certificate: Option<&'a Name>,
    has_fit_certificate: bool,
    protocols: Protocols,
    orders_no_certificate: bool,
    gateway: Option<&'a ObjectKey>,
}

/// Whether the namespaces of `keys` serve the same hosts with the same certificates in both.
pub(in crate::compiler) fn serve_alike(
    keys: &[&ObjectKey],
    now: &Entries,
    before: &Entries,
) -> bool {
    served(keys, now) == served(keys, before)
}

fn served<'a>(keys: &[&'a ObjectKey], entries: &'a Entries) -> HashSet<Served<'a>> {
    let mut served = HashSet::new();
    for key in keys.iter().filter(|key| !key.kind.is_gateway_api()) {
        let routes = entries.get(key).into_iter().flat_map(Entry::routes);
        served.extend(routes.map(|route| Served {
            namespace: &key.namespace,
            hosts: &route.hosts,
            certificate: route.certificate.as_ref(),
            has_fit_certificate: route.fit_certificate().is_some(),
            protocols: route.protocols,
            orders_no_certificate: route.orders_no_certificate,
            gateway: route.gateway(),
        }));
    }
    served
}

/// The earlier result of the namespaces that keep theirs.
pub(in crate::compiler) struct Kept<'a, F> {
    pub entries: &'a Entries,
    pub withheld: &'a BTreeMap<ObjectKey, Withheld>,
    pub is_kept: F,
}

impl<F: Fn(&Name) -> bool> Kept<'_, F> {
    /// Gives their routes back the certificates that they lost, so that those compete again.
    pub fn reopen(&self, entries: &mut Entries) {
        for (key, withheld) in self
            .withheld
            .iter()
            .filter(|(key, _)| (self.is_kept)(&key.namespace))
        {
            entries.insert(key.clone(), withheld.before.clone());
        }
    }

    /// Puts back the entries that have lost the same as before. Returns the namespaces of the rest.
    pub fn restore(
        &self,
        entries: &mut Entries,
        withheld: &BTreeMap<ObjectKey, Withheld>,
    ) -> BTreeSet<Name> {
        let mut outdated = BTreeSet::new();
        let keys = withheld.keys().chain(self.withheld.keys());
        for key in keys.filter(|key| (self.is_kept)(&key.namespace)) {
            let has_same_problems = withheld.get(key).map(|it| &it.problems)
                == self.withheld.get(key).map(|it| &it.problems);
            match self.entries.get(key) {
                Some(kept)
                    if has_same_problems
                        && entries.get(key).map(Entry::routes) == Some(kept.routes()) =>
                {
                    entries.insert(key.clone(), kept.clone());
                }
                _ => drop(outdated.insert(key.namespace.clone())),
            }
        }
        outdated
    }
}
