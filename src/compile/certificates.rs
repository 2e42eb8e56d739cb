//! Which certificates may be served.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use x509_parser::{extensions::GeneralName, parse_x509_certificate};

use super::{Grants, Problem, Reason, SecretFacts, Snapshot, Tenants};
use crate::model::{Destination, Entry, Host, Name, ObjectKey, Refusal, SecretName};

const FIELD: &str = "spec.tls.secretName";
const MAX_PEM_BYTES: usize = 64 * 1024;

/// The names that proxies pick a PEM certificate by, if `key` is its key. The error follows the Secret's name.
pub(super) fn certificate_names(chain: &[u8], key: &[u8]) -> Result<Vec<String>, String> {
    if chain.len() + key.len() > MAX_PEM_BYTES || str::from_utf8(chain).and(str::from_utf8(key)).is_err() {
        return Err(format!(
            "is not PEM text of at most {MAX_PEM_BYTES} bytes; put the chain in tls.crt and its key in tls.key"
        ));
    }
    let unreadable = "has a tls.crt that does not parse; put a PEM certificate chain in it";
    let chain: Vec<_> = CertificateDer::pem_slice_iter(chain).collect::<Result<_, _>>().map_err(|_| unreadable)?;
    let (_, leaf) = parse_x509_certificate(chain.first().ok_or(unreadable)?).map_err(|_| unreadable)?;
    let alternatives = leaf.subject_alternative_name().map_err(|_| unreadable)?;
    let names = alternatives.iter().flat_map(|found| &found.value.general_names).filter_map(|name| match name {
        GeneralName::DNSName(name) => Some(*name),
        _ => None,
    });
    let mut names: Vec<String> = names.map(str::to_ascii_lowercase).collect();
    if names.is_empty() {
        return Err("has a certificate with no DNS names; issue one with the hosts as subject alternative names".into());
    }
    // Both proxies also pick by the common name, and Traefik splits names at commas.
    names.extend(leaf.subject().iter_common_name().filter_map(|name| name.as_str().ok()).map(str::to_ascii_lowercase));
    let names: BTreeSet<_> = names
        .iter()
        .flat_map(|name| name.split(','))
        .map(|name| name.trim().trim_end_matches('.').to_owned())
        .collect();

    let key = PrivateKeyDer::from_pem_slice(key)
        .map_err(|_| "has a tls.key that does not parse; put an unencrypted PEM key in it")?;
    rustls::sign::CertifiedKey::from_der(chain.clone(), key, &rustls::crypto::ring::default_provider())
        .map_err(|_| "has a tls.key that is not the certificate's, or is not RSA 2048-4096, P-256, P-384 or Ed25519; replace the pair")?;
    Ok(names.into_iter().collect())
}

/// Why the Secret `name` cannot serve `hosts`.
pub(super) fn unfit(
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
        Some(Ok(names)) => {
            let host = hosts.iter().find(|host| !names.iter().any(|name| host.is_covered_by(name)))?;
            format!("has a certificate that does not cover {host}; issue one that does")
        }
    };
    Some((Refusal::InvalidCertificate, invalid(name, &why)))
}

fn invalid(name: &str, why: &str) -> Problem {
    Problem::new(Reason::InvalidCertificate, FIELD, format!("the Secret {name:?} {why}"))
}

/// Proxies pick a certificate by the names in it. So one that names another namespace's host would be served there.
/// Fails the routes that bring such a certificate, and says which they are.
pub(super) fn withhold_foreign(
    entries: &mut BTreeMap<ObjectKey, Entry>,
    snapshot: &Snapshot,
    grants: &Grants,
    tenants: &Tenants,
) -> Vec<(ObjectKey, Problem)> {
    let routes = || {
        entries
            .iter()
            .filter_map(|(key, entry)| if let Entry::Route(route) = entry { Some((key, route)) } else { None })
    };
    let names_of = |secret: &SecretName| snapshot.secrets.get(secret)?.certificate.as_ref().ok();
    let secrets: BTreeSet<SecretName> =
        routes().filter_map(|(key, route)| Some((key.namespace.clone(), route.certificate.clone()?))).collect();
    if secrets.is_empty() {
        return Vec::new();
    }
    // Each host's namespaces, each with the names of a certificate that it brings.
    let mut servers: HashMap<&Host, HashMap<&Name, Option<&Vec<String>>>> = HashMap::new();
    let mut under: HashMap<String, BTreeSet<&Host>> = HashMap::new();
    for (key, route) in routes() {
        let brought = route.certificate.clone().and_then(|name| names_of(&(key.namespace.clone(), name)));
        for host in &route.hosts {
            let known = servers.entry(host).or_default().entry(&key.namespace).or_default();
            *known = known.or(brought);
            under.entry(Host::wildcard_over(host.as_str()).unwrap_or_default()).or_default().insert(host);
        }
    }
    let trespasses = |namespace: &Name, names: &Vec<String>, name: &String| {
        let Ok(named) = Host::parse(name) else { return name.contains('*') };
        let is_others = |host: &Host| servers.get(host).is_some_and(|on_host| !on_host.contains_key(namespace));
        let is_ungranted = |host: &Host| !grants.allows(namespace, host, tenants);
        if named.is_wildcard() {
            return under.get(name).into_iter().flatten().any(|host| is_others(host) && is_ungranted(host));
        }
        if is_others(&named) {
            // Namespaces under one Domain may each hold a copy of one certificate for all their hosts.
            return is_ungranted(&named) || !servers[&named].values().any(|theirs| *theirs == Some(names));
        }
        let wildcard = Host::wildcard_over(name).and_then(|wildcard| Host::parse(&wildcard).ok());
        wildcard.is_some_and(|wildcard| is_others(&wildcard)) && is_ungranted(&named)
    };
    let withheld: HashMap<_, _> = (secrets.iter())
        .filter_map(|secret| {
            let names = names_of(secret)?;
            let name = names.iter().find(|name| trespasses(&secret.0, names, name))?;
            let why = format!(
                "has a certificate that also names {name:?}, which another namespace serves; issue one without it"
            );
            Some((secret.clone(), invalid(&secret.1, &why)))
        })
        .collect();

    let failed = entries.iter_mut().filter_map(|(key, entry)| {
        let Entry::Route(route) = entry else { return None };
        let problem = withheld.get(&(key.namespace.clone(), route.certificate.clone()?))?;
        Arc::make_mut(route).destination = Destination::Broken(Refusal::InvalidCertificate);
        Some((key.clone(), problem.clone()))
    });
    failed.collect()
}
