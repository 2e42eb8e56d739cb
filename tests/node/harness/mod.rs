//! Installs the chart on the test node, runs backends there, and sends them requests. A helper panics when it fails.

mod client;
mod cluster;
mod load;
mod release;
mod workload;

pub use client::{Connection, Protocol, get};
pub use cluster::*;
pub use load::{Connections, Load};
pub use release::*;
pub use serde_json::{Value, json};
pub use workload::Workload;
