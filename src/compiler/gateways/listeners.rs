//! Which listeners of a Gateway and its ListenerSets are valid.

use std::collections::{BTreeMap, HashSet};

use super::grants::{ReferenceGrants, refusal};
use crate::compiler::certificates::{Certified, ListenerCertificates};
use crate::compiler::validate::gateway_api::{self, Gateway, Namespaces, Reference};
use crate::compiler::{CertificateNames, ListenerReport, Problem, Reason, Resolver};
use crate::model::{
    GATEWAY_DOMAIN, Host, Kind, Listener, ListenerId, ObjectKey, SecretName, native_pod_port,
};

/// As many as the chart's NetworkPolicy opens.
const MAX_PORTS: usize = 64;
/// A TLS option with which a listener's hosts get their certificates from the gateway's issuer.
const ISSUER_OPTION: &str = "pointsman.dev/issuer";
const ROUTE_KINDS: [Kind; 2] = [Kind::HTTPRoute, Kind::GRPCRoute];

#[derive(Debug)]
pub struct CheckedListener {
    pub listener: Listener,
    pub report: ListenerReport,
    pub namespaces: Namespaces,
    pub uses_issuer: bool,
}

/// What the listeners so far have taken of one Gateway.
#[derive(Default)]
pub struct Ports {
    /// The ports, each with whether it speaks TLS.
    pub protocols: BTreeMap<u16, bool>,
    pub is_native: bool,
    taken: HashSet<ListenerId>,
    certificates: ListenerCertificates,
}

fn is_secure(protocol: &str) -> Option<bool> {
    ["HTTP", "HTTPS"]
        .iter()
        .position(|known| *known == protocol)
        .map(|at| at == 1)
}

/// `owner` is a Gateway or a ListenerSet, and `gateway` the spec of the Gateway.
pub fn check(
    resolver: &Resolver<'_>,
    grants: &ReferenceGrants,
    owner: &ObjectKey,
    gateway: &Gateway,
    written: &[gateway_api::Listener],
    ports: &mut Ports,
) -> Vec<CheckedListener> {
    if owner.kind == Kind::Gateway {
        ports.certificates = ListenerCertificates::new(owner, gateway, resolver.input.snapshot);
    }
    let secure_ids: Vec<_> = written
        .iter()
        .filter(|spec| spec.protocol == "HTTPS")
        .filter_map(id_of)
        .collect();
    let check = |(at, spec): (usize, &gateway_api::Listener)| {
        let field = format!("spec.listeners[{at}]");
        let hostname = spec
            .hostname
            .as_deref()
            .map_or(Ok(Host::any()), Host::parse);
        let id = ListenerId {
            port: spec.port,
            hostname: hostname.clone().unwrap_or_else(|_| Host::any()),
        };
        let secure = is_secure(&spec.protocol);
        let unsupported = hostname
            .err()
            .or_else(|| unsupported_tls(spec, gateway))
            .map(|why| (Reason::UnsupportedValue, why));
        let refused = ports.objection(spec, &id, written).or(unsupported);
        let (kinds, invalid_kinds) = route_kinds(spec, &field);
        let references = if secure == Some(true) && refused.is_none() {
            &spec.tls.certificate_refs[..]
        } else {
            &[]
        };
        let snapshot = resolver.input.snapshot;
        let objection = |names: &_| {
            ports
                .certificates
                .objection(&owner.namespace, &id, &secure_ids, names, snapshot)
        };
        let certificates: Result<Vec<_>, _> = references
            .iter()
            .map(|it| certificate(resolver, grants, owner, it, objection))
            .collect();
        let certificates = certificates.map_err(|(reason, why)| {
            Problem::new(reason, format!("{field}.tls.certificateRefs"), why)
        });
        let report = ListenerReport {
            name: spec.name.clone(),
            is_usable: refused.is_none() && certificates.is_ok() && !kinds.is_empty(),
            kinds,
            refused: refused.map(|(reason, why)| Problem::new(reason, &field, why)),
            unresolved: certificates.clone().err().or(invalid_kinds),
        };
        let listener = Listener {
            id,
            secure: secure == Some(true),
            certificates: certificates.unwrap_or_default(),
        };
        if report.refused.is_none() {
            ports.protocols.insert(spec.port, listener.secure);
            ports.taken.insert(listener.id.clone());
        }
        let uses_issuer = listener.secure && spec.tls.options.contains_key(ISSUER_OPTION);
        if report.refused.is_none() && (uses_issuer || !listener.certificates.is_empty()) {
            ports.certificates.accept(Certified::of(owner, &listener));
        }
        CheckedListener {
            listener,
            report,
            namespaces: spec.allowed_routes.namespaces.clone(),
            uses_issuer,
        }
    };
    written.iter().enumerate().map(check).collect()
}

impl Ports {
    fn sharing_a_pod_port(&self, port: u16) -> Option<u16> {
        let mut others = self.protocols.keys().copied().filter(|it| *it != port);
        others.find(|other| self.is_native && native_pod_port(*other) == native_pod_port(port))
    }

    /// Why a listener is refused. In a conflict between objects the earlier wins; within one object, neither listener
    /// does.
    fn objection(
        &self,
        spec: &gateway_api::Listener,
        id: &ListenerId,
        siblings: &[gateway_api::Listener],
    ) -> Option<(Reason, String)> {
        let port = spec.port;
        let secure = is_secure(&spec.protocol);
        let beside = siblings
            .iter()
            .filter(|other| other.port == port)
            .filter_map(|other| is_secure(&other.protocol));
        if spec.protocol != "UDP"
            && beside
                .chain(self.protocols.get(&port).copied())
                .any(|other| Some(other) != secure)
        {
            Some((
                Reason::ProtocolConflict,
                format!("another listener has another protocol on the port {port}; change one"),
            ))
        } else if secure.is_none() {
            Some((
                Reason::UnsupportedProtocol,
                format!("{:?} is not spoken; use HTTP or HTTPS", spec.protocol),
            ))
        } else if self.taken.contains(id) {
            Some((
                Reason::HostnameConflict,
                format!(
                    "another listener has {} on the port {port}; change one",
                    id.hostname
                ),
            ))
        } else if let Some(other) = self.sharing_a_pod_port(port) {
            Some((
                Reason::PortUnavailable,
                format!(
                    "the engine native cannot have both {other} and {port}, as they differ by a multiple of 20,000; change one"
                ),
            ))
        } else {
            let is_full = self.protocols.len() >= MAX_PORTS && !self.protocols.contains_key(&port);
            (is_full || port == 0).then(|| {
                (
                    Reason::PortUnavailable,
                    format!("a Gateway has at most {MAX_PORTS} ports; share one"),
                )
            })
        }
    }
}

fn id_of(spec: &gateway_api::Listener) -> Option<ListenerId> {
    let hostname = spec
        .hostname
        .as_deref()
        .map_or(Ok(Host::any()), Host::parse)
        .ok()?;
    Some(ListenerId {
        port: spec.port,
        hostname,
    })
}

fn unsupported_tls(spec: &gateway_api::Listener, gateway: &Gateway) -> Option<String> {
    if spec.protocol != "HTTPS" {
        return None;
    }
    let tls = &spec.tls;
    let unknown_option = tls
        .options
        .iter()
        .find(|(name, value)| (name.as_str(), value.as_str()) != (ISSUER_OPTION, "true"));
    if gateway.tls.frontend.is_some() {
        Some(
            "the Gateway's tls.frontend is not supported; ask for client certificates with a Route's tls.clientCA"
                .into(),
        )
    } else if tls.mode.as_deref().is_some_and(|mode| mode != "Terminate") {
        Some("TLS always ends at the gateway; use the mode Terminate".into())
    } else if let Some((name, _)) = unknown_option {
        Some(format!(
            "the option {name:?} is not known; the only one is {ISSUER_OPTION}: \"true\""
        ))
    } else {
        (tls.certificate_refs.is_empty() && tls.options.is_empty())
            .then(|| "it has no certificate; add tls.certificateRefs".into())
    }
}

fn route_kinds(spec: &gateway_api::Listener, field: &str) -> (Vec<Kind>, Option<Problem>) {
    let possible = if is_secure(&spec.protocol).is_some() {
        &ROUTE_KINDS[..]
    } else {
        &[]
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
                "{:?} is not served on this listener; use HTTPRoute or GRPCRoute",
                it.kind.as_deref().unwrap_or_default()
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
