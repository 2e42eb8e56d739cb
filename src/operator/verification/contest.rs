//! When a second namespace proves a name, the first's record is looked up again.
//!
//! Only a look-up that found a record counts as such a proof, so no tenant can start one for a name whose DNS it does
//! not control. The first loses the name only while the second's record stands where its own does not.

use std::{collections::HashMap, net::SocketAddr};

use chrono::{DateTime, Utc};

use super::dns::{self, Miss};
use crate::api::{DnsRecord, Verification, VerificationStatus};
use crate::model::{Host, Name};

/// The newest proof of a Domain's name by another namespace.
#[derive(Clone, Debug, PartialEq)]
pub struct Contest {
    pub proved_at: DateTime<Utc>,
    pub theirs: DnsRecord,
    /// One for each method, as a verified Domain's method may have been edited since.
    pub ours: [DnsRecord; 2],
}

#[derive(Clone, Debug, PartialEq)]
pub enum Finding {
    Kept,
    Gone,
    /// The lookup gave no result. Holds the reason.
    Unknown(String),
}

impl Contest {
    pub async fn look_up(&self, server: Option<SocketAddr>) -> Finding {
        let mut failure = None;
        for record in &self.ours {
            match dns::look_for(record, server).await {
                Ok(()) => return Finding::Kept,
                Err(Miss::Absent(_)) => {}
                Err(Miss::Failed(why)) => failure = Some(why),
            }
        }
        // A name with a CNAME has no other record, and a query for its TXT records may well fail.
        if let Some(why) = failure
            && self.theirs.type_ != "CNAME"
        {
            return Finding::Unknown(why);
        }
        match dns::look_for(&self.theirs, server).await {
            Ok(()) => Finding::Gone,
            Err(_) => Finding::Unknown(
                "neither namespace's record was found; create the one in status.record".into(),
            ),
        }
    }
}

pub struct Proof {
    pub namespace: Name,
    pub at: DateTime<Utc>,
    pub record: DnsRecord,
}

/// The proofs of each name.
#[derive(Default)]
pub struct Proofs(HashMap<Host, Vec<Proof>>);

impl Proofs {
    pub fn add(&mut self, namespace: &Name, name: &Host, status: &Verification) {
        // A Domain that took over an earlier one's proof has made no first attempt.
        if status.verification_status == Some(VerificationStatus::Verified)
            && status.first_verification_attempt.is_some()
            && let Some(at) = status.verified_at
            && let Some(record) = status.record.clone()
        {
            self.0.entry(name.clone()).or_default().push(Proof {
                namespace: namespace.clone(),
                at,
                record,
            });
        }
    }

    pub fn newest_against(&self, namespace: &Name, name: &Host) -> Option<&Proof> {
        let others = self
            .0
            .get(name)?
            .iter()
            .filter(|proof| proof.namespace != *namespace);
        others.max_by_key(|proof| proof.at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_another_namespaces_look_up_that_found_its_record_is_a_proof() {
        let name = Host::parse("example.com").unwrap();
        let proved = Verification {
            verification_status: Some(VerificationStatus::Verified),
            record: Some(DnsRecord {
                name: "name".into(),
                type_: "TXT".into(),
                value: "value".into(),
            }),
            first_verification_attempt: Some(DateTime::UNIX_EPOCH),
            verified_at: Some(DateTime::UNIX_EPOCH),
            ..Verification::default()
        };
        let mut proofs = Proofs::default();
        proofs.add(&"owner".into(), &name, &proved);
        proofs.add(
            &"heir".into(),
            &name,
            &Verification {
                first_verification_attempt: None,
                ..proved.clone()
            },
        );
        let pending = Verification {
            verification_status: Some(VerificationStatus::Pending),
            ..proved
        };
        proofs.add(&"claimant".into(), &name, &pending);
        assert!(proofs.newest_against(&"owner".into(), &name).is_none());
        assert_eq!(
            &*proofs
                .newest_against(&"heir".into(), &name)
                .unwrap()
                .namespace,
            "owner"
        );
    }
}
