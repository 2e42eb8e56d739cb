//! The parameters that ask for security. Each is honoured, or refused by its name.

use std::path::PathBuf;

use base64::prelude::*;

use super::Parameter;
use crate::operator::store::Error;

/// A parameter with one of these in its name is taken to ask for security.
const SECURITY_WORDS: [&str; 15] = [
    "ssl", "tls", "cert", "crypt", "secur", "auth", "gss", "krb", "kerberos", "verif", "trust",
    "cipher", "key", "peer", "channel",
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mode {
    Disable,
    #[default]
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Default)]
pub(super) struct Asked {
    named: Option<Mode>,
    /// The mode that other parameters imply when none is named.
    implied: Option<Mode>,
    /// The lowest mode that other parameters require, whatever mode is named.
    least: Option<Mode>,
    roots: Option<Parameter>,
    certificate: Option<Parameter>,
    key: Option<Parameter>,
    pub warnings: Vec<String>,
}

/// The TLS settings, with the files' contents in PEM.
pub(super) struct Tls {
    pub mode: Mode,
    pub roots: Option<Vec<u8>>,
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
    pub files: Vec<PathBuf>,
    pub warnings: Vec<String>,
}

impl Asked {
    /// For every parameter that the driver's own list lacks. A later one wins.
    pub fn take(&mut self, parameter: &Parameter) -> Result<(), Error> {
        let key = parameter.key();
        let value = parameter.value.to_ascii_lowercase().replace('_', "-");
        let is_on = ["true", "1", "yes", "on", ""].contains(&&*value);
        let is_off = ["false", "0", "no", "off"].contains(&&*value);
        let file =
            || (!value.is_empty()).then(|| Parameter::new(&parameter.name, &parameter.value));
        match (&*key, &*value) {
            ("sslmode" | "ssl" | "tls", _) if let Some(mode) = mode(&value) => {
                self.named = Some(mode)
            }
            ("sslmode", _) => {
                return Err(parameter
                    .refused("whose value is no mode; write verify-full, require or disable"));
            }
            ("ssl" | "tls", _) if is_on => self.need(Mode::Require, Mode::VerifyFull),
            ("ssl", _) if value.replace(' ', "") == r#"{"rejectunauthorized":true}"# => {
                self.need_only(Mode::VerifyFull)
            }
            ("ssl", _) if value.replace(' ', "") == r#"{"rejectunauthorized":false}"# => {
                self.need_only(Mode::Require)
            }
            ("usessl" | "requiressl", _) if is_on => self.need_only(Mode::Require),
            ("verifyservercertificate" | "sslverifycert", _) if is_on => {
                self.need_only(Mode::VerifyCa)
            }
            ("sslverifyidentity" | "sslverifyservercert", _) if is_on => {
                self.need_only(Mode::VerifyFull)
            }
            ("sslaccept", "strict") => self.need_only(Mode::VerifyFull),
            ("sslaccept", "accept-invalid-certs") => self.need_only(Mode::Require),
            ("sslrootcert" | "sslca" | "serversslcert", _) => self.roots = file(),
            ("sslcert", _) => self.certificate = file(),
            ("sslkey", _) => self.key = file(),
            // These ask for nothing, or for what holds anyway.
            ("ssl" | "tls" | "usessl" | "requiressl" | "verifyservercertificate", _) if is_off => {}
            ("sslverifycert" | "sslverifyidentity" | "sslverifyservercert", _) if is_off => {}
            ("sslsni" | "allowpublickeyretrieval", _) if is_on => {}
            ("channelbinding" | "gssencmode", "prefer" | "disable")
            | ("sslnegotiation", "postgres")
            | ("sslcertmode", "allow")
            | ("sslminprotocolversion", "tlsv1" | "tlsv1.1" | "tlsv1.2") => {}
            ("channelbinding", _) => {
                return Err(parameter.refused(
                    "which the driver cannot do; write sslmode=verify-full in its place",
                ));
            }
            _ if SECURITY_WORDS.iter().any(|word| key.contains(word)) => {
                return Err(parameter
                    .refused("which asks for security that Pointsman cannot give; remove it"));
            }
            _ => self.warnings.push(format!(
                "the database URL's parameter {:?} is not known, and has no effect",
                parameter.name
            )),
        }
        Ok(())
    }

    /// After the URL's parameters. They may name another CA or waive the check of the name, and nothing more.
    pub fn require_authority(&mut self, file: Parameter) {
        self.roots.get_or_insert(file);
        self.named.take_if(|mode| *mode < Mode::VerifyCa);
        self.need(Mode::VerifyCa, Mode::VerifyFull);
    }

    pub fn settle(mut self) -> Result<Tls, Error> {
        let system = self.roots.take_if(|roots| roots.value == "system");
        if let Some(system) = &system {
            if self.named.is_some_and(|mode| mode < Mode::VerifyFull) {
                return Err(system.refused(
                    "whose value system proves nothing in a weaker mode; write sslmode=verify-full",
                ));
            }
            self.need_only(Mode::VerifyFull);
        }
        if self.roots.is_some() {
            self.implied = self.implied.max(Some(Mode::VerifyCa));
        }
        if self.certificate.is_some() {
            self.implied = self.implied.max(Some(Mode::Require));
        }
        let mode = match self
            .named
            .or(self.implied)
            .max(self.least)
            .unwrap_or_default()
        {
            // As libpq does.
            Mode::Require if self.roots.is_some() => Mode::VerifyCa,
            mode => mode,
        };
        if mode == Mode::VerifyCa {
            let why = "the database's name is not checked, and public CAs are trusted too; write sslmode=verify-full";
            self.warnings.push(why.into());
        }
        let mut files = Vec::new();
        let mut read = |parameter: Option<Parameter>| match parameter {
            _ if mode == Mode::Disable => Ok(None),
            Some(inline) if inline.value.trim_start().starts_with("-----BEGIN") => {
                Ok(Some(inline.value.into_bytes()))
            }
            Some(path) => {
                files.push(PathBuf::from(&path.value));
                let text = std::fs::read(&path.value);
                text.map(Some).map_err(|error| {
                    path.refused(&format!("whose file cannot be read ({})", error.kind()))
                })
            }
            None => Ok(None),
        };
        let roots = if system.is_some() {
            Some(system_roots())
        } else {
            read(self.roots)?
        };
        let identity = match (read(self.certificate)?, read(self.key)?) {
            (Some(certificate), Some(key)) => Some((certificate, key)),
            (None, None) => None,
            _ => return Err(Error::url("has only one of sslcert and sslkey; give both")),
        };
        Ok(Tls {
            mode,
            roots,
            identity,
            files,
            warnings: self.warnings,
        })
    }

    fn need(&mut self, least: Mode, implied: Mode) {
        self.least = self.least.max(Some(least));
        self.implied = self.implied.max(Some(implied));
    }

    fn need_only(&mut self, least: Mode) {
        self.need(least, least);
    }
}

fn mode(name: &str) -> Option<Mode> {
    Some(match name {
        "disable" | "disabled" => Mode::Disable,
        "allow" | "prefer" | "preferred" => Mode::Prefer,
        "require" | "required" | "no-verify" | "skip-verify" | "trust" => Mode::Require,
        "verify-ca" | "verifyca" => Mode::VerifyCa,
        "verify-full" | "verifyfull" | "verify-identity" => Mode::VerifyFull,
        _ => return None,
    })
}

/// The driver refuses a whole list for one certificate that it cannot use.
fn system_roots() -> Vec<u8> {
    let found = rustls_native_certs::load_native_certs().certs.into_iter();
    let usable = found.filter(|root| rustls::RootCertStore::empty().add(root.clone()).is_ok());
    let pem = |root| {
        format!(
            "-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n",
            BASE64_STANDARD.encode(root)
        )
    };
    usable.map(pem).collect::<String>().into_bytes()
}
