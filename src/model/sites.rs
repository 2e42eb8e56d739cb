//! The rules of each host.

use std::{collections::BTreeMap, collections::HashMap, sync::Arc};

use super::forward::Use;
use super::{Entry, Host, Kind, ObjectKey, Protocols, ResponsePolicy, Route, Rule, Table, displacement};

pub const ACME_CHALLENGE_PATH: &str = "/.well-known/acme-challenge/";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Site {
    /// The first that matches wins.
    pub rules: Vec<Rule>,
    /// The gateway's issuer is to provide the certificate: an HTTPS route names none, and no other brings a usable one.
    pub wants_certificate: bool,
}

pub(super) fn build(table: &Table, is_wanted: impl Fn(&Host) -> bool) -> BTreeMap<Host, Arc<Site>> {
    let mut sites: HashMap<Host, Site> = HashMap::new();
    for (key, route) in table.routes().filter(|(_, route)| route.hosts.iter().any(&is_wanted)) {
        let rule = rule(table, key, route);
        for host in route.hosts.iter().filter(|host| is_wanted(host)) {
            sites.entry(host.clone()).or_default().rules.push(rule.clone());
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
        site.rules.sort_by_key(|rule| rule.route.matcher.precedence());
        if site.rules.iter().any(|rule| rule.owner.kind == Kind::EnvironmentBackend) {
            site.rules = displacement::settle(table, &site.rules);
        }
        site.rules.shrink_to_fit();
        site.wants_certificate = !host.is_wildcard()
            && site.rules.iter().any(|rule| rule.protocols != Protocols::HttpOnly && rule.route.certificate.is_none())
            && site.rules.iter().all(|rule| rule.route.fit_certificate().is_none());
    }
    sites.into_iter().map(|(host, site)| (host, Arc::new(site))).collect()
}

fn rule(table: &Table, key: &ObjectKey, route: &Arc<Route>) -> Rule {
    let gathered = table.gather(key, route, |_| false);
    let action = table.action(Use { key, route, tenant: &key.namespace, gathered, mount: None });
    let own_response = match action.forward() {
        Some(_) => ResponsePolicy::default(),
        None => table.response_policy(&key.namespace, route),
    };
    Rule { owner: key.clone(), route: route.clone(), protocols: route.protocols, action, own_response }
}
