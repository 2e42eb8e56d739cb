//! PgBouncer in transaction mode, in front of the shared PostgreSQL.

use std::fs;

use tokio::sync::OnceCell;

use super::database::data_dir;
use super::{Database, Launch, Postgres, Process, eventually, free_port, part};

pub struct PgBouncer {
    port: u16,
    _server: Process,
}

impl PgBouncer {
    /// A new, empty database behind the shared pooler.
    pub async fn database() -> Database {
        static SHARED: OnceCell<PgBouncer> = OnceCell::const_new();
        let direct = Postgres::database().await;
        let port = SHARED.get_or_init(|| Self::start(&direct)).await.port;
        Database {
            url: format!("postgres://postgres@127.0.0.1:{port}/{}", direct.name()),
            ..direct
        }
    }

    async fn start(behind: &Database) -> Self {
        let dir = data_dir("pgbouncer");
        let port = free_port();
        let config = dir.join("pgbouncer.ini");
        let users = dir.join("users");
        fs::write(&users, "\"postgres\" \"\"\n").unwrap();
        // Server connections take turns and are reset after each transaction, so relying on one always fails.
        let settings = format!(
            "[databases]
* = host=127.0.0.1 port={}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = trust
auth_file = {}
pool_mode = transaction
default_pool_size = 3
server_round_robin = 1
server_reset_query_always = 1
server_idle_timeout = 5
",
            url::Url::parse(&behind.url).unwrap().port().unwrap(),
            users.display(),
        );
        fs::write(&config, settings).unwrap();
        let server = Launch::new("pgbouncer", part("pgbouncer"))
            .arg(config)
            .unprivileged()
            .start();
        eventually("PgBouncer to listen", async || {
            server.assert_running();
            tokio::net::TcpStream::connect(("127.0.0.1", port)).await
        })
        .await;
        Self {
            port,
            _server: server,
        }
    }
}
