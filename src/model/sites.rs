//! The rules of each host.

use std::{borrow::Cow, collections::BTreeMap, collections::HashMap, sync::Arc};

use super::forward::Use;
use super::{Action, Entry, Host, Kind, Matcher, ObjectKey, Protocols, Refusal, Route, Table, fingerprint};

pub const ACME_CHALLENGE_PATH: &str = "/.well-known/acme-challenge/";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Site {
    /// The first that matches wins.
    pub rules: Vec<Rule>,
    /// The gateway's issuer is to provide the certificate: an HTTPS route names none, and no other brings a usable one.
    pub wants_certificate: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub owner: ObjectKey,
    pub route: Arc<Route>,
    pub protocols: Protocols,
    pub action: Action,
}

impl Protocols {
    /// What becomes of the requests over HTTPS (`true`) or plain HTTP (`false`), in place of the rule's own action.
    /// A protocol that is off gets 404 from the rule itself, so that it never reaches a shorter prefix.
    pub fn exception(self) -> Option<(bool, Action)> {
        match self {
            Self::Both => None,
            Self::Redirect => Some((false, Action::RedirectToHttps)),
            Self::HttpOnly => Some((true, Action::Refuse(Refusal::RouteNotFound))),
            Self::HttpsOnly => Some((false, Action::Refuse(Refusal::RouteNotFound))),
        }
    }
}

impl Rule {
    /// It takes the requests that any of these matches.
    pub fn matchers(&self) -> impl Iterator<Item = Cow<'_, Matcher>> {
        let preflights = self.answers_preflights().then(|| self.route.matcher.for_preflights()).flatten();
        std::iter::once(Cow::Borrowed(&self.route.matcher)).chain(preflights.map(Cow::Owned))
    }

    pub fn action_over(&self, secure: bool) -> Action {
        let exception = self.protocols.exception().filter(|(over, _)| *over == secure);
        exception.map_or_else(|| self.action.clone(), |(_, action)| action)
    }

    /// Whether it also takes the preflights for its methods.
    pub fn answers_preflights(&self) -> bool {
        self.action.forward().is_some_and(|forward| forward.target.cors.is_some())
    }
}

pub(super) fn build(table: &Table, is_wanted: impl Fn(&Host) -> bool) -> BTreeMap<Host, Arc<Site>> {
    let mut sites: HashMap<Host, Site> = HashMap::new();
    // For each host, namespace and environment, the mapping with the shortest path. Mappings sort before backends.
    let mut leading: HashMap<_, (&ObjectKey, &Arc<Route>)> = HashMap::new();
    for (key, route) in table.routes().filter(|(_, route)| route.hosts.iter().any(&is_wanted)) {
        let own = (key.kind != Kind::EnvironmentBackend).then(|| rule(table, key, route, (key, route)));
        for host in route.hosts.iter().filter(|host| is_wanted(host)) {
            let place = (host, &key.namespace, &route.environment);
            if key.kind == Kind::ServiceDomainMapping {
                let shortest = leading.entry(place).or_insert((key, route));
                if route.matcher.path.length() < shortest.1.matcher.path.length() {
                    *shortest = (key, route);
                }
            }
            if let Some(rule) = own.clone().or_else(|| Some(rule(table, key, route, *leading.get(&place)?))) {
                sites.entry(host.clone()).or_default().rules.push(rule);
            }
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
        site.rules.shrink_to_fit();
        site.wants_certificate = !host.is_wildcard()
            && site.rules.iter().any(|rule| rule.protocols != Protocols::HttpOnly && rule.route.certificate.is_none())
            && site.rules.iter().all(|rule| rule.route.fit_certificate().is_none());
    }
    sites.into_iter().map(|(host, site)| (host, Arc::new(site))).collect()
}

/// `inherits_from` gives the protocols and plugins: the route itself, or a backend's mapping.
fn rule(table: &Table, key: &ObjectKey, route: &Arc<Route>, inherits_from: (&ObjectKey, &Arc<Route>)) -> Rule {
    let mut gathered = table.gather(inherits_from.0, inherits_from.1, |_| false);
    let inherits = inherits_from.0 != key;
    if inherits {
        gathered.limits.clear();
    }
    let mut action = table.action(Use { key, route, tenant: &key.namespace, gathered, mount: None });
    if inherits
        && let Action::Forward(forward) = &mut action
        && let Some(check) = &mut Arc::make_mut(forward).check
    {
        // One backend has different plugins on different hosts.
        Arc::make_mut(check).id = fingerprint(&(&check.id, inherits_from.0));
    }
    Rule { owner: key.clone(), route: route.clone(), protocols: inherits_from.1.protocols, action }
}
