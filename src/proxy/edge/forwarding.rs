//! Brings a client's head into the form in which a proxy hands one over.

use std::net::IpAddr;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Version, request::Parts, uri::Authority};
use ipnet::IpNet;

use crate::model::{MAX_HOPS, Refusal};
use crate::proxy::client::{self, X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO};
use crate::proxy::request;

const HOPS: HeaderName = HeaderName::from_static("x-pointsman-hops");
const HOP_COUNTS: [&str; MAX_HOPS as usize] = ["1", "2", "3", "4", "5"];

/// The other end of a connection, or the client that its PROXY header names.
pub struct Peer {
    address: IpAddr,
    written: HeaderValue,
    is_trusted: bool,
}

impl Peer {
    pub fn new(address: IpAddr, trusted: &[IpNet]) -> Self {
        let written = HeaderValue::try_from(address.to_string());
        Self {
            address,
            written: written.unwrap_or(HeaderValue::from_static("")),
            is_trusted: trusted.iter().any(|range| range.contains(&address)),
        }
    }
}

/// Leaves the request with one Host header, which is what its routes are found by.
pub fn settle_host(head: &mut Parts) -> Result<HeaderValue, Refusal> {
    let mut lines = head.headers.get_all(header::HOST).iter();
    let line = lines.next();
    if lines.next().is_some() {
        return Err(Refusal::InvalidRequest);
    }
    let is_valid = |host: &[u8]| !host.contains(&b'@') && Authority::try_from(host).is_ok();
    let host = match (head.uri.authority(), line) {
        (Some(authority), _) => HeaderValue::from_str(authority.as_str()).ok(),
        (None, Some(line)) if is_plain(line.as_bytes()) || is_valid(line.as_bytes()) => {
            return Ok(line.clone());
        }
        (None, None) if head.version == Version::HTTP_10 => Some(HeaderValue::from_static("")),
        (None, _) => None,
    };
    let host = host.filter(|host| !host.as_bytes().contains(&b'@'));
    let host = host.ok_or(Refusal::InvalidRequest)?;
    head.headers.insert(header::HOST, host.clone());
    Ok(host)
}

fn is_plain(host: &[u8]) -> bool {
    let is_of_a_name = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-');
    host.iter().all(is_of_a_name)
}

/// Takes off what is meant for this hop alone. An offer to upgrade stays, unless it is to HTTP.
pub fn drop_hop_headers(headers: &mut HeaderMap) {
    for name in [
        header::PROXY_AUTHENTICATE,
        header::PROXY_AUTHORIZATION,
        header::TRAILER,
    ] {
        headers.remove(name);
    }
    let lines = headers.get_all(header::CONNECTION);
    if lines.iter().all(|line| line == "keep-alive") {
        return;
    }
    let listed = lines
        .iter()
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b','))
        .filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok());
    let listed: Vec<_> = listed.collect();
    headers.remove(header::CONNECTION);
    for name in listed {
        if name == header::UPGRADE {
            headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
        } else if ![header::HOST, header::CONTENT_LENGTH, HOPS].contains(&name) {
            headers.remove(name);
        }
    }
    if request::upgrade(headers).is_none() {
        headers.remove(header::UPGRADE);
        headers.remove("http2-settings");
    }
}

/// Says whether the request has passed a gateway too often.
pub fn count_hop(headers: &mut HeaderMap) -> bool {
    let sent = headers.get(HOPS);
    let place = sent.and_then(|sent| HOP_COUNTS.iter().position(|count| sent == count));
    match HOP_COUNTS.get(place.map_or(0, |place| place + 1)) {
        Some(count) => {
            headers.insert(HOPS, HeaderValue::from_static(count));
            false
        }
        None => true,
    }
}

/// Sets `X-Forwarded-For`, `-Host` and `-Proto`, and gives the client. Only a trusted peer's own
/// are believed.
pub fn set_forwarding_headers(
    headers: &mut HeaderMap,
    peer: &Peer,
    mut host: HeaderValue,
    scheme: &'static str,
    trusted: &[IpNet],
) -> IpAddr {
    let mut hops = peer.written.clone();
    let mut scheme = HeaderValue::from_static(scheme);
    if peer.is_trusted {
        let sent = |name| headers.get_all(name).iter().filter(|it| !it.is_empty());
        let all = sent(X_FORWARDED_FOR).chain([&peer.written]);
        let all = Vec::from_iter(all.map(HeaderValue::as_bytes)).join(&b", "[..]);
        hops = HeaderValue::from_bytes(&all).unwrap_or(hops);
        host = sent(X_FORWARDED_HOST).next_back().cloned().unwrap_or(host);
        scheme = sent(X_FORWARDED_PROTO)
            .next_back()
            .cloned()
            .unwrap_or(scheme);
    }
    headers.insert(X_FORWARDED_FOR, hops);
    headers.insert(X_FORWARDED_HOST, host);
    headers.insert(X_FORWARDED_PROTO, scheme);
    match peer.is_trusted {
        true => client::address(headers, trusted).unwrap_or(peer.address),
        false => peer.address,
    }
}
