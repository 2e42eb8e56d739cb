//! An Ingress's rules, as its controller read them.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::annotations::{self, Annotations};
use super::coverage::{Case, Coverage};
use super::hosts::Work;
use super::plan::{Backend, Loss, Plan, Rank};
use super::{Context, Dialect, Served, closing, nginx, traefik};
use crate::compiler::validate::{IngressPath, IngressRule, PathType};
use crate::model::{ACME_CHALLENGE_PATH, Host, Protocols};

const DEFAULT_BACKEND: &str = "spec.defaultBackend";

/// What all Ingresses say of one host. Both controllers join a host's rules.
#[derive(Default)]
pub struct HostFacts<'a> {
    /// One `use-regex` or `rewrite-target` makes nginx read every path as an expression that ignores case.
    pub has_regex_paths: bool,
    pub is_traefiks: bool,
    pub is_nginxs: bool,
    /// Each with whether it is exact.
    pub paths: HashSet<(&'a str, bool)>,
}

/// The hosts that have TLS in each namespace, with their Secret if they name one. One Ingress's serves all on the host.
#[derive(Default)]
pub struct Certificates<'a>(HashMap<(&'a str, &'a str), Option<&'a str>>);

impl<'a> Certificates<'a> {
    fn add(
        &mut self,
        Served {
            source,
            ingress,
            dialect,
            ..
        }: &'a Served<'_>,
    ) {
        let ruled = || ingress.rules.iter().map(|rule| rule.host.as_str());
        for tls in &ingress.tls {
            let hosts: Vec<&str> = if tls.hosts.is_empty() {
                ruled().collect()
            } else {
                tls.hosts.iter().map(String::as_str).collect()
            };
            for host in hosts {
                let secret = self.0.entry((&source.namespace, host)).or_default();
                *secret = secret.or(tls.secret.as_deref());
            }
        }
        // nginx gives TLS to each host of an Ingress that has any, if only with its default certificate.
        if *dialect == Dialect::Nginx && !ingress.tls.is_empty() {
            for host in ruled() {
                if self.of(&source.namespace, host).is_none() {
                    self.0.insert((&source.namespace, host), None);
                }
            }
        }
    }

    pub fn of(&self, namespace: &str, host: &str) -> Option<Option<&'a str>> {
        let over = Host::wildcard_over(host).unwrap_or_default();
        let known: &HashMap<(&str, &str), Option<&'a str>> = &self.0;
        known
            .get(&(namespace, host))
            .or(known.get(&(namespace, over.as_str())))
            .copied()
    }
}

pub fn plan_all(all: &[Served<'_>], context: &Context<'_>, work: &mut Work) {
    let (canaries, mains): (Vec<_>, Vec<_>) =
        all.iter().partition(|served| nginx::is_canary(served));
    let mut facts = HashMap::<&str, HostFacts<'_>>::new();
    let mut certificates = Certificates::default();
    for served in &mains {
        certificates.add(served);
        for rule in &served.ingress.rules {
            let host = facts.entry(&rule.host).or_default();
            host.is_traefiks |= served.dialect == Dialect::Traefik;
            host.is_nginxs |= served.dialect == Dialect::Nginx;
            host.has_regex_paths |= rule
                .paths
                .iter()
                .any(|path| nginx::is_regex(served, &path.path));
            host.paths.extend(
                rule.paths
                    .iter()
                    .map(|path| (path.path.as_str(), path.path_type == PathType::Exact)),
            );
        }
    }
    for served in &canaries {
        closing::close_lone_canary(served, &facts, context, work);
    }
    let mut canaries = nginx::Canaries::new(&canaries);
    for served in mains {
        let mut hosts = BTreeSet::new();
        let first = work.plans.len();
        let aliases = work.aliases.len();
        let read = annotation_bytes(served);
        let mut bytes = 0;
        // Counted apart, so that what holds for a host is known even of an Ingress with too many paths.
        let mut host_bytes = 0;
        for (at, rule) in served.ingress.rules.iter().enumerate() {
            let field = format!("spec.rules[{at}]");
            let (host, is_stand_in) = match host_of(rule) {
                Ok(host) => (host, false),
                Err(why) => {
                    work.note(&served.source, Loss::Rule, &format!("{field}.host"), why);
                    // A wildcard host would otherwise serve the name.
                    let over = Host::wildcard_over(&rule.host)
                        .filter(|over| facts.contains_key(over.as_str()));
                    let Some(over) = over.and_then(|over| Host::parse(&over).ok()) else {
                        continue;
                    };
                    (over, true)
                }
            };
            let virtual_host = VirtualHost {
                served,
                context,
                facts: &facts[rule.host.as_str()],
                certificates: &certificates,
                host,
            };
            for (at, path) in rule.paths.iter().enumerate() {
                if bytes > context.max_bytes {
                    break;
                }
                let before = work.plans.len();
                for plan in virtual_host.plans(format!("{field}.http.paths[{at}]"), path) {
                    if is_stand_in {
                        work.plans.extend(closing::if_guarded(
                            plan,
                            "is not served, as its host is not valid",
                        ));
                    } else {
                        work.plans.extend(canaries.split(plan, &rule.host, path));
                    }
                }
                bytes += read + work.plans[before..].iter().map(Plan::bytes).sum::<usize>();
            }
            if hosts.insert(virtual_host.host.clone())
                && !is_stand_in
                && host_bytes <= context.max_bytes
            {
                virtual_host.settle_host(&facts, work);
                host_bytes += read;
            }
        }
        bytes += host_bytes;
        for host in default_hosts(served, hosts.clone(), context, work) {
            hosts.insert(host.clone());
            if bytes > context.max_bytes {
                continue;
            }
            let Some(path) = &served.ingress.default_backend else {
                continue;
            };
            let virtual_host = VirtualHost {
                served,
                context,
                facts: &HostFacts::default(),
                certificates: &certificates,
                host,
            };
            for mut plan in virtual_host.plans(DEFAULT_BACKEND.into(), path) {
                plan.rank.priority = i64::MIN;
                bytes = bytes + read + plan.bytes();
                work.plans.push(plan);
            }
        }
        if bytes > context.max_bytes {
            work.plans.truncate(first);
            hosts.extend(work.aliases.drain(aliases..).map(|alias| alias.name));
            closing::close_oversized(served, &hosts, work);
        }
    }
    canaries.finish(work);
}

pub fn host_of(rule: &IngressRule) -> Result<Host, String> {
    if rule.host.is_empty() {
        Ok(Host::any())
    } else {
        Host::parse(&rule.host)
    }
}

/// What is read anew for each path and host.
pub fn annotation_bytes(served: &Served<'_>) -> usize {
    let is_read = |name: &str| name.starts_with(nginx::PREFIX) || name.starts_with(traefik::PREFIX);
    let all = served.ingress.annotations.iter();
    all.map(|(name, value)| name.len() + if is_read(name) { value.len() } else { 0 })
        .sum()
}

/// The hosts behind whose rules the default backend stands.
fn default_hosts(
    served: &Served<'_>,
    mut hosts: BTreeSet<Host>,
    context: &Context<'_>,
    work: &mut Work,
) -> BTreeSet<Host> {
    if served.ingress.default_backend.is_none() {
        if served
            .ingress
            .rules
            .iter()
            .all(|rule| rule.paths.is_empty())
            && served.ingress.tls.is_empty()
        {
            work.note(
                &served.source,
                Loss::Rule,
                "spec.rules",
                "has no paths, and there is no default backend; add one",
            );
        }
        return BTreeSet::new();
    }
    let catches_all = context.catches_all(&served.source.namespace);
    if !hosts.is_empty() && !catches_all && !context.keeps_default_backends {
        let why = "is served only for --catch-all-namespaces; add a rule for / on each host that needs it";
        work.note(&served.source, Loss::Detail, DEFAULT_BACKEND, why);
        return BTreeSet::new();
    }
    if hosts.is_empty() || (served.dialect == Dialect::Standard && catches_all) {
        hosts.insert(Host::any());
    } else if served.dialect == Dialect::Traefik {
        // It reads a default backend only where there are no rules.
        hosts.clear();
    }
    hosts
}

/// One Ingress on one host.
pub struct VirtualHost<'a> {
    pub served: &'a Served<'a>,
    pub context: &'a Context<'a>,
    pub facts: &'a HostFacts<'a>,
    pub certificates: &'a Certificates<'a>,
    pub host: Host,
}

impl VirtualHost<'_> {
    pub fn annotations(&self) -> Annotations<'_> {
        Annotations(&self.served.ingress.annotations)
    }

    /// `None` without TLS, else the Secret if it has one.
    pub fn tls(&self, host: &Host) -> Option<Option<String>> {
        let name = if host.is_any() { "" } else { host.as_str() };
        self.certificates
            .of(&self.served.source.namespace, name)
            .map(|secret| secret.map(Into::into))
    }

    pub fn new_plan(&self, field: String) -> Plan {
        let mut plan = Plan::new(&self.served.source, field, self.host.clone());
        let tls = self.tls(&self.host);
        plan.wants_issuer = tls == Some(None);
        plan.certificate = tls.flatten();
        plan.is_traefiks = self.facts.is_traefiks || self.served.dialect == Dialect::Traefik;
        plan.notes.extend(self.served.objection.clone());
        plan
    }

    pub fn plans(&self, field: String, path: &IngressPath) -> Vec<Plan> {
        let mut plan = self.new_plan(field);
        annotations::note_unsupported(&mut plan, self.served);
        match &path.service {
            Some((name, port)) => plan.backends.push(Backend::service(name, port)),
            None => plan.lose_here(
                Loss::Behaviour,
                "its backend is no Service with a port; name one",
            ),
        }
        if self.served.dialect == Dialect::Traefik {
            return traefik::plan_ingress_path(self, plan, path);
        }
        self.match_path(&mut plan, path);
        if self.served.dialect == Dialect::Unknown && self.tls(&self.host).is_some() {
            plan.protocols = Protocols::Redirect;
        }
        // With no class, only the Service may show which controller served the Ingress.
        let is_traefiks_service =
            self.served.dialect == Dialect::Unknown && traefik::annotates_service(self, path);
        nginx::apply(self, &mut plan, path);
        if is_traefiks_service {
            traefik::apply_service(self, plan, path)
        } else {
            vec![plan]
        }
    }

    fn match_path(
        &self,
        plan: &mut Plan,
        IngressPath {
            path, path_type, ..
        }: &IngressPath,
    ) {
        // nginx tries longer paths first, so the length of Traefik's rule serves as a rank for both.
        let length = traefik::rank(&format!("Host(`{}`) && PathPrefix(`{path}`)", self.host));
        let ranked = |priority| Rank {
            priority,
            ..Rank::default()
        };
        let is_challenge =
            path.starts_with(ACME_CHALLENGE_PATH) && !nginx::is_regex(self.served, path);
        let dialect = self.served.dialect;
        let bare = path.trim_end_matches('/');
        // ingress-nginx reads `ImplementationSpecific` as `Prefix`.
        let is_loose = *path_type == PathType::ImplementationSpecific && !self.facts.is_nginxs;
        let (coverage, rank) = match path_type {
            // On such a host, nginx's own `/` or a `Prefix` comes first and takes everything.
            PathType::Exact if self.facts.has_regex_paths && path == "/" => {
                plan.lose_here(
                    Loss::Detail,
                    "beside expressions, nginx gave an Exact / no requests; use Prefix",
                );
                (
                    Coverage::exact(path),
                    Rank {
                        text: path.clone(),
                        ..ranked(0)
                    },
                )
            }
            _ if self.facts.has_regex_paths && !is_challenge => {
                // A `Prefix` is also a location of its own without the last slash, unless an `Exact` is that.
                let is_below = *path_type != PathType::Exact
                    && self.facts.paths.contains(&(path.as_str(), true))
                    && !nginx::is_regex(self.served, path);
                let expression = if is_below {
                    format!("^{bare}/")
                } else {
                    format!("^{}", path.trim_start_matches('^'))
                };
                (
                    Coverage::found(&expression, Case::Insensitive),
                    Rank {
                        text: path.clone(),
                        ..ranked(length)
                    },
                )
            }
            PathType::Exact => (Coverage::exact(path), ranked(i64::MAX)),
            _ if dialect != Dialect::Nginx
                && let Some(path) = path.strip_suffix("/*") =>
            {
                (Coverage::segments(path), ranked(length - 1))
            }
            // nginx redirects `/a` to `/a/`, unless another location starts the same way.
            _ if dialect == Dialect::Nginx
                && path != bare
                && [true, false]
                    .iter()
                    .any(|&it| self.facts.paths.contains(&(bare, it))) =>
            {
                (Coverage::text(path), ranked(length))
            }
            _ if is_loose && dialect == Dialect::Unknown && path == bare && !is_challenge => {
                (Coverage::text(path), ranked(length))
            }
            _ => (
                Coverage::segments(path),
                ranked(length + i64::from(path == bare)),
            ),
        };
        plan.rank = rank;
        plan.cover(coverage, path);
    }

    fn settle_host(&self, all: &HashMap<&str, HostFacts<'_>>, work: &mut Work) {
        match self.served.dialect {
            Dialect::Traefik => traefik::settle_ingress_host(self, work),
            _ => nginx::settle_host(self, |name| all.contains_key(name), work),
        }
    }
}
