//! Tests against real parts: the API server, the databases and both proxies. See docs/testing.md.

pub mod harness;

mod demo;
mod plugins;
mod rig_parts;
mod store;
mod tenants;
