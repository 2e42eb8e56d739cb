//! PostgreSQL and MariaDB.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use sea_orm::{
    ConnectOptions, ConnectionTrait, DatabaseConnection, DbBackend, DbErr, FromQueryResult,
    Statement,
};
use serde_json::Value;
use tokio::sync::OnceCell;

use super::{
    Certificate, Launch, Process, eventually, free_port, install_crypto, part, process::give_away,
    scratch_dir, unique,
};

/// One database, on any of the three engines.
#[derive(Clone, Debug)]
pub struct Database {
    pub url: String,
    /// For the test's own statements, which go past any pooler and sign in as the administrator.
    pub(super) direct_url: String,
}

impl Database {
    pub fn at(url: String) -> Self {
        Self {
            direct_url: url.clone(),
            url,
        }
    }

    pub fn sqlite() -> Self {
        Self::at(format!(
            "sqlite://{}",
            scratch_dir("sqlite").join("pointsman.db").display()
        ))
    }

    pub async fn connect(&self) -> Result<DatabaseConnection, DbErr> {
        install_crypto();
        let mut options = ConnectOptions::new(&self.direct_url);
        options.max_connections(1);
        sea_orm::Database::connect(options).await
    }

    /// Each row is an object, by column names.
    pub async fn query(&self, sql: &str) -> Vec<Value> {
        self.try_query(sql)
            .await
            .unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    pub async fn try_query(&self, sql: &str) -> Result<Vec<Value>, DbErr> {
        let connection = self.connect().await?;
        let rows = match connection.get_database_backend() {
            // PostgreSQL's own conversion covers every column type.
            backend @ DbBackend::Postgres => {
                let statement = Statement::from_string(
                    backend,
                    format!("SELECT to_json(found) FROM ({sql}) found"),
                );
                connection
                    .query_all_raw(statement)
                    .await?
                    .iter()
                    .map(|row| row.try_get_by_index(0))
                    .collect()
            }
            backend => {
                Value::find_by_statement(Statement::from_string(backend, sql))
                    .all(&connection)
                    .await
            }
        };
        connection.close().await?;
        rows
    }

    pub async fn execute(&self, sql: &str) {
        let connection = self.connect().await.unwrap();
        connection
            .execute_unprepared(sql)
            .await
            .unwrap_or_else(|error| panic!("{sql}: {error}"));
        connection.close().await.unwrap();
    }

    pub(super) async fn wait_for(&self, server: &Process) {
        eventually("the database to answer", async || {
            server.assert_running();
            // The pool would retry a closed port for its whole time-out.
            let port = url::Url::parse(&self.url).unwrap().port().unwrap();
            tokio::net::TcpStream::connect(("127.0.0.1", port))
                .await
                .map_err(|error| error.to_string())?;
            self.try_query("SELECT 1")
                .await
                .map_err(|error| error.to_string())
        })
        .await;
    }

    /// Another database on the same server.
    pub(super) async fn create_sibling(&self) -> Self {
        let name = unique("test");
        self.execute(&format!("CREATE DATABASE {name}")).await;
        Self::at(format!("{}/{name}", self.url.rsplit_once('/').unwrap().0))
    }

    pub(super) fn name(&self) -> &str {
        self.direct_url.rsplit_once('/').unwrap().1
    }
}

pub(super) fn data_dir(name: &str) -> PathBuf {
    let dir = scratch_dir(name);
    give_away(&dir);
    dir
}

pub struct Postgres {
    /// The one that a new or wiped server has.
    pub database: Database,
    server: Process,
    initdb: Launch,
    data: PathBuf,
}

impl Postgres {
    /// A new, empty database on the shared server.
    pub async fn database() -> Database {
        static SHARED: OnceCell<Postgres> = OnceCell::const_new();
        SHARED
            .get_or_init(Self::start)
            .await
            .database
            .create_sibling()
            .await
    }

    /// A server of your own.
    pub async fn start() -> Self {
        Self::launch(&part("postgres"), &[]).await
    }

    /// A server that refuses connections without TLS.
    pub async fn start_tls(certificate: &Certificate) -> Self {
        let dir = data_dir("postgres-tls");
        let files = [
            ("ssl_cert_file", &*certificate.pem),
            ("ssl_key_file", &certificate.key_pem),
            ("hba_file", "hostssl all all 127.0.0.1/32 trust\n"),
        ];
        let settings = files.map(|(setting, text)| {
            let path = dir.join(setting);
            fs::write(&path, text).unwrap();
            fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
            give_away(&path);
            format!("--{setting}={}", path.display())
        });
        Self::launch(
            &part("postgres"),
            &[&settings[..], &["--ssl=on".into()]].concat(),
        )
        .await
    }

    async fn launch(program: &Path, settings: &[String]) -> Self {
        let data = data_dir("postgres").join("data");
        let initdb = Launch::new("initdb", program.with_file_name("initdb"))
            .args([
                "--no-sync",
                "--auth=trust",
                "--username=postgres",
                "--encoding=UTF8",
                "--no-locale",
            ])
            .arg(&data)
            .unprivileged();
        initdb.run().await;
        Self::serve(program, initdb, data, settings).await
    }

    async fn serve(program: &Path, initdb: Launch, data: PathBuf, settings: &[String]) -> Self {
        let port = free_port();
        let server = Launch::new("postgres", program)
            .args([
                "-h",
                "127.0.0.1",
                "-p",
                &port.to_string(),
                "-k",
                ".",
                "-F",
                "-D",
            ])
            .arg(&data)
            .args([
                "--max_connections=300",
                "--shared_buffers=32MB",
                "--dynamic_shared_memory_type=mmap",
                "--jit=off",
            ])
            .args(settings)
            .unprivileged()
            .start();
        let database = Database::at(format!("postgres://postgres@127.0.0.1:{port}/postgres"));
        database.wait_for(&server).await;
        Self {
            database,
            server,
            initdb,
            data,
        }
    }

    /// A copy of this server, which streams from it.
    pub async fn standby(&self) -> Self {
        let data = data_dir("postgres").join("data");
        self.stop().await;
        Launch::new("cp", "cp")
            .arg("-a")
            .args([&self.data, &data])
            .run()
            .await;
        self.restart().await;
        point_at(&data, self);
        Self::serve(&part("postgres"), self.initdb.clone(), data, &[]).await
    }

    /// Restarts it as a standby.
    pub async fn follow(&self, primary: &Self) {
        self.stop().await;
        point_at(&self.data, primary);
        self.restart().await;
    }

    pub async fn promote(&self) {
        assert_eq!(
            self.database.query("SELECT pg_promote()").await[0]["pg_promote"],
            true
        );
    }

    /// Makes `user` sign in with a password.
    pub async fn ask_for_password(&self, user: &str) {
        let rules = self.data.join("pg_hba.conf");
        let others = fs::read_to_string(&rules).unwrap();
        fs::write(
            &rules,
            format!("host all {user} 127.0.0.1/32 scram-sha-256\n{others}"),
        )
        .unwrap();
        self.restart().await;
    }

    pub fn port(&self) -> u16 {
        url::Url::parse(&self.database.url).unwrap().port().unwrap()
    }

    pub fn socket_dir(&self) -> &Path {
        &self.data
    }

    /// Cuts off its clients.
    pub async fn stop(&self) {
        self.server.signal("INT");
        self.server.wait().await;
    }

    /// Starts it on the same port, stopping it first if it runs.
    pub async fn restart(&self) {
        self.stop().await;
        self.server.start();
        self.database.wait_for(&self.server).await;
    }

    /// Restarts it with no data.
    pub async fn wipe(&self) {
        self.stop().await;
        fs::remove_dir_all(&self.data).unwrap();
        self.initdb.run().await;
        self.restart().await;
    }
}

fn point_at(data: &Path, primary: &Postgres) {
    let setting = format!(
        "primary_conninfo = 'host=127.0.0.1 port={} user=postgres'\n",
        primary.port()
    );
    for (name, text) in [("standby.signal", ""), ("postgresql.auto.conf", &setting)] {
        fs::write(data.join(name), text).unwrap();
        give_away(&data.join(name));
    }
}

impl Drop for Postgres {
    /// A killed server would leave its shared memory behind.
    fn drop(&mut self) {
        self.server.signal("QUIT");
        let deadline = std::time::Instant::now() + std::time::Duration::from_secs(5);
        while self.server.exit_status().is_none() && std::time::Instant::now() < deadline {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    }
}

pub struct MariaDb {
    system: Database,
    _server: Process,
}

impl MariaDb {
    /// A new, empty database on the shared server.
    pub async fn database() -> Database {
        static SHARED: OnceCell<MariaDb> = OnceCell::const_new();
        SHARED
            .get_or_init(|| Self::start(None))
            .await
            .new_database()
            .await
    }

    /// A server of the test's own, which offers TLS and does not demand it.
    pub async fn start_tls(certificate: &Certificate) -> Self {
        Self::start(Some(certificate)).await
    }

    pub async fn new_database(&self) -> Database {
        self.system.create_sibling().await
    }

    async fn start(certificate: Option<&Certificate>) -> Self {
        let dir = data_dir("mariadb");
        let port = free_port();
        let mut tls_flags = Vec::new();
        for (flag, text) in certificate
            .iter()
            .flat_map(|it| [("ssl-cert", &it.pem), ("ssl-key", &it.key_pem)])
        {
            fs::write(dir.join(flag), text).unwrap();
            tls_flags.push(format!("--{flag}={}", dir.join(flag).display()));
        }
        let launch = |program: &str| {
            Launch::new(program, part(program))
                .args([
                    "--no-defaults",
                    &format!("--datadir={}/data", dir.display()),
                ])
                .args([
                    "--innodb-log-file-size=8M",
                    "--innodb-flush-log-at-trx-commit=0",
                    "--debug-no-sync",
                ])
                .unprivileged()
        };
        launch("mariadb-install-db")
            .args([
                "--auth-root-authentication-method=normal",
                "--skip-test-db",
                "--force",
            ])
            .run()
            .await;
        let server = launch("mariadbd")
            .args([
                "--bind-address=127.0.0.1",
                &format!("--port={port}"),
                "--max-connections=300",
            ])
            .args([
                &format!("--socket={}/socket", dir.display()),
                "--character-set-server=utf8mb4",
            ])
            .args(tls_flags)
            .start();
        let system = Database::at(format!("mysql://root@127.0.0.1:{port}/mysql"));
        system.wait_for(&server).await;
        Self {
            system,
            _server: server,
        }
    }
}
