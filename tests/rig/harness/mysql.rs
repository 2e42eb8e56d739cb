//! MySQL 8.4, for `scripts/test --mysql`.

use std::fs;

use tokio::sync::OnceCell;

use super::database::data_dir;
use super::{Authority, Database, Launch, Process, free_port, part};

pub struct MySql {
    system: Database,
    port: u16,
    _server: Process,
}

impl MySql {
    /// A new, empty database on the shared server. Its user is new too, as only a first sign-in needs TLS or RSA.
    pub async fn database(tls: bool) -> Database {
        static SHARED: OnceCell<MySql> = OnceCell::const_new();
        let Self { system, port, .. } = SHARED.get_or_init(Self::start).await;
        let direct = system.create_sibling().await;
        let (require, mode) = match tls {
            true => (
                "SSL",
                format!(
                    "verify_identity&ssl-ca={}",
                    Authority::trusted().file.display()
                ),
            ),
            false => ("NONE", "disabled".into()),
        };
        let name = direct.name();
        let user = format!("CREATE USER {name} IDENTIFIED BY 'password' REQUIRE {require}");
        system
            .execute(&format!("{user}; GRANT ALL ON {name}.* TO {name}"))
            .await;
        Database {
            url: format!("mysql://{name}:password@127.0.0.1:{port}/{name}?ssl-mode={mode}"),
            ..direct
        }
    }

    async fn start() -> Self {
        let dir = data_dir("mysql");
        let port = free_port();
        let certificate = Authority::trusted().issue(&["127.0.0.1"]);
        let files = [
            ("ssl-cert", &certificate.pem),
            ("ssl-key", &certificate.key_pem),
        ]
        .map(|(flag, text)| {
            fs::write(dir.join(flag), text).unwrap();
            format!("--{flag}={}", dir.join(flag).display())
        });
        let launch = Launch::new("mysqld", part("mysql"))
            .args([
                "--no-defaults",
                &format!("--datadir={}/data", dir.display()),
            ])
            .args([
                "--innodb-redo-log-capacity=16M",
                "--innodb-flush-log-at-trx-commit=0",
                "--skip-log-bin",
            ])
            .unprivileged();
        launch.clone().arg("--initialize-insecure").run().await;
        let server = launch
            .args([
                "--bind-address=127.0.0.1",
                &format!("--port={port}"),
                "--mysqlx=OFF",
                "--max-connections=300",
            ])
            .arg(format!("--socket={}/socket", dir.display()))
            .args(files)
            .start();
        let system = Database::at(format!("mysql://root@127.0.0.1:{port}/mysql"));
        system.wait_for(&server).await;
        Self {
            system,
            port,
            _server: server,
        }
    }
}
