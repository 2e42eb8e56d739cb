mod backend_tls;
mod certificates;
mod claims;
mod cluster;
mod conditions;
mod destinations;
pub mod gateways;
mod incremental;
mod ingresses;
mod ownership;
mod routing;
mod services;
mod shared_certificates;
mod tenancy;
pub mod vocabulary;

pub use claims::colliding_object;
pub use cluster::{Cluster, key, merged};
