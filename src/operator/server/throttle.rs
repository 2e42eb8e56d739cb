//! Slows down the guessing of API keys. It only ever delays, so nobody can lock a right key out.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    net::{IpAddr, Ipv6Addr, SocketAddr},
    num::NonZeroUsize,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::extract::{ConnectInfo, Request, State};
use axum::{middleware::Next, response::Response};
use lru::LruCache;
use parking_lot::{Mutex, MutexGuard};

const FREE_ATTEMPTS: u32 = 10;
const DELAY: Duration = Duration::from_millis(500);
/// After this long with no wrong key, a client starts afresh.
const FORGET_AFTER: Duration = Duration::from_secs(60);
const MAX_CLIENTS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Marks the response to a wrong key, or to a session that no key has signed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WrongKey(u64);

impl WrongKey {
    pub fn of(presented: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        presented.hash(&mut hasher);
        Self(hasher.finish())
    }
}

struct Attempts {
    wrong: u32,
    /// The wrong keys that differed from the one before. A client that repeats an old key is not guessing.
    guesses: u32,
    last: WrongKey,
    at: Instant,
}

pub struct Throttle(Mutex<LruCache<IpAddr, Attempts>>);

impl Default for Throttle {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_CLIENTS)))
    }
}

impl Throttle {
    fn clients(&self) -> MutexGuard<'_, LruCache<IpAddr, Attempts>> {
        self.0.lock()
    }

    fn is_guessing(&self, client: IpAddr, now: Instant) -> bool {
        let mut clients = self.clients();
        clients
            .get(&client)
            .is_some_and(|known| known.guesses > FREE_ATTEMPTS && now - known.at < FORGET_AFTER)
    }

    /// Says whether the client has used up its free attempts.
    fn note(&self, client: IpAddr, key: WrongKey, now: Instant) -> bool {
        let mut clients = self.clients();
        let known = clients
            .pop(&client)
            .filter(|known| now - known.at < FORGET_AFTER);
        let (wrong, guesses) = known.map_or((1, 1), |known| {
            (
                known.wrong.saturating_add(1),
                known.guesses.saturating_add((known.last != key).into()),
            )
        });
        clients.put(
            client,
            Attempts {
                wrong,
                guesses,
                last: key,
                at: now,
            },
        );
        wrong > FREE_ATTEMPTS
    }
}

/// One machine has a whole /64 of IPv6 to choose from.
fn client_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

pub async fn delay_wrong_keys(
    State(throttle): State<Arc<Throttle>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    let client = client_of(peer.ip());
    // The delay comes before the key is checked: if a right key got its response at once, a guesser would not wait for
    // the others.
    let is_guessing = throttle.is_guessing(client, Instant::now());
    if is_guessing {
        tokio::time::sleep(DELAY).await;
    }
    let response = next.run(request).await;
    let wrong = response.extensions().get::<WrongKey>();
    if wrong.is_some_and(|&key| throttle.note(client, key, Instant::now())) && !is_guessing {
        tokio::time::sleep(DELAY).await;
    }
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(address: &str) -> IpAddr {
        client_of(address.parse().unwrap())
    }

    #[test]
    fn only_a_client_that_keeps_guessing_has_its_right_keys_delayed() {
        let throttle = Throttle::default();
        let now = Instant::now();
        for attempt in 0..=FREE_ATTEMPTS {
            let guesser = client(&format!("2001:db8::{attempt}"));
            assert!(!throttle.is_guessing(guesser, now));
            assert_eq!(
                throttle.note(guesser, WrongKey::of(attempt), now),
                attempt == FREE_ATTEMPTS
            );
            assert_eq!(
                throttle.note(client("::ffff:192.0.2.1"), WrongKey::of("old"), now),
                attempt == FREE_ATTEMPTS
            );
        }
        let guesser = client("2001:db8::ffff");
        assert!(throttle.is_guessing(guesser, now));
        assert!(
            ["192.0.2.1", "2001:db8:0:1::"]
                .iter()
                .all(|other| !throttle.is_guessing(client(other), now))
        );
        assert!(!throttle.note(client("::ffff:192.0.2.2"), WrongKey::of("old"), now));
        assert!(!throttle.is_guessing(guesser, now + FORGET_AFTER));
        assert!(!throttle.note(guesser, WrongKey::of("new"), now + FORGET_AFTER));
    }

    #[test]
    fn the_clients_that_are_remembered_are_bounded() {
        let throttle = Throttle::default();
        for number in 0..10_000_u32 {
            throttle.note(
                number.to_be_bytes().into(),
                WrongKey::of(number),
                Instant::now(),
            );
        }
        assert_eq!(throttle.clients().len(), MAX_CLIENTS.get());
    }
}
