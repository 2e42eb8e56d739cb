//! MySQL's and MariaDB's URLs.

use sea_orm::sqlx::mysql::{MySqlConnectOptions, MySqlSslMode};

use super::tls::{Asked, Mode};
use super::{Parameter, Parts, Servers};
use crate::operator::store::Error;

/// A file with the CA that must have signed the server's certificate. The chart sets it.
const CA_VARIABLE: &str = "MYSQL_SSL_CA";

pub(in crate::operator::store) fn mysql(url: &str) -> Result<Servers<MySqlConnectOptions>, Error> {
    let parts = Parts::of(url)?;
    let mut user = parts.user.as_deref();
    let mut password = parts.password.as_deref();
    let mut asked = Asked::default();
    let mut passed = Vec::new();
    for parameter @ Parameter { value, .. } in &parts.parameters {
        match &*parameter.key() {
            "user" => user = Some(value),
            "password" => password = Some(value),
            "socket" | "unixsocket" | "socketpath" => passed.push(("socket", &**value)),
            "charset" => passed.push(("charset", value)),
            "collation" => passed.push(("collation", value)),
            "timezone" => passed.push(("timezone", value)),
            "tlssniservername" => passed.push(("tls-sni-servername", value)),
            _ => asked.take(parameter)?,
        }
    }
    if let Some(file) = std::env::var(CA_VARIABLE)
        .ok()
        .filter(|file| !file.is_empty())
    {
        asked.require_authority(Parameter::new(CA_VARIABLE, &file));
    }
    let tls = asked.settle()?;
    let options = parts.hosts.iter().map(|host| {
        let mut options = parts
            .options::<MySqlConnectOptions>(host, &passed)?
            .ssl_mode(match tls.mode {
                Mode::Disable => MySqlSslMode::Disabled,
                Mode::Prefer => MySqlSslMode::Preferred,
                Mode::Require => MySqlSslMode::Required,
                Mode::VerifyCa => MySqlSslMode::VerifyCa,
                Mode::VerifyFull => MySqlSslMode::VerifyIdentity,
            });
        if let Some(user) = user {
            options = options.username(user);
        }
        if let Some(password) = password {
            options = options.password(password);
        }
        if let Some(roots) = &tls.roots {
            options = options.ssl_ca_from_pem(roots.clone());
        }
        if let Some((certificate, key)) = &tls.identity {
            options = options
                .ssl_client_cert_from_pem(certificate)
                .ssl_client_key_from_pem(key);
        }
        Ok(options.statement_cache_capacity(crate::operator::store::options::CACHED_STATEMENTS))
    });
    Ok(Servers {
        options: options.collect::<Result<_, Error>>()?,
        files: tls.files,
        warnings: tls.warnings,
    })
}
