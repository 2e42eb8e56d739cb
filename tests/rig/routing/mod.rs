//! What both proxies do with real requests.

mod answers;
mod backends;
mod destinations;
mod examples;
mod handling;
mod headers;
mod health;
mod keep_alive;
mod loops;
mod overload;
mod paths;
mod patterns;
mod pod_addresses;
mod proxy_protocol;
mod services;
mod sign_in;
mod socket_io;
mod streams;
mod takeover;
mod tls;
mod underscores;
mod upgrades;

use crate::harness::*;

/// Lets every test's requests by, and has the agent relay them.
fn guard() -> Value {
    json!({"items": [{"ref": "ip-allowlist", "config": {"cidrs": ["127.0.0.0/8"]}}]})
}

/// Publishes `port` on the hosts `plain` and `guarded` of `ns`, over both protocols.
async fn plain_and_guarded(ns: &Namespace, port: u16) -> [String; 2] {
    ns.service("app", port).await;
    for (name, plugins) in [("plain", json!({"items": []})), ("guarded", guard())] {
        let spec = json!({
            "domain": ns.host(name), "service": "app", "internalPort": port,
            "protocolConfig": {"autoRedirectToHttps": false}, "plugins": plugins,
        });
        ns.put("ServiceDomainMapping", name, spec).await;
    }
    tokio::join!(ns.programmed("pmsdm/plain"), ns.programmed("pmsdm/guarded"));
    ["plain", "guarded"].map(|name| ns.host(name))
}

/// A namespace on the shared stack, with the backend `web` behind a Service and an Upstream of that name.
struct Site<'a> {
    gateways: &'a [Gateway],
    ns: Namespace,
    web: Backend,
    host: String,
}

impl<'a> Site<'a> {
    async fn new() -> Self {
        Self::on(Stack::shared().await).await
    }

    async fn on(stack: &'a Stack) -> Self {
        let ns = stack.namespace().await;
        let web = ns.backend("web").await;
        ns.put(
            "Upstream",
            "web",
            json!({"endpoints": [{"service": "web", "port": web.port}]}),
        )
        .await;
        Self {
            gateways: &stack.gateways,
            host: ns.host("app"),
            ns,
            web,
        }
    }

    /// Applies an object and waits until it is served.
    async fn serve(&self, kind: &str, name: &str, mut spec: Value, more: Value) {
        spec.as_object_mut()
            .unwrap()
            .extend(more.as_object().unwrap().clone());
        self.ns.put(kind, name, spec).await;
        self.ns.programmed(&format!("{kind}/{name}")).await;
    }

    async fn map(&self, name: &str, more: Value) {
        self.serve(
            "ServiceDomainMapping",
            name,
            json!({"domain": self.host, "service": "web", "internalPort": self.web.port}),
            more,
        )
        .await;
    }

    async fn route(&self, name: &str, more: Value) {
        self.serve(
            "Route",
            name,
            json!({"upstream": "web", "hosts": [self.host], "match": {"http": {}}}),
            more,
        )
        .await;
    }

    /// A Route on `prefix` whose destination is in `more`.
    async fn route_at(&self, name: &str, prefix: &str, more: Value) {
        self.serve(
            "Route",
            name,
            json!({"hosts": [self.host], "match": {"http": {"pathPrefix": prefix}}}),
            more,
        )
        .await;
    }

    /// Another backend, behind an Upstream of its name.
    async fn other(&self, name: &str, more: Value) -> Backend {
        let backend = Backend::start(name);
        self.serve(
            "Upstream",
            name,
            json!({"endpoints": [{"url": backend.url}]}),
            more,
        )
        .await;
        backend
    }

    async fn upstream(&self, spec: Value) {
        self.serve("Upstream", "web", spec, json!({})).await;
    }

    /// Each HTTPS request for `target` must reach a backend as `BACKEND TARGET`, or get the status that is given.
    async fn expect(&self, host: &str, cases: &[(&str, &str)]) {
        for gateway in self.gateways {
            for (target, expected) in cases {
                let response = gateway.https(host, target).send().await;
                let seen = response
                    .try_echo()
                    .map_or(response.status.to_string(), |echo| {
                        format!("{} {}", echo.name, echo.target)
                    });
                assert_eq!(seen, *expected, "{gateway} {host}{target}");
            }
        }
    }
}
