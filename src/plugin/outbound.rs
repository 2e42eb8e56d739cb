//! The requests that plugins make: to a token endpoint, a key set or an auth service.

use std::{
    net::SocketAddr,
    num::NonZeroUsize,
    sync::{Arc, LazyLock, atomic::AtomicUsize, atomic::Ordering},
    time::Duration,
};

use http::{Method, header};
use lru::LruCache;
use parking_lot::Mutex;
use reqwest::{
    Client, RequestBuilder,
    dns::{Addrs, Name, Resolve, Resolving},
    redirect::Policy,
};
use rustls::{ClientConfig, RootCertStore};

use crate::model::{DEFAULT_IDLE_TIMEOUT_MS, GlobalSettings, Origin, Resolver, ServerVerifier};

pub const TIMEOUT: Duration = Duration::from_secs(5);
/// Firewalls such as AWS WAF block a request that has none. A request's own wins over this.
const USER_AGENT: &str = concat!("pointsman/", env!("CARGO_PKG_VERSION"));

const MAX_CLIENTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// Which certificates a server may show.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Trust {
    System,
    Any,
}

pub struct Outbound {
    /// Each namespace has its own client, so that none reuses a connection that only another may open.
    clients: Mutex<LruCache<(Origin, Trust), Client>>,
    resolver: Arc<dyn Resolver>,
    turn: AtomicUsize,
}

impl Outbound {
    pub fn new(resolver: Arc<dyn Resolver>) -> Self {
        Self {
            clients: Mutex::new(LruCache::new(MAX_CLIENTS)),
            resolver,
            turn: AtomicUsize::new(0),
        }
    }

    /// A request on behalf of `namespace`. Errors here and in [`send`] leave the URL out, as its query may be private.
    pub fn request(
        &self,
        gateway: &GlobalSettings,
        namespace: &str,
        method: Method,
        url: &str,
    ) -> Result<RequestBuilder, String> {
        self.request_trusting(Trust::System, gateway, namespace, method, url)
    }

    pub fn request_trusting(
        &self,
        trust: Trust,
        gateway: &GlobalSettings,
        namespace: &str,
        method: Method,
        url: &str,
    ) -> Result<RequestBuilder, String> {
        let mut url =
            url::Url::parse(url).map_err(|error| format!("its URL is malformed: {error}"))?;
        let mut headers = http::HeaderMap::new();
        let origin = Origin {
            namespace: namespace.into(),
            rules: gateway.destinations,
        };
        // A certificate is checked against the URL's host, so over TLS that stays.
        if let Some(pod) = self.check_destination(gateway, &origin, &url)?
            && url.scheme() == "http"
        {
            let host = url[url::Position::BeforeHost..url::Position::AfterPort]
                .try_into()
                .ok();
            headers.extend(host.map(|host| (header::HOST, host)));
            url.set_ip_host(pod.ip())
                .and(url.set_port(Some(pod.port())))
                .map_err(|()| "its URL is malformed")?;
        }
        let new_client = || {
            client(
                trust,
                CheckedDns {
                    resolver: self.resolver.clone(),
                    origin: origin.clone(),
                },
            )
        };
        let client = self
            .clients
            .lock()
            .try_get_or_insert((origin.clone(), trust), new_client)?
            .clone();
        Ok(client
            .request(method, url)
            .headers(headers)
            .timeout(TIMEOUT))
    }

    /// Checks the URL against the destination rules. If it names a Service, gives its next pod, or its cluster IP.
    fn check_destination(
        &self,
        gateway: &GlobalSettings,
        origin: &Origin,
        url: &url::Url,
    ) -> Result<Option<SocketAddr>, String> {
        let host = url.host_str().unwrap_or_default();
        let port = url.port_or_known_default().unwrap_or_default();
        let addresses = self
            .resolver
            .service_addresses(host, port, origin, gateway)?;
        let turn = self.turn.fetch_add(1, Ordering::Relaxed);
        Ok(turn
            .checked_rem(addresses.len())
            .map(|place| addresses[place]))
    }
}

fn client(trust: Trust, resolver: CheckedDns) -> Result<Client, String> {
    // Read once. A machine with no certificate authorities can still use plain HTTP.
    static ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        roots.into()
    });
    let failed = |error: &dyn std::error::Error| format!("no HTTP client could be set up: {error}");
    let tls = ClientConfig::builder_with_provider(crate::crypto::provider().into())
        .with_safe_default_protocol_versions();
    let mut tls = tls
        .map_err(|error| failed(&error))?
        .with_root_certificates(ROOTS.clone())
        .with_no_client_auth();
    tls.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    if trust == Trust::Any {
        // As nginx asks, with a Host that HTTP/2 would refuse for its lack of a port.
        tls.alpn_protocols = vec![b"http/1.1".into()];
        tls.dangerous()
            .set_certificate_verifier(Arc::new(ServerVerifier::of_any_certificate()));
    }
    Client::builder()
        .user_agent(USER_AGENT)
        .no_proxy()
        .redirect(Policy::none())
        .tls_backend_preconfigured(tls)
        .dns_resolver(Arc::new(resolver))
        .pool_max_idle_per_host(64)
        .pool_idle_timeout(Duration::from_millis(DEFAULT_IDLE_TIMEOUT_MS))
        .build()
        .map_err(|error| failed(&error))
}

#[derive(Clone)]
struct CheckedDns {
    resolver: Arc<dyn Resolver>,
    origin: Origin,
}

impl Resolve for CheckedDns {
    fn resolve(&self, name: Name) -> Resolving {
        let Self { resolver, origin } = self.clone();
        Box::pin(async move {
            let addresses = resolver.addresses(name.as_str(), &origin).await?;
            Ok(Box::new(
                addresses
                    .into_iter()
                    .map(|address| SocketAddr::new(address, 0)),
            ) as Addrs)
        })
    }
}

/// The whole response, if its body has at most `max_bytes`.
pub async fn send(
    request: RequestBuilder,
    max_bytes: usize,
) -> Result<http::Response<Vec<u8>>, String> {
    let (head, body) = send_for_head(request, max_bytes).await?.into_parts();
    let body = body.ok_or_else(|| format!("its URL answered with more than {max_bytes} bytes"))?;
    Ok(http::Response::from_parts(head, body))
}

/// The response, without its body if that has over `max_bytes`.
pub async fn send_for_head(
    request: RequestBuilder,
    max_bytes: usize,
) -> Result<http::Response<Option<Vec<u8>>>, String> {
    let mut response = request.send().await.map_err(describe)?;
    let mut head = http::Response::new(None);
    *head.status_mut() = response.status();
    *head.headers_mut() = std::mem::take(response.headers_mut());
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(describe)? {
        if body.len() + chunk.len() > max_bytes {
            return Ok(head);
        }
        body.extend_from_slice(&chunk);
    }
    Ok(head.map(|_| Some(body)))
}

fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| {
        error.source()
    });
    format!(
        "its URL gave no answer: {}",
        causes.last().map(ToString::to_string).unwrap_or_default()
    )
}

#[cfg(test)]
mod tests {
    use axum::{Json, response::IntoResponse};
    use serde_json::json;

    use super::*;
    use crate::cluster::discovery;
    use crate::model::DestinationRules;
    use crate::plugin::testing::{Bound, Server, secret_ref};

    #[tokio::test]
    async fn every_request_has_a_user_agent_and_forward_auth_keeps_the_clients() {
        let server = Server::start(|_, _| Json(json!({"access_token": "a"})).into_response()).await;
        // The header is {"alg":"RS256"}, which is enough to have the keys fetched.
        let token = ("authorization", "Bearer eyJhbGciOiJSUzI1NiJ9.e30.AA");
        let url = &server.url;
        let browser = ("user-agent", "browser/1");
        let oauth2 = json!({"tokenUrl": url, "clientId": "me", "secretRef": secret_ref()});
        for (number, (plugin, config, sent, expected)) in (1..).zip([
            (
                "jwt",
                json!({"jwksUrl": url, "audiences": ["shop"]}),
                token,
                USER_AGENT,
            ),
            ("oauth2-client-credentials", oauth2, browser, USER_AGENT),
            ("forward-auth", json!({"url": url}), token, USER_AGENT),
            (
                "forward-auth",
                json!({"url": url, "requestHeaders": ["Cookie"]}),
                browser,
                USER_AGENT,
            ),
            ("forward-auth", json!({"url": url}), browser, "browser/1"),
        ]) {
            Bound::builtin(plugin, config)
                .with_secret("secret")
                .outcome(&[sent], "x")
                .await;
            let seen = server.seen();
            assert_eq!(seen.len(), number, "{plugin}");
            let agents: Vec<_> = seen[number - 1]
                .0
                .get_all(header::USER_AGENT)
                .iter()
                .collect();
            assert_eq!(agents, [expected], "{plugin}");
        }
    }

    #[tokio::test]
    async fn a_kept_connection_serves_only_a_namespace_that_may_dial_its_address() {
        let server = Server::start(|_, _| ().into_response()).await;
        let directory = discovery::Shared::default();
        let outbound = Outbound::new(Arc::new(directory.clone()));
        let destinations = DestinationRules {
            allow_loopback: true,
            allow_cross_namespace: false,
        };
        let gateway = GlobalSettings {
            destinations,
            ..GlobalSettings::default()
        };
        let ask = async |namespace, url: &str| {
            send(outbound.request(&gateway, namespace, Method::GET, url)?, 0).await
        };
        let by_name = server.url.replace("127.0.0.1", "auth.example");
        directory.dns().pretend("auth.example.", &["127.0.0.1"]);
        assert_eq!(ask("blog", &by_name).await.unwrap().status(), 200);

        let owners = [([127, 0, 0, 1].into(), "shop".into())]
            .into_iter()
            .collect();
        directory.write().apply(discovery::Change::AllPods(owners));
        for url in [&by_name, &server.url] {
            assert_eq!(ask("shop", url).await.unwrap().status(), 200);
            for url in [url, &url.replace("http:", "https:")] {
                assert!(
                    ask("blog", url)
                        .await
                        .unwrap_err()
                        .contains("is a pod of another namespace"),
                    "{url}"
                );
            }
        }
        assert_eq!(server.seen().len(), 3);
    }

    #[tokio::test]
    async fn the_resolver_withholds_loopback_unless_it_is_allowed() {
        let resolve = |allow_loopback| {
            let origin = Origin {
                namespace: "shop".into(),
                rules: DestinationRules {
                    allow_loopback,
                    ..<_>::default()
                },
            };
            CheckedDns {
                resolver: Arc::new(discovery::Shared::default()),
                origin,
            }
            .resolve("localhost".parse().unwrap())
        };
        assert!(
            resolve(true)
                .await
                .unwrap()
                .all(|address| address.ip().is_loopback())
        );
        assert!(
            resolve(false)
                .await
                .err()
                .unwrap()
                .to_string()
                .contains("--allow-loopback")
        );
    }
}
