//! Keeps requests near the gateway pod, as a Service's `trafficDistribution` asks.

use std::{collections::HashMap, net::IpAddr};

use futures::{StreamExt, stream::BoxStream};
use k8s_openapi::api::discovery::v1::{Endpoint, EndpointSlice};
use kube::{Api, Client, runtime::watcher::Config};

use crate::cluster::{self, Delta};
use crate::model::Name;

/// Where a gateway pod runs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Locality {
    pub node: Option<Name>,
    pub zone: Option<Name>,
}

/// Whose requests Kubernetes means a pod to get.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hints {
    pub nodes: Vec<Name>,
    pub zones: Vec<Name>,
}

impl Hints {
    pub(super) fn of(endpoint: &Endpoint) -> Option<Self> {
        let hints = endpoint.hints.as_ref()?;
        Some(Self {
            nodes: hints
                .for_nodes
                .iter()
                .flatten()
                .map(|node| node.name.as_str().into())
                .collect(),
            zones: hints
                .for_zones
                .iter()
                .flatten()
                .map(|zone| zone.name.as_str().into())
                .collect(),
        })
    }
}

/// A pod does not know its zone, but the slices of the gateway's own Service have it. No tenant can
/// write those, as `namespace` is the operator's.
pub fn watch_locality(
    client: &Client,
    namespace: &str,
    pod_name: &str,
) -> BoxStream<'static, Locality> {
    let pod_name = pod_name.to_owned();
    let locality = move |slice: EndpointSlice| {
        let is_own = |endpoint: &&Endpoint| {
            endpoint
                .target_ref
                .as_ref()
                .is_some_and(|it| it.name.as_ref() == Some(&pod_name))
        };
        let own = slice.endpoints.iter().find(is_own)?;
        Some(Locality {
            node: own.node_name.as_deref().map(Name::from),
            zone: own.zone.as_deref().map(Name::from),
        })
    };
    let slices = cluster::watch(
        Api::namespaced(client.clone(), namespace),
        Config::default(),
        locality,
    );
    let found = slices.filter_map(async |delta| match delta {
        Delta::Put(locality) => Some(locality),
        Delta::All(mut all) => all.pop(),
        Delta::Gone(_) | Delta::Interrupted | Delta::Refused => None,
    });
    found.boxed()
}

impl Locality {
    /// As kube-proxy does: those for this node, or else those for this zone, or else all. Hints count
    /// only if every pod has one.
    pub(super) fn nearest<T>(
        &self,
        mut pods: Vec<T>,
        address_of: impl Fn(&T) -> Option<IpAddr>,
        hints: &HashMap<IpAddr, &Hints>,
    ) -> Vec<T> {
        type Listed = fn(&Hints) -> &[Name];
        let levels: [(&Option<Name>, Listed); 2] =
            [(&self.node, |it| &it.nodes), (&self.zone, |it| &it.zones)];
        for (own, listed) in levels {
            let Some(own) = own else { continue };
            let listed = |pod: &T| {
                address_of(pod)
                    .and_then(|it| hints.get(&it))
                    .map_or(&[][..], |it| listed(it))
            };
            if pods.iter().all(|pod| !listed(pod).is_empty())
                && pods.iter().any(|pod| listed(pod).contains(own))
            {
                pods.retain(|pod| listed(pod).contains(own));
                break;
            }
        }
        pods
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each pod is written as its node's and its zone's hint.
    fn nearest(pods: &[(&str, &str)]) -> Vec<u8> {
        let listed = |name: &str| Vec::from_iter((!name.is_empty()).then(|| name.into()));
        let hints = Vec::from_iter(pods.iter().map(|(node, zone)| Hints {
            nodes: listed(node),
            zones: listed(zone),
        }));
        let address = |pod: &u8| IpAddr::from([10, 0, 0, *pod]);
        let by_address = (0..).map(|pod| address(&pod)).zip(&hints).collect();
        let own = Locality {
            node: Some("n1".into()),
            zone: Some("z1".into()),
        };
        let all = Vec::from_iter(0..pods.len() as u8);
        own.nearest(all, |pod| Some(address(pod)), &by_address)
    }

    #[test]
    fn the_own_node_comes_first_then_the_own_zone_and_then_all() {
        assert_eq!(nearest(&[("n1", "z1"), ("n2", "z1"), ("n3", "z2")]), [0]);
        assert_eq!(nearest(&[("n2", "z1"), ("n3", "z2")]), [0]);
        assert_eq!(nearest(&[("", "z2"), ("", "z1"), ("", "z1")]), [1, 2]);
        assert_eq!(nearest(&[("", "z2"), ("", "z3")]), [0, 1]);
        assert_eq!(nearest(&[("", "z1"), ("", "")]), [0, 1]);
    }
}
