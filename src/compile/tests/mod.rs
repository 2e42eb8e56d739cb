mod certificates;
mod cluster;
mod ownership;
mod tenancy;

pub use cluster::Cluster;
