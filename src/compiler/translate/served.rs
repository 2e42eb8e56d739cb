//! The objects to translate, each with the controller whose rules it follows.

use std::sync::Arc;

use super::annotations::{Annotations, NGINX_PREFIX, TRAEFIK_PREFIX, boolean};
use super::fidelity::Fidelity;
use super::nginx::NginxConfig;
use super::note::{Note, Source};
use crate::api::foreign::traefik::IngressRoute;
use crate::compiler::validate::{Ingress, IngressClass};
use crate::model::{Cost, Host};

/// The API server takes no more in an object's annotations, so only a file can have more.
pub(super) const MAX_ANNOTATION_BYTES: usize = 256 * 1024;
/// A plan's own cost covers reading so much.
const PLAIN_ANNOTATION_BYTES: usize = 1024;
/// A snippet can change a header with every other byte.
const SNIPPET_WEIGHT: usize = 3;

pub const CONTROLLER: &str = "pointsman.dev/ingress";

/// The controller whose semantics apply to an Ingress.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// Kubernetes' own, for our classes.
    Standard,
    Nginx,
    Traefik,
    /// Another controller's, to which any annotation may be a guard.
    Unknown,
}

impl Dialect {
    /// `class` is the Ingress's class by name, with its object if that is known.
    pub fn of(ingress: &Ingress, class: Option<(&str, Option<&IngressClass>)>) -> Self {
        let has = |prefix: &str| {
            ingress
                .annotations
                .keys()
                .any(|name| name.starts_with(prefix))
        };
        let by_annotations = |otherwise| match (has(NGINX_PREFIX), has(TRAEFIK_PREFIX)) {
            (true, false) => Self::Nginx,
            (false, true) => Self::Traefik,
            (true, true) => Self::Unknown,
            (false, false) => otherwise,
        };
        match class.map(|(name, class)| (name, class.map(|class| class.controller.as_str()))) {
            Some((_, Some(CONTROLLER))) => by_annotations(Self::Standard),
            Some((_, Some(controller))) if controller.contains("ingress-nginx") => Self::Nginx,
            Some((_, Some(controller))) if controller.contains("traefik") => Self::Traefik,
            Some((name, None | Some(""))) if name.contains("nginx") => Self::Nginx,
            Some((name, None | Some(""))) if name.contains("traefik") => Self::Traefik,
            Some((_, Some(_))) => Self::Unknown,
            Some((_, None)) | None => by_annotations(Self::Unknown),
        }
    }
}

/// An Ingress to translate.
pub struct Served<'a> {
    pub source: Arc<Source>,
    pub ingress: &'a Ingress,
    pub dialect: Dialect,
    /// Its class is one of ours.
    pub is_own: bool,
    /// It is to be written as Routes.
    pub is_imported: bool,
    /// The last pass served it, so it has the first claim on its namespace's budget.
    pub is_held: bool,
    /// The cluster-wide settings of the controller whose class it has.
    pub config: Option<&'a NginxConfig>,
    /// Why all of it must be closed.
    pub objection: Option<Note>,
}

/// One of Traefik's IngressRoutes to translate.
pub struct ServedIngressRoute {
    pub source: Arc<Source>,
    pub spec: IngressRoute,
    /// Why all of it must be closed.
    pub objection: Option<Note>,
}

impl<'a> Served<'a> {
    /// One of ingress-nginx's, by the name after its prefix.
    pub(super) fn annotation(&self, name: &str) -> Option<&'a str> {
        if self.dialect == Dialect::Traefik || self.drops_snippet(name) {
            return None;
        }
        Annotations(&self.ingress.annotations).get(NGINX_PREFIX, name)
    }

    /// Whether it is a snippet, and ingress-nginx is set to leave those out.
    pub(super) fn drops_snippet(&self, name: &str) -> bool {
        name.ends_with("-snippet")
            && self
                .config
                .is_some_and(|config| config.flag("allow-snippet-annotations") == Some(false))
    }

    pub(super) fn fidelity(&self) -> Fidelity {
        match self.dialect {
            _ if self.is_imported => Fidelity::Fields,
            Dialect::Nginx | Dialect::Traefik if !self.is_own => Fidelity::Exact,
            _ => Fidelity::Asked,
        }
    }

    /// Traefik reads these names in any case.
    pub(super) fn traefik_annotation(&self, name: &str) -> Option<&'a str> {
        let is_it = |full: &str| {
            full.strip_prefix(TRAEFIK_PREFIX)
                .is_some_and(|written| written.eq_ignore_ascii_case(name))
        };
        let mut ours = self
            .ingress
            .annotations
            .range(TRAEFIK_PREFIX.to_owned()..)
            .take_while(|(full, _)| full.starts_with(TRAEFIK_PREFIX));
        ours.find(|(full, value)| is_it(full) && !value.is_empty())
            .map(|(_, value)| value.as_str())
    }

    /// Whether Traefik serves it only over TLS.
    pub(super) fn has_router_tls(&self) -> bool {
        self.ingress.annotations.iter().any(|(name, value)| {
            let name = name
                .strip_prefix(TRAEFIK_PREFIX)
                .unwrap_or_default()
                .to_ascii_lowercase();
            name.starts_with("router.tls") && value != "false"
        })
    }

    /// The annotation, or else the ConfigMap's key of the same name.
    pub(super) fn setting(&self, name: &str) -> Option<&'a str> {
        self.annotation(name).or_else(|| self.config?.get(name))
    }

    pub(super) fn is_on(&self, name: &str) -> bool {
        self.setting(name).and_then(boolean) == Some(true)
    }

    /// Whether this path makes nginx read all of its host's as expressions.
    pub(super) fn is_regex(&self, path: &str) -> bool {
        self.is_on("use-regex")
            || self
                .annotation("rewrite-target")
                .is_some_and(|target| target != path)
    }

    /// The name of a Secret that is written as `NAMESPACE/NAME`, if it is of the Ingress's
    /// namespace.
    pub(super) fn own_secret<'t>(&self, written: &'t str) -> Option<&'t str> {
        match written.split_once('/') {
            None => Some(written),
            Some((namespace, name)) if namespace == &*self.source.namespace => Some(name),
            Some(_) => None,
        }
    }

    /// Of reading its annotations for one path or host.
    pub(super) fn reading_cost(&self) -> Cost {
        let snippets = ["configuration-snippet", "server-snippet", "auth-snippet"];
        let snippet_bytes: usize = snippets
            .iter()
            .filter_map(|name| self.annotation(name))
            .map(str::len)
            .sum();
        let bytes = self.annotation_bytes() + SNIPPET_WEIGHT * snippet_bytes;
        Cost::of_bytes(bytes.saturating_sub(PLAIN_ANNOTATION_BYTES))
    }

    /// What is read anew for each path and host.
    pub(super) fn annotation_bytes(&self) -> usize {
        let mut bytes = 0;
        for (name, value) in &self.ingress.annotations {
            bytes += name.len();
            if name.starts_with(NGINX_PREFIX) || name.starts_with(TRAEFIK_PREFIX) {
                bytes += value.len();
            }
        }
        bytes
    }
}

/// At least the hosts that an Ingress may be served on.
pub fn hosts_of(ingress: &Ingress) -> Vec<Host> {
    let aliases = Annotations(&ingress.annotations)
        .get(NGINX_PREFIX, "server-alias")
        .unwrap_or_default();
    let ruled = ingress.rules.iter().map(|rule| rule.host.as_str());
    let names = ruled.flat_map(|host| {
        [
            host.into(),
            format!("www.{host}"),
            host.trim_start_matches("www.").into(),
        ]
    });
    let names = names.chain(aliases.split([',', ' ']).map(String::from));
    let mut hosts: Vec<_> = names.filter_map(|name| Host::parse(&name).ok()).collect();
    if ingress.default_backend.is_some() || ingress.rules.iter().any(|rule| rule.host.is_empty()) {
        hosts.push(Host::any());
    }
    hosts
}
