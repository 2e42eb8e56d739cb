//! The guard `oidc`.

mod chromium;
mod flow;
mod provider;
mod refusals;
mod sessions;
mod visitor;

pub use provider::Provider;
pub use visitor::Visitor;

use super::*;

/// A namespace of the shared stack with a provider, and an Upstream `web`.
struct Site {
    stack: &'static Stack,
    ns: Namespace,
    web: Backend,
    provider: Provider,
}

impl Site {
    async fn new() -> Self {
        let stack = Stack::shared().await;
        let ns = stack.namespace().await;
        let web = Backend::start("web");
        let provider = Provider::start().await;
        provider.admit(&ns).await;
        upstream(&ns, "web", &web, json!({})).await;
        Self {
            stack,
            ns,
            web,
            provider,
        }
    }

    /// With `/app` behind the guard.
    async fn guarded(options: Value) -> Self {
        let site = Self::new().await;
        site.guard("app", options).await;
        settle(&site.ns).await;
        site
    }

    async fn guard(&self, name: &str, options: Value) {
        route(
            &self.ns,
            name,
            "web",
            bound("oidc", self.provider.config(options)),
        )
        .await;
    }

    /// A new one at each engine.
    fn visitors(&self) -> Vec<Visitor<'static>> {
        let gateways = self.stack.gateways.iter();
        gateways
            .map(|gateway| Visitor::new(gateway, &self.ns.host("app")))
            .collect()
    }
}

#[track_caller]
fn location(response: &Response) -> url::Url {
    assert_eq!(response.status, 302, "{response:?}");
    response.header("location").unwrap().parse().unwrap()
}

#[track_caller]
fn parameter(url: &url::Url, name: &str) -> String {
    let found = url.query_pairs().find(|(key, _)| key == name);
    found
        .unwrap_or_else(|| panic!("no {name} in {url}"))
        .1
        .into()
}

fn target(url: &url::Url) -> &str {
    &url[url::Position::BeforePath..]
}

/// Random names, which do not compress.
fn groups(count: usize) -> Value {
    let mut random = fastrand::Rng::with_seed(1);
    (0..count)
        .map(|_| uuid::Uuid::from_u128(random.u128(..)).to_string())
        .collect()
}
