//! The DNS record that proves a domain, and the key that its token comes from.

use anyhow::{Context, anyhow, ensure};
use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use ring::{hmac, rand};

use crate::api::{DnsRecord, VerificationMethod};
use crate::model::Host;
use crate::operator::keys;

const SECRET: &str = "pointsman-installation-key";
const KEY_BYTES: usize = 32;
/// In hex, this fits one DNS label.
const TOKEN_BYTES: usize = 20;

/// It has no `Debug`, so that it cannot reach a log.
#[derive(Clone, PartialEq, Eq)]
pub struct InstallationKey(Vec<u8>);

impl InstallationKey {
    /// If the Secret has gone, it is made again from `known`, so that the records out there stay good.
    pub async fn load(secrets: &Api<Secret>, known: Option<&Self>) -> anyhow::Result<Self> {
        let fresh = known.cloned().map_or_else(Self::generate, Ok)?;
        let key = keys::read_or_create(secrets, SECRET, &fresh.0).await;
        let key = key.with_context(|| format!("cannot read or create the Secret {SECRET}"))?;
        ensure!(
            key.len() >= KEY_BYTES,
            "the Secret {SECRET} needs a \"key\" of at least {KEY_BYTES} bytes; restore it, or delete it to get a new one"
        );
        Ok(Self(key))
    }

    fn generate() -> anyhow::Result<Self> {
        let random = rand::generate::<[u8; KEY_BYTES]>(&rand::SystemRandom::new());
        Ok(Self(
            hex::encode(
                random
                    .map_err(|_| anyhow!("the system gave no random bytes"))?
                    .expose(),
            )
            .into(),
        ))
    }

    /// People have these in their zones, so the form can never change.
    pub fn record(&self, namespace: &str, domain: &Host, method: VerificationMethod) -> DnsRecord {
        let tag = hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA256, &self.0),
            format!("{namespace}/{domain}").as_bytes(),
        );
        let token = hex::encode(&tag.as_ref()[..TOKEN_BYTES]);
        let (type_, value) = match method {
            VerificationMethod::Txt => ("TXT", format!("pointsman-verify={token}")),
            // Whoever owned the target could answer TXT queries for the name. Nobody can own one under .invalid.
            VerificationMethod::Cname => ("CNAME", format!("{token}.pointsman-verify.invalid")),
        };
        DnsRecord {
            name: format!("_pointsman-verify.{domain}"),
            type_: type_.into(),
            value,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(key: &str, namespace: &str, domain: &str, method: VerificationMethod) -> DnsRecord {
        InstallationKey(key.into()).record(namespace, &Host::parse(domain).unwrap(), method)
    }

    #[test]
    fn the_records_keep_their_form() {
        // printf shop/example.com | openssl dgst -sha256 -hmac key
        let token = "0b653400c50f085a7e27ae089e49979adeb300ca";
        let txt = record("key", "shop", "Example.COM.", VerificationMethod::Txt);
        assert_eq!(
            (&*txt.name, &*txt.type_),
            ("_pointsman-verify.example.com", "TXT")
        );
        assert_eq!(txt.value, format!("pointsman-verify={token}"));
        let cname = record("key", "shop", "example.com", VerificationMethod::Cname);
        assert_eq!((&cname.name, &*cname.type_), (&txt.name, "CNAME"));
        assert_eq!(
            Host::parse(&cname.value).unwrap().as_str(),
            format!("{token}.pointsman-verify.invalid")
        );
    }

    #[test]
    fn the_token_differs_with_the_key_the_namespace_and_the_domain() {
        let inputs = [
            ("k", "a", "b.test"),
            ("other", "a", "b.test"),
            ("k", "ab", "b.test"),
            ("k", "a", "bb.test"),
        ]
        .into_iter();
        let values = inputs.map(|(key, namespace, domain)| {
            record(key, namespace, domain, Default::default()).value
        });
        assert_eq!(values.collect::<std::collections::HashSet<_>>().len(), 4);
    }
}
