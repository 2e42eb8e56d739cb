//! Looks up the addresses of backends' names, and remembers them.

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use hickory_resolver::config::{LookupIpStrategy, ResolveHosts};
use hickory_resolver::net::NetError;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name as DnsName, RecordType};
use hickory_resolver::{Hosts, TokioResolver};
use lru::LruCache;
use parking_lot::Mutex;

const MAX_NAMES: usize = 16_384;
const MAX_ADDRESSES: usize = 64;
const MIN_TTL: Duration = Duration::from_secs(1);
const MAX_TTL: Duration = Duration::from_secs(30);
/// For this long past their TTL, addresses are used while they are looked up again, so that no request waits for DNS.
const STALE_GRACE: Duration = Duration::from_secs(10);
const TIMEOUT: Duration = Duration::from_secs(10);
/// With its retries it fits in [`TIMEOUT`], so a server that ignores queries for IPv6 does not cost a name its IPv4.
const QUERY_TIMEOUT: Duration = Duration::from_secs(3);

/// The addresses in order, IPv4 first, or why there are none.
pub type Addresses = Result<Arc<[IpAddr]>, String>;

/// A name that ends in a dot is absolute. For any other, the search path is tried.
pub struct Dns(Mutex<LruCache<String, Arc<Record>>>);

#[derive(Default)]
struct Record {
    answer: Mutex<Option<Answer>>,
    /// Held during a lookup, so that a name has one at a time.
    turn: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Clone)]
struct Answer {
    addresses: Addresses,
    expires: Instant,
}

impl Default for Dns {
    fn default() -> Self {
        Self(Mutex::new(LruCache::unbounded()))
    }
}

impl Dns {
    pub async fn resolve(&self, name: &str) -> Addresses {
        if let Some(addresses) = self.recent(name) {
            return Ok(addresses);
        }
        let record = self.record(name);
        let _turn = record.turn.lock().await;
        let fresh = record
            .answer
            .lock()
            .clone()
            .filter(|answer| answer.expires > Instant::now());
        match fresh {
            Some(answer) => answer.addresses,
            None => record.refresh(name).await,
        }
    }

    /// The addresses that are known without waiting. Past their TTL, they are looked up again in the background.
    pub fn recent(&self, name: &str) -> Option<Arc<[IpAddr]>> {
        let record = self.record(name);
        let Answer { addresses, expires } = record.answer.lock().clone()?;
        let addresses = addresses.ok()?;
        let now = Instant::now();
        if expires <= now
            && let Ok(turn) = record.turn.clone().try_lock_owned()
        {
            let name = name.to_owned();
            tokio::spawn(async move {
                let _turn = turn;
                record.refresh(&name).await
            });
        }
        (now < expires + STALE_GRACE).then_some(addresses)
    }

    fn record(&self, name: &str) -> Arc<Record> {
        let mut records = self.0.lock();
        if records.len() > MAX_NAMES {
            records.pop_lru();
        }
        records.get_or_insert_ref(name, Arc::default).clone()
    }

    #[cfg(test)]
    pub fn pretend(&self, name: &str, addresses: &[&str]) {
        let addresses = Ok(addresses
            .iter()
            .map(|address| address.parse().unwrap())
            .collect());
        *self.record(name).answer.lock() = Some(Answer {
            addresses,
            expires: Instant::now() + MAX_TTL * 100,
        });
    }
}

impl Record {
    async fn refresh(&self, name: &str) -> Addresses {
        let found = tokio::time::timeout(TIMEOUT, look_up(name))
            .await
            .unwrap_or(Err(NetError::Timeout));
        let mut known = self.answer.lock();
        let answer = found.unwrap_or_else(|error| {
            let addresses = if error.is_no_records_found() {
                Err("has no address in DNS".into())
            } else {
                // While DNS is down, the last addresses hold.
                let earlier = known.take().and_then(|earlier| earlier.addresses.ok());
                earlier.ok_or_else(|| format!("cannot be looked up: {error}"))
            };
            Answer {
                addresses,
                expires: Instant::now() + MIN_TTL,
            }
        });
        known.insert(answer).addresses.clone()
    }
}

/// The system's files are read each time, as libc does.
async fn look_up(name: &str) -> Result<Answer, NetError> {
    let name = DnsName::from_ascii(name)?;
    let mut addresses = in_hosts_file(&name);
    let mut ttl = MIN_TTL;
    if addresses.is_empty() {
        let mut builder = TokioResolver::builder_tokio()?;
        let options = builder.options_mut();
        options.timeout = QUERY_TIMEOUT;
        options.attempts = 2;
        options.cache_size = 0;
        options.use_hosts_file = ResolveHosts::Never;
        options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
        let lookup = builder.build()?.lookup_ip(name).await?;
        addresses.extend(lookup.iter());
        ttl = lookup
            .valid_until()
            .saturating_duration_since(Instant::now())
            .clamp(MIN_TTL, MAX_TTL);
    }
    addresses.sort_unstable();
    addresses.dedup();
    addresses.truncate(MAX_ADDRESSES);
    Ok(Answer {
        addresses: Ok(addresses.into()),
        expires: Instant::now() + ttl,
    })
}

/// A name that is there in one family is not asked of DNS in the other.
fn in_hosts_file(name: &DnsName) -> Vec<IpAddr> {
    let hosts = Hosts::from_system().unwrap_or_default();
    let mut addresses = Vec::new();
    for family in [RecordType::A, RecordType::AAAA] {
        if let Some(lookup) = hosts.lookup_static_host(&Query::query(name.clone(), family)) {
            addresses.extend(
                lookup
                    .answers()
                    .iter()
                    .filter_map(|record| record.data.ip_addr()),
            );
        }
    }
    addresses
}
