//! The operator's flags for proving domains and issuing certificates.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, bail, ensure};
use clap::{Args, ValueEnum};
use url::Url;

use crate::operator::{Authority, AuthorityOptions, ExternalAccount};

/// An empty value is the same as none, since charts and shells set variables to that. It has no `Debug`, since it
/// holds a key.
#[derive(Args, Clone)]
#[command(next_help_heading = "Domains and certificates")]
pub struct OwnershipFlags {
    /// The DNS server to ask for the records that prove Domains, and for hosts that wait for a certificate [default: the system's]
    #[arg(long, env = "POINTSMAN_DNS_SERVER", value_name = "IP:PORT", value_parser = dns_server)]
    dns_server: Option<DnsServer>,
    /// Where certificates come from for hosts without tls.secretName
    #[arg(
        long,
        env = "POINTSMAN_ISSUER",
        value_enum,
        default_value = "self-signed"
    )]
    issuer: IssuerKind,
    /// The directory URL of the ACME CA. Giving it accepts the CA's terms of service
    #[arg(long, env = "POINTSMAN_ACME_DIRECTORY", value_name = "URL")]
    acme_directory: Option<String>,
    /// The contact address of the ACME account
    #[arg(long, env = "POINTSMAN_ACME_EMAIL", value_name = "ADDRESS")]
    acme_email: Option<String>,
    /// A file of PEM certificates to check the ACME CA's own HTTPS against [default: the system's]
    #[arg(long, env = "POINTSMAN_ACME_CA_FILE", value_name = "FILE")]
    acme_ca_file: Option<String>,
    /// The key id for external account binding, if the ACME CA requires that
    #[arg(long, env = "POINTSMAN_ACME_EAB_KEY_ID", value_name = "ID")]
    acme_eab_key_id: Option<String>,
    /// Its HMAC key, in base64. Prefer the variable, which other processes cannot see
    #[arg(
        long,
        env = "POINTSMAN_ACME_EAB_HMAC_KEY",
        hide_env_values = true,
        allow_hyphen_values = true,
        value_name = "KEY"
    )]
    acme_eab_hmac_key: Option<String>,
    /// The port on which the ACME CA asks hosts for challenges; only a private CA has another [default: 80]
    #[arg(long, env = "POINTSMAN_ACME_HTTP_PORT", value_name = "PORT")]
    acme_http_port: Option<String>,
}

type DnsServer = Option<SocketAddr>;

#[derive(ValueEnum, Clone, Copy, Debug, PartialEq, Eq)]
enum IssuerKind {
    SelfSigned,
    Acme,
}

impl OwnershipFlags {
    pub fn dns_server(&self) -> DnsServer {
        self.dns_server.flatten()
    }

    /// The CA, if the issuer is ACME. It is not contacted.
    pub fn authority(&self) -> anyhow::Result<Option<Authority>> {
        let flags = [
            ("directory", &self.acme_directory),
            ("email", &self.acme_email),
            ("ca-file", &self.acme_ca_file),
            ("eab-key-id", &self.acme_eab_key_id),
            ("eab-hmac-key", &self.acme_eab_hmac_key),
            ("http-port", &self.acme_http_port),
        ];
        let flags = flags.map(|(flag, value)| {
            (
                flag,
                value.as_deref().map(str::trim).filter(|it| !it.is_empty()),
            )
        });
        let [directory, email, ca_file, key_id, hmac_key, port] = flags.map(|(_, value)| value);
        if self.issuer != IssuerKind::Acme {
            if let Some((flag, _)) = flags.iter().find(|(_, value)| value.is_some()) {
                bail!(
                    "--acme-{flag} has no effect with the self-signed issuer; add --issuer acme, or remove it"
                );
            }
            return Ok(None);
        }
        let directory = directory
            .context("--issuer acme needs --acme-directory; give your CA's directory URL")?;
        let is_plain_https = |url: &Url| {
            url.scheme() == "https" && url.username().is_empty() && url.password().is_none()
        };
        let directory = (Url::parse(directory).ok().filter(is_plain_https)).context(
            "--acme-directory must be an https:// URL with no user or password; give your CA's directory URL",
        )?;
        if let Some(email) = email {
            ensure!(
                is_address(email),
                "--acme-email {email:?} is not one address; write it as ops@example.com"
            );
        }
        let read = |path| {
            std::fs::read(path).with_context(|| format!("cannot read --acme-ca-file {path:?}"))
        };
        let roots = ca_file.map(read).transpose()?;
        let external_account = match (key_id, hmac_key) {
            (None, None) => None,
            (Some(id), Some(key)) => Some(
                ExternalAccount::new(id, key)
                    .context("--acme-eab-hmac-key is not base64; give it as the CA shows it")?,
            ),
            _ => bail!(
                "external account binding needs both --acme-eab-key-id and --acme-eab-hmac-key"
            ),
        };
        let http_port = port.map_or(Some(80), |port| port.parse().ok().filter(|port| *port != 0));
        let http_port =
            http_port.context("--acme-http-port is no port; give a number from 1 to 65535")?;
        Authority::new(AuthorityOptions {
            directory,
            email,
            roots,
            external_account,
            http_port,
        })
        .map(Some)
    }
}

fn is_address(email: &str) -> bool {
    let is_part = |part: &str| {
        !part.is_empty() && !part.contains(|c: char| c.is_whitespace() || "@,:?<>".contains(c))
    };
    email
        .split_once('@')
        .is_some_and(|(user, domain)| is_part(user) && is_part(domain))
}

fn dns_server(text: &str) -> Result<DnsServer, String> {
    let text = text.trim();
    match text.parse().or_else(|_| {
        text.parse::<IpAddr>()
            .map(|address| SocketAddr::new(address, 53))
    }) {
        Ok(address) => Ok(Some(address)),
        Err(_) if text.is_empty() => Ok(None),
        Err(_) => {
            Err("write an IP address, with a port unless it is 53, such as 192.0.2.1:5353".into())
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        flags: OwnershipFlags,
    }

    fn flags(line: &str) -> OwnershipFlags {
        Line::parse_from(["operator"].into_iter().chain(line.split(' '))).flags
    }

    #[test]
    fn acme_flags_that_cannot_work_are_refused_with_the_fix() {
        let _ = crate::crypto::provider().install_default();
        let acme = "--issuer=acme --acme-directory=https://localhost/dir";
        for (line, expected) in [
            ("--acme-email=a@b.test".into(), "add --issuer acme"),
            ("--issuer=acme".into(), "needs --acme-directory"),
            (
                "--issuer=acme --acme-directory=http://localhost/dir".into(),
                "must be an https:// URL",
            ),
            (
                format!("{acme} --acme-email=a@b.test,c@d.test"),
                "is not one address",
            ),
            (
                format!("{acme} --acme-ca-file=no-such-file"),
                "cannot read --acme-ca-file",
            ),
            (
                format!("{acme} --acme-ca-file=Cargo.toml"),
                "holds no certificate",
            ),
            ("--acme-eab-hmac-key=c2VjcmV0".into(), "add --issuer acme"),
            (format!("{acme} --acme-eab-key-id=one"), "needs both"),
            (format!("{acme} --acme-eab-hmac-key=c2VjcmV0"), "needs both"),
            (
                format!("{acme} --acme-eab-key-id=one --acme-eab-hmac-key=c2VjcmV0!"),
                "is not base64",
            ),
            (format!("{acme} --acme-http-port=0"), "is no port"),
        ] {
            let error = flags(&line).authority().err().expect(&line).to_string();
            assert!(
                error.contains(expected) && !error.contains("c2VjcmV0"),
                "{line}: {error}"
            );
        }
    }

    #[test]
    fn empty_values_are_as_none_and_the_dns_port_is_53_unless_given() {
        let empty = flags("--dns-server= --acme-directory= --acme-email= --acme-ca-file=");
        assert!(empty.dns_server().is_none() && empty.authority().unwrap().is_none());
        assert_eq!(
            flags("--dns-server=::1").dns_server(),
            "[::1]:53".parse().ok()
        );
    }
}
