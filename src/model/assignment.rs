//! Where each backend's requests go just now. This is state: it is in no table, bundle or revision.

use std::{collections::HashMap, net::SocketAddr, sync::Arc};

use super::{Backend, Name};

/// One address of one of a backend's endpoints: a pod, or the endpoint itself.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Member {
    /// The endpoint's place in its backend.
    pub endpoint: usize,
    /// `HOST:PORT`.
    pub address: Name,
    pub weight: u64,
}

impl Member {
    /// Whether DNS decides where one of them is. It has no say for `localhost`.
    pub fn any_needs_lookup(members: &[Self]) -> bool {
        members.iter().any(|it| it.address.parse::<SocketAddr>().is_err() && !it.address.starts_with("localhost:"))
    }
}

/// The members of each backend, in the order of their endpoints. With none, the backend answers 503. A backend that is
/// one permitted address with no health check is left out.
pub type Assignments = HashMap<Arc<Backend>, Arc<[Member]>>;

/// An endpoint's weight is multiplied by this before its pods share it, so that rounding does not show.
const WEIGHT_SCALE: u64 = 1_000_000;

impl Backend {
    /// `addresses` has those of each endpoint. An endpoint's weight holds however many there are.
    pub fn members(&self, addresses: impl IntoIterator<Item = Vec<Name>>) -> Arc<[Member]> {
        let mut members = Vec::new();
        for (endpoint, (spec, addresses)) in self.endpoints.iter().zip(addresses).enumerate() {
            let weight = (u64::from(spec.weight) * WEIGHT_SCALE / addresses.len().max(1) as u64).max(1);
            members.extend(addresses.into_iter().map(|address| Member { endpoint, address, weight }));
        }
        let common = members.iter().map(|member| member.weight).reduce(greatest_common_divisor).unwrap_or(1);
        members.iter_mut().for_each(|member| member.weight /= common);
        members.into()
    }

    /// Each endpoint by its own name, as a proxy with no agent dials them.
    pub fn static_members(&self) -> Arc<[Member]> {
        self.members(self.endpoints.iter().map(|endpoint| vec![endpoint.address().into()]))
    }
}

fn greatest_common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

/// How many members one request may dial.
pub const MAX_DIALS: usize = 4;

/// `first`, then the members to try while dials fail: a neighbour, one of each other endpoint, more neighbours.
pub fn dial_order(members: &[Member], first: usize) -> impl Iterator<Item = &Member> {
    let of = |endpoint: usize| {
        let start = members.partition_point(|member| member.endpoint < endpoint);
        (start, &members[start..members.partition_point(|member| member.endpoint <= endpoint)])
    };
    let own = members[first].endpoint;
    let (start, neighbours) = of(own);
    let neighbours = (0..neighbours.len()).map(move |step| &neighbours[(first - start + step) % neighbours.len()]);
    let endpoints = members.last().map_or(0, |last| last.endpoint + 1);
    let others = (1..endpoints).filter_map(move |step| {
        let (_, theirs) = of((own + step) % endpoints);
        theirs.get(first.checked_rem(theirs.len())?)
    });
    neighbours.clone().take(2).chain(others).chain(neighbours.skip(2)).take(MAX_DIALS)
}
