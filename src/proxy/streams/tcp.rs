//! Joins a client's connection to one with a backend.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Instant,
};

use proxy_header::{ProxiedAddress, ProxyHeader};

use super::{Admitted, Origin, REVIEW_INTERVAL, StreamRelay};
use crate::model::{ProxyProtocol, StreamMode, StreamRule, Table, find_filter};
use crate::proxy::backend::{Peer, Transferred, connect_stream, copy_charged};
use crate::proxy::server::Stream;

/// Two buffers, two idle sockets and a task. Full sockets are charged for besides.
const CONNECTION_BYTES: usize = 48 * 1024;
const TLS_BYTES: usize = 32 * 1024;

pub struct Client {
    pub stream: Stream,
    pub origin: Origin,
    pub ends: Ends,
}

/// As the client sees its connection.
#[derive(Clone, Copy)]
pub struct Ends {
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

impl StreamRelay {
    /// It ends with the connection.
    pub async fn serve_tcp(self: Arc<Self>, table: Arc<Table>, rule: StreamRule, client: Client) {
        let bytes = match rule.mode {
            StreamMode::Terminate => CONNECTION_BYTES + TLS_BYTES,
            _ => CONNECTION_BYTES,
        };
        let Ok(mut admitted) = self.admit(&table, &rule, client.origin, bytes).await else {
            return;
        };
        let version = find_filter!(admitted.forward.filters(), ProxyProtocol).copied();
        let Ok(header) = version.map_or(Ok(Vec::new()), |it| proxy_header(it, client.ends)) else {
            return;
        };
        let dial = |peer: Peer| {
            let peer = match rule.mode {
                StreamMode::Passthrough => peer.without_tls(),
                _ => peer,
            };
            let header = &header;
            async move { Ok((connect_stream(&peer, header).await?, peer.stalled_bytes())) }
        };
        let Some((backend, stalled_bytes)) = self.connect(&table, &mut admitted, dial).await else {
            return;
        };
        let tenant = self.budgets.tenant(&table, &rule.owner.namespace);
        // A connection may outlive many tables.
        drop((table, rule));
        let transferred = Transferred::default();
        tokio::select! {
            () = copy_charged(client.stream, backend, tenant, stalled_bytes, &transferred) => {}
            () = self.until_unwanted(&mut admitted, &transferred) => {}
        }
        admitted.recording.request.bytes = transferred.to_client();
    }

    async fn until_unwanted(&self, admitted: &mut Admitted, transferred: &Transferred) {
        let mut seen = 0;
        let mut last_moved = Instant::now();
        while last_moved.elapsed() < admitted.idle_timeout && self.still_allows(admitted) {
            tokio::time::sleep(REVIEW_INTERVAL).await;
            if transferred.in_all() != seen {
                seen = transferred.in_all();
                last_moved = Instant::now();
            }
        }
    }
}

fn proxy_header(version: ProxyProtocol, ends: Ends) -> io::Result<Vec<u8>> {
    let Ends {
        source,
        mut destination,
    } = ends;
    // A header has one family for both.
    match (source.ip(), destination.ip()) {
        (IpAddr::V4(_), IpAddr::V6(_)) => destination.set_ip(Ipv4Addr::UNSPECIFIED.into()),
        (IpAddr::V6(_), IpAddr::V4(_)) => destination.set_ip(Ipv6Addr::UNSPECIFIED.into()),
        _ => {}
    }
    let header = ProxyHeader::with_address(ProxiedAddress::stream(source, destination));
    let mut bytes = Vec::new();
    let encoded = match version {
        ProxyProtocol::V1 => header.encode_v1(&mut bytes),
        ProxyProtocol::V2 => header.encode_v2(&mut bytes),
    };
    encoded.map_err(io::Error::other)?;
    Ok(bytes)
}
