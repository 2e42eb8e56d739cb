//! Talks ACME.

use std::{pin::Pin, time::Duration};

use anyhow::{Context, ensure};
use axum::body::Bytes;
use instant_acme::{Account, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, Error, HttpClient};
use instant_acme::{Identifier, NewOrder, Order, OrderStatus, Problem, RetryPolicy};
use tokio::sync::Mutex;
use url::Url;

use super::account::AccountKey;
use super::queue::Blame;
use crate::model::Host;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(90));
/// The domains of CAs that browsers trust, which therefore issue only for names in the public DNS.
const PUBLIC_AUTHORITIES: [&str; 4] = ["letsencrypt.org", "zerossl.com", "pki.goog", "ssl.com"];
const PRIVATE_SUFFIXES: [&str; 6] = ["localhost", "test", "invalid", "example", "local", "internal"];
/// The errors that a CA gives whatever the host is.
const GENERAL_ERRORS: [&str; 5] =
    ["serverInternal", "badNonce", "accountDoesNotExist", "externalAccountRequired", "userActionRequired"];

/// A CA, and how to reach it.
pub struct Authority {
    pub(super) directory: Url,
    contact: Option<String>,
    http: reqwest::Client,
    /// With the thumbprint of the key that it was opened with.
    account: Mutex<Option<(String, Account)>>,
}

#[derive(Debug)]
pub(super) struct Failure {
    pub blame: Blame,
    pub why: String,
}

impl Authority {
    /// `roots` is PEM, and takes the place of the system's roots.
    pub fn new(directory: Url, email: Option<&str>, roots: Option<&[u8]>) -> anyhow::Result<Self> {
        let mut http = reqwest::Client::builder()
            .https_only(true)
            .timeout(REQUEST_TIMEOUT)
            .redirect(reqwest::redirect::Policy::none());
        if let Some(roots) = roots {
            let roots = reqwest::Certificate::from_pem_bundle(roots).unwrap_or_default();
            ensure!(!roots.is_empty(), "--acme-ca-file holds no certificate; give a file of PEM certificates");
            http = http.tls_certs_only(roots);
        }
        let http = http.build().context("cannot load the roots to check the CA against; see --acme-ca-file")?;
        Ok(Self { directory, contact: email.map(|email| format!("mailto:{email}")), http, account: Mutex::default() })
    }

    /// A chain for `host` and its key, in PEM. The agents answer the challenge from the table alone.
    pub(super) async fn order(&self, key: &AccountKey, host: &Host) -> Result<(String, String), Failure> {
        if is_hopeless(&self.directory, host) {
            let why = "a public CA cannot issue for a name outside the public DNS".into();
            return Err(Failure { blame: Blame::Name, why });
        }
        let account = self.account(key).await.map_err(|error| Failure {
            blame: Blame::Authority,
            why: format!("cannot open the gateway's account: {}", Failure::from(error).why),
        })?;
        let issued = issue(&account, host).await.map_err(Failure::from);
        if issued.as_ref().is_err_and(|failure| failure.blame == Blame::Authority) {
            *self.account.lock().await = None;
        }
        issued
    }

    /// A CA answers a key that it knows with the account that it has, so the key is all there is to keep.
    async fn account(&self, key: &AccountKey) -> Result<Account, Error> {
        let mut open = self.account.lock().await;
        if let Some((_, account)) = open.as_ref().filter(|(thumbprint, _)| *thumbprint == key.thumbprint) {
            return Ok(account.clone());
        }
        let builder = Account::builder_with_http(Box::new(Transport(self.http.clone())));
        let (account, _) = builder.create_from_key(key.for_signing()?, self.directory.to_string()).await?;
        if let Some(contact) = &self.contact
            && let Err(error) = account.update_contacts(&[contact]).await
        {
            tracing::warn!(%error, "the CA did not take --acme-email");
        }
        *open = Some((key.thumbprint.clone(), account.clone()));
        Ok(account)
    }
}

async fn issue(account: &Account, host: &Host) -> Result<(String, String), Error> {
    let mut order = account.new_order(&NewOrder::new(&[Identifier::Dns(host.to_string())])).await?;
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        if authorization.status == AuthorizationStatus::Pending {
            let mut challenge = authorization.challenge(ChallengeType::Http01).ok_or(Error::Unsupported("HTTP-01"))?;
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
        if let Some(problem) = authorization?.refresh().await?.challenges.iter().find_map(|tried| tried.error.clone()) {
            return Ok(problem);
        }
    }
    Ok(Problem { r#type: None, detail: Some("the CA gave no reason".into()), status: None, subproblems: Vec::new() })
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Api(problem) => {
                let type_ = problem.r#type.as_deref().and_then(|urn| urn.rsplit(':').next()).unwrap_or("error");
                let blame = if GENERAL_ERRORS.contains(&type_) { Blame::Authority } else { Blame::Host };
                Self { blame, why: format!("{type_}: {}", problem.detail.as_deref().unwrap_or("no detail")) }
            }
            Error::Timeout(_) => Self { blame: Blame::Host, why: "the CA did not finish the order in time".into() },
            other => Self { blame: Blame::Authority, why: format!("{:#}", anyhow::Error::from(other)) },
        }
    }
}

/// Any other CA may be a private one, which can issue for any name.
fn is_hopeless(directory: &Url, host: &Host) -> bool {
    let is_public = directory.host_str().and_then(psl::domain_str).is_some_and(|ca| PUBLIC_AUTHORITIES.contains(&ca));
    let top = host.suffixes().last().unwrap_or_default();
    is_public && (top == host.as_str() || PRIVATE_SUFFIXES.contains(&top))
}

/// The crate's own client has no time-out, and reads only the first certificate of a file.
struct Transport(reqwest::Client);

impl HttpClient for Transport {
    fn request(
        &self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let client = self.0.clone();
        Box::pin(async move {
            let sent = async { client.execute(request.map(reqwest::Body::wrap).try_into()?).await };
            let response = sent.await.map_err(|error| Error::Other(error.without_url().into()))?;
            Ok(http::Response::from(response).into())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_skipped_only_when_the_ca_is_public_and_the_name_is_not() {
        let skipped = |ca: &str, host: &str| is_hopeless(&ca.parse().unwrap(), &Host::parse(host).unwrap());
        let public = "https://acme-v02.api.letsencrypt.org/directory";
        for host in ["app.localhost", "shop.test", "db.corp.internal", "intranet"] {
            assert!(skipped(public, host), "{host}");
            assert!(!skipped("https://ca.corp.internal/acme", host), "{host}");
        }
        assert!(!skipped(public, "test.example.com"));
    }
}
