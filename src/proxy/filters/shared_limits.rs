//! Rate limits that all gateway pods count together, in Valkey or Redis.

use std::{
    net::IpAddr,
    sync::{Arc, LazyLock, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;
use redis::{Client, RedisResult, Script, aio::MultiplexedConnection};
use tokio::time::{sleep, timeout};

use super::limits::{Key, per_second};
use crate::model::{BoundLimit, FilterChain, fingerprint};

/// Only the requests that are under way when the server stops answering wait this long. Later ones do not ask it.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(200);
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// The buckets of `limits.rs`, on the server's clock. Each key has a rate and a burst. It gives the wait in milliseconds.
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

pub struct SharedLimits {
    /// `None` while the server is not asked.
    connection: Mutex<Option<MultiplexedConnection>>,
    is_up: Gauge,
    counted_alone: Counter,
}

impl SharedLimits {
    /// Must be called within the runtime.
    pub fn start(server: Option<Client>, registry: &mut Registry) -> Option<Arc<Self>> {
        // With no server the gauge has no sample, so that no alert fires.
        let is_up = Family::<[(&str, &str); 0], Gauge>::default();
        registry.register(
            "pointsman_agent_limit_server_up",
            "1 while limits are counted with the other pods",
            is_up.clone(),
        );
        let server = server?;
        let is_up = is_up.get_or_create_owned(&[]);
        let limits = Arc::new(Self {
            connection: Mutex::default(),
            is_up,
            counted_alone: Counter::default(),
        });
        let help = "Requests that this pod counted alone, as the limit server did not answer";
        registry.register(
            "pointsman_agent_limit_fallbacks",
            help,
            limits.counted_alone.clone(),
        );
        tokio::spawn(keep_connected(Arc::downgrade(&limits), server));
        Some(limits)
    }

    /// As `Limits::take`. `None` if the server does not reply.
    pub async fn take(
        &self,
        limits: &[BoundLimit],
        chain: &FilterChain,
        client: IpAddr,
    ) -> Option<Result<(), Duration>> {
        let mut call = TAKE.prepare_invoke();
        for BoundLimit { declared_by, limit } in limits {
            let key = format!(
                "pointsman:limit:{declared_by}:{}",
                fingerprint(&Key::of(limit.scope, chain, client))
            );
            call.key(key).arg(per_second(*limit)).arg(limit.burst);
        }
        let connection = self.connection.lock().clone();
        if let Some(mut connection) = connection {
            match in_time(call.invoke_async::<u64>(&mut connection)).await {
                Ok(0) => return Some(Ok(())),
                Ok(wait) => return Some(Err(Duration::from_millis(wait))),
                Err(why) => self.give_up(&why),
            }
        }
        self.counted_alone.inc();
        None
    }

    fn give_up(&self, why: &str) {
        if self.connection.lock().take().is_some() {
            self.is_up.set(0);
            tracing::warn!(
                error = why,
                "the limit server does not answer, so this pod counts rate limits alone"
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

async fn keep_connected(limits: Weak<SharedLimits>, server: Client) {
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
                    tracing::info!("rate limits are counted with the other pods");
                }
                Err(_) if std::mem::replace(&mut has_complained, true) => {}
                Err(error) => {
                    tracing::warn!(
                        error,
                        "cannot use the limit server, so this pod counts rate limits alone"
                    )
                }
            }
        }
        drop(limits);
        sleep(PROBE_INTERVAL).await;
    }
}
