mod certificates;
mod claims;
mod cluster;
mod destinations;
mod ownership;
mod revisit;
mod routing;
mod services;
mod tenancy;

pub use cluster::{Cluster, merged};
