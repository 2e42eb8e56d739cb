//! HTTP to the CA.

use std::{pin::Pin, time::Duration};

use anyhow::{Context, ensure};
use axum::body::Bytes;
use chrono::{DateTime, TimeDelta, Utc};
use http::{HeaderMap, StatusCode, header::RETRY_AFTER};
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient, Problem};
use reqwest::{Request, Response};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// The longest window of a public CA's rate limits.
const MAX_WAIT: TimeDelta = TimeDelta::days(7);

/// The crate's own client has no time-out, reads only the first certificate of a file, and drops `Retry-After` from
/// errors.
#[derive(Clone)]
pub struct Transport(pub reqwest::Client);

/// A response that asks for a later retry. It travels as [`Error::Other`].
#[derive(Debug, thiserror::Error)]
#[error("the CA answers {status}")]
pub struct Deferred {
    pub status: StatusCode,
    pub problem: Option<Problem>,
    pub until: Option<DateTime<Utc>>,
}

impl Transport {
    /// `roots` is PEM, and takes the place of the system's roots.
    pub fn new(roots: Option<&[u8]>) -> anyhow::Result<Self> {
        let mut http = reqwest::Client::builder()
            .https_only(true)
            .user_agent(concat!("pointsman/", env!("CARGO_PKG_VERSION")))
            .timeout(REQUEST_TIMEOUT)
            .redirect(reqwest::redirect::Policy::none());
        if let Some(roots) = roots {
            let roots = reqwest::Certificate::from_pem_bundle(roots).unwrap_or_default();
            ensure!(
                !roots.is_empty(),
                "--acme-ca-file holds no certificate; give a file of PEM certificates"
            );
            http = http.tls_certs_only(roots);
        }
        http.build()
            .map(Self)
            .context("cannot load the roots to check the CA against; see --acme-ca-file")
    }

    pub async fn send(&self, request: reqwest::Result<Request>) -> Result<Response, Error> {
        let response = self
            .0
            .execute(request.map_err(failed)?)
            .await
            .map_err(failed)?;
        let status = response.status();
        let until = retry_after(response.headers(), Utc::now());
        // A 400 may be a bad nonce, after which the crate tries again by itself.
        if status == StatusCode::TOO_MANY_REQUESTS || (status.as_u16() > 400 && until.is_some()) {
            return Err(Error::Other(Box::new(Deferred {
                status,
                problem: response.json().await.ok(),
                until,
            })));
        }
        Ok(response)
    }
}

impl HttpClient for Transport {
    fn request(
        &self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let transport = self.clone();
        Box::pin(async move {
            let response = transport
                .send(request.map(reqwest::Body::wrap).try_into())
                .await?;
            Ok(http::Response::from(response).into())
        })
    }
}

impl Deferred {
    pub fn of(error: &Error) -> Option<&Self> {
        if let Error::Other(cause) = error {
            cause.downcast_ref()
        } else {
            None
        }
    }
}

pub fn failed(error: reqwest::Error) -> Error {
    Error::Other(error.without_url().into())
}

/// Retry-After is a number of seconds, or a date.
pub fn retry_after(headers: &HeaderMap, now: DateTime<Utc>) -> Option<DateTime<Utc>> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let wait = match text.parse::<u64>() {
        Ok(seconds) => TimeDelta::from_std(Duration::from_secs(seconds)).unwrap_or(MAX_WAIT),
        Err(_) => DateTime::parse_from_rfc2822(text).ok()?.to_utc() - now,
    };
    Some(now + wait.clamp(TimeDelta::zero(), MAX_WAIT))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_at_most_a_week() {
        for (text, expected) in [
            ("120", Some(120)),
            ("Thu, 01 Jan 1970 01:00:00 GMT", Some(3600)),
            ("Wed, 31 Dec 1969 23:00:00 GMT", Some(0)),
            ("18446744073709551615", Some(7 * 86_400)),
            ("-5", None),
            ("soon", None),
        ] {
            let headers = HeaderMap::from_iter([(RETRY_AFTER, text.parse().unwrap())]);
            assert_eq!(
                retry_after(&headers, DateTime::UNIX_EPOCH).map(|time| time.timestamp()),
                expected,
                "{text}"
            );
        }
    }
}
