//! The certificates that have been issued, each in a Secret that agents watch.

use std::{collections::HashMap, sync::Arc};

use chrono::{DateTime, Utc};
use k8s_openapi::api::core::v1::Secret;
use kube::runtime::watcher::Event;
use url::Url;

use crate::cluster::bundle::{GatewaySecret, Source};
use crate::compiler::SecretFacts;
use crate::model::Host;
use crate::model::x509::{Leaf, Validity};

/// The CA that issued it. After a move to another, such as from staging to production, all are ordered again.
const DIRECTORY_ANNOTATION: &str = "pointsman.dev/acme-directory";

/// The default stands for a certificate that cannot be used.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Lifetime {
    pub renew_at: DateTime<Utc>,
    pub expires: DateTime<Utc>,
    /// The CA's id for the certificate, if this CA issued it.
    pub renewal_id: Option<Arc<str>>,
    /// When the CA would have it renewed.
    pub advised: Option<DateTime<Utc>>,
}

impl Lifetime {
    pub fn is_due(&self, now: DateTime<Utc>) -> bool {
        self.renew_at <= now || self.advised.is_some_and(|advised| advised <= now)
    }
}

pub type Lifetimes = HashMap<Host, Lifetime>;

#[derive(Default)]
pub struct IssuedCertificates {
    /// `None` until the first list is complete.
    pub lifetimes: Option<Lifetimes>,
    listing: Lifetimes,
}

impl IssuedCertificates {
    pub fn apply(&mut self, event: Event<Secret>, directory: &Url) {
        match (event, &mut self.lifetimes) {
            (Event::Init, _) => self.listing.clear(),
            (Event::InitApply(secret), _) => self.listing.extend(read(secret, directory)),
            (Event::InitDone, lifetimes) => *lifetimes = Some(std::mem::take(&mut self.listing)),
            (Event::Apply(secret), Some(lifetimes)) => lifetimes.extend(read(secret, directory)),
            (Event::Delete(secret), Some(lifetimes)) => {
                read(secret, directory).and_then(|(host, _)| lifetimes.remove(&host));
            }
            (_, None) => {}
        }
    }
}

pub fn to_secret(host: &Host, chain: String, key: String, directory: &Url) -> Secret {
    let data = [
        ("tls.crt".to_owned(), chain.into_bytes()),
        ("tls.key".to_owned(), key.into_bytes()),
    ];
    let mut secret = GatewaySecret {
        source: Source::Issued(host.clone()),
        data: Arc::new(data.into()),
    }
    .to_secret();
    secret
        .metadata
        .annotations
        .get_or_insert_default()
        .insert(DIRECTORY_ANNOTATION.into(), directory.to_string());
    secret
}

pub fn read(secret: Secret, directory: &Url) -> Option<(Host, Lifetime)> {
    let issuer = secret
        .metadata
        .annotations
        .as_ref()?
        .get(DIRECTORY_ANNOTATION);
    let is_ours = issuer.is_some_and(|issuer| issuer == directory.as_str());
    let GatewaySecret {
        source: Source::Issued(host),
        data,
    } = GatewaySecret::of(secret)?
    else {
        return None;
    };
    let fits = SecretFacts::of(&data)
        .certificate
        .is_ok_and(|names| names.cover(&host));
    let lifetime = match data.get("tls.crt") {
        Some(chain) if fits => lifetime(chain).unwrap_or_default(),
        _ => Lifetime::default(),
    };
    Some((
        host,
        if is_ours {
            lifetime
        } else {
            Lifetime {
                renew_at: DateTime::UNIX_EPOCH,
                renewal_id: None,
                ..lifetime
            }
        },
    ))
}

fn lifetime(chain: &[u8]) -> Option<Lifetime> {
    let Leaf {
        validity: Validity {
            not_before,
            not_after,
        },
        renewal_id,
        ..
    } = Leaf::parse(chain)?;
    let renew_at = not_before + (not_after - not_before) * 2 / 3;
    Some(Lifetime {
        renew_at,
        expires: not_after,
        renewal_id: renewal_id.map(Arc::from),
        advised: None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lifetime_of(name: &str, issuer: &str) -> Lifetime {
        let mut params = rcgen::CertificateParams::new([name.to_owned()]).unwrap();
        params.not_before = rcgen::date_time_ymd(2030, 1, 1);
        params.not_after = rcgen::date_time_ymd(2030, 4, 1);
        let key = rcgen::KeyPair::generate().unwrap();
        let chain = params.self_signed(&key).unwrap().pem();
        let secret = to_secret(
            &Host::parse("a.test").unwrap(),
            chain,
            key.serialize_pem(),
            &issuer.parse().unwrap(),
        );
        read(secret, &"https://ca.test/".parse().unwrap())
            .unwrap()
            .1
    }

    #[test]
    fn a_certificate_of_ninety_days_is_renewed_after_sixty() {
        let Lifetime {
            renew_at, expires, ..
        } = lifetime_of("a.test", "https://ca.test/");
        assert_eq!(renew_at.to_string(), "2030-03-02 00:00:00 UTC");
        assert_eq!(expires.to_string(), "2030-04-01 00:00:00 UTC");
    }

    #[test]
    fn one_from_another_ca_or_for_another_host_is_replaced_at_once() {
        assert_eq!(
            lifetime_of("a.test", "https://staging.ca.test/").renew_at,
            DateTime::UNIX_EPOCH
        );
        assert_eq!(
            lifetime_of("b.test", "https://ca.test/"),
            Lifetime::default()
        );
    }
}
