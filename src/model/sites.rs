//! The rules of each host.

use std::{collections::BTreeMap, collections::HashMap, sync::Arc};

use super::{ClientCa, Destination, Entry, Host, Kind, ObjectKey, Protocols, Redirect, RedirectPath};
use super::{ResponsePolicy, Route, Rule, Table, displacement, prefix_index::PrefixIndex};

pub const ACME_CHALLENGE_PATH: &str = "/.well-known/acme-challenge/";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Site {
    /// The first that matches wins.
    pub rules: Vec<Rule>,
    /// The gateway's issuer is to provide the certificate: an HTTPS route names none, and no other brings a usable one.
    pub wants_certificate: bool,
    /// With one, the proxy hands all of the host's requests to its agent.
    pub client_ca: Option<Arc<ClientCa>>,
    pub(super) index: Option<Box<PrefixIndex>>,
}

pub(super) fn build(table: &Table, is_wanted: impl Fn(&Host) -> bool) -> BTreeMap<Host, Arc<Site>> {
    let mut sites: HashMap<Host, Site> = HashMap::new();
    for (key, route) in table.routes().filter(|(_, route)| route.hosts.iter().any(&is_wanted)) {
        let (rule, redirect) =
            (rule(table, key, route), to_canonical_host(route).map(|route| rule(table, key, &route)));
        for host in route.hosts.iter().filter(|host| is_wanted(host)) {
            let (site, redirect) = (sites.entry(host.clone()).or_default(), redirect.as_ref());
            site.rules.push(redirect.filter(|_| !route.is_at_home_on(host)).unwrap_or(&rule).clone());
        }
    }
    for entry in table.entries().values() {
        if let Entry::Reserved(host) = entry
            && is_wanted(host)
        {
            sites.entry(host.clone()).or_default();
        }
    }
    for (host, site) in &mut sites {
        // Routes that are served side by side agree on it, but one may only stand in for a deleted one.
        let authorities = site.rules.iter().filter_map(|rule| rule.route.client_ca.clone());
        site.client_ca = authorities.min_by_key(|authority| (authority.fault.is_some(), authority.optional));
        site.rules.sort_by_key(|rule| rule.route.matcher.precedence());
        if site.rules.iter().any(|rule| rule.owner.kind == Kind::EnvironmentBackend) {
            site.rules = displacement::settle(table, &site.rules);
        }
        site.rules.shrink_to_fit();
        site.index = PrefixIndex::of(&site.rules).map(Box::new);
        site.wants_certificate = !host.is_wildcard()
            && site.rules.iter().any(|rule| rule.protocols != Protocols::HttpOnly && rule.route.certificate.is_none())
            && site.rules.iter().all(|rule| rule.route.fit_certificate().is_none());
    }
    sites.into_iter().map(|(host, site)| (host, Arc::new(site))).collect()
}

/// What the route does on its other hosts. It goes straight to HTTPS, to spare the client a second redirect.
fn to_canonical_host(route: &Route) -> Option<Arc<Route>> {
    let (host, is_upgraded) = (Some(route.canonical_host.clone()?), route.protocols == Protocols::Redirect);
    let secure = is_upgraded.then_some(true);
    let redirect = Redirect { status: 308, secure, host, is_local: true, port: None, path: RedirectPath::Kept };
    let has_unfit_certificate = route.fit_certificate() != route.certificate.as_ref();
    Some(Arc::new(Route {
        protocols: if is_upgraded { Protocols::Both } else { route.protocols },
        destination: if has_unfit_certificate {
            route.destination.clone()
        } else {
            Destination::Redirect(redirect.into())
        },
        client_ca: None,
        policy: Arc::default(),
        ..route.clone()
    }))
}

fn rule(table: &Table, key: &ObjectKey, route: &Arc<Route>) -> Rule {
    let action = table.ingress_action(key, route);
    let own_response = match action.forward() {
        Some(_) => ResponsePolicy::default(),
        None => table.response_policy(&key.namespace, route),
    };
    Rule { owner: key.clone(), route: route.clone(), protocols: route.protocols, action, own_response }
}
