//! Chooses the certificates to load, and proves by handshakes that the proxy shows them.

mod choice;
mod handshake;
mod self_signed;
#[cfg(test)]
mod tests;

pub use self_signed::self_signed;

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Duration};

use chrono::{DateTime, Utc};
use foldhash::HashMap;
use futures::{StreamExt, stream};

use super::desired::Desired;
use super::proof::{LoadError, reachable};
use crate::cluster::bundle::Source;
use crate::model::Engine;
use crate::model::x509::Leaf;
use choice::{Candidate, Choice, Expectation};
use handshake::Handshaker;

const CONCURRENT_HANDSHAKES: usize = 8;
/// Before each round of handshakes. Traefik switches its ports one after another, and Caddy drops a connection or two
/// just after a load, so one wrong answer proves nothing.
const PAUSES_IN_MILLISECONDS: [u64; 5] = [0, 10, 50, 250, 1000];

pub struct Certificates {
    handshaker: Handshaker,
    engine: Engine,
    /// By their PEM.
    parsed: HashMap<Arc<str>, Option<Candidate>>,
    /// Of the last choice.
    expected: BTreeMap<Source, Expectation>,
    /// What handshakes have proven. A handshake is not repeated while it stays the same.
    shown: BTreeMap<Source, Expectation>,
    next_date: Option<DateTime<Utc>>,
}

impl Certificates {
    pub fn new(engine: Engine, https: SocketAddr) -> Result<Self, rustls::Error> {
        let (parsed, expected, shown) = Default::default();
        Ok(Self {
            handshaker: Handshaker::new(reachable(https))?,
            engine,
            parsed,
            expected,
            shown,
            next_date: None,
        })
    }

    /// `wanted`, less the certificates that a proxy would show in the place of a better one.
    pub fn choose(&mut self, wanted: Arc<Desired>) -> Arc<Desired> {
        let mut known = std::mem::take(&mut self.parsed);
        for pem in wanted.certificates.values().map(|pair| &pair.certificate) {
            let read = || {
                Leaf::parse(pem.as_bytes())
                    .map(|leaf| Candidate::new(leaf, pem.clone(), self.engine))
            };
            let parse = || known.remove(pem).unwrap_or_else(read);
            self.parsed.entry(pem.clone()).or_insert_with(parse);
        }
        let offers: Vec<_> = (wanted.certificates.iter())
            .filter_map(|(source, pair)| {
                Some((source, self.parsed.get(&pair.certificate)?.as_ref()?))
            })
            .collect();
        let Choice {
            left_out,
            mut expected,
            until,
        } = if offers.is_empty() {
            Choice::default()
        } else {
            choice::choose(
                &offers,
                wanted
                    .table
                    .virtual_hosts()
                    .keys()
                    .filter(|host| !host.is_any()),
                Utc::now(),
            )
        };
        // The choice may be among only some of the wanted certificates, so an earlier date stays until it has come.
        self.next_date = self.next_date.into_iter().chain(until).min();
        // The installation's default is no offer, and yet Caddy may pick it for the names that it has.
        let default = (wanted.default_pair.as_ref())
            .filter(|_| wanted.table.scope().is_none())
            .and_then(|pair| Leaf::parse(pair.certificate.as_bytes()));
        if let Some(Leaf { der, dns_names, .. }) = default {
            let der = Arc::new(der);
            for Expectation { host, accepted } in expected.values_mut() {
                if dns_names
                    .iter()
                    .any(|name| host.is_covered_by(&name.to_ascii_lowercase()))
                {
                    *accepted = accepted.iter().chain([&der]).cloned().collect();
                }
            }
        }
        self.expected = expected;
        if left_out.is_empty() {
            return wanted;
        }
        let mut chosen = Arc::unwrap_or_clone(wanted);
        chosen
            .certificates
            .retain(|source, _| !left_out.contains(source));
        Arc::new(chosen)
    }

    /// Says once that a certificate has expired or become valid.
    pub fn is_choice_outdated(&mut self) -> bool {
        self.next_date.take_if(|date| *date <= Utc::now()).is_some()
    }

    /// Call it when the proxy serves the last choice. Traefik skips a certificate that it cannot load, and says so
    /// only in its log.
    pub async fn prove(&mut self) -> Result<(), LoadError> {
        self.shown
            .retain(|source, shown| self.expected.get(source) == Some(shown));
        let mut away = None;
        for pause in PAUSES_IN_MILLISECONDS {
            let open: Vec<_> = self
                .unproven()
                .map(|(source, it)| (source.clone(), it.clone()))
                .collect();
            if open.is_empty() {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(pause)).await;
            let handshaker = &self.handshaker;
            let mut answers = stream::iter(open)
                .map(|(source, it)| async move {
                    (handshaker.shown(it.server_name()).await, source, it)
                })
                .buffer_unordered(CONCURRENT_HANDSHAKES);
            away = None;
            while let Some((answer, source, expectation)) = answers.next().await {
                match answer {
                    Ok(Some(leaf))
                        if expectation
                            .accepted
                            .iter()
                            .any(|accepted| **accepted == leaf) =>
                    {
                        self.shown.insert(source, expectation);
                    }
                    Ok(_) => {}
                    Err(error) => {
                        away = Some(error);
                        break;
                    }
                }
            }
        }
        if let Some(error) = away {
            return Err(LoadError::Away(format!("a TLS handshake fails: {error}")));
        }
        let unseen: Vec<_> = self
            .unproven()
            .map(|(source, it)| (source.clone(), why_unseen(source, it)))
            .collect();
        if unseen.is_empty() {
            Ok(())
        } else {
            Err(LoadError::NotShown(unseen))
        }
    }

    fn unproven(&self) -> impl Iterator<Item = (&Source, &Expectation)> {
        self.expected
            .iter()
            .filter(|(source, _)| !self.shown.contains_key(*source))
    }
}

fn why_unseen(source: &Source, expectation: &Expectation) -> String {
    let cause = "which the proxy cannot load; the proxy's log has the cause";
    match source {
        // The host may be another namespace's, under a wildcard.
        Source::Copy((_, name)) => {
            format!(
                "a TLS handshake does not show the certificate of the Secret {name:?}, {cause}. Issue another"
            )
        }
        Source::Issued(_) => {
            format!(
                "a TLS handshake does not show the certificate issued for {}, {cause}",
                expectation.host
            )
        }
    }
}
