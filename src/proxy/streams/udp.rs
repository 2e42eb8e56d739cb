//! Gives each client of a UDP port a socket of its own to a backend.

use std::{
    cell::RefCell,
    io::ErrorKind,
    net::SocketAddr,
    sync::Arc,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use lru::LruCache;
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{Admitted, Origin, REVIEW_INTERVAL, StreamRelay};
use crate::model::{PortId, Refusal, StreamDecision};
use crate::proxy::backend::{Peer, connect_datagrams};

/// A socket and a task. Replies wait in the socket only while its worker is busy.
const FLOW_BYTES: usize = 32 * 1024;
/// Each takes a local port.
const MAX_FLOWS: usize = 8192;
const MAX_DATAGRAM_BYTES: usize = 65_535;
/// In a drain, a flow ends once it has been silent for this long.
const DRAIN_GRACE: Duration = Duration::from_secs(2);

struct Flow {
    admitted: Admitted,
    backend: Arc<UdpSocket>,
    replied: Arc<AtomicU64>,
    last_moved: Instant,
    replying: AbortOnDropHandle<()>,
}

struct Flows {
    relay: Arc<StreamRelay>,
    socket: Arc<UdpSocket>,
    port: PortId,
    by_client: LruCache<SocketAddr, Flow>,
}

/// Once `draining` is cancelled it takes no new client, and ends with the last flow.
pub async fn serve(
    relay: Arc<StreamRelay>,
    socket: UdpSocket,
    port: PortId,
    draining: CancellationToken,
) {
    let socket = Arc::new(socket);
    let mut flows = Flows {
        relay,
        socket: socket.clone(),
        port,
        by_client: LruCache::unbounded(),
    };
    let mut datagram = vec![0; MAX_DATAGRAM_BYTES];
    let mut reviews = tokio::time::interval(REVIEW_INTERVAL);
    while !draining.is_cancelled() || !flows.by_client.is_empty() {
        tokio::select! {
            Ok((length, client)) = socket.recv_from(&mut datagram) => {
                if !draining.is_cancelled() && !flows.by_client.contains(&client) {
                    flows.open(client).await;
                }
                flows.send(client, &datagram[..length]).await;
            }
            _ = reviews.tick() => flows.review(draining.is_cancelled().then_some(DRAIN_GRACE)),
        }
    }
}

impl Flows {
    async fn open(&mut self, client: SocketAddr) {
        let Some(table) = self.relay.forwarder.state.table.load_full() else {
            return;
        };
        let StreamDecision::Route(rule) = table.streams().decide(&*table, self.port, "") else {
            return;
        };
        let origin = Origin {
            client: client.ip().to_canonical(),
            port: self.port,
            name: Box::default(),
        };
        let mut admission = self
            .relay
            .admit(&table, rule, origin.clone(), FLOW_BYTES)
            .await;
        // Most flows are one question that has long been answered, so the quietest makes room.
        let refusal = admission.as_ref().err().and_then(|it| it.refusal());
        if refusal == Some(Refusal::Overloaded) && self.by_client.pop_lru().is_some() {
            admission = self.relay.admit(&table, rule, origin, FLOW_BYTES).await;
        }
        let Ok(mut admitted) = admission else { return };
        if self.by_client.len() >= MAX_FLOWS {
            self.by_client.pop_lru();
        }
        let dial = |peer: Peer| std::future::ready(connect_datagrams(&peer, FLOW_BYTES));
        let Some(backend) = self.relay.connect(&table, &mut admitted, dial).await else {
            return;
        };
        let backend = Arc::new(backend);
        let replied = Arc::<AtomicU64>::default();
        let replying = reply(
            backend.clone(),
            self.socket.clone(),
            client,
            replied.clone(),
        );
        let flow = Flow {
            admitted,
            backend,
            replied,
            last_moved: Instant::now(),
            replying: AbortOnDropHandle::new(tokio::spawn(replying)),
        };
        self.by_client.put(client, flow);
    }

    /// A flow whose pod has gone ends, so that its next datagram gets another.
    async fn send(&mut self, client: SocketAddr, datagram: &[u8]) {
        let Some(flow) = self.by_client.get_mut(&client) else {
            return;
        };
        flow.last_moved = Instant::now();
        if flow.backend.send(datagram).await.is_err() {
            self.by_client.pop(&client);
        }
    }

    fn review(&mut self, longest_silence: Option<Duration>) {
        let mut ended = Vec::new();
        for (client, flow) in &mut self.by_client {
            let replied = flow.replied.swap(0, Relaxed);
            if replied > 0 {
                flow.admitted.recording.request.bytes += replied;
                flow.last_moved = Instant::now();
            }
            let timeout = longest_silence.unwrap_or(flow.admitted.idle_timeout);
            let is_wanted = flow.last_moved.elapsed() < timeout
                && !flow.replying.is_finished()
                && self.relay.still_allows(&mut flow.admitted)
                && flow.has_its_pod(&self.relay);
            if !is_wanted {
                ended.push(*client);
            }
        }
        for client in ended {
            self.by_client.pop(&client);
        }
    }
}

impl Flow {
    /// Nothing else tells a flow that its pod has gone.
    fn has_its_pod(&self, relay: &StreamRelay) -> bool {
        let endpoints = relay
            .forwarder
            .state
            .endpoints(&self.admitted.forward.backend);
        let own = self.admitted.recording.request.endpoint.as_ref();
        endpoints.iter().any(|it| Some(&it.address) == own)
    }
}

impl Drop for Flow {
    fn drop(&mut self) {
        self.admitted.recording.request.bytes += self.replied.load(Relaxed);
    }
}

/// It ends when the backend's host says that nothing listens there.
async fn reply(
    backend: Arc<UdpSocket>,
    socket: Arc<UdpSocket>,
    client: SocketAddr,
    replied: Arc<AtomicU64>,
) {
    thread_local! {
        /// So that no flow needs room for the largest datagram.
        static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_DATAGRAM_BYTES]);
    }
    let receive = |buffer: &mut Vec<u8>| {
        let length = backend.try_recv(buffer)?;
        std::io::Result::Ok(buffer[..length].to_vec())
    };
    while let Ok(ready) = backend.ready(Interest::READABLE | Interest::ERROR).await
        && !ready.is_error()
    {
        match BUFFER.with_borrow_mut(receive) {
            Ok(datagram) => {
                replied.fetch_add(datagram.len() as u64, Relaxed);
                let _ = socket.send_to(&datagram, client).await;
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(_) => return,
        }
    }
}
