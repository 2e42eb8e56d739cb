//! PostgreSQL's URLs and variables.

use sea_orm::sqlx::postgres::{PgConnectOptions, PgSslMode};

use super::tls::{Asked, Mode};
use super::{Parameter, Parts, Servers};
use crate::operator::store::Error;

/// libpq's variables that ask for security. Each is `PG` and its parameter's name.
const VARIABLES: [&str; 14] = [
    "PGSSLMODE",
    "PGSSLROOTCERT",
    "PGSSLCERT",
    "PGSSLKEY",
    "PGSSLCRL",
    "PGSSLCRLDIR",
    "PGSSLCERTMODE",
    "PGSSLNEGOTIATION",
    "PGSSLMINPROTOCOLVERSION",
    "PGREQUIRESSL",
    "PGREQUIREAUTH",
    "PGREQUIREPEER",
    "PGCHANNELBINDING",
    "PGGSSENCMODE",
];

pub(in crate::operator::store) fn postgres(url: &str) -> Result<Servers<PgConnectOptions>, Error> {
    let parts = Parts::of(url)?;
    let mut asked = Asked::default();
    for variable in VARIABLES {
        let Some(value) = std::env::var(variable)
            .ok()
            .filter(|value| !value.is_empty())
        else {
            continue;
        };
        let parameter = Parameter::new(&variable[2..], &value);
        if parts
            .parameters
            .iter()
            .all(|written| written.key() != parameter.key())
        {
            asked
                .take(&parameter)
                .map_err(|error| Error::url(format!("{} (from {variable})", error.detail())))?;
        }
    }
    let user = [("user", &parts.user), ("password", &parts.password)].into_iter();
    let mut passed: Vec<(&str, &str)> = user
        .filter_map(|(name, value)| Some((name, value.as_deref()?)))
        .collect();
    let mut hosts = Vec::new();
    let mut ports = Vec::new();
    for parameter @ Parameter { name, value } in &parts.parameters {
        match (&*parameter.key(), &**value) {
            ("host", _) => hosts = value.split(',').collect(),
            ("port", _) => ports = value.split(',').collect(),
            ("user" | "password" | "dbname" | "hostaddr" | "options", _)
                if *name == parameter.key() =>
            {
                passed.push((name, value))
            }
            ("applicationname", _) => passed.push(("application_name", value)),
            _ if name.starts_with("options[") => passed.push((name, value)),
            (
                "targetsessionattrs" | "targetservertype",
                "any" | "read-write" | "primary" | "master",
            ) => {}
            ("targetsessionattrs" | "targetservertype", _) => {
                return Err(
                    parameter.refused("which asks for a standby; the store needs the primary")
                );
            }
            _ => asked.take(parameter)?,
        }
    }
    let tls = asked.settle()?;

    let count = if hosts.is_empty() {
        parts.hosts.len()
    } else {
        hosts.len()
    };
    let options = (0..count).map(|at| {
        let own = [
            ("host", hosts.get(at)),
            ("port", ports.get(at).or(ports.first())),
        ];
        let own = own
            .into_iter()
            .filter_map(|(name, value)| Some((name, *value?)));
        let authority = parts
            .hosts
            .get(at)
            .or(parts.hosts.first())
            .copied()
            .unwrap_or_default();
        let mut options: PgConnectOptions = parts.options(
            authority,
            &Vec::from_iter(passed.iter().copied().chain(own)),
        )?;
        let is_socket = options.get_socket().is_some();
        options = options.ssl_mode(match tls.mode {
            // The server offers no TLS on a socket, and libpq asks for none.
            _ if is_socket => PgSslMode::Disable,
            Mode::Disable => PgSslMode::Disable,
            Mode::Prefer => PgSslMode::Prefer,
            Mode::Require => PgSslMode::Require,
            Mode::VerifyCa => PgSslMode::VerifyCa,
            Mode::VerifyFull => PgSslMode::VerifyFull,
        });
        if let Some(roots) = &tls.roots {
            options = options.ssl_root_cert_from_pem(roots.clone());
        }
        if let Some((certificate, key)) = &tls.identity {
            options = options
                .ssl_client_cert_from_pem(certificate)
                .ssl_client_key_from_pem(key);
        }
        // PgBouncer refuses `extra_float_digits`, and in transaction mode it loses statements that have a name.
        Ok(options.extra_float_digits(None).statement_cache_capacity(0))
    });
    Ok(Servers {
        options: options.collect::<Result<_, Error>>()?,
        files: tls.files,
        warnings: tls.warnings,
    })
}
