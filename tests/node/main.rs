//! The chart as real pods. `scripts/test --node` runs these one at a time, inside the test node's namespaces.

mod chart;
mod client_address;
mod controllers;
mod faults;
mod gateway_api;
mod getting_started;
mod harness;
mod isolation;
mod network_policy;
mod pods;
mod restore;
mod take_over;
mod team_access;
mod upgrade;
