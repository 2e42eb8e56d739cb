//! Which Secrets each set of gateway pods needs. The operator grants just these, and an agent asks for no others.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};

use super::{SecretList, Source};
use crate::model::{Entry, Host, Kind, ObjectKey, SecretName, Table};

/// By Gateway. `None` stands for the chart's own pods.
pub type SecretNeeds = BTreeMap<Option<ObjectKey>, BTreeSet<Source>>;

/// Every copy that is needed, listed or not, and those of the listed certificates that are.
pub fn secret_needs(table: &Table, list: &SecretList) -> SecretNeeds {
    let mut needs = SecretNeeds::new();
    add_copies(table, &mut needs);
    add_issued(table, list, &mut needs);
    if let Some(name) = &table.gateway.default_certificate {
        needs
            .entry(None)
            .or_default()
            .insert(Source::Copy(name.clone()));
    }
    needs
}

/// It runs at each change, in the operator and in every agent.
fn add_copies(table: &Table, needs: &mut SecretNeeds) {
    let mut found: HashSet<(Option<&ObjectKey>, SecretName)> = HashSet::default();
    let mut of_policies: HashMap<&ObjectKey, Vec<SecretName>> = HashMap::default();
    let mut on_gateways = Vec::new();
    for (key, entry) in table.entries() {
        for name in entry.secret_names(key) {
            found.extend(entry.gateways().map(|gateway| (gateway, name.clone())));
            if key.kind == Kind::TrafficPolicy {
                of_policies.entry(key).or_default().push(name);
            }
        }
        let routes = entry.routes().iter();
        let placed = routes.filter(|route| route.gateway().is_some());
        on_gateways.extend(placed.map(|route| (key, route)));
    }
    if found.is_empty() {
        return;
    }
    for (key, route) in on_gateways {
        // Upstreams belong to the chart's own pods, but a Route on a Gateway can lead to one.
        if let Some(Entry::Route(_)) = table.entries().get(key) {
            let names = table.secrets_on_the_way(key, route);
            found.extend(names.into_iter().map(|name| (route.gateway(), name)));
        }
        if of_policies.is_empty() {
            continue;
        }
        for applied in table.policies(key, route).iter() {
            let names = of_policies.get(&applied.key).into_iter().flatten();
            found.extend(names.map(|name| (route.gateway(), name.clone())));
        }
    }
    for (gateway, name) in found {
        let sources = needs.entry(gateway.cloned()).or_default();
        sources.insert(Source::Copy(name));
    }
}

fn add_issued(table: &Table, list: &SecretList, needs: &mut SecretNeeds) {
    let mut issued: HashMap<&str, &Source> = HashMap::default();
    for source in list.0.keys() {
        if let Source::Issued(host) = source {
            issued.insert(host.as_str(), source);
        }
    }
    if issued.is_empty() {
        return;
    }
    let mut wildcards: BTreeSet<(&ObjectKey, &str)> = BTreeSet::new();
    for (key, route) in table.routes() {
        // Anyone may write any host name into a route of Gateway API.
        let hosts = match &route.placement {
            Some(placement) if key.kind.is_gateway_api() => &placement.certified,
            _ => &route.hosts,
        };
        for host in hosts {
            if let Some(&source) = issued.get(host.as_str()) {
                needs
                    .entry(route.gateway().cloned())
                    .or_default()
                    .insert(source.clone());
            } else if host.is_wildcard() {
                wildcards.extend(route.gateway().map(|gateway| (gateway, host.as_str())));
            }
        }
    }
    // A listener's own host name is served by the wildcard over it.
    for (gateway, wildcard) in wildcards {
        for listener in table.listeners(gateway) {
            let host = listener.id.hostname.as_str();
            if let Some(&source) = issued.get(host)
                && Host::wildcard_over(host).is_some_and(|over| over.as_str() == wildcard)
            {
                needs
                    .entry(Some(gateway.clone()))
                    .or_default()
                    .insert(source.clone());
            }
        }
    }
}
