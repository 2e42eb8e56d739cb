//! Which Secrets each set of gateway pods needs. The operator grants just these, and an agent asks for no others.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{SecretList, Source};
use crate::model::{Entry, Host, Kind, ObjectKey, Table};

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

fn add_copies(table: &Table, needs: &mut SecretNeeds) {
    let mut by_object: BTreeMap<&ObjectKey, BTreeSet<Source>> = BTreeMap::new();
    for (key, name, _) in table.secret_uses() {
        by_object.entry(key).or_default().insert(Source::Copy(name));
    }
    if by_object.is_empty() {
        return;
    }
    let policies_have_secrets = by_object.keys().any(|key| key.kind == Kind::TrafficPolicy);
    for (key, entry) in table.entries() {
        if let Some(sources) = by_object.get(key) {
            for gateway in entry.gateways().collect::<BTreeSet<_>>() {
                needs
                    .entry(gateway.cloned())
                    .or_default()
                    .extend(sources.iter().cloned());
            }
        }
        // Upstreams belong to the chart's own pods, but a Route on a Gateway can lead to one.
        if let Entry::Route(route) = entry
            && let Some(gateway) = route.gateway()
        {
            let sources = table
                .secrets_on_the_way(key, route)
                .into_iter()
                .map(Source::Copy);
            needs
                .entry(Some(gateway.clone()))
                .or_default()
                .extend(sources);
        }
        for route in entry
            .routes()
            .iter()
            .filter(|route| policies_have_secrets && route.gateway().is_some())
        {
            for applied in table.policies(key, route).iter() {
                let sources = by_object.get(&applied.key).into_iter().flatten().cloned();
                needs
                    .entry(route.gateway().cloned())
                    .or_default()
                    .extend(sources);
            }
        }
    }
}

fn add_issued(table: &Table, list: &SecretList, needs: &mut SecretNeeds) {
    let mut issued: HashMap<&str, &Source> = HashMap::new();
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
