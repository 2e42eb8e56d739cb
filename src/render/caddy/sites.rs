//! Dispatch by host, then by path.

use super::config::{Handler, Match, Route, Test};
use super::{Builder, TREE};
use crate::model::{ACME_CHALLENGE_PATH, Host, PathMatch, Protocols, Refusal, Rule, Site, Table};
use crate::render::paths::{self, Level};
use crate::render::tree::{self, Node, SiteNode};
use crate::render::{feasible, quote_regex};

impl Builder<'_> {
    /// Ends in a 404, as each site does: Caddy answers an empty 200 when nothing matches.
    pub fn sites(&mut self, table: &Table) -> Vec<Route> {
        let (exact, wildcards) = tree::sites(table, TREE);
        let mut routes: Vec<_> = exact.iter().chain(&wildcards).map(|node| self.node(table, node, false)).collect();
        routes.push(Route::always(self.refuse(Refusal::RouteNotFound)));
        routes
    }

    fn node(&mut self, table: &Table, node: &SiteNode<'_>, in_group: bool) -> Route {
        match node {
            Node::Leaf((host, site)) => {
                let routes = self.site(table, host, site);
                let handler =
                    if in_group { self.apart(format!("host_{host}"), routes) } else { Handler::subroute(routes) };
                Route::when([Test::Host(vec![host.to_string(), format!("{host}.")]).into()], handler)
            }
            Node::Group { start, children } => {
                let starts = Test::Pattern("{http.request.host}", format!("(?i){}", start.pattern()));
                let routes = children.iter().map(|child| self.node(table, child, true)).collect();
                Route::when([starts.into()], self.apart(format!("hosts_{start}"), routes))
            }
        }
    }

    fn site(&mut self, table: &Table, host: &Host, site: &Site) -> Vec<Route> {
        let mut routes = Vec::new();
        if let Some(pod) = self.pod.filter(|_| table.takes_challenges(site)) {
            let challenge = Test::Path(format!("^{}", quote_regex(ACME_CHALLENGE_PATH)));
            routes.push(Route::when([challenge.into()], self.hand_to_agent(pod)));
        }
        routes.extend(self.level(host, &paths::nest(&site.rules)));
        routes
    }

    fn level(&mut self, host: &Host, level: &Level<'_>) -> Vec<Route> {
        let mut routes = Vec::with_capacity(level.groups.len() + level.rules.len() + 1);
        for (start, group) in &level.groups {
            let (starts, inner) = (Test::Path(format!("^{}", quote_regex(start))), self.level(host, group));
            routes.push(Route::when([starts.into()], self.apart(format!("paths_{host}{start}"), inner)));
        }
        routes.extend(level.rules.iter().map(|rule| self.rule(rule)));
        routes.push(Route::always(self.refuse(Refusal::RouteNotFound)));
        routes
    }

    fn rule(&mut self, rule: &Rule) -> Route {
        let mut handle = Vec::from_iter(self.protocol_gate(rule.protocols));
        match feasible(&rule.action, self.pod) {
            Ok(forward) => self.forward(forward, &mut handle),
            Err(refusal) => handle.push(self.refuse(refusal)),
        }
        handle.shrink_to_fit();
        Route { when: matches(rule), handle }
    }

    /// Answers the requests that came by the wrong protocol, and lets the others by.
    fn protocol_gate(&mut self, protocols: Protocols) -> Option<Handler> {
        let insecure = |builder: &Self| [Test::Not(builder.secure()).into()];
        Some(match protocols {
            Protocols::Both => return None,
            Protocols::HttpOnly => {
                self.invoke("http_only", |this| Route::when(this.secure(), this.refuse(Refusal::RouteNotFound)))
            }
            Protocols::HttpsOnly => {
                self.invoke("https_only", |this| Route::when(insecure(this), this.refuse(Refusal::RouteNotFound)))
            }
            Protocols::Redirect => self.invoke("to_https", |this| {
                let port = match this.frontend.public_https_port {
                    443 => String::new(),
                    port => format!(":{port}"),
                };
                let location = format!("https://{{http.request.host}}{port}{{http.request.uri}}");
                Route::when(insecure(this), Handler::answer(308, [("Location", location)]))
            }),
        })
    }

    /// A trusted proxy's word counts before the connection's own protocol.
    fn secure(&self) -> Vec<Match> {
        if self.frontend.trusted_proxies.is_empty() {
            return vec![Test::Tls.into()];
        }
        let says = |values: &[&str]| {
            let trusted = Test::RemoteIp(self.frontend.trusted_proxies.iter().map(ToString::to_string).collect());
            Match(vec![
                trusted,
                Test::Headers(vec![("X-Forwarded-Proto", values.iter().map(|&value| value.into()).collect())]),
            ])
        };
        vec![Match(vec![Test::Tls, Test::Not(vec![says(&["*"])])]), says(&["https", "wss"])]
    }
}

fn matches(rule: &Rule) -> Vec<Match> {
    let (path, methods) = (path_tests(&rule.route.matcher.path), &rule.route.matcher.methods);
    if methods.is_empty() {
        return if path.is_empty() { Vec::new() } else { vec![Match(path)] };
    }
    let with = |more: &[Test]| Match([&path, more].concat());
    let mut matches = vec![with(&[Test::Method(methods.clone())])];
    if rule.answers_preflights() {
        let asks =
            Test::Headers(vec![("Origin", vec!["*".into()]), ("Access-Control-Request-Method", methods.clone())]);
        matches.push(with(&[Test::Method(vec!["OPTIONS".into()]), asks]));
    }
    matches
}

fn path_tests(path: &PathMatch) -> Vec<Test> {
    let prefix = quote_regex(path.prefix.as_str());
    let (end, slashes) = match path {
        PathMatch { prefix, exact: false, .. } if prefix.is_root() => return Vec::new(),
        PathMatch { prefix, .. } if prefix.is_root() => return vec![Test::Path("^/$".into())],
        PathMatch { exact: false, prefix, .. } => ("(/|$)", prefix.segments().count()),
        PathMatch { trailing_slash, prefix, .. } => {
            (if *trailing_slash { "/$" } else { "$" }, prefix.segments().count())
        }
    };
    // The pattern sees the decoded path, where %2F has become a slash. It must not count as one within the prefix.
    let hidden_slash = Test::Pattern("{http.request.uri}", format!("^(/[^/?]*){{1,{slashes}}}%2[fF]"));
    vec![Test::Path(format!("^{prefix}{end}")), Test::Not(vec![hidden_slash.into()])]
}
