//! A pool for a database server, which follows its primary through a failover and its URL through a rotation.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{FutureExt, future::BoxFuture, future::join_all};
use parking_lot::Mutex;
use sea_orm::sqlx::{self, ConnectOptions, Connection, Executor, MySql, Pool, Postgres};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::options::limits;
use super::url::{self, Servers};
use super::{Error, StoreOptions};

const INTERVAL: Duration = Duration::from_secs(1);
/// A server that has failed may not respond at all.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

type Options<D> = <<D as sqlx::Database>::Connection as Connection>::Options;

pub(super) trait Server: sqlx::Database {
    /// Has a row if the server takes writes.
    const IF_WRITABLE: &str;

    fn parse(url: &str) -> Result<Servers<Options<Self>>, Error>;

    fn is_writable(connection: &mut Self::Connection) -> BoxFuture<'_, sqlx::Result<bool>>;
}

impl Server for Postgres {
    const IF_WRITABLE: &str = "SELECT 1 WHERE current_setting('transaction_read_only') = 'off'";

    fn parse(url: &str) -> Result<Servers<Options<Self>>, Error> {
        url::postgres(url)
    }

    fn is_writable(connection: &mut Self::Connection) -> BoxFuture<'_, sqlx::Result<bool>> {
        connection
            .fetch_all(sqlx::raw_sql(Self::IF_WRITABLE))
            .map(|rows| Ok(!rows?.is_empty()))
            .boxed()
    }
}

impl Server for MySql {
    const IF_WRITABLE: &str = "SELECT 1 FROM DUAL WHERE CAST(@@read_only AS CHAR) IN ('0', 'OFF') AND @@innodb_read_only = 0";

    fn parse(url: &str) -> Result<Servers<Options<Self>>, Error> {
        url::mysql(url)
    }

    fn is_writable(connection: &mut Self::Connection) -> BoxFuture<'_, sqlx::Result<bool>> {
        connection
            .fetch_all(sqlx::raw_sql(Self::IF_WRITABLE))
            .map(|rows| Ok(!rows?.is_empty()))
            .boxed()
    }
}

/// The pool follows for as long as the handle is kept.
pub(super) async fn pool<D: Server>(
    options: &StoreOptions,
    url: String,
) -> Result<(Pool<D>, AbortOnDropHandle<()>), Error> {
    let source = Source::<D>::read(url)?;
    source
        .servers
        .warnings
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    let current = if source.servers.options.len() > 1 {
        source.find_primary().await.unwrap_or(0)
    } else {
        0
    };
    let moved = Arc::new(Mutex::new(Instant::now()));
    let since = moved.clone();
    // Checks that the server takes writes, as a ping would still succeed on a primary that has become a standby.
    let pool = limits::<D>(options)
        .test_before_acquire(false)
        .before_acquire(move |connection, about| {
            let is_current = about.age <= since.lock().elapsed();
            async move {
                let silent = |_| sqlx::Error::Io(std::io::ErrorKind::TimedOut.into());
                Ok(timeout(PROBE_TIMEOUT, D::is_writable(connection))
                    .await
                    .map_err(silent)??
                    && is_current)
            }
            .boxed()
        });
    let pool = pool.connect_lazy_with(source.servers.options[current].clone());
    let follower = Follower {
        options: options.clone(),
        pool: pool.clone(),
        source,
        current,
        moved,
    };
    Ok((pool, AbortOnDropHandle::new(tokio::spawn(follower.run()))))
}

/// A URL and the files that it names, as they were read.
struct Source<D: Server> {
    url: String,
    contents: Vec<Option<Vec<u8>>>,
    servers: Servers<Options<D>>,
}

impl<D: Server> Source<D> {
    fn read(url: String) -> Result<Self, Error> {
        let servers = D::parse(&url)?;
        Ok(Self {
            url,
            contents: contents(&servers),
            servers,
        })
    }

    async fn find_primary(&self) -> Option<usize> {
        let probe = |options: Options<D>| async move {
            let mut connection = options.connect().await?;
            let is_writable = D::is_writable(&mut connection).await?;
            connection.close().await.map(|()| is_writable)
        };
        let probes = self
            .servers
            .options
            .iter()
            .map(|options| timeout(PROBE_TIMEOUT, probe(options.clone())));
        join_all(Vec::from_iter(probes))
            .await
            .iter()
            .position(|answer| matches!(answer, Ok(Ok(true))))
    }
}

fn contents<T>(servers: &Servers<T>) -> Vec<Option<Vec<u8>>> {
    servers
        .files
        .iter()
        .map(|file| std::fs::read(file).ok())
        .collect()
}

struct Follower<D: Server> {
    options: StoreOptions,
    pool: Pool<D>,
    source: Source<D>,
    /// The place of the pool's host in the URL.
    current: usize,
    /// Connections opened before this time are closed.
    moved: Arc<Mutex<Instant>>,
}

impl<D: Server> Follower<D> {
    async fn run(mut self) {
        let mut complaint = None;
        loop {
            sleep(INTERVAL).await;
            let failure = self.follow_url().await.err().map(|error| error.to_string());
            if failure != complaint
                && let Some(error) = &failure
            {
                tracing::warn!(
                    error,
                    "the database's URL or certificates have changed, and the earlier ones stay in use"
                );
            }
            complaint = failure;
            if self.source.servers.options.len() > 1
                && !self.is_on_primary().await
                && let Some(primary) = self
                    .source
                    .find_primary()
                    .await
                    .filter(|primary| *primary != self.current)
            {
                tracing::info!(
                    place = primary + 1,
                    "another host of the database's URL is now the primary"
                );
                self.move_to(primary);
            }
        }
    }

    /// A new password may reach the file before the database takes it, so it is used only once it works.
    async fn follow_url(&mut self) -> Result<(), Error> {
        let url = self.options.read_url()?;
        if url != self.source.url || contents(&self.source.servers) != self.source.contents {
            let source = Source::<D>::read(url)?;
            let primary = source.find_primary().await;
            let primary = primary
                .ok_or_else(|| Error::Unavailable("no primary takes the new ones yet".into()))?;
            tracing::info!("new connections use the database's new URL or certificates");
            source
                .servers
                .warnings
                .iter()
                .for_each(|warning| tracing::warn!("{warning}"));
            self.source = source;
            self.move_to(primary);
        }
        Ok(())
    }

    async fn is_on_primary(&self) -> bool {
        let probe = async { D::is_writable(&mut *self.pool.acquire().await?).await };
        matches!(timeout(INTERVAL, probe).await, Ok(Ok(true)))
    }

    fn move_to(&mut self, place: usize) {
        self.current = place;
        self.pool
            .set_connect_options(self.source.servers.options[place].clone());
        *self.moved.lock() = Instant::now();
    }
}
