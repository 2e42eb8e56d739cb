//! One request for a host's challenge path. A tenant's DNS says where it goes, so the destination rules apply, no
//! redirect is followed, and nothing of the response is shown to anyone.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use hickory_resolver::proto::rr::{RData, RecordType};

use crate::model::{ACME_CHALLENGE_PATH, DestinationRules, Host};
use crate::operator::verification::dns;

const TIMEOUT: Duration = Duration::from_secs(10);
const TOKEN: &str = "pointsman-self-check";
/// Far more than a correct response needs.
const MAX_BODY_BYTES: usize = 256;

/// Whether `host` leads to an agent that answers challenges for the account with `thumbprint`.
pub async fn answers(
    host: &Host,
    port: u16,
    thumbprint: &str,
    rules: DestinationRules,
    dns_server: Option<SocketAddr>,
) -> bool {
    let check = async {
        // A Service's name belongs to a namespace, and this request is made for no namespace.
        rules.check_host(host.as_str(), "").ok()?;
        let ask = |type_| dns::ask(host.as_str(), type_, dns_server);
        let (v4, v6) = tokio::join!(ask(RecordType::A), ask(RecordType::AAAA));
        let addresses: Vec<_> = [v4, v6]
            .iter()
            .flatten()
            .flatten()
            .filter_map(RData::ip_addr)
            .collect();
        fetch(host, &addresses, port, rules).await
    };
    let body = tokio::time::timeout(TIMEOUT, check).await.ok().flatten();
    body.is_some_and(|body| body.trim_ascii() == format!("{TOKEN}.{thumbprint}").as_bytes())
}

/// Connects only to the addresses that were checked against the rules.
async fn fetch(
    host: &Host,
    addresses: &[IpAddr],
    port: u16,
    rules: DestinationRules,
) -> Option<Vec<u8>> {
    if addresses.is_empty()
        || addresses
            .iter()
            .any(|address| rules.check_address(*address).is_err())
    {
        return None;
    }
    let addresses: Vec<_> = addresses
        .iter()
        .map(|address| SocketAddr::new(*address, port))
        .collect();
    let client = reqwest::Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .tls_certs_only([])
        .user_agent(concat!("pointsman/", env!("CARGO_PKG_VERSION")))
        .connect_timeout(TIMEOUT / 2)
        .resolve_to_addrs(host.as_str(), &addresses);
    let url = format!("http://{host}:{port}{ACME_CHALLENGE_PATH}{TOKEN}");
    let mut response = client
        .build()
        .ok()?
        .get(url)
        .send()
        .await
        .ok()?
        .error_for_status()
        .ok()?;
    let mut body = Vec::new();
    while body.len() <= MAX_BODY_BYTES
        && let Some(chunk) = response.chunk().await.ok()?
    {
        body.extend(chunk);
    }
    Some(body)
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, atomic::AtomicUsize, atomic::Ordering};

    use super::*;

    #[tokio::test]
    async fn an_address_that_the_rules_deny_is_not_dialled_and_no_redirect_is_followed() {
        let _ = crate::crypto::provider().install_default();
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let hits = Arc::new(AtomicUsize::new(0));
        let counted = hits.clone();
        let redirect = move || {
            counted.fetch_add(1, Ordering::Relaxed);
            async { axum::response::Redirect::temporary("/elsewhere") }
        };
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(redirect)).into_future());
        let host = Host::parse("shop.test").unwrap();
        for allow_loopback in [false, true] {
            let rules = DestinationRules {
                allow_loopback,
                ..DestinationRules::default()
            };
            assert_eq!(
                fetch(&host, &[address.ip()], address.port(), rules)
                    .await
                    .is_some(),
                allow_loopback
            );
            assert_eq!(hits.load(Ordering::Relaxed), usize::from(allow_loopback));
        }
    }
}
