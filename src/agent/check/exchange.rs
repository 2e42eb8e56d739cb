//! Reads a proxy's question and writes the answer that lets a request pass.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderMap, HeaderName, HeaderValue};
use ipnet::IpNet;

use crate::model::Engine;
use crate::model::{MANAGED_HEADERS, MAX_HEADER_CHANGES, PRIVATE_HEADER_PREFIX, Refusal};
use crate::plugin::Changes;
use crate::render::wire;

/// Not the client's to send: the proxy adds some of them to a check, and the rest could pass for its word.
const HIDDEN: [&str; 10] = [
    "connection",
    "content-length",
    "forwarded",
    "host",
    "x-forwarded-method",
    "x-forwarded-port",
    "x-forwarded-prefix",
    "x-forwarded-server",
    "x-forwarded-uri",
    "x-real-ip",
];

/// The client's request.
pub struct ClientRequest {
    pub method: String,
    pub uri: String,
    pub host: String,
    pub secure: bool,
    pub client: IpAddr,
    pub headers: HeaderMap,
}

impl ClientRequest {
    /// `None` unless the proxy said all that it must.
    pub fn read(sent: &HeaderMap, trusted: &[IpNet]) -> Option<Self> {
        let text = |name: &str| Some(String::from_utf8_lossy(sent.get(name)?.as_bytes()).into_owned());
        let mut headers = HeaderMap::with_capacity(sent.keys_len());
        for (name, value) in sent.iter().filter(|(name, _)| !is_hidden(name.as_str())) {
            headers.try_append(name, value.clone()).ok()?;
        }
        Some(Self {
            method: text("x-forwarded-method")?,
            uri: text("x-forwarded-uri")?,
            host: text("x-forwarded-host").unwrap_or_default(),
            secure: text("x-forwarded-proto").is_some_and(|proto| ["https", "wss"].contains(&&*proto.to_lowercase())),
            client: client_address(sent, trusted)?,
            headers,
        })
    }
}

fn is_hidden(name: &str) -> bool {
    let start = name.get(..PRIVATE_HEADER_PREFIX.len());
    HIDDEN.contains(&name) || start.is_some_and(|start| start.eq_ignore_ascii_case(PRIVATE_HEADER_PREFIX))
}

/// The nearest hop that is no trusted proxy. Whatever stands before it is that hop's own claim.
fn client_address(headers: &HeaderMap, trusted: &[IpNet]) -> Option<IpAddr> {
    let lines = headers.get_all("x-forwarded-for").iter().rev();
    let mut client = None;
    for hop in lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')) {
        let Some(address) = str::from_utf8(hop).ok().and_then(hop_address) else { break };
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
    let address = hop.parse().or_else(|_| hop.parse::<SocketAddr>().map(|socket| socket.ip())).ok()?;
    Some(IpAddr::to_canonical(&address))
}

/// The headers of the 2xx that makes `changes` to a request that has `headers`.
pub fn answer(engine: Engine, mut headers: HeaderMap, changes: Changes) -> Result<HeaderMap, Refusal> {
    if changes.len() > MAX_HEADER_CHANGES {
        return Err(Refusal::PluginFailed);
    }
    match engine {
        Engine::Traefik => {
            MANAGED_HEADERS.iter().for_each(|name| drop(headers.remove(*name)));
            for (name, value) in changes {
                match value {
                    Some(value) => put(&mut headers, &name, value.as_bytes())?,
                    None => drop(headers.remove(name)),
                }
            }
        }
        Engine::Caddy => {
            headers.clear();
            for (number, (name, value)) in changes.into_iter().enumerate() {
                put(&mut headers, &format!("{}{number}", wire::NAME), name.as_bytes())?;
                if let Some(value) = value {
                    put(&mut headers, &format!("{}{number}", wire::VALUE), value.as_bytes())?;
                }
            }
        }
    }
    Ok(headers)
}

pub fn value(bytes: &[u8]) -> Result<HeaderValue, Refusal> {
    HeaderValue::from_bytes(bytes).map_err(|_| Refusal::PluginFailed)
}

pub fn put(headers: &mut HeaderMap, name: &str, bytes: &[u8]) -> Result<(), Refusal> {
    let name = HeaderName::try_from(name).map_err(|_| Refusal::PluginFailed)?;
    headers.try_insert(name, value(bytes)?).map(drop).map_err(|_| Refusal::PluginFailed)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
        pairs.iter().map(|(name, text)| (HeaderName::from_static(name), value(text.as_bytes()).unwrap())).collect()
    }

    #[test]
    fn the_client_is_the_nearest_hop_that_is_not_trusted() {
        for (lines, expected) in [
            (&["198.51.100.1, 192.0.2.1"][..], "192.0.2.1"),
            (&["198.51.100.1, 192.0.2.1:4000", "10.0.0.1,10.0.0.2"], "192.0.2.1"),
            (&["[2001:db8::1]:80, ::ffff:10.0.0.1"], "2001:db8::1"),
            (&["198.51.100.1, unknown, 10.0.0.1"], "10.0.0.1"),
            (&["10.0.0.2, 10.0.0.1"], "10.0.0.2"),
        ] {
            let sent: Vec<_> = lines.iter().map(|line| ("x-forwarded-for", *line)).collect();
            assert_eq!(client_address(&headers(&sent), &["10.0.0.0/8".parse().unwrap()]), expected.parse().ok());
        }
    }

    #[test]
    fn each_engine_gets_the_changes_in_its_own_form_and_no_private_header() {
        let kept = [("x-twice", "1"), ("x-twice", "é"), ("content-type", "a/b")];
        let of_the_proxy = [
            ("x-pointsman-secret", "s"),
            ("x-forwarded-method", "GET"),
            ("x-forwarded-uri", "/"),
            ("x-forwarded-for", "192.0.2.1"),
        ];
        let sent = headers(&[&kept[..], &of_the_proxy, &[("x-gone", "1"), ("x-set", "forged")]].concat());
        let changes = Changes::from([("X-Gone".into(), None), ("X-Set".into(), value(b"v").ok())]);
        let answer =
            |engine| answer(engine, ClientRequest::read(&sent, &[]).unwrap().headers, changes.clone()).unwrap();
        assert_eq!(answer(Engine::Traefik), headers(&[&kept[..], &[("x-set", "v")]].concat()));
        assert_eq!(
            answer(Engine::Caddy),
            headers(&[("x-pointsman-name-0", "X-Gone"), ("x-pointsman-name-1", "X-Set"), ("x-pointsman-value-1", "v")])
        );
    }
}
