//! Where each backend's requests go just now. This is state: it is in no table, bundle or revision.

use std::{net::SocketAddr, sync::Arc};

use foldhash::HashMap;

use super::{Backend, Name};

/// One address of one of a backend's endpoints: a pod, or the endpoint itself.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ResolvedEndpoint {
    /// The endpoint's place in its backend.
    pub endpoint: usize,
    /// `HOST:PORT`.
    pub address: Name,
    pub weight: u64,
}

impl ResolvedEndpoint {
    /// Whether any of the addresses needs a DNS lookup. `localhost` needs none.
    pub fn any_needs_lookup(resolved_endpoints: &[Self]) -> bool {
        resolved_endpoints.iter().any(|it| {
            it.address.parse::<SocketAddr>().is_err() && !it.address.starts_with("localhost:")
        })
    }
}

/// The resolved endpoints of each backend, in the order of their endpoints. With none, the backend answers 503. A backend that is
/// one permitted address with no health check is left out.
pub type Assignments = HashMap<Arc<Backend>, Arc<[ResolvedEndpoint]>>;

/// An endpoint's weight is multiplied by this before its pods share it, so that rounding does not show.
const WEIGHT_SCALE: u64 = 1_000_000;

impl Backend {
    /// `addresses` has those of each endpoint. An endpoint's weight holds however many there are.
    pub fn resolved_endpoints(
        &self,
        addresses: impl IntoIterator<Item = Vec<Name>>,
    ) -> Arc<[ResolvedEndpoint]> {
        let mut resolved_endpoints = Vec::new();
        for (endpoint, (spec, addresses)) in self.endpoints.iter().zip(addresses).enumerate() {
            let weight =
                (u64::from(spec.weight) * WEIGHT_SCALE / addresses.len().max(1) as u64).max(1);
            resolved_endpoints.extend(addresses.into_iter().map(|address| ResolvedEndpoint {
                endpoint,
                address,
                weight,
            }));
        }
        let common = resolved_endpoints
            .iter()
            .map(|resolved_endpoint| resolved_endpoint.weight)
            .reduce(greatest_common_divisor)
            .unwrap_or(1);
        resolved_endpoints
            .iter_mut()
            .for_each(|resolved_endpoint| resolved_endpoint.weight /= common);
        resolved_endpoints.into()
    }

    /// Each endpoint by its own name, as a proxy with no agent dials them.
    pub fn static_resolved_endpoints(&self) -> Arc<[ResolvedEndpoint]> {
        self.resolved_endpoints(
            self.endpoints
                .iter()
                .map(|endpoint| vec![endpoint.address().into()]),
        )
    }
}

fn greatest_common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 {
        a
    } else {
        greatest_common_divisor(b, a % b)
    }
}

/// How many resolved endpoints one request may dial.
pub const MAX_DIALS: usize = 4;

/// `first`, then the resolved endpoints to try while dials fail: a neighbour, one of each other endpoint, more neighbours.
pub fn dial_order(
    resolved_endpoints: &[ResolvedEndpoint],
    first: usize,
) -> impl Iterator<Item = &ResolvedEndpoint> {
    let of = |endpoint: usize| {
        let start = resolved_endpoints
            .partition_point(|resolved_endpoint| resolved_endpoint.endpoint < endpoint);
        (
            start,
            &resolved_endpoints[start
                ..resolved_endpoints
                    .partition_point(|resolved_endpoint| resolved_endpoint.endpoint <= endpoint)],
        )
    };
    let own = resolved_endpoints[first].endpoint;
    let (start, neighbours) = of(own);
    let neighbours = (0..neighbours.len())
        .map(move |step| &neighbours[(first - start + step) % neighbours.len()]);
    let endpoints = resolved_endpoints
        .last()
        .map_or(0, |last| last.endpoint + 1);
    let others = (1..endpoints).filter_map(move |step| {
        let (_, theirs) = of((own + step) % endpoints);
        theirs.get(first.checked_rem(theirs.len())?)
    });
    neighbours
        .clone()
        .take(2)
        .chain(others)
        .chain(neighbours.skip(2))
        .take(MAX_DIALS)
}
