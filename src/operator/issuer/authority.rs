//! Talks ACME.

use std::time::Duration;

use chrono::Utc;
use instant_acme::{Account, AuthorizationStatus, CertificateIdentifier, ChallengeType, Error};
use instant_acme::{Identifier, NewOrder, Order, OrderStatus, Problem, RetryPolicy};
use serde::Deserialize;
use tokio::{sync::Mutex, time::Instant};
use url::Url;

use super::account::AccountKey;
use super::binding::ExternalAccount;
use super::directory::Directory;
use super::failure::{Blame, Failure, type_of};
use super::renewal::{Advice, Window};
use super::transport::{Deferred, Transport, failed, retry_after};
use crate::model::Host;

const POLLING: RetryPolicy = RetryPolicy::new()
    .backoff(1.5)
    .timeout(Duration::from_secs(90));
const KEEP_DIRECTORY: Duration = Duration::from_secs(3600);
/// The domains of CAs that browsers trust, which therefore issue only for names in the public DNS.
const PUBLIC_AUTHORITIES: [&str; 4] = ["letsencrypt.org", "zerossl.com", "pki.goog", "ssl.com"];
const PRIVATE_SUFFIXES: [&str; 6] = [
    "localhost",
    "test",
    "invalid",
    "example",
    "local",
    "internal",
];

pub struct AuthorityOptions<'a> {
    pub directory: Url,
    pub email: Option<&'a str>,
    /// Root certificates in PEM, which replace the system's.
    pub roots: Option<Vec<u8>>,
    pub external_account: Option<ExternalAccount>,
    /// The port on which the CA requests challenges.
    pub http_port: u16,
}

/// A CA, and how to reach it.
pub struct Authority {
    pub(super) directory: Url,
    pub(super) http_port: u16,
    contact: Option<String>,
    external_account: Option<ExternalAccount>,
    http: Transport,
    /// The open account, with the thumbprint of the key that it was opened with.
    account: Mutex<Option<(String, Account)>>,
    urls: Mutex<Option<(Instant, Directory)>>,
}

impl Authority {
    pub fn new(options: AuthorityOptions<'_>) -> anyhow::Result<Self> {
        let AuthorityOptions {
            directory,
            email,
            roots,
            external_account,
            http_port,
        } = options;
        let http = Transport::new(roots.as_deref())?;
        let contact = email.map(|email| format!("mailto:{email}"));
        let (account, urls) = Default::default();
        Ok(Self {
            directory,
            http_port,
            contact,
            external_account,
            http,
            account,
            urls,
        })
    }

    /// A chain for `host` and its key, in PEM. The agents answer the challenge from the table alone. `replaces` is the
    /// renewal id of the host's present certificate.
    pub(super) async fn order(
        &self,
        key: &AccountKey,
        host: &Host,
        replaces: Option<&str>,
    ) -> Result<(String, String), Failure> {
        if is_hopeless(&self.directory, host) {
            return Err(Failure::new(
                Blame::Name,
                "a public CA cannot issue for a name outside the public DNS",
            ));
        }
        let account = self.account(key).await.map_err(|error| {
            let fix = match &error {
                Error::Api(problem) if type_of(problem) == "externalAccountRequired" => {
                    ", which needs the operator's --acme-eab-key-id and --acme-eab-hmac-key"
                }
                _ => "",
            };
            let Failure {
                why, retry_after, ..
            } = error.into();
            Failure {
                blame: Blame::Authority,
                why: format!("cannot open the gateway's account{fix}: {why}"),
                retry_after,
            }
        })?;
        let issued = issue(&account, host, replaces).await.map_err(Failure::from);
        if issued
            .as_ref()
            .is_err_and(|failure| failure.blame == Blame::Authority)
        {
            *self.account.lock().await = None;
        }
        issued
    }

    /// What the CA says about renewing a certificate. It takes no account.
    pub(super) async fn advice(&self, renewal_id: &str) -> Result<Advice, Error> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct RenewalInfo {
            suggested_window: Window,
        }

        let Some(url) = self.urls().await?.renewal_info else {
            return Ok(Advice::default());
        };
        let request = self
            .http
            .0
            .get(format!("{}/{renewal_id}", url.trim_end_matches('/')));
        let answer = self
            .http
            .send(request.build())
            .await?
            .error_for_status()
            .map_err(failed)?;
        let ask_again = retry_after(answer.headers(), Utc::now());
        Ok(Advice {
            window: Some(
                answer
                    .json::<RenewalInfo>()
                    .await
                    .map_err(failed)?
                    .suggested_window,
            ),
            ask_again,
        })
    }

    async fn urls(&self) -> Result<Directory, Error> {
        let mut known = self.urls.lock().await;
        if let Some((_, urls)) = known
            .as_ref()
            .filter(|(read, _)| read.elapsed() < KEEP_DIRECTORY)
        {
            return Ok(urls.clone());
        }
        let answer = self
            .http
            .send(self.http.0.get(self.directory.clone()).build())
            .await?;
        let urls: Directory = answer
            .error_for_status()
            .map_err(failed)?
            .json()
            .await
            .map_err(failed)?;
        *known = Some((Instant::now(), urls.clone()));
        Ok(urls)
    }

    /// A CA returns the existing account for a key that it knows, so only the key needs to be stored.
    async fn account(&self, key: &AccountKey) -> Result<Account, Error> {
        let mut open = self.account.lock().await;
        if let Some((_, account)) = open
            .as_ref()
            .filter(|(thumbprint, _)| *thumbprint == key.thumbprint)
        {
            return Ok(account.clone());
        }
        let builder = || Account::builder_with_http(Box::new(self.http.clone()));
        let url = || self.directory.to_string();
        let (account, _) = match &self.external_account {
            None => builder().create_from_key(key.for_signing()?, url()).await?,
            // Some CAs take a binding only once.
            Some(external) => match builder().from_key(key.for_signing()?, url()).await {
                Err(Error::Api(problem)) if type_of(&problem) != "badNonce" => {
                    external
                        .register(
                            &self.http,
                            &self.urls().await?,
                            key,
                            self.contact.as_deref(),
                        )
                        .await?;
                    builder().from_key(key.for_signing()?, url()).await?
                }
                found => found?,
            },
        };
        if let Some(contact) = &self.contact
            && let Err(error) = account.update_contacts(&[contact]).await
        {
            tracing::warn!(%error, "the CA did not take --acme-email");
        }
        *open = Some((key.thumbprint.clone(), account.clone()));
        Ok(account)
    }
}

/// A CA may exempt a replacement from its rate limits. It refuses one of another account's certificate, or a second one.
async fn new_order(account: &Account, host: &Host, replaces: Option<&str>) -> Result<Order, Error> {
    let names = [Identifier::Dns(host.to_string())];
    if let Some((authority, serial)) = replaces.and_then(|id| id.split_once('.')) {
        let id = CertificateIdentifier {
            authority_key_identifier: authority.into(),
            serial: serial.into(),
        };
        match account.new_order(&NewOrder::new(&names).replaces(id)).await {
            Err(error) if Deferred::of(&error).is_none() => {
                tracing::debug!(%host, %error, "cannot order a replacement")
            }
            ordered => return ordered,
        }
    }
    account.new_order(&NewOrder::new(&names)).await
}

async fn issue(
    account: &Account,
    host: &Host,
    replaces: Option<&str>,
) -> Result<(String, String), Error> {
    let mut order = new_order(account, host, replaces).await?;
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        if authorization.status == AuthorizationStatus::Pending {
            let mut challenge = authorization
                .challenge(ChallengeType::Http01)
                .ok_or(Error::Unsupported("HTTP-01"))?;
            // An order that an earlier leader began may be past this.
            if challenge.status == instant_acme::ChallengeStatus::Pending {
                challenge.set_ready().await?;
            }
        }
    }
    if order.poll_ready(&POLLING).await? != OrderStatus::Ready {
        return Err(why_invalid(&mut order).await?.into());
    }
    let key = order.finalize().await?;
    Ok((order.poll_certificate(&POLLING).await?, key))
}

async fn why_invalid(order: &mut Order) -> Result<Problem, Error> {
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        if let Some(problem) = authorization?
            .refresh()
            .await?
            .challenges
            .iter()
            .find_map(|tried| tried.error.clone())
        {
            return Ok(problem);
        }
    }
    Ok(Problem {
        r#type: None,
        detail: Some("the CA gave no reason".into()),
        status: None,
        subproblems: Vec::new(),
    })
}

/// Whether a public CA can never issue for `host`. Any other CA may be a private one, which can issue for any name.
fn is_hopeless(directory: &Url, host: &Host) -> bool {
    let is_public = directory
        .host_str()
        .and_then(psl::domain_str)
        .is_some_and(|ca| PUBLIC_AUTHORITIES.contains(&ca));
    let top = host.suffixes().last().unwrap_or_default();
    is_public && (top == host.as_str() || PRIVATE_SUFFIXES.contains(&top))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_skipped_only_when_the_ca_is_public_and_the_name_is_not() {
        let skipped =
            |ca: &str, host: &str| is_hopeless(&ca.parse().unwrap(), &Host::parse(host).unwrap());
        let public = "https://acme-v02.api.letsencrypt.org/directory";
        for host in ["app.localhost", "shop.test", "db.corp.internal", "intranet"] {
            assert!(skipped(public, host), "{host}");
            assert!(!skipped("https://ca.corp.internal/acme", host), "{host}");
        }
        assert!(!skipped(public, "test.example.com"));
    }
}
