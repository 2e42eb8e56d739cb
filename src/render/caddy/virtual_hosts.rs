//! Dispatch by host, then by path.

use super::config::{Handler, Match, Route, Test};
use super::prefixes::Placeholders;
use super::{Builder, matcher, telemetry};
use crate::model::{
    ACME_CHALLENGE_PATH, Action, Host, ProtocolException, Protocols, Refusal, Rule, Table,
    VirtualHost,
};
use crate::render::parameters::{self, HAS_PARAMETERS, Suspect};
use crate::render::paths::{self, Level};
use crate::render::tree::{self, Node, Shape, VirtualHostNode, VirtualHosts};
use crate::render::{any_depth_pattern, feasible, is_tagged, quote_regex, wire, with_patterns};

/// Caddy builds a level's handlers anew for each request, so levels are narrow.
const TREE: Shape = Shape {
    scan_up_to: 12,
    most_groups: 5,
};

#[derive(Clone, Copy, PartialEq)]
enum Nesting {
    TopLevel,
    InGroup,
}

impl Builder<'_> {
    /// Ends in a 404, as each virtual host does: Caddy answers an empty 200 when nothing matches.
    pub fn virtual_hosts(&mut self, table: &Table) -> Vec<Route> {
        let VirtualHosts {
            exact,
            wildcards,
            any_depth,
        } = tree::virtual_hosts(table, TREE);
        let mut routes: Vec<_> = exact
            .iter()
            .chain(&wildcards)
            .map(|node| self.node(table, node, Nesting::TopLevel))
            .collect();
        for (host, virtual_host) in any_depth {
            let is_under = Test::Pattern("{http.request.host}", any_depth_pattern(host));
            routes.push(Route::when(
                [is_under.into()],
                Handler::subroute(self.marked_virtual_host(table, host, virtual_host)),
            ));
        }
        routes.extend(self.marker_check(super::takeover::UNMATCHED_MARKER));
        routes.push(Route::always(self.refuse(Refusal::RouteNotFound)));
        self.note_starts().into_iter().chain(routes).collect()
    }

    fn node(&mut self, table: &Table, node: &VirtualHostNode<'_>, nesting: Nesting) -> Route {
        match node {
            Node::Leaf((host, virtual_host)) => {
                let routes = self.marked_virtual_host(table, host, virtual_host);
                let handler = if nesting == Nesting::InGroup {
                    self.apart(format!("host_{host}"), routes)
                } else {
                    Handler::subroute(routes)
                };
                Route::when(
                    [Test::Host(vec![host.to_string(), format!("{host}.")]).into()],
                    handler,
                )
            }
            Node::Group { start, children } => {
                let starts =
                    Test::Pattern("{http.request.host}", format!("(?i){}", start.pattern()));
                let routes = children
                    .iter()
                    .map(|child| self.node(table, child, Nesting::InGroup))
                    .collect();
                Route::when(
                    [starts.into()],
                    self.apart(format!("hosts_{start}"), routes),
                )
            }
        }
    }

    pub fn virtual_host(
        &mut self,
        table: &Table,
        host: &Host,
        virtual_host: &VirtualHost,
    ) -> Vec<Route> {
        if virtual_host.client_ca.is_some() {
            return vec![Route::always(self.hand_over())];
        }
        let mut routes = Vec::new();
        if let Some(sidecar) = self.sidecar
            && table.takes_challenges(virtual_host)
        {
            let challenge = Test::Path(format!("^{}", quote_regex(ACME_CHALLENGE_PATH)));
            let solver = if virtual_host.rules.iter().any(Rule::solves_challenges) {
                self.hand_over()
            } else {
                self.ask_agent(sidecar)
            };
            routes.push(Route::when([challenge.into()], solver));
        }
        let odd: Vec<_> = with_patterns(virtual_host)
            .map(|rule| matcher::with_odd_slashes(&rule.route.matcher.path))
            .collect();
        if !odd.is_empty() {
            routes.push(Route::when(odd, self.hand_over()));
        }
        if virtual_host.guards_some_paths() {
            routes.push(self.parameters(virtual_host));
        }
        routes.extend(self.level(host, &paths::nest(&virtual_host.rules)));
        routes
    }

    fn parameters(&mut self, virtual_host: &VirtualHost) -> Route {
        // Caddy's path matchers would clean the path first.
        let path =
            |pattern: String| Test::Pattern("{http.request.uri.path}", format!("(?s){pattern}"));
        let has_parameters = || path(HAS_PARAMETERS.into()).into();
        if self.sidecar.is_some() {
            return Route::always(self.invoke("parameters", |this| {
                Route::when([has_parameters()], this.hand_over())
            }));
        }
        let suspects = parameters::suspects(virtual_host, quote_regex)
            .into_iter()
            .map(|Suspect { matches, unless }| {
                let exception = unless.map(|unless| Test::Not(vec![path(unless).into()]));
                Match([path(matches)].into_iter().chain(exception).collect())
            });
        let mut routes = Vec::new();
        for suspect in suspects {
            routes.push(Route::when([suspect], self.refuse(Refusal::InvalidPath)));
        }
        Route::when([has_parameters()], Handler::subroute(routes))
    }

    /// For requests whose route only the agent can choose.
    pub fn hand_over(&mut self) -> Handler {
        match self.sidecar {
            Some(sidecar) => self.relay(sidecar, wire::INGRESS),
            None => self.refuse(Refusal::AgentRequired),
        }
    }

    fn level(&mut self, host: &Host, level: &Level<'_>) -> Vec<Route> {
        let mut routes = Vec::with_capacity(level.groups.len() + level.rules.len() + 1);
        for (start, group) in &level.groups {
            let starts = Test::Path(format!("^{}", quote_regex(start)));
            let inner = self.level(host, group);
            routes.push(Route::when(
                [starts.into()],
                self.apart(format!("paths_{host}{start}"), inner),
            ));
        }
        routes.extend(self.rules(&level.rules));
        routes.push(Route::always(self.refuse(Refusal::RouteNotFound)));
        routes
    }

    pub fn by_pattern(&mut self, rule: &Rule) -> Route {
        let when = rule
            .matchers()
            .map(|matcher| matcher::translate(&matcher))
            .filter(|tests| !tests.0.is_empty());
        Route {
            when: when.collect(),
            handle: self.handlers(rule, None),
        }
    }

    pub fn handlers(&mut self, rule: &Rule, shared: Option<Placeholders>) -> Vec<Handler> {
        let mut handle = Vec::from_iter(matcher::not_as_sent(&rule.route.matcher.path).map(
            |(name, test)| {
                self.invoke(name, |this| {
                    Route::when([test.into()], this.refuse(Refusal::InvalidPath))
                })
            },
        ));
        if is_tagged(rule, self.sidecar) {
            handle.push(telemetry::note("tag", wire::tag(&rule.owner)));
        }
        handle.extend(self.protocol_gate(rule.protocols));
        if let Some(sidecar) = self.sidecar
            && self.abilities.relays(&rule.action)
        {
            handle.push(self.relay(sidecar, wire::INGRESS));
        } else {
            self.response_filters(rule.response(), &mut handle);
            self.action(&rule.action, shared, &mut handle);
        }
        handle.shrink_to_fit();
        handle
    }

    fn action(&mut self, action: &Action, shared: Option<Placeholders>, handle: &mut Vec<Handler>) {
        match &*feasible(action, self.sidecar) {
            Action::Forward(forward) => self.forward(forward, shared, handle),
            Action::RedirectToHttps => {
                let port = match self.frontend.public_https_port {
                    443 => String::new(),
                    port => format!(":{port}"),
                };
                let location = format!("https://{{http.request.host}}{port}{{http.request.uri}}");
                handle.push(Handler::answer(308, [("Location", location)]));
            }
            Action::Split(_) | Action::Reply(_) => handle.push(self.hand_over()),
            Action::Refuse(refusal) => handle.push(self.refuse(*refusal)),
        }
    }

    /// Answers the requests that came by the wrong protocol, and lets the others by.
    fn protocol_gate(&mut self, protocols: Protocols) -> Option<Handler> {
        let ProtocolException { secure, action } = protocols.exception()?;
        let name = match protocols {
            Protocols::HttpOnly => "http_only",
            Protocols::HttpsOnly => "https_only",
            Protocols::Redirect | Protocols::Both => "to_https",
        };
        Some(self.invoke(name, |this| {
            let when = if secure {
                this.secure()
            } else {
                vec![Test::Not(this.secure()).into()]
            };
            let mut route = Route {
                when,
                handle: Vec::new(),
            };
            this.action(&action, None, &mut route.handle);
            route
        }))
    }

    /// The protocol that a trusted proxy reports wins over the connection's own.
    fn secure(&self) -> Vec<Match> {
        if self.frontend.trusted_proxies.is_empty() {
            return vec![Test::Tls.into()];
        }
        let says = |values: &[&str]| {
            let trusted = Test::RemoteIp(
                self.frontend
                    .trusted_proxies
                    .iter()
                    .map(ToString::to_string)
                    .collect(),
            );
            Match(vec![
                trusted,
                Test::Headers(vec![(
                    "X-Forwarded-Proto",
                    values.iter().map(|&value| value.into()).collect(),
                )]),
            ])
        };
        vec![
            Match(vec![Test::Tls, Test::Not(vec![says(&["*"])])]),
            says(&["https", "wss"]),
        ]
    }
}
