//! Rate limits that all gateway pods count together, in Valkey or Redis.

use std::{
    sync::{Arc, LazyLock, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;
use redis::{Client, RedisResult, Script, aio::MultiplexedConnection};
use tokio::time::{sleep, timeout};

use super::Charge;
use crate::model::fingerprint;

/// Only the requests that are under way when the server stops answering wait this long. Later ones do not ask it.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(200);
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// The buckets of `buckets.rs`, on the server's clock. Each key has a rate and a burst. It gives the wait in milliseconds.
static TAKE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local time = redis.call('TIME')
        local now, wait, levels = time[1] + time[2] / 1e6, 0, {}
        for i, key in ipairs(KEYS) do
            local rate, burst = tonumber(ARGV[2 * i - 1]), tonumber(ARGV[2 * i])
            local bucket = redis.call('HMGET', key, 'used', 'at')
            local drained = math.max(now - (tonumber(bucket[2]) or now), 0) * rate
            levels[i] = math.max(math.min(tonumber(bucket[1]) or 0, burst) - drained, 0) + 1
            wait = math.max(wait, (levels[i] - burst) / rate)
        end
        if wait > 0 then return math.ceil(wait * 1000) end
        for i, key in ipairs(KEYS) do
            redis.call('HSET', key, 'used', levels[i], 'at', now)
            redis.call('EXPIRE', key, math.min(math.ceil(levels[i] / tonumber(ARGV[2 * i - 1])), 1e9))
        end
        return 0",
    )
});

static GIVE_BACK: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "for _, key in ipairs(KEYS) do
            local used = tonumber(redis.call('HGET', key, 'used'))
            if used then redis.call('HSET', key, 'used', math.max(used - 1, 0)) end
        end
        return 0",
    )
});

fn key_of(Charge { bucket, .. }: &Charge) -> String {
    format!(
        "pointsman:limit:{}:{}",
        bucket.owner.limit,
        fingerprint(&bucket.key)
    )
}

/// The error does not repeat the URL, which may hold a password.
pub fn limit_server(url: &str) -> anyhow::Result<Client> {
    let url = url
        .trim()
        .strip_prefix("valkey")
        .map_or_else(|| url.trim().to_owned(), |rest| format!("redis{rest}"));
    let client = Some(url)
        .filter(|url| url.starts_with("redis"))
        .and_then(|url| Client::open(url).ok());
    client.ok_or_else(|| {
        anyhow::anyhow!(
            "--rate-limit-url does not parse; write redis://[USER:PASSWORD@]HOST[:PORT][/DB]"
        )
    })
}

pub struct Valkey {
    /// `None` while the server is not asked.
    connection: Mutex<Option<MultiplexedConnection>>,
    is_up: Gauge,
    fallbacks: Counter,
}

impl Valkey {
    /// Must be called within the runtime.
    pub fn start(server: Option<Client>, registry: &mut Registry) -> Option<Arc<Self>> {
        // With no server the gauge has no sample, so that no alert fires.
        let is_up = Family::<[(&str, &str); 0], Gauge>::default();
        registry.register(
            "pointsman_agent_limit_server_up",
            "1 while limits are counted in the limit server",
            is_up.clone(),
        );
        let server = server?;
        let is_up = is_up.get_or_create_owned(&[]);
        let limits = Arc::new(Self {
            connection: Mutex::default(),
            is_up,
            fallbacks: Counter::default(),
        });
        let help = "Requests that were counted without the limit server, as it did not answer";
        registry.register(
            "pointsman_agent_limit_fallbacks",
            help,
            limits.fallbacks.clone(),
        );
        tokio::spawn(keep_connected(Arc::downgrade(&limits), server));
        Some(limits)
    }

    /// As `Pod::take`. `None` if the server does not reply.
    pub async fn take(&self, charges: &[Charge]) -> Option<Result<(), Duration>> {
        let mut call = TAKE.prepare_invoke();
        for charge in charges {
            call.key(key_of(charge))
                .arg(charge.quota.per_second())
                .arg(charge.quota.burst);
        }
        let connection = self.connection.lock().clone();
        if let Some(mut connection) = connection {
            match in_time(call.invoke_async::<u64>(&mut connection)).await {
                Ok(0) => return Some(Ok(())),
                Ok(wait) => return Some(Err(Duration::from_millis(wait))),
                Err(why) => self.give_up(&why),
            }
        }
        self.fallbacks.inc();
        None
    }

    pub async fn give_back(&self, charges: &[Charge]) {
        let mut call = GIVE_BACK.prepare_invoke();
        for charge in charges {
            call.key(key_of(charge));
        }
        let connection = self.connection.lock().clone();
        if let Some(mut connection) = connection
            && let Err(why) = in_time(call.invoke_async::<u64>(&mut connection)).await
        {
            self.give_up(&why);
        }
    }

    fn give_up(&self, why: &str) {
        if self.connection.lock().take().is_some() {
            self.is_up.set(0);
            tracing::warn!(
                error = why,
                "the limit server does not answer, so rate limits are counted without it"
            );
        }
    }
}

async fn in_time<T>(call: impl Future<Output = RedisResult<T>>) -> Result<T, String> {
    timeout(ANSWER_TIMEOUT, call)
        .await
        .map_err(|_| "it is too slow".to_owned())?
        .map_err(|error| error.to_string())
}

/// A write, as a replica or a full server would answer a ping.
async fn probe(connection: &mut MultiplexedConnection) -> Result<(), String> {
    in_time(
        TAKE.key("pointsman:limit:probe")
            .arg(1_000_000)
            .arg(1_000_000)
            .invoke_async::<u64>(connection),
    )
    .await
    .map(drop)
}

async fn keep_connected(limits: Weak<Valkey>, server: Client) {
    let mut has_complained = false;
    while let Some(limits) = limits.upgrade() {
        let open = limits.connection.lock().clone();
        if let Some(mut connection) = open {
            probe(&mut connection)
                .await
                .unwrap_or_else(|why| limits.give_up(&why));
        } else {
            let connecting = async {
                let mut connection = server
                    .get_multiplexed_async_connection()
                    .await
                    .map_err(|error| error.to_string())?;
                probe(&mut connection).await.map(|()| connection)
            };
            match connecting.await {
                Ok(connection) => {
                    *limits.connection.lock() = Some(connection);
                    limits.is_up.set(1);
                    has_complained = false;
                    tracing::info!("rate limits are counted in the limit server");
                }
                Err(_) if std::mem::replace(&mut has_complained, true) => {}
                Err(error) => {
                    tracing::warn!(
                        error,
                        "cannot use the limit server, so rate limits are counted without it"
                    )
                }
            }
        }
        drop(limits);
        sleep(PROBE_INTERVAL).await;
    }
}
