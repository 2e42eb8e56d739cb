//! The directory, as the data plane and plugins ask it.

use std::net::{IpAddr, SocketAddr};

use futures::future::BoxFuture;

use super::{Found, Location, Place, Shared, service_for};
use crate::model::{GlobalSettings, Origin, Resolver, Unreachable};

impl Resolver for Shared {
    fn addresses<'a>(
        &'a self,
        host: &'a str,
        origin: &'a Origin,
    ) -> BoxFuture<'a, Result<Vec<IpAddr>, Unreachable>> {
        Box::pin(self.resolve(host, origin))
    }

    fn service_addresses(
        &self,
        host: &str,
        port: u16,
        origin: &Origin,
        settings: &GlobalSettings,
    ) -> Result<Vec<SocketAddr>, String> {
        let denied = |why: &str| format!("{host} {why}");
        let directory = self.read();
        let service = service_for(host, &origin.namespace).and_then(|key| directory.service(&key));
        let rules = service.map_or(origin.rules, |service| {
            service.rules_for(&origin.namespace, origin.rules)
        });
        rules.check_host(host, &origin.namespace).map_err(denied)?;
        let Found { place, origin, .. } = directory.find(host, origin);
        match place {
            Place::Denied(why) => return Err(denied(why)),
            // An address in a URL is never looked up.
            Place::Address(address) => directory.check(address, &origin).map_err(denied)?,
            // Nor is the name of a request that finds a kept connection.
            Place::Name(name) => {
                let addresses = self.dns().recent(&name).unwrap_or_default();
                directory
                    .check_all(&addresses, &origin)
                    .map_err(|why| why.to_string())?;
            }
            Place::Service(key) => match directory.locate(&key, port, None, settings) {
                Location::Pods(pods) if pods.is_empty() => {
                    return Err(format!("{host} has no ready pod"));
                }
                Location::Pods(pods) => {
                    return Ok(directory.nearest(&key, pods, |pod| Some(pod.ip())));
                }
                Location::ClusterIp(address) => return Ok(vec![address]),
                Location::ByName => {}
            },
        }
        Ok(Vec::new())
    }
}
