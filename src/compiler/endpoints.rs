//! Turns Services and URLs into endpoints.

use super::claims::Version;
use super::{Input, Problem, Reason};
use crate::cluster::discovery::{Service, service_for};
use crate::compiler::validate::{CheckedEndpoint, Dial, Port};
use crate::model::{Endpoint, Name, Refusal, Transport, UpstreamUrl};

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
                Ok(endpoint) => {
                    version.warnings.extend(
                        endpoint
                            .port_name
                            .as_ref()
                            .map(|port| unknown_port(&spec.field, port)),
                    );
                    match endpoints
                        .iter_mut()
                        .find(|known| known.address() == endpoint.address())
                    {
                        Some(same) => same.weight += endpoint.weight,
                        None => endpoints.push(endpoint),
                    }
                }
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

    fn endpoint(&self, namespace: &Name, spec: &CheckedEndpoint) -> Result<Endpoint, Problem> {
        let (tls, host, port) = match &spec.dial {
            // A bare name means what it does to the namespace's own pods.
            Dial::Url(url) if self.own_service(namespace, &url.host).is_some() => {
                let (host, port) = self.service_address(
                    namespace,
                    &url.host,
                    &Port::Number(url.port),
                    Transport::Tcp,
                    &spec.field,
                )?;
                (url.tls, host, port)
            }
            Dial::Url(url) => {
                self.denial(namespace, &spec.field, &url.host)
                    .map_or(Ok(()), Err)?;
                (url.tls, url.host.clone(), Port::Number(url.port))
            }
            Dial::Service { name, port } => {
                let (host, port) =
                    self.service_address(namespace, name, port, Transport::Tcp, &spec.field)?;
                (false, host, port)
            }
            Dial::Udp { name, port } => {
                let port = Port::Number(*port);
                let (host, port) =
                    self.service_address(namespace, name, &port, Transport::Udp, &spec.field)?;
                (false, host, port)
            }
        };
        let (port, port_name) = match port {
            Port::Number(number) => (number, None),
            Port::Name(name) => (0, Some(name)),
        };
        let named = match &spec.dial {
            Dial::Service { name, .. } | Dial::Udp { name, .. } => {
                self.own_service(namespace, name)
            }
            Dial::Url(url) => self.own_service(namespace, &url.host),
        };
        let dialled = service_for(&host, namespace)
            .and_then(|key| self.service(&key))
            .map(|(_, service)| service);
        let h2c = !tls
            && named
                .into_iter()
                .chain(dialled)
                .any(|service| service.port(port).is_some_and(|it| it.h2c));
        let keep_host = matches!(spec.dial, Dial::Service { .. });
        let transport = match spec.dial {
            Dial::Udp { .. } => Transport::Udp,
            _ => Transport::Tcp,
        };
        Ok(Endpoint {
            transport,
            tls,
            host,
            port,
            port_name,
            weight: spec.weight,
            keep_host,
            h2c,
            namespace: None,
        })
    }

    /// The host to dial, and the port, by its number if that is known.
    fn service_address(
        &self,
        namespace: &Name,
        name: &Name,
        port: &Port,
        transport: Transport,
        field: &str,
    ) -> Result<(Name, Port), Problem> {
        let problem = |reason, why: String| {
            Problem::new(reason, field, format!("the Service {name:?} {why}"))
        };
        let key = (namespace.clone(), name.clone());
        let own_host = Name::from(format!("{name}.{namespace}.svc"));
        let Some((_, service)) = self.service(&key) else {
            if !self.snapshot.offline {
                let message = format!(
                    "there is no Service {name:?} in this namespace; create it or correct the name"
                );
                return Err(Problem::new(Reason::ServiceNotFound, field, message));
            }
            self.check_slices(&key)
                .map_err(|why| problem(Reason::DestinationDenied, why))?;
            return Ok((own_host, port.clone()));
        };
        let host = match &service.external_name {
            Some(external) => {
                let denied = |why: &str| {
                    problem(
                        Reason::DestinationDenied,
                        format!("names {external:?}, which {why}"),
                    )
                };
                self.check_destination(namespace, external)
                    .map_err(|why| denied(&why))?;
                // Parsing gives an address its usual spelling, so that what is dialled is what was checked.
                let url = UpstreamUrl::parse(&format!("http://{external}"));
                url.map_err(|_| denied("is not a host name; correct it"))?
                    .host
            }
            None => {
                self.check_slices(&key)
                    .map_err(|why| problem(Reason::DestinationDenied, why))?;
                own_host
            }
        };
        let number = port_number(service, port, transport).ok_or_else(|| {
            problem(
                Reason::ServiceNotFound,
                format!(
                    "has no port {port}{}; {}",
                    if transport == Transport::Udp {
                        " for UDP"
                    } else {
                        ""
                    },
                    suggest_ports(service)
                ),
            )
        })?;
        Ok((host, Port::Number(number)))
    }
}

fn port_number(service: &Service, port: &Port, transport: Transport) -> Option<u16> {
    match port {
        Port::Name(name) => service
            .ports
            .iter()
            .find(|port| port.name == *name)
            .map(|port| port.number),
        // Where DNS does all the work, a Service need list no ports.
        Port::Number(number) if !service.has_ports() || service.external_name.is_some() => {
            Some(*number)
        }
        Port::Number(number) if transport == Transport::Udp => {
            service.udp_port(*number).map(|port| port.number)
        }
        Port::Number(number) => service.port(*number).map(|port| port.number),
    }
}

fn suggest_ports(service: &Service) -> String {
    let numbers = service.ports.iter().map(|port| port.number.to_string());
    let names = service
        .ports
        .iter()
        .filter(|port| !port.name.is_empty())
        .map(|port| port.name.to_string());
    let of_udp = service
        .udp_ports
        .iter()
        .map(|port| format!("{}/UDP", port.number));
    match numbers
        .chain(names)
        .chain(of_udp)
        .collect::<Vec<_>>()
        .join(", ")
    {
        ports if ports.is_empty() => "give a number, or list the port in the Service".into(),
        ports => format!("use one of [{ports}]"),
    }
}

fn unknown_port(field: &str, port: &str) -> Problem {
    let message = format!(
        "is not in these files, so the number of its port {port:?} is not known, and render answers 503 for it; add the Service"
    );
    Problem::new(Reason::ServiceNotFound, field, message)
}
