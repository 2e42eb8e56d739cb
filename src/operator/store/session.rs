//! Runs built statements, on the pool or in a transaction, and evens out what the databases do differently.

use std::time::Duration;

use chrono::{DateTime, SecondsFormat, SubsecRound, Utc};
use sea_orm::sea_query::{Expr, InsertStatement, OnConflict, Query, SelectStatement};
use sea_orm::{
    ConnectionTrait, DatabaseConnection, DatabaseTransaction, DbBackend, DbErr, IsolationLevel,
    QueryResult, SqliteTransactionMode, Statement, StatementBuilder, TransactionOptions,
    TransactionTrait, TryGetable, Value,
};
use uuid::Uuid;

use super::Error;

/// How long a statement may take once it has a connection. Past it the database counts as unavailable.
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(30);
/// Well under each database's limit on the parameters of one statement.
const MAX_PARAMETERS: usize = 8000;

/// A row to write, as columns and their values.
pub(super) type Cells = Vec<(&'static str, Value)>;

macro_rules! cells {
    ($($column:ident: $value:expr),* $(,)?) => {
        vec![$((stringify!($column), sea_orm::Value::from($value))),*]
    };
}
pub(super) use cells;

/// The time, as exactly as every database keeps it.
pub(super) fn now() -> DateTime<Utc> {
    Utc::now().trunc_subsecs(3)
}

pub(super) struct Session {
    pool: DatabaseConnection,
    transaction: Option<DatabaseTransaction>,
    patience: Duration,
}

/// What an insert does about a row that is there already, by these columns.
#[derive(Clone, Copy)]
pub(super) enum Existing {
    Fail,
    Keep(&'static [&'static str]),
    /// Replaces every column but `created_at`.
    Replace(&'static [&'static str]),
    /// The row is found by its `id`, and only these columns change.
    Update(&'static [&'static str]),
}

pub(super) async fn within<T, E: Into<Error>>(
    patience: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, Error> {
    match tokio::time::timeout(patience, work).await {
        Ok(result) => result.map_err(Into::into),
        Err(_) => Err(Error::Unavailable(format!(
            "no answer came in {}",
            humantime::format_duration(patience)
        ))),
    }
}

async fn commit(transaction: Option<DatabaseTransaction>) -> Result<(), DbErr> {
    match transaction {
        Some(transaction) => transaction.commit().await,
        None => Ok(()),
    }
}

impl Session {
    pub(super) fn new(pool: sea_orm::DatabaseConnection, connect_timeout: Duration) -> Self {
        Self {
            pool,
            transaction: None,
            patience: connect_timeout.saturating_add(STATEMENT_TIMEOUT),
        }
    }

    pub(super) async fn begin(mut self) -> Result<Self, Error> {
        let options = TransactionOptions {
            // A stricter default, as MariaDB has, would hide what was committed while this waited for a lock.
            isolation_level: (self.backend() != DbBackend::Sqlite)
                .then_some(IsolationLevel::ReadCommitted),
            access_mode: None,
            sqlite_transaction_mode: Some(SqliteTransactionMode::Immediate),
        };
        let transaction = within(self.patience, self.pool.begin_with_options(options)).await?;
        self.transaction = Some(transaction);
        Ok(self)
    }

    pub fn backend(&self) -> DbBackend {
        self.pool.get_database_backend()
    }

    pub async fn commit(self) -> Result<(), Error> {
        within(self.patience, commit(self.transaction)).await
    }

    /// The number of rows that it matched.
    pub async fn run(&self, statement: &impl StatementBuilder) -> Result<u64, Error> {
        let statement = self.build(statement);
        let running = async {
            let own = self.own_transaction().await?;
            let done = match own.as_ref().or(self.transaction.as_ref()) {
                Some(transaction) => transaction.execute_raw(statement).await?,
                None => self.pool.execute_raw(statement).await?,
            };
            commit(own).await.map(|()| done.rows_affected())
        };
        within(self.patience, running).await
    }

    pub async fn all(&self, query: &SelectStatement) -> Result<Vec<Row>, Error> {
        self.fetch(self.build(query)).await
    }

    /// For the catalogue, which each database has in a form of its own.
    pub async fn rows(&self, sql: &str) -> Result<Vec<Row>, Error> {
        self.fetch(Statement::from_string(self.backend(), sql))
            .await
    }

    async fn fetch(&self, statement: Statement) -> Result<Vec<Row>, Error> {
        let running = async {
            let own = self.own_transaction().await?;
            let rows = match own.as_ref().or(self.transaction.as_ref()) {
                Some(transaction) => transaction.query_all_raw(statement).await?,
                None => self.pool.query_all_raw(statement).await?,
            };
            commit(own)
                .await
                .map(|()| rows.into_iter().map(Row).collect())
        };
        within(self.patience, running).await
    }

    /// The driver prepares a statement and runs it in two steps. Only a transaction makes a pooler such as PgBouncer
    /// send both to one server connection.
    async fn own_transaction(&self) -> Result<Option<DatabaseTransaction>, DbErr> {
        if self.transaction.is_some() || self.backend() != DbBackend::Postgres {
            return Ok(None);
        }
        self.pool
            .begin_with_config(Some(IsolationLevel::ReadCommitted), None)
            .await
            .map(Some)
    }

    pub async fn first(&self, query: &SelectStatement) -> Result<Option<Row>, Error> {
        Ok(self.all(query).await?.into_iter().next())
    }

    /// The value of a query for one whole number.
    pub async fn number(&self, query: &SelectStatement) -> Result<i64, Error> {
        let value = self
            .first(query)
            .await?
            .map(|row| row.0.try_get_by_index::<Option<i64>>(0))
            .transpose()?;
        Ok(value.flatten().unwrap_or_default())
    }

    /// For migrations, which may wait long for each other.
    pub async fn raw(&self, sql: &str) -> Result<(), DbErr> {
        match &self.transaction {
            Some(transaction) => transaction.execute_unprepared(sql).await.map(drop),
            None => self.pool.execute_unprepared(sql).await.map(drop),
        }
    }

    /// All the rows must have the same columns.
    pub async fn insert(
        &self,
        table: &'static str,
        rows: Vec<Cells>,
        existing: Existing,
    ) -> Result<(), Error> {
        let columns: Vec<_> = rows
            .first()
            .into_iter()
            .flatten()
            .map(|(column, _)| *column)
            .collect();
        let mut rows = rows.into_iter().peekable();
        while rows.peek().is_some() {
            let mut statement = insert_into(table, &columns, existing);
            for row in rows.by_ref().take(MAX_PARAMETERS / columns.len().max(1)) {
                let values = row.into_iter().map(|(_, value)| Expr::from(value));
                statement
                    .values(values)
                    .map_err(|error| Error::Rejected(error.to_string()))?;
            }
            self.run(&statement).await?;
        }
        Ok(())
    }

    fn build(&self, statement: &impl StatementBuilder) -> Statement {
        let backend = self.backend();
        let mut statement = backend.build(statement);
        statement
            .values
            .iter_mut()
            .flat_map(|values| &mut values.0)
            .for_each(|value| adapt(value, backend));
        statement
    }
}

fn insert_into(
    table: &'static str,
    columns: &[&'static str],
    existing: Existing,
) -> InsertStatement {
    let mut statement = Query::insert()
        .into_table(table)
        .columns(columns.iter().copied())
        .to_owned();
    match existing {
        Existing::Fail => &mut statement,
        Existing::Keep(key) => {
            let key = key.iter().copied();
            statement.on_conflict(
                OnConflict::columns(key.clone())
                    .do_nothing_on(key)
                    .to_owned(),
            )
        }
        Existing::Update(changing) => statement.on_conflict(
            OnConflict::column("id")
                .update_columns(changing.iter().copied())
                .to_owned(),
        ),
        Existing::Replace(key) => {
            let others = columns
                .iter()
                .copied()
                .filter(|column| !key.contains(column) && *column != "created_at");
            statement.on_conflict(
                OnConflict::columns(key.iter().copied())
                    .update_columns(others)
                    .to_owned(),
            )
        }
    };
    statement
}

/// Where there is no type for UUIDs or times they are text, which people can read and which sorts as they do.
fn adapt(value: &mut Value, backend: DbBackend) {
    *value = match &*value {
        // PostgreSQL cannot hold NUL. JSON escapes it, so specs come back whole.
        Value::String(Some(text)) if text.contains('\0') => text.replace('\0', "\u{fffd}").into(),
        Value::Uuid(id) if backend != DbBackend::Postgres => {
            id.as_ref().map(|id| id.to_string()).into()
        }
        Value::ChronoDateTimeUtc(time) if backend == DbBackend::Sqlite => time
            .as_ref()
            .map(|time| time.to_rfc3339_opts(SecondsFormat::Millis, true))
            .into(),
        _ => return,
    };
}

/// A row that was read.
pub(super) struct Row(QueryResult);

impl Row {
    pub fn get<T: TryGetable>(&self, column: &str) -> Result<T, Error> {
        Ok(self.0.try_get_by(column)?)
    }

    pub fn id(&self, column: &str) -> Result<Uuid, Error> {
        match self.get::<String>(column) {
            Ok(text) => text.parse().map_err(Error::corrupt),
            Err(_) => self.get(column),
        }
    }
}
