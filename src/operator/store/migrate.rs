//! Forward-only migrations. A released file never changes: add another.
//!
//! They run in one transaction, under a lock. MariaDB commits each schema change by itself, so every statement must
//! be safe to run again after a crash.
//!
//! No crate fits. sqlx's migrator takes a session's lock, which a pooler in transaction mode cannot hold, and after a
//! crash on MariaDB it waits for a person. Any crate would also replace the version table that released operators read.

use sea_orm::DbBackend;
use sea_orm::sea_query::{Expr, ExprTrait, Query};

use super::session::{Existing, cells, now, within};
use super::{Error, Session, Store, backup, preflight};

const MIGRATIONS: [&str; 7] = [
    include_str!("migrations/0001_records.sql"),
    include_str!("migrations/0002_tasks.sql"),
    include_str!("migrations/0003_revisions.sql"),
    include_str!("migrations/0004_retained.sql"),
    include_str!("migrations/0005_settings.sql"),
    include_str!("migrations/0006_policies.sql"),
    include_str!("migrations/0007_history.sql"),
];
pub(super) const KNOWN: i32 = MIGRATIONS.len() as i32;
const VERSIONS_TABLE: &str = "CREATE TABLE IF NOT EXISTS schema_migrations (
    version INTEGER NOT NULL PRIMARY KEY,
    applied_at {time} NOT NULL
){options}";
/// A lock's name has at most 64 characters, and the newest MySQL has no MD5.
const MYSQL_LOCK: &str = "CONCAT('pointsman.', LEFT(SHA2(DATABASE(), 256), 32))";
const PATIENCE: std::time::Duration = std::time::Duration::from_secs(300);

impl Store {
    /// A store that is there already opens whatever its database lacks, with a warning.
    pub(super) async fn open_schema(&self) -> Result<(), Error> {
        let session = self.session();
        within(self.probe_patience(), session.rows("SELECT 1")).await?;
        let survey = preflight::survey(&session, &definitions()).await?;
        if survey.has_store {
            let shared = (!survey.foreign.is_empty())
                .then(|| preflight::describe_foreign(session.backend(), &survey.foreign));
            for fault in preflight::faults(&session).await?.into_iter().chain(shared) {
                tracing::warn!("the database is not as the store needs it: {fault}");
            }
            self.ensure_schema().await.map(drop)
        } else {
            self.migrate().await
        }
    }

    /// Migrates if need be, and says whether it did. When nothing is needed this is one small read.
    pub async fn ensure_schema(&self) -> Result<bool, Error> {
        match version(&self.session()).await {
            Ok(KNOWN) => Ok(false),
            Err(newer @ Error::Newer { .. }) => Err(newer),
            _ => self.migrate().await.map(|()| true),
        }
    }

    async fn migrate(&self) -> Result<(), Error> {
        self.check_writable().await?;
        if let Some(file) = &self.sqlite_file
            && let Ok(1..KNOWN) = version(&self.session()).await
        {
            backup::keep_before_migration(file).await?;
        }
        let transaction = self.begin().await?;
        let outcome = within(PATIENCE, migrate(&transaction)).await;
        if transaction.backend() == DbBackend::MySql {
            // This lock outlives a transaction, and whoever gets it next must see what was done.
            let release = format!("COMMIT; DO RELEASE_LOCK({MYSQL_LOCK})");
            within(self.probe_patience(), transaction.raw(&release)).await?;
        }
        outcome?;
        transaction.commit().await
    }
}

fn definitions() -> String {
    [&[VERSIONS_TABLE][..], &MIGRATIONS].concat().join("\n")
}

async fn version(session: &Session) -> Result<i32, Error> {
    let newest = Query::select()
        .expr_as(Expr::col("version").max(), "version")
        .from("schema_migrations")
        .to_owned();
    let found = session
        .first(&newest)
        .await?
        .map(|row| row.get::<Option<i32>>("version"))
        .transpose()?;
    match found.flatten().unwrap_or_default() {
        found if found > KNOWN => Err(Error::Newer {
            found,
            known: KNOWN,
        }),
        found => Ok(found),
    }
}

async fn migrate(transaction: &Session) -> Result<(), Error> {
    let dialect = Dialect::of(transaction).await?;
    match transaction.backend() {
        DbBackend::Postgres => {
            transaction
                .raw("SET LOCAL client_min_messages = warning; SELECT pg_advisory_xact_lock(7061937200)")
                .await?;
        }
        DbBackend::MySql => {
            transaction
                .raw(&format!(
                    "DO GET_LOCK({MYSQL_LOCK}, {})",
                    2 * PATIENCE.as_secs()
                ))
                .await?
        }
        // SQLite's transaction locks the whole file.
        _ => {}
    }
    let mut survey = preflight::survey(transaction, &definitions()).await?;
    let applied = if survey.has_store && survey.has_versions {
        version(transaction).await?
    } else {
        0
    };
    let mut faults = if survey.has_store {
        Vec::new()
    } else {
        preflight::faults(transaction).await?
    };
    if applied > 0 {
        let pending =
            preflight::tables_in(&MIGRATIONS[applied.unsigned_abs() as usize..].join("\n"));
        survey.foreign.retain(|table| pending.contains_key(table));
    }
    if !survey.foreign.is_empty() {
        faults.push(preflight::describe_foreign(
            transaction.backend(),
            &survey.foreign,
        ));
    }
    if !faults.is_empty() {
        return Err(Error::Unfit(faults.join(". Also, ")));
    }
    if !survey.has_versions {
        transaction.raw(&dialect.spell(VERSIONS_TABLE)).await?;
    }
    for (number, migration) in (1..)
        .zip(MIGRATIONS)
        .filter(|(number, _)| *number > applied)
    {
        for statement in dialect
            .spell(migration)
            .split(";\n")
            .filter(|statement| !statement.trim().is_empty())
        {
            match transaction.raw(statement).await {
                Err(error) if error.to_string().contains("1061 (42000)") => {} // The index is there already.
                outcome => outcome?,
            }
        }
        transaction
            .insert(
                "schema_migrations",
                vec![cells! { version: number, applied_at: now() }],
                Existing::Keep(&["version"]),
            )
            .await?;
    }
    Ok(())
}

#[derive(Clone, Copy)]
enum Dialect {
    Postgres,
    Sqlite,
    MariaDb,
    MySql,
}

impl Dialect {
    async fn of(session: &Session) -> Result<Self, Error> {
        match session.backend() {
            DbBackend::Postgres => Ok(Self::Postgres),
            DbBackend::MySql => {
                let server = session
                    .first(Query::select().expr_as(Expr::cust("VERSION()"), "name"))
                    .await?;
                let name = server
                    .map(|row| row.get::<String>("name"))
                    .transpose()?
                    .unwrap_or_default();
                Ok(if name.contains("MariaDB") {
                    Self::MariaDb
                } else {
                    Self::MySql
                })
            }
            _ => Ok(Self::Sqlite),
        }
    }

    /// Fills in the types. `{exact}` and `{options}` make text compare and sort by its bytes.
    fn spell(self, sql: &str) -> String {
        const NAMES: [&str; 7] = [
            "{uuid}",
            "{time}",
            "{text}",
            "{json}",
            "{serial}",
            "{exact}",
            "{options}",
        ];
        let mysql = |options| {
            [
                "CHAR(36)",
                "DATETIME(3)",
                "LONGTEXT",
                "JSON",
                "BIGINT AUTO_INCREMENT PRIMARY KEY",
                "",
                options,
            ]
        };
        let words = match self {
            Self::Postgres => [
                "UUID",
                "TIMESTAMPTZ",
                "TEXT",
                "JSONB",
                "BIGSERIAL PRIMARY KEY",
                " COLLATE \"C\"",
                "",
            ],
            Self::Sqlite => [
                "TEXT",
                "TEXT",
                "TEXT",
                "TEXT",
                "INTEGER PRIMARY KEY AUTOINCREMENT",
                "",
                "",
            ],
            Self::MariaDb => {
                mysql(" ENGINE InnoDB CHARACTER SET utf8mb4 COLLATE utf8mb4_nopad_bin")
            }
            Self::MySql => mysql(" ENGINE InnoDB CHARACTER SET utf8mb4 COLLATE utf8mb4_0900_bin"),
        };
        let sql = NAMES
            .into_iter()
            .zip(words)
            .fold(sql.to_owned(), |sql, (name, word)| sql.replace(name, word));
        if matches!(self, Self::MySql) {
            sql.replace("INDEX IF NOT EXISTS", "INDEX")
        } else {
            sql
        }
    }
}
