//! Which certificates to load, so that both proxies show a valid one wherever there is one. The time is an argument.
//!
//! Neither can be told which certificate a host gets. Caddy takes one with the exact name, expired or not, before any
//! wildcard, and of several a valid one. Traefik takes the one whose sorted names come last, whatever its dates.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, OnceLock},
};

use chrono::{DateTime, Utc};
use foldhash::HashMap;
use rustls::pki_types::{CertificateDer, pem::PemObject};

use crate::cluster::bundle::Source;
use crate::model::x509::{self, Leaf, Validity};
use crate::model::{Engine, Host};

/// Stands for the `*` of a wildcard host. No host has this label.
const ANY_LABEL: &str = "_";

pub struct Candidate {
    der: Arc<CertificateDer<'static>>,
    validity: Validity,
    dns_names: BTreeSet<String>,
    /// The key under which Traefik stores the certificate. Of several with one key, it keeps the first.
    key: String,
    /// The whole chain.
    pem: Arc<str>,
    /// Worked out only if it is asked for.
    is_trusted: OnceLock<bool>,
}

impl Candidate {
    pub fn new(leaf: Leaf, pem: Arc<str>, engine: Engine) -> Self {
        let common_name = leaf.common_name.filter(|name| !name.is_empty());
        let others = leaf
            .dns_names
            .iter()
            .cloned()
            .chain(leaf.addresses.iter().map(ToString::to_string));
        let others = others.filter(|name| Some(name) != common_name.as_ref());
        let mut names: Vec<_> = others
            .chain(common_name.clone())
            .map(|name| name.to_lowercase())
            .collect();
        names.sort();
        // That engine keeps an RSA certificate beside another, for the clients that can check no other.
        if engine == Engine::Native && leaf.is_rsa {
            names.push(" RSA".into());
        }
        Self {
            der: Arc::new(leaf.der),
            validity: leaf.validity,
            dns_names: leaf
                .dns_names
                .iter()
                .map(|name| name.to_ascii_lowercase())
                .collect(),
            key: names.join(","),
            pem,
            is_trusted: OnceLock::new(),
        }
    }

    fn is_trusted(&self) -> bool {
        *self.is_trusted.get_or_init(|| {
            x509::is_trusted(&Vec::from_iter(
                CertificateDer::pem_slice_iter(self.pem.as_bytes()).flatten(),
            ))
        })
    }
}

/// A handshake that shows whether a certificate is loaded.
#[derive(Clone, PartialEq, Eq)]
pub struct Expectation {
    pub host: Host,
    /// The certificate itself, and any other that a proxy may pick for `host` in its place.
    pub accepted: Arc<[Arc<CertificateDer<'static>>]>,
}

impl Expectation {
    pub fn server_name(&self) -> String {
        self.host.as_str().replace('*', ANY_LABEL)
    }
}

#[derive(Default)]
pub struct Choice {
    pub left_out: BTreeSet<Source>,
    /// For each loaded certificate that a proxy may pick for some host.
    pub expected: BTreeMap<Source, Expectation>,
    /// When a certificate next becomes valid or expires, so that the choice may differ.
    pub until: Option<DateTime<Utc>>,
}

type Offer<'a> = (&'a Source, &'a Candidate);

pub fn choose<'a>(
    offers: &[Offer<'_>],
    hosts: impl Iterator<Item = &'a Host> + Clone,
    now: DateTime<Utc>,
) -> Choice {
    let is_valid = |(_, candidate): &Offer<'_>| candidate.validity.contains(now);
    // Of copies with the same names, only the best.
    let mut kept: BTreeMap<&str, Offer<'_>> = BTreeMap::new();
    for offer in offers {
        let rank = |offer: &Offer<'_>| (is_valid(offer), offer.1.validity.not_after);
        let best = kept.entry(&offer.1.key).or_insert(*offer);
        if rank(offer) > rank(best) {
            *best = *offer;
        }
    }
    if !kept.values().all(is_valid) {
        let by_name = ByName::of(kept.values());
        for host in hosts.clone() {
            let covering = by_name.covering(host);
            for ((source, candidate), is_exact) in
                covering.iter().filter(|(offer, _)| !is_valid(offer))
            {
                let valid = || covering.iter().filter(|(offer, _)| is_valid(offer));
                let Some(last_valid_key) = valid().map(|((_, candidate), _)| &candidate.key).max()
                else {
                    break;
                };
                let has_valid_exact = valid().any(|(_, is_exact)| *is_exact);
                let hides_a_valid_one =
                    (*is_exact && !has_valid_exact) || candidate.key > *last_valid_key;
                if hides_a_valid_one && valid().all(|(offer, _)| may_replace(offer, source)) {
                    kept.remove(candidate.key.as_str());
                }
            }
        }
    }
    let is_kept = |(source, candidate): &&Offer<'_>| {
        kept.get(&*candidate.key)
            .is_some_and(|(it, _)| it == source)
    };
    let dates = offers
        .iter()
        .flat_map(|(_, candidate)| [candidate.validity.not_before, candidate.validity.not_after]);
    Choice {
        left_out: offers
            .iter()
            .filter(|offer| !is_kept(offer))
            .map(|(source, _)| (*source).clone())
            .collect(),
        expected: expectations(&ByName::of(kept.values()), hosts),
        until: dates.filter(|date| *date > now).min(),
    }
}

/// An expiry must not hand a host to a certificate that another tenant made up.
fn may_replace((source, candidate): &Offer<'_>, expired: &Source) -> bool {
    match (source, expired) {
        (Source::Issued(_), _) => true,
        (Source::Copy((namespace, _)), Source::Copy((own, _))) if namespace == own => true,
        (Source::Copy(_), _) => candidate.is_trusted(),
    }
}

/// Each certificate is asked for on the host where it has the fewest rivals.
fn expectations<'a>(
    by_name: &ByName<'_>,
    hosts: impl Iterator<Item = &'a Host>,
) -> BTreeMap<Source, Expectation> {
    let mut expected: BTreeMap<Source, Expectation> = BTreeMap::new();
    for host in hosts {
        let mut picks = by_name.covering(host);
        let has_exact = picks.iter().any(|(_, is_exact)| *is_exact);
        let Some(last_key) = picks
            .iter()
            .map(|&((_, candidate), _)| &candidate.key)
            .max()
        else {
            continue;
        };
        picks.retain(|((_, candidate), is_exact)| {
            *is_exact == has_exact || candidate.key == *last_key
        });
        let accepted: Arc<[_]> = picks
            .iter()
            .map(|((_, candidate), _)| candidate.der.clone())
            .collect();
        for ((source, _), _) in picks {
            if expected
                .get(source)
                .is_none_or(|known| known.accepted.len() > accepted.len())
            {
                expected.insert(
                    source.clone(),
                    Expectation {
                        host: host.clone(),
                        accepted: accepted.clone(),
                    },
                );
            }
        }
    }
    expected
}

#[derive(Default)]
struct ByName<'a> {
    exact: HashMap<&'a str, Vec<Offer<'a>>>,
    /// Wildcard certificates, by the domain that follows `*.`.
    wildcards: HashMap<&'a str, Vec<Offer<'a>>>,
}

impl<'a> ByName<'a> {
    fn of<'b>(offers: impl Iterator<Item = &'b Offer<'a>>) -> Self
    where
        'a: 'b,
    {
        let mut by_name = Self::default();
        for &(source, candidate) in offers {
            for name in &candidate.dns_names {
                let place = match name.strip_prefix("*.") {
                    Some(parent) => by_name.wildcards.entry(parent),
                    None => by_name.exact.entry(name),
                };
                place.or_default().push((source, candidate));
            }
        }
        by_name
    }

    /// Each with whether it has the exact name.
    fn covering(&self, host: &Host) -> Vec<(Offer<'a>, bool)> {
        let exact = self.exact.get(host.as_str()).into_iter().flatten();
        let wildcards = host
            .suffixes()
            .nth(1)
            .and_then(|parent| self.wildcards.get(parent))
            .into_iter()
            .flatten();
        let wildcards = wildcards.filter(|(_, candidate)| {
            host.is_wildcard() || !candidate.dns_names.contains(host.as_str())
        });
        exact
            .map(|offer| (*offer, true))
            .chain(wildcards.map(|offer| (*offer, false)))
            .collect()
    }
}
