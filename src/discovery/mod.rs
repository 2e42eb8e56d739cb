//! Services and their pods, as the operator and the agents each learn them from the cluster.

mod directory;
mod service;
mod slice;

pub use directory::{Change, Directory, Location, Shared, watch};
pub use service::{Service, ServiceKey, service_in};
pub use slice::{PodState, Slice};

#[cfg(test)]
pub mod tests;
