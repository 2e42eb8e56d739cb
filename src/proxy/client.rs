//! What the proxy says of its client.

use std::net::{IpAddr, SocketAddr};

use base64::prelude::*;
use http::{HeaderMap, HeaderName};
use ipnet::IpNet;

use crate::render::wire;

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// The certificate that the proxy has verified, as DER.
pub fn certificate(headers: &HeaderMap) -> Option<Vec<u8>> {
    let chain: Vec<u8> =
        percent_encoding::percent_decode(headers.get(wire::CLIENT_CERTIFICATE)?.as_bytes())
            .collect();
    let leaf = chain.split(|byte| *byte == b',').next()?;
    // Caddy sends the header empty when there is none.
    BASE64_STANDARD
        .decode(leaf)
        .ok()
        .filter(|der| !der.is_empty())
}

pub fn is_secure(headers: &HeaderMap) -> bool {
    let said = headers.get(X_FORWARDED_PROTO).map(|proto| proto.as_bytes());
    said.is_some_and(|proto| {
        proto.eq_ignore_ascii_case(b"https") || proto.eq_ignore_ascii_case(b"wss")
    })
}

/// The nearest hop that is no trusted proxy. Whatever stands before it is that hop's own claim.
pub fn address(headers: &HeaderMap, trusted: &[IpNet]) -> Option<IpAddr> {
    nearest_untrusted(
        headers
            .get_all(X_FORWARDED_FOR)
            .iter()
            .map(|line| line.as_bytes()),
        trusted,
    )
}

/// The same, of lists of hops that end with the nearest.
pub fn nearest_untrusted<'a>(
    lines: impl DoubleEndedIterator<Item = &'a [u8]>,
    trusted: &[IpNet],
) -> Option<IpAddr> {
    let mut client = None;
    for hop in lines
        .rev()
        .flat_map(|line| line.rsplit(|byte| *byte == b','))
    {
        let Some(address) = str::from_utf8(hop).ok().and_then(hop_address) else {
            break;
        };
        client = Some(address);
        if !trusted.iter().any(|range| range.contains(&address)) {
            break;
        }
    }
    client
}

/// Some load balancers add the port, and a link-local peer has a zone.
fn hop_address(hop: &str) -> Option<IpAddr> {
    let hop = hop.trim().split('%').next()?;
    let address = hop
        .parse()
        .or_else(|_| hop.parse::<SocketAddr>().map(|socket| socket.ip()))
        .ok()?;
    Some(IpAddr::to_canonical(&address))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_client_is_the_nearest_hop_that_is_not_trusted() {
        for (lines, expected) in [
            (&["198.51.100.1, 192.0.2.1"][..], "192.0.2.1"),
            (
                &["198.51.100.1, 192.0.2.1:4000", "10.0.0.1,10.0.0.2"],
                "192.0.2.1",
            ),
            (&["[2001:db8::1]:80, ::ffff:10.0.0.1"], "2001:db8::1"),
            (&["198.51.100.1, unknown, 10.0.0.1"], "10.0.0.1"),
            (&["10.0.0.2, 10.0.0.1"], "10.0.0.2"),
        ] {
            let sent = lines
                .iter()
                .map(|line| ("x-forwarded-for".parse().unwrap(), line.parse().unwrap()))
                .collect();
            assert_eq!(
                address(&sent, &["10.0.0.0/8".parse().unwrap()]),
                expected.parse().ok()
            );
        }
    }
}
