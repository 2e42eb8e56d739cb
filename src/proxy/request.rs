//! The head of the request that a backend gets.

use std::{net::IpAddr, sync::Arc};

use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri, header, request::Parts};
use hyper::body::Body;

use super::{arrival::Downstream, budgets::Tenant, limits::Charge};
use crate::model::{
    DROPPED_HEADERS, DestinationRules, Endpoint, Forward, HOPS_HEADER, HeaderLine, KeptHeaders,
    PRIVATE_HEADER_PREFIX, Refusal, Table, find_filter, poses_as,
};
use crate::plugin::Call;
use crate::render::wire;

/// They describe the hop that a request came by. Those that the next hop needs are set anew.
const OF_THE_HOP: [&str; 8] = [
    "connection",
    "content-length",
    "host",
    "keep-alive",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

#[derive(Clone, Copy, PartialEq)]
pub enum HttpVersion {
    Http1,
    Http2,
}

/// A request that has passed its route's limits and plugins.
pub struct AdmittedRequest {
    pub forward: Arc<Forward>,
    pub tenant: Tenant,
    pub rules: DestinationRules,
    pub target: Uri,
    pub headers: HeaderMap,
    pub client: IpAddr,
    pub secure: bool,
    /// The client's Host, or what a trusted proxy says that it was.
    pub public_host: String,
    /// What each retry costs.
    pub retry_charges: Vec<Charge>,
    /// The Host for the backend, in place of its usual one.
    pub host: Option<String>,
    /// A mirrored copy has none.
    pub downstream: Downstream,
}

impl AdmittedRequest {
    /// The changes of the call's plugins win over the route's own, but not over enforced ones.
    pub fn new(
        table: &Table,
        tenant: Tenant,
        forward: Arc<Forward>,
        target: String,
        call: Call,
    ) -> Result<Self, Refusal> {
        let retry_charges = Charge::for_retry(&forward.chain, &call);
        let Call {
            mut headers,
            changes: by_plugins,
            client,
            secure,
            host: public_host,
            ..
        } = call;
        let strip = &forward.path.strip;
        if !strip.is_root() && !by_plugins.contains_key("X-Forwarded-Prefix") {
            const NAME: HeaderName = HeaderName::from_static("x-forwarded-prefix");
            let value = HeaderValue::from_bytes(strip.as_str().as_bytes());
            let value = value.map_err(|_| Refusal::Unavailable)?;
            headers
                .try_insert(NAME, value)
                .map_err(|_| Refusal::Unavailable)?;
        }
        let fixed = forward
            .filters()
            .request_headers()
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_deref()));
        for (name, value) in fixed.filter(|(name, _)| !by_plugins.contains_key(*name)) {
            change(&mut headers, name, value).ok_or(Refusal::Unavailable)?;
        }
        add_lines(
            &mut headers,
            find_filter!(forward.filters(), AppendRequestHeaders).map_or(&[], Vec::as_slice),
        );
        for (name, value) in forward
            .enforced_headers
            .iter()
            .flat_map(|changes| changes.iter())
        {
            change(&mut headers, name, value.as_deref()).ok_or(Refusal::Unavailable)?;
        }
        if !forward
            .credential_uses
            .iter()
            .all(|allowed| allowed.allows_headers(&headers))
        {
            return Err(Refusal::Forbidden);
        }
        let changed = || {
            forward
                .filters()
                .request_headers()
                .keys()
                .chain(by_plugins.keys())
        };
        let poses = |name: &&HeaderName| {
            changed().any(|own| poses_as(name.as_str(), own))
                && !changed().any(|own| own.eq_ignore_ascii_case(name.as_str()))
        };
        if changed().next().is_some() {
            for name in headers.keys().filter(poses).cloned().collect::<Vec<_>>() {
                headers.remove(name);
            }
        }
        let target = Uri::builder()
            .path_and_query(target)
            .build()
            .map_err(|_| Refusal::InvalidPath)?;
        Ok(Self {
            forward,
            tenant,
            rules: table.gateway.destinations,
            target,
            headers,
            client,
            secure,
            public_host,
            retry_charges,
            host: None,
            downstream: Downstream::default(),
        })
    }

    /// The request as `endpoint` gets it. `head` is the one that came.
    pub fn outgoing<B: Body>(
        &self,
        head: &Parts,
        endpoint: &Endpoint,
        version: HttpVersion,
        body: B,
    ) -> Request<B> {
        let mut headers = self.headers.clone();
        if let Some(host) = self.host_for(endpoint, head) {
            headers.insert(header::HOST, host);
        }
        if let Some(length) = head.headers.get(header::CONTENT_LENGTH) {
            headers.insert(header::CONTENT_LENGTH, length.clone());
        } else if version == HttpVersion::Http1 && !body.is_end_stream() {
            // hyper would take a GET of unknown length to have no body.
            headers.insert(
                header::TRANSFER_ENCODING,
                HeaderValue::from_static("chunked"),
            );
        } else if body.is_end_stream()
            && [Method::POST, Method::PUT, Method::PATCH].contains(&head.method)
        {
            // Some servers respond with 411 without it.
            headers.insert(header::CONTENT_LENGTH, HeaderValue::from_static("0"));
        }
        if version == HttpVersion::Http2 {
            headers.insert(header::TE, HeaderValue::from_static("trailers"));
        } else if let Some(protocol) = upgrade(&head.headers) {
            headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
            headers.insert(header::UPGRADE, protocol.clone());
        }
        let mut request = Request::new(body);
        *request.method_mut() = head.method.clone();
        *request.uri_mut() = self.target.clone();
        *request.headers_mut() = headers;
        if let Some(hints) = self.downstream.hints.clone() {
            hyper::ext::on_informational(&mut request, move |hint| {
                hints.send(hint.status(), hint.headers())
            });
        }
        request
    }

    fn host_for(&self, endpoint: &Endpoint, head: &Parts) -> Option<HeaderValue> {
        let backend = &self.forward.backend;
        match (&self.host, head.headers.get(header::HOST)) {
            (Some(own), _) => HeaderValue::from_bytes(own.as_bytes()).ok(),
            (None, Some(sent)) if backend.host.is_none() && endpoint.keep_host => {
                Some(sent.clone())
            }
            (None, _) => backend.host_for(endpoint, host(head)).try_into().ok(),
        }
    }
}

/// Sets a header, or removes it. `None` if it does not fit in a message.
pub fn change(headers: &mut HeaderMap, name: &str, value: Option<&str>) -> Option<()> {
    let name = HeaderName::try_from(name).ok()?;
    match value {
        Some(value) => headers
            .try_insert(name, HeaderValue::from_bytes(value.as_bytes()).ok()?)
            .ok()?,
        None => headers.remove(name),
    };
    Some(())
}

pub fn add_lines(headers: &mut HeaderMap, lines: &[HeaderLine]) {
    for (name, value) in lines {
        if let (Ok(name), Ok(value)) = (
            HeaderName::try_from(name),
            HeaderValue::from_bytes(value.as_bytes()),
        ) {
            let _ = headers.try_append(name, value);
        }
    }
}

/// What routes match, plugins see and the backend gets.
pub fn clients_headers(sent: &HeaderMap, kept: &KeptHeaders) -> HeaderMap {
    let is_hidden = |name: &str| {
        let start = name.get(..PRIVATE_HEADER_PREFIX.len());
        if name.eq_ignore_ascii_case(HOPS_HEADER) {
            return false;
        }
        OF_THE_HOP.contains(&name)
            || !kept.passes(name)
            || DROPPED_HEADERS
                .iter()
                .any(|dropped| dropped.eq_ignore_ascii_case(name))
            || start.is_some_and(|start| start.eq_ignore_ascii_case(PRIVATE_HEADER_PREFIX))
    };
    // With room for the Host, and for one that the route adds.
    let mut headers = HeaderMap::with_capacity(sent.keys_len() + 2);
    for (name, value) in sent.iter().filter(|(name, _)| !is_hidden(name.as_str())) {
        headers.append(name, value.clone());
    }
    join_cookies(&mut headers);
    headers
}

/// HTTP/2 sends each cookie on a line of its own, and HTTP/1.1 allows only one line.
fn join_cookies(headers: &mut HeaderMap) {
    if headers.get_all(header::COOKIE).iter().nth(1).is_none() {
        return;
    }
    let lines = headers
        .get_all(header::COOKIE)
        .iter()
        .map(HeaderValue::as_bytes);
    if let Ok(joined) = HeaderValue::from_bytes(&Vec::from_iter(lines).join(&b"; "[..])) {
        headers.insert(header::COOKIE, joined);
    }
}

/// The values of the cookies with this name.
pub fn cookies<'a>(headers: &'a HeaderMap, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    let lines = headers.get_all(header::COOKIE).into_iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    pairs.filter_map(move |pair| {
        pair.trim_ascii()
            .strip_prefix(name.as_bytes())?
            .strip_prefix(b"=")
    })
}

/// The client's Host, which HTTP/2 carries in the URI.
pub fn host(head: &Parts) -> &str {
    let header = head
        .headers
        .get(header::HOST)
        .and_then(|host| host.to_str().ok());
    header
        .or(head.uri.authority().map(|authority| authority.as_str()))
        .unwrap_or_default()
}

/// The protocol that the client asks to switch to.
pub fn upgrade(headers: &HeaderMap) -> Option<&HeaderValue> {
    let asks = headers
        .get(header::CONNECTION)
        .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"upgrade"));
    let offer = headers.get(header::UPGRADE)?;
    let carries_requests = offer
        .as_bytes()
        .to_ascii_lowercase()
        .split(|byte| *byte == b',')
        .any(|protocol| {
            wire::HTTP_PROTOCOLS
                .iter()
                .any(|start| protocol.trim_ascii().starts_with(start.as_bytes()))
        });
    (asks && !carries_requests).then_some(offer)
}
