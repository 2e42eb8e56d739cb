//! One Ingress on one host.

use std::collections::HashSet;

use super::budget::Budget;
use super::context::Context;
use super::host_tls::TlsHosts;
use super::note::Note;
use super::plan::Plan;
use super::served::{Dialect, Served};
use crate::compiler::validate::{IngressPath, IngressRule, PathType};
use crate::model::Host;

/// What all Ingresses say of one host. Both controllers join a host's rules.
#[derive(Default)]
pub struct HostFacts<'a> {
    /// One `use-regex` or `rewrite-target` makes nginx read every path as an expression that
    /// ignores case.
    pub has_regex_paths: bool,
    pub is_traefiks: bool,
    pub is_nginxs: bool,
    exact_paths: HashSet<&'a str>,
    other_paths: HashSet<&'a str>,
}

impl<'a> HostFacts<'a> {
    pub fn add(&mut self, served: &Served<'_>, rule: &'a IngressRule) {
        self.is_traefiks |= served.dialect == Dialect::Traefik;
        self.is_nginxs |= served.dialect == Dialect::Nginx;
        for path in &rule.paths {
            self.has_regex_paths |= served.is_regex(&path.path);
            if path.path_type == PathType::Exact {
                self.exact_paths.insert(&path.path);
            } else {
                self.other_paths.insert(&path.path);
            }
        }
    }

    pub fn has_exact(&self, path: &str) -> bool {
        self.exact_paths.contains(path)
    }

    pub fn has_of_any_type(&self, path: &str) -> bool {
        self.has_exact(path) || self.other_paths.contains(path)
    }

    /// Whether it has the same path, and that is exact if `path` is.
    pub fn has(&self, path: &IngressPath) -> bool {
        match path.path_type {
            PathType::Exact => self.has_exact(&path.path),
            _ => self.other_paths.contains(path.path.as_str()),
        }
    }
}

pub fn host_of(rule: &IngressRule) -> Result<Host, String> {
    if rule.host.is_empty() {
        Ok(Host::any())
    } else {
        Host::parse(&rule.host)
    }
}

pub struct VirtualHost<'a> {
    pub served: &'a Served<'a>,
    /// About the annotations that are not carried over.
    pub unsupported: &'a [Note],
    pub context: &'a Context<'a>,
    pub budget: &'a Budget,
    pub facts: &'a HostFacts<'a>,
    pub tls_hosts: &'a TlsHosts<'a>,
    pub host: Host,
}

impl VirtualHost<'_> {
    pub fn has_tls(&self) -> bool {
        self.tls_hosts
            .of(&self.served.source.namespace, as_written(&self.host))
            .is_some()
    }

    /// The Secret that this namespace's Ingresses name for `host`.
    pub fn certificate_of(&self, host: &Host) -> Option<String> {
        let tls = self
            .tls_hosts
            .of(&self.served.source.namespace, as_written(host))?;
        tls.secret.map(String::from)
    }

    pub fn new_plan(&self, field: String) -> Plan {
        let mut plan = Plan::new(&self.served.source, field, self.host.clone());
        plan.certificate = self.certificate_of(&self.host);
        plan.wants_issuer = plan.certificate.is_none() && self.has_tls();
        plan.is_traefiks = self.facts.is_traefiks || self.served.dialect == Dialect::Traefik;
        plan.notes.extend(self.served.objection.clone());
        plan
    }
}

fn as_written(host: &Host) -> &str {
    if host.is_any() { "" } else { host.as_str() }
}
