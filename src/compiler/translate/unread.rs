//! An Ingress that its namespace's budget did not reach. None of it is served, and what it may have
//! guarded is closed by plain prefixes.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::annotations::items;
use super::context::Context;
use super::coverage::Coverage;
use super::hosts::{HostSetting, Work};
use super::note::Source;
use super::served::{Dialect, Served};
use super::virtual_host::{HostFacts, host_of};
use super::{nginx, sample};
use crate::compiler::validate::{IngressPath, PathType};
use crate::model::{Host, PathPrefix};

pub struct Unread {
    pub source: Arc<Source>,
    /// The hosts on which each prefix must not fall to a less specific route.
    pub closed: BTreeMap<PathPrefix, BTreeSet<Host>>,
}

/// What the Ingresses that were read make of the hosts.
pub struct Surroundings<'a> {
    pub context: &'a Context<'a>,
    pub facts: &'a HashMap<&'a str, HostFacts<'a>>,
    /// The hosts that have other names.
    pub aliased: &'a HashSet<Host>,
}

impl Unread {
    pub(super) fn new(source: &Arc<Source>) -> Self {
        Self {
            source: source.clone(),
            closed: BTreeMap::new(),
        }
    }

    /// Where a guard may have held for other Ingresses' requests too, `work` gets a setting that
    /// closes their paths.
    pub(super) fn of(
        served: &Served<'_>,
        surroundings: &Surroundings<'_>,
        work: &mut Work,
    ) -> Self {
        let Surroundings {
            context,
            facts,
            aliased,
        } = surroundings;
        let mut unread = Self::new(&served.source);
        let is_canary = nginx::is_canary(served);
        let guards_hosts = !is_canary
            && sample::host_settings(served, context)
                .iter()
                .any(HostSetting::guards);
        if !guards_hosts && !sample::may_guard_paths(served, context) {
            return unread;
        }

        let no_facts = HostFacts::default();
        let mut closed_hosts = BTreeSet::new();
        for rule in &served.ingress.rules {
            // A wildcard host would serve a name that is not valid.
            let over = || {
                Host::parse(&Host::wildcard_over(&rule.host)?)
                    .ok()
                    .filter(|over| facts.contains_key(over.as_str()))
            };
            let Some(host) = host_of(rule).ok().or_else(over) else {
                continue;
            };
            let facts = facts.get(rule.host.as_str()).unwrap_or(&no_facts);
            let has_copies = aliased.contains(&host) || (host.is_wildcard() && facts.is_traefiks);
            let mut closes_host = guards_hosts;
            for path in &rule.paths {
                // A canary beside another Ingress takes that one's guards.
                if !(is_canary && facts.has(path)) {
                    unread.close_path(served, facts, &host, path);
                    closes_host |= has_copies || may_outrank_longer_prefixes(served, facts, path);
                }
            }
            if closes_host || served.ingress.default_backend.is_some() {
                unread.close(PathPrefix::default(), host.clone());
            }
            if closes_host {
                closed_hosts.insert(host);
            }
        }
        for host in &closed_hosts {
            work.set(host, &served.source, "spec.rules", HostSetting::OverBudget);
        }
        unread.close_other_names(served, surroundings);
        unread
    }

    fn close(&mut self, prefix: PathPrefix, host: Host) {
        self.closed.entry(prefix).or_default().insert(host);
    }

    fn close_path(
        &mut self,
        served: &Served<'_>,
        facts: &HostFacts<'_>,
        host: &Host,
        path: &IngressPath,
    ) {
        self.close(Coverage::prefix_of_path(&path.path), host.clone());
        // To these controllers, `/api` also matches `/apiary`.
        let matches_text = matches!(served.dialect, Dialect::Traefik | Dialect::Unknown)
            && path.path_type != PathType::Exact;
        if matches_text && !facts.has_regex_paths {
            let text = Coverage::text(&path.path).unwrap_or_else(|near| near);
            self.close(text.anchor, host.clone());
        }
    }

    /// A wildcard host would otherwise serve them.
    fn close_other_names(&mut self, served: &Served<'_>, surroundings: &Surroundings<'_>) {
        let aliases = served.annotation("server-alias").unwrap_or_default();
        for alias in items(aliases).flat_map(str::split_whitespace) {
            if let Ok(alias) = Host::parse(alias)
                && !surroundings.facts.contains_key(alias.as_str())
            {
                self.close(PathPrefix::default(), alias);
            }
        }
        if served.ingress.default_backend.is_some()
            && surroundings.context.catches_all(&served.source.namespace)
        {
            self.close(PathPrefix::default(), Host::any());
        }
    }
}

fn may_outrank_longer_prefixes(
    served: &Served<'_>,
    facts: &HostFacts<'_>,
    path: &IngressPath,
) -> bool {
    let has = |name| served.traefik_annotation(name).is_some();
    let is_traefiks_pattern = served.dialect == Dialect::Traefik && path.path.contains('{');
    facts.has_regex_paths
        || served.is_regex(&path.path)
        || has("router.priority")
        || has("router.pathmatcher")
        || is_traefiks_pattern
}
