//! Warns where a Route, mapping or Ingress sends clear text to a port that is said to speak TLS. Gateway API's routes
//! are refused for that. The others have their own settings for TLS, which decide.

use std::collections::{BTreeMap, HashMap};

use super::{Problem, Reason, Snapshot, Verdict};
use crate::cluster::discovery::{ServiceKey, service_in};
use crate::compiler::validate::Checked;
use crate::model::{Destination, Endpoint, Kind, Name, ObjectKey, Table};

/// For each Service, the ports that BackendTLSPolicies name. `None` is all of them.
type Targets<'a> = HashMap<ServiceKey, Vec<Option<&'a Name>>>;

pub(super) fn report(
    table: &Table,
    snapshot: &Snapshot,
    verdicts: &mut BTreeMap<ObjectKey, Verdict>,
) {
    let targets = targets(snapshot);
    let says_anything = |service: &crate::cluster::discovery::Service| {
        !service.traefik_options.is_empty() || service.ports.iter().any(|port| port.expects_tls)
    };
    if targets.is_empty() && !snapshot.services.values().any(says_anything) {
        return;
    }
    for (key, verdict) in verdicts
        .iter_mut()
        .filter(|(key, _)| !key.kind.is_gateway_api())
    {
        let Some(entry) = table.entries().get(key) else {
            continue;
        };
        let own = entry
            .routes()
            .iter()
            .filter_map(|route| match &route.destination {
                Destination::Backend(backend) => Some(backend),
                _ => None,
            });
        let backends = own.chain(entry.upstreams().iter().map(|upstream| &upstream.backend));
        for endpoint in backends
            .flat_map(|backend| &backend.endpoints)
            .filter(|endpoint| !endpoint.tls)
        {
            let Some(cause) = cause(&key.namespace, endpoint, snapshot, &targets) else {
                continue;
            };
            let (field, fix) = match key.kind {
                Kind::Ingress => (
                    "spec.rules",
                    "set nginx's backend-protocol, or Traefik's service.serversscheme",
                ),
                Kind::Upstream => ("spec.endpoints", "set spec.tls"),
                _ => ("spec.service", "use a Route, and an Upstream with tls"),
            };
            let message = format!(
                "sends clear text to {}:{}, {cause}; {fix}",
                endpoint.host, endpoint.port
            );
            let problem = Problem::new(Reason::UnsupportedProtocol, field, message);
            if !verdict.warnings.contains(&problem) {
                verdict.warnings.push(problem);
            }
        }
    }
}

fn targets(snapshot: &Snapshot) -> Targets<'_> {
    let mut targets = Targets::new();
    for object in snapshot.of_kind(Kind::BackendTLSPolicy) {
        let Ok(Checked::BackendTlsPolicy(policy)) = &object.checked else {
            continue;
        };
        for target in policy
            .target_refs
            .iter()
            .filter(|target| target.is_core("Service"))
        {
            let service = (object.key.namespace.clone(), target.name.clone());
            targets
                .entry(service)
                .or_default()
                .push(target.section_name.as_ref());
        }
    }
    targets
}

/// Why the endpoint is expected to speak TLS. Another namespace's Service is never reported on.
fn cause(
    namespace: &Name,
    endpoint: &Endpoint,
    snapshot: &Snapshot,
    targets: &Targets<'_>,
) -> Option<&'static str> {
    let key = service_in(&endpoint.host).filter(|(home, _)| home == namespace)?;
    let service = snapshot.services.get(&key)?;
    let port = service.port(endpoint.port)?;
    let mut sections = targets.get(&key).into_iter().flatten();
    if port.expects_tls {
        Some("whose appProtocol says that it speaks TLS")
    } else if sections.any(|section| section.is_none_or(|name| *name == port.name)) {
        Some("as its BackendTLSPolicy holds only for Gateway API's routes")
    } else if service
        .traefik_options
        .iter()
        .any(|(option, value)| option == "serversscheme" && value == "https")
    {
        Some("as its annotation service.serversscheme holds only for Traefik's Ingresses")
    } else {
        None
    }
}
