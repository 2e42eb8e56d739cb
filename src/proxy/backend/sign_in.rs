//! NTLM and Negotiate sign in a connection, not a request: the backend takes whatever follows on it to be that user's.
//!
//! So such a request gets a connection of its own, which is closed once the client is signed in. Until then it is kept
//! for the client's next message. It is not kept for longer, because the proxies do not say when a client's connection
//! ends, and a stranger may then come from the same address and port.

use std::{
    collections::VecDeque,
    net::IpAddr,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use base64::prelude::*;
use http::{HeaderMap, Response, StatusCode, header};
use parking_lot::Mutex;

use super::{dial::Connection, pool::Upload};
use crate::model::{Backend, ResolvedEndpoint};
use crate::proxy::{arrival::ClientConnection, request::AdmittedRequest};
use crate::render::wire;

const PATIENCE: Duration = Duration::from_secs(30);
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
const MAX_WAITING: usize = 2048;
const MAX_WAITING_PER_CLIENT: usize = 64;

const NTLM_FIRST_MESSAGE: &[u8] = b"NTLMSSP\0\x01";
const NTLM_LAST_MESSAGE: &[u8] = b"NTLMSSP\0\x03";
/// SPNEGO's `negState` of `accept-completed`, in DER.
const SPNEGO_COMPLETED: &[u8] = &[0xa0, 0x03, 0x0a, 0x01, 0x00];
/// The object identifier of Kerberos, and the type of the server's last message.
const KERBEROS_REPLY: &[u8] = &[
    0x2a, 0x86, 0x48, 0x86, 0xf7, 0x12, 0x01, 0x02, 0x02, 0x02, 0x00,
];

/// One message of a client that signs in.
pub struct Message {
    token: Vec<u8>,
    client: IpAddr,
    connection: Option<ClientConnection>,
    backend: Arc<Backend>,
}

/// A connection whose backend has sent a challenge.
pub struct Challenged {
    pub endpoint: ResolvedEndpoint,
    pub connection: Connection<Upload>,
}

struct Waiting {
    answered: Message,
    challenged: Challenged,
    since: Instant,
}

/// Oldest first.
#[derive(Default)]
pub struct Handshakes(Mutex<VecDeque<Waiting>>);

impl Message {
    pub fn of(admitted: &AdmittedRequest) -> Option<Self> {
        let token = tokens(&admitted.headers, header::AUTHORIZATION).next()?;
        Some(Self {
            token: decoded(token),
            client: admitted.client,
            connection: admitted.downstream.connection.clone(),
            backend: admitted.forward.backend.clone(),
        })
    }

    /// Whether the backend waits for another message, and has signed nobody in.
    pub fn is_challenged_by<B>(&self, response: &Response<B>) -> bool {
        let mut challenges =
            tokens(response.headers(), header::WWW_AUTHENTICATE).filter(|token| !token.is_empty());
        let is_unfinished =
            |token: Vec<u8>| !has(&token, SPNEGO_COMPLETED) && !has(&token, KERBEROS_REPLY);
        response.status() == StatusCode::UNAUTHORIZED
            && !has(&self.token, NTLM_LAST_MESSAGE)
            && challenges.next().map(decoded).is_some_and(is_unfinished)
    }
}

impl Handshakes {
    /// Must be called within the runtime.
    pub fn start() -> Arc<Self> {
        let handshakes = Arc::default();
        tokio::spawn(sweep(Arc::downgrade(&handshakes)));
        handshakes
    }

    pub fn keep(&self, answered: Message, challenged: Challenged) {
        let mut waiting = self.0.lock();
        let mut own =
            (0..waiting.len()).filter(|place| waiting[*place].answered.client == answered.client);
        let oldest_own = own.next();
        if let Some(place) = oldest_own
            && own.count() + 1 >= MAX_WAITING_PER_CLIENT
        {
            waiting.remove(place);
        }
        if waiting.len() >= MAX_WAITING {
            waiting.pop_front();
        }
        waiting.push_back(Waiting {
            answered,
            challenged,
            since: Instant::now(),
        });
    }

    /// The connection whose challenge `message` answers.
    pub fn take(&self, message: &Message) -> Option<Challenged> {
        if has(&message.token, NTLM_FIRST_MESSAGE) {
            return None;
        }
        let mut waiting = self.0.lock();
        let is_own = |it: &Waiting| {
            it.answered.client == message.client && it.answered.backend == message.backend
        };
        let mut place = waiting
            .iter()
            .rposition(|it| is_own(it) && it.answered.connection == message.connection);
        if place.is_none() && matches!(message.connection, Some(ClientConnection::Hop(_))) {
            // If the challenge was the client's first, its hop has changed since.
            place = waiting.iter().rposition(is_own);
        }
        waiting.remove(place?).map(|waiting| waiting.challenged)
    }
}

/// What follows the scheme, in each line that has one which is bound to the connection.
fn tokens(headers: &HeaderMap, name: header::HeaderName) -> impl Iterator<Item = &[u8]> {
    headers
        .get_all(name)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b','))
        .filter_map(|item| {
            wire::CONNECTION_BOUND_SCHEMES.iter().find_map(|scheme| {
                let (start, token) = item.trim_ascii().split_at_checked(scheme.len())?;
                start
                    .eq_ignore_ascii_case(scheme.as_bytes())
                    .then(|| token.trim_ascii())
            })
        })
}

fn decoded(token: &[u8]) -> Vec<u8> {
    BASE64_STANDARD.decode(token).unwrap_or_default()
}

fn has(token: &[u8], part: &[u8]) -> bool {
    token.windows(part.len()).any(|window| window == part)
}

async fn sweep(handshakes: Weak<Handshakes>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let Some(handshakes) = handshakes.upgrade() else {
            return;
        };
        handshakes
            .0
            .lock()
            .retain(|waiting| waiting.since.elapsed() < PATIENCE);
    }
}
