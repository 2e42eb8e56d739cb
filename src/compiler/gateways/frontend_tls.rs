//! The client certificates that a Gateway's `tls.frontend` asks for.

use std::collections::{BTreeMap, BTreeSet};

use super::grants::{ReferenceGrants, refusal};
use crate::compiler::certificates::check_authorities;
use crate::compiler::validate::gateway_api::{FrontendValidation, Gateway, Reference};
use crate::compiler::{Problem, Reason, Snapshot};
use crate::model::{CA_KEY, ClientValidation, ClientValidations, ObjectKey, SecretName};

/// For all of a Gateway's ports together. Its entry must fit in a ConfigMap.
const MAX_AUTHORITIES_BYTES: usize = 256 * 1024;

#[derive(Debug, Default)]
pub struct FrontendTls {
    pub validations: ClientValidations,
    pub config_maps: BTreeSet<SecretName>,
    /// The first reference that does not resolve. `None` stands for the default's ports.
    problems: BTreeMap<Option<u16>, Problem>,
    bytes: usize,
}

/// What a Gateway's references are resolved with.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub snapshot: &'a Snapshot,
    pub grants: &'a ReferenceGrants,
    pub gateway: &'a ObjectKey,
}

impl FrontendTls {
    pub fn resolve(source: Source<'_>, spec: &Gateway) -> Self {
        let mut all = Self::default();
        let Some(frontend) = &spec.tls.frontend else {
            return all;
        };
        let default = frontend.default.validation.as_ref();
        all.validations.default = default.map(|it| all.validation(source, None, it));
        for own in &frontend.per_port {
            let written = own.tls.validation.as_ref();
            let validation = written.map(|it| all.validation(source, Some(own.port), it));
            all.validations.by_port.insert(own.port, validation);
        }
        all
    }

    pub fn unresolved(&self, port: u16) -> Option<&Problem> {
        let has_own = self.validations.by_port.contains_key(&port);
        self.problems.get(&has_own.then_some(port))
    }

    /// An HTTPS listener on a port with no CA is not opened.
    pub fn refusal(&self, port: u16, field: &str) -> Option<Problem> {
        let why = "none of the CAs in the Gateway's tls.frontend can be used; correct one";
        let validation = self.validations.of(port)?;
        (validation.authorities.is_empty())
            .then(|| Problem::new(Reason::NoValidCACertificate, field, why))
    }

    fn validation(
        &mut self,
        source: Source<'_>,
        port: Option<u16>,
        written: &FrontendValidation,
    ) -> ClientValidation {
        let mut authorities = String::new();
        for reference in &written.ca_certificate_refs {
            match self.pem(source, reference) {
                Ok(pem) => authorities.extend([pem, "\n"]),
                Err(problem) => drop(self.problems.entry(port).or_insert(problem)),
            }
        }
        ClientValidation {
            authorities: authorities.into(),
            has_fallback: written.has_fallback(),
        }
    }

    fn pem<'a>(&mut self, source: Source<'a>, reference: &Reference) -> Result<&'a str, Problem> {
        let problem = |reason, why: String| Problem::new(reason, "spec.tls.frontend", why);
        let name = reference.name_from(&source.gateway.namespace);
        if !reference.is_core("ConfigMap") {
            let why = format!("{:?} is no ConfigMap; name one", name.1);
            return Err(problem(Reason::InvalidCACertificateKind, why));
        }
        if !source.grants.allow(source.gateway, "ConfigMap", &name) {
            return Err(problem(
                Reason::RefNotPermitted,
                refusal("ConfigMap", &name),
            ));
        }
        self.config_maps.insert(name.clone());
        let invalid = |why: &str| {
            let why = format!("the ConfigMap {:?} {why}", name.1);
            Err(problem(Reason::InvalidCACertificateRef, why))
        };
        let pem = match source.snapshot.config_maps.get(&name) {
            Some(data) => data.get(CA_KEY).map_or("", String::as_str),
            None if source.snapshot.offline => return Ok(""),
            None => return invalid("does not exist; create it"),
        };
        if self.bytes + pem.len() > MAX_AUTHORITIES_BYTES {
            return invalid("is past the 256 KiB that a Gateway's CAs may have; use fewer");
        }
        if check_authorities(pem.as_bytes()).is_err() {
            return invalid("has no PEM certificate in ca.crt; add one");
        }
        self.bytes += pem.len();
        Ok(pem)
    }
}
