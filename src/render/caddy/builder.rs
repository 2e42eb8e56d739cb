//! Builds one server.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{DefaultHasher, Hash},
};

use super::config::{Handler, Route, Test};
use crate::model::{Assignments, HTML, HTML_UTF8, Host, PROBLEM_JSON, Refusal, Table};
use crate::render::{Frontend, Sidecar, abilities::Abilities};

/// Builds one server's routes. What several of them share stands once, under a name.
pub(super) struct Builder<'a> {
    pub frontend: &'a Frontend,
    pub sidecar: Option<&'a Sidecar>,
    pub assignments: &'a Assignments,
    pub abilities: Abilities<'a>,
    pub named: BTreeMap<String, Route>,
    /// The segment counts of the prefixes that are matched through a variable.
    pub most_segments: usize,
    pub relayed_hosts: Option<&'a BTreeSet<Host>>,
    /// Of the virtual host that is being built.
    pub digest: DefaultHasher,
    pub host_digests: BTreeMap<Host, u64>,
}

impl<'a> Builder<'a> {
    pub(super) fn new(
        table: &'a Table,
        frontend: &'a Frontend,
        sidecar: Option<&'a Sidecar>,
        assignments: &'a Assignments,
    ) -> Self {
        let abilities = Abilities::new(table, sidecar, assignments);
        Self {
            frontend,
            sidecar,
            assignments,
            abilities,
            named: BTreeMap::new(),
            most_segments: 0,
            relayed_hosts: None,
            digest: DefaultHasher::new(),
            host_digests: BTreeMap::new(),
        }
    }

    pub(super) fn invoke(
        &mut self,
        name: impl Into<String>,
        make: impl FnOnce(&mut Self) -> Route,
    ) -> Handler {
        let name = name.into();
        if !self.named.contains_key(&name) {
            let route = make(self);
            self.named.insert(name.clone(), route);
        }
        Handler::Invoke { name }
    }

    /// At a reload Caddy decodes a route once more for each subroute around it. Under a name, these have only their own.
    pub(super) fn apart(&mut self, name: String, routes: Vec<Route>) -> Handler {
        // Every other named route is named after its content.
        routes.hash(&mut self.digest);
        self.invoke(name, |_| Route::always(Handler::subroute(routes)))
    }

    pub(super) fn kept_headers(&self) -> &'a [String] {
        self.sidecar.map_or(&[], |sidecar| &sidecar.kept_headers.0)
    }

    pub(super) fn refuse(&mut self, refusal: Refusal) -> Handler {
        self.invoke(refusal.code(), |_| {
            let is_browser = Test::Headers(vec![("Accept", vec![format!("*{HTML}*")])]);
            Route::always(Handler::subroute(vec![
                Route::when(
                    [is_browser.into()],
                    Handler::refusal(refusal, HTML_UTF8, &refusal.page()),
                ),
                Route::always(Handler::refusal(refusal, PROBLEM_JSON, &refusal.body())),
            ]))
        })
    }

    pub(super) fn logs_requests(&self) -> bool {
        self.sidecar
            .is_some_and(|sidecar| sidecar.telemetry.needs_requests())
    }
}
