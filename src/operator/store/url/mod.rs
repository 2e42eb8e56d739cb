//! Reads a server's URL as managed services and the common clients write it. No error repeats a value.

mod mysql;
mod postgres;
#[cfg(test)]
mod tests;
mod tls;

pub(super) use mysql::mysql;
pub(super) use postgres::postgres;

use std::path::PathBuf;

use percent_encoding::percent_decode_str;

use super::Error;

/// With a bare / ? or # in it, part of a password is read as a host or database, which errors then name.
const UNCLEAR: &str = "does not parse; percent-encode any of @ / ? # % in its password";

/// What a URL says, for a driver with the options `T`.
pub(super) struct Servers<T> {
    /// One for each host, in the URL's order.
    pub options: Vec<T>,
    /// The certificates and keys that they read.
    pub files: Vec<PathBuf>,
    pub warnings: Vec<String>,
}

/// Without the `jdbc:` or the `+driver` that some clients add.
pub(super) fn scheme(url: &str) -> &str {
    url.strip_prefix("jdbc:")
        .unwrap_or(url)
        .split([':', '+'])
        .next()
        .unwrap_or_default()
}

struct Parts<'a> {
    user: Option<String>,
    password: Option<String>,
    /// Each may have a port, and may be empty.
    hosts: Vec<&'a str>,
    database: &'a str,
    parameters: Vec<Parameter>,
}

struct Parameter {
    /// The name as it is written in the URL.
    name: String,
    value: String,
}

impl<'a> Parts<'a> {
    /// The `url` crate takes neither several hosts nor a user with no host.
    fn of(url: &'a str) -> Result<Self, Error> {
        let (_, rest) = url.split_once("://").ok_or_else(unclear)?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
        let (user, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = user.split_once(':').unwrap_or((user, ""));
        let parameters = url::form_urlencoded::parse(query.as_bytes());
        let parameters: Vec<_> = parameters
            .map(|(name, value)| Parameter::new(&name, &value))
            .collect();
        if url.contains('#')
            || database.contains('@')
            || parameters.iter().any(|it| it.name.contains('@'))
        {
            return Err(unclear());
        }
        let decoded = |text: &str| match percent_decode_str(text).decode_utf8() {
            Ok(text) if text.is_empty() => Ok(None),
            Ok(text) => Ok(Some(text.into_owned())),
            Err(_) => Err(unclear()),
        };
        Ok(Self {
            user: decoded(user)?,
            password: decoded(password)?,
            hosts: hosts.split(',').collect(),
            database,
            parameters,
        })
    }

    /// The driver's options for one host, with the parameters that the driver reads itself.
    fn options<T: sea_orm::sqlx::ConnectOptions>(
        &self,
        host: &str,
        passed: &[(&str, &str)],
    ) -> Result<T, Error> {
        let mut url = url::Url::parse(&format!("database://{host}/{}", self.database))
            .map_err(|_| unclear())?;
        url.query_pairs_mut().extend_pairs(passed);
        let options = T::from_url(&url)
            .map_err(|_| Error::url("has a port, address or name that does not parse"))?;
        Ok(options.disable_statement_logging())
    }
}

impl Parameter {
    fn new(name: &str, value: &str) -> Self {
        Self {
            name: name.into(),
            value: value.into(),
        }
    }

    /// The same for `sslMode`, `ssl-mode` and `ssl_mode`.
    fn key(&self) -> String {
        self.name.to_ascii_lowercase().replace(['-', '_'], "")
    }

    fn refused(&self, why: &str) -> Error {
        Error::url(format!("has {:?}, {why}", self.name))
    }
}

fn unclear() -> Error {
    Error::url(UNCLEAR)
}
