//! Proxies pick a certificate by the names in it, so one that names another namespace's host would be served there.
//! Whichever of the two was served first stays: [`CertifiedHosts`] refuses the host, and [`withhold_foreign`] the certificate.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use super::{CertificateNames, invalid};
use crate::compile::claims::host_field;
use crate::compile::{Accepted, Grants, Input, Problem, Reason, Snapshot, Tenants};
use crate::model::{Entry, Host, Name, ObjectKey, Refusal, Route, SecretName};
use crate::validate::Checked;

/// The top-level domain of the default certificate, which Caddy picks by its name too.
const GATEWAYS_OWN: &str = "invalid";

/// Who serves each host, and with which certificates.
#[derive(Default)]
struct Servers<'a>(HashMap<&'a Host, Vec<(&'a Name, Option<&'a CertificateNames>)>>);

impl<'a> Servers<'a> {
    fn add(&mut self, hosts: &'a [Host], namespace: &'a Name, brought: Option<&'a CertificateNames>) {
        for host in hosts {
            let servers = self.0.entry(host).or_default();
            if !servers.contains(&(namespace, brought)) {
                servers.push((namespace, brought));
            }
        }
    }

    fn of(&self, name: &str) -> &[(&'a Name, Option<&'a CertificateNames>)] {
        Host::parse(name).ok().and_then(|host| self.0.get(&host)).map_or(&[], Vec::as_slice)
    }

    fn serves(&self, namespace: &Name, name: &str) -> bool {
        self.of(name).iter().any(|(server, _)| *server == namespace)
    }

    fn is_others(&self, namespace: &Name, name: &str) -> bool {
        !self.of(name).is_empty() && !self.serves(namespace, name)
    }

    /// Namespaces may each hold a copy of one certificate for all their hosts. While the copies are being replaced
    /// their names may differ, but `theirs` still names a host of `namespace`.
    fn are_copies(&self, namespace: &Name, ours: &CertificateNames, theirs: &CertificateNames) -> bool {
        ours == theirs || theirs.picked_by.iter().any(|name| !name.contains('*') && self.serves(namespace, name))
    }
}

fn brought<'a>(snapshot: &'a Snapshot, namespace: &Name, route: &Route) -> Option<&'a CertificateNames> {
    names_in(snapshot, namespace, route.certificate.clone())
}

fn names_in<'a>(snapshot: &'a Snapshot, namespace: &Name, secret: Option<Name>) -> Option<&'a CertificateNames> {
    snapshot.secrets.get(&(namespace.clone(), secret?))?.certificate.as_ref().ok()
}

/// The hosts that nobody serves, but that a served certificate names.
pub struct CertifiedHosts<'a> {
    snapshot: &'a Snapshot,
    servers: Servers<'a>,
    hosts: HashMap<Host, Vec<(&'a Name, &'a CertificateNames)>>,
}

impl<'a> CertifiedHosts<'a> {
    pub(in crate::compile) fn new(input: &Input<'a>, grants: &Grants, tenants: &Tenants) -> Self {
        let snapshot = input.snapshot;
        let served = || {
            let all = snapshot.objects.values().filter_map(|object| input.last_accepted(object));
            all.filter(|last| !last.hosts.is_empty()).flat_map(|Accepted { object, hosts }| {
                let secrets = match &object.checked {
                    Ok(Checked::Route(checked)) => vec![checked.route.certificate.clone()],
                    Ok(Checked::Ingress(it)) => {
                        it.tls.iter().map(|tls| tls.secret.as_deref().map(Name::from)).chain([None]).collect()
                    }
                    _ => Vec::new(),
                };
                let namespace = &object.key.namespace;
                secrets.into_iter().map(move |secret| (hosts, namespace, names_in(snapshot, namespace, secret)))
            })
        };
        let mut certified = Self { snapshot, servers: Servers::default(), hosts: HashMap::new() };
        if !snapshot.secrets.values().any(|facts| facts.certificate.is_ok()) {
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
                    certified.hosts.entry(host).or_default().push((namespace, names));
                }
            }
        }
        certified
    }

    /// Why `route` cannot begin to serve `host`: it would cost another namespace its certificate.
    pub fn objection(&self, key: &ObjectKey, route: &Route, host: &Host) -> Option<Problem> {
        let holders = self.hosts.get(host)?;
        // Two certificates that name one free host must not lock each other's namespaces out of it.
        if holders.iter().any(|(namespace, _)| **namespace == key.namespace) {
            return None;
        }
        let own = brought(self.snapshot, &key.namespace, route);
        holders
            .iter()
            .find(|(namespace, names)| !own.is_some_and(|own| self.servers.are_copies(namespace, names, own)))?;
        let message = format!(
            "{:?} is named by a certificate that another namespace serves; have it reissued without the name, or put a copy of it in tls.secretName",
            host.as_str()
        );
        Some(Problem::new(Reason::HostOwned, host_field(key.kind), message))
    }
}

/// Fails the routes whose certificate names a host of another namespace, and says which they are.
pub fn withhold_foreign(
    entries: &mut BTreeMap<ObjectKey, Entry>,
    snapshot: &Snapshot,
    grants: &Grants,
    tenants: &Tenants,
) -> Vec<(ObjectKey, Problem)> {
    let routes = || {
        // Gateway API's routes need no Domain, so they have no say over anyone's certificate.
        let claiming = entries.iter().filter(|(key, _)| !key.kind.is_gateway_api());
        claiming.flat_map(|(key, entry)| entry.routes().iter().map(move |route| (key, route)))
    };
    let secrets: BTreeSet<SecretName> =
        routes().filter_map(|(key, route)| Some((key.namespace.clone(), route.certificate.clone()?))).collect();
    if secrets.is_empty() {
        return Vec::new();
    }
    let mut servers = Servers::default();
    routes()
        .for_each(|(key, route)| servers.add(&route.hosts, &key.namespace, brought(snapshot, &key.namespace, route)));
    let mut under: HashMap<String, Vec<&Host>> = HashMap::new();
    for host in servers.0.keys() {
        under.entry(Host::wildcard_over(host.as_str()).unwrap_or_default()).or_default().push(host);
    }

    let trespass = |namespace: &Name, names: &CertificateNames, name: &str| {
        let Ok(named) = Host::parse(name) else { return name.contains('*').then_some("is no host or wildcard") };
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
            !is_granted(&named) || !theirs.any(|theirs| servers.are_copies(namespace, names, theirs))
        } else {
            !is_granted(&named) && Host::wildcard_over(name).is_some_and(|over| servers.is_others(namespace, &over))
        };
        trespasses.then_some("another namespace serves")
    };
    let withheld: HashMap<_, _> = (secrets.iter())
        .filter_map(|secret| {
            let names = snapshot.secrets.get(secret)?.certificate.as_ref().ok()?;
            let (name, why) =
                names.picked_by.iter().find_map(|name| Some((name, trespass(&secret.0, names, name)?)))?;
            let why = format!("has a certificate that also names {name:?}, which {why}; issue one without it");
            Some((secret.clone(), invalid(&secret.1, &why)))
        })
        .collect();

    let failed = entries.iter_mut().filter_map(|(key, entry)| {
        let problem_of = |route: &Arc<Route>| withheld.get(&(key.namespace.clone(), route.certificate.clone()?));
        let problem = entry.routes().iter().find_map(problem_of)?;
        for route in entry.routes_mut().iter_mut().filter(|route| problem_of(route).is_some()) {
            Arc::make_mut(route).lose_certificate(Refusal::InvalidCertificate);
        }
        Some((key.clone(), problem.clone()))
    });
    failed.collect()
}
