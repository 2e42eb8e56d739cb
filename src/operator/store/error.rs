//! What can go wrong, whichever database it is. No error repeats the URL.

use sea_orm::sqlx::{self, error::ErrorKind};
use sea_orm::{DbErr, RuntimeErr, SqlxSqliteError};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the database URL {0}")]
    Url(String),
    /// The database lacks something that the store assumes.
    #[error("the database cannot hold the store: {0}")]
    Unfit(String),
    /// The database cannot be reached, or cannot do its work at present. Trying again may help.
    #[error("the database is unavailable: {0}")]
    Unavailable(String),
    #[error(
        "the database has schema version {found}, and this version of Pointsman knows only {known}; \
         upgrade Pointsman, or give it an empty database"
    )]
    Newer { found: i32, known: i32 },
    #[error("the database already has such a row: {0}")]
    Duplicate(String),
    #[error("a row refers to one that is not there: {0}")]
    MissingParent(String),
    /// These values, and not the database, are at fault.
    #[error("the database refused a value: {0}")]
    Rejected(String),
    #[error("the database holds something unreadable: {0}")]
    Corrupt(String),
}

impl Error {
    pub fn is_unavailable(&self) -> bool {
        matches!(self, Self::Unavailable(_))
    }

    /// Whether other values could still be written.
    pub fn is_about_values(&self) -> bool {
        matches!(
            self,
            Self::Duplicate(_) | Self::MissingParent(_) | Self::Rejected(_)
        )
    }

    pub(super) fn url(why: impl Into<String>) -> Self {
        Self::Url(why.into())
    }

    /// The cause alone.
    pub(super) fn detail(&self) -> String {
        if let Self::Url(why) = self {
            why.clone()
        } else {
            self.to_string()
        }
    }

    pub(super) fn corrupt(why: impl ToString) -> Self {
        Self::Corrupt(why.to_string())
    }
}

impl From<DbErr> for Error {
    fn from(error: DbErr) -> Self {
        match &error {
            DbErr::Conn(RuntimeErr::SqlxError(cause))
            | DbErr::Exec(RuntimeErr::SqlxError(cause))
            | DbErr::Query(RuntimeErr::SqlxError(cause)) => classify(cause),
            DbErr::ConnectionAcquire(_) => classify(&sqlx::Error::PoolTimedOut),
            DbErr::Type(_) | DbErr::TryIntoErr { .. } => Self::corrupt(error),
            _ => Self::Unavailable(error.to_string()),
        }
    }
}

fn classify(error: &sqlx::Error) -> Error {
    let refusal = match error {
        sqlx::Error::Database(refusal) => refusal,
        sqlx::Error::ColumnDecode { .. } => return Error::corrupt(error),
        sqlx::Error::PoolTimedOut => {
            return Error::Unavailable(
                "no connection came in time; check that it runs at the URL's address".into(),
            );
        }
        _ => return Error::Unavailable(error.to_string()),
    };
    let message = refusal.message().to_owned();
    let code = refusal.code().unwrap_or_default();
    let is_sqlite = refusal.try_downcast_ref::<SqlxSqliteError>().is_some();
    if is_sqlite && code == "14" {
        return Error::url(
            "names an SQLite file that cannot be opened; check that its folder exists and is writable",
        );
    }
    let blames_values = if is_sqlite {
        // Too big, or a constraint.
        code.parse::<u32>()
            .is_ok_and(|code| matches!(code & 0xff, 18 | 19))
    } else {
        // Bad data, a constraint, a limit, or a trigger's refusal.
        ["22", "23", "54", "45", "P0"]
            .iter()
            .any(|class| code.starts_with(class))
    };
    match refusal.kind() {
        ErrorKind::UniqueViolation => Error::Duplicate(message),
        ErrorKind::ForeignKeyViolation => Error::MissingParent(message),
        _ if blames_values => Error::Rejected(message),
        _ => Error::Unavailable(message),
    }
}
