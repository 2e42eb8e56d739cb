//! An object while its claims are being settled.

use std::sync::Arc;

use super::registry::Claim;
use super::version::Version;
use crate::compiler::lookups::Lookup;
use crate::compiler::{Object, Problem};
use crate::model::{Host, Name};

/// A number of objects that a group of namespaces may have.
pub struct Quota {
    pub pool: Name,
    pub max: usize,
    /// The Tenant's field that sets it.
    pub limit: &'static str,
}

pub(super) struct Claimant<'a> {
    pub object: &'a Arc<Object>,
    pub current: Version,
    /// The last accepted spec, if there is one.
    pub last: Option<&'a Arc<Object>>,
    /// The version of `last`, unless that is `current`.
    pub earlier: Option<Box<Version>>,
    /// The Secrets of `earlier`, which are wanted only if it stays in force.
    pub earlier_secrets: Vec<Lookup>,
    pub held_hosts: &'a [Host],
    pub quota: Option<Quota>,
    /// It is an edit that gives up its old claims before it has the new ones.
    pub releases_early: bool,
    /// Why `current` did not get its claims.
    pub lost: Option<Problem>,
}

impl Claimant<'_> {
    pub fn is_running(&self) -> bool {
        self.current.refused.is_empty() && self.lost.is_none()
    }

    pub fn fallback(&self) -> &Version {
        self.earlier.as_deref().unwrap_or(&self.current)
    }

    /// The claims of the last accepted spec, without those on hosts where it was not served.
    pub fn held_claims(&self) -> impl Iterator<Item = &Claim> {
        let claims = self.last.map_or(&[][..], |_| &self.fallback().claims);
        claims.iter().filter(|claim| {
            claim
                .host()
                .is_none_or(|host| self.held_hosts.binary_search(host).is_ok())
        })
    }
}
