//! Services and their pods, as the operator and the agents each learn them from the cluster.

mod destinations;
mod directory;
mod dns;
mod names;
mod pod_addresses;
mod pod_owners;
mod pods;
mod resolver;
mod service;
mod slice;
mod topology;

pub use destinations::{Found, MAX_ALIASES, Place};
pub use directory::{Change, Directory, Location, Shared, StandIn, watch, watch_published_pods};
pub use names::{is_short_for, service_for, service_in};
pub use pod_addresses::PodAddresses;
pub use pod_owners::{OwnerShard, POD_ADDRESSES_LABEL, PodOwners};
pub use pods::{list_pod_owners, watch_pods};
pub use service::{Service, ServiceKey};
pub use slice::{PodState, Slice};
pub use topology::{Locality, watch_locality};

/// With no spare room: most of these lists have one item, and each is kept for every Service of the cluster.
fn exact<T>(items: impl Iterator<Item = T>) -> Vec<T> {
    Box::<[T]>::from_iter(items).into()
}

#[cfg(test)]
pub mod tests;
