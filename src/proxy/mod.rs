//! The data plane: it takes requests, runs their routes' filters and sends them to backends.
//!
//! It knows nothing of Kubernetes. It is given a table, endpoints and Secrets in a [`State`], and
//! the rest through [`Dependencies`].

mod backend;
mod balancing;
mod body;
mod budgets;
pub mod client;
mod direct;
mod emulation;
mod filters;
mod finished;
mod forwarder;
mod hop;
pub mod limits;
mod listener;
mod metrics;
mod mirror;
mod recording;
mod relay;
mod request;
mod settings;
mod socket;
mod state;

pub use backend::{Dialer, Peer, connect};
pub use finished::{CLIENT_LEFT, Finished, SpanIds};
pub use limits::limit_server;
pub use listener::serve;
pub use recording::Recorder;
pub use relay::Relay;
pub use settings::{Callers, Dependencies, Settings};
pub use state::State;

#[cfg(test)]
mod tests;
