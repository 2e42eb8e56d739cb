//! The operator's flags for proving domains and issuing certificates.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, bail, ensure};
use clap::{Args, ValueEnum};
use url::Url;

use crate::controller::Authority;

/// An empty value is the same as none, since charts and shells set variables to that.
#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Domains and certificates")]
pub struct OwnershipFlags {
    /// The DNS server to ask for the records that prove Domains [default: the system's]
    #[arg(long, env = "POINTSMAN_DNS_SERVER", value_name = "IP:PORT", value_parser = dns_server)]
    dns_server: Option<DnsServer>,
    /// Where certificates come from for hosts without tls.secretName
    #[arg(long, env = "POINTSMAN_ISSUER", value_enum, default_value = "self-signed")]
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
        let [directory, email, ca_file] = [&self.acme_directory, &self.acme_email, &self.acme_ca_file]
            .map(|value| value.as_deref().map(str::trim).filter(|value| !value.is_empty()));
        if self.issuer != IssuerKind::Acme {
            let flags = [("directory", directory), ("email", email), ("ca-file", ca_file)];
            if let Some((flag, _)) = flags.iter().find(|(_, value)| value.is_some()) {
                bail!("--acme-{flag} has no effect with the self-signed issuer; add --issuer acme, or remove it");
            }
            return Ok(None);
        }
        let directory = directory.context("--issuer acme needs --acme-directory; give your CA's directory URL")?;
        let is_plain_https =
            |url: &Url| url.scheme() == "https" && url.username().is_empty() && url.password().is_none();
        let directory = (Url::parse(directory).ok().filter(is_plain_https)).context(
            "--acme-directory must be an https:// URL with no user or password; give your CA's directory URL",
        )?;
        if let Some(email) = email {
            ensure!(is_address(email), "--acme-email {email:?} is not one address; write it as ops@example.com");
        }
        let read = |path| std::fs::read(path).with_context(|| format!("cannot read --acme-ca-file {path:?}"));
        Authority::new(directory, email, ca_file.map(read).transpose()?.as_deref()).map(Some)
    }
}

fn is_address(email: &str) -> bool {
    let is_part = |part: &str| !part.is_empty() && !part.contains(|c: char| c.is_whitespace() || "@,:?<>".contains(c));
    email.split_once('@').is_some_and(|(user, domain)| is_part(user) && is_part(domain))
}

fn dns_server(text: &str) -> Result<DnsServer, String> {
    let text = text.trim();
    match text.parse().or_else(|_| text.parse::<IpAddr>().map(|address| SocketAddr::new(address, 53))) {
        Ok(address) => Ok(Some(address)),
        Err(_) if text.is_empty() => Ok(None),
        Err(_) => Err("write an IP address, with a port unless it is 53, such as 192.0.2.1:5353".into()),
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
            ("--issuer=acme --acme-directory=http://localhost/dir".into(), "must be an https:// URL"),
            (format!("{acme} --acme-email=a@b.test,c@d.test"), "is not one address"),
            (format!("{acme} --acme-ca-file=no-such-file"), "cannot read --acme-ca-file"),
            (format!("{acme} --acme-ca-file=Cargo.toml"), "holds no certificate"),
        ] {
            let error = flags(&line).authority().err().expect(&line).to_string();
            assert!(error.contains(expected), "{line}: {error}");
        }
    }

    #[test]
    fn empty_values_are_as_none_and_the_dns_port_is_53_unless_given() {
        let empty = flags("--dns-server= --acme-directory= --acme-email= --acme-ca-file=");
        assert!(empty.dns_server().is_none() && empty.authority().unwrap().is_none());
        assert_eq!(flags("--dns-server=::1").dns_server(), "[::1]:53".parse().ok());
    }
}
