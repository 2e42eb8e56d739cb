//! TLS from a Gateway to its backends: BackendTLSPolicies, and the Gateway's own certificate.

use std::collections::{BTreeSet, HashMap};

use serde_json::Value;

use super::grants::{ReferenceGrants, refusal};
use crate::cluster::discovery::ServiceKey;
use crate::compiler::certificates::check_authorities;
use crate::compiler::lookups::Lookup;
use crate::compiler::validate::gateway_api::{BackendTlsPolicy, Gateway};
use crate::compiler::validate::{Checked, list};
use crate::compiler::{Object, Output, Problem, Reason, Resolver, Snapshot, Verdict};
use crate::model::{BackendTls, CA_KEY, Host, Kind, Name, ObjectKey, SecretName};

/// Each route that uses a policy has a copy.
const MAX_AUTHORITIES_BYTES: usize = 32 * 1024;

#[derive(Debug, Default)]
pub struct Policies {
    /// Oldest first.
    by_service: HashMap<ServiceKey, Vec<Target>>,
    pub config_maps: BTreeSet<SecretName>,
}

#[derive(Debug, PartialEq)]
struct Target {
    policy: ObjectKey,
    port_name: Option<Name>,
    /// `None` if the policy is invalid, and so nothing may be sent.
    tls: Option<BackendTls>,
    /// The Service has no port of that name, so it is not known which port was meant.
    is_misnamed: bool,
}

/// How to reach one port of a Service.
pub enum PortTls<'a> {
    Plain,
    Tls(&'a BackendTls),
    /// Its policy is invalid, and that policy's status says why.
    Invalid,
    /// It has no policy, and this one may have been meant for it.
    Misnamed(&'a ObjectKey),
}

impl Policies {
    pub(super) fn resolve(resolver: &Resolver<'_>, output: &mut Output) -> Self {
        let mut all = Self::default();
        for object in resolver.input.snapshot.oldest_first(Kind::BackendTLSPolicy) {
            let Ok(Checked::BackendTlsPolicy(spec)) = &object.checked else {
                all.close_targets_of(object);
                output.add(
                    &object.key,
                    Verdict {
                        refused: Problem::all_of(object),
                        ..Verdict::default()
                    },
                    None,
                );
                continue;
            };
            let key = &object.key;
            let mut verdict = Verdict::default();
            if let Err(problem) = resolver.budgets.admit(object, object.least_cost()) {
                all.close_targets_of(object);
                verdict.refused.push(problem);
                output.add(key, verdict, None);
                continue;
            }
            output.remember(object, object.least_cost());
            let tls = all.settings(resolver, key, spec, &mut verdict);
            for target in spec
                .target_refs
                .iter()
                .filter(|target| target.is_core("Service"))
            {
                let service = (key.namespace.clone(), target.name.clone());
                resolver
                    .input
                    .lookups
                    .record(Lookup::Service(service.clone()));
                let missing_port = missing_port(
                    resolver.input.snapshot,
                    &service,
                    target.section_name.as_ref(),
                );
                let is_misnamed = missing_port.is_some();
                verdict.refused.extend(missing_port);
                let known = all.by_service.entry(service).or_default();
                if let Some(winner) = known
                    .iter()
                    .find(|it| it.port_name == target.section_name && it.policy != *key)
                {
                    let why = format!(
                        "the Service {:?} has the older policy {:?}; delete one",
                        target.name, winner.policy.name
                    );
                    verdict
                        .refused
                        .push(Problem::new(Reason::Conflicted, "spec.targetRefs", why));
                }
                known.push(Target {
                    policy: key.clone(),
                    port_name: target.section_name.clone(),
                    tls: tls.clone(),
                    is_misnamed,
                });
            }
            output.add(key, verdict, None);
        }
        all
    }

    /// For a policy that cannot be read. Nothing is sent to the Services that it names.
    fn close_targets_of(&mut self, object: &Object) {
        let spec: Value = serde_json::from_str(&object.spec).unwrap_or_default();
        for name in list(&spec["targetRefs"])
            .iter()
            .filter_map(|target| target["name"].as_str())
        {
            let target = Target {
                policy: object.key.clone(),
                port_name: None,
                tls: None,
                is_misnamed: false,
            };
            self.by_service
                .entry((object.key.namespace.clone(), name.into()))
                .or_default()
                .push(target);
        }
    }

    fn settings(
        &mut self,
        resolver: &Resolver<'_>,
        key: &ObjectKey,
        spec: &BackendTlsPolicy,
        verdict: &mut Verdict,
    ) -> Option<BackendTls> {
        const FIELD: &str = "spec.validation.caCertificateRefs";
        let snapshot = resolver.input.snapshot;
        let validation = &spec.validation;
        let mut authorities = String::new();
        for reference in &validation.ca_certificate_refs {
            let name = (key.namespace.clone(), reference.name.clone());
            if !reference.is_core("ConfigMap") {
                verdict.unresolved.push(Problem::new(
                    Reason::InvalidKind,
                    FIELD,
                    format!("{:?} is no ConfigMap; name one", name.1),
                ));
                continue;
            }
            let pem = snapshot
                .config_maps
                .get(&name)
                .map(|data| data.get(CA_KEY).map_or("", String::as_str));
            let fits = |pem: &str| {
                authorities.len() + pem.len() <= MAX_AUTHORITIES_BYTES
                    && check_authorities(pem.as_bytes()).is_ok()
            };
            match pem {
                Some(pem) if fits(pem) => authorities.extend([pem, "\n"]),
                None if snapshot.offline => authorities.push('\n'),
                _ => {
                    let why = format!(
                        "there is no ConfigMap {:?} with PEM in ca.crt, 32 KiB at most in all; create it",
                        name.1
                    );
                    verdict.unresolved.push(Problem::new(
                        Reason::InvalidCACertificateRef,
                        FIELD,
                        why,
                    ));
                }
            }
            self.config_maps.insert(name);
        }
        let server_name = Host::parse(&validation.hostname);
        verdict
            .refused
            .extend(match (validation.well_known.as_deref(), &server_name) {
                (_, Err(why)) => Some(Problem::new(
                    Reason::Invalid,
                    "spec.validation.hostname",
                    why,
                )),
                _ if !spec.options.is_empty() => Some(Problem::new(
                    Reason::Invalid,
                    "spec.options",
                    "none is known; remove them",
                )),
                (Some("System"), _) => None,
                (Some(_), _) => Some(Problem::new(
                    Reason::Invalid,
                    "spec.validation.wellKnownCACertificates",
                    "is not known; use System",
                )),
                (None, _) => authorities.is_empty().then(|| {
                    Problem::new(
                        Reason::NoValidCACertificate,
                        FIELD,
                        "none can be used; mend one",
                    )
                }),
            });
        let alt_names = validation
            .subject_alt_names
            .iter()
            .filter_map(|name| name.hostname.clone().or(name.uri.clone()));
        (verdict.refused.is_empty() && verdict.unresolved.is_empty()).then(|| BackendTls {
            declared_by: key.clone(),
            server_name: server_name.ok(),
            authorities: (!authorities.is_empty()).then(|| authorities.into()),
            alt_names: alt_names.collect(),
            ca_secret: None,
            client_secret: None,
            client_namespace: None,
            insecure_skip_verify: false,
        })
    }

    pub fn changed_services<'a>(
        &'a self,
        earlier: &'a Self,
    ) -> impl Iterator<Item = &'a ServiceKey> {
        let services = self.by_service.keys().chain(earlier.by_service.keys());
        services.filter(|service| self.by_service.get(service) != earlier.by_service.get(service))
    }

    /// Every policy that targets the Service.
    pub fn of(&self, service: &ServiceKey) -> impl Iterator<Item = &ObjectKey> {
        self.by_service
            .get(service)
            .into_iter()
            .flatten()
            .map(|target| &target.policy)
    }

    /// The TLS of the port's own policy, or else the Service's. `port_name` is `None` if the port is not known, which
    /// happens where the Service is in no file. Any of its policies may then be the port's.
    pub fn for_port(&self, service: &ServiceKey, port_name: Option<&Name>) -> PortTls<'_> {
        let targets = self.by_service.get(service).map_or(&[][..], Vec::as_slice);
        let named = |name: Option<&Name>| {
            targets
                .iter()
                .find(|target| target.port_name.as_ref() == name)
        };
        let mut found = named(port_name).or_else(|| named(None));
        if port_name.is_none() {
            found = found.or(targets.iter().find(|target| !target.is_misnamed));
        }
        match found {
            Some(Target { tls: Some(tls), .. }) => PortTls::Tls(tls),
            Some(_) => PortTls::Invalid,
            None => targets
                .iter()
                .find(|it| it.is_misnamed)
                .map_or(PortTls::Plain, |it| PortTls::Misnamed(&it.policy)),
        }
    }
}

fn missing_port(
    snapshot: &Snapshot,
    service: &ServiceKey,
    section: Option<&Name>,
) -> Option<Problem> {
    let section = section?;
    let ports = &snapshot.services.get(service)?.ports;
    if ports.iter().any(|port| port.name == *section) {
        return None;
    }
    let names: Vec<_> = ports
        .iter()
        .map(|port| &*port.name)
        .filter(|name| !name.is_empty())
        .collect();
    let why = format!(
        "the Service {:?} has no port named {section:?}; use one of [{}], or remove sectionName",
        service.1,
        names.join(", ")
    );
    Some(Problem::new(Reason::TargetNotFound, "spec.targetRefs", why))
}

/// The Secret whose certificate a Gateway shows to backends.
pub fn identity(
    resolver: &Resolver<'_>,
    grants: &ReferenceGrants,
    key: &ObjectKey,
    spec: &Gateway,
) -> Result<Option<SecretName>, Problem> {
    let Some(reference) = &spec.tls.backend.client_certificate_ref else {
        return Ok(None);
    };
    let secret = reference.name_from(&key.namespace);
    let problem = |reason, why: String| {
        Err(Problem::new(
            reason,
            "spec.tls.backend.clientCertificateRef",
            why,
        ))
    };
    let invalid = |why: &str| {
        problem(
            Reason::InvalidClientCertificateRef,
            format!("{:?} {why}", secret.1),
        )
    };
    if !reference.is_core("Secret") {
        return invalid("is no Secret; name a TLS Secret");
    }
    if !grants.allow(key, "Secret", &secret) {
        return problem(Reason::RefNotPermitted, refusal("Secret", &secret));
    }
    match resolver
        .secret(&secret.0, &secret.1)
        .map(|facts| &facts.identity)
    {
        Some(Err(why)) => invalid(why),
        None if !resolver.input.snapshot.offline => invalid("does not exist; create the Secret"),
        _ => Ok(Some(secret)),
    }
}
