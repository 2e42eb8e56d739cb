//! Why an order failed, and whose fault that is.

use chrono::{DateTime, TimeDelta, Utc};
use http::StatusCode;
use instant_acme::{Error, Problem};

use super::transport::Deferred;

/// The errors that a CA gives whatever the host is.
const GENERAL_ERRORS: [&str; 5] = [
    "serverInternal",
    "badNonce",
    "accountDoesNotExist",
    "externalAccountRequired",
    "userActionRequired",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    /// The CA refused this host.
    Host,
    /// The CA or the cluster is unavailable.
    Authority,
    /// The CA takes no more for now. It does not say whether that goes for the host, its domain or the account.
    RateLimit,
    /// The CA was not asked, since it can never issue for the name.
    Name,
}

#[derive(Debug)]
pub struct Failure {
    pub blame: Blame,
    pub why: String,
    /// The time from the CA's Retry-After.
    pub retry_after: Option<DateTime<Utc>>,
}

impl Failure {
    pub fn new(blame: Blame, why: impl Into<String>) -> Self {
        Self {
            blame,
            why: why.into(),
            retry_after: None,
        }
    }
}

/// The last part of the problem's URN.
pub fn type_of(problem: &Problem) -> &str {
    problem
        .r#type
        .as_deref()
        .and_then(|urn| urn.rsplit(':').next())
        .unwrap_or("error")
}

impl From<&Problem> for Failure {
    fn from(problem: &Problem) -> Self {
        let type_ = type_of(problem);
        let blame = match type_ {
            "rateLimited" => Blame::RateLimit,
            _ if GENERAL_ERRORS.contains(&type_) => Blame::Authority,
            _ => Blame::Host,
        };
        Self::new(
            blame,
            format!(
                "{type_}: {}",
                problem.detail.as_deref().unwrap_or("no detail")
            ),
        )
    }
}

impl From<&Deferred> for Failure {
    fn from(deferred: &Deferred) -> Self {
        let said = deferred
            .problem
            .as_ref()
            .filter(|problem| problem.r#type.is_some())
            .map(Self::from);
        let Self { blame, why, .. } =
            said.unwrap_or_else(|| Self::new(Blame::Authority, deferred.to_string()));
        let blame = match deferred.status {
            StatusCode::TOO_MANY_REQUESTS => Blame::RateLimit,
            status if status.is_server_error() => Blame::Authority,
            _ => blame,
        };
        Self {
            blame,
            why,
            retry_after: deferred.until,
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        if let Some(deferred) = Deferred::of(&error) {
            return deferred.into();
        }
        match error {
            Error::Api(problem) => Self::from(&problem),
            // The CA's Retry-After is beyond the time that an order may take.
            Error::Timeout(Some(until)) => {
                let wait =
                    TimeDelta::from_std(until.saturating_duration_since(std::time::Instant::now()))
                        .ok();
                let retry_after = wait.map(|wait| Utc::now() + wait.min(TimeDelta::days(1)));
                Self {
                    retry_after,
                    ..Self::new(Blame::RateLimit, "the CA asks for more time")
                }
            }
            Error::Timeout(None) => {
                Self::new(Blame::Host, "the CA did not finish the order in time")
            }
            other => Self::new(
                Blame::Authority,
                format!("{:#}", anyhow::Error::from(other)),
            ),
        }
    }
}
