//! The pods' addresses as the compiler sees them.

use std::{collections::HashSet, net::IpAddr, sync::Arc};

use parking_lot::{Mutex, MutexGuard};

use super::PodOwners;
use crate::model::Name;

/// Edits leave addresses behind that nothing names any more. Past this many, one whole compile finds those in use.
const MAX_ASKED: usize = 20_000;

/// Pods come and go all the time, and few objects name an address. So this notes which ones it was asked about, and
/// only a change of those needs a compile. The notes have no effect on the answers.
#[derive(Clone, Debug, Default)]
pub struct PodAddresses {
    owners: PodOwners,
    asked: Arc<Mutex<HashSet<IpAddr>>>,
}

impl PodAddresses {
    pub fn new(owners: PodOwners) -> Self {
        Self {
            owners,
            asked: Arc::default(),
        }
    }

    pub fn following(earlier: &Self, owners: PodOwners) -> Self {
        if earlier.is_outdated(&owners) || earlier.asked().len() > MAX_ASKED {
            Self::new(owners)
        } else {
            Self {
                owners,
                asked: earlier.asked.clone(),
            }
        }
    }

    pub fn owner(&self, address: IpAddr) -> Option<&Name> {
        self.asked().insert(address);
        self.owners.owner(address)
    }

    pub fn has(&self, owners: &PodOwners) -> bool {
        self.owners == *owners
    }

    /// Whether `owners` would change an answer that has been given.
    pub fn is_outdated(&self, owners: &PodOwners) -> bool {
        self.asked()
            .iter()
            .any(|address| self.owners.owner(*address) != owners.owner(*address))
    }

    /// Whether what was compiled with `earlier` still holds.
    pub fn answers_as(&self, earlier: &Self) -> bool {
        Arc::ptr_eq(&self.asked, &earlier.asked)
    }

    fn asked(&self) -> MutexGuard<'_, HashSet<IpAddr>> {
        self.asked.lock()
    }
}
