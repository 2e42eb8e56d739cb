//! Whether a Secret can serve a route's hosts.

use crate::compiler::{Problem, Reason, SecretFacts};
use crate::model::{Host, Name, Refusal};

const FIELD: &str = "spec.tls.secretName";

/// Why the Secret `name` cannot serve `hosts`.
pub(in crate::compiler) fn unfit(
    name: &Name,
    facts: Option<&SecretFacts>,
    hosts: &[Host],
    offline: bool,
) -> Option<(Refusal, Problem)> {
    let why = match facts.map(|facts| &facts.certificate) {
        None if offline => return None,
        None => {
            let message = format!("there is no Secret {name:?} in this namespace; create it");
            return Some((Refusal::SecretNotFound, Problem::new(Reason::SecretNotFound, FIELD, message)));
        }
        Some(Err(why)) => why.clone(),
        Some(Ok(names)) if names.valid_for.is_empty() => {
            "has a certificate with no DNS names; issue one with the hosts as subject alternative names".into()
        }
        Some(Ok(names)) => {
            let host = hosts.iter().find(|host| !names.cover(host))?;
            format!("has a certificate that does not cover {host}; issue one that does")
        }
    };
    Some((Refusal::InvalidCertificate, invalid(name, &why)))
}

pub(super) fn invalid(name: &str, why: &str) -> Problem {
    Problem::new(
        Reason::InvalidCertificate,
        FIELD,
        format!("the Secret {name:?} {why}"),
    )
}
