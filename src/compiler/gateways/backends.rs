//! A route's reference to a Service, as an Upstream.

use std::sync::Arc;

use super::{Gateways, backend_tls::PortTls, grants::refusal};
use crate::compiler::claims::Version;
use crate::compiler::lookups::Lookup;
use crate::compiler::validate::gateway_api::Reference;
use crate::compiler::validate::{CheckedEndpoint, Dial, Port};
use crate::compiler::{Input, Problem, Reason};
use crate::model::{Backend, BackendTls, Kind, ObjectKey, Refusal, Upstream};

/// Resolves the backends of one route on one Gateway, and notes what it finds.
pub struct Backends<'a> {
    pub input: &'a Input<'a>,
    pub gateways: &'a Gateways,
    pub route: &'a ObjectKey,
    pub unresolved: Vec<Problem>,
    pub policies: Vec<ObjectKey>,
}

impl Backends<'_> {
    /// What a request gets that cannot be sent. gRPC clients take a 503 for UNAVAILABLE, as the specification asks.
    pub fn refusal(&self) -> Refusal {
        if self.route.kind == Kind::GRPCRoute {
            Refusal::ServiceNotFound
        } else {
            Refusal::InvalidRule
        }
    }

    /// The Upstream for `reference`. It is marked as broken if the reference does not resolve.
    pub fn upstream(
        &mut self,
        gateway: Option<&ObjectKey>,
        reference: &Reference,
        field: &str,
    ) -> Upstream {
        match self.backend(gateway, reference) {
            Ok(backend) => Upstream {
                backend: Arc::new(backend),
                ..Upstream::default()
            },
            Err(problem) => {
                self.unresolved
                    .extend(problem.map(|(reason, why)| Problem::new(reason, field, why)));
                Upstream {
                    broken: Some(self.refusal()),
                    ..Upstream::default()
                }
            }
        }
    }

    /// Whether an ExternalAuth filter can ask this Service.
    pub fn can_ask(&mut self, reference: &Reference, field: &str) -> bool {
        let upstream = self.upstream(None, reference, field);
        if upstream.backend.tls.is_some() {
            let why = "an auth service cannot be asked by a BackendTLSPolicy; use a TrafficPolicy with forward-auth and an https URL";
            self.unresolved
                .push(Problem::new(Reason::UnsupportedProtocol, field, why));
            return false;
        }
        upstream.broken.is_none()
    }

    /// `Err(None)` means that the status of a policy or of the Gateway already reports the problem.
    fn backend(
        &mut self,
        gateway: Option<&ObjectKey>,
        reference: &Reference,
    ) -> Result<Backend, Option<(Reason, String)>> {
        let service = reference.name_from(&self.route.namespace);
        if !reference.is_core("Service") {
            return Err(Some((
                Reason::InvalidKind,
                format!("{:?} is no Service; name one", service.1),
            )));
        }
        if service.0 != self.route.namespace {
            self.input
                .lookups
                .record(Lookup::ReferenceGrants(service.0.clone()));
        }
        if !self.gateways.grants.allow(self.route, "Service", &service) {
            return Err(Some((
                Reason::RefNotPermitted,
                refusal("Service", &service),
            )));
        }
        let port = reference.port.ok_or(Some((
            Reason::BackendNotFound,
            "has no port; give the Service's".into(),
        )))?;
        let name = service.1.clone();
        let dial = match self.route.kind {
            Kind::UDPRoute => Dial::Udp { name, port },
            _ => Dial::Service {
                name,
                port: Port::Number(port),
            },
        };
        let mut version = Version::default();
        // A grant lifts only the same-namespace rule, so the other rules are checked as for the Service's namespace.
        let endpoints = self.input.endpoints(
            &service.0,
            &[CheckedEndpoint {
                field: String::new(),
                dial,
                weight: 1,
            }],
            &mut version,
        );
        let mut endpoints = endpoints.map_err(|_| {
            let denied = version
                .refused
                .pop()
                .map(|problem| (Reason::RefNotPermitted, problem.fault.message));
            denied.or(version
                .unresolved
                .pop()
                .map(|problem| (Reason::BackendNotFound, problem.fault.message)))
        })?;

        if self.route.kind == Kind::UDPRoute {
            return Ok(Backend {
                endpoints,
                ..Backend::default()
            });
        }
        let policies = &self.gateways.policies;
        self.policies.extend(policies.of(&service).cloned());
        let known = self
            .input
            .snapshot
            .services
            .get(&service)
            .and_then(|it| it.port(port));
        let tls = match policies.for_port(&service, known.map(|port| &port.name)) {
            PortTls::Tls(tls) => Some(tls),
            PortTls::Invalid => return Err(None),
            PortTls::Misnamed(policy) => {
                let why = format!(
                    "the BackendTLSPolicy {:?} names a port that the Service {:?} lacks; correct its sectionName",
                    policy.name, service.1
                );
                return Err(Some((Reason::UnsupportedProtocol, why)));
            }
            PortTls::Plain
                if !self.route.kind.is_stream() && known.is_some_and(|port| port.expects_tls) =>
            {
                let why = format!(
                    "the appProtocol of port {port} of the Service {:?} says that it speaks TLS; add a BackendTLSPolicy",
                    service.1
                );
                return Err(Some((Reason::UnsupportedProtocol, why)));
            }
            PortTls::Plain => None,
        };
        let tls = tls.map(|tls| {
            let identity = gateway
                .and_then(|key| self.gateways.workloads.get(key))
                .map_or(Ok(None), |it| it.identity.clone());
            let (client_namespace, client_secret) = identity.map_err(|()| None)?.unzip();
            Ok::<_, Option<(Reason, String)>>(Arc::new(BackendTls {
                client_namespace,
                client_secret,
                ..tls.clone()
            }))
        });
        let tls = tls.transpose()?;
        endpoints
            .iter_mut()
            .for_each(|endpoint| endpoint.tls = tls.is_some());
        Ok(Backend {
            endpoints,
            tls,
            grpc: self.route.kind == Kind::GRPCRoute,
            ..Backend::default()
        })
    }
}
