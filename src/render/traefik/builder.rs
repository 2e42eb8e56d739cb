//! Builds a dynamic config.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use super::config::{Http, Middleware, Router, Service};
use crate::model::{Assignments, Backend, Name};
use crate::render::layout::{Braces, Layout};
use crate::render::{Frontend, Sidecar, abilities::Abilities};

pub(super) const ANY: &str = "PathPrefix(`/`)";

/// Answers 418 with no backend.
pub(super) const NO_SERVICE: &str = "noop@internal";

/// Among a router's children, the highest goes first.
pub(super) mod priority {
    pub const DEFAULT: usize = 1;
    pub const WILDCARDS: usize = 2;
    /// And upwards.
    pub const MATCH: usize = 3;
    pub const FIRST: usize = 1_000_000_000;
}

pub(super) struct Builder<'a> {
    pub frontend: &'a Frontend,
    pub sidecar: Option<&'a Sidecar>,
    pub assignments: &'a Assignments,
    pub abilities: Abilities<'a>,
    pub http: Http,
    /// The service of each.
    pub backends: HashMap<Arc<Backend>, Name>,
    /// The routers whose requests go on to the shared redirect routers.
    pub redirecting: Vec<Name>,
    /// Those whose requests go on to the shared routers that hand them to the agent.
    pub relaying: Vec<Name>,
}

pub(super) fn child(parents: &[Name], rule: impl Into<String>, priority: usize) -> Router {
    Router {
        parent_refs: parents.to_vec(),
        rule: rule.into(),
        priority,
        ..Router::default()
    }
}

pub(super) fn named<T>(
    known: &mut BTreeMap<Name, T>,
    name: &str,
    make: impl FnOnce() -> T,
) -> Name {
    if let Some((name, _)) = known.get_key_value(name) {
        return name.clone();
    }
    let name = Name::from(name);
    known.insert(name.clone(), make());
    name
}

/// JSON is YAML, and unlike the rest of YAML it has an escape for every character.
pub(super) fn file(value: &impl serde::Serialize) -> String {
    Layout::new(3, Braces::Escaped).write(value)
}

impl Builder<'_> {
    pub(super) fn add(&mut self, name: impl Into<Name>, router: Router) -> Name {
        let name = name.into();
        self.http.routers.push((name.clone(), router));
        name
    }

    /// People read an agentless proxy's config. An agent's is read by Traefik alone, whose load time grows with its size.
    pub(super) fn name(
        &self,
        kind: char,
        number: usize,
        readable: impl FnOnce() -> String,
    ) -> String {
        if self.sidecar.is_some() {
            format!("{kind}{number}")
        } else {
            readable()
        }
    }

    /// One router for all the requests of `parents`. A child's rule is parsed anew for each of its parents.
    pub(super) fn funnel(&mut self, name: &str, parents: Vec<Name>) -> Vec<Name> {
        if parents.len() > 1 {
            vec![self.add(name, child(&parents, ANY, priority::DEFAULT))]
        } else {
            parents
        }
    }

    pub(super) fn middleware(&mut self, name: &str, make: impl FnOnce() -> Middleware) -> Name {
        named(&mut self.http.middlewares, name, make)
    }

    pub(super) fn service(&mut self, name: &str, make: impl FnOnce() -> Service) -> Name {
        named(&mut self.http.services, name, make)
    }
}
