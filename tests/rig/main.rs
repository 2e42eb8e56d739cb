//! Tests against real parts: the API server, the databases and every engine. See docs/contributing/testing.md.

pub mod harness;

mod chart;
mod cli;
mod console;
mod demo;
mod gateway_api;
mod ingress;
mod native;
mod operator;
mod oracle;
mod parity;
mod plugins;
mod policies;
mod resilience;
mod rig_parts;
mod routing;
mod store;
mod tenants;
mod traffic;
