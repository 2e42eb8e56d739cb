//! Installs the chart on the test node, runs backends there, and sends them requests. A helper panics when it fails.

mod client;
mod cluster;
mod load;
mod manual;
mod outside;
mod release;
mod workload;

pub use client::{Connection, Protocol, block_on, get};
pub use cluster::*;
pub use load::{Connections, Load};
pub use manual::{ROOT, documented, run_script};
pub use outside::OutsideService;
pub use release::*;
pub use serde_json::{Value, json};
pub use workload::Workload;
