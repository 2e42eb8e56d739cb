//! Which hosts have TLS. One Ingress's certificate serves all the others on its host.

use std::collections::HashMap;

use super::budget::{self, Budget};
use super::context::Context;
use super::served::{Dialect, Served};
use crate::model::Host;

/// A host that has TLS.
#[derive(Clone, Copy, Default)]
pub struct HostTls<'a> {
    pub secret: Option<&'a str>,
    /// An entry of `tls` is for it.
    pub is_listed: bool,
}

/// By namespace and host.
#[derive(Default)]
pub struct TlsHosts<'a>(HashMap<(&'a str, &'a str), HostTls<'a>>);

impl<'a> TlsHosts<'a> {
    pub fn add(&mut self, served: &'a Served<'_>, context: &Context<'_>, budget: &Budget) {
        let namespace = &*served.source.namespace;
        let ingress = served.ingress;
        let ruled = || ingress.rules.iter().map(|rule| rule.host.as_str());
        // Of the entries that stand for all of its hosts, only the first, and the first with a Secret,
        // can add anything.
        let mut for_all: Option<HostTls<'_>> = None;
        for tls in &ingress.tls {
            let mut hosts: Vec<&str> = tls.hosts.iter().map(String::as_str).collect();
            if hosts.is_empty()
                && for_all.is_none_or(|first| first.secret.is_none() && tls.secret.is_some())
            {
                for_all = Some(HostTls {
                    secret: tls.secret.as_deref(),
                    is_listed: true,
                });
                hosts.extend(ruled());
            }
            for host in hosts {
                let known = self.0.entry((namespace, host)).or_default();
                known.secret = known.secret.or(tls.secret.as_deref());
                known.is_listed = true;
            }
        }
        // nginx gives TLS to each host of an Ingress that has any, if only with its default
        // certificate. Traefik shows a certificate for every name that it has.
        if !matches!(served.dialect, Dialect::Nginx | Dialect::Traefik) || ingress.tls.is_empty() {
            return;
        }
        for host in ruled() {
            if self.of(namespace, host).is_some() {
                continue;
            }
            let secret = covering(served, host, context, budget);
            if secret.is_some() || served.dialect == Dialect::Nginx {
                let tls = HostTls {
                    secret,
                    is_listed: false,
                };
                self.0.insert((namespace, host), tls);
            }
        }
    }

    pub fn of(&self, namespace: &str, host: &str) -> Option<HostTls<'a>> {
        let over = Host::wildcard_over(host).unwrap_or_default();
        let known: &HashMap<(&str, &str), HostTls<'a>> = &self.0;
        known
            .get(&(namespace, host))
            .or(known.get(&(namespace, over.as_str())))
            .copied()
    }
}

/// For a host that no entry of `tls` lists, the first Secret whose certificate covers it.
fn covering<'a>(
    served: &'a Served<'_>,
    host: &str,
    context: &Context<'_>,
    budget: &Budget,
) -> Option<&'a str> {
    let host = Host::parse(host).ok()?;
    for secret in served
        .ingress
        .tls
        .iter()
        .filter_map(|tls| tls.secret.as_deref())
    {
        budget.charge(budget::STEP).ok()?;
        let names = context
            .lookups
            .secret(&served.source.namespace, secret)
            .map_or(&[][..], |it| it.names);
        budget.charge(budget::STEP * (names.len() / 16)).ok()?;
        if names.iter().any(|name| host.is_covered_by(name)) {
            return Some(secret);
        }
    }
    None
}
