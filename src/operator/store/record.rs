//! What is kept of one object or namespace, and the checksums by which a change is noticed.

use serde::Serialize;
use serde_json::{Map, Value};
use uuid::Uuid;

use super::{Recorded, object_id};
use crate::api::Status;
use crate::compiler::{Accepted, Limits, Object};
use crate::model::{Cost, Kind, Name, to_json};

/// The version of the JSON columns. It is part of each checksum, so raising it rewrites every row.
pub(super) const SCHEMA_VERSION: i32 = 1;

/// What an object's rows take from other objects.
#[derive(Clone, Debug, Default, Hash, Serialize)]
pub struct Links {
    /// A Route's Upstream.
    pub upstream: Option<Uuid>,
    /// The custom Plugin of each binding in order, with `auth` last.
    pub plugins: Vec<Option<Uuid>>,
    /// The Domain under which a mapping is served.
    pub domain: Option<Uuid>,
    /// The namespaces that a Domain is granted to.
    pub projects: Vec<Name>,
    /// How many objects bind a Plugin.
    pub used_by: usize,
    /// The number of a mapping's named port.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<u16>,
}

#[derive(Clone)]
pub struct Record<'a> {
    pub object: &'a Object,
    pub status: &'a Status,
    /// The other status fields of a Domain or Plugin.
    pub detail: Option<&'a Map<String, Value>>,
    pub accepted: Option<&'a Accepted>,
    pub links: Links,
}

#[derive(Serialize)]
pub(super) struct WholeStatus<'a> {
    #[serde(flatten)]
    common: &'a Status,
    #[serde(flatten)]
    detail: Option<&'a Map<String, Value>>,
    /// Kept so that no restart lets an object that is served grow past its namespace's limit.
    #[serde(rename = "costMillionths", skip_serializing_if = "Option::is_none")]
    cost: Option<Cost>,
}

impl Record<'_> {
    pub(super) fn whole_status(&self) -> WholeStatus<'_> {
        WholeStatus {
            common: self.status,
            detail: self.detail,
            cost: self.accepted.and_then(|accepted| accepted.cost),
        }
    }

    /// Whether it has a row in its kind's own table.
    pub(super) fn has_rows(&self) -> bool {
        let in_force = self
            .accepted
            .is_some_and(|accepted| accepted.object.checked.is_ok());
        match self.object.key.kind {
            Kind::Tenant => false,
            Kind::Route => in_force && self.links.upstream.is_some(),
            kind => in_force && kind.is_own(),
        }
    }

    /// What the store holds once this is written.
    pub fn summary(&self) -> Recorded {
        let spec = self.accepted.map(|accepted| &accepted.object.spec);
        let rows_checksum = checksum(&(SCHEMA_VERSION, spec, &self.links, self.detail));
        let held = self
            .accepted
            .map(|accepted| (accepted.object.generation, &accepted.hosts, accepted.cost));
        // Each replica works out another project's conditions by itself, at times of its own.
        let timeless = (!self.object.key.kind.is_own()).then(|| {
            let mut status = self.status.clone();
            status
                .conditions
                .iter_mut()
                .for_each(|condition| condition.last_transition_time.clear());
            status
        });
        let status = timeless.as_ref().unwrap_or(self.status);
        Recorded {
            id: object_id(self.object),
            checksum: checksum(&(
                rows_checksum,
                &self.object.uid,
                self.object.generation,
                held,
                status,
            )),
            rows_checksum,
            has_rows: self.has_rows(),
        }
    }

    /// Roughly what it adds to a statement.
    pub fn bytes(&self) -> usize {
        self.accepted
            .map_or(0, |accepted| accepted.object.spec.len())
    }
}

#[derive(Clone)]
pub struct TenantRecord {
    pub name: Name,
    pub parent: Option<Name>,
    pub limits: Limits,
}

impl TenantRecord {
    pub(super) fn settings(&self) -> [(&'static str, usize); 6] {
        let limits = &self.limits;
        [
            ("max_domains", limits.max_domains),
            ("max_domain_mappings_per_project", limits.max_mappings),
            (
                "max_concurrent_verifications",
                limits.max_concurrent_verifications,
            ),
            ("verification_rate_limit", limits.verification_rate_limit),
            ("max_auto_retry_attempts", limits.max_auto_retry_attempts),
            (
                "auto_retry_interval_hours",
                limits.auto_retry_interval_hours,
            ),
        ]
    }

    pub fn checksum(&self) -> i64 {
        checksum(&(&self.name, &self.parent, self.settings()))
    }
}

/// 40 bits, so that a database can add up millions of them.
fn checksum(value: &impl Serialize) -> i64 {
    let digest = ring::digest::digest(&ring::digest::SHA256, &to_json(value));
    digest
        .as_ref()
        .iter()
        .take(5)
        .fold(0, |sum, byte| sum << 8 | i64::from(*byte))
}
