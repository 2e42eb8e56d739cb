//! Turns Services and URLs into addresses to dial, and holds them to the destination rules.

use super::claims::Version;
use super::{Input, Problem, Reason, Service};
use crate::model::{DestinationRules, Endpoint, Name, Refusal, UpstreamUrl};
use crate::validate::{CheckedEndpoint, Dial};

/// How many names a destination may lead through.
const MAX_ALIASES: usize = 8;

impl Input<'_> {
    /// The endpoints that get traffic, or why the object must fail closed.
    pub fn endpoints(
        &self,
        namespace: &Name,
        checked: &[CheckedEndpoint],
        version: &mut Version,
    ) -> Result<Vec<Endpoint>, Refusal> {
        let mut endpoints: Vec<Endpoint> = Vec::with_capacity(checked.len());
        let mut fault = None;
        for spec in checked {
            match self.endpoint(namespace, spec) {
                Ok(endpoint) if endpoint.weight == 0 => {}
                Ok(endpoint) => match endpoints
                    .iter_mut()
                    .find(|known| (&known.host, known.port) == (&endpoint.host, endpoint.port))
                {
                    Some(same) => same.weight += endpoint.weight,
                    None => endpoints.push(endpoint),
                },
                Err(problem) if problem.reason == Reason::DestinationDenied => {
                    fault = Some(Refusal::DestinationDenied);
                    version.refused.push(problem);
                }
                Err(problem) => {
                    fault.get_or_insert(Refusal::ServiceNotFound);
                    version.unresolved.push(problem);
                }
            }
        }
        fault.map_or(Ok(endpoints), Err)
    }

    /// Why `namespace` may not send requests to `host`.
    pub fn denial(&self, namespace: &str, field: &str, host: &str) -> Option<Problem> {
        let why = self.check_destination(namespace, host).err()?;
        Some(Problem::new(Reason::DestinationDenied, field, format!("{host:?} {why}")))
    }

    /// Judges `host`, and each name that it leads to through ExternalName Services.
    pub fn check_destination<'h>(&'h self, namespace: &str, mut host: &'h str) -> Result<(), &'static str> {
        let rules = self.settings.destinations;
        for _ in 0..MAX_ALIASES {
            rules.check_host(host, namespace)?;
            let (owner, service) = match DestinationRules::address_of(host) {
                Some(address) => (self.service_addresses.get(&address.to_canonical()).copied(), None),
                None => self.service_named(host).unzip(),
            };
            if owner.is_some_and(|owner| owner != namespace) && !rules.allow_cross_namespace {
                return Err(DestinationRules::OTHER_NAMESPACE);
            }
            if owner.is_none() && self.own_service(namespace, host).is_some() {
                return Err("would be looked up in the gateway's namespace, not this one; write NAME.NAMESPACE.svc");
            }
            match service.and_then(|service| service.external_name.as_deref()) {
                Some(next) => host = next,
                None => return Ok(()),
            }
        }
        Err("leads through too many ExternalName Services; name the destination itself")
    }

    /// The Service that the gateway's DNS would find under `host`, and its namespace. The search path completes NAME and
    /// NAME.NAMESPACE, and a cluster may have any domain, so only the Services that exist tell these from outside names.
    fn service_named(&self, host: &str) -> Option<(&str, &Service)> {
        let host = host.to_ascii_lowercase();
        let labels: Vec<&str> = host.split('.').collect();
        let in_full = labels.windows(3).filter(|three| three[2] == "svc").map(|three| (three[1], three[0]));
        let completed = match labels.as_slice() {
            [.., name, owner] => Some((*owner, *name)),
            [name] => self.settings.gateway_namespace.as_deref().map(|owner| (owner, *name)),
            [] => None,
        };
        in_full.chain(completed).find_map(|(owner, name)| {
            let ((owner, _), service) = self.snapshot.services.get_key_value(&(owner.into(), name.into()))?;
            Some((&**owner, service))
        })
    }

    fn own_service(&self, namespace: &str, name: &str) -> Option<&Service> {
        (!name.contains('.')).then(|| self.snapshot.services.get(&(namespace.into(), name.into())))?
    }

    fn endpoint(&self, namespace: &Name, spec: &CheckedEndpoint) -> Result<Endpoint, Problem> {
        let (tls, host, port) = match &spec.dial {
            // A bare name means what it does to the namespace's own pods.
            Dial::Url(url) if self.own_service(namespace, &url.host).is_some() => {
                (url.tls, self.service_host(namespace, &url.host, url.port, &spec.field)?, url.port)
            }
            Dial::Url(url) => {
                self.denial(namespace, &spec.field, &url.host).map_or(Ok((url.tls, url.host.clone(), url.port)), Err)?
            }
            Dial::Service { name, port } => (false, self.service_host(namespace, name, *port, &spec.field)?, *port),
        };
        Ok(Endpoint { tls, host, port, weight: spec.weight, keep_host: matches!(spec.dial, Dial::Service { .. }) })
    }

    fn service_host(&self, namespace: &Name, name: &Name, port: u16, field: &str) -> Result<Name, Problem> {
        let missing = |message: String| Err(Problem::new(Reason::ServiceNotFound, field, message));
        let service = self.snapshot.services.get(&(namespace.clone(), name.clone()));
        if let Some(external) = service.and_then(|service| service.external_name.as_ref()) {
            let denied = |why: &str| {
                Problem::new(
                    Reason::DestinationDenied,
                    field,
                    format!("the Service {name:?} names {external:?}, which {why}"),
                )
            };
            self.check_destination(namespace, external).map_err(denied)?;
            // Parsing gives an address its usual spelling, so that what is dialled is what was judged.
            return UpstreamUrl::parse(&format!("http://{external}"))
                .map(|url| url.host)
                .map_err(|_| denied("is not a host name; correct it"));
        }
        match service {
            None if !self.snapshot.offline => {
                missing(format!("there is no Service {name:?} in this namespace; create it or correct the name"))
            }
            // A headless Service may list no ports.
            Some(service) if !service.ports.is_empty() && !service.ports.contains(&port.into()) => {
                missing(format!("the Service {name:?} has no port {port}; use one of {:?}", service.ports))
            }
            _ => Ok(format!("{name}.{namespace}.svc").into()),
        }
    }
}
