//! Dispatch by host, then by path.

use super::config::{Router, quoted};
use super::{ANY, Builder, ambiguity, child, forward, matcher, priority, siblings};
use crate::model::{
    ACME_CHALLENGE_PATH, Action, Host, Name, ProtocolException, Refusal, Rule, Table, VirtualHost,
};
use crate::render::parameters::{self, HAS_PARAMETERS, Suspect};
use crate::render::paths::{self, Level};
use crate::render::tree::{self, Node, Shape, VirtualHostNode, VirtualHosts};
use crate::render::{any_depth_pattern, feasible, is_tagged, wire, with_patterns};

/// The entry point sets this header, and keeps a trusted proxy's.
const SECURE: &str = "(Header(`X-Forwarded-Proto`, `https`) || Header(`X-Forwarded-Proto`, `wss`))";
const INSECURE: &str =
    "!Header(`X-Forwarded-Proto`, `https`) && !Header(`X-Forwarded-Proto`, `wss`)";

/// A step of a scan is cheap, and each group is one more router to build at every reload.
const TREE: Shape = Shape {
    scan_up_to: 48,
    most_groups: usize::MAX,
};
/// How many neighbouring rules share the router that refuses the wrong protocol.
const RULES_PER_GATE: usize = 32;

/// Traefik does not backtrack from a router whose children all miss, so each needs a fallback child.
#[derive(Default)]
struct Parents {
    groups: Vec<Name>,
    virtual_hosts: Vec<Name>,
}

impl Builder<'_> {
    pub fn virtual_hosts(&mut self, table: &Table, roots: Vec<Name>) {
        let VirtualHosts {
            exact,
            wildcards,
            any_depth,
        } = tree::virtual_hosts(table, TREE);
        let mut open = Parents {
            groups: roots.clone(),
            virtual_hosts: Vec::new(),
        };
        self.nodes(table, &exact, &roots, &mut open);
        if !wildcards.is_empty() {
            open.groups =
                vec![self.add("wildcards", child(&open.groups, ANY, priority::WILDCARDS))];
            self.nodes(table, &wildcards, &open.groups.clone(), &mut open);
        }
        if !any_depth.is_empty() {
            open.groups =
                vec![self.add("any-depth", child(&open.groups, ANY, priority::WILDCARDS))];
            for (host, virtual_host) in any_depth {
                let rule = if host.is_any() {
                    ANY.into()
                } else {
                    format!("HostRegexp({})", quoted(&any_depth_pattern(host)))
                };
                let router = child(&open.groups, rule, priority::MATCH + host.as_str().len());
                self.virtual_host(table, host, virtual_host, router, &mut open);
            }
        }
        let not_found = self.refuse(
            child(
                &[open.groups, open.virtual_hosts].concat(),
                ANY,
                priority::DEFAULT,
            ),
            Refusal::RouteNotFound,
        );
        self.add("not-found", not_found);
        self.redirects();
        let relaying = std::mem::take(&mut self.relaying);
        let relaying = self.funnel("handed-over", relaying);
        self.relay(&relaying, wire::INGRESS);
    }

    fn nodes(
        &mut self,
        table: &Table,
        nodes: &[VirtualHostNode<'_>],
        parents: &[Name],
        open: &mut Parents,
    ) {
        for node in nodes {
            match node {
                Node::Leaf((host, virtual_host)) => {
                    // Ahead of the groups: with a trailing dot, a request for a.test also matches that of a.test.b.
                    let router = child(
                        parents,
                        format!("Host({})", quoted(host.as_str())),
                        priority::MATCH + 1,
                    );
                    self.virtual_host(table, host, virtual_host, router, open);
                }
                Node::Group { start, children } => {
                    let rule = format!("HostRegexp({})", quoted(&start.pattern()));
                    let group = self.add(
                        format!("hosts_{start}"),
                        child(parents, rule, priority::MATCH),
                    );
                    self.nodes(table, children, std::slice::from_ref(&group), open);
                    open.groups.push(group);
                }
            }
        }
    }

    fn virtual_host(
        &mut self,
        table: &Table,
        host: &Host,
        virtual_host: &VirtualHost,
        router: Router,
        open: &mut Parents,
    ) {
        let name = self.name('h', self.http.routers.len(), || format!("host_{host}"));
        if virtual_host.client_ca.is_some() || self.abilities.relays_whole(virtual_host) {
            return self.hand_over(name, router);
        }
        let name = self.add(name, router);
        if let Some(sidecar) = self.sidecar
            && table.takes_challenges(virtual_host)
        {
            let challenge = child(
                std::slice::from_ref(&name),
                format!("PathPrefix(`{ACME_CHALLENGE_PATH}`)"),
                priority::FIRST,
            );
            if virtual_host.rules.iter().any(Rule::solves_challenges) {
                self.hand_over(format!("{name}_acme"), challenge);
            } else {
                let service = Some(self.agent(sidecar));
                self.add(
                    format!("{name}_acme"),
                    Router {
                        service,
                        ..challenge
                    },
                );
            }
        }
        let parent = std::slice::from_ref(&name);
        if let Some(rule) = ambiguity::not_decoded(with_patterns(virtual_host)) {
            self.hand_over(
                format!("{name}_escaped"),
                child(parent, rule, priority::FIRST - 1),
            );
        }
        if self.sidecar.is_some() && ambiguity::has_many_at_root(&virtual_host.rules) {
            self.hand_over(
                format!("{name}_slashes"),
                child(parent, ambiguity::ONLY_SLASHES, priority::FIRST - 1),
            );
        }
        if let Some(rule) = ambiguity::rule(&virtual_host.rules) {
            let refusal = self.refuse(
                child(parent, rule, priority::FIRST - 2),
                Refusal::InvalidPath,
            );
            self.add(format!("{name}_ambiguous"), refusal);
        }
        let direct = virtual_host
            .rules
            .iter()
            .filter(|rule| !self.abilities.needs_agent(&rule.action));
        let mut forwards = direct.filter_map(|rule| rule.action.forward());
        if self.sidecar.is_some() && forwards.any(|it| forward::refuses_empty_segments(&it.path)) {
            self.hand_over(
                format!("{name}_empty-segment"),
                child(parent, ambiguity::EMPTY_SEGMENT, priority::FIRST - 3),
            );
        }
        if virtual_host.guards_some_paths() {
            self.parameters(virtual_host, &name);
        }
        self.level(name, &paths::nest(&virtual_host.rules), open);
    }

    fn parameters(&mut self, virtual_host: &VirtualHost, parent: &Name) {
        let path = |pattern: &str| format!("PathRegexp({})", quoted(&format!("(?s){pattern}")));
        let router = |rule: String| child(std::slice::from_ref(parent), rule, priority::FIRST - 4);
        let name = format!("{parent}_parameters");
        if self.sidecar.is_some() {
            return self.hand_over(name, router(path(HAS_PARAMETERS)));
        }
        let suspects = parameters::suspects(virtual_host, matcher::spellings);
        let terms = suspects
            .iter()
            .map(|Suspect { matches, unless }| match unless {
                Some(unless) => format!("{} && !{}", path(matches), path(unless)),
                None => path(matches),
            });
        if !suspects.is_empty() {
            let rule = format!(
                "{} && ({})",
                path(HAS_PARAMETERS),
                terms.collect::<Vec<_>>().join(" || ")
            );
            let refusal = self.refuse(router(rule), Refusal::InvalidPath);
            self.add(name, refusal);
        }
    }

    /// The children of the router `name`.
    fn level(&mut self, name: Name, level: &Level<'_>, open: &mut Parents) {
        let parent = [name.clone()];
        let mut rank = priority::MATCH + level.groups.len() + 2 * level.rules.len();
        let sidecar = self.sidecar;
        let mut next = |rule: String, of: &[&Rule]| {
            rank -= 1;
            let tag = match of {
                [only] if is_tagged(only, sidecar) => wire::tag(&only.owner),
                _ => String::new(),
            };
            (format!("{name}_{rank}{tag}"), child(&parent, rule, rank))
        };
        for (start, group) in &level.groups {
            let (name, router) = next(matcher::starts_with(start), &[]);
            let name = self.add(name, router);
            self.level(name, group, open);
        }
        let runs = level.rules.chunk_by(|a, b| {
            a.protocols == b.protocols && !is_tagged(a, sidecar) && !is_tagged(b, sidecar)
        });
        let mut gated = runs.flat_map(|run| run.chunks(RULES_PER_GATE)).peekable();
        while let Some(rules) = gated.next() {
            if let Some(ProtocolException { secure, action }) = rules[0].protocols.exception() {
                let protocol = if secure { SECURE } else { INSECURE };
                // After the last rules comes the same 404, whatever the path.
                let is_last = gated.peek().is_none() && !is_tagged(rules[0], sidecar);
                let is_default = is_last && action == Action::Refuse(Refusal::RouteNotFound);
                let rule = if is_default {
                    protocol.into()
                } else {
                    format!("{protocol} && ({})", any_of(rules))
                };
                let (name, router) = next(rule, rules);
                self.action(name, router, &action, &[]);
            }
            for alike in siblings::group(rules, self.sidecar, &self.abilities) {
                let (name, mut router) = next(any_of(&alike), &alike);
                if self.abilities.relays(&alike[0].action) {
                    self.hand_over(name, router);
                    continue;
                }
                self.response_filters(alike[0].response(), &mut router);
                let forwards = alike.iter().filter_map(|rule| rule.action.forward());
                let strips: Vec<_> = forwards
                    .map(|forward| forward.path.strip.as_str())
                    .collect();
                self.action(name, router, &alike[0].action, &strips);
            }
        }
        open.virtual_hosts.push(name);
    }

    /// Adds a router whose requests go to the agent.
    pub fn hand_over(&mut self, name: String, router: Router) {
        let router = if self.sidecar.is_some() {
            router
        } else {
            self.refuse(router, Refusal::AgentRequired)
        };
        let name = self.add(name, router);
        self.relaying.extend(self.sidecar.map(|_| name));
    }

    /// Adds the router. `strips` are those of all the rules that share it.
    fn action(&mut self, name: String, router: Router, action: &Action, strips: &[&str]) {
        let router = match &*feasible(action, self.sidecar) {
            Action::Forward(forward) => self.forward(router, forward, strips),
            Action::RedirectToHttps => {
                self.redirecting.push(name.as_str().into());
                router
            }
            Action::Split(_) | Action::Reply(_) => return self.hand_over(name, router),
            Action::Refuse(refusal) => self.refuse(router, *refusal),
        };
        self.add(name, router);
    }
}

fn any_of(rules: &[&Rule]) -> String {
    let matchers = rules.iter().flat_map(|rule| rule.matchers());
    let options: Vec<_> = matchers
        .map(|matcher| matcher::translate(&matcher))
        .collect();
    if options.iter().any(|option| option == ANY) {
        ANY.into()
    } else {
        options.join(" || ")
    }
}
