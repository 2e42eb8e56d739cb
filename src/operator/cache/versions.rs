//! The resource versions of a set that is watched by metadata alone.

use std::collections::HashMap;

use super::watches::Named;
use crate::cluster::Delta;
use crate::model::SecretName;

pub type Version = Box<str>;

#[derive(Default)]
pub struct Versions(HashMap<SecretName, Version>);

impl Versions {
    /// `None` if there is no such object.
    pub fn of(&self, name: &SecretName) -> Option<&Version> {
        self.0.get(name)
    }

    /// Gives the name, if the change is of one object.
    pub fn apply(&mut self, delta: Delta<Named<Version>>) -> Option<SecretName> {
        match delta {
            Delta::Put((name, version)) => {
                self.0.insert(name.clone(), version);
                return Some(name);
            }
            Delta::Gone((name, _)) => {
                self.0.remove(&name);
                return Some(name);
            }
            Delta::All(all) => self.0 = HashMap::from_iter(all),
            Delta::Interrupted | Delta::Refused => {}
        }
        None
    }
}
