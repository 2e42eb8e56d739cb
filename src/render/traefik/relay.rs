//! Requests that are handed to the agent.

use super::config::{LoadBalancer, Middleware, Router, Server, ServiceKind};
use super::{ANY, Builder, child, priority};
use crate::model::Name;
use crate::render::wire;

impl Builder<'_> {
    /// Takes all the requests of `parents`. `port` is the value of [`wire::PORT`].
    pub fn relay(&mut self, parents: &[Name], port: &str) {
        if parents.is_empty() {
            return;
        }
        let Some(sidecar) = self.sidecar else {
            return;
        };
        // An empty value removes the header.
        let mark =
            || Middleware::set_request_headers(wire::relay_headers(&sidecar.secret, port, ""));
        let middlewares = vec![self.middleware(&format!("relay-{port}"), mark)];

        let server = Server {
            url: format!("h2c://{}", sidecar.check),
            weight: 1,
            preserve_path: false,
        };
        let http2 = || ServiceKind::LoadBalancer(LoadBalancer::new(vec![server], true)).into();
        let is_grpc = child(
            parents,
            format!("HeaderRegexp(`Content-Type`, `^{}`)", wire::GRPC),
            priority::MATCH,
        );
        let service = Some(self.service("agent-http2", http2));
        let name = format!("{}{port}", wire::RELAY_ROUTER);
        self.add(
            format!("{name}-grpc"),
            Router {
                middlewares: middlewares.clone(),
                service,
                ..is_grpc
            },
        );

        let service = Some(self.agent(sidecar));
        self.add(
            name,
            Router {
                middlewares,
                service,
                ..child(parents, ANY, priority::DEFAULT)
            },
        );
    }
}
