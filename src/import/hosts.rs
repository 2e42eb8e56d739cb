//! What one object says for a whole host, and so for the other objects on it.

use std::collections::{BTreeSet, HashMap};

use super::nginx::Annotations;
use super::plan::{Loss, Plan};
use super::{Input, Original, list};
use crate::model::Protocols;

/// They guard every path of their Ingress's hosts.
const HOST_GUARDS: [&str; 4] = [
    "nginx.ingress.kubernetes.io/auth-tls-secret",
    "nginx.ingress.kubernetes.io/server-snippet",
    "nginx.ingress.kubernetes.io/ssl-passthrough",
    "traefik.ingress.kubernetes.io/router.tls.options",
];

#[derive(Clone, Default)]
pub struct HostSettings {
    pub aliases: BTreeSet<String>,
    /// One `use-regex` or `rewrite-target` makes nginx read every path as an expression that ignores case.
    pub has_regex_paths: bool,
    pub is_served_by_traefik: bool,
}

/// Of the hosts of Ingresses, by name in lower case. Both controllers join a host's rules across namespaces.
pub fn settings(input: &Input) -> HashMap<String, HostSettings> {
    let mut hosts: HashMap<String, HostSettings> = HashMap::new();
    for original in input.ingresses() {
        let annotations = Annotations::of(original);
        let is_traefik = input.class_of(original).map_or(annotations.has_traefiks(), |class| class.contains("traefik"));
        for host in hosts_of(original) {
            let host = hosts.entry(host).or_default();
            host.aliases.extend(annotations.items("server-alias").map(str::to_lowercase));
            host.has_regex_paths |= annotations.is_on("use-regex") || annotations.get("rewrite-target").is_some();
            host.is_served_by_traefik |= is_traefik;
        }
    }
    // nginx drops an alias that is a host of its own.
    let names: BTreeSet<_> = hosts.keys().cloned().collect();
    hosts.values_mut().for_each(|host| host.aliases.retain(|alias| !names.contains(alias)));
    hosts
}

/// No guard of a whole host is carried over, so every route on that host has lost it.
pub fn spread_lost_guards(input: &Input, plans: &mut [Plan<'_>]) {
    let mut guards: HashMap<String, (&Original, &str)> = HashMap::new();
    for original in input.ingresses() {
        let annotations = Annotations::of(original);
        if let Some(guard) = HOST_GUARDS.iter().find(|name| annotations.by_full_name(name).is_some_and(is_set)) {
            guards.extend(hosts_of(original).map(|host| (host, (original, *guard))));
        }
    }
    for plan in plans.iter().filter(|plan| plan.original.value["spec"]["tls"].get("options").is_some()) {
        guards.extend(plan.hosts.iter().map(|host| (host.as_str().into(), (plan.original, "tls.options"))));
    }
    for plan in plans {
        let found = plan.hosts.iter().find_map(|host| guards.get(host.as_str()));
        if let Some((owner, guard)) = found.filter(|(owner, _)| !std::ptr::eq(*owner, plan.original)) {
            let owner = format!("{} {}/{}", owner.kind(), owner.namespace, owner.name);
            plan.lose_here(
                Loss::Guard,
                format!("{guard} of {owner} may keep callers off the whole host; set tls.clientCA or bind a guard"),
            );
        }
        if input.has_default_client_auth && plan.is_traefiks && plan.protocols != Protocols::HttpOnly {
            plan.lose_here(Loss::Guard, "the TLSOption \"default\" asks for client certificates; set tls.clientCA");
        }
    }
}

fn is_set(value: &str) -> bool {
    !["", "false"].contains(&value)
}

fn hosts_of(ingress: &Original) -> impl Iterator<Item = String> {
    list(&ingress.value["spec"]["rules"]).iter().filter_map(|rule| rule["host"].as_str()).map(str::to_lowercase)
}
