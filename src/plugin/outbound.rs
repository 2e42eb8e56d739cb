//! The requests that plugins make: to a token endpoint, a key set or an auth service.

use std::{
    net::SocketAddr,
    sync::{Arc, OnceLock, atomic::AtomicUsize, atomic::Ordering},
    time::Duration,
};

use http::{Method, header};
use reqwest::{
    Client, RequestBuilder,
    dns::{Addrs, Name, Resolve, Resolving},
    redirect::Policy,
};

use crate::discovery::{self, Location, service_in};
use crate::model::{DEFAULT_IDLE_TIMEOUT_MS, DestinationRules, Gateway};

pub const TIMEOUT: Duration = Duration::from_secs(5);
/// Firewalls such as AWS WAF block a request that has none. A request's own wins over this.
const USER_AGENT: &str = concat!("pointsman/", env!("CARGO_PKG_VERSION"));

#[derive(Default)]
pub struct Outbound {
    /// One for each value of `allow_loopback`, so that no pooled connection outlives the rule that allowed it.
    clients: [OnceLock<Option<Client>>; 2],
    directory: discovery::Shared,
    turn: AtomicUsize,
}

impl Outbound {
    pub fn new(directory: discovery::Shared) -> Self {
        Self { directory, ..Self::default() }
    }

    /// A request on behalf of `namespace`. Errors here and in [`send`] leave the URL out, as its query may be private.
    pub fn request(
        &self,
        gateway: &Gateway,
        namespace: &str,
        method: Method,
        url: &str,
    ) -> Result<RequestBuilder, String> {
        let mut url = url::Url::parse(url).map_err(|error| format!("its URL is malformed: {error}"))?;
        let mut headers = http::HeaderMap::new();
        // A certificate is checked against the URL's host, so over TLS that stays.
        if let Some(pod) = self.judge(gateway, namespace, &url)?.filter(|_| url.scheme() == "http") {
            let host = url[url::Position::BeforeHost..url::Position::AfterPort].try_into().ok();
            headers.extend(host.map(|host| (header::HOST, host)));
            url.set_ip_host(pod.ip()).and(url.set_port(Some(pod.port()))).map_err(|()| "its URL is malformed")?;
        }
        let rules = gateway.destinations;
        let client = self.clients[usize::from(rules.allow_loopback)].get_or_init(|| client(rules));
        let client = client.as_ref().ok_or("no HTTP client could be set up")?;
        Ok(client.request(method, url).headers(headers).timeout(TIMEOUT))
    }

    /// Holds the URL to the destination rules. If it names a Service whose pods are dialled, gives the next of them.
    fn judge(&self, gateway: &Gateway, namespace: &str, url: &url::Url) -> Result<Option<SocketAddr>, String> {
        let (host, directory) = (url.host_str().unwrap_or_default(), self.directory.read());
        let key = service_in(host);
        let service = key.as_ref().and_then(|key| directory.service(key));
        let rules = service.map_or(gateway.destinations, |service| service.rules_for(namespace, gateway.destinations));
        // An address in the URL never reaches the resolver.
        rules.check_host(host, namespace).map_err(|why| format!("{host} {why}"))?;
        match key.zip(url.port_or_known_default()).map(|(key, port)| directory.locate(&key, port, None, gateway)) {
            Some(Location::Pods(pods)) if pods.is_empty() => Err(format!("{host} has no ready pod")),
            Some(Location::Pods(pods)) => Ok(Some(pods[self.turn.fetch_add(1, Ordering::Relaxed) % pods.len()])),
            Some(Location::ByName) | None => Ok(None),
        }
    }
}

fn client(rules: DestinationRules) -> Option<Client> {
    let builder = || {
        Client::builder()
            .user_agent(USER_AGENT)
            .no_proxy()
            .redirect(Policy::none())
            .dns_resolver(Arc::new(Resolver(rules)))
            .pool_max_idle_per_host(64)
            .pool_idle_timeout(Duration::from_millis(DEFAULT_IDLE_TIMEOUT_MS))
    };
    // A machine with no certificate authorities can still use plain HTTP.
    builder().build().or_else(|_| builder().tls_certs_only([]).build()).ok()
}

/// The addresses that it checks are the ones that are dialled, so a name cannot change its answer in between.
struct Resolver(DestinationRules);

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let rules = self.0;
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
            Ok(Box::new(permitted(rules, found)?.into_iter()) as Addrs)
        })
    }
}

fn permitted(rules: DestinationRules, found: Vec<SocketAddr>) -> Result<Vec<SocketAddr>, String> {
    for address in found.iter().map(SocketAddr::ip) {
        rules.check_address(address).map_err(|why| format!("its host resolves to {address}, which {why}"))?;
    }
    Ok(found)
}

/// The whole answer, if its body has at most `max_bytes`.
pub async fn send(request: RequestBuilder, max_bytes: usize) -> Result<http::Response<Vec<u8>>, String> {
    let mut response = request.send().await.map_err(describe)?;
    let mut whole = http::Response::new(Vec::new());
    while let Some(chunk) = response.chunk().await.map_err(describe)? {
        if whole.body().len() + chunk.len() > max_bytes {
            return Err(format!("its URL answered with more than {max_bytes} bytes"));
        }
        whole.body_mut().extend_from_slice(&chunk);
    }
    *whole.status_mut() = response.status();
    *whole.headers_mut() = std::mem::take(response.headers_mut());
    Ok(whole)
}

fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    format!("its URL gave no answer: {}", causes.last().map(ToString::to_string).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use axum::{Json, response::IntoResponse};
    use serde_json::json;

    use super::*;
    use crate::plugin::testing::{Bound, Server, secret_ref};

    #[tokio::test]
    async fn every_request_has_a_user_agent_and_forward_auth_keeps_the_clients() {
        let server = Server::start(|_, _| Json(json!({"access_token": "a"})).into_response()).await;
        // The header is {"alg":"RS256"}, which is enough to have the keys fetched.
        let token = ("authorization", "Bearer eyJhbGciOiJSUzI1NiJ9.e30.AA");
        let (url, browser) = (&server.url, ("user-agent", "browser/1"));
        let oauth2 = json!({"tokenUrl": url, "clientId": "me", "secretRef": secret_ref()});
        for (number, (plugin, config, sent, expected)) in (1..).zip([
            ("jwt", json!({"jwksUrl": url, "audiences": ["shop"]}), token, USER_AGENT),
            ("oauth2-client-credentials", oauth2, browser, USER_AGENT),
            ("forward-auth", json!({"url": url}), token, USER_AGENT),
            ("forward-auth", json!({"url": url, "requestHeaders": ["Cookie"]}), browser, USER_AGENT),
            ("forward-auth", json!({"url": url}), browser, "browser/1"),
        ]) {
            Bound::builtin(plugin, config).with_secret("secret").outcome(&[sent], "x").await;
            let seen = server.seen();
            assert_eq!(seen.len(), number, "{plugin}");
            let agents: Vec<_> = seen[number - 1].0.get_all(header::USER_AGENT).iter().collect();
            assert_eq!(agents, [expected], "{plugin}");
        }
    }

    #[test]
    fn a_name_is_refused_if_any_of_its_addresses_is() {
        let verdict = |rules, addresses: &[&str]| {
            permitted(rules, addresses.iter().map(|ip| SocketAddr::new(ip.parse().unwrap(), 0)).collect()).is_ok()
        };
        let (strict, lax) = (DestinationRules::default(), DestinationRules { allow_loopback: true, ..<_>::default() });
        assert!(verdict(strict, &["192.0.2.1", "2001:db8::1"]));
        assert!(!verdict(strict, &["192.0.2.1", "127.0.0.1"]));
        assert!(verdict(lax, &["127.0.0.1"]));
        assert!(!verdict(lax, &["192.0.2.1", "169.254.0.1"]));
        assert!(!verdict(lax, &["::ffff:169.254.0.1"]));
    }

    #[tokio::test]
    async fn the_resolver_withholds_loopback_unless_it_is_allowed() {
        let resolve = |allow_loopback| {
            Resolver(DestinationRules { allow_loopback, ..<_>::default() }).resolve("localhost".parse().unwrap())
        };
        assert!(resolve(true).await.unwrap().all(|address| address.ip().is_loopback()));
        assert!(resolve(false).await.err().unwrap().to_string().contains("--allow-loopback"));
    }
}
