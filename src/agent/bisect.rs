//! When a proxy refuses a config, finds what it objects to, so that one object cannot hold the others back.

use std::{collections::BTreeSet, sync::Arc};

use super::delivery::Delivery;
use super::desired::Desired;
use super::load::Reload;
use super::proof::LoadError;
use super::refused::{Part, content};
use crate::cluster::bundle::Source;
use crate::render::KeyPair;

const MAX_BISECT_LOADS: usize = 64;
/// A certificate that is left out may uncover another. What is left after this many loads waits for the next turn.
const MAX_CERTIFICATE_LOADS: usize = 4;

impl Delivery {
    /// Leaves out all that changed, then puts it back by halves.
    pub(super) async fn bisect(
        &mut self,
        wanted: &Arc<Desired>,
        mut left_out: BTreeSet<Part>,
        why: String,
    ) -> Result<(), LoadError> {
        let mut suspects = suspects(wanted, self.proven.as_ref().map(|(proven, _)| &**proven));
        suspects.retain(|part| left_out.insert(part.clone()));
        if suspects.is_empty() {
            return Err(LoadError::Refused(why));
        }
        self.load_without(wanted, &left_out).await?;
        // Groups that are known to be refused, with the reason.
        let mut groups = vec![(&suspects[..], why)];
        let mut loads = 0;
        while let Some((group, why)) = groups.pop() {
            if let [part] = group {
                tracing::warn!(
                    ?part,
                    "the proxy refuses one change, which is left out: {why}"
                );
                self.refused.add(part.clone(), wanted, why);
                continue;
            }
            if loads >= MAX_BISECT_LOADS {
                return Err(LoadError::Refused(why));
            }
            for half in group.chunks(group.len().div_ceil(2)) {
                let rest = left_out
                    .iter()
                    .filter(|part| half.binary_search(part).is_err())
                    .cloned()
                    .collect();
                loads += 1;
                match self.load_without(wanted, &rest).await {
                    Ok(()) => left_out = rest,
                    Err(LoadError::Refused(why)) => groups.push((half, why)),
                    Err(away) => return Err(away),
                }
            }
        }
        Ok(())
    }

    /// Also leaves out the certificates that the proxy turns out not to show.
    pub(super) async fn load_without(
        &mut self,
        wanted: &Arc<Desired>,
        parts: &BTreeSet<Part>,
    ) -> Result<(), LoadError> {
        let mut loads = 0;
        loop {
            let parts = parts | &self.refused.still_in(wanted);
            let next = without(
                wanted,
                &parts,
                self.proven.as_ref().map(|(proven, _)| &**proven),
            );
            let result = self.load(next.clone(), Reload::IfNeeded).await;
            let Err(LoadError::NotShown(unseen)) = &result else {
                return result;
            };
            for (source, why) in unseen {
                tracing::warn!(?source, "a certificate is left out: {why}");
                self.refused
                    .add(Part::Certificate(source.clone()), wanted, why.clone());
                // Until now it was picked for no host, so it was never proven, and is nothing to fall back on.
                if let Some((proven, _)) = &mut self.proven
                    && proven.certificates.get(source) == next.certificates.get(source)
                {
                    Arc::make_mut(proven).certificates.remove(source);
                }
            }
            loads += 1;
            if loads == MAX_CERTIFICATE_LOADS {
                return result;
            }
        }
    }
}

/// What differs from the config that the proxy has. With none to fall back on, only certificates are suspected: a table
/// with routes missing would let requests fall through to others.
fn suspects(wanted: &Desired, proven: Option<&Desired>) -> Vec<Part> {
    let objects = proven
        .into_iter()
        .flat_map(|proven| wanted.table.differences(&proven.table))
        .cloned()
        .map(Part::Object);
    let is_new = |(source, pair): &(&Source, &KeyPair)| {
        proven.and_then(|proven| proven.certificates.get(source)) != Some(pair)
    };
    objects
        .chain(
            wanted
                .certificates
                .iter()
                .filter(is_new)
                .map(|(source, _)| Part::Certificate(source.clone())),
        )
        .collect()
}

/// `wanted`, but with each of `parts` as it is in `proven`. A guarded object that is not there is closed.
fn without(
    wanted: &Arc<Desired>,
    parts: &BTreeSet<Part>,
    proven: Option<&Desired>,
) -> Arc<Desired> {
    if parts.is_empty() {
        return wanted.clone();
    }
    let mut entries = wanted.table.entries().clone();
    let mut certificates = wanted.certificates.clone();
    for part in parts {
        let (entry, pair) = proven
            .map(|proven| content(proven, part))
            .unwrap_or_default();
        match part {
            Part::Object(key) => {
                let entry = entry.or_else(|| wanted.table.closed_plainly(key));
                entries.remove(key);
                entries.extend(entry.map(|entry| (key.clone(), entry)));
            }
            Part::Certificate(source) => {
                certificates.remove(source);
                certificates.extend(pair.map(|pair| (source.clone(), pair)));
            }
        }
    }
    let table = Arc::new(wanted.table.with_entries(entries));
    let checksum = wanted.checksum.clone();
    let authorities = wanted.authorities.clone();
    let lacking = wanted.lacking.clone();
    // One that a listener or a route brings may be among the parts.
    let default_pair = match table.default_certificate().cloned().map(Source::Copy) {
        Some(source) if wanted.certificates.contains_key(&source) => {
            certificates.get(&source).cloned()
        }
        source => source.and(wanted.default_pair.clone()),
    };
    Arc::new(Desired {
        default_pair,
        table,
        certificates,
        authorities,
        checksum,
        lacking,
    })
}
