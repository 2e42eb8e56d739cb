//! Proxies pick a certificate by the names in it, so one that names another namespace's host would be served there.
//! Whichever of the two was served first stays: [`CertifiedHosts`] refuses the host, and [`withhold_foreign`] the certificate.
//! Wildcards and copies are settled in [`super::rivals`].

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use super::rivals::{self, Rules};
use super::{CertificateNames, Certified, invalid};
use crate::compiler::claims::host_field;
use crate::compiler::validate::Checked;
use crate::compiler::{Accepted, Grants, Input, Problem, Reason, Snapshot, Tenants};
use crate::model::{
    Destination, Entry, Host, Name, ObjectKey, Protocols, Refusal, Route, SecretName,
};

/// The top-level domain of the default certificate, which Caddy picks by its name too.
const GATEWAYS_OWN: &str = "invalid";

/// Who serves each host, and with which certificates.
#[derive(Default)]
struct Servers<'a>(HashMap<&'a Host, Vec<(&'a Name, Option<&'a CertificateNames>)>>);

impl<'a> Servers<'a> {
    fn add(
        &mut self,
        hosts: &'a [Host],
        namespace: &'a Name,
        brought: Option<&'a CertificateNames>,
    ) {
        for host in hosts {
            let servers = self.0.entry(host).or_default();
            if !servers.contains(&(namespace, brought)) {
                servers.push((namespace, brought));
            }
        }
    }

    fn of(&self, name: &str) -> &[(&'a Name, Option<&'a CertificateNames>)] {
        Host::parse(name)
            .ok()
            .and_then(|host| self.0.get(&host))
            .map_or(&[], Vec::as_slice)
    }

    fn serves(&self, namespace: &Name, name: &str) -> bool {
        self.of(name).iter().any(|(server, _)| *server == namespace)
    }

    fn is_others(&self, namespace: &Name, name: &str) -> bool {
        !self.of(name).is_empty() && !self.serves(namespace, name)
    }

    /// Namespaces may each hold a copy of one certificate for all their hosts. While the copies are being replaced
    /// their names may differ, but `theirs` still names a host of `namespace`.
    fn are_copies(
        &self,
        namespace: &Name,
        ours: &CertificateNames,
        theirs: &CertificateNames,
    ) -> bool {
        ours.picked_by == theirs.picked_by
            || theirs
                .picked_by
                .iter()
                .any(|name| !name.contains('*') && self.serves(namespace, name))
    }
}

fn brought<'a>(
    snapshot: &'a Snapshot,
    namespace: &Name,
    route: &Route,
) -> Option<&'a CertificateNames> {
    names_in(snapshot, namespace, route.certificate.clone())
}

fn names_in<'a>(
    snapshot: &'a Snapshot,
    namespace: &Name,
    secret: Option<Name>,
) -> Option<&'a CertificateNames> {
    snapshot
        .secrets
        .get(&(namespace.clone(), secret?))?
        .certificate
        .as_ref()
        .ok()
}

/// The hosts that nobody serves, but that a served certificate names.
pub struct CertifiedHosts<'a> {
    snapshot: &'a Snapshot,
    servers: Servers<'a>,
    hosts: HashMap<Host, Vec<(&'a Name, &'a CertificateNames)>>,
}

impl<'a> CertifiedHosts<'a> {
    pub(in crate::compiler) fn new(input: &Input<'a>, grants: &Grants, tenants: &Tenants) -> Self {
        let snapshot = input.snapshot;
        let served = || {
            let all = snapshot
                .objects
                .values()
                .filter_map(|object| input.last_accepted(object));
            all.filter(|last| !last.hosts.is_empty()).flat_map(
                |Accepted { object, hosts, .. }| {
                    let secrets = match &object.checked {
                        Ok(Checked::Route(checked)) => vec![checked.route.certificate.clone()],
                        Ok(Checked::Ingress(it)) => it
                            .tls
                            .iter()
                            .map(|tls| tls.secret.as_deref().map(Name::from))
                            .chain([None])
                            .collect(),
                        _ => Vec::new(),
                    };
                    let namespace = &object.key.namespace;
                    secrets.into_iter().map(move |secret| {
                        (hosts, namespace, names_in(snapshot, namespace, secret))
                    })
                },
            )
        };
        let mut certified = Self {
            snapshot,
            servers: Servers::default(),
            hosts: HashMap::new(),
        };
        if !snapshot
            .secrets
            .values()
            .any(|facts| facts.certificate.is_ok())
        {
            return certified;
        }
        let mut certificates = HashMap::new();
        for (hosts, namespace, names) in served() {
            certified.servers.add(hosts, namespace, names);
            certificates.extend(names.map(|names| (std::ptr::from_ref(names), (namespace, names))));
        }
        for (namespace, names) in certificates.into_values() {
            for host in names.hosts() {
                let is_free = !host.is_wildcard() && !certified.servers.0.contains_key(&host);
                if is_free && grants.allows(namespace, &host, tenants) {
                    certified
                        .hosts
                        .entry(host)
                        .or_default()
                        .push((namespace, names));
                }
            }
        }
        certified
    }

    /// Why `route` cannot begin to serve `host`: it would cost another namespace its certificate.
    pub fn objection(&self, key: &ObjectKey, route: &Route, host: &Host) -> Option<Problem> {
        let holders = self.hosts.get(host)?;
        // Two certificates that name one free host must not lock each other's namespaces out of it.
        if holders
            .iter()
            .any(|(namespace, _)| **namespace == key.namespace)
        {
            return None;
        }
        let own = brought(self.snapshot, &key.namespace, route);
        let is_copied = |namespace: &Name, names: &CertificateNames| {
            own.is_some_and(|own| self.servers.are_copies(namespace, names, own))
        };
        holders
            .iter()
            .find(|(namespace, names)| !is_copied(namespace, names))?;
        let message = format!(
            "{:?} is named by a certificate that another namespace serves; have it reissued without the name, or put a copy of it in tls.secretName",
            host.as_str()
        );
        Some(Problem::new(
            Reason::HostOwned,
            host_field(key.kind),
            message,
        ))
    }
}

/// An object whose routes have lost a certificate, or HTTPS.
#[derive(Debug)]
pub struct Withheld {
    pub problems: Vec<Problem>,
    /// Its entry as it was.
    pub before: Entry,
}

type AllWithheld = BTreeMap<ObjectKey, Withheld>;

fn note(withheld: &mut AllWithheld, key: &ObjectKey, entry: &Entry, problem: Problem) {
    let first = || Withheld {
        problems: Vec::new(),
        before: entry.clone(),
    };
    withheld
        .entry(key.clone())
        .or_insert_with(first)
        .problems
        .push(problem);
}

/// Fails routes until no host would show another namespace's certificate, and says which they are. There is an
/// `acme_thumbprint` if the gateway has an issuer.
pub fn withhold_foreign(
    entries: &mut BTreeMap<ObjectKey, Entry>,
    snapshot: &Snapshot,
    grants: &Grants,
    tenants: &Tenants,
    acme_thumbprint: Option<&str>,
) -> AllWithheld {
    let mut failed = AllWithheld::new();
    if entries
        .values()
        .flat_map(Entry::routes)
        .all(|route| route.certificate.is_none())
    {
        return failed;
    }
    let mut trespassers = trespassers(entries, snapshot, grants, tenants);
    trespassers.extend(on_listeners_names(entries, snapshot));
    withhold(entries, &mut failed, |_, secret| trespassers.get(&secret));

    let losers = rivals::losers(
        entries,
        Rules {
            snapshot,
            grants,
            tenants,
            has_issuer: acme_thumbprint.is_some(),
        },
    );
    withhold(entries, &mut failed, |route, secret| {
        losers.certificates.get(&(route.gateway().cloned(), secret))
    });
    if !losers.hosts.is_empty() {
        close_https(entries, &mut failed, &losers.hosts);
    }
    failed
}

fn withhold<'p>(
    entries: &mut BTreeMap<ObjectKey, Entry>,
    failed: &mut AllWithheld,
    problem_with: impl Fn(&Route, SecretName) -> Option<&'p Problem>,
) {
    for (key, entry) in entries {
        let problem_of = |route: &Arc<Route>| {
            problem_with(route, (key.namespace.clone(), route.certificate.clone()?))
        };
        let Some(problem) = entry.routes().iter().find_map(problem_of) else {
            continue;
        };
        note(failed, key, entry, problem.clone());
        for route in entry
            .routes_mut()
            .iter_mut()
            .filter(|route| problem_of(route).is_some())
        {
            Arc::make_mut(route).lose_certificate(Refusal::InvalidCertificate);
        }
    }
}

/// Nothing is served on `hosts` under the certificate that a proxy shows there. Plain HTTP goes on where it is served.
fn close_https(
    entries: &mut BTreeMap<ObjectKey, Entry>,
    failed: &mut AllWithheld,
    hosts: &BTreeSet<(Option<ObjectKey>, Host)>,
) {
    let closed_host = |route: &Arc<Route>| {
        let is_served = route.protocols != Protocols::HttpOnly
            && route.fit_certificate() == route.certificate.as_ref();
        let is_closed = |host: &&Host| {
            is_served && hosts.contains(&(route.gateway().cloned(), (*host).clone()))
        };
        route.hosts.iter().find(is_closed).cloned()
    };

    for (key, entry) in entries
        .iter_mut()
        .filter(|(key, _)| !key.kind.is_gateway_api())
    {
        let Some(host) = entry.routes().iter().find_map(closed_host) else {
            continue;
        };
        let before = entry.clone();
        for route in entry
            .routes_mut()
            .iter_mut()
            .filter(|route| closed_host(route).is_some())
        {
            let route = Arc::make_mut(route);
            if route.protocols == Protocols::Both
                && route.certificate.is_none()
                && route.client_ca.is_none()
            {
                route.protocols = Protocols::HttpOnly;
            } else {
                route.destination = Destination::Broken(Refusal::InvalidCertificate);
            }
        }
        let message = format!(
            "{host} is not served over HTTPS, as it would show another namespace's certificate; name a Secret with a \
             certificate for exact names only, or with a copy of that one"
        );
        let problem = Problem::new(Reason::InvalidCertificate, host_field(key.kind), message);
        note(failed, key, &before, problem);
    }
}

/// The certificates of routes on a Gateway that would take the place of a listener's on others' hosts.
fn on_listeners_names(
    entries: &BTreeMap<ObjectKey, Entry>,
    snapshot: &Snapshot,
) -> HashMap<SecretName, Problem> {
    let mut listeners: HashMap<&ObjectKey, Vec<Certified>> = HashMap::new();
    let mut served = HashSet::new();
    let mut brought = BTreeSet::new();
    for (key, entry) in entries {
        if let Entry::Listeners(all) = entry {
            let secure = all.listeners.iter().filter(|listener| listener.secure);
            listeners
                .entry(&all.gateway)
                .or_default()
                .extend(secure.map(|listener| Certified::of(key, listener)));
        }
        if key.kind.is_gateway_api() {
            continue;
        }
        for route in entry.routes() {
            let Some(gateway) = route.gateway() else {
                continue;
            };
            served.extend(
                route
                    .hosts
                    .iter()
                    .map(|host| (gateway, &key.namespace, host)),
            );
            brought.extend(
                route
                    .certificate
                    .as_ref()
                    .map(|name| (gateway, &key.namespace, name)),
            );
        }
    }
    let mut found = HashMap::new();
    for (gateway, namespace, secret) in brought {
        let Some(names) = names_in(snapshot, namespace, Some(secret.clone())) else {
            continue;
        };
        let others = || {
            listeners
                .get(gateway)
                .into_iter()
                .flatten()
                .filter(|it| it.namespace != *namespace)
        };
        let is_a_listeners = |name: &Host| {
            let is_own = !name.is_wildcard() && served.contains(&(gateway, namespace, name));
            !is_own && others().any(|listener| listener.loses_name_to(names, name, snapshot))
        };
        if let Some(name) = names.hosts().find(is_a_listeners) {
            let why = format!(
                "has a certificate that also names {name}, which is a listener's; issue one without it"
            );
            found.insert((namespace.clone(), secret.clone()), invalid(secret, &why));
        }
    }
    found
}

/// The certificates that name a host which another namespace serves, and are no copy of that one's.
fn trespassers(
    entries: &BTreeMap<ObjectKey, Entry>,
    snapshot: &Snapshot,
    grants: &Grants,
    tenants: &Tenants,
) -> HashMap<SecretName, Problem> {
    let routes = || {
        // Gateway API's routes need no Domain, so they have no say over anyone's certificate.
        let claiming = entries.iter().filter(|(key, _)| !key.kind.is_gateway_api());
        claiming.flat_map(|(key, entry)| entry.routes().iter().map(move |route| (key, route)))
    };
    let secrets: BTreeSet<SecretName> = routes()
        .filter_map(|(key, route)| Some((key.namespace.clone(), route.certificate.clone()?)))
        .collect();
    let mut servers = Servers::default();
    routes().for_each(|(key, route)| {
        servers.add(
            &route.hosts,
            &key.namespace,
            brought(snapshot, &key.namespace, route),
        )
    });
    let mut under: HashMap<String, Vec<&Host>> = HashMap::new();
    for host in servers.0.keys() {
        under
            .entry(Host::wildcard_over(host.as_str()).unwrap_or_default())
            .or_default()
            .push(host);
    }

    let trespass = |namespace: &Name, names: &CertificateNames, name: &str| {
        let Ok(named) = Host::parse(name) else {
            return name.contains('*').then_some("is no host or wildcard");
        };
        if named.suffixes().last() == Some(GATEWAYS_OWN) && named.suffixes().count() == 2 {
            return Some("the gateway keeps for itself");
        }
        let is_granted = |host: &Host| grants.allows(namespace, host, tenants);
        let trespasses = if named.is_wildcard() {
            // Whoever may serve the wildcard keeps its certificate when a name below it goes to someone else.
            let mut covered = under.get(named.as_str()).into_iter().flatten();
            !is_granted(&named) && covered.any(|host| !is_granted(host))
        } else if servers.is_others(namespace, name) {
            let mut theirs = servers.of(name).iter().filter_map(|(_, theirs)| *theirs);
            !is_granted(&named)
                || !theirs.any(|theirs| servers.are_copies(namespace, names, theirs))
        } else {
            !is_granted(&named)
                && Host::wildcard_over(name).is_some_and(|over| servers.is_others(namespace, &over))
        };
        trespasses.then_some("another namespace serves")
    };
    (secrets.iter())
        .filter_map(|secret| {
            let names = snapshot.secrets.get(secret)?.certificate.as_ref().ok()?;
            let (name, why) = names
                .picked_by
                .iter()
                .find_map(|name| Some((name, trespass(&secret.0, names, name)?)))?;
            let why = format!(
                "has a certificate that also names {name:?}, which {why}; issue one without it"
            );
            Some((secret.clone(), invalid(&secret.1, &why)))
        })
        .collect()
}
