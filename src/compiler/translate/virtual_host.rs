//! One Ingress on one host.

use std::collections::HashSet;

use super::budget::Budget;
use super::context::Context;
use super::host_tls::TlsHosts;
use super::note::{Loss, Note};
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
    /// One of Traefik's routers on it is for HTTPS alone.
    pub has_secure_router: bool,
    exact_paths: HashSet<&'a str>,
    other_paths: HashSet<&'a str>,
}

impl<'a> HostFacts<'a> {
    pub fn add(&mut self, served: &Served<'_>, rule: &'a IngressRule) {
        self.is_traefiks |= served.dialect == Dialect::Traefik;
        self.is_nginxs |= served.dialect == Dialect::Nginx;
        let entry_points = served
            .traefik_annotation("router.entrypoints")
            .unwrap_or_default();
        self.has_secure_router |= served.has_router_tls()
            || entry_points.contains("websecure")
            || entry_points.contains("https");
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

    /// nginx tries longer paths first, so the length of Traefik's rule serves as a rank for both.
    pub fn rank_of_prefix(&self, path: &str) -> i64 {
        let rule = format!("Host(`{}`) && PathPrefix(`{path}`)", self.host);
        rule.len().try_into().unwrap_or(i64::MAX)
    }

    /// Both controllers dial pods, also those of a Service that asks kube-proxy to choose in some way.
    pub fn dial_pods(&self, plan: &mut Plan) {
        let namespace = &self.served.source.namespace;
        for backend in plan.backends.iter_mut().filter(|_| !self.served.is_own) {
            let mut services = backend.endpoints.iter().filter_map(|it| {
                self.context
                    .lookups
                    .service(namespace, it.service.as_ref()?)
            });
            if services.any(|service| service.has_traffic_policy) {
                backend
                    .settings
                    .balance
                    .get_or_insert(crate::api::Balance::Pods);
            }
        }
    }

    pub fn new_plan(&self, field: String) -> Plan {
        let mut plan = Plan::new(&self.served.source, field, self.host.clone());
        plan.certificate = self.certificate_of(&self.host);
        plan.fidelity = self.served.fidelity();
        let tls = self
            .tls_hosts
            .of(&self.served.source.namespace, as_written(&self.host));
        plan.wants_issuer = plan.certificate.is_none() && tls.is_some();
        // The other controller ordered none, and showed its default certificate.
        if plan.wants_issuer && plan.fidelity.is_exact() {
            plan.wants_issuer = !self.context.has_default_certificate();
            if plan.wants_issuer && tls.is_some_and(|tls| tls.is_listed) {
                plan.lose(Loss::Detail, "spec.tls", "names no Secret, so its controller showed a default certificate; name a usable TLS Secret in --default-certificate");
            }
        }
        plan.is_traefiks = self.facts.is_traefiks || self.served.dialect == Dialect::Traefik;
        plan.notes.extend(self.served.objection.clone());
        plan
    }
}

fn as_written(host: &Host) -> &str {
    if host.is_any() { "" } else { host.as_str() }
}
