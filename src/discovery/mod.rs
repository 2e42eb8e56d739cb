//! Services and their pods, as the operator and the agents each learn them from the cluster.

mod directory;
mod service;
mod slice;

pub use directory::{Change, Directory, Location, Shared, watch};
pub use service::{Service, ServiceKey, service_in};
pub use slice::{PodState, Slice};

/// With no spare room: most of these lists have one item, and each is kept for every Service of the cluster.
fn exact<T>(items: impl Iterator<Item = T>) -> Vec<T> {
    Box::<[T]>::from_iter(items).into()
}

#[cfg(test)]
pub mod tests;
