//! Which listeners of a Gateway and its ListenerSets are valid.

use super::frontend_tls::FrontendTls;
use super::grants::{ReferenceGrants, refusal};
use super::ports::{Ports, Request};
use crate::compiler::certificates::Certified;
use crate::compiler::validate::gateway_api::{self, Namespaces, Protocol, Reference};
use crate::compiler::{CertificateNames, ListenerReport, Problem, Reason, Resolver};
use crate::model::{
    GATEWAY_DOMAIN, Host, Kind, Listener, ListenerId, ObjectKey, PortUse, SecretName, StreamMode,
};

/// A TLS option with which a listener's hosts get their certificates from the gateway's issuer.
const ISSUER_OPTION: &str = "pointsman.dev/issuer";

#[derive(Debug)]
pub struct CheckedListener {
    pub listener: Listener,
    pub report: ListenerReport,
    pub namespaces: Namespaces,
    pub uses_issuer: bool,
}

/// Checks the listeners of one Gateway or ListenerSet.
pub struct Checker<'a, 'r> {
    pub resolver: &'a Resolver<'r>,
    pub grants: &'a ReferenceGrants,
    pub owner: &'a ObjectKey,
    pub frontend: &'a FrontendTls,
    pub ports: &'a mut Ports,
}

/// The Secrets of one listener.
#[derive(Default)]
struct Certificates {
    usable: Vec<SecretName>,
    first_problem: Option<Problem>,
}

impl Checker<'_, '_> {
    pub fn check(&mut self, written: &[gateway_api::Listener]) -> Vec<CheckedListener> {
        let terminating = written.iter().filter(|spec| spec.terminates_tls());
        let terminating: Vec<_> = terminating.filter_map(|spec| spec.id().ok()).collect();
        let each = |at| self.check_one(written, at, &terminating);
        (0..written.len()).map(each).collect()
    }

    fn check_one(
        &mut self,
        siblings: &[gateway_api::Listener],
        at: usize,
        terminating: &[ListenerId],
    ) -> CheckedListener {
        let spec = &siblings[at];
        let field = format!("spec.listeners[{at}]");
        let id = spec.id().unwrap_or_else(|_| spec.id_for(Host::any()));
        let mut listener = Listener {
            id: id.clone(),
            secure: spec.known_protocol() == Some(Protocol::Https),
            certificates: Vec::new(),
            stream: spec.stream_mode(),
        };
        let request = spec.known_protocol().map(|protocol| Request {
            owner: self.owner,
            id: &id,
            protocol,
            port_use: PortUse::of(&listener, &self.frontend.validations),
            siblings,
        });
        let refused = match &request {
            Some(request) => self.ports.objection(request).or_else(|| unsupported(spec)),
            None => {
                let why = format!(
                    "{:?} is not spoken; use HTTP, HTTPS, TLS, TCP or UDP",
                    spec.protocol
                );
                Some((Reason::UnsupportedProtocol, why))
            }
        };
        let mut refused = refused.map(|(reason, why)| Problem::new(reason, &field, why));
        let mut of_client_cas = None;
        if listener.secure {
            of_client_cas = self.frontend.unresolved(spec.port).cloned();
            refused = refused.or_else(|| self.frontend.refusal(spec.port, &field));
        }
        let mut certificates = Certificates::default();
        if spec.terminates_tls() && refused.is_none() {
            certificates = self.certificates(spec, &id, terminating, &field);
        }
        let has_certificate =
            certificates.first_problem.is_none() || !certificates.usable.is_empty();
        listener.certificates = certificates.usable;
        let uses_issuer = listener.secure && spec.tls.options.contains_key(ISSUER_OPTION);
        if let Some(request) = request.filter(|_| refused.is_none()) {
            self.ports.take(&request);
            if uses_issuer || !listener.certificates.is_empty() {
                let certified = Certified::of(self.owner, &listener);
                self.ports.certificates.accept(certified);
            }
        }
        let (kinds, invalid_kinds) = route_kinds(spec, &field);
        let report = ListenerReport {
            name: spec.name.clone(),
            is_usable: refused.is_none() && has_certificate && !kinds.is_empty(),
            kinds,
            refused,
            unresolved: certificates
                .first_problem
                .or(of_client_cas)
                .or(invalid_kinds),
            tls_id: (spec.known_protocol().is_some_and(Protocol::has_tls)).then(|| id.clone()),
        };
        CheckedListener {
            listener,
            report,
            namespaces: spec.allowed_routes.namespaces.clone(),
            uses_issuer,
        }
    }

    /// One that is not issued yet costs the others nothing.
    fn certificates(
        &self,
        spec: &gateway_api::Listener,
        id: &ListenerId,
        terminating: &[ListenerId],
        field: &str,
    ) -> Certificates {
        let snapshot = self.resolver.input.snapshot;
        let known = &self.ports.certificates;
        let objection =
            |names: &_| known.objection(&self.owner.namespace, id, terminating, names, snapshot);
        let mut found = Certificates::default();
        for reference in &spec.tls.certificate_refs {
            match certificate(self.resolver, self.grants, self.owner, reference, objection) {
                Ok(secret) => found.usable.push(secret),
                Err((reason, why)) => {
                    let problem = Problem::new(reason, format!("{field}.tls.certificateRefs"), why);
                    found.first_problem.get_or_insert(problem);
                }
            }
        }
        found
    }
}

fn unsupported(spec: &gateway_api::Listener) -> Option<(Reason, String)> {
    let why = spec.id().err().or_else(|| unsupported_tls(spec))?;
    Some((Reason::UnsupportedValue, why))
}

fn unsupported_tls(spec: &gateway_api::Listener) -> Option<String> {
    let tls = &spec.tls;
    let is_https = spec.known_protocol() == Some(Protocol::Https);
    let is_known = |name: &str, value: &str| is_https && (name, value) == (ISSUER_OPTION, "true");
    let mut options = tls.options.iter();
    if let Some((name, _)) = options.find(|(name, value)| !is_known(name, value)) {
        return Some(format!(
            "the option {name:?} is not known; the only one is {ISSUER_OPTION}: \"true\", for HTTPS"
        ));
    }
    let mode = tls.mode.as_deref().unwrap_or("Terminate");
    if mode != "Terminate" && spec.stream_mode() != Some(StreamMode::Passthrough) {
        return Some("only a listener for TLS can pass it through; use the mode Terminate".into());
    }
    let lacks_certificate = tls.certificate_refs.is_empty() && tls.options.is_empty();
    (spec.terminates_tls() && lacks_certificate)
        .then(|| "it has no certificate; add tls.certificateRefs".into())
}

fn route_kinds(spec: &gateway_api::Listener, field: &str) -> (Vec<Kind>, Option<Problem>) {
    let possible: &[Kind] = match spec.known_protocol() {
        Some(Protocol::Http | Protocol::Https) => &[Kind::HTTPRoute, Kind::GRPCRoute],
        Some(Protocol::Tls) => &[Kind::TLSRoute],
        Some(Protocol::Tcp) => &[Kind::TCPRoute],
        Some(Protocol::Udp) => &[Kind::UDPRoute],
        None => &[],
    };
    let asked = &spec.allowed_routes.kinds;
    let names = |reference: &Reference, kind: &Kind| {
        reference.kind.as_deref() == Some(kind.as_str())
            && reference
                .group
                .as_deref()
                .is_none_or(|group| group == kind.group())
    };
    let kinds: Vec<_> = possible
        .iter()
        .copied()
        .filter(|kind| asked.is_empty() || asked.iter().any(|it| names(it, kind)))
        .collect();
    let invalid = asked
        .iter()
        .find(|it| !kinds.iter().any(|kind| names(it, kind)))
        .map(|it| {
            let why = format!(
                "{:?} is not served on this listener; use {}",
                it.kind.as_deref().unwrap_or_default(),
                Vec::from_iter(possible.iter().map(|kind| kind.as_str())).join(" or ")
            );
            Problem::new(
                Reason::InvalidRouteKinds,
                format!("{field}.allowedRoutes.kinds"),
                why,
            )
        });
    (kinds, invalid)
}

fn certificate(
    resolver: &Resolver<'_>,
    grants: &ReferenceGrants,
    owner: &ObjectKey,
    reference: &Reference,
    objection: impl Fn(&CertificateNames) -> Option<String>,
) -> Result<SecretName, (Reason, String)> {
    let secret = reference.name_from(&owner.namespace);
    let invalid = |why: &str| {
        Err((
            Reason::InvalidCertificateRef,
            format!("the Secret {:?} {why}", secret.1),
        ))
    };
    if !reference.is_core("Secret") {
        return Err((
            Reason::InvalidCertificateRef,
            format!("{:?} is no Secret; name a TLS Secret", secret.1),
        ));
    }
    if !grants.allow(owner, "Secret", &secret) {
        return Err((Reason::RefNotPermitted, refusal("Secret", &secret)));
    }
    match resolver
        .secret(&secret.0, &secret.1)
        .map(|facts| &facts.certificate)
    {
        None if resolver.input.snapshot.offline => Ok(secret),
        None => invalid("does not exist; create it"),
        Some(Err(why)) => invalid(why),
        Some(Ok(names)) if names.hosts().any(|host| host.as_str() == GATEWAY_DOMAIN) => {
            invalid(&format!(
                "also names {GATEWAY_DOMAIN}, which is the gateway's own; issue one without it"
            ))
        }
        Some(Ok(names)) => match objection(names) {
            Some(why) => invalid(&why),
            None => Ok(secret),
        },
    }
}
