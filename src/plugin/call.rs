//! A request as plugins see it, and how they stop it.

use std::{collections::BTreeMap, net::IpAddr};

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

use super::Proofs;
use crate::model::{
    MAX_HEADER_CHANGES, Name, ObjectKey, PROBLEM_JSON, Refusal, RequestTarget, changeable_header,
};

/// Room for a large token.
const MAX_VALUE_BYTES: usize = 16 * 1024;

/// Header names, in their usual capitals, each with its new value or `None` to remove it.
pub type Changes = BTreeMap<String, Option<HeaderValue>>;

/// It has no `Debug`, so that a credential cannot reach a log.
#[derive(Clone)]
pub struct Call {
    pub method: String,
    /// Before any rewrite.
    pub target: RequestTarget,
    pub host: String,
    pub secure: bool,
    pub client: IpAddr,
    pub tenant: Name,
    /// The client's headers with `changes` made.
    pub headers: HeaderMap,
    pub changes: Changes,
    /// `Set-Cookie` lines for the client, whatever its response is.
    pub cookies: Vec<HeaderValue>,
    /// On egress, the caller's `NAMESPACE/NAME`.
    pub service_account: Option<Name>,
    /// Who the guards have found so far, in the order in which they ran.
    pub consumers: Vec<GuardConsumer>,
    pub proofs: Proofs,
}

/// A caller that a guard has named.
#[derive(Clone)]
pub struct GuardConsumer {
    pub name: Name,
    /// The object that declared the guard.
    pub declared_by: ObjectKey,
}

impl Call {
    pub fn scheme(&self) -> &'static str {
        if self.secure { "https" } else { "http" }
    }

    /// Sets a header, or removes it if `value` is blank. The error repeats neither, as either may hold a secret.
    pub fn change(&mut self, name: &str, value: &[u8]) -> Result<(), &'static str> {
        let (usual, name, value) = checked_header(name, value)?;
        if self.changes.len() >= MAX_HEADER_CHANGES && !self.changes.contains_key(&usual) {
            return Err("too many headers are changed");
        }
        match &value {
            Some(value) => drop(
                self.headers
                    .try_insert(name, value.clone())
                    .map_err(|_| "too many headers")?,
            ),
            None => drop(self.headers.remove(name)),
        }
        self.changes.insert(usual, value);
        Ok(())
    }
}

/// The name in its usual capitals and as a key, and the value unless it is blank.
pub(super) fn checked_header(
    name: &str,
    value: &[u8],
) -> Result<(String, HeaderName, Option<HeaderValue>), &'static str> {
    const BAD_NAME: &str = "the header's name is malformed, or is one that the gateway manages";
    let usual = changeable_header(name).map_err(|_| BAD_NAME)?;
    let name = HeaderName::try_from(name).map_err(|_| BAD_NAME)?;
    if value.len() > MAX_VALUE_BYTES {
        return Err("the header's value is over 16 KiB");
    }
    let value = HeaderValue::from_bytes(value.trim_ascii())
        .map_err(|_| "the header's value has a line break or control character")?;
    Ok((usual, name, (!value.is_empty()).then_some(value)))
}

/// Every value of a header, joined as HTTP allows.
pub fn joined(headers: &HeaderMap, name: &str) -> Option<Vec<u8>> {
    let values: Vec<_> = headers
        .get_all(name)
        .iter()
        .map(HeaderValue::as_bytes)
        .collect();
    let separator = if name.eq_ignore_ascii_case("cookie") {
        b"; "
    } else {
        b", "
    };
    (!values.is_empty()).then(|| values.join(&separator[..]))
}

/// What follows `scheme` in the Authorization header. Two such headers are none: the backend might read the other.
pub fn credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let mut values = headers.get_all(header::AUTHORIZATION).iter();
    let value = values.next()?;
    if values.next().is_some() {
        return None;
    }
    let (found, rest) = value.to_str().ok()?.split_once(' ')?;
    found.eq_ignore_ascii_case(scheme).then(|| rest.trim())
}

/// A response for the client, in place of the backend's.
#[derive(Debug)]
pub struct Denial(pub Box<http::Response<Vec<u8>>>);

impl Denial {
    pub fn problem(status: StatusCode, code: &str, detail: &str) -> Self {
        Self::document(status, Refusal::problem(status.as_u16(), code, detail))
    }

    /// A 401 that says which credentials are wanted.
    pub fn challenge(challenge: &str) -> Self {
        Self::from(Refusal::Unauthenticated).with(header::WWW_AUTHENTICATE, challenge)
    }

    /// `None` if `location` does not fit in a header.
    pub fn redirect(status: StatusCode, location: &str) -> Option<Self> {
        let answer = http::Response::builder()
            .status(status)
            .header(header::LOCATION, location.as_bytes());
        Some(Self(Box::new(answer.body(Vec::new()).ok()?)))
    }

    pub fn with(mut self, name: HeaderName, value: &str) -> Self {
        self.0
            .headers_mut()
            .extend(HeaderValue::from_str(value).ok().map(|value| (name, value)));
        self
    }

    /// Which of the gateway's own refusals it is, if any.
    pub fn refusal(&self) -> Option<Refusal> {
        self.0.extensions().get().copied()
    }

    fn document(status: StatusCode, body: String) -> Self {
        let mut response = http::Response::new(body.into_bytes());
        *response.status_mut() = status;
        Self(Box::new(response)).with(header::CONTENT_TYPE, PROBLEM_JSON)
    }
}

impl From<Refusal> for Denial {
    fn from(refusal: Refusal) -> Self {
        let status =
            StatusCode::from_u16(refusal.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut denial = Self::document(status, refusal.body());
        denial.0.extensions_mut().insert(refusal);
        match refusal {
            Refusal::Overloaded => denial.with(header::RETRY_AFTER, "1"),
            _ => denial,
        }
    }
}

/// Why a plugin does not let a request go on.
#[derive(Debug)]
pub(super) enum Stop {
    /// The plugin denied the request.
    Denied(Denial),
    /// The plugin failed. The cause is for the log, and holds no secret.
    Failed(Refusal, String),
}

impl Stop {
    pub fn broken(cause: impl Into<String>) -> Self {
        Self::Failed(Refusal::PluginFailed, cause.into())
    }
}

impl From<Denial> for Stop {
    fn from(denial: Denial) -> Self {
        Self::Denied(denial)
    }
}
