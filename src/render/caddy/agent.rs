//! Requests that are handed to the agent.

use super::config::{Handler, HeaderOps, Route, Test};
use super::reverse_proxy::{ProxyHeaders, ReverseProxy, Upstream};
use super::{Builder, backend::proxy, telemetry};
use crate::model::Connection;
use crate::render::{Sidecar, wire};

/// The agent never closes an idle connection.
const HOP: Connection = Connection {
    timeout_ms: None,
    idle_timeout_ms: Some(90_000),
    balance: None,
};

#[derive(Clone, Copy, PartialEq)]
enum HopVersion {
    Http1,
    Http2,
}

impl Builder<'_> {
    /// `port` is the value of [`wire::PORT`].
    pub fn relay(&mut self, sidecar: &Sidecar, port: &str) -> Handler {
        let hop = |version| {
            let mut proxy = agent_proxy(sidecar, version);
            let request = HeaderOps::set(wire::relay_headers(
                &sidecar.secret,
                port,
                "{http.request.remote}",
            ));
            proxy.headers = Some(ProxyHeaders { request });
            Handler::ReverseProxy(proxy.into())
        };
        self.invoke("relay", |this| {
            let is_grpc = Test::Headers(vec![("Content-Type", vec![format!("{}*", wire::GRPC)])]);
            let hops = Handler::subroute(vec![
                Route::when([is_grpc.into()], hop(HopVersion::Http2)),
                Route::always(hop(HopVersion::Http1)),
            ]);
            let note = this
                .logs_requests()
                .then(|| telemetry::note("relayed", port));
            Route {
                when: Vec::new(),
                handle: note.into_iter().chain([hops]).collect(),
            }
        })
    }

    /// For what the agent answers to anyone.
    pub fn ask_agent(&mut self, sidecar: &Sidecar) -> Handler {
        self.invoke("agent", |_| {
            Route::always(Handler::ReverseProxy(
                agent_proxy(sidecar, HopVersion::Http1).into(),
            ))
        })
    }
}

fn agent_proxy(sidecar: &Sidecar, version: HopVersion) -> ReverseProxy {
    let http2 = version == HopVersion::Http2;
    let upstreams = vec![Upstream {
        dial: sidecar.check.to_string(),
    }];
    ReverseProxy {
        upstreams,
        headers: None,
        ..proxy(String::new(), http2, None, HOP)
    }
}
