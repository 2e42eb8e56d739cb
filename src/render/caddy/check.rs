//! Calls to the agent.

use std::{collections::BTreeMap, sync::Arc};

use super::config::{Handler, HeaderOps, Match, ResponseHandler, ResponseMatch, Route, Test};
use super::reverse_proxy::{KeepAlive, ProxyHeaders, ProxyRewrite, ReverseProxy, Transport, Upstream};
use super::{Builder, TREE};
use crate::model::{Forward, MAX_HEADER_CHANGES, PRIVATE_HEADER_PREFIX, Refusal};
use crate::render::tree::{self, Node};
use crate::render::{IDLE_CONNECTIONS_PER_HOST, Millis, Pod, wire};

/// Changes are looked for in groups of this many, so that a request with few pays for few.
const GROUP: usize = 8;
const TARGET: &str = "{http.reverse_proxy.header.X-Pointsman-Target}";

impl Builder<'_> {
    /// Asks for the check whose id is in the variable `check`.
    pub fn check(&mut self, pod: &Pod) -> Handler {
        self.invoke("check", |_| ask(pod, &format!("{}{{http.vars.check}}", wire::CHECK_PATH)))
    }

    pub fn hand_to_agent(&mut self, pod: &Pod) -> Handler {
        self.invoke("agent", |_| Route::always(Handler::ReverseProxy(agent_proxy(pod).into())))
    }

    pub fn egress(&mut self, pod: &Pod, targets: &BTreeMap<String, Arc<Forward>>) -> Vec<Route> {
        let keyed: Vec<_> = targets.iter().map(|(id, forward)| (id.as_str(), (id, &**forward))).collect();
        let mut routes = vec![ask(pod, wire::EGRESS_PATH)];
        routes.extend(tree::nest(&keyed, TREE).iter().map(|node| self.target(node)));
        routes.push(Route::always(self.refuse(Refusal::Unavailable)));
        routes
    }

    fn target(&mut self, node: &Node<'_, (&String, &Forward)>) -> Route {
        match node {
            Node::Leaf((id, forward)) => {
                let mut handle = Vec::new();
                self.send(&forward.target, &mut handle);
                Route { when: vec![Test::Equals(TARGET.into(), (*id).clone()).into()], handle }
            }
            Node::Group { start, children } => {
                let routes = children.iter().map(|child| self.target(child)).collect();
                Route::when(
                    [Test::Pattern(TARGET, start.pattern()).into()],
                    self.apart(format!("targets_{start}"), routes),
                )
            }
        }
    }
}

fn agent_proxy(pod: &Pod) -> ReverseProxy {
    let transport = Transport {
        compression: Some(false),
        response_header_timeout: Some(Millis(30_000)),
        keep_alive: KeepAlive { max_idle_conns_per_host: IDLE_CONNECTIONS_PER_HOST, idle_timeout: None },
        ..Transport::default()
    };
    ReverseProxy { upstreams: vec![Upstream { dial: pod.check.to_string() }], transport, ..ReverseProxy::default() }
}

fn ask(pod: &Pod, path: &str) -> Route {
    let mut proxy = agent_proxy(pod);
    // Without the `?`, Caddy would append the client's query.
    proxy.rewrite = Some(ProxyRewrite { method: "GET", uri: format!("{path}?") });
    let mut headers = HeaderOps::set([
        (wire::SECRET, pod.secret.clone()),
        ("X-Forwarded-Method", "{http.request.method}".into()),
        ("X-Forwarded-Uri", "{http.request.uri}".into()),
    ]);
    headers.delete = ["Via", "Expect", "Connection", "Upgrade"].map(String::from).into();
    proxy.headers = Some(ProxyHeaders { request: headers });
    // Traefik loses these with all other headers that the agent does not send back.
    let private = Route::always(Handler::on_request(HeaderOps::delete([format!("{PRIVATE_HEADER_PREFIX}*").as_str()])));
    let groups: Vec<_> =
        [private].into_iter().chain((0..MAX_HEADER_CHANGES).step_by(GROUP).map(change_group)).collect();
    proxy.handle_response = vec![ResponseHandler { when: ResponseMatch { status_code: [2] }, routes: groups }];
    Route::always(Handler::ReverseProxy(proxy.into()))
}

/// Makes the changes numbered from `first` in the agent's answer.
fn change_group(first: usize) -> Route {
    let answer = |header: &str, number: usize| format!("{{http.reverse_proxy.header.{header}{number}}}");
    let given =
        |placeholder: &str| -> Match { Test::Not(vec![Test::Equals(placeholder.into(), String::new()).into()]).into() };
    let changes = (first..first + GROUP).flat_map(|number| {
        let (name, value) = (answer(wire::NAME, number), answer(wire::VALUE, number));
        [
            Route::when([given(&name)], Handler::on_request(HeaderOps::delete([name.as_str()]))),
            Route::when([given(&value)], Handler::on_request(HeaderOps::set([(name.as_str(), value.clone())]))),
        ]
    });
    Route::when([given(&answer(wire::NAME, first))], Handler::subroute(changes.collect()))
}
