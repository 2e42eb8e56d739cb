//! Namespaces that may serve the same names, as under one Domain. Traefik cannot be told which certificate a host gets,
//! so where one namespace's would be picked for another's host, either the certificate or the host must yield.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap},
};

use super::origin::Trust;
use super::{CertificateNames, invalid};
use crate::compiler::{Grants, Problem, Snapshot, Tenants};
use crate::model::{Entry, Host, Kind, Name, ObjectKey, Protocols, SecretName};

/// A Gateway, or the chart's own pods. Each has its own certificates.
type Scope<'a> = Option<&'a ObjectKey>;

/// When the oldest object was made, and whose it is. The lowest was there first.
type Since<'a> = (i64, &'a Name);

/// What is needed to settle conflicts between certificates.
#[derive(Clone, Copy)]
pub struct Rules<'a> {
    pub snapshot: &'a Snapshot,
    pub grants: &'a Grants,
    pub tenants: &'a Tenants,
    /// Hosts that bring no certificate can get one for their exact name.
    pub has_issuer: bool,
}

impl Rules<'_> {
    fn owns(&self, namespace: &Name, names: &CertificateNames) -> bool {
        let is_own = |host: &Host| {
            self.grants
                .domain_for(namespace, host, self.tenants)
                .is_some_and(|it| it.key.namespace == *namespace)
        };
        // A common name is often one word, which is under no Domain.
        let hosts: Vec<_> = names
            .hosts()
            .filter(|host| host.as_str().contains('.'))
            .collect();
        !hosts.is_empty() && hosts.iter().all(is_own)
    }
}

/// A certificate that routes bring.
struct Offer<'a> {
    secret: SecretName,
    names: &'a CertificateNames,
    since: Since<'a>,
    /// Its namespace has the Domain of each of its names.
    is_domains: bool,
}

/// A host that is served over HTTPS.
struct VirtualHost<'a> {
    namespaces: BTreeSet<&'a Name>,
    /// The namespaces of the Domains under which it is served.
    owners: BTreeSet<&'a Name>,
    secrets: BTreeSet<SecretName>,
    since: Since<'a>,
    wants_issuer: bool,
}

/// What one scope's proxies load and serve.
#[derive(Default)]
struct Deployment<'a> {
    offers: BTreeMap<SecretName, Offer<'a>>,
    virtual_hosts: BTreeMap<&'a Host, VirtualHost<'a>>,
}

#[derive(Default)]
pub struct Losers {
    /// By Gateway.
    pub certificates: HashMap<(Option<ObjectKey>, SecretName), Problem>,
    /// The hosts that would still show another namespace's certificate, by Gateway.
    pub hosts: BTreeSet<(Option<ObjectKey>, Host)>,
}

pub fn losers(entries: &BTreeMap<ObjectKey, Entry>, rules: Rules<'_>) -> Losers {
    let mut losers = Losers::default();
    for (scope, deployment) in deployments(entries, rules) {
        deployment.settle(scope, &mut losers);
    }
    losers
}

fn deployments<'a>(
    entries: &'a BTreeMap<ObjectKey, Entry>,
    rules: Rules<'a>,
) -> BTreeMap<Scope<'a>, Deployment<'a>> {
    let mut deployments: BTreeMap<_, Deployment<'_>> = BTreeMap::new();
    let has_own_tls = |kind: Kind| !kind.is_gateway_api() && kind != Kind::EnvironmentBackend;
    for (key, entry) in entries.iter().filter(|(key, _)| has_own_tls(key.kind)) {
        let namespace = &key.namespace;
        let since = (
            rules
                .snapshot
                .objects
                .get(key)
                .map_or(i64::MAX, |object| object.created),
            namespace,
        );
        for route in entry.routes() {
            // A route whose own certificate is unusable serves nothing, so it cannot conflict with another certificate.
            if route.protocols == Protocols::HttpOnly
                || route.fit_certificate() != route.certificate.as_ref()
            {
                continue;
            }
            let deployment = deployments.entry(route.gateway()).or_default();
            let secret = route
                .certificate
                .clone()
                .map(|name| (namespace.clone(), name));
            for host in route.hosts.iter().filter(|host| !host.is_any()) {
                let virtual_host =
                    deployment
                        .virtual_hosts
                        .entry(host)
                        .or_insert_with(|| VirtualHost {
                            namespaces: BTreeSet::new(),
                            owners: BTreeSet::new(),
                            secrets: BTreeSet::new(),
                            since,
                            wants_issuer: false,
                        });
                let owner = rules
                    .grants
                    .domain_for(namespace, host, rules.tenants)
                    .map(|it| &it.key.namespace);
                virtual_host.namespaces.insert(namespace);
                virtual_host.owners.extend(owner);
                virtual_host.secrets.extend(secret.clone());
                virtual_host.since = virtual_host.since.min(since);
                virtual_host.wants_issuer |=
                    rules.has_issuer && !host.is_wildcard() && !route.orders_no_certificate;
            }
            let Some(secret) = secret else { continue };
            let Some(Ok(names)) = rules
                .snapshot
                .secrets
                .get(&secret)
                .map(|facts| &facts.certificate)
            else {
                continue;
            };
            let new_offer = || Offer {
                secret: secret.clone(),
                names,
                since,
                is_domains: rules.owns(namespace, names),
            };
            let offer = deployment
                .offers
                .entry(secret.clone())
                .or_insert_with(new_offer);
            offer.since = offer.since.min(since);
        }
    }
    deployments
}

impl<'a> Deployment<'a> {
    fn settle(&self, scope: Scope<'_>, losers: &mut Losers) {
        let mut by_name: HashMap<String, Vec<&Host>> = HashMap::new();
        for host in self.virtual_hosts.keys() {
            let over = if host.is_wildcard() {
                None
            } else {
                Host::wildcard_over(host.as_str())
            };
            for name in over.into_iter().chain([host.to_string()]) {
                by_name.entry(name).or_default().push(host);
            }
        }
        // The hosts that an offer covers, each with the name by which a proxy may pick the offer for it.
        let named_by = |offer: &Offer<'a>| {
            let names = offer
                .names
                .picked_by
                .iter()
                .filter_map(|name| by_name.get_key_value(name));
            names.flat_map(|(name, hosts)| hosts.iter().map(move |host| (name.as_str(), *host)))
        };

        let mut offers: Vec<_> = self.offers.values().collect();
        offers.sort_by_key(|offer| {
            (
                Reverse(offer.is_domains),
                Reverse(offer.names.origin.trust),
                offer.since,
            )
        });
        let mut kept = BTreeSet::new();
        let mut withheld = BTreeSet::new();
        for offer in &offers {
            let yields = |(name, host): &(&str, &Host)| {
                let virtual_host = &self.virtual_hosts[*host];
                let keeps_its_place = if virtual_host.secrets.is_empty() {
                    offer.names.origin.trust == Trust::SelfSigned
                        || virtual_host.since < offer.since
                } else {
                    virtual_host
                        .secrets
                        .iter()
                        .any(|secret| kept.contains(secret))
                };
                keeps_its_place && self.would_show(offer, name, host, &withheld)
            };
            let Some((name, _)) = named_by(offer).find(yields) else {
                kept.insert(&offer.secret);
                continue;
            };
            let why = format!(
                "has a certificate for {name:?}, which would be shown on another namespace's host; issue one for this \
                 namespace's own hosts only, or have the Domain's namespace serve it"
            );
            withheld.insert(&offer.secret);
            losers.certificates.insert(
                (scope.cloned(), offer.secret.clone()),
                invalid(&offer.secret.1, &why),
            );
        }
        for offer in offers.iter().filter(|offer| kept.contains(&offer.secret)) {
            let exposed = named_by(offer)
                .filter(|(name, host)| self.would_show(offer, name, host, &withheld));
            losers
                .hosts
                .extend(exposed.map(|(_, host)| (scope.cloned(), host.clone())));
        }
    }

    /// Whether a proxy may pick `offer` for `host` by `name`, though the host is another namespace's.
    fn would_show(
        &self,
        offer: &Offer<'_>,
        name: &str,
        host: &Host,
        withheld: &BTreeSet<&SecretName>,
    ) -> bool {
        let virtual_host = &self.virtual_hosts[host];
        let namespace = &offer.secret.0;
        if virtual_host.namespaces.contains(namespace) || virtual_host.owners.contains(namespace) {
            return false;
        }
        if virtual_host.secrets.is_empty() {
            // An issued certificate has only the exact name, so proxies prefer it to any wildcard.
            let is_replaced_soon = virtual_host.wants_issuer && name != host.as_str();
            return !is_replaced_soon || offer.names.origin.trust == Trust::SelfSigned;
        }
        let mut own = virtual_host
            .secrets
            .iter()
            .filter(|secret| !withheld.contains(secret));
        // A certificate whose Secret is not in the input is assumed to be right.
        !own.any(|secret| {
            self.offers
                .get(secret)
                .is_none_or(|own| own.names.stands_against(offer.names, name, host))
        })
    }
}
